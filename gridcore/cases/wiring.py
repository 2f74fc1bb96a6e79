"""Builds a case's power and gas networks, and checks that its devices are connected to them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gridcore.devices import Account, Compressor, Device, Grid, Moving, Pipe, Switches, TapChanger
from gridcore.devices.base import GRID, devices_of
from gridcore.errors import CaseError, listing, suggestion
from gridcore.networks import Network
from gridcore.networks.gas import GasNetwork, GasSettings
from gridcore.networks.settings import NetworkSettings, branch_number
from gridcore.networks.switching import Switching
from gridcore.networks.topology import Drawing, build_network, cut_off_buses, parts


def with_file_devices(stated: Mapping[str, Mapping[str, Any]], drawing: Drawing | None) -> dict[str, Mapping[str, Any]]:
    """Return the unchecked keys of the devices in the case file and in its network file, by name.

    For a device in both, the `stated` keys of the case file win. A stated grid replaces the network file's generators
    at the substations, which is added to the drawing's notes.
    """
    if drawing is None:
        return dict(stated)
    if drawing.slack is None:
        return {**stated, **{name: {**keys, **stated.get(name, {})} for name, keys in drawing.devices.items()}}
    devices = dict(drawing.devices)
    for name, keys in stated.items():
        if keys.get("type") == "grid":
            # Files describe the substation as a generator.
            substations = (drawing.slack, *drawing.substations)
            replaced = [
                other
                for other, other_keys in devices.items()
                if other_keys["type"] == "generator" and other_keys.get("bus") in substations
            ]
            for other in replaced:
                if other not in stated:
                    del devices[other]
            if replaced:
                drawing.notes.append(f'"{name}" takes the place of {listing(replaced)}')
            keys = {"bus": drawing.slack, **keys}
        from_file = devices.get(name, {})
        is_same_kind = keys.get("type", from_file.get("type")) == from_file.get("type")
        devices[name] = {**(from_file if is_same_kind else {"bus": from_file.get("bus")}), **keys}
    return {name: devices[name] for name in (*stated, *devices)}


def power_network(
    settings: NetworkSettings | None, drawing: Drawing | None, devices: Mapping[str, Device], unit_mw: float
) -> tuple[Network | None, Switching | None]:
    """Return the power network and its switchable lines, each None if the case has none.

    With switches, the network is the radial one that the case begins with. `unit_mw` is the power unit's size in MW.
    """
    if settings is None or drawing is None:
        if len(buses := {device.bus for device in devices.values()} - {None}) > 1:
            raise CaseError(f"devices are at buses {listing(sorted(map(str, buses)))}, but the case has no network")
        if moving := list(devices_of(devices, Moving)):
            raise CaseError(f"{listing(moving)} can only act on voltages or lines, but the case has no network")
        return None, None
    switches = devices_of(devices, Switches)
    needs_no_bus = {*devices_of(devices, Account), *switches}
    for name, device in devices.items():
        if device.bus is None and (name in needs_no_bus or GRID not in device.ports):
            continue
        if device.bus is None:
            raise CaseError(f"devices.{name}.bus is required, since the case has a network")
        if device.bus not in drawing.buses:
            raise CaseError(
                f'devices.{name}.bus: no line reaches bus "{device.bus}"; {suggestion(device.bus, drawing.buses)}'
            )
    grid_bus = next((grid.bus for grid in devices_of(devices, Grid).values()), None)
    slack = grid_bus or settings.slack_bus or drawing.slack
    if slack is None:
        raise CaseError("network.slack_bus is required, since the case has no grid")
    if settings.slack_bus not in (None, slack):
        raise CaseError(f'network.slack_bus must be the grid\'s bus, "{slack}"')
    for name, tap_changer in devices_of(devices, TapChanger).items():
        if tap_changer.bus != slack:
            raise CaseError(f'devices.{name}.bus must be "{slack}": a tap changer sets the voltage of the slack bus')
    if drawing.slack is not None and slack not in (drawing.slack, *drawing.substations):
        raise CaseError(
            f'{settings.file or "the network"} is fed at bus "{drawing.slack}", so the grid or the slack_bus must be '
            f"there"
        )
    if slack not in drawing.buses:
        raise CaseError(f'network: no line reaches the slack bus "{slack}"; {suggestion(slack, drawing.buses)}')
    drawing = drawing.with_ties_closed() if switches else drawing
    if cut_off := cut_off_buses(drawing, slack):
        stranded = [name for name, device in devices.items() if device.bus in cut_off]
        if stranded or not settings.file:
            hint = f", so {listing(stranded)} cannot be reached" if stranded else ""
            if settings.file:
                hint += "; close a switch, or list them under network.ignore"
            raise CaseError(f'network: no line joins bus {listing(cut_off)} to bus "{slack}"{hint}')
        drawing.notes.append(f"left out bus {listing(cut_off, 6)}, which nothing feeds")
    network = build_network(drawing, slack, unit_mw)
    if not switches:
        return network, None
    name, switch_device = next(iter(switches.items()))
    switching = _switching(name, switch_device, network, drawing)
    return switching.network.of_branches(switching.closed(switching.as_built)), switching


def _switching(name: str, device: Switches, network: Network, drawing: Drawing) -> Switching:
    """Return the switchable lines of a network in which all ties are closed. The ties are its last branches."""
    is_switchable = np.full(len(network.branches), device.lines is None)
    is_switchable[[branch_number(network, line, f"devices.{name}.lines") for line in device.lines or ()]] = True
    tie_count = sum(tie.start in network.bus_numbers for tie in drawing.ties)
    is_tie = np.arange(len(network.branches)) >= len(network.branches) - tie_count
    # A tie without a switch stays open for good.
    kept = is_switchable | ~is_tie
    network = network.of_branches(kept)
    links = [
        (network.buses[start], network.buses[end]) for start, end in zip(network.starts, network.ends, strict=True)
    ]
    part = parts(network.buses, links)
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
            f"it begins with {listing(network.branches[branch] for branch in switching.as_built)} open, to be radial"
        )
    return switching


def gas_network(settings: GasSettings | None, devices: Mapping[str, Device], unit_mw: float) -> GasNetwork | None:
    """Return the gas network with the case's compressors in it, or None if the case has none."""
    compressors = devices_of(devices, Compressor)
    # A compressor is a kind of pipe.
    for name, pipe in devices_of(devices, Pipe).items():
        is_gas = settings is not None and pipe.port.carrier == settings.carrier
        if name in compressors and not is_gas:
            raise CaseError(f"devices.{name}: a compressor needs a gas_network of its carrier")
        if name not in compressors and is_gas:
            raise CaseError(f"devices.{name}: list it under gas_network.pipes, or make it a compressor")
    return GasNetwork.of(settings, compressors, unit_mw) if settings else None
