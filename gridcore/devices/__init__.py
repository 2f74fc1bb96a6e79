"""The parameters and the state of each kind of device.

Every module here is imported, and a class with `@register_device` becomes a `type` of the case file. A new device needs
no entry in this file. Its behaviour is in `gridcore.simulation.devices`, and its constraints are in
`optimization.formulation.devices`.
"""

import importlib
import pkgutil

from gridcore.devices.base import REGISTERED, Account, Device, PowerBounds
from gridcore.devices.carriers import Compressor, Converter, Coupler, Pipe, SourceOrSink, Supply, Vent
from gridcore.devices.demand import Appliance, CallState, Interruptible, ShiftableLoad, ShiftableLoadState
from gridcore.devices.generator import Generator, GeneratorState, Switched, Unit, steps_left
from gridcore.devices.grid import Grid, GridState
from gridcore.devices.hybrid_inverter import Inverter
from gridcore.devices.inverter import InverterBased
from gridcore.devices.load import Demand, Load
from gridcore.devices.markets import Carbon, Certificates, DemandResponse, Hub, Market, MarketState, ResponseState
from gridcore.devices.renewable import Renewable
from gridcore.devices.state import DeviceState
from gridcore.devices.storage import LayeredState, Storage, StorageState
from gridcore.devices.tariff import Tariff
from gridcore.devices.vehicle import Vehicle, VehicleState
from gridcore.devices.voltage import Capacitor, Moving, Stepped, SteppedState, Switches, SwitchState, TapChanger

for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_module.name}")

#: The message about an unknown type has room for only twelve, so the most used ones come first.
_LISTED_FIRST = (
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
)
#: The class for each `type` that a case file may give.
DEVICE_TYPES: dict[str, type[Device]] = {kind.type: kind for kind in _LISTED_FIRST} | REGISTERED

__all__ = [
    "DEVICE_TYPES",
    "Account",
    "Appliance",
    "CallState",
    "Capacitor",
    "Carbon",
    "Certificates",
    "Compressor",
    "Converter",
    "Coupler",
    "Demand",
    "DemandResponse",
    "Device",
    "DeviceState",
    "Generator",
    "GeneratorState",
    "Grid",
    "GridState",
    "Hub",
    "Interruptible",
    "Inverter",
    "InverterBased",
    "LayeredState",
    "Load",
    "Market",
    "MarketState",
    "Moving",
    "Pipe",
    "PowerBounds",
    "Renewable",
    "ResponseState",
    "ShiftableLoad",
    "ShiftableLoadState",
    "SourceOrSink",
    "Stepped",
    "SteppedState",
    "Storage",
    "StorageState",
    "Supply",
    "SwitchState",
    "Switched",
    "Switches",
    "TapChanger",
    "Tariff",
    "Unit",
    "Vehicle",
    "VehicleState",
    "Vent",
    "steps_left",
]
