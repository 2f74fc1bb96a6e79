"""The environment in the two forms that trainers take: Gymnasium's, and Stable-Baselines3's batched one."""

from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np

from gridcore.base.arrays import Floats
from rl.common.vec_env import Batched
from rl.envs.environment import Episodes, Plants, Transition, draw_outages
from rl.envs.observations import BOUND, Interface

#: Rewards are in this share of a mean step's cost.
_REWARD_UNIT = 0.2


class Task:
    """Episodes with their reward: what an agent saves against no action at all, less a fine for broken limits.

    What no action costs is fixed for each step of each day, so it changes no ranking of policies. It takes the weather
    out of the reward. Charge counts as it is stored, which adds up to nothing over a day.
    """

    def __init__(self, interface: Interface, episodes: Episodes, *, outages: float, violation_cost: float) -> None:
        self.interface, self.episodes, self.outages = interface, episodes, outages
        samples: list[Floats] = []

        def idle(view: Any) -> Floats:
            samples.append(view.figures[:: -(-len(episodes) // 64)])
            return np.zeros((len(view.figures), interface.actions))

        record = Plants(interface, episodes).play(idle)
        #: Some of the views that no action leads to.
        self.samples = np.concatenate(samples)
        self._reference, scales = record.cost - record.stored, interface.scales
        least = 0.1 * scales.power * scales.price * interface.physics.case.step_h
        self.step_cost = max(float(np.abs(record.cost).mean()), least)
        self.fine = violation_cost * self.step_cost
        self.observation_space = gymnasium.spaces.Box(-BOUND, BOUND, (interface.width,), np.float32)
        self.action_space = gymnasium.spaces.Box(-1, 1, (interface.actions,), np.float32)

    def begin(self, plants: Plants, days: Any, random: np.random.Generator) -> None:
        case, steps = self.interface.physics.case, self.episodes.steps
        plants.begin(np.asarray(days), draw_outages(case, len(days), steps, self.outages, random))

    def advance(self, plants: Plants, actions: Floats) -> tuple[Floats, Transition]:
        reference, step = self._reference[plants.days, plants.step], plants.advance(actions)
        return (reference - step.cost + step.stored - self.fine * step.breach) / (_REWARD_UNIT * self.step_cost), step


def _infos(step: Transition) -> list[dict[str, Any]]:
    rows = zip(step.cost.tolist(), step.violated.tolist(), step.failed.tolist(), strict=True)
    return [{"cost": cost, "violation": violated, "flow_failed": failed} for cost, violated, failed in rows]


class DispatchEnv(gymnasium.Env):
    """One day at a time. `options={"day": N}` chooses it by its number."""

    def __init__(self, task: Task) -> None:
        self.task, self.plants = task, Plants(task.interface, task.episodes)
        self.observation_space, self.action_space = task.observation_space, task.action_space

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Floats, dict[str, Any]]:
        super().reset(seed=seed)
        day = int((options or {}).get("day", self.np_random.integers(len(self.task.episodes))))
        self.task.begin(self.plants, [day], self.np_random)
        return self.plants.view.figures[0].copy(), {"day": day}

    def step(self, action: Floats) -> tuple[Floats, float, bool, bool, dict[str, Any]]:
        if not hasattr(self.plants, "view") or self.plants.has_ended:
            raise gymnasium.error.ResetNeeded("no day is running; call reset")
        reward, step = self.task.advance(self.plants, np.asarray(action)[None])
        return self.plants.view.figures[0].copy(), float(reward[0]), self.plants.has_ended, False, _infos(step)[0]


class BatchedEnv(Batched):
    """Many days at once."""

    def __init__(self, task: Task, days: int, seed: int = 0, normalise: Callable[[Floats], Floats] = np.copy) -> None:
        self.task, self.plants, self._normalise = task, Plants(task.interface, task.episodes), normalise
        super().__init__(days, task.observation_space, task.action_space, seed)

    def reset(self) -> Floats:
        days = np.resize(self.random.permutation(len(self.task.episodes)), self.num_envs)
        self.task.begin(self.plants, days, self.random)
        return self._normalise(self.plants.view.figures)

    def advance(self, actions: Floats) -> tuple[Floats, Floats, bool, list[dict[str, Any]]]:
        rewards, step = self.task.advance(self.plants, actions)
        return self._normalise(self.plants.view.figures), rewards, self.plants.has_ended, _infos(step)
