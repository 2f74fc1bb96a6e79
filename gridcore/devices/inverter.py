"""What devices behind an inverter share: its rating, and reactive power."""

import math

from gridcore.base.settings import Positive
from gridcore.devices.base import Carried


class InverterBased(Carried):
    """With a rating, it also gives or takes the reactive power that its active power leaves room for."""

    max_apparent_power: Positive | None = None

    @property
    def rating(self) -> float:
        return self.max_apparent_power or math.inf

    @property
    def sets_reactive(self) -> bool:
        return self.max_apparent_power is not None
