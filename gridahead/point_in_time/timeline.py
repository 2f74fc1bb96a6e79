"""A case's series on the case's steps, and the time at which each reading arrives."""

import datetime as dt
from dataclasses import replace

import numpy as np
import pandas as pd

from gridahead.point_in_time.meter import Meter
from gridahead.point_in_time.screening import CaseScreening
from gridcore.base.arrays import Floats, Ints
from gridcore.base.clock import DAY, HOUR, duration_text, localize, nanoseconds, steps_between, time_text
from gridcore.cases.case import Case
from gridcore.devices.state import PlantState
from gridcore.errors import DataError
from gridcore.series.screening import Screening, without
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
    `known_at` is the time of the first decision, by which the readings before it are judged in hindsight.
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
        By column, its mean in each row, in its own unit but with energy turned into power. Gaps are NaN, and so are
        the suspect readings, which forecasts and plans do without.
    readings
        The same with the suspect readings, as they are billed.
    believed
        The case with gaps for the suspect readings. Whatever forecasts from a case's series takes them from here.
    warnings
        By flag and column, what is wrong with the series: as of `known_at` or, if it `is_final`, up to its end.
    meter
        The readings of the grid's `meter`, if it has one.
    available_at
        By column, the moment at which each row's reading arrives: the end of its interval, plus its delay in the
        case, unless the column is known ahead.
    published_at
        By price column with a time of publication, the moment from which each row's value is known.
    is_final
        Whether the plant stops at `stop`, as in a backtest.
    skipped_days, rows
        The days that are left out for their gaps, and the rows of the others.
    yesterday
        By column, its naive forecast.
    oldest_reading
        The greatest age of a column's last reading at which a day can still be planned.
    """

    def __init__(
        self,
        case: Case,
        first_day: dt.date,
        days: int,
        oldest_reading: pd.Timedelta = OLDEST_READING,
        *,
        is_final: bool = False,
        skips_gaps: bool = False,
        known_at: pd.Timestamp | None = None,
    ) -> None:
        self.case = case
        self.days = [first_day + dt.timedelta(count) for count in range(days)]
        period = case.day_steps(first_day, days)
        ends = [case.table_of(column).span(column)[1] for column in case.columns]
        # If a series ends before the first day, the history is counted back from its end.
        age = min(period[0] - min([period[0], *ends]), oldest_reading).ceil(DAY)
        self._screening = CaseScreening(case, known_at)
        self.believed = _with_neighbours_checked(case, self._screening.believed, known_at)
        # Suspect readings never stop a plan: it rests on those before them, however old they are.
        start, end = period[0] - age - HISTORY, period[-1] + case.step
        self.oldest_reading = oldest_reading + self._screening.longest(start, end)
        age += self._screening.longest(start, period[0]).floor(DAY)
        self.times = steps_between(period[0] - age - HISTORY, end, case.step)
        self.warnings = self._screening.warnings(self.times[0], end, so_far=known_at is not None and not is_final)
        self.meter = Meter(case, known_at) if case.grid and case.grid[1].meter else None
        if self.meter:
            self.warnings = self.meter.suspects(period[0] if known_at is None else known_at) | self.warnings
        self.first = len(self.times) - len(period)
        self.stop = len(self.times)
        self.moments = nanoseconds(self.times)
        self.fixed = case.fixed_conditions(self.times)
        self.rates, self.readings = (
            {column: source.table_of(column).rates(column, self.times, case.step) for column in case.columns}
            for source in (self.believed, case)
        )
        self.available_at = {column: case.table_of(column).available_at(self.times, case.step) for column in self.rates}
        for column in case.uncertain:
            self.available_at[column] += case.delay_of(column).value
        self.yesterday = {
            column: Yesterday(rates, self.times, self.available_at[column]) for column, rates in self.rates.items()
        }
        self.published_at = {
            column: publication_moments(self.times, minute, case.timezone)
            for column, minute in case.publication_minutes.items()
        }
        self.is_final = is_final
        self.rows = np.arange(self.first, self.stop)
        self.skipped_days: list[dt.date] = []
        if skips_gaps:
            dates = self.times[self.first :].date
            self.skipped_days = sorted(
                {dates[row - self.first] for column in self.rates for row in self._long_gaps(column)}
            )
            self.days = [day for day in self.days if day not in self.skipped_days]
            self.rows = self.rows[~pd.Index(dates).isin(self.skipped_days)]
            if not self.days:
                raise DataError(
                    f"each of the {days} days from {first_day} has a gap of more than {duration_text(LONGEST_BRIDGE)}; "
                    f"choose other days ({'; '.join(map(self.span_text, self.rates))})"
                )
            self.stop = int(self.rows[-1]) + 1

    def row(self, moment: pd.Timestamp) -> int:
        """Return the row whose step contains a time. It may lie outside the timeline."""
        return int((moment.value - self.moments[0]) // self.case.step.value)

    def day_rows(self, day: dt.date) -> tuple[int, int]:
        """Return the rows [start, stop) of a calendar day."""
        steps = self.case.day_steps(day)
        return self.row(steps[0]), self.row(steps[-1]) + 1

    def metered(self, state: PlantState, time: pd.Timestamp, now: pd.Timestamp | None = None) -> PlantState:
        """Return a state of some time with the billing periods so far from a `meter`, as known `now` or in the end."""
        if self.meter is None:
            return state
        return self.meter.state_at(time, time + self.case.measurement_delay if now is None else now, state)

    def span_text(self, column: str) -> str:
        """Return a phrase for error messages that says from when to when a column has readings."""
        table = self.case.table_of(column)
        first, last = (time_text(moment.tz_convert(self.times.tz)) for moment in table.span(column))
        return f'"{column}" in {table.name} runs from {first} to {last}'

    def _long_gaps(self, column: str) -> Ints:
        """Return the rows from `first` on that lie in a gap of more than `LONGEST_BRIDGE`."""
        values = self.readings[column]
        present = np.flatnonzero(~np.isnan(values))
        missing = self.first + np.flatnonzero(np.isnan(values[self.first :]))
        edges = np.concatenate([[-np.inf], present, [np.inf]])
        after = np.searchsorted(present, missing)
        return missing[edges[after + 1] - edges[after] - 1 > LONGEST_BRIDGE // self.case.step]

    def actual(self) -> tuple[dict[str, Floats], dict[tuple[str, str], str]]:
        """Return what really happened in each column, for all rows, and warnings about it by flag and column.

        Gaps in `days` are interpolated up to `LONGEST_BRIDGE`, and a longer one is a `DataError`.
        """
        steps = map(self.case.day_steps, self.days)
        columns, warnings = {}, self._screening.bill_warnings([(day[0], day[-1] + self.case.step) for day in steps])
        for column, values in self.readings.items():
            if len(too_long := np.intersect1d(self._long_gaps(column), self.rows)):
                moment = self.times[too_long[0]]
                first, last = self.case.table_of(column).span(column)
                problem = (
                    f"has a gap of more than {duration_text(LONGEST_BRIDGE)} at"
                    if first <= moment < last
                    else "has no reading at"
                )
                raise DataError(
                    f'"{column}" {problem} {time_text(moment)}, so what happened on {moment.date()} is not known; '
                    f"choose other days{', or set gaps=skip' if self.is_final else ''} ({self.span_text(column)})"
                )
            columns[column] = values.copy()
            present = np.flatnonzero(~np.isnan(values))
            missing = self.first + np.flatnonzero(np.isnan(values[self.first :]))
            if len(missing):
                columns[column][missing] = np.interp(missing, present, values[present])
            if len(missing := np.intersect1d(missing, self.rows)):
                first_gap = time_text(self.times[missing[0]])
                warnings["gap", column] = (
                    f'"{column}" has no reading in {len(missing)} steps from {first_gap}; they were interpolated'
                )
        return columns, warnings


def _with_neighbours_checked(case: Case, believed: Case, known_at: pd.Timestamp | None) -> Case:
    """Return `believed` with gaps also for suspect readings of the quicker columns that no device uses."""
    screenings = {
        column: Screening(table, column, known_at and known_at - case.delay_of(column))
        for column in case.shorter_delays
        if column not in case.columns and column in (table := case.table_of(column)).checked
    }
    if not screenings:
        return believed
    return replace(believed, tables=tuple(without(table, screenings) for table in believed.tables))


def publication_moments(times: pd.DatetimeIndex, minute: int, zone: str) -> Ints:
    """Return when each step's price is published: at that minute of the local day before."""
    days, numbers = np.unique(times.tz_localize(None).normalize(), return_inverse=True)
    moments = [localize(pd.Timestamp(day) - DAY + pd.Timedelta(minutes=minute), zone).value for day in days]
    return np.array(moments)[numbers]
