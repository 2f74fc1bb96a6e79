"""One step of a plant in many states at once: the devices' rules, the balance and the power flow."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gridcore.base.arrays import Bools, Complexes, Floats, Ints
from gridcore.base.limits import UNLIMITED, clip
from gridcore.cases.case import Case
from gridcore.devices.base import Port
from gridcore.devices.state import PlantState, SetPoint, SetPoints, Stacked, stacked
from gridcore.networks import Flow
from gridcore.networks.gas import GasFlow
from gridcore.networks.powerflow import EXACT
from gridcore.simulation.coupling import Coupled, Coupling, Offer
from gridcore.simulation.devices import (
    DEVICE_MODELS,
    AccountModel,
    AdjustmentRange,
    BalancingPriority,
    Books,
    Outcome,
    Situation,
)

#: Relative to the power or the limit at hand. Below it, a breach is the solver's rounding.
TOLERANCE = 5e-5
_NO_SETPOINT = SetPoint()
_LOSS_ROUNDS = 8

#: By the `type` of a rule's devices, what concerns all of them, in arrays of shape (states, devices).
ByKind = Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Steps:
    """What happened in each state. Arrays have the shape (states, all devices)."""

    outcomes: Mapping[str, Outcome]
    #: Of electricity.
    powers: Floats
    #: The powers, and then the network's other `Injections`.
    injections: Floats
    costs: Floats
    unserved: Floats
    spilled: Floats
    #: For each state, how much more demand could have been served without shedding any.
    headroom: Floats
    #: For each state, in tonnes.
    emitted: Floats
    flow: Flow | None
    #: By device and port, the flows of those that have another carrier.
    carried: Mapping[str, Mapping[Port, Floats]]
    gas: GasFlow | None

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
        self.device_models: dict[str, Any] = {
            each.kind.type: each(case)
            for each in DEVICE_MODELS
            if any(isinstance(own, each.kind) for own in case.devices.values())
        }
        #: By a device's name, the key of its rule.
        self.kinds = {name: kind for kind, device_model in self.device_models.items() for name in device_model.names}
        self._coupling = Coupling(case) if case.balances.carriers else None
        self.injections = case.injections if case.network else None
        #: By kind and suffix, for the levers other than powers: which devices have one, and its place among all.
        self._injection_places: dict[tuple[str, str], tuple[list[int], list[int]]] = {}
        for place, column in enumerate(self.injections.columns if self.injections else ()):
            name, _, suffix = column.partition(".")
            if suffix:
                kind = self.kinds[name]
                devices, places = self._injection_places.setdefault((kind, suffix), ([], []))
                devices.append(self.device_models[kind].names.index(name))
                places.append(place)

    def pack_state(self, state: PlantState) -> ByKind:
        """Return one state of the plant as a batch of one."""
        return {
            kind: stacked([state.get(name) for name in device_model.names])
            for kind, device_model in self.device_models.items()
        }

    def pack_setpoints(self, setpoints: SetPoints, *, lazily: bool = False) -> ByKind:
        """`lazily` is quicker, and serves a caller that only hands them to `advance`."""
        pack = Stacked if lazily else stacked
        return {
            kind: pack([setpoints.get(name, _NO_SETPOINT) for name in device_model.names])
            for kind, device_model in self.device_models.items()
        }

    def pack_values(self, values: Mapping[str, Mapping[str, Floats]], steps: slice = slice(None)) -> ByKind:
        """Return the devices' signals by kind and key, with each step as a state."""
        return {kind: device_model.pack_values(values, steps) for kind, device_model in self.device_models.items()}

    def _with_other_injections(
        self, situations: Mapping[str, Situation], powers: Floats, states: slice = slice(None)
    ) -> Floats:
        if not self.injections or not self._injection_places:
            return powers
        injections = np.zeros((len(next(iter(situations.values())).month), len(self.injections.columns)))
        injections[states, : powers.shape[1]] = powers
        for (kind, suffix), (devices, places) in self._injection_places.items():
            device_model = self.device_models[kind]
            injections[:, places] = device_model.injections(situations[kind], injections[:, device_model.places])[
                suffix
            ][:, devices]
        return injections[states]

    def advance(self, state: ByKind, values: ByKind, setpoints: ByKind, months: Ints, outages: Ints) -> Steps:
        """Apply set-points. `months` and `outages` have one entry for each state."""
        situations = {
            kind: Situation(state[kind], values[kind], setpoints[kind], months[:, None]) for kind in self.device_models
        }
        if tariffs := self.device_models.get("tariff"):
            demand = tariffs.responded(values["load"]["power"], setpoints["tariff"])
            situations["load"] = situations["load"]._replace(values={**values["load"], "power": demand})
        offers = [
            (device_model.places, *device_model.offer(situations[kind]))
            for kind, device_model in self.device_models.items()
        ]
        if self._coupling:
            balanced, coupled = self._balance_carriers(offers, situations, outages)
            own_powers = np.where(self._coupling.is_coupled, coupled.powers, balanced.powers)
        else:
            balanced, coupled = self._balance(offers, situations, outages), None
            own_powers = balanced.powers
        powers, flow = balanced.powers, balanced.flow
        if "hub" in self.device_models and "grid" in self.device_models:
            metered = (powers @ self.device_models["hub"].members).sum(axis=1, keepdims=True)
            situations["grid"] = situations["grid"]._replace(values={**values["grid"], "metered": metered})

        outcomes, (costs, unserved, spilled), emitted = {}, np.zeros((3, *powers.shape)), np.zeros(len(powers))
        for kind, device_model in self.device_models.items():
            if isinstance(device_model, AccountModel):
                outcomes[kind] = own = device_model.account(situations[kind], Books(values, powers, emitted))
            else:
                outcomes[kind] = own = device_model.settle(situations[kind], own_powers[:, device_model.places])
            if "emitted" in own.details:
                emitted += np.nansum(own.details["emitted"], axis=1)
            costs[:, device_model.places], unserved[:, device_model.places] = own.cost, own.unserved
            spilled[:, device_model.places] = own.spilled
        gas = None
        if coupled:
            unserved, spilled = unserved + coupled.unserved, spilled + coupled.spilled
            if self.case.gas:
                gas = self.case.gas.solve(np.transpose(self.case.balances.at_gas_nodes(coupled.flows, 0 * emitted)))
        negligible = TOLERANCE * np.abs(own_powers).max(axis=1, keepdims=True) + 1e-9
        unserved *= unserved > negligible
        if unserved.any():
            costs += unserved * (self.case.step_h * self.case.unserved_price)
        return Steps(
            outcomes,
            powers,
            self._with_other_injections(situations, powers),
            costs,
            unserved,
            spilled * (spilled > negligible),
            balanced.headroom + (coupled.headroom if coupled else 0),
            emitted,
            flow,
            coupled.flows if coupled else {},
            gas,
        )

    def _balance(self, offers: Sequence[Offer], situations: Mapping[str, Situation], outages: Ints) -> "_Balanced":
        """Share out what electricity is missing or left over, with the network's losses."""
        held = np.zeros(len(outages))
        if stores := situations.get("storage"):
            held = np.fmax.reduce(stores.setpoint.hold_import, axis=1)
            held[np.isnan(held)] = 0
        sharing, flow, losses = _Sharing(offers, held, len(self.case.devices)), None, 0 * held
        if to_network := self.injections:

            def cover(losses: Floats, states: slice) -> Complexes:
                return to_network.injection(
                    self._with_other_injections(situations, sharing.powers(losses, states), states)
                )

            unloaded = self._with_other_injections(situations, sharing.powers(0.0))
            switches = self.device_models.get("switches")
            opened = switches.branches(switches.opened(situations["switches"])) if switches else None
            flow = to_network.flow(unloaded, outages, opened=opened, cover=cover, tolerance=self._tolerance)
            losses = np.where(flow.converged, flow.losses, 0.0)
        return _Balanced(sharing.powers(losses), losses, sharing.headroom - losses, flow)

    def _balance_carriers(
        self, offers: Sequence[Offer], situations: Mapping[str, Situation], outages: Ints
    ) -> tuple["_Balanced", Coupled]:
        """Settle the devices with other carriers, and then the rest, until the two agree on the losses."""
        assert self._coupling is not None
        extracted, running = np.zeros((2, len(outages), len(self.case.devices)))
        if units := self.device_models.get("generator"):
            now = situations["generator"]
            extracted[:, units.places] = now.setpoint.extracted
            running[:, units.places] = units.operating_range(now.state, now.setpoint.on)[0]
        is_coupled, losses = self._coupling.is_coupled, np.zeros(len(outages))
        coupled = self._coupling.settle(offers, extracted, running, losses)
        for attempt in range(_LOSS_ROUNDS):
            rest: list[Offer] = []
            for places, power, rooms in offers:
                kept = [
                    AdjustmentRange(turn, *(np.where(is_coupled[places], 0.0, span) for span in spans))
                    for turn, *spans in rooms
                ]
                rest.append((places, np.where(is_coupled[places], coupled.electricity[:, places], power), kept))
            balanced = self._balance(rest, situations, outages)
            if not self.injections or attempt == _LOSS_ROUNDS - 1:
                break
            again = self._coupling.settle(offers, extracted, running, balanced.losses)
            if np.abs(again.electricity - coupled.electricity).max() <= TOLERANCE / 100 * np.abs(balanced.powers).max():
                break
            coupled = again
        return balanced, coupled


