"""What devices behind an inverter share: its rating, and reactive power."""

import math

from gridcore.base.settings import Positive
from gridcore.devices.base import Carried


class InverterBased(Carried):
    """A renewable or a store. With a rating, it gives or takes the reactive power that its active power leaves."""

    #: The inverter's rating, in kVA or MVA as the power unit is kW or MW.
    max_apparent_power: Positive | None = None

    @property
    def rating(self) -> float:
        """The most apparent power, which is infinite if none is given."""
        return self.max_apparent_power or math.inf

    @property
    def sets_reactive(self) -> bool:
        return self.max_apparent_power is not None
