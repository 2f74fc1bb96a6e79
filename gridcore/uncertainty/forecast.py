"""Quantile forecasts, labelled."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from gridcore.base.arrays import Floats
from gridcore.base.clock import nanoseconds


@dataclass(frozen=True, eq=False)
class Forecast:
    """A forecast issued at t has seen the rows before t, and starts at t."""

    issued: pd.DatetimeIndex
    step: pd.Timedelta
    series: tuple[str, ...]
    levels: tuple[float, ...]
    #: Of shape (issues, series, steps, levels), in the series' own units.
    quantiles: Floats

    def at(self, levels: Sequence[float]) -> Self:
        """Return the forecast with only some of its levels."""
        if tuple(levels) == self.levels:
            return self
        chosen = [self.levels.index(level) for level in levels]
        return replace(self, levels=tuple(levels), quantiles=self.quantiles[..., chosen])

    def tables(self, rows: int = 100_000) -> Iterator[pd.DataFrame]:
        """Yield `table` in parts of whole issues, of about so many rows."""
        size = max(rows // self.quantiles[0, ..., 0].size, 1)
        for part in (slice(first, first + size) for first in range(0, len(self.issued), size)):
            yield replace(self, issued=self.issued[part], quantiles=self.quantiles[part]).table()

    def table(self) -> pd.DataFrame:
        """Return the rows of `forecast.csv`."""
        issue, series, lead = (axis.ravel() for axis in np.indices(self.quantiles.shape[:3]))
        times = pd.to_datetime(nanoseconds(self.issued)[issue] + lead * self.step.value, utc=True)
        labels = {
            "issued": self.issued[issue],
            "time": times.tz_convert(self.issued.tz),
            "series": np.array(self.series, dtype=object)[series],
        }
        values = self.quantiles.reshape(-1, len(self.levels))
        return pd.DataFrame(labels | {f"q{level:.10g}": values[:, i] for i, level in enumerate(self.levels)})
