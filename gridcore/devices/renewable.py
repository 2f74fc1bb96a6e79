"""PV, wind and other generation that follows the weather."""

from collections.abc import Mapping

import numpy as np

from gridcore.base.arrays import Floats
from gridcore.devices.base import PowerBounds, register_device
from gridcore.devices.inverter import InverterBased
from gridcore.profiles.signals import Signal


@register_device
class Renewable(InverterBased):
    """A plant whose available power follows a series. Curtailing it is free."""

    type = "renewable"
    load_sign = -1

    #: The available power, in the power unit. A negative value is the plant's own draw, as at night.
    power: Signal

    def power_bounds(self, values: Mapping[str, Floats], step_h: float) -> PowerBounds:
        return np.maximum(-values["power"], 0), np.maximum(values["power"], 0)
