"""Days of a plant as episodes, many side by side, on the simulator's own physics."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from gridcore.base.arrays import Bools, Floats, Ints
from gridcore.cases.case import Case
from gridcore.networks import INTACT
from gridcore.simulation.physics import ByKind, Physics, Steps
from rl.envs.actions import Steering
from rl.envs.lookahead import Lookahead, mapped
from rl.envs.observations import AgentObservation, Interface

#: Of the power flow, in per unit.
TOLERANCE = 1e-5
#: A drawn outage lasts between these shares of a day.
_OUTAGE_LENGTHS = (1 / 12, 1 / 2)
#: A breach by this share of a limit, or of the demand, counts as one more violation.
_BREACH_UNIT = 0.1
_WORST_BREACH = 5.0
_DAYS_AT_ONCE = 128


@dataclass(frozen=True, eq=False)
class Episodes:
    """Days of equal length. Arrays run over the days and then, except in `start`, over the steps."""

    start: ByKind
    briefings: Lookahead
    #: What really happens. No agent is shown this.
    actual: ByKind

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return mapped(lambda *each: np.concatenate(each), *parts)

    def __len__(self) -> int:
        return len(self.briefings.months)

    def __getitem__(self, days: Ints | slice) -> Self:
        return mapped(lambda each: each[days], self)

    @property
    def steps(self) -> int:
        return self.briefings.months.shape[1]


class Transition(NamedTuple):
    steps: Steps
    #: Money. In a day's last step it includes the bill for missing charge.
    cost: Floats
    violated: Bools
    #: No power flow has a solution.
    failed: Bools
    #: 0 within all limits, and else 1 and more, by how far they are broken.
    breach: Floats
    #: By how much the stores' charge, beyond the planned one, rose in value.
    stored: Floats


class Record(NamedTuple):
    """Arrays of shape (days, steps)."""

    cost: Floats
    violated: Bools
    failed: Bools
    breach: Floats
    stored: Floats
    #: The renewables' power, and what they could have made.
    used: Floats
    available: Floats
    #: With the devices along a third axis.
    powers: Floats


def interface_for(case: Case, episodes: Episodes, *, security: bool) -> Interface:
    """Return an interface whose scales are those of these days."""
    physics = Physics(case, TOLERANCE)
    scales = Steering(physics).scales(mapped(lambda each: each.reshape(-1, each.shape[-1]), episodes.actual))
    return Interface(physics, scales, security=security)


def draw_outages(case: Case, days: int, steps: int, share: float, random: np.random.Generator) -> Ints:
    """Return (days, steps): on a share of the days, a branch whose loss cuts no bus off is out for some hours."""
    if case.network is None or not len(case.network.redundant):
        return np.full((days, steps), INTACT)
    start, length = random.integers(steps, size=(days, 1)), steps * random.uniform(*_OUTAGE_LENGTHS, (days, 1))
    is_out = (random.random((days, 1)) < share) & (np.arange(steps) >= start) & (np.arange(steps) < start + length)
    return np.where(is_out, random.choice(case.network.redundant, (days, 1)), INTACT)


class Plants:
    """Some days, stepped side by side."""

    view: AgentObservation

    def __init__(self, interface: Interface, episodes: Episodes) -> None:
        self.interface, self.episodes = interface, episodes

    def begin(self, days: Ints, outages: Ints | None = None) -> None:
        """`outages` has the shape (days, steps). An agent learns of one after its first step."""
        self.days, self.step = days, 0
        self._outages = np.full((len(days), self.episodes.steps), INTACT) if outages is None else outages
        self._look(mapped(lambda each: each[days], self.episodes.start))

    @property
    def has_ended(self) -> bool:
        return self.step == self.episodes.steps

    def advance(self, actions: Floats) -> Transition:
        interface, seen, before = self.interface, self.view.seen, self._state
        physics, scales = interface.physics, interface.scales
        actual = mapped(lambda each: each[self.days, self.step], self.episodes.actual)
        setpoints = interface.setpoints(self.view, actions)
        done = physics.advance(before, actual, setpoints, seen.months, self._outages[:, self.step])
        self.step += 1
        cost, violated, stored = done.costs.sum(axis=1), done.violated, np.zeros(len(actions))
        failed, size = np.zeros_like(violated), (done.unserved + done.spilled).sum(axis=1) / scales.power
        breach = violated * 1.0
        if done.flow and interface.gauge:
            failed, insecurity = ~done.flow.converged, interface.gauge.insecurity(done.powers, done.flow)
            size += np.fmax(done.flow.overload, 0) + 5 * np.fmax(done.flow.voltage_excess, 0) + failed + insecurity
            breach += insecurity > 0
        if device_model := physics.device_models.get("storage"):
            worth, after = device_model.capacity * scales.price, done.state["storage"]
            stored = (after.soc - seen.store_socs[:, 1]) @ worth * (not self.has_ended)
            stored -= (before["storage"].soc - seen.store_socs[:, 0]) @ worth
            if self.has_ended:
                cost += device_model.energy_owed(after).sum(axis=1) * self._dearest()
        if not self.has_ended:
            self._look(done.state)
        return Transition(done, cost, violated, failed, breach + np.minimum(size / _BREACH_UNIT, _WORST_BREACH), stored)

    def play(self, act: Callable[[AgentObservation], Floats], outages: Ints | None = None) -> Record:
        """Run every day once."""
        parts = []
        for days in np.array_split(np.arange(len(self.episodes)), -(-len(self.episodes) // _DAYS_AT_ONCE)):
            self.begin(days, None if outages is None else outages[days])
            steps = [self._entry(self.advance(act(self.view))) for _ in range(self.episodes.steps)]
            parts.append([np.stack(each, axis=1) for each in zip(*steps, strict=True)])
        return Record(*map(np.concatenate, zip(*parts, strict=True)))

    def _entry(self, step: Transition) -> Record:
        done, used = step.steps, np.zeros(len(step.cost))
        curtailed = used
        if device_model := self.interface.physics.device_models.get("renewable"):
            used = np.maximum(done.powers[:, device_model.places], 0).sum(axis=1)
            curtailed = done.outcomes["renewable"].details["curtailed"].sum(axis=1)
        return Record(*step[1:], used, used + curtailed, done.powers)

    def _dearest(self) -> Floats:
        actual = self.episodes.actual
        prices = actual["grid"]["buy_price"] if "grid" in actual else actual.get("generator", {}).get("energy_cost")
        return np.zeros(len(self.days)) if prices is None else prices[self.days].max(axis=(1, 2))

    def _look(self, state: ByKind) -> None:
        now, before = self._outages[:, self.step], self._outages[:, self.step - 1] if self.step else INTACT
        seen = mapped(lambda each: each[self.days, self.step], self.episodes.briefings)
        self._state = state
        self.view = self.interface.view(replace(seen, outages=np.where(now == before, now, INTACT)), state)
