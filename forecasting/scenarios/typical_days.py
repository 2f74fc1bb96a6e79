"""A few weighted days that stand for a year. Days are arrays of shape (days, series, steps)."""

from itertools import product
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy.cluster.hierarchy import cut_tree, linkage
from scipy.spatial.distance import pdist
from sklearn.metrics import davies_bouldin_score

from forecasting.scenarios.days import DayTypes
from forecasting.scenarios.reduction import reduce_scenarios
from gridcore.base.arrays import Floats, Ints
from gridcore.uncertainty.scenarios import Scenarios

Method = Literal["paired", "ward", "mixture", "medoids"]

#: Clusters of a day or two flatter the index, and stand for nothing.
_LEAST_SHARE = 0.02
_COUNTS = range(2, 8)


class TypicalDays(NamedTuple):
    days: Floats
    weights: Floats


def merges(points: Floats, method: Literal["average", "ward"]) -> Floats:
    """Average linkage is on squared distances, as in Ai et al. (2024), doi:10.3389/fenrg.2024.1359233."""
    return linkage(pdist(points, "sqeuclidean"), "average") if method == "average" else linkage(points, "ward")


def clusters(points: Floats, method: Literal["average", "ward"], count: int | None) -> Ints:
    """Return each point's cluster. Without a count, it is that with the lowest Davies-Bouldin index."""
    if len(np.unique(points, axis=0)) < 3:
        return np.unique(points, axis=0, return_inverse=True)[1].ravel()
    counts = [min(count, len(points))] if count else [each for each in _COUNTS if each < len(points)]
    cuts = [cut_tree(merges(points, method), each).ravel() for each in counts]
    if count:
        return cuts[0]
    return min(
        cuts, key=lambda own: (np.bincount(own).min() < _LEAST_SHARE * len(own), davies_bouldin_score(points, own))
    )


def typical_days(days: Floats, method: Method, count: int | None, seed: int = 0) -> TypicalDays:
    """The first series is the load, and the others are renewables. `medoids` keeps real days; the rest are means."""
    flat = days.reshape(len(days), -1)
    if method == "paired":
        return _paired(days)
    if method == "medoids":
        steps = pd.date_range("2000-01-01", periods=days.shape[2], freq="min", tz="UTC")
        year = Scenarios.equally_likely(steps, tuple(map(str, range(days.shape[1]))), days)
        kept = reduce_scenarios(year, count or _COUNTS[-1], np.ones(days.shape[1]), "kmedoids")
        return TypicalDays(kept.values, kept.weights)
    labels = DayTypes(days, count, seed).of(days) if method == "mixture" else clusters(flat, "ward", count)
    used, sizes = np.unique(labels, return_counts=True)
    return TypicalDays(np.array([days[labels == each].mean(axis=0) for each in used]), sizes / len(days))


def _paired(days: Floats) -> TypicalDays:
    """Cluster each renewable alone, and pair their means as if independent. The load is of a pair's widest day."""
    labels = np.array([clusters(days[:, series], "average", None) for series in range(1, days.shape[1])])
    ranges, found, weights = np.ptp(days[:, 0] - days[:, 1:].sum(axis=1), axis=1), [], []
    for choice in product(*map(np.unique, labels)):
        members = labels == np.array(choice)[:, None]
        widest = np.lexsort((ranges, members.sum(axis=0)))[-1]
        found.append([days[widest, 0], *(days[own, series].mean(axis=0) for series, own in enumerate(members, 1))])
        weights.append(members.mean(axis=1).prod())
    return TypicalDays(np.array(found), np.array(weights))
