"""A network as a case or a file describes it, with named buses and switches, and its conversion to a `Network`."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from gridcore.base.arrays import Ints
from gridcore.errors import CaseError, listing
from gridcore.networks.model import Network


@dataclass
class Bus:
    """A bus of a `Drawing`. Voltages are in per unit, and the shunt admittance is in per unit on 1 MVA."""

    min_voltage: float = 0.0
    max_voltage: float = math.inf
    #: The voltage that the grid or a generator holds here, or NaN.
    held_voltage: float = math.nan
    shunt: complex = 0j
    #: A fixed injection of reactive power, in Mvar.
    reactive: float = 0.0


@dataclass(frozen=True)
class Branch:
    """A line or a transformer of a `Drawing`, in per unit on 1 MVA. Its ratings are in MVA.

    It is an ideal transformer with the complex `ratio` at its start, followed by a pi section.
    """

    name: str
    start: str
    end: str
    impedance: complex
    max_power: float = math.inf
    ratio: complex = 1
    start_shunt: complex = 0j
    end_shunt: complex = 0j
    #: The rating while another branch is out. `max_power` applies if that is higher.
    emergency_power: float = 0.0


@dataclass
class Drawing:
    """The single-line diagram of a network, which readers of network files fill in and `build_network` converts.

    It is in per unit on a base of 1 MVA, so that powers are in MW.
    """

    buses: dict[str, Bus] = field(default_factory=dict)
    branches: list[Branch] = field(default_factory=list)
    #: Branches that are open, and could be closed.
    ties: list[Branch] = field(default_factory=list)
    #: The bus and the shunt admittance that each tie adds there while it is open only at its far end.
    tie_shunts: list[tuple[str, complex]] = field(default_factory=list)
    #: Pairs of buses that a closed switch joins.
    joints: list[tuple[str, str]] = field(default_factory=list)
    slack: str | None = None
    #: Further buses that the external grid feeds. They are merged with the slack bus.
    substations: list[str] = field(default_factory=list)
    #: The file's loads, generators and stores, as the keys of a case's devices, in MW and with prices per MWh.
    devices: dict[str, dict[str, Any]] = field(default_factory=dict)
    #: Elements that there is no model for, each with its reason.
    unmodelled: dict[str, str] = field(default_factory=dict)
    #: What the reader simplified or left out.
    notes: list[str] = field(default_factory=list)

    def add_substation(self, bus: str) -> None:
        """Mark a bus as fed by the external grid. The first becomes the slack bus, and later ones are joined to it."""
        if self.slack is None:
            self.slack = bus
        elif bus != self.slack:
            self.substations.append(bus)
            self.joints.append((self.slack, bus))

    def with_ties_closed(self) -> "Drawing":
        """Return a copy in which the ties are closed, and come last among the branches."""
        buses = {name: replace(bus) for name, bus in self.buses.items()}
        for bus, shunt in self.tie_shunts:
            buses[bus].shunt -= shunt
        number = parts(list(buses), self.joints)
        ties = [tie for tie in self.ties if number[tie.start] != number[tie.end]]
        return replace(self, buses=buses, branches=[*_parallels_merged(self.branches, number), *ties], ties=ties)

    def add_load(self, name: str, bus: str, power: complex) -> None:
        """Add a load that draws `power`, in MW and Mvar. A purely reactive one becomes a fixed injection at its bus."""
        if power.real:
            factor, leads = abs(power.real) / abs(power), power.imag * power.real < 0
            self.devices[name] = {
                "type": "load",
                "bus": bus,
                "power": power.real,
                "power_factor": factor,
                "leading": leads,
            }
        else:
            self.buses[bus].reactive -= power.imag


def parts(buses: Sequence[str], links: Sequence[tuple[str, str]]) -> dict[str, int]:
    """Return the number of each bus's connected component, in the graph whose edges are `links`."""
    number = {bus: position for position, bus in enumerate(buses)}
    pairs = np.array([[number[bus] for bus in link] for link in links], dtype=int).reshape(-1, 2)
    graph = sparse.coo_array((np.ones(len(pairs)), pairs.T), shape=(len(buses), len(buses)))
    return dict(zip(buses, connected_components(graph, directed=False)[1].tolist(), strict=True))


def cut_off_buses(drawing: Drawing, slack: str) -> list[str]:
    """Return the buses that no closed branch or switch connects to the slack bus."""
    part = parts(list(drawing.buses), [*drawing.joints, *((branch.start, branch.end) for branch in drawing.branches)])
    return [bus for bus in drawing.buses if part[bus] != part[slack]]