class _Balanced(NamedTuple):
    powers: Floats
    losses: Floats
    headroom: Floats
    flow: Flow | None


class _Sharing:
    """Each device's power once the difference between supply and demand is taken up, turn by turn."""

    def __init__(self, offers: Sequence[Offer], held: Floats, devices: int) -> None:
        self._held, self._offered = held, np.empty((len(held), devices))
        #: By direction, up and then down, and by turn.
        self._totals = np.zeros((2, len(BalancingPriority), len(held)))
        self._rooms: dict[tuple[int, int], list[tuple[Ints, Floats]]] = {}
        unlimited = np.full((len(held), 1), UNLIMITED)
        for places, power, rooms in offers:
            self._offered[:, places] = power
            for turn, *spans in rooms:
                for side, span in enumerate(spans):
                    if isinstance(span, np.ndarray) or span:
                        finite = np.minimum(span, unlimited)
                        self._totals[side, turn] += finite.sum(axis=1)
                        self._rooms.setdefault((side, turn), []).append((places, -finite if side else finite))
        self._surplus = self._offered.sum(axis=1)
        self._before = np.zeros_like(self._totals)
        self._before[:, BalancingPriority.GRID + 1 :] = self._totals[:, BalancingPriority.GRID : -1].cumsum(axis=1)

    @property
    def headroom(self) -> Floats:
        return self._surplus + self._totals[0, : BalancingPriority.SHEDDING].sum(axis=0)

    def powers(self, losses: Floats | float, states: slice = slice(None)) -> Floats:
        totals, missing = self._totals[..., states], losses - self._surplus[states]
        by_meter = clip(
            missing - self._held[states], -totals[1, BalancingPriority.METER], totals[0, BalancingPriority.METER]
        )
        wanted = (missing - by_meter) * _SIDES - self._before[..., states]
        wanted[:, :1] = by_meter * _SIDES
        taken, totals = clip(wanted, 0.0, totals), np.maximum(totals, 1e-300)
        powers = self._offered[states].copy()
        for side, turn in np.argwhere(taken.any(axis=2)).tolist():
            for places, spans in self._rooms[side, turn]:
                powers[:, places] += taken[side, turn, :, None] * (spans[states] / totals[side, turn, :, None])
        return powers


_SIDES = np.array([1.0, -1.0])[:, None, None]
