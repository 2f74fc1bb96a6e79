"""One step of a plant in many states at once: the devices' rules, the balance and the power flow."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gridcore.arrays import Bools, Complexes, Floats, Ints
from gridcore.case import Case
from gridcore.networks import Flow
from gridcore.networks.powerflow import EXACT
from gridcore.rules import RULES, UNLIMITED, AccountRule, Books, Outcome, Room, Situation, Turn, clip
from gridcore.state import PlantState, SetPoint, SetPoints, stacked

#: Relative to the power or the limit at hand. Below it, a breach is the solver's rounding.
TOLERANCE = 5e-5
_NO_ORDER = SetPoint()

#: By the `type` of a rule's devices, what concerns all of them, in arrays of shape (states, devices).
ByKind = Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Steps:
    """What happened in each state. Arrays have the shape (states, all devices)."""

    outcomes: Mapping[str, Outcome]
    powers: Floats
    #: The powers, and then the network's other `Levers`.
    levers: Floats
    costs: Floats
    unserved: Floats
    spilled: Floats
    #: For each state, how much more demand could have been served without shedding any.
    headroom: Floats
    flow: Flow | None

    @property
    def state(self) -> ByKind:
        return {kind: outcome.state for kind, outcome in self.outcomes.items()}

    @property
    def violated(self) -> Bools:
        unbalanced = (self.unserved + self.spilled).max(axis=1) > 0
        return unbalanced if self.flow is None else unbalanced | breaks_limits(self.flow)


def breaks_limits(flow: Flow) -> Bools:
    return (flow.overload > TOLERANCE) | (flow.voltage_excess > TOLERANCE / 5) | ~flow.converged


class Physics:
    def __init__(self, case: Case, tolerance: float = EXACT) -> None:
        """`tolerance` is that of the power flow, in per unit."""
        self.case, self._tolerance = case, tolerance
        self.rules: dict[str, Any] = {
            each.kind.type: each(case)
            for each in RULES
            if any(isinstance(own, each.kind) for own in case.devices.values())
        }
        #: By a device's name, the key of its rule.
        self.kinds = {name: kind for kind, rule in self.rules.items() for name in rule.names}
        self.levers = case.levers if case.network else None
        #: By kind and suffix, for the levers other than powers: which devices have one, and its place among all.
        self._lever_places: dict[tuple[str, str], tuple[list[int], list[int]]] = {}
        for place, column in enumerate(self.levers.columns if self.levers else ()):
            name, _, suffix = column.partition(".")
            if suffix:
                kind = self.kinds[name]
                devices, places = self._lever_places.setdefault((kind, suffix), ([], []))
                devices.append(self.rules[kind].names.index(name))
                places.append(place)

    def pack_state(self, state: PlantState) -> ByKind:
        """Return one state of the plant as a batch of one."""
        return {kind: stacked([state.get(name) for name in rule.names]) for kind, rule in self.rules.items()}

    def pack_orders(self, orders: SetPoints) -> ByKind:
        return {
            kind: stacked([orders.get(name, _NO_ORDER) for name in rule.names]) for kind, rule in self.rules.items()
        }

    def pack_values(self, values: Mapping[str, Mapping[str, Floats]], steps: slice = slice(None)) -> ByKind:
        """Return the devices' signals by kind and key, with each step as a state."""
        return {kind: rule.pack_values(values, steps) for kind, rule in self.rules.items()}

    def _with_other_levers(
        self, situations: Mapping[str, Situation], powers: Floats, states: slice = slice(None)
    ) -> Floats:
        if not self.levers or not self._lever_places:
            return powers
        levers = np.zeros((len(next(iter(situations.values())).month), len(self.levers.columns)))
        levers[states, : powers.shape[1]] = powers
        for (kind, suffix), (devices, places) in self._lever_places.items():
            rule = self.rules[kind]
            levers[:, places] = rule.levers(situations[kind], levers[:, rule.places])[suffix][:, devices]
        return levers[states]

    def advance(self, state: ByKind, values: ByKind, orders: ByKind, months: Ints, outages: Ints) -> Steps:
        """Apply set-points. `months` and `outages` have one entry for each state."""
        situations = {kind: Situation(state[kind], values[kind], orders[kind], months[:, None]) for kind in self.rules}
        if tariffs := self.rules.get("tariff"):
            demand = tariffs.responded(values["load"]["power"], orders["tariff"])
            situations["load"] = situations["load"]._replace(values={**values["load"], "power": demand})
        offers = [(rule.places, *rule.offer(situations[kind])) for kind, rule in self.rules.items()]
        held = np.fmax.reduce(orders["storage"].hold_import, axis=1) if "storage" in orders else np.zeros(len(months))
        sharing, flow = _Sharing(offers, np.where(np.isnan(held), 0.0, held), len(self.case.devices)), None
        if to_network := self.levers:

            def cover(losses: Floats, states: slice) -> Complexes:
                return to_network.injection(self._with_other_levers(situations, sharing.powers(losses, states), states))

            unloaded = self._with_other_levers(situations, sharing.powers(0.0))
            flow = to_network.flow(unloaded, outages, cover=cover, tolerance=self._tolerance)
        losses = np.where(flow.converged, flow.losses, 0.0) if flow else 0.0
        powers = sharing.powers(losses)

        outcomes, (costs, unserved, spilled) = {}, np.zeros((3, *powers.shape))
        for kind, rule in self.rules.items():
            if isinstance(rule, AccountRule):
                outcomes[kind] = own = rule.account(situations[kind], Books(values, powers))
            else:
                outcomes[kind] = own = rule.settle(situations[kind], powers[:, rule.places])
            costs[:, rule.places], unserved[:, rule.places], spilled[:, rule.places] = (
                own.cost,
                own.unserved,
                own.spilled,
            )
        negligible = TOLERANCE * np.abs(powers).max(axis=1, keepdims=True) + 1e-9
        unserved *= unserved > negligible
        if unserved.any():
            costs += unserved * (self.case.step_h * self.case.unserved_price)
        return Steps(
            outcomes,
            powers,
            self._with_other_levers(situations, powers),
            costs,
            unserved,
            spilled * (spilled > negligible),
            sharing.headroom - losses,
            flow,
        )


