"""The dispatch environment in the two forms that trainers take: Gymnasium's, and Stable-Baselines3's batched one."""

import math
from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np

from gridcore.base.arrays import Floats
from rl.common.vec_env import Batched
from rl.envs.actions import Scales
from rl.envs.environment import Episodes, Plants, Transition, draw_outages
from rl.envs.lookahead import Lookahead
from rl.envs.observations import BOUND, AgentObservation, Interface

#: A reward of 1 stands for this share of a mean step's cost.
REWARD_UNIT = 0.2
#: The normaliser is fitted on at most so many days.
_SAMPLED_DAYS = 64


def mean_step_cost(costs: Floats, scales: Scales, step_h: float) -> float:
    """Return the mean magnitude of some steps' costs, and at least a tenth of what the mean demand costs."""
    return max(float(np.abs(costs).mean()), 0.1 * scales.power * scales.price * step_h)


class Task:
    """Episodes with their reward: the money that an agent saves against actions of 0, less a fine for violations.

    The cost under actions of 0 is fixed for each step of each day, so it changes no ranking of policies, but it takes
    the weather out of the reward. Charge is rewarded as it is stored, which adds up to nothing over a day.

    Parameters
    ----------
    outages
        The share of episodes in which a line trips.
    violation_cost
        The fine for a step with a severity of 1, in multiples of a mean step's cost.
    """

    def __init__(
        self, interface: Interface, episodes: Episodes[Lookahead], *, outages: float, violation_cost: float
    ) -> None:
        self.interface, self.episodes, self.outages = interface, episodes, outages
        samples: list[Floats] = []
        stride = math.ceil(len(episodes) / _SAMPLED_DAYS)

        def idle(observation: AgentObservation) -> Floats:
            samples.append(observation.features[::stride])
            return np.zeros((len(observation.features), interface.actions))

        record = Plants(interface, episodes).play(idle)
        #: Features that occur under actions of 0, of shape (samples, features), to fit a normaliser on.
        self.samples = np.concatenate(samples)
        self._reference = record.cost - record.stored
        #: The mean cost of a step and the fine, in the case's currency.
        self.step_cost = mean_step_cost(record.cost, interface.scales, interface.physics.case.step_h)
        self.fine = violation_cost * self.step_cost
        self.observation_space = gymnasium.spaces.Box(-BOUND, BOUND, (interface.width,), np.float32)
        self.action_space = gymnasium.spaces.Box(-1, 1, (interface.actions,), np.float32)

    def begin(self, plants: Plants, days: Any, random: np.random.Generator) -> None:
        """Start the episodes with these numbers, under newly drawn outages."""
        case, steps = self.interface.physics.case, self.episodes.steps
        plants.begin(np.asarray(days), draw_outages(case, len(days), steps, self.outages, random))

    def advance(self, plants: Plants, actions: Floats) -> tuple[Floats, Transition]:
        """Take one step, and return each day's reward and what happened."""
        reference = self._reference[plants.days, plants.step]
        transition = plants.advance(actions)
        saved = reference - transition.cost + transition.stored - self.fine * transition.severity
        return saved / (REWARD_UNIT * self.step_cost), transition


def _infos(transition: Transition) -> list[dict[str, Any]]:
    rows = zip(transition.cost.tolist(), transition.violated.tolist(), transition.failed.tolist(), strict=True)
    return [{"cost": cost, "violation": violated, "flow_failed": failed} for cost, violated, failed in rows]


class DispatchEnv(gymnasium.Env):
    """A Gymnasium environment whose episode is one day of intraday dispatch.

    `reset` draws the day, unless `options={"day": N}` chooses it by its number. A step's `info` has its `cost`, and
    the flags `violation` and `flow_failed`.
    """

    def __init__(self, task: Task) -> None:
        self.task, self.plants = task, Plants(task.interface, task.episodes)
        self.observation_space, self.action_space = task.observation_space, task.action_space

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Floats, dict[str, Any]]:
        super().reset(seed=seed)
        day = int((options or {}).get("day", self.np_random.integers(len(self.task.episodes))))
        self.task.begin(self.plants, [day], self.np_random)
        return self.plants.observation.features[0].copy(), {"day": day}

    def step(self, action: Floats) -> tuple[Floats, float, bool, bool, dict[str, Any]]:
        if not hasattr(self.plants, "observation") or self.plants.has_ended:
            raise gymnasium.error.ResetNeeded("no day is running; call reset")
        rewards, transition = self.task.advance(self.plants, np.asarray(action)[None])
        features = self.plants.observation.features[0].copy()
        return features, float(rewards[0]), self.plants.has_ended, False, _infos(transition)[0]


class BatchedEnv(Batched):
    """A Stable-Baselines3 `VecEnv` that steps so many `days` of intraday dispatch at once.

    `normalise` is applied to the features, of shape (days, features), before they are returned.
    """

    def __init__(self, task: Task, days: int, seed: int = 0, normalise: Callable[[Floats], Floats] = np.copy) -> None:
        self.task, self._normalise = task, normalise
        self.plants = Plants(task.interface, task.episodes)
        super().__init__(days, task.observation_space, task.action_space, seed)

    def reset(self) -> Floats:
        days = np.resize(self.random.permutation(len(self.task.episodes)), self.num_envs)
        self.task.begin(self.plants, days, self.random)
        return self._normalise(self.plants.observation.features)

    def advance(self, actions: Floats) -> tuple[Floats, Floats, bool, list[dict[str, Any]]]:
        rewards, transition = self.task.advance(self.plants, actions)
        return self._normalise(self.plants.observation.features), rewards, self.plants.has_ended, _infos(transition)
