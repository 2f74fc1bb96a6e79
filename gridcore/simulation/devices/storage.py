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
        self.max_power = self.parameter("most_power")
        self.wear_cost = self.parameter("wear_cost")
        self.min_soc = self.parameter("min_soc")
        self.max_soc = self.parameter("max_soc")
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

    def operating_range(self, soc: Floats | float) -> tuple[Floats, Floats]:
        """Return the lowest and the highest power of a step that begins at this state of charge."""
        lowest = clip(self.power_to(soc, self.max_soc), -self.max_power, 0.0)
        return lowest, clip(self.power_to(soc, self.min_soc), 0.0, self.max_power)

    def offer(self, now: Situation[StorageState]) -> tuple[Floats, list[AdjustmentRange]]:
        lowest, highest = self.operating_range(now.state.soc)
        power = clip(now.setpoint.power, lowest, highest)
        up, down = highest - power, power - lowest
        is_set = np.isnan(now.setpoint.hold_import)  # as opposed to following the meter
        if is_set.all():
            return power, [AdjustmentRange(BalancingPriority.STORAGE, up, down)]
        return power, [
            AdjustmentRange(BalancingPriority.STORAGE, up * is_set, down * is_set),
            AdjustmentRange(BalancingPriority.METER, up * ~is_set, down * ~is_set),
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
