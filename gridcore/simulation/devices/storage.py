"""Stores in the simulator: their charge, efficiency and wear."""

from collections.abc import Mapping

import numpy as np

from gridcore.base.arrays import Floats
from gridcore.base.columns import Quantity
from gridcore.base.limits import clip
from gridcore.cases.case import Case
from gridcore.devices import LayeredState, Storage, StorageState
from gridcore.devices.degradation import refilled
from gridcore.devices.state import SetPoint
from gridcore.devices.storage import NO_LIMITS
from gridcore.simulation.devices.base import AdjustmentRange, BalancingPriority, Outcome, Situation, register_model
from gridcore.simulation.devices.inverter import InverterBasedModel


@register_model
class StorageModel(InverterBasedModel[Storage, StorageState]):
    """Stores keep to their limits of power and charge, and pay for wear on what they discharge."""

    kind = Storage
    order = 4
    band_priority = BalancingPriority.METER

    def __init__(self, case: Case) -> None:
        super().__init__(case)
        self.capacity = self.parameter("capacity")
        #: Those of the limits in `NO_LIMITS` that are constant, by key. The others do not bind here.
        self._limits = {key: np.array([store.limit(key) for store in self.devices]) for key in NO_LIMITS}
        for key in ("max_charge_power", "max_discharge_power"):
            self._limits[key] = np.minimum(self._limits[key], self.parameter("most_power"))
        self._has_targets = any(store.has_targets for store in self.devices)
        self.wear_cost = self.parameter("wear_cost")
        self.day_end_soc = self.parameter("day_end_soc")
        self.charge_efficiency = self.parameter("charge_efficiency")
        self.discharge_efficiency = self.parameter("discharge_efficiency")
        self._kept = np.array([store.kept(self.step_h) for store in self.devices])
        #: All stores have as many wear layers as the one with the most, so that they fit in one array.
        self._layers = max((len(store.layers.sizes) for store in self.devices if store.cycle_life), default=0)
        if self._layers:
            self._sizes = np.array([self._padded(store.layers.sizes) for store in self.devices])
            self._layer_costs = np.array([self._padded(store.layer_costs * store.capacity) for store in self.devices])

    def _padded(self, by_layer: Floats) -> Floats:
        return np.pad(by_layer, (0, self._layers - len(by_layer)))

    def initial_state(self, device: Storage) -> StorageState:
        return LayeredState(device.start_soc, (0.0,) * self._layers) if self._layers else StorageState(device.start_soc)

    def setpoint(self, power: float, details: Mapping[str, float]) -> SetPoint:
        return SetPoint(power=power, reactive=details.get(Quantity.REACTIVE, 0.0))

    def charge_used(self, power: Floats) -> Floats:
        """Return by what share of their capacity a step at this power empties the stores."""
        # Power is metered at the bus, so the cells supply more than is delivered and store less than is drawn.
        from_cells = np.where(power > 0, power / self.discharge_efficiency, power * self.charge_efficiency)
        return from_cells * self.step_h / self.capacity

    def power_to(self, soc: Floats | float, wanted: Floats) -> Floats:
        """Return the power that takes the stores from one state of charge to another in a step."""
        from_cells = (soc * self._kept - wanted) * (self.capacity / self.step_h)
        return np.where(from_cells > 0, from_cells * self.discharge_efficiency, from_cells / self.charge_efficiency)

    def limit(self, key: str, values: Mapping[str, Floats] | None = None) -> Floats:
        """Return one of the stores' limits in `NO_LIMITS`. Without `values`, only constants bind."""
        if not values or key not in values:
            return self._limits[key]
        if key == "min_soc":
            return np.fmax(self._limits[key], np.minimum(values[key], 1.0))
        return np.fmin(self._limits[key], np.maximum(values[key], 0.0))

    def operating_range(self, soc: Floats | float, values: Mapping[str, Floats] | None = None) -> tuple[Floats, Floats]:
        """Return the lowest and the highest power of a step that begins at this state of charge."""
        to_full, to_empty = (self.power_to(soc, self.limit(key, values)) for key in ("max_soc", "min_soc"))
        lowest = clip(to_full, -self.limit("max_charge_power", values), 0.0)
        return lowest, clip(to_empty, 0.0, self.limit("max_discharge_power", values))

    def offer(self, now: Situation[StorageState]) -> tuple[Floats, list[AdjustmentRange]]:
        bottom, top = lowest, highest = self.operating_range(now.state.soc, now.values)
        if self._has_targets:  # a set-point's limits of charge yield only where the balance needs that
            top = np.maximum(np.fmin(self.power_to(now.state.soc, now.setpoint.min_soc), highest), lowest)
            bottom = np.minimum(np.fmax(self.power_to(now.state.soc, now.setpoint.max_soc), lowest), top)
        power = clip(now.setpoint.power, bottom, top)
        up, down = highest - power, power - lowest
        follows_meter = ~np.isnan(now.setpoint.hold_import)
        if not follows_meter.any():
            return power, [AdjustmentRange(BalancingPriority.STORAGE, up, down)]
        free_up, free_down = (top - power) * follows_meter, (power - bottom) * follows_meter
        return power, [
            AdjustmentRange(BalancingPriority.STORAGE, up - free_up, down - free_down),
            AdjustmentRange(BalancingPriority.METER, free_up, free_down),
        ]

    def settle(self, now: Situation[StorageState], power: Floats) -> Outcome[StorageState]:
        soc = clip(now.state.soc * self._kept - self.charge_used(power), 0.0, 1.0)
        cost = self.wear_cost * self.step_h * np.maximum(power, 0.0)
        if not self._layers:
            return Outcome(StorageState.batch(soc), cost, {Quantity.SOC: soc})
        assert isinstance(now.state, LayeredState)
        before = refilled(np.asarray(now.state.layers), self._sizes, np.asarray(now.state.soc))
        after = refilled(before, self._sizes, soc).clip(0, 1)
        cost = cost + (np.maximum(before - after, 0) * self._layer_costs).sum(axis=-1)
        return Outcome(LayeredState.batch(soc, after), cost, {Quantity.SOC: soc})

    def energy_owed(self, state: StorageState) -> Floats:
        return np.maximum(self.day_end_soc - state.soc, 0.0) * self.capacity / self.charge_efficiency
