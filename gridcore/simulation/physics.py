"""One step of a plant in many states at once: the device models, the balance and the power flow.

Power is in the case's unit, and positive where a device feeds.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gridcore.base.arrays import Bools, Complexes, Floats, Ints
from gridcore.base.columns import Quantity, split_column
from gridcore.base.limits import UNLIMITED, clip
from gridcore.cases.case import Case
from gridcore.devices import Coupler
from gridcore.devices.base import Port
from gridcore.devices.state import DeviceState, PlantState, SetPoint, SetPoints, Stacked, stacked
from gridcore.networks import Flow
from gridcore.networks.gas import GasFlow
from gridcore.networks.powerflow import EXACT
from gridcore.simulation.coupling import Converters, Coupled, Coupling
from gridcore.simulation.devices import (
    DEVICE_MODELS,
    AdjustmentRange,
    BalancingPriority,
    Offer,
    Outcome,
    PlantTotals,
    Situation,
    Withheld,
)
from gridcore.simulation.devices.hybrid_inverter import DcSides, InverterModel
from gridcore.simulation.grid_bans import GridBans
from gridcore.simulation.release import FirstBalance, Release

#: Relative to the power or the limit at hand. Below it, a violation is the solver's rounding.
TOLERANCE = 5e-5
_NO_SETPOINT = SetPoint()
_LOSS_ROUNDS = 8

BatchT = TypeVar("BatchT")
#: A batch for each device model, under the `type` of the model's `kind`. Its arrays have the shape (states, devices).
ByKind = Mapping[str, BatchT]
#: It is None for a kind without state. `StorageState.of(states, "storage")` returns an entry with its type.
StatesByKind = ByKind[DeviceState | None]
#: The signals and timetables, by key.
ValuesByKind = ByKind[Mapping[str, Floats]]
#: Batches with the fields of `SetPoint`.
SetPointsByKind = ByKind[Any]
Situations = ByKind[Situation[Any]]


@dataclass(frozen=True, eq=False)
class Steps:
    """What one step led to from each of some states. Arrays have the shape (states, all devices), unless noted."""

    outcomes: ByKind[Outcome[Any]]
    #: The electric power that each device feeds.
    powers: Floats
    #: Of shape (states, columns of the case's `Injections`): the powers, then reactive powers and the like.
    injections: Floats
    #: In the case's currency, for the whole step.
    costs: Floats
    #: The power of demand that went unmet although it may not be shed.
    unserved: Floats
    #: The power that had nowhere to go.
    spilled: Floats
    #: Of shape (states,), how much more power could have been served without shedding any.
    headroom: Floats
    #: Of shape (states,), in tonnes.
    emitted: Floats
    #: The power flow, or None without a network.
    flow: Flow | None
    #: By device and port, the power of shape (states,) that is fed by those with another carrier than electricity.
    carried: Mapping[str, Mapping[Port, Floats]]
    gas: GasFlow | None

    @property
    def state(self) -> StatesByKind:
        """The states at the end of the step."""
        return {kind: outcome.state for kind, outcome in self.outcomes.items()}

    @property
    def violated(self) -> Bools:
        """For each state, whether power was unserved or spilled, or a limit of the power network was broken."""
        unbalanced = (self.unserved + self.spilled).max(axis=1) > 0
        return unbalanced if self.flow is None else unbalanced | breaks_limits(self.flow)


def breaks_limits(flow: Flow) -> Bools:
    """Return for each state whether a line or a voltage is beyond its limit, or the power flow has no solution."""
    return (flow.overload > TOLERANCE) | (flow.voltage_excess > TOLERANCE / 5) | ~flow.converged


class Physics:
    """The simulator's core, which takes a batch of states through one step. `Simulator` wraps it for one state."""

    def __init__(self, case: Case, tolerance: float = EXACT, *, releases: bool = True) -> None:
        """`tolerance` is that of the power flow, in per unit. Unless it `releases`, caps and shedding hold as given."""
        self._release = Release(case) if releases else None
        self.case, self._tolerance = case, tolerance
        #: A `DeviceModel` for each kind that the case has, in the order in which they run.
        self.device_models: dict[str, Any] = {
            model.kind.type: model(case) for model in DEVICE_MODELS if case.devices_of(model.kind)
        }
        #: By a device's name, the key of its model.
        self.kinds = {name: kind for kind, device_model in self.device_models.items() for name in device_model.names}
        self._coupling = Coupling(case) if case.balances.carriers else None
        self._inverters: InverterModel | None = self.device_models.get("inverter")
        has_bans = case.grid and any(device.grid_bans for device in case.devices.values())
        self._bans = GridBans(case, self.device_models) if has_bans else None
        self.injections = case.injections if case.network else None
        #: By kind and suffix, for the injections other than powers: the devices that have one, and their columns.
        self._injection_places: dict[tuple[str, str], tuple[list[int], list[int]]] = {}
        for place, column in enumerate(self.injections.columns if self.injections else ()):
            name, suffix = split_column(column)
            if suffix:
                kind = self.kinds[name]
                devices, places = self._injection_places.setdefault((kind, suffix), ([], []))
                devices.append(self.device_models[kind].names.index(name))
                places.append(place)

    @cached_property
    def _unserved_prices(self) -> Floats:
        """For each device, the price of the energy that it lacks. A converter lacks its input."""
        couplers, prices = self.case.devices_of(Coupler), self.case.unserved_prices
        ports = (
            couplers[name].inlet if name in couplers else device.port for name, device in self.case.devices.items()
        )
        return np.array([prices[port.carrier] for port in ports])

    def pack_state(self, state: PlantState) -> StatesByKind:
        """Return one state of the plant as a batch of one."""
        return {
            kind: stacked([state.get(name) for name in device_model.names])
            for kind, device_model in self.device_models.items()
        }

    def pack_setpoints(self, setpoints: SetPoints, *, lazily: bool = False) -> SetPointsByKind:
        """Return set-points as a batch of one. `lazily` is quicker, for a caller that only hands them to `advance`."""
        pack = Stacked if lazily else stacked
        return {
            kind: pack([setpoints.get(name, _NO_SETPOINT) for name in device_model.names])
            for kind, device_model in self.device_models.items()
        }

    def pack_values(self, values: Mapping[str, Mapping[str, Floats]], steps: slice = slice(None)) -> ValuesByKind:
        """Return the devices' signals by kind and key, with each step as a state."""
        return {kind: device_model.pack_values(values, steps) for kind, device_model in self.device_models.items()}

    def unpack_values(self, values: ValuesByKind) -> dict[str, dict[str, Floats]]:
        """Return signals by the device's name and key, each of shape (states,). One that a device lacks is NaN."""
        return {
            name: {key: table[:, place] for key, table in values[kind].items()}
            for kind, device_model in self.device_models.items()
            for place, name in enumerate(device_model.names)
        }

    def _with_other_injections(self, situations: Situations, powers: Floats, states: slice = slice(None)) -> Floats:
        """Return the powers of some states, followed by the columns of the network's other injections."""
        if not self.injections or not self._injection_places:
            return powers
        injections = np.zeros((len(next(iter(situations.values())).month), len(self.injections.columns)))
        injections[states, : powers.shape[1]] = powers
        for (kind, suffix), (devices, places) in self._injection_places.items():
            device_model = self.device_models[kind]
            by_suffix = device_model.injections(situations[kind], injections[:, device_model.places])
            injections[:, places] = by_suffix[suffix][:, devices]
        return injections[states]

    def advance(
        self, state: StatesByKind, values: ValuesByKind, setpoints: SetPointsByKind, months: Ints, outages: Ints
    ) -> Steps:
        """Apply set-points for one step. `months` and `outages` are as in `Conditions`, but by state."""
        situations = self._situations(state, values, setpoints, months)
        plant = self._balance_plant(situations, outages)
        if self._release:
            situations, plant = self._released(situations, plant, outages)
        for attempt in count():
            if not (changed := self._fallen_back(situations, plant, attempt)):
                break
            situations = situations | changed
            plant = self._balance_plant(situations, outages)
        _, balanced, coupled, _, gas, _ = plant
        (powers, carrier_powers), flow = self._by_device(plant), balanced.flow
        if self._inverters:
            situations["inverter"] = situations["inverter"]._replace(values={"dc": powers @ self._inverters.members})
        if "hub" in self.device_models and "grid" in self.device_models:
            metered = (powers @ self.device_models["hub"].members).sum(axis=1, keepdims=True)
            situations["grid"] = situations["grid"]._replace(values={**values["grid"], "metered": metered})

        outcomes = {}
        costs, unserved, spilled = np.zeros((3, *powers.shape))
        emitted = np.zeros(len(powers))
        for kind, device_model in self.device_models.items():
            if device_model.is_account:
                outcome = device_model.account(situations[kind], PlantTotals(values, powers, emitted))
            else:
                outcome = device_model.settle(situations[kind], carrier_powers[:, device_model.places])
            outcomes[kind] = outcome
            if Quantity.EMITTED in outcome.details:
                emitted += np.nansum(outcome.details[Quantity.EMITTED], axis=1)
            costs[:, device_model.places] = outcome.cost
            unserved[:, device_model.places] = outcome.unserved
            spilled[:, device_model.places] = outcome.spilled
        if coupled:
            unserved, spilled = unserved + coupled.unserved, spilled + coupled.spilled
        negligible = TOLERANCE * np.abs(carrier_powers).max(axis=1, keepdims=True) + 1e-9
        unserved *= unserved > negligible
        if unserved.any():
            costs += unserved * (self.case.step_h * self._unserved_prices)
        return Steps(
            outcomes=outcomes,
            powers=powers,
            injections=self._with_other_injections(situations, powers),
            costs=costs,
            unserved=unserved,
            spilled=spilled * (spilled > negligible),
            headroom=balanced.headroom + (coupled.headroom if coupled else 0),
            emitted=emitted,
            flow=flow,
            carried=coupled.flows if coupled else {},
            gas=gas,
        )

    def _situations(
        self, state: StatesByKind, values: ValuesByKind, setpoints: SetPointsByKind, months: Ints
    ) -> dict[str, Situation[Any]]:
        """Return what each kind faces, once tariffs and demand response have acted on the loads."""
        situations = {
            kind: Situation(state[kind], values[kind], setpoints[kind], months[:, None]) for kind in self.device_models
        }

        def change(kind: str, **changed: Floats) -> None:
            situations[kind] = situations[kind]._replace(values={**situations[kind].values, **changed})

        if tariffs := self.device_models.get("tariff"):
            change("load", power=tariffs.responded(values["load"]["power"], setpoints["tariff"]))
        if offers := self.device_models.get("demand_response"):
            loads = situations["load"].values["power"] if "load" in situations else np.zeros((len(months), 0))
            change("demand_response", demand=offers.demand(loads))
            if "load" in situations:
                change("load", taken=offers.taken_from(situations["demand_response"], loads, setpoints["load"].shed))
        return situations

    def _balance_plant(self, situations: Situations, outages: Ints) -> "_Plant":
        """Take the devices' offers, and balance every carrier within them."""
        offers = [
            (device_model.places, *device_model.offer(situations[kind]))
            for kind, device_model in self.device_models.items()
        ]
        if _meter_target(situations) is not None:
            offers = [
                (places, power, device_model.within_bands(situations[kind], power, ranges))
                for (places, power, ranges), (kind, device_model) in zip(
                    offers, self.device_models.items(), strict=True
                )
            ]
        dc_sides = None
        if self._inverters:
            offers, dc_sides = self._inverters.at_the_bus(offers, len(outages))
        if not self._coupling:
            balanced = self._balance(offers, situations, outages)
            return _Plant(offers, balanced, None, balanced.powers, None, dc_sides)
        balanced, coupled = self._balance_carriers(offers, situations, outages)
        gas = None
        if self.case.gas:
            gas = self.case.gas.solve(np.transpose(self.case.balances.at_gas_nodes(coupled.flows, 0 * balanced.losses)))
        carrier_powers = np.where(self._coupling.is_coupled, coupled.powers, balanced.powers)
        return _Plant(offers, balanced, coupled, carrier_powers, gas, dc_sides)

    def _by_device(self, plant: "_Plant") -> tuple[Floats, Floats]:
        """Return each device's electric power and that in its own carrier, also for those behind an inverter."""
        if not (self._inverters and plant.dc_sides):
            return plant.balanced.powers, plant.carrier_powers
        powers = self._inverters.by_device(plant.balanced.powers, plant.dc_sides)
        return powers, plant.carrier_powers - plant.balanced.powers + powers

    def _fallen_back(self, situations: Situations, plant: "_Plant", attempt: int) -> dict[str, Situation[Any]]:
        """Return a new situation for a kind with a device that cannot run as it was balanced, if there is one."""
        powers, carrier_powers = self._by_device(plant)
        for kind, device_model in self.device_models.items():
            if now := device_model.fallen_back(situations[kind], carrier_powers[:, device_model.places]):
                return {kind: now}
        if not (self._bans and self._bans.are_broken(powers).any()):
            return {}
        slopes = self._inverters.ac_per_dc(plant.balanced.powers) if self._inverters else 1.0
        return self._bans.tightened(situations, powers, slopes, attempt)

    def _released(
        self, situations: dict[str, Situation[Any]], plant: "_Plant", outages: Ints
    ) -> tuple[dict[str, Situation[Any]], "_Plant"]:
        """Balance again with the caps and the shedding that the step has no need of released, where networks allow."""
        assert self._release is not None
        for kind, device_model in self.device_models.items():
            if (withheld := device_model.withheld(situations[kind])) is None:
                continue
            amount, price = np.zeros((2, *plant.carrier_powers.shape))
            amount[:, device_model.places], price[:, device_model.places] = withheld.amount, withheld.price
            if self._inverters and plant.dc_sides:
                amount = self._inverters.within_rating(amount, withheld.direction, plant.dc_sides)
                if not amount.any():
                    continue
            values = self.unpack_values({key: now.values for key, now in situations.items()})
            first = FirstBalance(
                values, plant.offers, plant.carrier_powers, plant.balanced.powers, situations.get("grid")
            )
            released = self._release.of(Withheld(amount, withheld.direction, price), first)[:, device_model.places]
            while released.any():
                now = situations[kind]
                eased = situations | {kind: now._replace(values={**now.values, "released": released})}
                again = self._balance_plant(eased, outages)
                is_unsafe = self._breaks_networks(again)
                if bans := self._bans:  # the power was then withheld so that a store may run
                    is_unsafe |= bans.are_broken(self._by_device(again)[0]) & ~bans.are_broken(
                        self._by_device(plant)[0]
                    )
                is_unsafe &= released.any(axis=1)
                if not is_unsafe.any():
                    situations, plant = eased, again
                    break
                released = released * ~is_unsafe[:, None]
        return situations, plant

    def _breaks_networks(self, plant: "_Plant") -> Bools:
        """Return for each state whether a limit of the power network or of the gas network is broken."""
        flow = plant.balanced.flow
        broken = np.zeros(len(plant.carrier_powers), dtype=bool) if flow is None else breaks_limits(flow)
        if self.case.gas and plant.gas:
            broken = broken | (self.case.gas.shortfall(plant.gas).max(axis=1) > TOLERANCE)
        return broken

    def _balance(self, offers: Sequence[Offer], situations: Situations, outages: Ints) -> "_Balanced":
        """Share out what electricity is missing or left over, with the network's losses."""
        held = _meter_target(situations)
        if held is None:
            held = np.zeros(len(outages))
            if stores := situations.get("storage"):
                held = np.fmax.reduce(stores.setpoint.hold_import, axis=1)
                held[np.isnan(held)] = 0
        sharing = _Sharing(offers, held, len(self.case.devices))
        flow, losses = None, 0 * held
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
        self, offers: Sequence[Offer], situations: Situations, outages: Ints
    ) -> tuple["_Balanced", Coupled]:
        """Settle the devices with other carriers, and then the rest, until the two agree on the losses."""
        assert self._coupling is not None
        converters = Converters(*np.zeros((3, len(outages), len(self.case.devices))))
        if units := self.device_models.get("generator"):
            now = situations["generator"]
            converters.extracted[:, units.places] = now.setpoint.extracted
            converters.running[:, units.places] = units.operating_range(now.state, now.setpoint.on)[0]
            converters.factors[:, units.places] = units.input_factors(now)
        is_coupled, target = self._coupling.is_coupled, _meter_target(situations)
        coupled = self._coupling.settle(offers, converters, np.zeros(len(outages)), target)
        for attempt in range(_LOSS_ROUNDS):
            rest: list[Offer] = []
            for places, power, ranges in offers:
                kept = [
                    AdjustmentRange(priority, *(np.where(is_coupled[places], 0.0, span) for span in spans))
                    for priority, *spans in ranges
                ]
                rest.append((places, np.where(is_coupled[places], coupled.electricity[:, places], power), kept))
            balanced = self._balance(rest, situations, outages)
            if not self.injections or attempt == _LOSS_ROUNDS - 1:
                break
            again = self._coupling.settle(offers, converters, balanced.losses, target)
            if np.abs(again.electricity - coupled.electricity).max() <= TOLERANCE / 100 * np.abs(balanced.powers).max():
                break
            coupled = again
        return balanced, coupled


