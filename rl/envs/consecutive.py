"""Consecutive days of a site as episodes, for an agent that values stored energy.

The charge and the month's peak carry over from day to day, so the agent learns what they are worth tomorrow.
"""

from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np

from gridcore.base.arrays import Floats, Ints
from gridcore.base.limits import UNLIMITED, clip
from gridcore.devices import StorageState
from gridcore.networks import INTACT
from gridcore.simulation.physics import ByKind, Physics, Steps
from rl.common.vec_env import Batched
from rl.envs.day_forecast import DayForecast
from rl.envs.environment import Episodes, Record, Transition, imbalance_severity, missing_charge_price, record_of
from rl.envs.gym import REWARD_UNIT, mean_step_cost
from rl.envs.lookahead import map_arrays
from rl.envs.observations import BOUND
from rl.envs.storage_value import ValueInterface, ValueObservation

#: An episode is cut off after so many days.
_EPISODE_DAYS = 28
#: So many peaks are tried in the search for the lowest one that a month allows.
_TRIED_PEAKS = 64


class Sites:
    """Copies of a site that go from day to day, and are stepped as a batch.

    Where the next day is no later one, as after the last, a site starts afresh. With `closes`, the last day is that of
    a backtest instead, and ends with the bill for missing charge.
    """

    #: What the agent sees before the next step. It exists once `begin` has been called.
    observation: ValueObservation

    def __init__(self, interface: ValueInterface, episodes: Episodes[DayForecast], *, closes: bool = False) -> None:
        self.interface, self.episodes, self._closes = interface, episodes, closes

    def begin(self, days: Ints) -> None:
        """Start on the days with these numbers."""
        self.days, self.step = days, 0
        self._observe(map_arrays(lambda array: array[days], self.episodes.start))

    def advance(self, actions: Floats) -> Transition:
        """Take one step with actions of shape (sites, actions)."""
        interface, seen, days = self.interface, self.observation, self.days
        is_last_day = self._closes & (days == len(self.episodes) - 1)
        actual = map_arrays(lambda array: array[days, self.step], self.episodes.actual)
        setpoints = interface.setpoints(seen, actions.astype(float), is_last_day=is_last_day)
        steps = interface.physics.advance(
            self._state, actual, setpoints, seen.forecast.months, np.full(len(days), INTACT)
        )
        stores, after = interface.physics.device_models["storage"], StorageState.of(steps.state, "storage")
        cost, state = steps.costs.sum(axis=1), steps.state
        self.step = (self.step + 1) % self.episodes.steps
        if not self.step:
            if is_last_day.any():
                price = missing_charge_price(interface.physics, self.episodes.all_steps)
                cost += is_last_day * stores.energy_owed(after).sum(axis=1) * price
            self.days, state = (days + 1) % len(self.episodes), self._carried_over(steps, days)
        self._observe(state)
        stored = (after.soc - seen.socs) @ stores.capacity * interface.scales.price
        severity = steps.violated + imbalance_severity(steps, interface.scales)
        return Transition(steps, cost, steps.violated, np.zeros_like(steps.violated), severity, stored)

    def play(self, act: Callable[[Floats], Floats]) -> Record:
        """Run one site through all days, with the actions that `act` returns for its features."""
        self.begin(np.zeros(1, dtype=int))
        physics, shape = self.interface.physics, (len(self.episodes), self.episodes.steps)
        records = [record_of(physics, self.advance(act(self.observation.features))) for _ in np.ndindex(shape)]
        fields = (np.concatenate(field) for field in zip(*records, strict=True))
        return Record(*(field.reshape(*shape, *field.shape[1:]) for field in fields))

    def _carried_over(self, steps: Steps, days: Ints) -> ByKind:
        """Return the states in which the sites begin the days after these."""
        dates, following = self.episodes.lookahead.days[:, 0], (days + 1) % len(self.episodes)
        goes_on = (dates[following] > dates[days])[:, None]
        return map_arrays(lambda left, new: np.where(goes_on, left, new[following]), steps.state, self.episodes.start)

    def _observe(self, state: ByKind) -> None:
        self._state = state
        forecast = map_arrays(lambda array: array[self.days, self.step], self.episodes.lookahead)
        self.observation = self.interface.observe(forecast, state)


