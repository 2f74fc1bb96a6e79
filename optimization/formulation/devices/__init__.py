"""Each kind of device as variables, constraints and costs. docs/formulation.md gives the equations."""

from collections.abc import Callable
from typing import Any

from gridcore.devices import (
    Appliance,
    Capacitor,
    Carbon,
    Certificates,
    Compressor,
    Converter,
    DemandResponse,
    Device,
    Generator,
    Grid,
    Hub,
    Interruptible,
    Load,
    Pipe,
    Renewable,
    Storage,
    Supply,
    Switches,
    TapChanger,
    Tariff,
    Vehicle,
    Vent,
)
from optimization.formulation.devices.carriers import add_coupler, add_source_or_sink
from optimization.formulation.devices.demand import add_interruptible, add_shiftable_load
from optimization.formulation.devices.generator import add_generator
from optimization.formulation.devices.grid import add_grid
from optimization.formulation.devices.load import add_load
from optimization.formulation.devices.markets import add_demand_response, add_hub, add_market
from optimization.formulation.devices.renewable import add_renewable
from optimization.formulation.devices.storage import add_storage
from optimization.formulation.devices.tariff import add_tariff
from optimization.formulation.devices.terminal import Terminal
from optimization.formulation.devices.voltage import add_capacitor, add_switches, add_tap_changer
from optimization.formulation.model import Model

FORMULATIONS: dict[type[Device], Callable[[Model, str, Any], Terminal]] = {
    Grid: add_grid,
    Load: add_load,
    Renewable: add_renewable,
    Storage: add_storage,
    Generator: add_generator,
    Capacitor: add_capacitor,
    TapChanger: add_tap_changer,
    Switches: add_switches,
    Appliance: add_shiftable_load,
    Vehicle: add_shiftable_load,
    Interruptible: add_interruptible,
    Tariff: add_tariff,
    Supply: add_source_or_sink,
    Vent: add_source_or_sink,
    Converter: add_coupler,
    Pipe: add_coupler,
    Compressor: add_coupler,
    Hub: add_hub,
    Carbon: add_market,
    Certificates: add_market,
    DemandResponse: add_demand_response,
}
