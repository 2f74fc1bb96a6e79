"""The `network` section of a case: either a list of lines, or a network file with its loads and generators."""

import datetime as dt
import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from gridcore.base.clock import LAST_YEAR, parse_moment, time_text
from gridcore.base.settings import Limit, Name, Names, NonNegative, Number, Positive, Settings
from gridcore.errors import CaseError, listing, suggestion
from gridcore.io.bundled import locate
from gridcore.io.text import MEGABYTE, decode, read_bytes
from gridcore.networks.formats.matpower import read_matpower
from gridcore.networks.formats.pandapower import read_pandapower
from gridcore.networks.model import Network, Outage
from gridcore.networks.topology import Branch, Bus, Drawing
from gridcore.profiles.signals import Signal

_MOST_BYTES = 64 * MEGABYTE
_POWERS = ("power", "min_power", "max_power", "capacity")


class Line(Settings):
    """A line as a case lists it. `r` and `x` are in ohms, and its ratings are apparent powers in the case's unit."""

    start: Name = Field(alias="from")
    end: Name = Field(alias="to")
    r: NonNegative = 0.0
    x: Number = 0.0
    max_power: Annotated[Limit, Field(gt=0)] = math.inf
    #: Its rating while another line is out.
    emergency_power: Limit | None = None
    #: Whether it is a tie line, which is normally open.
    open: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.start == self.end:
            raise ValueError(f'both ends are at bus "{self.start}"')
        if self.r == self.x == 0:
            raise ValueError("r and x are both 0; give it an impedance in ohms, or make its two buses one")
        if self.emergency_power is not None and self.emergency_power < self.max_power:
            raise ValueError(f"emergency_power {self.emergency_power:g} is below max_power {self.max_power:g}")
        return self


class OutageSettings(Settings):
    """An outage of a line, as a case states it. Times without an offset are on the case's clock."""

    line: Name
    start: str | dt.date = Field(alias="from")
    #: Without it, the line stays out.
    stop: str | dt.date | None = Field(None, alias="to")


class NetworkSettings(Settings):
    """The keys of a case's `network`. It takes either `base_kv` and `lines`, or a MATPOWER or pandapower `file`."""

    base_kv: Positive | None = None
    lines: tuple[Line, ...] = ()
    file: Name | None = None
    #: Voltage limits in per unit for all buses, which replace those of a file.
    min_voltage: Annotated[NonNegative, Field(le=1)] | None = None
    max_voltage: Annotated[Limit, Field(ge=1)] | None = None
    slack_bus: Name | None = None
    #: All the buses that the external grid feeds. They are held at one voltage.
    substations: Names = ()
    #: The rating of the lines that have none, in the case's power unit.
    max_power: Positive | None = None
    #: A time-varying factor on every load of the file.
    load_profile: Signal | None = None
    #: Elements of the file to leave out, by name such as `gen3` or by kind such as `gen`.
    ignore: Names = ()
    outages: tuple[OutageSettings, ...] = ()

    @classmethod
    def expand(cls, value: Any) -> Any:
        return {"file": str(value)} if isinstance(value, str | Path) else value

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.file and (self.lines or self.base_kv):
            raise ValueError("give either a file, or base_kv and lines")
        if not self.file and not (self.lines and self.base_kv):
            raise ValueError("base_kv and lines are required, or else a file")
        if not self.file and (self.load_profile or self.ignore):
            raise ValueError("load_profile and ignore are about the elements of a file")
        return self


def draw_network(settings: NetworkSettings, folder: Path, unit_mw: float) -> Drawing:
    """Return the network that the settings describe, with the keys of a file's devices in the case's units.

    A file's path is relative to `folder`, and `unit_mw` is the case's power unit in MW.
    """
    drawing = _of_file(settings, settings.file, folder, unit_mw) if settings.file else _of_lines(settings, unit_mw)
    for bus in drawing.buses.values():
        bus.min_voltage = bus.min_voltage if settings.min_voltage is None else settings.min_voltage
        bus.max_voltage = bus.max_voltage if settings.max_voltage is None else settings.max_voltage
    for name in settings.substations:
        if name not in drawing.buses:
            raise CaseError(f'network.substations: no line reaches bus "{name}"; {suggestion(name, drawing.buses)}')
        drawing.add_substation(name)
    if drawing.substations and settings.file:
        drawing.notes.append(f"the substations {listing([drawing.slack, *drawing.substations])} count as one grid")
    if settings.max_power:
        for branches in (drawing.branches, drawing.ties):
            branches[:] = [
                branch if branch.max_power < math.inf else replace(branch, max_power=settings.max_power * unit_mw)
                for branch in branches
            ]
    return drawing


def branch_number(network: Network, line: str, place: str) -> int:
    """Return the number of the branch named `line`, where "a-b" also finds "b-a". Errors name the key `place`."""
    for name in (line, "-".join(reversed(line.split("-")))):
        if name in network.branches:
            return network.branches.index(name)
    raise CaseError(f'{place}: there is no line "{line}"; {suggestion(line, network.branches)}')


