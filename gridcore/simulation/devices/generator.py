"""The rules of the devices that supply, draw and store power."""

import math
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

from gridcore.base.arrays import Bools, Floats
from gridcore.base.clock import HOUR
from gridcore.cases.case import Case
from gridcore.devices import Grid, Inverter, Load, Renewable, Storage, Unit, steps_left
from gridcore.devices.degradation import refilled
from gridcore.devices.state import GeneratorState, GridState, LayeredState, SetPoint, StorageState
from gridcore.simulation.devices.base import UNLIMITED, Outcome, Room, Rule, Situation, Turn, clip

InverterT = TypeVar("InverterT", bound=Inverter)


class GridRule(Rule[Grid]):
    kind = Grid

    def initial_state(self, device: Grid) -> GridState:
        return GridState()

    def order(self, power: float, details: Mapping[str, float]) -> SetPoint:
        return SetPoint(position=details.get("position", 0.0))

    def offer(self, now: Situation) -> tuple[float, list[Room]]:
        most_export, most_import = self.devices[0].reach(now.values, self.step_h)
        return 0.0, [Room(Turn.GRID, most_import, most_export)]

    def settle(self, now: Situation, power: Floats) -> Outcome:
        grid, imported = self.devices[0], np.maximum(power, 0)
        details = self.emitted(now, imported)
        traded = now.order.position if grid.imbalance else power + now.values.get("metered", 0)
        per_hour = traded * np.where(traded > 0, now.values["buy_price"], now.values["sell_price"])
        if grid.imbalance:
            per_hour += (power - traded) * np.where(power > traded, *grid.marginal_prices(now.values))
            details["position"] = traded
        if grid.quadratic_cost:
            per_hour += np.maximum(now.values["quadratic_cost"], 0) * imported**2
        peak = now.state.peak * (now.state.month == now.month)
        new_peak: Any = np.maximum(peak, power)
        month: Any = now.month
        cost = per_hour * self.step_h + grid.peak_price * (new_peak - peak)
        return Outcome(GridState(month, new_peak), cost, details)


class LoadRule(Rule[Load]):
    kind = Load

    def __init__(self, case: Case) -> None:
        super().__init__(case)
        self.may_shed = np.array([load.shed_cost is not None for load in self.devices])

    def order(self, power: float, details: Mapping[str, float]) -> SetPoint:
        return SetPoint(shed=details.get("shed", 0.0))

    def offer(self, now: Situation) -> tuple[Floats, list[Room]]:
        demand = now.values["power"]
        drawn = np.maximum(demand, 0)
        exported = drawn - demand
        if "shed_cost" not in now.values:
            return -demand, [Room(Turn.LAST_RESORT, drawn, exported)]
        optional = drawn * self.may_shed
        shed = clip(now.order.shed, 0.0, optional)
        # Serving a shed load again comes before curtailing anything.
        rooms = [Room(Turn.STORAGE, 0.0, shed), Room(Turn.SHEDDING, optional - shed, 0.0)]
        return shed - demand, [*rooms, Room(Turn.LAST_RESORT, drawn - optional, exported)]

    def settle(self, now: Situation, power: Floats) -> Outcome:
        change = power + now.values["power"]
        shed = np.maximum(change, 0.0)
        if "shed_cost" not in now.values:
            return Outcome(unserved=shed, spilled=shed - change)
        cost = np.where(self.may_shed, shed * now.values["shed_cost"] * self.step_h, 0.0)
        details = {"shed": np.where(self.may_shed, shed, np.nan)}
        return Outcome(cost=cost, details=details, unserved=shed * ~self.may_shed, spilled=shed - change)


class InverterRule(Rule[InverterT]):
    def __init__(self, case: Case) -> None:
        super().__init__(case)
        self.rating = self.each("rating")
        self._is_rated = bool(np.isfinite(self.rating).any())

    def levers(self, now: Situation, power: Floats) -> Mapping[str, Floats]:
        if not self._is_rated:
            return {}
        room = np.sqrt(np.maximum(self.rating**2 - power**2, 0))
        return {"reactive": clip(now.order.reactive, -room, room)}


