"""From the devices' flows at their ports to the columns of a schedule, and back."""

from collections.abc import Mapping
from typing import Any

from gridcore.base.columns import column_name
from gridcore.devices.base import GRID, Device, Port, devices_of
from gridcore.devices.carriers import Pipe


def carrier_columns(name: str, device: Device, flows: Mapping[Port, Any]) -> dict[str, Any]:
    """Return a device's columns for the carriers other than electricity, from the power that it feeds at each port.

    A carrier's column is the sum over its ports. A pipe has two, so that sum is its loss, and what it delivers has a
    further column.
    """
    columns: dict[str, Any] = {}
    for port, flow in flows.items():
        if port != GRID:
            column = column_name(name, port.carrier)
            columns[column] = columns[column] + flow if column in columns else flow
    if not device.is_electric:
        columns[device.power_column(name)] = flows[device.port]
    return columns


def port_flows(devices: Mapping[str, Device], table: Any) -> dict[str, dict[Port, Any]]:
    """Return the power that each device feeds at each of its ports, from a schedule's table or its columns."""
    flows = {
        name: {port: table[name if port == GRID else column_name(name, port.carrier)] for port in device.ports}
        for name, device in devices.items()
    }
    for name, pipe in devices_of(devices, Pipe).items():
        delivered = table[pipe.power_column(name)]
        flows[name] = {pipe.port: delivered, pipe.inlet: flows[name][pipe.inlet] - delivered}
    return flows
