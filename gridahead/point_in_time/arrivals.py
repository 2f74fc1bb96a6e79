"""The readings of any steps as far as they have arrived, and the estimates that stand in for the others.

When a price is published is not decided here, but by `Timeline.published_at` in `timeline`.
"""

from contextlib import suppress

import numpy as np
import pandas as pd

from gridahead.point_in_time.forecasts import FORECASTS_BACK, ForecastProvider
from gridahead.point_in_time.timeline import OLDEST_READING
from gridcore.base.arrays import Bools, Floats
from gridcore.base.clock import nanoseconds, steps_between
from gridcore.errors import DataError
from gridcore.uncertainty.naive import Yesterday


class Arrivals:
    """What is known of a case's columns at the beginning of the timeline's row `now`.

    Its methods take consecutive steps, which may lie before the timeline, and return values in the units of
    `Timeline.rates`.
    """

    def __init__(self, provider: ForecastProvider, now: int) -> None:
        self._provider, self._timeline, self._now = provider, provider.timeline, now
        self._case = provider.timeline.case

    def is_due(self, column: str, times: pd.DatetimeIndex) -> Bools:
        """Return for each step whether its reading can have arrived."""
        case, now = self._case, self._timeline.moments[self._now]
        if column in case.known:
            return nanoseconds(times) < now
        return case.table_of(column).available_at(times, case.step) + case.delay_of(column).value <= now

    def readings(self, times: pd.DatetimeIndex) -> dict[str, Floats]:
        """Return each column's readings, with NaN where there is none yet, or only a suspect one."""
        case = self._timeline.believed
        return {
            column: np.where(self.is_due(column, times), case.table_of(column).rates(column, times, case.step), np.nan)
            for column in case.columns
        }

    def completed(self, times: pd.DatetimeIndex, readings: dict[str, Floats]) -> dict[str, Floats]:
        """Return the readings with an estimate for each NaN: the median forecast, or else yesterday's value."""
        timeline, columns = self._timeline, {column: values.copy() for column, values in readings.items()}
        rows = timeline.row(times[0]) + np.arange(len(times))
        is_unread = np.isnan(list(columns.values())).reshape(-1, len(times)).any(axis=0)
        is_recent = rows >= timeline.first - FORECASTS_BACK // self._case.step
        if len(unread := np.flatnonzero(is_unread & is_recent)):
            first, start = int(unread[0]), int(rows[unread[0]])
            with suppress(DataError):  # there was no reading to forecast from
                fans = self._provider.fans(min(self._now, start), start, int(rows[-1]) + 1)
                for column in columns:
                    is_open = np.isnan(columns[column][first:])
                    if self._provider.basis == "perfect":  # it has no forecast of a reading that is left out
                        is_open &= ~np.isnan(timeline.rates[column][rows[first:]]) | (rows[first:] >= self._now)
                    np.copyto(columns[column][first:], fans[column][:, 1], where=is_open)
        if any(np.isnan(values).any() for values in columns.values()):
            longer = steps_between(times[0] - OLDEST_READING, times[-1] + self._case.step, self._case.step)
            starts, earlier = nanoseconds(longer), self.readings(longer)
            for column in columns:
                if len(open_rows := np.flatnonzero(np.isnan(columns[column])) + len(longer) - len(times)):
                    naive = Yesterday(earlier[column], longer, starts + self._case.step.value)
                    estimates = naive.values(starts[open_rows], open_rows)
                    estimates = np.where(np.isnan(estimates), naive.last_reading(starts[open_rows]), estimates)
                    columns[column][np.isnan(columns[column])] = np.nan_to_num(estimates)
        return columns
