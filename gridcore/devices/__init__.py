"""The parameters of each kind of device."""

from gridcore.devices.base import Account, Device, PowerBounds
from gridcore.devices.carriers import Compressor, Converter, Coupler, Pipe, SourceOrSink, Supply, Vent
from gridcore.devices.demand import Appliance, Interruptible, ShiftableLoad, Vehicle
from gridcore.devices.generator import Generator, Switched, Unit, steps_left
from gridcore.devices.grid import Grid
from gridcore.devices.inverter import InverterBased
from gridcore.devices.load import Demand, Load
from gridcore.devices.markets import Carbon, Certificates, DemandResponse, Hub, Market
from gridcore.devices.renewable import Renewable
from gridcore.devices.storage import Storage
from gridcore.devices.tariff import Tariff
from gridcore.devices.voltage import Capacitor, Moving, Stepped, Switches, TapChanger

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
        Switches,
        Appliance,
        Vehicle,
        Interruptible,
        Tariff,
        Supply,
        Vent,
        Converter,
        Pipe,
        Compressor,
        Hub,
        Carbon,
        Certificates,
        DemandResponse,
    )
}

__all__ = [
    "DEVICE_TYPES",
    "Account",
    "Appliance",
    "Capacitor",
    "Carbon",
    "Certificates",
    "Compressor",
    "Converter",
    "Coupler",
    "Demand",
    "DemandResponse",
    "Device",
    "Generator",
    "Grid",
    "Hub",
    "Interruptible",
    "InverterBased",
    "Load",
    "Market",
    "Moving",
    "Pipe",
    "PowerBounds",
    "Renewable",
    "ShiftableLoad",
    "SourceOrSink",
    "Stepped",
    "Storage",
    "Supply",
    "Switched",
    "Switches",
    "TapChanger",
    "Tariff",
    "Unit",
    "Vehicle",
    "Vent",
    "steps_left",
]