def lowest_peaks(physics: Physics, episodes: Episodes[DayForecast]) -> Floats:
    """Return for each day the peak that its month would have with all readings known and the stores kept for that.

    The stores count as one, and the result is rounded down to one of `_TRIED_PEAKS` imports.
    """
    stores, step_h = physics.device_models["storage"], physics.case.step_h
    signs = {"load": 1, "renewable": -1}
    net = sum(
        sign * episodes.actual[kind]["power"].sum(axis=2) for kind, sign in signs.items() if kind in episodes.actual
    )
    net = net + np.zeros((len(episodes), episodes.steps))
    usable = stores.capacity @ (stores.limit("max_soc") - stores.limit("min_soc"))
    charge, discharge = (min(stores.limit(key).sum(), UNLIMITED) for key in ("max_charge_power", "max_discharge_power"))
    gain, drain = step_h * stores.charge_efficiency.max(), step_h / stores.discharge_efficiency.max()
    months, dates = episodes.lookahead.months[:, 0], episodes.lookahead.days[:, 0]
    peaks = np.zeros(len(episodes))
    for days in np.split(np.arange(len(episodes)), np.flatnonzero((np.diff(months) != 0) | (np.diff(dates) <= 0)) + 1):
        tried = np.linspace(0, max(net[days].max(), 0), _TRIED_PEAKS)
        energy, fails = np.full(_TRIED_PEAKS, usable), tried < net[days].max() - discharge
        for load in net[days].ravel():
            room = tried - load
            energy = np.minimum(energy + np.where(room > 0, np.minimum(room, charge) * gain, room * drain), usable)
            fails |= energy < 0
        peaks[days] = tried[fails].max(initial=0)
    return peaks


class ValueTask:
    """Consecutive days with their reward: the money that an agent saves against the self-consumption rule.

    Two terms bring rewards nearer to the actions that earn them. Charge is rewarded as it is stored, and a demand
    charge counts only above the month's `lowest_peaks`, since no controller avoids that much. `violation_cost` is the
    fine for a step with a severity of 1, in multiples of a mean step's cost.
    """

    def __init__(self, interface: ValueInterface, episodes: Episodes[DayForecast], *, violation_cost: float) -> None:
        self.interface, self.episodes = interface, episodes
        case = interface.physics.case
        assert case.grid is not None
        self._peak_price = sum(charge.price for charge in case.grid[1].charges)
        self._unavoidable = lowest_peaks(interface.physics, episodes) if self._peak_price else np.zeros(len(episodes))
        sites, samples, costs = Sites(interface, episodes), [], []
        sites.begin(np.arange(len(episodes)))
        # The first day only brings each site to the charge with which the rule would begin the next.
        for _ in range(2 * episodes.steps):
            seen = sites.observation
            transition = sites.advance(np.zeros((len(episodes), interface.actions)))
            samples.append(seen.features)
            costs.append(transition.cost - transition.stored - self._peak_charge(seen, transition, 0.0))
        #: Features that occur under actions of 0, of shape (samples, features), to fit a normaliser on.
        self.samples = np.concatenate(samples)
        self._reference = np.roll(np.transpose(costs[episodes.steps :]), 1, axis=0)
        #: The mean cost of a step and the fine, in the case's currency.
        self.step_cost = mean_step_cost(self._reference, interface.scales, case.step_h)
        self.fine = violation_cost * self.step_cost

    def _peak_charge(self, seen: ValueObservation, transition: Transition, above: Floats | float) -> Floats:
        """Return what a step has added to the demand charge for import `above` some power."""
        peaks = transition.steps.state["grid"].peak[:, 0]  # type: ignore[union-attr]
        return self._peak_price * (np.maximum(peaks, above) - np.maximum(seen.peaks[:, 0], above))

    def advance(self, sites: Sites, actions: Floats) -> Floats:
        """Take one step, and return each site's reward."""
        seen, days = sites.observation, sites.days
        reference = self._reference[days, sites.step]
        transition = sites.advance(clip(actions, -1, 1))
        waived = self._peak_charge(seen, transition, 0.0) - self._peak_charge(seen, transition, self._unavoidable[days])
        saved = reference - transition.cost + transition.stored + waived - self.fine * transition.severity
        return saved / (REWARD_UNIT * self.step_cost)


class ValueEnv(Batched):
    """A Stable-Baselines3 `VecEnv` that steps so many `sites` at once, each from a day that is drawn.

    `normalise` is applied to the features, of shape (sites, features), before they are returned.
    """

    def __init__(self, task: ValueTask, sites: int, seed: int, normalise: Callable[[Floats], Floats]) -> None:
        self.task, self._normalise = task, normalise
        self.sites, self._steps_left = Sites(task.interface, task.episodes), 0
        observations = gymnasium.spaces.Box(-BOUND, BOUND, (task.interface.width,), np.float32)
        super().__init__(sites, observations, gymnasium.spaces.Box(-1, 1, (task.interface.actions,), np.float32), seed)

    def reset(self) -> Floats:
        self.sites.begin(np.resize(self.random.permutation(len(self.task.episodes)), self.num_envs))
        self._steps_left = _EPISODE_DAYS * self.task.episodes.steps
        return self._normalise(self.sites.observation.features)

    def advance(self, actions: Floats) -> tuple[Floats, Floats, bool, list[dict[str, Any]]]:
        rewards = self.task.advance(self.sites, actions)
        self._steps_left -= 1
        # The site would go on, so the critic's value stands in for the days that are cut off.
        infos = [{"TimeLimit.truncated": True} for _ in rewards] if not self._steps_left else [{}] * len(rewards)
        return self._normalise(self.sites.observation.features), rewards, not self._steps_left, infos
