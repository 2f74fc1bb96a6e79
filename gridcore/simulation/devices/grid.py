"""The grid in the simulator: it takes up what is left, and keeps the bill and the month's peak."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gridcore.base.arrays import Floats
from gridcore.devices import Grid
from gridcore.devices.state import GridState, SetPoint
from gridcore.simulation.devices.base import AdjustmentRange, BalancingPriority, DeviceModel, Outcome, Situation


class GridModel(DeviceModel[Grid]):
    kind = Grid

    def initial_state(self, device: Grid) -> GridState:
        return GridState()

    def setpoint(self, power: float, details: Mapping[str, float]) -> SetPoint:
        return SetPoint(position=details.get("position", 0.0))

    def offer(self, now: Situation) -> tuple[float, list[AdjustmentRange]]:
        most_export, most_import = self.devices[0].power_bounds(now.values, self.step_h)
        return 0.0, [AdjustmentRange(BalancingPriority.GRID, most_import, most_export)]

    def settle(self, now: Situation, power: Floats) -> Outcome:
        grid, imported = self.devices[0], np.maximum(power, 0)
        details = self.emitted(now, imported)
        traded = now.setpoint.position if grid.imbalance else power + now.values.get("metered", 0)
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
