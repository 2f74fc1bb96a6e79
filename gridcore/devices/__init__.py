"""The parameters of each kind of device."""

from gridcore.devices.base import Account, Device, Reach
from gridcore.devices.demand import Appliance, Interruptible, Job, Vehicle
from gridcore.devices.power import Demand, Generator, Grid, Inverter, Load, Renewable, Storage, Switched, steps_left
from gridcore.devices.tariff import Tariff
from gridcore.devices.voltage import Capacitor, Stepped, TapChanger

DEVICE_TYPES: dict[str, type[Device]] = {
    kind.type: kind
    for kind in (
        Grid,
        Load,
        Renewable,
        Storage,
        Generator,
        Capacitor,
        TapChanger,
        Appliance,
        Vehicle,
        Interruptible,
        Tariff,
    )
}

__all__ = [
    "DEVICE_TYPES",
    "Account",
    "Appliance",
    "Capacitor",
    "Demand",
    "Device",
    "Generator",
    "Grid",
    "Interruptible",
    "Inverter",
    "Job",
    "Load",
    "Reach",
    "Renewable",
    "Stepped",
    "Storage",
    "Switched",
    "TapChanger",
    "Tariff",
    "Vehicle",
    "steps_left",
]
