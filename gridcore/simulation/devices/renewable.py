"""Renewables in the simulator, and their curtailment."""

import math
from collections.abc import Mapping

import numpy as np

from gridcore.base.arrays import Floats
from gridcore.base.limits import clip
from gridcore.devices import Renewable
from gridcore.devices.state import SetPoint
from gridcore.simulation.devices.base import AdjustmentRange, BalancingPriority, Outcome, Situation
from gridcore.simulation.devices.inverter import InverterBasedModel


class RenewableModel(InverterBasedModel[Renewable]):
    kind = Renewable

    def setpoint(self, power: float, details: Mapping[str, float]) -> SetPoint:
        # Without planned curtailment there is no cap, so that more sun than forecast is not thrown away.
        curtailed = details.get("curtailed", 0.0) > 1e-6 * abs(power)
        return SetPoint(cap=power if curtailed else math.inf, reactive=details.get("reactive", 0.0))

    def offer(self, now: Situation) -> tuple[Floats, list[AdjustmentRange]]:
        available = np.maximum(now.values["power"], 0)
        own_draw = available - now.values["power"]  # an inverter's, at night
        available = np.minimum(available, self.rating)
        made = clip(now.setpoint.cap, 0.0, available)
        return made - own_draw, [
            AdjustmentRange(BalancingPriority.CURTAILMENT, available - made, made),
            AdjustmentRange(BalancingPriority.LAST_RESORT, own_draw, 0.0),
        ]

    def settle(self, now: Situation, power: Floats) -> Outcome:
        change = power - now.values["power"]
        unserved = np.maximum(change, 0.0)
        return Outcome(details={"curtailed": unserved - change}, unserved=unserved)
