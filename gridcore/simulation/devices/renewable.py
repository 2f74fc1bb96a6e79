"""Renewables in the simulator, and their curtailment."""

import math
from collections.abc import Mapping

import numpy as np

from gridcore.base.arrays import Floats
from gridcore.base.columns import Quantity
from gridcore.base.limits import clip
from gridcore.devices import Renewable
from gridcore.devices.state import SetPoint
from gridcore.simulation.devices.base import (
    AdjustmentRange,
    BalancingPriority,
    Outcome,
    Situation,
    Withheld,
    register_model,
)
from gridcore.simulation.devices.inverter import InverterBasedModel


@register_model
class RenewableModel(InverterBasedModel[Renewable, None]):
    """Renewables make what is available up to their cap, and are curtailed if nothing else takes up a surplus."""

    kind = Renewable
    order = 3
    band_priority = BalancingPriority.METER_CURTAILMENT

    def setpoint(self, power: float, details: Mapping[str, float]) -> SetPoint:
        # Without planned curtailment there is no cap, so that more sun than forecast is not thrown away.
        curtailed = details.get(Quantity.CURTAILED, 0.0) > 1e-6 * abs(power)
        return SetPoint(cap=power if curtailed else math.inf, reactive=details.get(Quantity.REACTIVE, 0.0))

    def offer(self, now: Situation[None]) -> tuple[Floats, list[AdjustmentRange]]:
        available = np.maximum(now.values["power"], 0)
        standby = available - now.values["power"]  # what an inverter draws at night
        available = np.minimum(available, self.rating)
        made = clip(now.setpoint.cap, 0.0, available) + now.values.get("released", 0)
        return made - standby, [
            AdjustmentRange(BalancingPriority.CURTAILMENT, np.maximum(available - made, 0), made),
            AdjustmentRange(BalancingPriority.LAST_RESORT, standby, 0.0),
        ]

    def marginal_costs(self, values: Mapping[str, Floats]) -> Floats | float:
        """Return how much more a unit of energy costs if it is used than if it is curtailed."""
        return _price(values, "energy_cost") - _price(values, "curtail_cost")

    def withheld(self, now: Situation[None]) -> Withheld | None:
        if np.isinf(now.setpoint.cap).all():
            return None
        available = clip(now.values["power"], 0.0, self.rating)
        amount = available - clip(now.setpoint.cap, 0.0, available)
        return Withheld(amount, 1, self.marginal_costs(now.values) + 0 * amount) if amount.any() else None

    def settle(self, now: Situation[None], power: Floats) -> Outcome[None]:
        change = power - now.values["power"]
        unserved = np.maximum(change, 0.0)
        curtailed, used = unserved - change, np.maximum(power, 0.0)
        hourly = _price(now.values, "energy_cost") * used + _price(now.values, "curtail_cost") * curtailed
        return Outcome(cost=hourly * self.step_h, details={Quantity.CURTAILED: curtailed}, unserved=unserved)


def _price(values: Mapping[str, Floats], key: str) -> Floats | float:
    """Return one of the plants' costs, which is 0 for those that do not have it."""
    return np.nan_to_num(values[key]) if key in values else 0.0
