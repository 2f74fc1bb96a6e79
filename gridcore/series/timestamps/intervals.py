"""Days that are given as a sequence of intervals, either numbered in one column or with a column for each."""

import datetime as dt
import re
from collections.abc import Sequence

import numpy as np

from gridcore.base.arrays import Bools, Ints
from gridcore.base.clock import DAY, HOUR, midnight
from gridcore.errors import DataError
from gridcore.series.sheets.cells import clock_nanoseconds
from gridcore.series.sheets.sheet import Column, Sheet
from gridcore.series.timestamps.dates import date_of
from gridcore.series.timestamps.zones import COMMON_ZONES, on_clock

_PER_DAY = np.array([24, 48, 96, 144, 288, 1440])
_CLOCK = r"\d\d?[AB]?[:h.]\d\d(?::\d\d)?(?: ?[AaPp][Mm])?|\d\d? ?[AaPp][Mm]"


def interval_starts(
    sheet: Sheet, days: Ints, numbers: Ints, zone: str | None, filled: Bools | None = None, per_day: int = 0
) -> Ints:
    """Return the local time of day at which each numbered interval starts, in nanoseconds since midnight.

    On a day that is longer or shorter than 24 hours, the numbers count elapsed time if they run to that day's length.

    Parameters
    ----------
    days
        The local midnight of each interval's day, in nanoseconds since 1970.
    numbers
        Each interval's number within its day, from 1.
    filled
        Which intervals have a reading. Only those count towards a day's length.
    per_day
        The number of intervals in 24 hours, or 0 to infer it.
    """
    distinct, codes = np.unique(days, return_inverse=True)
    highest = np.zeros(len(distinct), dtype=int)
    np.maximum.at(highest, codes, numbers if filled is None else numbers * filled)
    per_day = per_day or int(
        _PER_DAY[np.searchsorted(_PER_DAY * 25 // 24, np.median(highest)).clip(0, len(_PER_DAY) - 1)]
    )
    step = DAY.value // per_day
    clock = (numbers - 1) * step
    for at in np.flatnonzero((highest > per_day) | (highest * step == 23 * HOUR.value)):
        day, length = date_of(distinct[at]), highest[at] * step
        if zone and _day_length(day, zone) == length:
            on_day = codes == at
            clock[on_day] = on_clock(midnight(day, zone).value + clock[on_day], zone) - distinct[at]
        elif highest[at] > per_day or (zone is None and any(_day_length(day, z) == length for z in COMMON_ZONES)):
            raise DataError(
                f"{sheet.name}: {day} has {highest[at]} intervals and other days {per_day}, as if the clock changed "
                "then; set data.timezone to the zone in which it did, like Europe/Berlin"
            )
    return clock


def _day_length(day: dt.date, zone: str) -> int:
    return (midnight(day + dt.timedelta(1), zone) - midnight(day, zone)).value


def interval_columns(columns: Sequence[Column]) -> tuple[list[Column], Ints | None, bool]:
    """Return the columns of a table with a row per day, their times of day, and whether those are ranges.

    The times are None where the columns are numbered, and there are no columns if the table is of another kind.
    """
    labelled = {column: found for column in columns if (found := re.findall(_CLOCK, column.name))}
    hours = {column: found for column in columns if (found := re.findall(r"^(\d\d?) ?[-–] ?\d\d?$", column.name))}
    for titles, is_range in ((labelled, all(len(labels) > 1 for labels in labelled.values())), (hours, True)):
        clocks = [clock_nanoseconds(labels[0]) for labels in titles.values()]
        if len(titles) >= 4 and None not in clocks:
            return _with_surplus(list(titles), columns), np.array(clocks), is_range
    numbered: dict[str, dict[int, Column]] = {}
    for column in columns:
        if match := re.fullmatch(r"(\D*)(\d+)(\D*)", column.name):
            numbered.setdefault(f"{match[1]}*{match[3]}", {})[int(match[2])] = column
    family = max(numbered.values(), key=len, default={})
    is_run = list(family) == list(range(min(family, default=0), max(family, default=0) + 1)) and min(family) <= 1
    if is_run and len(family) in (*_PER_DAY, *_PER_DAY * 25 // 24):
        return _with_surplus(list(family.values()), columns), None, True
    return [], None, False


def _with_surplus(chosen: list[Column], columns: Sequence[Column]) -> list[Column]:
    """Add the cells past the header's end, which the day with 25 hours fills."""
    return chosen + [column for column in columns if column.is_surplus and column.kind != "empty"]
