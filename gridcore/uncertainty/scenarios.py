"""Weighted paths that the future may take, and how many of them a controller wants."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Annotated, Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field

from gridcore.base.arrays import Floats, Ints
from gridcore.base.settings import Count, Seed, Settings

LABELS = ("scenario", "weight", "time")
#: A reduction holds the distance between every two paths.
MOST_PATHS = 20_000

PathCount = Annotated[Count, Field(le=MOST_PATHS)]


class Draws(Settings):
    """How paths are drawn."""

    count: PathCount = 1000
    sampling: Literal["latin_hypercube", "monte_carlo"] = "latin_hypercube"
    #: "copula" leaves a generator among the checkpoints unused.
    source: Literal["auto", "copula"] = "auto"
    seed: Seed = 0


class Sampling(Draws):
    """How paths are drawn, and which of them are kept."""

    keep: PathCount | None = None
    reduction: Literal["forward", "backward", "kmedoids"] = "forward"
    #: Move the kept paths so that the means and the spread of net load are those of all paths.
    match: bool = False


@dataclass(frozen=True, eq=False)
class Scenarios:
    times: pd.DatetimeIndex
    series: tuple[str, ...]
    #: Of shape (scenarios, series, steps).
    values: Floats
    #: They add up to 1.
    weights: Floats
    #: After a reduction, the Wasserstein distance from the paths that these stand for.
    distance: float | None = None

    @classmethod
    def equally_likely(cls, times: pd.DatetimeIndex, series: tuple[str, ...], values: Floats) -> Self:
        return cls(times, series, values, np.full(len(values), 1 / len(values)))

    def __len__(self) -> int:
        return len(self.weights)

    def tables(self, rows: int = 100_000) -> Iterator[pd.DataFrame]:
        """Yield the rows of `scenarios.csv` in parts of whole scenarios."""
        size, steps = max(rows // len(self.times), 1), len(self.times)
        for first in range(0, len(self), size):
            own = np.arange(first, min(first + size, len(self)))
            labels = own.repeat(steps), self.weights[own].repeat(steps), self.times[np.tile(np.arange(steps), len(own))]
            values = self.values[own].transpose(0, 2, 1).reshape(-1, len(self.series))
            parts = pd.DataFrame(dict(zip(LABELS, labels, strict=True))), pd.DataFrame(values, columns=self.series)
            yield pd.concat(parts, axis=1)

    def scaled(self, factors: Floats) -> Self:
        """Return the scenarios with each series multiplied by its factor."""
        return replace(self, values=self.values * factors[:, None])


def weighted_quantile_rows(values: Floats, weights: Floats, level: float) -> Ints:
    """Return where along the first axis the lowest value is that has at least this share of weight at or below it."""
    order = np.argsort(values, axis=0, kind="stable")
    rank = (weights[order].cumsum(axis=0) < level - 1e-9).sum(axis=0).clip(max=len(weights) - 1)
    return np.take_along_axis(order, rank[None], axis=0)[0]


def weighted_quantile(values: Floats, weights: Floats, level: float) -> Floats:
    return np.take_along_axis(values, weighted_quantile_rows(values, weights, level)[None], axis=0)[0]


def cvar(costs: Floats, weights: Floats, level: float) -> float:
    """Return the mean of the costs in the worst 1 - `level` of the weight."""
    threshold = weighted_quantile(costs, weights, level)
    return float(threshold + weights @ np.maximum(costs - threshold, 0) / (1 - level))
