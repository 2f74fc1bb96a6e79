"""A feeder whose lines can be opened and closed, and the trees that it can be run as."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from gridcore.base.arrays import Bools, Ints
from gridcore.errors import CaseError, listing
from gridcore.networks.model import Network

#: The numbers of the branches that are open, in rising order.
Opened = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Switching:
    #: With every branch closed.
    network: Network
    is_switchable: Bools
    as_built: Opened

    @classmethod
    def of(cls, network: Network, is_switchable: Bools, is_tie: Bools) -> Self:
        """Begin as near to the drawing as a tree can be. Where that has a loop, its weakest line is opened."""
        joined, opened = DisjointSet(range(len(network.buses))), list[int]()
        for branch in np.lexsort((np.abs(network.impedance), is_tie, is_switchable)).tolist():
            if joined.merge(int(network.starts[branch]), int(network.ends[branch])):
                continue
            if not is_switchable[branch]:
                fixed = [each for each in np.flatnonzero(~is_switchable).tolist() if each != branch]
                loop = [branch, *_path(network, fixed, int(network.starts[branch]), int(network.ends[branch]))]
                raise CaseError(
                    f"the network cannot be made radial: {listing(network.branches[each] for each in loop)} form a "
                    "loop, or join two substations, and none of them may be switched"
                )
            opened.append(branch)
        return cls(network, is_switchable, tuple(sorted(opened)))

    @cached_property
    def switches(self) -> Ints:
        return np.flatnonzero(self.is_switchable)

    def closed(self, opened: Iterable[int]) -> Bools:
        closed = np.ones(len(self.network.branches), dtype=bool)
        closed[list(opened)] = False
        return closed

    def is_tree(self, opened: Opened) -> bool:
        joined = DisjointSet(range(len(self.network.buses)))
        links = np.transpose([self.network.starts, self.network.ends])[self.closed(opened)].tolist()
        return len(opened) == len(self.as_built) and all(joined.merge(*link) for link in links)

    def neighbours(self, opened: Opened) -> Iterator[Opened]:
        """Yield the trees that come from closing one switch and opening another of its loop."""
        network, closed = self.network, np.flatnonzero(self.closed(opened)).tolist()
        for tie in opened:
            for other in _path(network, closed, int(network.starts[tie]), int(network.ends[tie])):
                if self.is_switchable[other]:
                    yield tuple(sorted({*opened, other} - {tie}))

    def all_trees(self, most: int) -> list[Opened] | None:
        """Return every tree, unless there are more than `most`. Exchanges lead from any tree to any other."""
        found, waiting = {self.as_built: None}, [self.as_built]
        while waiting and len(found) <= most:
            new = [each for each in self.neighbours(waiting.pop()) if each not in found]
            found |= dict.fromkeys(new)
            waiting += new
        return None if len(found) > most else list(found)


def _path(network: Network, branches: list[int], start: int, end: int) -> list[int]:
    """Return the branches of a shortest way between two buses."""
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
