"""Finding the time of each row of a sheet, from however many columns hold it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pyarrow.compute as pc

from gridcore.base.arrays import Bools, Floats, Ints
from gridcore.base.clock import DAY, HOUR
from gridcore.base.words import END, START, SUMMARY, says
from gridcore.errors import DataError
from gridcore.series.findings import Findings, counted
from gridcore.series.sheets.sheet import Column, Sheet
from gridcore.series.timestamps.clock_columns import find_clocks, with_clock
from gridcore.series.timestamps.date_columns import date_column, holds_clock
from gridcore.series.timestamps.dates import Dates, midnights
from gridcore.series.timestamps.intervals import interval_starts
from gridcore.series.timestamps.zones import offset_minutes, zone_in_text

#: What a file shows its timestamps to mark. "interval" is the start of a named interval, whatever `data.stamps` says.
Side = Literal["start", "end", "interval"]


@dataclass(frozen=True, eq=False)
class Stamps:
    """The timestamp of each row of a sheet, and what the sheet shows about how to read them."""

    #: Whether each row has a timestamp, and so holds data.
    valid: Bools
    #: Each row's time on the file's clock, in nanoseconds since 1970.
    times: Ints
    #: The columns that hold time, and so no values.
    used: frozenset[Column]
    #: Each row's minutes ahead of UTC, if the file gives them.
    offset: Floats | None = None
    #: The zone that the file names.
    zone: str | None = None
    side: Side | None = None
    #: Whether the file is a typical year, which has no summer time.
    typical: bool = False
    #: Whether the dates are written with dots, as in 31.01.2024.
    dotted: bool = False
    #: Whether the table has a cell for every time of day, even for those that the clock skips.
    padded: bool = False


def find_stamps(sheet: Sheet, findings: Findings) -> Stamps:
    """Return the timestamps of a sheet's rows. Raise a `DataError` for a row that has readings but no time."""
    column, dates, used = date_column(sheet, findings)
    is_range = dates.is_range or (len(used) > 1 and any(says(other.name, END) for other in used))
    timing, counter = [column], None
    if len(np.unique(dates.clock[dates.valid])) <= 1 and (clocks := find_clocks(sheet, dates, used)):
        dates = with_clock(dates, column, clocks.times)
        counter, is_range = clocks.numbers, clocks.times.is_range
        timing.append(clocks.columns[0])
        used |= set(clocks.columns)
    used |= {other for other in sheet.columns if other.kind == "date" or holds_clock(other)}
    if dates.offset is None and (stated := _offset_column(sheet, dates.valid)):
        offset_column, offsets = stated
        dates = replace(dates, offset=offsets)
        used.add(offset_column)
    _explain_other_rows(sheet, timing, dates.valid, used, findings)
    if not dates.valid.any():
        raise DataError(f'{sheet.name}: no row has both a date and a time of day in "{timing[-1].name}"')
    days, is_dated, typical = midnights(sheet, column, dates, findings)
    dates = _alike_in_offsets(sheet, column, replace(dates, valid=is_dated), findings)

    notes = " ".join(" ".join(row) for row in sheet.head if re.search("(?i)zone", " ".join(row)))
    names = " ".join(time_column.name for time_column in timing)
    zone = dates.zone or zone_in_text(names) or (None if findings.source.timezone else zone_in_text(notes))
    clock_times, side = dates.clock, _side(timing[-1].name, is_range)
    if counter is not None:
        clock_times, side = np.zeros(len(days), dtype=int), "interval"
        clock_times[dates.valid] = interval_starts(
            sheet, days[dates.valid], counter[dates.valid], zone or findings.zone
        )
    elif side != "interval":
        clock_times, ends_at_midnight = _late_midnights(days, dates.clock, dates.valid)
        side = "end" if ends_at_midnight else side
    return Stamps(
        valid=dates.valid,
        times=days + clock_times,
        used=frozenset(used),
        offset=dates.offset,
        zone=zone,
        side=side,
        typical=typical,
        dotted=dates.dotted,
    )


