"""Days of a plant as episodes, many side by side, on the simulator's physics."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import itemgetter
from typing import Any, Generic, NamedTuple, Self, TypeVar

import numpy as np

from gridcore.base.arrays import Bools, Floats, Ints
from gridcore.cases.case import Case
from gridcore.cases.prices import EnergyPrices
from gridcore.devices import StorageState
from gridcore.devices.base import GRID
from gridcore.networks import INTACT
from gridcore.simulation.physics import ByKind, Physics, Steps
from rl.envs.actions import Scales, Steering
from rl.envs.day_forecast import DayForecast
from rl.envs.lookahead import Lookahead, map_arrays
from rl.envs.observations import AgentObservation, Interface

#: The tolerance of the power flow, in per unit.
TOLERANCE = 1e-5
#: A drawn outage lasts between these shares of a day.
_OUTAGE_LENGTHS = (1 / 12, 1 / 2)
#: Exceeding a limit by this share of it, or missing the balance by this share of the demand, adds 1 to the severity.
_SEVERITY_UNIT = 0.1
#: The most that the size of a violation adds to its severity.
_MOST_ADDED_SEVERITY = 5.0
_DAYS_AT_ONCE = 128
LookaheadT = TypeVar("LookaheadT", Lookahead, DayForecast)


@dataclass(frozen=True, eq=False)
class Episodes(Generic[LookaheadT]):
    """Days of equal length. Arrays run over the days and then, except in `start`, over the steps."""

    #: The devices' states before the first step.
    start: ByKind
    lookahead: LookaheadT
    #: The devices' signals as they really turn out. No agent is shown these.
    actual: ByKind

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """Return the days of all parts, one after another."""
        return map_arrays(lambda *arrays: np.concatenate(arrays), *parts)

    def __len__(self) -> int:
        return len(self.lookahead.months)

    def __getitem__(self, days: Ints | slice) -> Self:
        return map_arrays(lambda array: array[days], self)

    @property
    def steps(self) -> int:
        """The number of steps in a day."""
        return self.lookahead.months.shape[1]

    @property
    def all_steps(self) -> ByKind:
        """The `actual` signals of all days, one after another, of shape (steps, devices)."""
        return map_arrays(lambda array: array.reshape(-1, array.shape[-1]), self.actual)


class Transition(NamedTuple):
    """What one step brought on each day of a batch. Arrays have the shape (days,)."""

    steps: Steps
    #: In the case's currency. In a day's last step it includes the bill for the charge that the stores lack.
    cost: Floats
    #: Whether the balance or a limit of the network was violated.
    violated: Bools
    #: Whether the power flow had no solution.
    failed: Bools
    #: 0 within all limits. A violation counts 1, as does a lack of N-1 security, and their size adds more.
    severity: Floats
    #: By how much the stores' charge beyond the planned one rose in value, in the case's currency.
    stored: Floats


class Record(NamedTuple):
    """What whole days brought, in arrays of shape (days, steps). The first five are those of `Transition`."""

    cost: Floats
    violated: Bools
    failed: Bools
    severity: Floats
    stored: Floats
    #: The renewables' total power, and what they could have made.
    used: Floats
    available: Floats
    #: Of shape (days, steps, all devices).
    powers: Floats


def record_of(physics: Physics, transition: Transition) -> Record:
    """Return the record of one step, which lacks the axis of the steps."""
    steps = transition.steps
    used = curtailed = np.zeros(len(transition.cost))
    if renewables := physics.device_models.get("renewable"):
        used = np.maximum(steps.powers[:, renewables.places], 0).sum(axis=1)
        curtailed = steps.outcomes["renewable"].details["curtailed"].sum(axis=1)
    return Record(*transition[1:], used=used, available=used + curtailed, powers=steps.powers)


def imbalance_severity(steps: Steps, scales: Scales, more: Floats | float = 0.0) -> Floats:
    """Return what the size of each state's unserved and spilled power, and `more`, add to its severity."""
    size = (steps.unserved + steps.spilled).sum(axis=1) / scales.power + more
    return np.minimum(size / _SEVERITY_UNIT, _MOST_ADDED_SEVERITY)


def missing_charge_price(physics: Physics, actual: ByKind) -> float:
    """Return the price of missing charge after a backtest of some steps, whose signals are (steps, devices)."""
    case = physics.case
    return EnergyPrices(case.devices, case.balances, physics.unpack_values(actual)).closing().missing[GRID]


def interface_for(case: Case, episodes: Episodes[Any], *, security: bool) -> Interface:
    """Return an interface whose scales are those of these days."""
    physics = Physics(case, TOLERANCE)
    return Interface(physics, Steering(physics).scales(episodes.all_steps), security=security)


