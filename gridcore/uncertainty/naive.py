"""The naive forecast: the latest available reading at the same local clock time."""

import numpy as np
import pandas as pd

from gridcore.base.arrays import Floats, Ints
from gridcore.base.clock import DAY, wall_clock_nanoseconds


class Yesterday:
    """The seasonal naive forecast of one column, which uses only the readings that are available at a given time.

    Its methods take `now` in nanoseconds since 1970 UTC.

    Parameters
    ----------
    values
        The column's readings, of shape (steps,), with NaN for gaps.
    times
        The start of each step.
    available_at
        When each reading becomes available, in nanoseconds since 1970 UTC and in rising order.
    """

    def __init__(self, values: Floats, times: pd.DatetimeIndex, available_at: Ints) -> None:
        rows = pd.Series(np.where(np.isnan(values), np.nan, np.arange(len(values))))
        clock = wall_clock_nanoseconds(times) % DAY.value
        self._earlier = rows.groupby(clock).ffill().groupby(clock).shift().fillna(-1).to_numpy(dtype=int)
        self._latest = np.append(rows.ffill().fillna(-1).to_numpy(dtype=int), -1)
        self._values = np.append(values, np.nan)  # row -1 stands for no reading
        self._available_at = available_at

    def last_row(self, now: Ints | int) -> Ints:
        """Return the row of the last reading that is available at `now`, or -1."""
        return self._latest[np.searchsorted(self._available_at, now, side="right") - 1]

    def last_reading(self, now: Ints | int) -> Floats:
        """Return the last reading that is available at `now`, or NaN."""
        return self._values[self.last_row(now)]

    def values(self, now: Ints | int, rows: Ints) -> Floats:
        """Return the forecast for `rows` as of `now`. It is NaN where that clock time has no reading yet."""
        source, last = self._earlier[rows], self.last_row(now)
        while (too_late := source > last).any():
            source = np.where(too_late, self._earlier[source], source)
        return self._values[source]