class RenewableRule(InverterRule[Renewable]):
    kind = Renewable

    def order(self, power: float, details: Mapping[str, float]) -> SetPoint:
        # Without planned curtailment there is no cap, so that more sun than forecast is not thrown away.
        curtailed = details.get("curtailed", 0.0) > 1e-6 * abs(power)
        return SetPoint(cap=power if curtailed else math.inf, reactive=details.get("reactive", 0.0))

    def offer(self, now: Situation) -> tuple[Floats, list[Room]]:
        available = np.maximum(now.values["power"], 0)
        own_draw = available - now.values["power"]  # an inverter's, at night
        available = np.minimum(available, self.rating)
        made = clip(now.order.cap, 0.0, available)
        return made - own_draw, [Room(Turn.CURTAILMENT, available - made, made), Room(Turn.LAST_RESORT, own_draw, 0.0)]

    def settle(self, now: Situation, power: Floats) -> Outcome:
        change = power - now.values["power"]
        unserved = np.maximum(change, 0.0)
        return Outcome(details={"curtailed": unserved - change}, unserved=unserved)


class StorageRule(InverterRule[Storage]):
    kind = Storage

    def __init__(self, case: Case) -> None:
        super().__init__(case)
        self.capacity, self.max_power, self.wear_cost = map(self.each, ("capacity", "most_power", "wear_cost"))
        self.min_soc, self.max_soc, self.day_end_soc = map(self.each, ("min_soc", "max_soc", "day_end_soc"))
        self.charge_efficiency, self.discharge_efficiency = map(
            self.each, ("charge_efficiency", "discharge_efficiency")
        )
        self._kept = np.array([own.kept(self.step_h) for own in self.devices])
        self._layers = max(len(own.layers.sizes) * bool(own.cycle_life) for own in self.devices)
        if self._layers:
            self._sizes = np.array([self._padded(own.layers.sizes) for own in self.devices])
            self._layer_costs = np.array([self._padded(own.layer_costs * own.capacity) for own in self.devices])

    def _padded(self, by_layer: Floats) -> Floats:
        return np.pad(by_layer, (0, self._layers - len(by_layer)))

    def initial_state(self, device: Storage) -> StorageState:
        return LayeredState(device.start_soc, (0.0,) * self._layers) if self._layers else StorageState(device.start_soc)

    def order(self, power: float, details: Mapping[str, float]) -> SetPoint:
        return SetPoint(power=power, reactive=details.get("reactive", 0.0))

    def charge_used(self, power: Floats) -> Floats:
        """Return by what share of their capacity a step at this power empties the stores."""
        # Power is metered at the bus, so the cells supply more than is delivered and store less than is drawn.
        from_cells = np.where(power > 0, power / self.discharge_efficiency, power * self.charge_efficiency)
        return from_cells * self.step_h / self.capacity

    def power_to(self, soc: Floats, wanted: Floats) -> Floats:
        """Return the power that takes the stores from one charge to another in a step."""
        from_cells = (soc * self._kept - wanted) * (self.capacity / self.step_h)
        return np.where(from_cells > 0, from_cells * self.discharge_efficiency, from_cells / self.charge_efficiency)

    def operating_range(self, soc: Floats) -> tuple[Floats, Floats]:
        lowest = clip(self.power_to(soc, self.max_soc), -self.max_power, 0.0)
        return lowest, clip(self.power_to(soc, self.min_soc), 0.0, self.max_power)

    def offer(self, now: Situation) -> tuple[Floats, list[Room]]:
        lowest, highest = self.operating_range(now.state.soc)
        power = clip(now.order.power, lowest, highest)
        up, down, is_set = highest - power, power - lowest, np.isnan(now.order.hold_import)
        if is_set.all():
            return power, [Room(Turn.STORAGE, up, down)]
        return power, [Room(Turn.STORAGE, up * is_set, down * is_set), Room(Turn.METER, up * ~is_set, down * ~is_set)]

    def settle(self, now: Situation, power: Floats) -> Outcome:
        soc: Any = clip(now.state.soc * self._kept - self.charge_used(power), 0.0, 1.0)
        cost = self.wear_cost * self.step_h * np.maximum(power, 0.0)
        if not self._layers:
            return Outcome(StorageState(soc), cost, {"soc": soc})
        before = refilled(now.state.layers, self._sizes, now.state.soc)
        after: Any = refilled(before, self._sizes, soc).clip(0, 1)
        cost = cost + (np.maximum(before - after, 0) * self._layer_costs).sum(axis=-1)
        return Outcome(LayeredState(soc, after), cost, {"soc": soc})

    def energy_owed(self, state: Any) -> Floats:
        return np.maximum(self.day_end_soc - state.soc, 0.0) * self.capacity / self.charge_efficiency


