"""A hybrid inverter, whose DC side several devices share."""

from collections.abc import Mapping
from typing import Annotated

import pandas as pd
from pydantic import Field

from gridcore.base.arrays import Floats
from gridcore.base.settings import Names, Positive, PositiveShare
from gridcore.devices.base import Device, PowerBounds, devices_of, register_device
from gridcore.devices.load import Load
from gridcore.devices.renewable import Renewable
from gridcore.devices.storage import Storage
from gridcore.devices.vehicle import Vehicle
from gridcore.errors import suggestion


@register_device
class Inverter(Device):
    """An inverter that passes the net power of the devices on its DC side to the bus, or from it.

    Those devices' powers are DC powers. Its own power is its loss, and so never above 0: together they add up to the
    AC power, which is the column `delivered`.
    """

    type = "inverter"

    #: The names of the renewables, stores, vehicles and loads on its DC side.
    devices: Annotated[Names, Field(min_length=1)]
    #: The most AC power, in either direction.
    max_power: Positive
    #: In either direction.
    efficiency: PositiveShare = 1.0

    def fit(self, devices: Mapping[str, Device], step: pd.Timedelta) -> list[str]:
        for name in self.devices:
            if name not in devices:
                raise ValueError(f'devices: there is no "{name}"; {suggestion(name, devices)}')
            if self.devices.count(name) > 1:
                raise ValueError(f'devices names "{name}" twice')
            sharing = [other for other, inverter in devices_of(devices, Inverter).items() if name in inverter.devices]
            if len(sharing) > 1:
                raise ValueError(
                    f'"{name}" is in both {sharing[0]}.devices and {sharing[1]}.devices; it can be behind one inverter'
                )
            self._check_member(name, devices[name])
        return []

    def _check_member(self, name: str, device: Device) -> None:
        if not isinstance(device, Renewable | Storage | Vehicle | Load):
            raise ValueError(
                f'devices: "{name}" is of type {device.type}; a DC side takes renewable, storage, vehicle and load'
            )
        clashes = {
            "carrier": not device.is_electric,
            "max_apparent_power": device.sets_reactive,
            "power_factor": device.reactive_ratio,
        }
        if key := next((key for key, is_given in clashes.items() if is_given), None):
            raise ValueError(f'devices puts "{name}" on a DC side, where {name}.{key} does not apply')
        for key in ("bus", "hub"):
            if (stated := getattr(device, key)) != (location := getattr(self, key)):
                raise ValueError(
                    f'its {key} is "{location}", and {name}.{key} is "{stated}"; its devices are where it is'
                )

    @property
    def is_rigid(self) -> bool:
        return True

    def power_bounds(self, values: Mapping[str, Floats], step_h: float) -> PowerBounds:
        return self.max_power * (1 / self.efficiency - 1), 0.0

    @property
    def dc_limits(self) -> tuple[float, float]:
        """The lowest and the highest net power of its DC side."""
        return -self.max_power * self.efficiency, self.max_power / self.efficiency
