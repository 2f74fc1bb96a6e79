"""Finding the time of day in a sheet that gives it in other columns than the date."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from gridcore.base.arrays import Bools, Floats, Ints
from gridcore.base.words import END, TIME_OF_DAY, says
from gridcore.series.sheets.cells import SECOND
from gridcore.series.sheets.numbers import plain_numbers
from gridcore.series.sheets.sheet import Column, Sheet
from gridcore.series.timestamps.date_columns import holds_clock, names_time, part_columns
from gridcore.series.timestamps.dates import Dates, read_clocks


class Clocks(NamedTuple):
    """The time of day of each row of a sheet, and the columns that it comes from."""

    #: The columns that hold the time of day. The one that was read comes first.
    columns: Sequence[Column]
    times: Dates
    #: If the sheet numbers the intervals of a day in place of giving times, each row's number, from 1.
    numbers: Ints | None = None


def find_clocks(sheet: Sheet, dates: Dates, used: set[Column]) -> Clocks | None:
    """Return the times of day in the columns that are not yet `used`, or None if there are none."""
    if columns := [column for column in sheet.columns if column not in used and holds_clock(column)]:
        if len(columns) == 1 and (hours := _ending_hours(columns[0], dates.valid)) is not None:
            return _numbered(columns, hours, dates)
        columns.sort(key=lambda column: says(column.name, END))
        times = read_clocks(columns[0])
        has_end_column = len(columns) > 1 and says(columns[-1].name, END)
        return Clocks(columns, replace(times, is_range=times.is_range or has_end_column))
    days = ((dates.year * 12 + dates.month) * 31 + dates.day)[dates.valid]
    # A table of days may have a column of hours, which is then a reading.
    return _numeric(sheet, dates, used) if len(np.unique(days)) < len(days) else None


def with_clock(dates: Dates, column: Column, clocks: Dates) -> Dates:
    """Return the dates of `column` with these times of day. A row with an empty date takes the one above it."""
    rows = np.arange(len(dates.valid))
    source = np.maximum.accumulate(np.where(dates.valid, rows, -1))
    source = np.where(np.array(pc.equal(column.texts, "")) & (source >= 0), source, rows)
    fields = {key: getattr(dates, key)[source] for key in ("year", "month", "day")}
    valid = dates.valid[source] & clocks.valid
    offset = dates.offset if clocks.offset is None else clocks.offset
    return replace(dates, valid=valid, clock=clocks.clock, offset=offset, is_range=clocks.is_range, **fields)


def _ending_hours(column: Column, rows: Bools) -> Floats | None:
    """Return the hours of a column that runs from 01:00 to 24:00, or to 25:00 on the longest day."""
    found = pc.extract_regex(column.texts, r"^(?P<hour>\d\d?):00(?::00)?$")
    hours = np.array(pc.if_else(found.is_valid(), found.field("hour"), "0").cast("float64"))
    return hours if hours[rows].min() >= 1 and hours[rows].max() in (24, 25) else None


def _numbered(columns: Sequence[Column], numbers: Floats, dates: Dates) -> Clocks:
    whole = np.where(numbers <= 1500, numbers, 0).astype(int)
    return Clocks(columns, replace(dates, valid=whole > 0, clock=np.zeros_like(whole)), whole)


def _numeric(sheet: Sheet, dates: Dates, used: set[Column]) -> Clocks | None:
    """Return the times of day from columns of numbers, such as hours, minutes or settlement periods, or None."""
    parts = part_columns(sheet)
    named = (
        c for c in sheet.columns if c not in used and c.kind == "number" and names_time(c) and says(c.name, TIME_OF_DAY)
    )
    if (column := parts.get("hour") or parts.get("period") or next(named, None)) is None:
        return None
    hours, columns = plain_numbers(column), [column]
    given = hours[dates.valid & np.isfinite(hours)]
    minutes: Floats = np.zeros(len(hours))
    if not len(given) or (np.ptp(given) == 0 and "minute" not in parts):
        return None
    is_whole, is_period = bool((given % 1 == 0).all()), column is parts.get("period")
    if {"hour", "minute"} <= parts.keys():
        minutes, columns = plain_numbers(parts["minute"]), [column, parts["minute"]]
    elif {"hour", "period"} <= parts.keys():
        within = plain_numbers(parts["period"])
        count = np.nanmax(within)
        # Up to 12, the periods count within each hour. More of them count through the day.
        per_hour = count if count <= 12 else 0
        return _numbered([column, parts["period"]], within + per_hour * (hours - min(given.min(), 1)), dates)
    counts_from_1 = given.min() >= 1 and given.max() >= 24
    if is_whole and not is_period and given.max() >= 100:  # 1345 for 13:45
        hours, minutes = np.divmod(hours, 100)
    elif is_whole and np.ptp(minutes[dates.valid]) == 0 and (is_period or counts_from_1):
        return _numbered(columns, hours + 1 if given.min() == 0 else hours, dates)
    elif given.max() <= 1 and not is_whole:  # a spreadsheet's share of the day
        hours = 24 * hours
    elif counts_from_1 and (minutes[hours == 24] > 0).any():  # minutes within the hours 1 to 24
        hours = hours - 1
    seconds = (3600 * hours + 60 * minutes).round()
    valid = (seconds <= 86400) & (minutes <= 60)
    return Clocks(columns, replace(dates, valid=valid, clock=np.where(valid, seconds, 0).astype(int) * SECOND))