def draw_outages(case: Case, days: int, steps: int, share: float, random: np.random.Generator) -> Ints:
    """Return the number of the branch that is out, or `INTACT`, of shape (days, steps).

    On a `share` of the days, one branch whose loss cuts no bus off is out for 2 to 12 hours, or until the day ends.
    """
    if case.network is None or not len(case.network.redundant):
        return np.full((days, steps), INTACT)
    start = random.integers(steps, size=(days, 1))
    length = steps * random.uniform(*_OUTAGE_LENGTHS, (days, 1))
    is_out = (random.random((days, 1)) < share) & (np.arange(steps) >= start) & (np.arange(steps) < start + length)
    return np.where(is_out, random.choice(case.network.redundant, (days, 1)), INTACT)


class Plants:
    """Copies of a plant, each on one day of the episodes, which are stepped as a batch."""

    #: What the agent sees before the next step. It exists once `begin` has been called.
    observation: AgentObservation

    def __init__(self, interface: Interface, episodes: Episodes[Lookahead]) -> None:
        self.interface, self.episodes = interface, episodes

    def begin(self, days: Ints, outages: Ints | None = None) -> None:
        """Start the episodes with these numbers.

        `outages` is as from `draw_outages`. An agent learns of an outage only after its first step.
        """
        self.days, self.step = days, 0
        self._outages = np.full((len(days), self.episodes.steps), INTACT) if outages is None else outages
        self._observe(map_arrays(lambda array: array[days], self.episodes.start))

    @property
    def has_ended(self) -> bool:
        return self.step == self.episodes.steps

    def advance(self, actions: Floats) -> Transition:
        """Take one step with actions of shape (days, actions)."""
        physics, lookahead, before = self.interface.physics, self.observation.lookahead, self._state
        actual = map_arrays(lambda array: array[self.days, self.step], self.episodes.actual)
        setpoints = self.interface.setpoints(self.observation, actions)
        steps = physics.advance(before, actual, setpoints, lookahead.months, self._outages[:, self.step])
        self.step += 1
        cost, stored = steps.costs.sum(axis=1), np.zeros(len(actions))
        if stores := physics.device_models.get("storage"):
            after = StorageState.of(steps.state, "storage")
            value_when_full = stores.capacity * self.interface.scales.price
            if self.has_ended:
                cost += stores.energy_owed(after).sum(axis=1) * self._highest_price()
            else:
                stored = (after.soc - lookahead.store_socs[:, 1]) @ value_when_full
            stored -= (before["storage"].soc - lookahead.store_socs[:, 0]) @ value_when_full
        violated, failed, severity = self._violations(steps)
        if not self.has_ended:
            self._observe(steps.state)
        return Transition(steps, cost, violated, failed, severity, stored)

    def _violations(self, steps: Steps) -> tuple[Bools, Bools, Floats]:
        """Return a transition's `violated`, `failed` and `severity`."""
        violated, flow, monitor = steps.violated, steps.flow, self.interface.monitor
        failed, count = np.zeros_like(violated), violated.astype(float)
        excess = np.zeros(len(violated))
        if flow and monitor:
            failed = ~flow.converged
            insecurity = monitor.insecurity(steps.powers, flow)
            excess = np.fmax(flow.overload, 0) + 5 * np.fmax(flow.voltage_excess, 0) + failed + insecurity
            count += insecurity > 0
        return violated, failed, count + imbalance_severity(steps, self.interface.scales, excess)

    def play(self, act: Callable[[AgentObservation], Floats], outages: Ints | None = None) -> Record:
        """Run every day of the episodes once, with the actions that `act` returns."""
        physics, count, batches = self.interface.physics, len(self.episodes), []
        for days in np.array_split(np.arange(count), math.ceil(count / _DAYS_AT_ONCE)):
            self.begin(days, None if outages is None else outages[days])
            steps = [record_of(physics, self.advance(act(self.observation))) for _ in range(self.episodes.steps)]
            batches.append([np.stack(field, axis=1) for field in zip(*steps, strict=True)])
        return Record(*(np.concatenate(field) for field in zip(*batches, strict=True)))

    @cached_property
    def _closing_prices(self) -> dict[int, float]:
        return {}

    def _highest_price(self) -> Floats:
        """Return each day's price of missing charge, as a backtest of that day bills it."""
        physics, known = self.interface.physics, self._closing_prices
        for day in set(self.days.tolist()) - known.keys():
            known[day] = missing_charge_price(physics, map_arrays(itemgetter(day), self.episodes.actual))
        return np.array([known[day] for day in self.days.tolist()])

    def _observe(self, state: ByKind) -> None:
        now = self._outages[:, self.step]
        before = self._outages[:, self.step - 1] if self.step else INTACT
        known_outages = np.where(now == before, now, INTACT)
        lookahead = map_arrays(lambda array: array[self.days, self.step], self.episodes.lookahead)
        self._state = state
        self.observation = self.interface.observe(replace(lookahead, outages=known_outages), state)
