"""Clusters a year into a few weighted typical days. Days are arrays of shape (days, series, steps)."""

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

#: The least share of the days in a cluster. Smaller ones flatter the Davies-Bouldin index, and stand for nothing.
_LEAST_SHARE = 0.02
_COUNTS = range(2, 8)


class TypicalDays(NamedTuple):
    """Typical days, of shape (days, series, steps), and the share of the year that each stands for."""

    days: Floats
    weights: Floats


def merges(points: Floats, method: Literal["average", "ward"]) -> Floats:
    """Return SciPy's linkage matrix of the hierarchical clustering of points (points, features).

    Average linkage is on squared distances, as in Ai et al. (2024), doi:10.3389/fenrg.2024.1359233.
    """
    return linkage(pdist(points, "sqeuclidean"), "average") if method == "average" else linkage(points, "ward")


def clusters(points: Floats, method: Literal["average", "ward"], count: int | None) -> Ints:
    """Return each point's cluster. Without a `count`, there are 2 to 7, by the lowest Davies-Bouldin index."""
    if len(np.unique(points, axis=0)) < 3:
        return np.unique(points, axis=0, return_inverse=True)[1].ravel()
    counts = [min(count, len(points))] if count else [number for number in _COUNTS if number < len(points)]
    cuts = [cut_tree(merges(points, method), number).ravel() for number in counts]
    if count:
        return cuts[0]

    def badness(labels: Ints) -> tuple[bool, float]:
        has_tiny_cluster = np.bincount(labels).min() < _LEAST_SHARE * len(labels)
        return has_tiny_cluster, davies_bouldin_score(points, labels)

    return min(cuts, key=badness)


def typical_days(days: Floats, method: Method, count: int | None, seed: int = 0) -> TypicalDays:
    """Return typical days for `days`, whose first series is the load and whose others are renewables.

    "medoids" keeps real days. "ward" and "mixture" give the means of clusters of whole days. "paired" clusters each
    renewable alone, and ignores `count`.
    """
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
    return TypicalDays(np.array([days[labels == label].mean(axis=0) for label in used]), sizes / len(days))


def _paired(days: Floats) -> TypicalDays:
    """Cluster each renewable alone, and combine the clusters' means as if the renewables were independent.

    A combination takes the load of the day with the widest range of net load, among those in most of its clusters.
    """
    labels = np.array([clusters(days[:, series], "average", None) for series in range(1, days.shape[1])])
    ranges = np.ptp(days[:, 0] - days[:, 1:].sum(axis=1), axis=1)
    found, weights = [], []
    for choice in product(*map(np.unique, labels)):
        members = labels == np.array(choice)[:, None]
        widest = np.lexsort((ranges, members.sum(axis=0)))[-1]
        renewables = [days[in_cluster, series].mean(axis=0) for series, in_cluster in enumerate(members, 1)]
        found.append([days[widest, 0], *renewables])
        weights.append(members.mean(axis=1).prod())
    return TypicalDays(np.array(found), np.array(weights))
