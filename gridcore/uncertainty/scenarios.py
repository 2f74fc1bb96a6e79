"""Scenarios, which are weighted future paths of series, the settings for drawing them, and their risk measures."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Annotated, Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field

from gridcore.base.arrays import Floats, Ints
from gridcore.base.settings import Count, Seed, Settings

#: The columns of a scenario file that come before those of the series.
LABELS = ("scenario", "weight", "time")
#: The limit on the number of paths. Scenario reduction keeps the distance between every two in memory.
MOST_PATHS = 20_000

PathCount = Annotated[Count, Field(le=MOST_PATHS)]


class Draws(Settings):
    """The settings for drawing random paths: how many, by which sampling method, and from which model."""

    count: PathCount = 1000
    sampling: Literal["latin_hypercube", "monte_carlo"] = "latin_hypercube"
    #: Whether a trained scenario generator is used: unless the copula beat it in training, never, or always.
    source: Literal["auto", "copula", "generator"] = "auto"
    seed: Seed = 0


class Sampling(Draws):
    """The settings for drawing paths, and for reducing them to fewer scenarios."""

    #: How many scenarios the reduction keeps.
    keep: PathCount | None = None
    reduction: Literal["forward", "backward", "kmedoids"] = "forward"
    #: Whether to adjust the kept paths so that their means and the spread of their net load match those of all paths.
    match: bool = False


@dataclass(frozen=True, eq=False)
class Scenarios:
    """Possible paths of several series over the same steps, each with its probability."""

    times: pd.DatetimeIndex
    series: tuple[str, ...]
    #: The paths, of shape (scenarios, series, steps).
    values: Floats
    #: The probabilities, of shape (scenarios,). They add up to 1.
    weights: Floats
    #: After a reduction, the Wasserstein distance from the paths that these stand for.
    distance: float | None = None

    @classmethod
    def equally_likely(cls, times: pd.DatetimeIndex, series: tuple[str, ...], values: Floats) -> Self:
        return cls(times, series, values, np.full(len(values), 1 / len(values)))

    def __len__(self) -> int:
        return len(self.weights)

    def tables(self, rows: int = 100_000) -> Iterator[pd.DataFrame]:
        """Yield the content of `scenarios.csv` in parts of about `rows` rows. No scenario is split between parts."""
        steps = len(self.times)
        size = max(rows // steps, 1)
        for first in range(0, len(self), size):
            chosen = np.arange(first, min(first + size, len(self)))
            times = self.times[np.tile(np.arange(steps), len(chosen))]
            labels = chosen.repeat(steps), self.weights[chosen].repeat(steps), times
            values = self.values[chosen].transpose(0, 2, 1).reshape(-1, len(self.series))
            parts = pd.DataFrame(dict(zip(LABELS, labels, strict=True))), pd.DataFrame(values, columns=self.series)
            yield pd.concat(parts, axis=1)

    def scaled(self, factors: Floats) -> Self:
        """Return the scenarios with each series multiplied by its factor."""
        return replace(self, values=self.values * factors[:, None])


def weighted_quantile_rows(values: Floats, weights: Floats, level: float) -> Ints:
    """Return the index along the first axis of `values` at which `weighted_quantile` finds each quantile."""
    order = np.argsort(values, axis=0, kind="stable")
    rank = (weights[order].cumsum(axis=0) < level - 1e-9).sum(axis=0).clip(max=len(weights) - 1)
    return np.take_along_axis(order, rank[None], axis=0)[0]


def weighted_quantile(values: Floats, weights: Floats, level: float) -> Floats:
    """Return the lowest value that has at least the share `level` of the weight at or below it.

    `values` has the shape (scenarios, ...) and the result (...). `weights` has the shape (scenarios,) and adds up to 1.
    """
    return np.take_along_axis(values, weighted_quantile_rows(values, weights, level)[None], axis=0)[0]


def cvar(costs: Floats, weights: Floats, level: float) -> float:
    """Return the conditional value at risk: the mean cost over the costliest share `1 - level` of the weight."""
    threshold = weighted_quantile(costs, weights, level)
    return float(threshold + weights @ np.maximum(costs - threshold, 0) / (1 - level))
