"""Joining a case's devices to its networks, of power and of gas."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gridcore.devices import Account, Compressor, Device, Grid, Moving, Switches, TapChanger
from gridcore.devices.base import GRID
from gridcore.errors import CaseError, listing, suggestion
from gridcore.networks import Network
from gridcore.networks.gas import GasNetwork, GasSettings
from gridcore.networks.settings import NetworkSettings, branch_number
from gridcore.networks.switching import Switching
from gridcore.networks.topology import Drawing, build_network, cut_off_buses, parts


def with_file_devices(own: Mapping[str, Mapping[str, Any]], drawing: Drawing | None) -> dict[str, Mapping[str, Any]]:
    """Return the keys of the case's devices and of its network file's. A device in both takes the case's keys."""
    if drawing is None or drawing.slack is None:
        return {
            **own,
            **{name: {**keys, **own.get(name, {})} for name, keys in (drawing.devices if drawing else {}).items()},
        }
    devices = dict(drawing.devices)
    for name, keys in own.items():
        if keys.get("type") == "grid":
            # Files describe the substation as a generator.
            fed = (drawing.slack, *drawing.substations)
            feeders = [n for n, each in devices.items() if each["type"] == "generator" and each.get("bus") in fed]
            devices = {n: each for n, each in devices.items() if n not in feeders or n in own}
            drawing.notes += [f'"{name}" takes the place of {listing(feeders)}'] * bool(feeders)
            keys = {"bus": drawing.slack, **keys}
        from_file = devices.get(name, {})
        is_same_kind = keys.get("type", from_file.get("type")) == from_file.get("type")
        devices[name] = {**(from_file if is_same_kind else {"bus": from_file.get("bus")}), **keys}
    return {name: devices[name] for name in (*own, *devices)}


def power_network(
    settings: NetworkSettings | None, drawing: Drawing | None, devices: Mapping[str, Device], unit_mw: float
) -> tuple[Network | None, Switching | None]:
    if settings is None or drawing is None:
        if len(buses := {device.bus for device in devices.values()} - {None}) > 1:
            raise CaseError(f"devices are at buses {listing(sorted(map(str, buses)))}, but the case has no network")
        if stepped := [name for name, device in devices.items() if isinstance(device, Moving)]:
            raise CaseError(f"{listing(stepped)} can only act on voltages or lines, but the case has no network")
        return None, None
    for name, device in devices.items():
        if device.bus is None and (isinstance(device, Account | Switches) or GRID not in device.ports):
            continue
        if device.bus is None:
            raise CaseError(f"devices.{name}.bus is required, since the case has a network")
        if device.bus not in drawing.buses:
            raise CaseError(
                f'devices.{name}.bus: no line reaches bus "{device.bus}"; {suggestion(device.bus, drawing.buses)}'
            )
    grid_bus = next((device.bus for device in devices.values() if isinstance(device, Grid)), None)
    slack = grid_bus or settings.slack_bus or drawing.slack
    if slack is None:
        raise CaseError("network.slack_bus is required, since the case has no grid")
    if settings.slack_bus not in (None, slack):
        raise CaseError(f'network.slack_bus must be the grid\'s bus, "{slack}"')
    for name, device in devices.items():
        if isinstance(device, TapChanger) and device.bus != slack:
            raise CaseError(f'devices.{name}.bus must be "{slack}": a tap changer sets the voltage of the slack bus')
    if drawing.slack is not None and slack not in (drawing.slack, *drawing.substations):
        raise CaseError(
            f'{settings.file or "the network"} is fed at bus "{drawing.slack}", so the grid or the slack_bus must be '
            f"there"
        )
    if slack not in drawing.buses:
        raise CaseError(f'network: no line reaches the slack bus "{slack}"; {suggestion(slack, drawing.buses)}')
    switches = [(name, device) for name, device in devices.items() if isinstance(device, Switches)]
    drawing = drawing.with_ties_closed() if switches else drawing
    if cut_off := cut_off_buses(drawing, slack):
        stranded = [name for name, device in devices.items() if device.bus in cut_off]
        if stranded or not settings.file:
            hint = f", so {listing(stranded)} cannot be reached" if stranded else ""
            hint += "; close a switch, or list them under network.ignore" * bool(settings.file)
            raise CaseError(f'network: no line joins bus {listing(cut_off)} to bus "{slack}"{hint}')
        drawing.notes.append(f"left out bus {listing(cut_off, 6)}, which nothing feeds")
    network = build_network(drawing, slack, unit_mw)
    if not switches:
        return network, None
    switching = _switching(*switches[0], network, drawing)
    return switching.network.of_branches(switching.closed(switching.as_built)), switching


def _switching(name: str, device: Switches, network: Network, drawing: Drawing) -> Switching:
    is_switchable = np.full(len(network.branches), device.lines is None)
    is_switchable[[branch_number(network, line, f"devices.{name}.lines") for line in device.lines or ()]] = True
    count = sum(tie.start in network.bus_numbers for tie in drawing.ties)
    is_tie = np.arange(len(network.branches)) >= len(network.branches) - count
    # A tie without a switch stays open for good.
    kept = is_switchable | ~is_tie
    network = network.of_branches(kept)
    part = parts(
        network.buses, [(network.buses[a], network.buses[b]) for a, b in zip(network.starts, network.ends, strict=True)]
    )
    if apart := [bus for bus in network.buses if part[bus] != part[network.buses[network.slack]]]:
        raise CaseError(
            f"devices.{name}.lines: bus {listing(apart)} is fed only through open lines that are not among them"
        )
    switching = Switching.of(network, is_switchable[kept], is_tie[kept])
    if not switching.as_built:
        raise CaseError(
            f"devices.{name}: no line can be opened without cutting a bus off; add the ties, with open: true"
        )
    if switching.as_built != tuple(np.flatnonzero(is_tie[kept]).tolist()):
        drawing.notes.append(
            f"it begins with {listing(network.branches[each] for each in switching.as_built)} open, to be radial"
        )
    return switching


def gas_network(settings: GasSettings | None, devices: Mapping[str, Device], unit_mw: float) -> GasNetwork | None:
    compressors = {name: own for name, own in devices.items() if isinstance(own, Compressor)}
    for name, own in devices.items():
        is_gas = settings is not None and own.port.carrier == settings.carrier
        if name in compressors and not is_gas:
            raise CaseError(f"devices.{name}: a compressor needs a gas_network of its carrier")
        if own.type == "pipe" and is_gas:
            raise CaseError(f"devices.{name}: list it under gas_network.pipes, or make it a compressor")
    return GasNetwork.of(settings, compressors, unit_mw) if settings else None