def outages_of(settings: NetworkSettings, network: Network, zone: str) -> tuple[Outage, ...]:
    """Return the stated outages in the order of time."""
    outages = []
    for number, stated in enumerate(settings.outages):
        place = f"network.outages.{number}"
        if (branch := branch_number(network, stated.line, place)) not in network.redundant:
            raise CaseError(
                f'{place}: losing "{network.branches[branch]}" would cut buses off, and islands are not simulated'
            )
        start = parse_moment(stated.start, zone, f"{place}.from")
        stop = parse_moment(stated.stop or f"{LAST_YEAR}-01-01", zone, f"{place}.to")
        if stop <= start:
            raise CaseError(f"{place}: to must come after from")
        outages.append(Outage(branch, start, stop))
    outages.sort(key=lambda outage: outage.start)
    for first, second in pairwise(outages):
        if second.start < first.stop:
            names = listing(network.branches[outage.branch] for outage in (first, second))
            raise CaseError(f"network.outages: {names} overlap at {time_text(second.start)}; one line is out at a time")
    return tuple(outages)


def _of_lines(settings: NetworkSettings, unit_mw: float) -> Drawing:
    buses = list(dict.fromkeys(bus for line in settings.lines for bus in (line.start, line.end)))
    buses = sorted(buses, key=int) if all(bus.isdecimal() for bus in buses) else buses
    base_ohm = (settings.base_kv or 0) ** 2
    branches = [
        Branch(
            name=f"{line.start}-{line.end}",
            start=line.start,
            end=line.end,
            impedance=complex(line.r, line.x) / base_ohm,
            max_power=line.max_power * unit_mw,
            emergency_power=(line.emergency_power or 0) * unit_mw,
        )
        for line in settings.lines
    ]
    closed = [branch for branch, line in zip(branches, settings.lines, strict=True) if not line.open]
    ties = [branch for branch, line in zip(branches, settings.lines, strict=True) if line.open]
    return Drawing({bus: Bus() for bus in buses}, closed, ties)


def _of_file(settings: NetworkSettings, name: str, folder: Path, unit_mw: float) -> Drawing:
    try:
        text = decode(read_bytes(locate(name, folder), _MOST_BYTES, CaseError))
    except UnicodeError:
        raise CaseError(f"{name} is not text; networks are read from MATPOWER's .m and pandapower's JSON") from None
    is_json = text.lstrip().startswith("{")
    drawing = read_pandapower(name, text) if is_json else read_matpower(name, text)

    def kind(element: str) -> str:
        return element.rstrip("0123456789")

    elements = [*drawing.devices, *drawing.unmodelled]
    if unknown := sorted(set(settings.ignore) - {*elements, *map(kind, elements)}):
        raise CaseError(f'network.ignore: {name} has no "{unknown[0]}" to ignore; {suggestion(unknown[0], elements)}')
    ignored = [element for element in elements if element in settings.ignore or kind(element) in settings.ignore]
    if refused := {element: why for element, why in drawing.unmodelled.items() if element not in ignored}:
        named = "; ".join(f"{element}, {why}" for element, why in list(refused.items())[:12])
        raise CaseError(
            f"{name} has {len(refused)} elements that cannot be modelled: {named}. To do without them, set "
            f"network.ignore: [{', '.join(dict.fromkeys(map(kind, refused)) if len(refused) > 12 else refused)}]"
        )
    drawing.devices = {
        element: _in_case_units(keys, unit_mw, settings.load_profile)
        for element, keys in drawing.devices.items()
        if element not in ignored
    }
    if ignored:
        drawing.notes.append(f"ignored, as the case asks: {listing(ignored, 6)}")
    substations = (drawing.slack, *drawing.substations)
    if holding := [label for label, bus in drawing.buses.items() if bus.held_voltage > 0 and label not in substations]:
        drawing.notes.append(f"generators hold the voltage at bus {listing(holding, 6)}, without reactive limits")
    if kinds := Counter(keys["type"] for keys in drawing.devices.values()):
        drawing.notes.append(
            "its devices join the case: "
            + ", ".join(f"{count} of type {device_type}" for device_type, count in kinds.items())
        )
    return drawing


def _in_case_units(keys: Mapping[str, Any], unit_mw: float, profile: Signal | None) -> dict[str, Any]:
    """Return a device's keys converted from MW to the case's power unit. A load also gets the load profile."""
    converted = {**keys, **{key: keys[key] / unit_mw for key in _POWERS if key in keys}}
    if "energy_cost" in keys:
        converted["energy_cost"] *= unit_mw
    if "quadratic_cost" in keys:
        converted["quadratic_cost"] *= unit_mw**2
    if profile and keys["type"] == "load":
        converted["power"] = profile.model_dump(exclude_unset=True) | {"scale": profile.scale * converted["power"]}
    return converted
