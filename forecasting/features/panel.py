"""A forecaster's series on a regular time grid, with the look-up tables from which its input windows are cut."""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.ndimage import maximum_filter1d

from forecasting.features.outliers import false_light, lone_peaks
from forecasting.features.schema import KnownInput, Layout
from forecasting.features.solar import NIGHT, sun_height
from forecasting.features.stand_ins import with_stand_ins
from gridcore.base.arrays import Bools, Floats, Ints
from gridcore.base.clock import DAY, HOUR, nanoseconds, parse_zone, wall_clock_nanoseconds
from gridcore.base.day_types import HOLIDAY, day_types

#: For how many earlier days a window reads the same time of day.
LAG_DAYS = 14
#: How far back a window reads.
HISTORY = (LAG_DAYS + 2) * DAY


class KnownTable(NamedTuple):
    """The scaled values of one input that is known ahead, such as a weather forecast."""

    #: Of shape (rows, sites), or (rows, 1) if all sites share it.
    values: Floats
    #: Running sums and counts of shape (rows + 1, sites), for means over any rows. None for a mean over neighbours.
    sums: Floats | None
    counts: Ints | None
    #: Whether it forecasts the target. It is then in shares of the target's peak, and otherwise standardised.
    is_forecast: bool


class Panel:
    """The series to forecast, the inputs known ahead, the calendar and the sun, with a row for each time step.

    A site is one of the series to forecast, which are also called targets.
    """

    def __init__(self, layout: Layout, times: pd.DatetimeIndex, read: Callable[[str], Floats]) -> None:
        """`read` returns a column's values at `times`, which begin at least `HISTORY` before the first issue time."""
        self.layout, self.times, self.read = layout, times, read
        targets = layout.targets
        #: The number of steps in a day and in an hour.
        self.day, self.hour = max(round(DAY / layout.step), 1), max(round(HOUR / layout.step), 1)
        #: Each target's peak in training, of shape (sites,), in the units of training.
        self.peak = np.array([target.peak for target in targets])
        #: The targets in shares of their peaks, of shape (rows, sites). NaN is a gap.
        self.values = self._columns(layout.target_names)
        self.values /= self.peak.astype(np.float32)
        self.is_pv = np.array([target.kind == "pv" for target in targets])
        is_wind = np.array([target.kind == "wind" for target in targets])
        #: Loads and prices follow the local clock and the week; the sun and the wind follow neither.
        self.is_weekly = ~(self.is_pv | is_wind)
        self.mean = (np.array([target.mean for target in targets]) / self.peak).astype(np.float32)
        self.deviation = (np.array([target.deviation for target in targets]) / self.peak).astype(np.float32)
        self.neighbours = np.array(layout.neighbours, dtype=np.float32)
        self._index_calendar()
        #: The values that windows may see: all but the outliers, or none for a model that uses no history.
        self.readings = self._without_outliers() if layout.history else np.full_like(self.values, np.nan)
        self._index_readings()
        self.known = [table for known in layout.known for table in self._known_tables(known)]

    def _columns(self, names: Sequence[str]) -> Floats:
        values = np.full((len(self.times), len(names)), np.nan, dtype=np.float32)
        for position, name in enumerate(names):
            values[:, position] = self.read(name) if name else np.nan
        return values

    def _without_outliers(self) -> Floats:
        """Return the values with 0 for PV output in the dark, and the reading before in place of a lone peak."""
        readings = self.values
        for site, target in enumerate(self.layout.targets):
            values = self.values[:, site]
            peaks = [] if target.kind == "price" else lone_peaks(values, self.layout.step)
            unlit = np.zeros(0, dtype=int)
            if target.kind == "pv":
                sun = self.sun[:, site] if self.sun is not None and target.coordinates else None
                unlit = false_light(values, sun, self.always_dark[self.step_of_day, site], self.day)
            if readings is self.values and (peaks or len(unlit)):
                readings = readings.copy()
            for row in peaks:
                readings[row, site] = readings[row - 1, site] if row else np.nan
            readings[unlit, site] = 0
        return readings

    @cached_property
    def completed(self) -> Self:
        """The same panel with stand-ins in the gaps of its readings, for windows that have too few to go by."""
        panel = copy.copy(self)
        panel.readings = with_stand_ins(self.readings, self.layout, self.times, self.sun)
        panel._index_readings()
        return panel

    def needs_stand_ins(self, issues: Ints, sites: Ints) -> Bools:
        """Return which windows are better cut from the `completed` panel.

        Those have no reading in the last day, or less than a day of them in the last week, and there are stand-ins.
        """
        in_week = self._count_before(issues, sites, 7)
        is_thin = self.layout.history & ((in_week < self.day) | (self._count_before(issues, sites, 1) == 0))
        return is_thin & (self.completed._count_before(issues, sites, 7) > in_week) if is_thin.any() else is_thin

    def _count_before(self, rows: Ints, sites: Ints, days: int) -> Ints:
        return take(self.counts, rows, sites) - take(self.counts, rows - days * self.day, sites)

    def _index_readings(self) -> None:
        """Build the tables that give a mean, a maximum or the last reading before any row in constant time."""
        present, filled = ~np.isnan(self.readings), np.nan_to_num(self.readings)
        self.counts = _running_sum(present, np.int32)
        self.sums, self.squares = _running_sum(filled, np.float64), _running_sum(filled**2, np.float64)
        rows = np.arange(len(filled), dtype=np.int32)[:, None]
        #: The latest row with a reading, up to and including each row.
        self.last_row = np.maximum.accumulate(np.where(present, rows, 0), axis=0)
        size = LAG_DAYS * self.day
        #: Over the last `LAG_DAYS` days: the highest reading, and whether any was negative.
        self.highest, self.was_negative = (
            maximum_filter1d(table, size, axis=0, origin=(size - 1) // 2, mode="constant")
            for table in (filled, (filled < 0).view(np.uint8))
        )

    def _index_calendar(self) -> None:
        layout, step = self.layout, self.layout.step.value
        local = self.times.tz_convert(parse_zone(layout.clock))
        utc, wall = nanoseconds(local), wall_clock_nanoseconds(local)
        self._origin = int(utc[0])
        #: How many steps the local clock is ahead of UTC in each row.
        self.shift = (wall - utc) // step
        self.step_of_day = utc % DAY.value // step
        self.always_dark = np.zeros((DAY.value // step + 1, len(self.peak)), dtype=bool)
        for site, target in enumerate(layout.targets):
            self.always_dark[list(target.dark_steps), site] = True
        types = day_types(local, layout.holidays)
        is_holiday = types == HOLIDAY
        weekday = np.where(is_holiday, local.day_of_week, types)
        for column in layout.holiday_columns:
            is_holiday |= self.read(column) > 0.5
        self.day_off = (weekday >= 5) | is_holiday
        was_day_off = np.roll(self.day_off, self.day)
        days = np.column_stack([weekday[:, None] == np.arange(7), self.day_off, was_day_off, is_holiday])
        season = _harmonics(utc / (365.2422 * DAY.value), (1, 2)) * layout.has_seasons
        within_hour = _harmonics(utc / HOUR.value, (1,)) * (step < HOUR.value)
        #: Of shape (rows, 2, features): in UTC for PV and wind, and on the local clock with weekdays for the rest.
        self.calendar = np.stack(
            [
                np.column_stack([_harmonics(clock / DAY.value, (1, 2, 3, 4)), day_flags, season, within_hour])
                for clock, day_flags in ((utc, np.zeros_like(days)), (wall, days))
            ],
            axis=1,
        ).astype(np.float32)
        places = [target.coordinates for target in layout.targets]
        self.is_placed = np.array([place is not None for place in places])
        #: The sine of the sun's elevation in the middle of each step, (rows, sites); 1 for a site without coordinates.
        self.sun = None
        if any(places):
            self.sun = np.ones(self.values.shape, dtype=np.float32)
            for site, place in enumerate(places):
                self.sun[:, site] = sun_height(utc + step // 2, *place) if place else 1

    def _known_tables(self, known: KnownInput) -> list[KnownTable]:
        """Return a known input's table and, if each site has its own column, that of its neighbours' mean."""
        count = 1 if known.is_shared and not known.is_forecast else len(known.columns)
        values = self._columns(known.columns[:count])
        if known.across:
            np.hypot(values, self._columns(known.across[:count]), out=values)
        if not known.is_forecast:
            values -= np.array(known.mean[:count], dtype=np.float32)
        values /= np.array(self.peak if known.is_forecast else known.deviation[:count], dtype=np.float32)
        present = ~np.isnan(values)
        sums, counts = _running_sum(np.nan_to_num(values), np.float64), _running_sum(present, np.int32)
        tables = [KnownTable(values, sums, counts, known.is_forecast)]
        if not known.is_shared and len(self.peak) > 1:
            nearby = np.nan_to_num(values) @ self.neighbours.T
            weight = present.astype(np.float32) @ self.neighbours.T
            nearby = np.where(weight > 0, nearby / np.maximum(weight, 1e-9), values)
            tables.append(KnownTable(nearby, None, None, known.is_forecast))
        return tables

    def moment(self, row: Any) -> Any:
        """Return when a row, or an array of them, starts, in nanoseconds."""
        return self._origin + row * self.layout.step.value

    def row_at(self, moment: int, *, ended: bool = False) -> int:
        """Return the first row that starts at a moment or later or, if `ended`, that has not ended by then."""
        steps, rest = divmod(moment - self._origin, self.layout.step.value)
        return steps + (rest > 0 and not ended)

    def after_last_reading(self, row: int, sites: Sequence[int]) -> int:
        """Return the row that follows the last reading of any of the sites before `row`; 1 if there is none."""
        if not self.layout.history:
            return row
        return int(self.last_row[row - 1, list(sites)].max()) + 1

    def is_night(self, rows: Ints, sites: Ints) -> Bools:
        """Return where the sun is too low for any PV output. It is never night at a site without coordinates."""
        return np.zeros(np.shape(rows), dtype=bool) if self.sun is None else take(self.sun, rows, sites) < NIGHT


def take(table: np.ndarray, rows: Ints, sites: Ints) -> np.ndarray:
    """Return `table[rows, sites]`. A table with one column serves all sites."""
    # One flat index is several times faster than a pair of index arrays.
    return table.ravel().take(rows * table.shape[1] + sites if table.shape[1] > 1 else rows)


def _running_sum(values: np.ndarray, dtype: type) -> np.ndarray:
    """Return the sums of the rows before each row, and of all rows."""
    sums: np.ndarray = np.zeros((len(values) + 1, values.shape[1]), dtype=dtype)
    np.cumsum(values, axis=0, dtype=dtype, out=sums[1:])
    return sums


def _harmonics(turns: Floats, orders: Sequence[int]) -> Floats:
    """Return the sines and cosines of these multiples of a phase, which is given in whole periods."""
    angle = 2 * np.pi * (turns % 1)[:, None] * np.array(orders)
    return np.column_stack([np.sin(angle), np.cos(angle)])
