"""The grid in the simulator: it takes up what is left, and keeps the bill and its meter's registers."""

from collections.abc import Mapping

import numpy as np

from gridcore.base.arrays import Floats
from gridcore.base.columns import Quantity
from gridcore.base.limits import UNLIMITED
from gridcore.cases.case import Case
from gridcore.devices import Grid, GridState
from gridcore.devices.state import SetPoint
from gridcore.simulation.devices.base import (
    AdjustmentRange,
    BalancingPriority,
    DeviceModel,
    Outcome,
    Situation,
    register_model,
)


@register_model
class GridModel(DeviceModel[Grid, GridState]):
    """The grid connection, of which a case has at most one. It takes up errors as far as its limits allow."""

    kind = Grid
    order = 1

    def __init__(self, case: Case) -> None:
        super().__init__(case)
        self._billing = case.billing
        self.signals += self.devices[0].timetable_keys

    def initial_state(self, device: Grid) -> GridState:
        return self._billing.state()

    def setpoint(self, power: float, details: Mapping[str, float]) -> SetPoint:
        return SetPoint(power=power, position=details.get(Quantity.POSITION, 0.0))

    def offer(self, now: Situation[GridState]) -> tuple[float, list[AdjustmentRange]]:
        most_export, most_import = self.devices[0].power_bounds(now.values, self.step_h)
        return 0.0, [AdjustmentRange(BalancingPriority.GRID, most_import, most_export)]

    def within_bands(
        self, now: Situation[GridState], power: Floats, ranges: list[AdjustmentRange]
    ) -> list[AdjustmentRange]:
        """Import above the set-point's `max_import` only once the devices have done what they can."""
        _, most_import, most_export = ranges[0]
        held = np.fmin(np.maximum(now.setpoint.max_import, 0), most_import)
        above = np.minimum(most_import, UNLIMITED) - np.minimum(held, UNLIMITED)
        return [
            AdjustmentRange(BalancingPriority.GRID, held, most_export),
            AdjustmentRange(BalancingPriority.PEAK, above, 0.0),
        ]

    def settle(self, now: Situation[GridState], power: Floats) -> Outcome[GridState]:
        grid = self.devices[0]
        imported = np.maximum(power, 0)
        details = self.emitted(now, imported)
        # "metered" is what the hubs feed. They pay their own tariffs, so it is taken out of the grid's bill.
        traded = now.setpoint.position if grid.imbalance else power + now.values.get("metered", 0)
        per_hour = traded * np.where(traded > 0, now.values["buy_price"], now.values["sell_price"])
        if grid.netting:  # its energy is settled by the period
            per_hour = 0 * per_hour
        if grid.imbalance:
            per_hour += (power - traded) * np.where(power > traded, now.values["short_price"], now.values["long_price"])
            details[Quantity.POSITION] = traded
        if grid.quadratic_cost:
            per_hour += np.maximum(now.values["quadratic_cost"], 0) * imported**2
        registers, charged = self._billing.settled(now.state, now.values, now.month, power)
        cost = per_hour * self.step_h + (charged + self._billing.standing_cost(now.values))
        return Outcome(self._billing.batch(now.state, registers, now.month), cost, details)
