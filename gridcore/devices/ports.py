"""From the devices' flows at their ports to the columns of a schedule, and back."""

from collections.abc import Mapping
from typing import Any

from gridcore.devices import Device, Pipe
from gridcore.devices.base import GRID, Port


def carrier_columns(name: str, device: Device, flows: Mapping[Port, Any]) -> dict[str, Any]:
    """Return a column for each carrier other than electricity. A pipe's holds its loss."""
    if isinstance(device, Pipe):
        return {f"{name}.{device.carrier}": sum(flows.values()), name + device.own_suffix: flows[device.port]}
    return {f"{name}.{port.carrier}": flow for port, flow in flows.items() if port != GRID}


def port_flows(devices: Mapping[str, Device], table: Any) -> dict[str, dict[Port, Any]]:
    """Return what each device of a schedule feeds at each of its ports."""
    flows = {}
    for name, device in devices.items():
        flows[name] = {port: table[name if port == GRID else f"{name}.{port.carrier}"] for port in device.ports}
        if isinstance(device, Pipe):
            delivered = table[name + device.own_suffix]
            flows[name] = {device.port: delivered, device.inlet: flows[name][device.inlet] - delivered}
    return flows
