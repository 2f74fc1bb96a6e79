"""Quantile forecasts, with their issue times, series and probability levels."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from gridcore.base.arrays import Floats
from gridcore.base.clock import nanoseconds


@dataclass(frozen=True, eq=False)
class Forecast:
    """Quantile forecasts of several series, from one or more issue times.

    A forecast that is issued at time t uses the readings before t, and its first step starts at t.
    """

    issued: pd.DatetimeIndex
    step: pd.Timedelta
    series: tuple[str, ...]
    #: The probabilities of the quantiles, between 0 and 1.
    levels: tuple[float, ...]
    #: The forecast values, of shape (issues, series, steps, levels), in the unit of each series.
    quantiles: Floats

    def at(self, levels: Sequence[float]) -> Self:
        """Return the forecast with only some of its levels."""
        if tuple(levels) == self.levels:
            return self
        chosen = [self.levels.index(level) for level in levels]
        return replace(self, levels=tuple(levels), quantiles=self.quantiles[..., chosen])

    def tables(self, rows: int = 100_000) -> Iterator[pd.DataFrame]:
        """Yield the result of `table` in parts of about `rows` rows. No issue time is split between parts."""
        size = max(rows // self.quantiles[0, ..., 0].size, 1)
        for first in range(0, len(self.issued), size):
            part = slice(first, first + size)
            yield replace(self, issued=self.issued[part], quantiles=self.quantiles[part]).table()

    def table(self) -> pd.DataFrame:
        """Return the content of `forecast.csv`: a row per issue time, series and step, and a column per level."""
        issue, series, lead = (axis.ravel() for axis in np.indices(self.quantiles.shape[:3]))
        times = pd.to_datetime(nanoseconds(self.issued)[issue] + lead * self.step.value, utc=True)
        labels = {
            "issued": self.issued[issue],
            "time": times.tz_convert(self.issued.tz),
            "series": np.array(self.series, dtype=object)[series],
        }
        values = self.quantiles.reshape(-1, len(self.levels))
        return pd.DataFrame(labels | {f"q{level:.10g}": values[:, i] for i, level in enumerate(self.levels)})