def build_network(drawing: Drawing, slack: str, unit_mw: float) -> Network:
    """Return the part of a drawing that is connected to the slack bus, for a case whose power unit is `unit_mw` MW.

    Buses that a closed switch joins become one. Parallel branches are merged if that makes the network radial.
    """
    dead = set(cut_off_buses(drawing, slack))
    names = [bus for bus in drawing.buses if bus not in dead]
    number = parts(names, [joint for joint in drawing.joints if joint[0] not in dead])
    members: dict[int, list[str]] = {}
    for bus in names:
        members.setdefault(number[bus], []).append(bus)
    groups = [[drawing.buses[bus] for bus in members[position]] for position in range(len(members))]
    branches = [branch for branch in drawing.branches if branch.start not in dead]
    if not branches:
        raise CaseError(f'network: no line in service reaches the slack bus "{slack}"')
    for branch in branches:
        figures = [branch.impedance, branch.ratio, branch.start_shunt, branch.end_shunt]
        if not np.isfinite(figures).all() or not branch.impedance or not branch.ratio or not branch.max_power > 0:
            raise CaseError(
                f'network: branch "{branch.name}" has an impedance, a ratio or a rating that is 0 or no number'
            )
    if len(merged := _parallels_merged(branches, number)) < len(groups):
        branches = merged
    held = np.array([np.fmax.reduce([bus.held_voltage for bus in group]) for group in groups])
    if len(fed := {bus.held_voltage for bus in groups[number[slack]] if bus.held_voltage > 0}) > 1:
        raise CaseError(f"network: its substations hold different voltages, {listing(sorted(fed))}, and must hold one")
    held[number[slack]] = np.nan_to_num(held[number[slack]], nan=1.0)
    shunt = np.array([sum(bus.shunt for bus in group) for group in groups])
    reactive = np.array([sum(bus.reactive for bus in group) for group in groups])
    if (odd := ~np.isfinite(shunt + reactive) | (np.abs(held - 1) > 0.5)).any():
        raise CaseError(f"network: bus {listing(members[int(odd.argmax())])} has an impossible voltage, shunt or load")

    def by_branch(key: str) -> np.ndarray:
        return np.array([getattr(branch, key) for branch in branches], dtype=complex)

    def ends(key: str) -> Ints:
        return np.array([number[getattr(branch, key)] for branch in branches])

    return Network(
        buses=tuple(members[position][0] for position in range(len(members))),
        bus_numbers=number,
        slack=number[slack],
        min_voltage=np.where(np.isnan(held), [max(bus.min_voltage for bus in group) for group in groups], 0),
        max_voltage=np.where(np.isnan(held), [min(bus.max_voltage for bus in group) for group in groups], np.inf),
        held_voltage=held,
        shunt=shunt.astype(complex) / unit_mw,
        reactive=reactive / unit_mw,
        branches=_distinct([branch.name for branch in branches]),
        starts=ends("start"),
        ends=ends("end"),
        impedance=by_branch("impedance") * unit_mw,
        ratio=by_branch("ratio"),
        start_shunt=by_branch("start_shunt") / unit_mw,
        end_shunt=by_branch("end_shunt") / unit_mw,
        max_power=by_branch("max_power").real / unit_mw,
        emergency_power=np.maximum(by_branch("max_power").real, by_branch("emergency_power").real) / unit_mw,
    )


def _distinct(names: Sequence[str]) -> tuple[str, ...]:
    """Number the second and later branches of one name."""
    seen = Counter[str]()
    distinct = []
    for name in names:
        seen[name] += 1
        distinct.append(f"{name}/{seen[name]}" if seen[name] > 1 else name)
    return tuple(distinct)


def _parallels_merged(branches: Sequence[Branch], number: dict[str, int]) -> list[Branch]:
    """Return the branches with parallel ones merged into one, which keeps a feeder with twin cables radial."""
    merged: dict[tuple[int, int, complex], Branch] = {}
    for branch in branches:
        if branch.ratio == 1 and number[branch.start] > number[branch.end]:
            branch = replace(
                branch, start=branch.end, end=branch.start, start_shunt=branch.end_shunt, end_shunt=branch.start_shunt
            )
        key = number[branch.start], number[branch.end], branch.ratio
        if (twin := merged.get(key)) and (admittance := 1 / twin.impedance + 1 / branch.impedance):
            branch = replace(
                twin,
                name=f"{twin.name} and {branch.name}",
                impedance=1 / admittance,
                max_power=min(parallel.max_power * abs(parallel.impedance * admittance) for parallel in (twin, branch)),
                start_shunt=twin.start_shunt + branch.start_shunt,
                end_shunt=twin.end_shunt + branch.end_shunt,
            )
        merged[key] = branch
    return list(merged.values())
