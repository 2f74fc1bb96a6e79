"""PV, wind and other generation that follows the weather."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gridcore.base.arrays import Floats
from gridcore.devices.base import PowerBounds, register_device
from gridcore.devices.inverter import InverterBased
from gridcore.profiles.signals import Price, Signal


@register_device
class Renewable(InverterBased):
    """A plant whose available power follows a series. It can be curtailed."""

    type = "renewable"
    load_sign = -1

    #: The available power, in the power unit. A negative value is the plant's own draw, as at night.
    power: Signal
    #: Per unit of energy that is available and not used.
    curtail_cost: Price | None = None
    #: Per unit of energy that is used.
    energy_cost: Price | None = None

    @property
    def has_costs(self) -> bool:
        return self.curtail_cost is not None or self.energy_cost is not None

    def marginal_cost(self, values: Mapping[str, Any]) -> Any:
        """Return how much more a unit of energy costs if it is used than if it is curtailed, given its signals."""
        return values.get("energy_cost", 0.0) - values.get("curtail_cost", 0.0)

    def energy_price_range(self, values: Mapping[str, Floats], power: Floats) -> list[Floats]:
        return [self.marginal_cost(values)] if self.has_costs and self.is_electric else []

    def power_bounds(self, values: Mapping[str, Floats], step_h: float) -> PowerBounds:
        return np.maximum(-values["power"], 0), np.maximum(values["power"], 0)
