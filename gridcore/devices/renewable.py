"""PV, wind and other generation that follows the weather."""

from collections.abc import Mapping

import numpy as np

from gridcore.base.arrays import Floats
from gridcore.devices.base import Reach
from gridcore.devices.inverter import Inverter
from gridcore.profiles.signals import Signal


class Renewable(Inverter):
    type = "renewable"
    load_sign = -1

    power: Signal

    def reach(self, values: Mapping[str, Floats], step_h: float) -> Reach:
        return np.maximum(-values["power"], 0), np.maximum(values["power"], 0)
