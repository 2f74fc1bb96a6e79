"""Scenario reduction: chooses a few weighted paths that stand for many.

Forward selection and backward reduction are those of Heitsch and Römisch (2003), doi:10.1023/A:1021805924152. All
three methods seek the least Wasserstein distance: the mean Euclidean distance from a path to the nearest kept one.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from gridcore.base.arrays import Floats, Ints
from gridcore.uncertainty.scenarios import Scenarios

#: Distances are worked on in blocks of about this many, which fit a processor's cache.
_BLOCK = 2**18
_SWAP_ROUNDS = 10
_MATCHING_ROUNDS = 8


def reduce_scenarios(scenarios: Scenarios, keep: int, sizes: Floats, method: str = "forward") -> Scenarios:
    """Return at most `keep` of the paths, likeliest first, each with the weight of those that are nearest to it.

    `sizes`, of shape (series,), scales each series before distances are taken. `method` is "forward", "backward" or
    "kmedoids".
    """
    if keep >= len(scenarios):
        return replace(scenarios, distance=0.0)
    points = (scenarios.values * sizes[:, None]).reshape(len(scenarios), -1)
    kept = np.array(_METHODS[method](_distances(points), scenarios.weights.astype(np.float32), keep))
    to_kept = cdist(points, points[kept])
    weights = np.bincount(to_kept.argmin(axis=1), scenarios.weights, len(kept)).astype(float)
    order = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights)]  # a twin of a kept path has no weight
    distance = float(scenarios.weights @ to_kept.min(axis=1))
    return replace(scenarios, values=scenarios.values[kept[order]], weights=weights[order], distance=distance)


def _distances(points: Floats) -> Floats:
    """Return the distances between all points, up to a common factor, in one array of single precision."""
    centred = points - points.mean(axis=0)
    centred = (centred / (np.abs(centred).max() or 1)).astype(np.float32)
    distances = centred @ np.ascontiguousarray(-2 * centred.T)
    squares = (centred**2).sum(axis=1)
    distances += squares
    distances += squares[:, None]
    np.fill_diagonal(distances, 0)
    return np.sqrt(np.maximum(distances, 0, out=distances), out=distances)


def _costs_of_adding(distances: Floats, weights: Floats, nearest: Floats) -> Floats:
    """Return, for each path, the Wasserstein distance that is left if it is kept too.

    `nearest` is each path's distance to the nearest one that is kept so far.
    """
    rows = max(_BLOCK // len(weights), 1)
    blocks = (distances[first : first + rows] for first in range(0, len(weights), rows))
    return np.concatenate([np.minimum(block, nearest) @ weights for block in blocks])


def _forward(distances: Floats, weights: Floats, keep: int) -> list[int]:
    """Return the paths to keep, adding one at a time: that which lowers the distance most."""
    kept: list[int] = []
    nearest = np.full(len(weights), np.inf, dtype=np.float32)
    for _ in range(keep):
        costs = _costs_of_adding(distances, weights, nearest)
        costs[kept] = np.inf
        kept.append(int(costs.argmin()))
        nearest = np.minimum(nearest, distances[kept[-1]])
    return kept


def _backward(distances: Floats, weights: Floats, keep: int) -> list[int]:
    """Drop the path whose loss costs least, counting the dropped ones that would have to move again."""
    count = len(weights)
    dropped = np.zeros(count, dtype=np.float32)  # infinite for a path that is gone
    # For each path: the nearest and the second nearest kept one, and the cost of moving from that to this.
    first, second = np.zeros(count, dtype=int), np.zeros(count, dtype=int)
    extra = np.zeros(count)

    def find_nearest_two(paths: Ints) -> None:
        to_kept = distances[paths] + dropped
        rows = np.arange(len(paths))
        first[paths] = to_kept.argmin(axis=1)
        least = to_kept[rows, first[paths]]
        to_kept[rows, first[paths]] = np.inf
        second[paths] = to_kept.argmin(axis=1)
        extra[paths] = weights[paths] * (to_kept[rows, second[paths]] - least)

    for paths in np.array_split(np.arange(count), count**2 // _BLOCK + 1):
        find_nearest_two(paths)
    for left in range(count - 1, keep - 1, -1):
        gone = (np.bincount(first, extra, count) + dropped).argmin()
        dropped[gone] = np.inf
        if left > keep:
            moved = np.flatnonzero((first == gone) | (second == gone))
            for start in range(0, len(moved), 1000):
                find_nearest_two(moved[start : start + 1000])
    return np.flatnonzero(dropped == 0).tolist()


def _medoids(distances: Floats, weights: Floats, keep: int) -> list[int]:
    """Start from forward selection, and swap each kept path for the best other one until none gains."""
    kept = _forward(distances, weights, keep)
    unchanged = 1
    for turn in range(_SWAP_ROUNDS * keep):
        if unchanged >= keep:
            break
        others = [path for place, path in enumerate(kept) if place != turn % keep]
        costs = _costs_of_adding(distances, weights, distances[others].min(axis=0))
        costs[others] = np.inf
        unchanged += 1
        if costs.min() < (1 - 1e-6) * costs[kept[turn % keep]]:
            kept[turn % keep] = int(costs.argmin())
            unchanged = 1
    return kept


_METHODS: dict[str, Callable[[Floats, Floats, int], list[int]]] = {
    "forward": _forward,
    "backward": _backward,
    "kmedoids": _medoids,
}


def match_marginals(kept: Scenarios, drawn: Scenarios, net: Floats) -> Scenarios:
    """Return the kept paths, moved so that at each step they have the means and the net load of the drawn ones.

    A reduction keeps central paths, so it narrows the spread that a market position is chosen against. Here each kept
    path keeps its rank in net load, and takes the mean net load of the drawn paths in its slice of probability. `net`
    says what a unit of each series adds to the net load. No series leaves the range of the drawn paths.
    """
    mean = np.tensordot(drawn.weights, drawn.values, 1)
    drawn_net = np.tensordot(drawn.values - mean, net, (1, 0))
    wanted = _slice_means(drawn_net, drawn.weights, np.tensordot(kept.values, net, (1, 0)), kept.weights)
    # Each series moves as it does with the net load among the drawn paths.
    slopes = np.einsum("p,pt,pst->st", drawn.weights, drawn_net, drawn.values - mean, optimize=True)
    slopes /= np.maximum(drawn.weights @ drawn_net**2, 1e-300)
    lowest, highest = drawn.values.min(axis=0), drawn.values.max(axis=0)
    values = kept.values
    for _ in range(_MATCHING_ROUNDS):
        around = values - np.tensordot(kept.weights, values, 1)
        values = (mean + around + (wanted - np.tensordot(around, net, (1, 0)))[:, None] * slopes).clip(lowest, highest)
    return replace(kept, values=values)


def _slice_means(values: Floats, weights: Floats, ranked: Floats, shares: Floats) -> Floats:
    """Cut each step's values into slices of these shares, in the order of `ranked`, and return their means."""
    means = np.empty(ranked.shape)
    for step in range(values.shape[1]):
        order, ranks = np.argsort(values[:, step]), np.argsort(ranked[:, step], kind="stable")
        mass = np.append(0, weights[order].cumsum())
        sums = np.append(0, (weights * values[:, step])[order].cumsum())
        means[ranks, step] = np.diff(np.interp(np.append(0, shares[ranks].cumsum()), mass, sums)) / shares[ranks]
    return means
