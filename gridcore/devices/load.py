"""Loads: demand that follows a series."""

import math
from collections.abc import Mapping

import numpy as np

from gridcore.base.arrays import Floats
from gridcore.base.settings import PositiveShare
from gridcore.devices.base import Carried, Device, PowerBounds, register_device
from gridcore.profiles.signals import Price, Signal


class Demand(Device):
    """A device that consumes, and whose reactive power follows from a fixed power factor."""

    power_factor: PositiveShare = 1.0
    #: Whether it feeds reactive power while it consumes, as a capacitive load does.
    leading: bool = False

    @property
    def reactive_ratio(self) -> float:
        return math.tan(math.acos(self.power_factor)) * (-1 if self.leading else 1)


@register_device
class Load(Demand, Carried):
    """A demand that follows a series. It must be served in full unless it has a `shed_cost`."""

    type = "load"
    load_sign = 1

    #: In the power unit, and positive for consumption.
    power: Signal
    #: The cost of each unit of energy that is not served.
    shed_cost: Price | None = None

    @property
    def is_rigid(self) -> bool:
        return self.shed_cost is None

    def energy_price_range(self, values: Mapping[str, Floats], power: Floats) -> list[Floats]:
        return [values["shed_cost"]] if "shed_cost" in values else []

    def power_bounds(self, values: Mapping[str, Floats], step_h: float) -> PowerBounds:
        return np.maximum(values["power"], 0), np.maximum(-values["power"], 0)