def _alike_in_offsets(sheet: Sheet, column: Column, dates: Dates, findings: Findings) -> Dates:
    """Return the dates with an offset in all rows or in none. The fewer rows are left out, or refused."""
    if dates.offset is None or not (unstated := dates.valid & np.isnan(dates.offset)).any():
        return dates
    stated, total = dates.valid & ~unstated, int(dates.valid.sum())
    if findings.skips_bad_rows and stated.sum() < unstated.sum():
        odd, problem, dates = stated, "has an offset, and most rows have none", replace(dates, offset=None)
    else:
        odd, problem = unstated, "has no offset that is known, and other rows do"
    if odd.any():
        row = int(odd.argmax())
        findings.bad_rows(f'{sheet.place(row)}: "{column.text(row)}" {problem}', "", int(odd.sum()), total)
    return replace(dates, valid=dates.valid & ~odd)


def _offset_column(sheet: Sheet, rows: Bools) -> tuple[Column, Floats] | None:
    """Return a column that gives each row's zone, like EDT, and the offsets."""
    for column in sheet.columns:
        if column.is_text and re.search(r"(?i)time.?zone|zeitzone|^tz$|utc.?offset", column.name):
            codes, texts = column.codes()
            offsets = np.array([offset_minutes(text) for text in texts])[codes]
            if not np.isnan(offsets[rows]).any():
                return column, offsets
    return None


def _side(name: str, is_range: bool) -> Side | None:
    if is_range:
        return "interval"
    starts, ends = says(name, START), says(name, END)
    if starts == ends:
        return None
    return "start" if starts else "end"


def _late_midnights(days: Ints, clock: Ints, valid: Bools) -> tuple[Ints, bool]:
    """Return the times of day with a 00:00 that closes its day as 24:00, and whether the times mark interval ends.

    They do if days close at 24:00 and none opens at 00:00.
    """
    rows = np.flatnonzero(valid)
    rows = rows[::-1] if np.median(np.diff((days + clock)[rows], prepend=0)) < 0 else rows
    in_order = clock[rows]
    closing = (in_order[1:] == 0) & (in_order[:-1] >= 20 * HOUR.value) & (np.diff(days[rows]) == 0)
    closing &= np.append(np.diff(days[rows])[1:] != 0, True)[: len(closing)]
    if closing.sum() > 0.9 * (in_order == 0).sum():
        clock = clock.copy()
        clock[rows[1:][closing]] = DAY.value
        in_order = clock[rows]
    return clock, bool((in_order == DAY.value).any() and in_order[0] != DAY.value and not (in_order == 0).any())


def _explain_other_rows(
    sheet: Sheet, times: Sequence[Column], valid: Bools, used: set[Column], findings: Findings
) -> None:
    """Note the rows that have no time, or refuse them if they may hold readings."""
    others = np.flatnonzero(~valid)
    if not len(others):
        return
    cells = [column.texts.take(others) for column in sheet.columns]
    filled = np.any([np.array(pc.match_substring_regex(texts, r"^[^n]|^n[^a]")) for texts in cells], axis=0)
    numeric = [
        texts
        for column, texts in zip(sheet.columns, cells, strict=True)
        if column.kind == "number" and column not in used
    ]
    has_numbers = np.any(
        [np.array(pc.match_substring_regex(texts, r"^[-+(]?[\d.,' ]*\d")) for texts in numeric] or [~filled], axis=0
    )
    last = np.flatnonzero(valid)[-1] if valid.any() else -1
    header = {column.name for column in times}
    faults = []
    for at in np.flatnonzero(filled & has_numbers):
        row = others[at]
        text = " ".join(column.text(row) for column in times if column.cells[int(row)].is_valid).strip()
        is_summary = any(says(texts[at].as_py(), SUMMARY) for texts in cells[:5]) or times[0].text(row) in header - {""}
        is_footer = row > last and not (re.match(r"\W*\d", text) and not re.search(r" (-|to|bis) ", text))
        if not is_summary and not is_footer:
            problem = f'"{text}" is not a time' if text else "there are values, but no time"
            faults.append(f"{sheet.place(row)}: {problem}")
            if not findings.skips_bad_rows:
                break
    if faults:
        findings.bad_rows(faults[0], "correct or delete that row", len(faults), len(faults) + int(valid.sum()))
    if filled.any():
        first = int(filled.argmax())
        example = next(text for texts in cells if (text := texts[first].as_py()))[:40]
        findings.note(f'skipped {counted(filled.sum(), "row")} without a time, from "{example}" on')
