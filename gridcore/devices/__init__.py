"""The parameters of each kind of device."""

from gridcore.devices.base import Device, Reach
from gridcore.devices.power import Generator, Grid, Inverter, Load, Renewable, Storage, steps_left
from gridcore.devices.voltage import Capacitor, Stepped, TapChanger

DEVICE_TYPES: dict[str, type[Device]] = {
    kind.type: kind for kind in (Grid, Load, Renewable, Storage, Generator, Capacitor, TapChanger)
}

__all__ = [
    "DEVICE_TYPES",
    "Capacitor",
    "Device",
    "Generator",
    "Grid",
    "Inverter",
    "Load",
    "Reach",
    "Renewable",
    "Stepped",
    "Storage",
    "TapChanger",
    "steps_left",
]
