"""Loads in the simulator, and their shedding."""

from collections.abc import Mapping

import numpy as np

from gridcore.base.arrays import Floats
from gridcore.base.limits import clip
from gridcore.cases.case import Case
from gridcore.devices import Load
from gridcore.devices.state import SetPoint
from gridcore.simulation.devices.base import Outcome, Room, Rule, Situation, Turn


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
