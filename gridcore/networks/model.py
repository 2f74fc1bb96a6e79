"""The electrical network as arrays over its buses and branches, in per unit."""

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

#: Stands in place of a branch's number when no branch is out.
INTACT = -1
_BY_BRANCH = ("starts", "ends", "impedance", "ratio", "start_shunt", "end_shunt", "max_power", "emergency_power")


class Outage(NamedTuple):
    """A branch, given by its number, that is out of service from `start` until `stop`."""

    branch: int
    start: pd.Timestamp
    stop: pd.Timestamp


@dataclass(frozen=True, eq=False)
class Network:
    """The buses and branches of an AC network, as arrays in the order of `buses` and of `branches`.

    Voltages are in per unit. The base power is one of the case's power unit, so powers in per unit are also powers in
    that unit. A branch is an ideal transformer at its start, followed by a pi section.
    """

    buses: tuple[str, ...]
    #: The number of the bus for each bus name. Buses that a closed switch joins share a number.
    bus_numbers: Mapping[str, int]
    slack: int
    min_voltage: Floats
    max_voltage: Floats
    #: The voltage magnitude at the slack bus and at the PV buses, where generators hold it, and NaN elsewhere.
    held_voltage: Floats
    #: The shunt admittance of each bus.
    shunt: Complexes
    #: Reactive power that is fed into each bus whatever the devices do.
    reactive: Floats
    branches: tuple[str, ...]
    #: The numbers of the buses at which each branch starts and ends.
    starts: Ints
    ends: Ints
    #: The series impedance of each branch.
    impedance: Complexes
    #: The complex ratio of each branch's transformer, whose angle is its phase shift. It is 1 for a line.
    ratio: Complexes
    #: The shunt admittances at the two ends of each pi section.
    start_shunt: Complexes
    end_shunt: Complexes
    #: The ratings, in apparent power.
    max_power: Floats
    #: The ratings while another branch is out.
    emergency_power: Floats

    @property
    def is_radial(self) -> bool:
        return len(self.branches) < len(self.buses)

    @cached_property
    def floating(self) -> Ints:
        """The numbers of the PQ buses, whose voltage nothing holds."""
        return np.flatnonzero(np.isnan(self.held_voltage))

    @property
    def schedules_reactive(self) -> bool:
        """Whether the schedule determines voltages and reactive flows: in all but a mesh with PV buses."""
        return self.is_radial or len(self.floating) == len(self.buses) - 1

    @cached_property
    def redundant(self) -> Ints:
        """The numbers of the branches whose loss leaves the network connected."""

        def parts_without(branch: int) -> int:
            ends = np.delete(self.starts, branch), np.delete(self.ends, branch)
            graph = sparse.coo_array((np.ones(len(ends[0])), ends), shape=(len(self.buses),) * 2)
            return int(connected_components(graph, directed=False)[0])

        branches = range(len(self.branches))
        return np.flatnonzero([not self.is_radial and parts_without(branch) == 1 for branch in branches])

    def of_branches(self, kept: Bools) -> Self:
        """Return the network with only the branches that the mask `kept` selects."""
        arrays: dict[str, Any] = {key: getattr(self, key)[kept] for key in _BY_BRANCH}
        return replace(self, branches=tuple(compress(self.branches, kept)), **arrays)

    def derated(self, share: float) -> Self:
        """Return the network with all ratings lowered by this share."""
        return replace(self, max_power=self.max_power * (1 - share), emergency_power=self.emergency_power * (1 - share))

    def ratings(self, outages: Ints) -> Floats:
        """Return the ratings, of shape (states, branches), given the branch that is out in each state or `INTACT`."""
        return np.where(outages[:, None] == INTACT, self.max_power, self.emergency_power)

    def incidence(self, buses: Ints) -> sparse.csr_array:
        """Return a matrix of shape (len(buses), all buses) whose row i has a 1 in the column `buses[i]`."""
        count = len(buses)
        return sparse.csr_array((np.ones(count), (np.arange(count), buses)), shape=(count, len(self.buses)))