class _Sharing:
    """Each device's power once the difference between supply and demand is taken up, turn by turn."""

    def __init__(self, offers: Sequence[tuple[Ints, Floats | float, list[Room]]], held: Floats, devices: int) -> None:
        self._held, self._offered = held, np.empty((len(held), devices))
        #: By direction, up and then down, and by turn.
        self._totals = np.zeros((2, len(Turn), len(held)))
        self._rooms: dict[tuple[int, int], list[tuple[Ints, Floats]]] = {}
        for places, power, rooms in offers:
            self._offered[:, places] = power
            for turn, *spans in rooms:
                for side, span in enumerate(spans):
                    if isinstance(span, np.ndarray) or span:
                        finite = np.minimum(span, np.full((len(held), 1), UNLIMITED))
                        self._totals[side, turn] += finite.sum(axis=1)
                        self._rooms.setdefault((side, turn), []).append((places, -finite if side else finite))
        self._surplus = self._offered.sum(axis=1)
        self._before = np.zeros_like(self._totals)
        self._before[:, Turn.GRID + 1 :] = self._totals[:, Turn.GRID : -1].cumsum(axis=1)

    @property
    def headroom(self) -> Floats:
        return self._surplus + self._totals[0, : Turn.SHEDDING].sum(axis=0)

    def powers(self, losses: Floats | float, states: slice = slice(None)) -> Floats:
        totals, missing = self._totals[..., states], losses - self._surplus[states]
        by_meter = clip(missing - self._held[states], -totals[1, Turn.METER], totals[0, Turn.METER])
        wanted = (missing - by_meter) * _SIDES - self._before[..., states]
        wanted[:, :1] = by_meter * _SIDES
        taken, totals = clip(wanted, 0.0, totals), np.maximum(totals, 1e-300)
        powers = self._offered[states].copy()
        for side, turn in np.argwhere(taken.any(axis=2)).tolist():
            for places, spans in self._rooms[side, turn]:
                powers[:, places] += taken[side, turn, :, None] * (spans[states] / totals[side, turn, :, None])
        return powers


_SIDES = np.array([1.0, -1.0])[:, None, None]
