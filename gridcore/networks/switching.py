"""A feeder whose lines can be opened and closed, and its radial configurations, which are spanning trees."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from gridcore.base.arrays import Bools, Ints
from gridcore.errors import CaseError, listing
from gridcore.networks.model import Network

#: A configuration of a feeder: the numbers of the branches that are open, in rising order.
Opened = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Switching:
    """A reconfigurable feeder: its network, the branches that have a switch, and its initial configuration."""

    #: The network with every branch closed.
    network: Network
    is_switchable: Bools
    #: The radial configuration in which it starts.
    as_built: Opened

    @classmethod
    def of(cls, network: Network, is_switchable: Bools, is_tie: Bools) -> Self:
        """Return the feeder, starting in the radial configuration that is closest to the one described.

        Ties are opened first. In a loop without a tie, the switchable line with the highest impedance is opened.
        """
        joined, opened = DisjointSet(range(len(network.buses))), list[int]()
        for branch in np.lexsort((np.abs(network.impedance), is_tie, is_switchable)).tolist():
            if joined.merge(int(network.starts[branch]), int(network.ends[branch])):
                continue
            if not is_switchable[branch]:
                fixed = [other for other in np.flatnonzero(~is_switchable).tolist() if other != branch]
                loop = [branch, *_path(network, fixed, int(network.starts[branch]), int(network.ends[branch]))]
                names = listing(network.branches[number] for number in loop)
                raise CaseError(
                    f"the network cannot be made radial: {names} form a "
                    "loop, or join two substations, and none of them may be switched"
                )
            opened.append(branch)
        return cls(network, is_switchable, tuple(sorted(opened)))

    @cached_property
    def switches(self) -> Ints:
        """The numbers of the branches that have a switch."""
        return np.flatnonzero(self.is_switchable)

    def closed(self, opened: Iterable[int]) -> Bools:
        """Return a mask of the branches that are closed when `opened` are open."""
        closed = np.ones(len(self.network.branches), dtype=bool)
        closed[list(opened)] = False
        return closed

    def is_tree(self, opened: Opened) -> bool:
        """Return whether a configuration is radial and connects every bus."""
        joined = DisjointSet(range(len(self.network.buses)))
        links = np.transpose([self.network.starts, self.network.ends])[self.closed(opened)].tolist()
        return len(opened) == len(self.as_built) and all(joined.merge(*link) for link in links)

    def neighbours(self, opened: Opened) -> Iterator[Opened]:
        """Yield the trees that one branch exchange leads to: closing a switch, and opening another in its loop."""
        network, closed = self.network, np.flatnonzero(self.closed(opened)).tolist()
        for tie in opened:
            for other in _path(network, closed, int(network.starts[tie]), int(network.ends[tie])):
                if self.is_switchable[other]:
                    yield tuple(sorted({*opened, other} - {tie}))

    def all_trees(self, most: int) -> list[Opened] | None:
        """Return every radial configuration, or None if there are more than `most`.

        Branch exchanges lead from any tree to any other, so a search over `neighbours` finds them all.
        """
        found, waiting = {self.as_built: None}, [self.as_built]
        while waiting and len(found) <= most:
            new = [tree for tree in self.neighbours(waiting.pop()) if tree not in found]
            found |= dict.fromkeys(new)
            waiting += new
        return None if len(found) > most else list(found)


def _path(network: Network, branches: list[int], start: int, end: int) -> list[int]:
    """Return the branches of a shortest path between two buses that uses only `branches`."""
    leaving: dict[int, list[tuple[int, int]]] = {}
    for branch, first, second in zip(
        branches, network.starts[branches].tolist(), network.ends[branches].tolist(), strict=True
    ):
        leaving.setdefault(first, []).append((branch, second))
        leaving.setdefault(second, []).append((branch, first))
    ways, reached = {start: list[int]()}, [start]
    for bus in reached:
        for branch, other in leaving.get(bus, ()):
            if other not in ways:
                ways[other] = [*ways[bus], branch]
                reached.append(other)
    return ways[end]