def _meter_target(situations: Situations) -> Floats | None:
    """Return, for each state, the import at which bands are to hold the meter. None if the grid is given no target."""
    target = situations["grid"].setpoint.hold_import if "grid" in situations else None
    return None if target is None or math.isnan(target[0, 0]) else target[:, 0]


class _Balanced(NamedTuple):
    powers: Floats
    losses: Floats
    headroom: Floats
    flow: Flow | None


class _Plant(NamedTuple):
    """A plant that is balanced in all its carriers. Each inverter has its AC power, and the devices behind it none."""

    offers: Sequence[Offer]
    balanced: _Balanced
    coupled: Coupled | None
    #: Each device's power in its own carrier.
    carrier_powers: Floats
    gas: GasFlow | None
    dc_sides: DcSides | None


class _Sharing:
    """Each device's power once the difference between supply and demand is taken up, priority by priority.

    `held` is the import that the devices which follow the meter aim for, of shape (states,).
    """

    def __init__(self, offers: Sequence[Offer], held: Floats, devices: int) -> None:
        self._held = held
        self._offered = np.empty((len(held), devices))
        #: By direction, up and then down, by priority and by state, the sum of the devices' ranges.
        self._totals = np.zeros((2, len(BalancingPriority), len(held)))
        self._ranges: dict[tuple[int, int], list[tuple[Ints, Floats]]] = {}
        unlimited = np.full((len(held), 1), UNLIMITED)
        for places, power, ranges in offers:
            self._offered[:, places] = power
            for priority, *spans in ranges:
                for side, span in enumerate(spans):
                    if isinstance(span, np.ndarray) or span:
                        finite = np.minimum(span, unlimited)
                        self._totals[side, priority] += finite.sum(axis=1)
                        self._ranges.setdefault((side, priority), []).append((places, -finite if side else finite))
        self._surplus = self._offered.sum(axis=1)
        #: Likewise, what the earlier priorities take up. Those that follow the meter are counted apart from the rest.
        self._before = np.zeros_like(self._totals)
        self._before[:, BalancingPriority.METER_CURTAILMENT] = self._totals[:, BalancingPriority.METER]
        self._before[:, BalancingPriority.GRID + 1 :] = self._totals[:, BalancingPriority.GRID : -1].cumsum(axis=1)

    @property
    def headroom(self) -> Floats:
        return self._surplus + self._totals[0, : BalancingPriority.SHEDDING].sum(axis=0)

    def powers(self, losses: Floats | float, states: slice = slice(None)) -> Floats:
        """Return the powers, of shape (states, all devices), that also cover the network's losses."""
        totals = self._totals[..., states]
        missing = losses - self._surplus[states]
        meter = slice(BalancingPriority.GRID)
        most_up, most_down = totals[:, meter].sum(axis=1)
        by_meter = clip(missing - self._held[states], -most_down, most_up)
        wanted = (missing - by_meter) * _SIDES - self._before[..., states]
        wanted[:, meter] = by_meter * _SIDES - self._before[:, meter, states]
        taken = clip(wanted, 0.0, totals)
        totals = np.maximum(totals, 1e-300)
        powers = self._offered[states].copy()
        for side, priority in np.argwhere(taken.any(axis=2)).tolist():
            for places, spans in self._ranges[side, priority]:
                powers[:, places] += taken[side, priority, :, None] * (spans[states] / totals[side, priority, :, None])
        return powers


#: The sign of each direction, up and then down.
_SIDES = np.array([1.0, -1.0])[:, None, None]
