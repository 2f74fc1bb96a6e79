"""Loads in the simulator, and their shedding."""

from collections.abc import Mapping

import numpy as np

from gridcore.base.arrays import Floats
from gridcore.base.columns import Quantity
from gridcore.base.limits import clip
from gridcore.cases.case import Case
from gridcore.devices import Load
from gridcore.devices.state import SetPoint
from gridcore.simulation.devices.base import (
    AdjustmentRange,
    BalancingPriority,
    DeviceModel,
    Outcome,
    Situation,
    Withheld,
    register_model,
)


@register_model
class LoadModel(DeviceModel[Load, None]):
    """Loads draw their demand. Those with a `shed_cost` may be shed, and the others go unserved as a last resort."""

    kind = Load
    order = 2

    def __init__(self, case: Case) -> None:
        super().__init__(case)
        self.may_shed = np.array([load.shed_cost is not None for load in self.devices])

    def setpoint(self, power: float, details: Mapping[str, float]) -> SetPoint:
        return SetPoint(shed=details.get(Quantity.SHED, 0.0))

    def _drawn(self, now: Situation[None]) -> Floats:
        """Return the demand that is left once demand response has taken its part."""
        return np.maximum(now.values["power"] - now.values.get("taken", 0), 0)

    def withheld(self, now: Situation[None]) -> Withheld | None:
        if "shed_cost" not in now.values or not np.any(now.setpoint.shed):
            return None
        shed = clip(now.setpoint.shed, 0.0, self._drawn(now) * self.may_shed)
        return Withheld(shed, -1, np.nan_to_num(now.values["shed_cost"])) if shed.any() else None

    def offer(self, now: Situation[None]) -> tuple[Floats, list[AdjustmentRange]]:
        demand, drawn = now.values["power"], self._drawn(now)
        exported = np.maximum(-demand, 0)
        if "shed_cost" not in now.values:
            return -demand, [AdjustmentRange(BalancingPriority.LAST_RESORT, drawn, exported)]
        optional = drawn * self.may_shed
        shed = np.maximum(clip(now.setpoint.shed, 0.0, optional) - now.values.get("released", 0), 0)
        # Serving a shed load again comes before curtailing anything.
        ranges = [
            AdjustmentRange(BalancingPriority.STORAGE, 0.0, shed),
            AdjustmentRange(BalancingPriority.SHEDDING, optional - shed, 0.0),
        ]
        return shed - demand, [*ranges, AdjustmentRange(BalancingPriority.LAST_RESORT, drawn - optional, exported)]

    def settle(self, now: Situation[None], power: Floats) -> Outcome[None]:
        change = power + now.values["power"]
        shed = np.maximum(change, 0.0)
        if "shed_cost" not in now.values:
            return Outcome(unserved=shed, spilled=shed - change)
        cost = np.where(self.may_shed, shed * now.values["shed_cost"] * self.step_h, 0.0)
        details: dict[str, Floats] = {Quantity.SHED: np.where(self.may_shed, shed, np.nan)}
        return Outcome(cost=cost, details=details, unserved=shed * ~self.may_shed, spilled=shed - change)
