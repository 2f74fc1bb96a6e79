"""A network in per unit, for computing."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from gridcore.base.arrays import Bools, Complexes, Floats, Ints

#: In place of a branch's number: none is out.
INTACT = -1
_BY_BRANCH = ("starts", "ends", "impedance", "ratio", "start_shunt", "end_shunt", "max_power", "emergency_power")


class Outage(NamedTuple):
    branch: int
    start: pd.Timestamp
    stop: pd.Timestamp


@dataclass(frozen=True, eq=False)
class Network:
    """Buses and branches in per unit of voltage, with one of the case's power units as the base power.

    A branch is an ideal transformer at its start, and then a pi section.
    """

    buses: tuple[str, ...]
    #: Every name of a bus, with its number. Buses that a closed switch joins are one.
    bus_numbers: Mapping[str, int]
    slack: int
    min_voltage: Floats
    max_voltage: Floats
    #: The voltage that the slack bus and generators hold, and NaN elsewhere.
    held_voltage: Floats
    shunt: Complexes
    #: Reactive power that is fed into each bus whatever the devices do.
    reactive: Floats
    branches: tuple[str, ...]
    starts: Ints
    ends: Ints
    impedance: Complexes
    ratio: Complexes
    start_shunt: Complexes
    end_shunt: Complexes
    max_power: Floats
    #: The ratings while another branch is out.
    emergency_power: Floats

    @property
    def is_radial(self) -> bool:
        return len(self.branches) < len(self.buses)

    @cached_property
    def floating(self) -> Ints:
        """The buses whose voltage nothing holds."""
        return np.flatnonzero(np.isnan(self.held_voltage))

    @property
    def schedules_reactive(self) -> bool:
        """Whether a schedule decides voltages and reactive flows. Where a mesh has held voltages, those do."""
        return self.is_radial or len(self.floating) == len(self.buses) - 1

    @cached_property
    def redundant(self) -> Ints:
        """The branches whose loss cuts no bus off."""

        def parts_without(branch: int) -> int:
            ends = np.delete(self.starts, branch), np.delete(self.ends, branch)
            graph = sparse.coo_array((np.ones(len(ends[0])), ends), shape=(len(self.buses),) * 2)
            return int(connected_components(graph, directed=False)[0])

        return np.flatnonzero([not self.is_radial and parts_without(each) == 1 for each in range(len(self.branches))])

    def of_branches(self, kept: Bools) -> Self:
        own: dict[str, Any] = {key: getattr(self, key)[kept] for key in _BY_BRANCH}
        return replace(self, branches=tuple(compress(self.branches, kept)), **own)

    def derated(self, share: float) -> Self:
        return replace(self, max_power=self.max_power * (1 - share), emergency_power=self.emergency_power * (1 - share))

    def ratings(self, outages: Ints) -> Floats:
        """Return (states, branches): the ratings that hold with these branches out."""
        return np.where(outages[:, None] == INTACT, self.max_power, self.emergency_power)

    def incidence(self, buses: Ints) -> sparse.csr_array:
        """Return the matrix, of shape (len(buses), all buses), that picks these buses."""
        count = len(buses)
        return sparse.csr_array((np.ones(count), (np.arange(count), buses)), shape=(count, len(self.buses)))
