"""A forecaster's series on a regular grid, with the tables that windows are cut from."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.ndimage import maximum_filter1d

from forecasting.features.schema import KnownInput, Layout
from forecasting.features.solar import sun_height
from gridcore.base.arrays import Bools, Floats, Ints
from gridcore.base.clock import DAY, HOUR, nanoseconds, parse_zone, wall_clock_nanoseconds
from gridcore.base.day_types import HOLIDAY, day_types

LAG_DAYS = 14
#: How far back a window reads.
HISTORY = (LAG_DAYS + 2) * DAY
#: The sine of the sun's elevation below which no plant has output.
_NIGHT = -0.2


class KnownTable(NamedTuple):
    #: Of shape (rows, sites), or (rows, 1) if all sites share it.
    values: Floats
    #: Running sums and counts, for means over any rows. Only the inputs that are described in detail have them.
    sums: Floats | None
    counts: Ints | None
    #: In shares of the target's peak, rather than standardised.
    is_forecast: bool


class Panel:
    """Targets in shares of their peaks, and known inputs."""

    def __init__(self, layout: Layout, times: pd.DatetimeIndex, read: Callable[[str], Floats]) -> None:
        """`read` gives a column on `times`, which begin at least `HISTORY` before the first window."""
        self.layout, self.times, self._read, targets = layout, times, read, layout.targets
        self.day, self.hour = max(round(DAY / layout.step), 1), max(round(HOUR / layout.step), 1)
        self.peak = np.array([target.peak for target in targets])
        self.values = self._columns(layout.target_names)
        self.values /= self.peak.astype(np.float32)
        #: What windows may see of the values.
        self.readings = self.values if layout.history else np.full_like(self.values, np.nan)
        self.is_pv, is_wind = (np.array([target.kind == kind for target in targets]) for kind in ("pv", "wind"))
        #: People follow the local clock and the week; the sun and the wind follow neither.
        self.is_weekly = ~(self.is_pv | is_wind)
        self.mean = (np.array([target.mean for target in targets]) / self.peak).astype(np.float32)
        self.deviation = (np.array([target.deviation for target in targets]) / self.peak).astype(np.float32)
        self.neighbours = np.array(layout.neighbours, dtype=np.float32)
        self._index_readings()
        self._index_calendar()
        self.known = [table for known in layout.known for table in self._known_tables(known)]

    def _columns(self, names: Sequence[str]) -> Floats:
        values = np.full((len(self.times), len(names)), np.nan, dtype=np.float32)
        for position, name in enumerate(names):
            values[:, position] = self._read(name) if name else np.nan
        return values

    def _index_readings(self) -> None:
        present, filled = ~np.isnan(self.readings), np.nan_to_num(self.readings)
        self.counts = _running_sum(present, np.int32)
        self.sums, self.squares = _running_sum(filled, np.float64), _running_sum(filled**2, np.float64)
        rows = np.arange(len(filled), dtype=np.int32)[:, None]
        self.last_row = np.maximum.accumulate(np.where(present, rows, 0), axis=0)
        size = LAG_DAYS * self.day
        self.highest, self.was_negative = (
            maximum_filter1d(each, size, axis=0, origin=(size - 1) // 2, mode="constant")
            for each in (filled, (filled < 0).view(np.uint8))
        )

    def _index_calendar(self) -> None:
        layout, step = self.layout, self.layout.step.value
        local = self.times.tz_convert(parse_zone(layout.clock))
        utc, wall = nanoseconds(local), wall_clock_nanoseconds(local)
        self._origin, self.shift = int(utc[0]), (wall - utc) // step
        self.step_of_day = utc % DAY.value // step
        self.always_dark = np.zeros((DAY.value // step + 1, len(self.peak)), dtype=bool)
        for site, target in enumerate(layout.targets):
            self.always_dark[list(target.dark_steps), site] = True
        weekday, is_holiday = local.day_of_week.to_numpy(), day_types(local, layout.holidays) == HOLIDAY
        for column in layout.holiday_columns:
            is_holiday |= self._read(column) > 0.5
        self.day_off = (weekday >= 5) | is_holiday
        before = np.roll(self.day_off, self.day)
        days = np.column_stack([weekday[:, None] == np.arange(7), self.day_off, before, is_holiday])
        season = _harmonics(utc / (365.2422 * DAY.value), (1, 2)) * layout.has_seasons
        within_hour = _harmonics(utc / HOUR.value, (1,)) * (step < HOUR.value)
        self.calendar = np.stack(
            [
                np.column_stack([_harmonics(clock / DAY.value, (1, 2, 3, 4)), own_days, season, within_hour])
                for clock, own_days in ((utc, 0 * days), (wall, days))
            ],
            axis=1,
        ).astype(np.float32)
        places = [target.coordinates for target in layout.targets]
        self.sun, self.is_placed = None, np.array([place is not None for place in places])
        if any(places):
            self.sun = np.ones(self.values.shape, dtype=np.float32)
            for site, place in enumerate(places):
                self.sun[:, site] = sun_height(utc + step // 2, *place) if place else 1

    def _known_tables(self, known: KnownInput) -> list[KnownTable]:
        count = 1 if known.is_shared and not known.is_forecast else len(known.columns)
        own = self._columns(known.columns[:count])
        if known.across:
            np.hypot(own, self._columns(known.across[:count]), out=own)
        if not known.is_forecast:
            own -= np.array(known.mean[:count], dtype=np.float32)
        own /= np.array(self.peak if known.is_forecast else known.deviation[:count], dtype=np.float32)
        present = ~np.isnan(own)
        sums = _running_sum(np.nan_to_num(own), np.float64), _running_sum(present, np.int32)
        tables = [KnownTable(own, *sums, known.is_forecast)]
        if not known.is_shared and len(self.peak) > 1:
            nearby = np.nan_to_num(own) @ self.neighbours.T
            weight = present.astype(np.float32) @ self.neighbours.T
            nearby = np.where(weight > 0, nearby / np.maximum(weight, 1e-9), own)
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

    @contextmanager
    def assuming(self, first: int, values: Floats) -> Iterator[None]:
        """Let (rows, sites) stand for the readings from row `first` on, in windows that are issued right after."""
        tables = self.readings, self.last_row, self.highest, self.was_negative, self.counts, self.sums, self.squares
        rows = slice(first, first + len(values) + 1)
        saved = [table[rows].copy() for table in tables]
        for row, own in enumerate(values / self.peak, first):
            is_there, filled = ~np.isnan(own), np.nan_to_num(own)
            self.readings[row], self.last_row[row] = own, np.where(is_there, row, self.last_row[row - 1])
            self.highest[row], self.was_negative[row] = self.highest[row - 1], self.was_negative[row - 1]
            for table, added in ((self.counts, is_there), (self.sums, filled), (self.squares, filled**2)):
                table[row + 1] = table[row] + added
        try:
            yield
        finally:
            for table, own in zip(tables, saved, strict=True):
                table[rows] = own

    def is_night(self, rows: Ints, sites: Ints) -> Bools:
        return np.zeros(np.shape(rows), dtype=bool) if self.sun is None else take(self.sun, rows, sites) < _NIGHT


def take(table: np.ndarray, rows: Ints, sites: Ints) -> np.ndarray:
    # One flat index is several times faster than a pair of index arrays.
    return table.ravel().take(rows * table.shape[1] + sites if table.shape[1] > 1 else rows)


def _running_sum(values: np.ndarray, dtype: type) -> np.ndarray:
    """Return the sums of the rows before each row, and of all rows."""
    sums: np.ndarray = np.zeros((len(values) + 1, values.shape[1]), dtype=dtype)
    np.cumsum(values, axis=0, dtype=dtype, out=sums[1:])
    return sums


def _harmonics(turns: Floats, orders: Sequence[int]) -> Floats:
    angle = 2 * np.pi * (turns % 1)[:, None] * np.array(orders)
    return np.column_stack([np.sin(angle), np.cos(angle)])
