"""Stores in the simulator: their charge, efficiency and wear."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gridcore.base.arrays import Floats
from gridcore.base.limits import clip
from gridcore.cases.case import Case
from gridcore.devices import Storage
from gridcore.devices.degradation import refilled
from gridcore.devices.state import LayeredState, SetPoint, StorageState
from gridcore.simulation.devices.base import AdjustmentRange, BalancingPriority, Outcome, Situation
from gridcore.simulation.devices.inverter import InverterBasedModel


class StorageModel(InverterBasedModel[Storage]):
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

    def setpoint(self, power: float, details: Mapping[str, float]) -> SetPoint:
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

    def offer(self, now: Situation) -> tuple[Floats, list[AdjustmentRange]]:
        lowest, highest = self.operating_range(now.state.soc)
        power = clip(now.setpoint.power, lowest, highest)
        up, down, is_set = highest - power, power - lowest, np.isnan(now.setpoint.hold_import)
        if is_set.all():
            return power, [AdjustmentRange(BalancingPriority.STORAGE, up, down)]
        return power, [
            AdjustmentRange(BalancingPriority.STORAGE, up * is_set, down * is_set),
            AdjustmentRange(BalancingPriority.METER, up * ~is_set, down * ~is_set),
        ]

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
