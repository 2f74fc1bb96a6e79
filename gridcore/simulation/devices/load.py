"""Loads in the simulator, and their shedding."""

from collections.abc import Mapping

import numpy as np

from gridcore.base.arrays import Floats
from gridcore.base.limits import clip
from gridcore.cases.case import Case
from gridcore.devices import Load
from gridcore.devices.state import SetPoint
from gridcore.simulation.devices.base import AdjustmentRange, BalancingPriority, DeviceModel, Outcome, Situation


class LoadModel(DeviceModel[Load]):
    kind = Load

    def __init__(self, case: Case) -> None:
        super().__init__(case)
        self.may_shed = np.array([load.shed_cost is not None for load in self.devices])

    def setpoint(self, power: float, details: Mapping[str, float]) -> SetPoint:
        return SetPoint(shed=details.get("shed", 0.0))

    def offer(self, now: Situation) -> tuple[Floats, list[AdjustmentRange]]:
        demand = now.values["power"]
        drawn = np.maximum(demand, 0)
        exported = drawn - demand
        if "shed_cost" not in now.values:
            return -demand, [AdjustmentRange(BalancingPriority.LAST_RESORT, drawn, exported)]
        optional = drawn * self.may_shed
        shed = clip(now.setpoint.shed, 0.0, optional)
        # Serving a shed load again comes before curtailing anything.
        rooms = [
            AdjustmentRange(BalancingPriority.STORAGE, 0.0, shed),
            AdjustmentRange(BalancingPriority.SHEDDING, optional - shed, 0.0),
        ]
        return shed - demand, [*rooms, AdjustmentRange(BalancingPriority.LAST_RESORT, drawn - optional, exported)]

    def settle(self, now: Situation, power: Floats) -> Outcome:
        change = power + now.values["power"]
        shed = np.maximum(change, 0.0)
        if "shed_cost" not in now.values:
            return Outcome(unserved=shed, spilled=shed - change)
        cost = np.where(self.may_shed, shed * now.values["shed_cost"] * self.step_h, 0.0)
        details = {"shed": np.where(self.may_shed, shed, np.nan)}
        return Outcome(cost=cost, details=details, unserved=shed * ~self.may_shed, spilled=shed - change)