class GeneratorRule(Rule[Unit]):
    kind = Unit

    def __init__(self, case: Case) -> None:
        super().__init__(case)
        self.min_power, self.max_power, self.start_cost = map(self.each, ("min_power", "max_power", "start_cost"))
        self.running_cost, self.needs_commitment = self.each("running_cost"), self.each("needs_commitment") > 0
        self._quadratic, self._heat_ratio = self.each("quadratic_cost"), self.each("heat_ratio")
        self._is_heat_led = self.each("heat_led") > 0
        self.ramp = self.each("ramp_per_hour") * self.step_h
        self.switching = np.array([unit.switching_power(self.step_h) for unit in self.devices])
        self.min_up_h = np.array([unit.min_up / HOUR for unit in self.devices])
        self.min_down_h = np.array([unit.min_down / HOUR for unit in self.devices])

    def initial_state(self, device: Unit) -> GeneratorState:
        return GeneratorState()

    def order(self, power: float, details: Mapping[str, float]) -> SetPoint:
        return SetPoint(
            power=power,
            on=details["on"] > 0.5,
            cap=details.get("cap", math.inf),
            extracted=details.get("extracted", 0.0),
        )

    def stopping_caps(self, stop_in: Floats) -> Floats:
        """Return the most that the units may make if they are to be off in so many steps."""
        with np.errstate(invalid="ignore"):  # no ramp limit, times no steps
            return np.fmax(self.switching + self.ramp * (stop_in - 1), self.switching)

    def operating_range(self, state: Any, wanted_on: Bools) -> tuple[Bools, Floats, Floats]:
        """Return whether the units run in the next step, and their lowest and highest power."""
        held = steps_left(np.where(state.on, self.min_up_h, self.min_down_h), state.hours, self.step_h) > 0
        too_high_to_stop = state.on & (state.power * (1 - 1e-5) > self.switching)
        on = np.where(held | too_high_to_stop, state.on, wanted_on)
        lowest = np.maximum(self.min_power, np.where(state.on, state.power - self.ramp, 0.0))
        highest = np.minimum(self.max_power, np.where(state.on, state.power + self.ramp, self.switching))
        return on, lowest * on, np.where(on, highest, 0.0)

    def next_state(self, state: Any, on: Any, power: Any) -> GeneratorState:
        hours: Any = self.step_h + np.where(on == state.on, state.hours, 0.0)
        return GeneratorState(on, power, hours)

    def offer(self, now: Situation) -> tuple[Floats, list[Room]]:
        _, lowest, highest = self.operating_range(now.state, now.order.on)
        floor = lowest
        if self._is_heat_led.any():
            for_heat = now.values["heat_demand"] / np.where(self._is_heat_led, self._heat_ratio, np.nan)
            floor = np.minimum(np.fmax(lowest, for_heat), highest)
        power = clip(now.order.power, floor, highest)
        highest = np.minimum(highest, UNLIMITED)
        cap = clip(now.order.cap, power, highest)
        rooms = [Room(Turn.GENERATOR, cap - power, power - floor), Room(Turn.LATE_STOP, highest - cap, floor - lowest)]
        return power, [*rooms, Room(Turn.LAST_RESORT, 0.0, lowest)]

    def settle(self, now: Situation, power: Floats) -> Outcome:
        on, lowest, _ = self.operating_range(now.state, now.order.on)
        made = np.maximum(power, lowest)
        hourly = made * (now.values["energy_cost"] + self._quadratic * made) + self.running_cost * on
        details = {"on": on.astype(int)} | self.emitted(now, made)
        if self._heat_ratio.any():
            heat = np.fmin(made * self._heat_ratio, np.maximum(now.values.get("heat_demand", np.nan), 0))
            hourly = hourly - heat * np.nan_to_num(now.values.get("heat_price", 0.0)).clip(min=0)
            details["heat_sold"] = np.where(self._heat_ratio > 0, heat, np.nan)
        cost = hourly * self.step_h + self.start_cost * (on & ~now.state.on)
        return Outcome(self.next_state(now.state, on, made), cost, details, spilled=made - power)
