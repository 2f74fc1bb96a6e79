"""Finding the column of a sheet that holds the dates."""

import re

import numpy as np
import pyarrow.compute as pc

from gridcore.base.clock import DAY
from gridcore.base.words import END, PART_QUALIFIERS, PARTS, TIME, says, words_of
from gridcore.errors import DataError, listing, suggestion
from gridcore.series.findings import Findings
from gridcore.series.sheets.cells import SECOND
from gridcore.series.sheets.header import NoSeriesError
from gridcore.series.sheets.numbers import plain_numbers
from gridcore.series.sheets.sheet import Column, Sheet
from gridcore.series.timestamps.dates import Dates, read_dates
from gridcore.series.timestamps.zones import zone_in_text


def part_columns(sheet: Sheet) -> dict[str, Column]:
    """Return the columns that hold one part of a time, such as the month, by that part."""
    found: dict[str, Column] = {}
    for column in reversed(sheet.columns):
        words = set(words_of(column.name)) - PART_QUALIFIERS
        if len(words) == 1 and column.kind == "number" and not re.search(r"\d", column.name):
            found |= {part: column for part, vocabulary in PARTS.items() if words <= vocabulary}
    return found


def names_time(column: Column) -> bool:
    """Return whether a column's name has only words about time: "start" does, and "power from grid" does not."""
    words = words_of(column.name)
    return bool(words) and (TIME | PART_QUALIFIERS | {"s", "ms", "ns"}).issuperset(words)


def holds_clock(column: Column) -> bool:
    """Return whether a column holds times of day without dates."""
    if column.kind == "clock" or not column.is_text:
        return column.kind == "clock"
    first = [text for text in map(str.strip, column.cells[:20].to_pylist()) if text][:3] or [""]
    if all(re.match(r"(1899-12-3\d|1900-01-01)[ T]\d", text) for text in first):  # a spreadsheet's day 0
        return True
    return names_time(column) and all(re.fullmatch(r"\d\d?\.[0-5]\d(?: ?[-–].*)?|\d\d? ?[-–] ?\d\d?", t) for t in first)


def date_column(sheet: Sheet, findings: Findings) -> tuple[Column, Dates, set[Column]]:
    """Return the column that holds the dates, its parsed dates, and all columns that hold dates or their parts."""
    chosen, parts = _candidates(sheet, findings), part_columns(sheet)
    if not chosen and {"month", "day"} <= parts.keys():
        held = [parts[part] for part in ("year", "month", "day") if part in parts]
        years = plain_numbers(parts["year"]) if "year" in parts else np.zeros(len(sheet.lines))
        numbers = np.array([years, plain_numbers(parts["month"]), plain_numbers(parts["day"])])
        year, month, day = np.nan_to_num(numbers).clip(0, 1e6).astype(int)
        year = np.where((year < 100) & ("year" in parts), year + np.where(year < 70, 2000, 1900), year)
        return held[0], Dates(np.isfinite(numbers).all(axis=0), year, month, day, clock=np.zeros_like(day)), set(held)
    chosen = chosen or [column for column in sheet.columns[:2] if _counts_time(column, findings, strictly=True)][:1]
    if len(chosen) > 1:
        distinct = [pc.count_distinct(column.cells).as_py() for column in chosen]
        finest = [column for column, count in zip(chosen, distinct, strict=True) if 2 * count > max(distinct)]
        # Universal time comes first, since it repeats no hour.
        first = min(finest, key=lambda c: (says(c.name, END), zone_in_text(c.name) != "UTC" and c.kind == "date"))
        chosen.sort(key=lambda column: column is not first)
        if others := [column.name for column in chosen[1:] if not says(column.name, END)]:
            findings.note(f'assumed data.time="{first.name}", and left out {listing(others)}')
    dates = read_dates(sheet, chosen[0], findings) if chosen else None
    if dates is None or not dates.valid.any():
        first_row = " | ".join(column.text(0) for column in sheet.columns[:4])
        raise NoSeriesError(
            f'{sheet.name} has no column of dates; its first row is "{first_row}". Dates are written like '
            "2024-01-31 13:00 or 31.01.2024 13:00, and data.time=COLUMN names their column"
        )
    return chosen[0], dates, set(chosen)


def _candidates(sheet: Sheet, findings: Findings) -> list[Column]:
    if (wanted := findings.source.time) is not None:
        if chosen := [column for column in sheet.columns if column.name == wanted]:
            return chosen
        hint = suggestion(wanted, (column.name for column in sheet.columns))
        raise DataError(f'{sheet.name} has no column "{wanted}"; {hint}')
    dated = [column for column in sheet.columns if column.kind == "date" and not holds_clock(column)]
    return dated + [c for c in sheet.columns if names_time(c) and _counts_time(c, findings, strictly=bool(dated))]


def _counts_time(column: Column, findings: Findings, *, strictly: bool = False) -> bool:
    """Return whether a column's numbers are dates. With `strictly`, they must advance by a step that divides a day."""
    if column.kind != "number":
        return False
    sample = Column(column.name, column.cells[:500])
    dates = read_dates(Sheet("", [sample], np.arange(500)), sample, Findings(findings.source))
    if dates is None or not strictly:
        return dates is not None
    steps = np.diff(np.unique(((dates.month * 31 + dates.day) * DAY.value + dates.clock)[dates.valid]))
    usual = np.median(steps) if len(steps) else 0
    step = round(usual / SECOND, -1 if usual > 60 * SECOND else 0) * SECOND
    return bool(step and DAY.value % step == 0 and (np.abs(steps - usual) < usual / 20).mean() > 0.7)
