"""A case's series on the case's steps, and the time at which each reading arrives."""

import datetime as dt

import numpy as np
import pandas as pd

from gridcore.base.arrays import Floats
from gridcore.base.clock import DAY, HOUR, duration_text, nanoseconds, steps_between, time_text
from gridcore.cases.case import Case
from gridcore.errors import DataError
from gridcore.uncertainty.naive import Yesterday

#: Gaps up to this length in what really happened are bridged by a straight line.
LONGEST_BRIDGE = 2 * HOUR
#: By default, no day is planned from readings that are older than this.
OLDEST_READING = 7 * DAY
#: How much of the past a timeline holds, for naive forecasts and their errors.
HISTORY = 21 * DAY


class Timeline:
    """A case's series on the case's steps, for some days and the weeks before them.

    It holds the future too. `available_at` says when each reading arrives, and `ForecastProvider` keeps to that.
    A row is an index into `times`, and a moment is a time in nanoseconds since 1970 UTC.

    Attributes
    ----------
    days
        The calendar days to be planned or operated. Their rows are [`first`, `stop`), and earlier rows are history.
    times, moments
        The start of each row.
    fixed
        The conditions that depend on no column: constants, time-of-use tariffs and outages.
    rates
        By column, its mean in each row, in its own unit but with energy turned into power. Gaps are NaN.
    available_at
        By column, the moment at which each row's reading arrives: the end of its interval, plus the case's
        `measurement_delay` unless the column is known ahead.
    yesterday
        By column, its naive forecast.
    oldest_reading
        The greatest age of a column's last reading at which a day can still be planned.
    """

    def __init__(
        self, case: Case, first_day: dt.date, days: int, oldest_reading: pd.Timedelta = OLDEST_READING
    ) -> None:
        self.oldest_reading = oldest_reading
        self.case = case
        self.days = [first_day + dt.timedelta(count) for count in range(days)]
        period = case.day_steps(first_day, days)
        ends = [case.table_of(column).span(column)[1] for column in case.columns]
        # If a series ends before the first day, the history is counted back from its end.
        age = min(period[0] - min([period[0], *ends]), oldest_reading).ceil(DAY)
        self.times = steps_between(period[0] - age - HISTORY, period[-1] + case.step, case.step)
        self.first = len(self.times) - len(period)
        self.stop = len(self.times)
        self.moments = nanoseconds(self.times)
        self.fixed = case.fixed_conditions(self.times)
        self.rates = {column: case.table_of(column).rates(column, self.times, case.step) for column in case.columns}
        self.available_at = {column: case.table_of(column).available_at(self.times, case.step) for column in self.rates}
        for column in case.uncertain:
            self.available_at[column] += case.measurement_delay.value
        self.yesterday = {
            column: Yesterday(rates, self.times, self.available_at[column]) for column, rates in self.rates.items()
        }

    def row(self, moment: pd.Timestamp) -> int:
        """Return the row whose step contains a time. It may lie outside the timeline."""
        return int((moment.value - self.moments[0]) // self.case.step.value)

    def day_rows(self, day: dt.date) -> tuple[int, int]:
        """Return the rows [start, stop) of a calendar day."""
        steps = self.case.day_steps(day)
        return self.row(steps[0]), self.row(steps[-1]) + 1

    def span_text(self, column: str) -> str:
        """Return a phrase for error messages that says from when to when a column has readings."""
        table = self.case.table_of(column)
        first, last = (time_text(moment.tz_convert(self.times.tz)) for moment in table.span(column))
        return f'"{column}" in {table.name} runs from {first} to {last}'

    def actual(self) -> tuple[dict[str, Floats], list[str]]:
        """Return what really happened in each column, for all rows, and warnings about the gaps that were bridged.

        Gaps in `days` are interpolated up to `LONGEST_BRIDGE`, and a longer one is a `DataError`.
        """
        columns, warnings = {}, []
        for column, values in self.rates.items():
            present = np.flatnonzero(~np.isnan(values))
            missing = self.first + np.flatnonzero(np.isnan(values[self.first :]))
            edges = np.concatenate([[-np.inf], present, [np.inf]])
            after = np.searchsorted(present, missing)
            gap_steps = edges[after + 1] - edges[after] - 1
            too_long = gap_steps > LONGEST_BRIDGE // self.case.step
            if too_long.any():
                moment = self.times[missing[too_long][0]]
                first, last = self.case.table_of(column).span(column)
                problem = (
                    f"has a gap of more than {duration_text(LONGEST_BRIDGE)} at"
                    if first <= moment < last
                    else "has no reading at"
                )
                raise DataError(
                    f'"{column}" {problem} {time_text(moment)}, so what happened on {moment.date()} is not known; '
                    f"choose other days ({self.span_text(column)})"
                )
            columns[column] = values.copy()
            if len(missing):
                columns[column][missing] = np.interp(missing, present, values[present])
                first_gap = time_text(self.times[missing[0]])
                warnings.append(
                    f'"{column}" has no reading in {len(missing)} steps from {first_gap}; they were interpolated'
                )
        return columns, warnings
