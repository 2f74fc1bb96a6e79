"""Turning a sheet into blocks of readings, whether it is a wide table, a long one, or has a row per day."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow.compute as pc

from gridcore.base.arrays import Floats, Ints
from gridcore.base.clock import DAY
from gridcore.base.words import IDENTIFIER, UNIT, says
from gridcore.errors import DataError, listing
from gridcore.series.findings import Findings
from gridcore.series.shapes.block import ReadingBlock
from gridcore.series.shapes.long_tables import by_name, naming_columns
from gridcore.series.sheets.numbers import read_numbers
from gridcore.series.sheets.sheet import Column, Sheet
from gridcore.series.timestamps.intervals import interval_columns, interval_starts
from gridcore.series.timestamps.stamps import Side, Stamps, find_stamps

_ROW_NUMBER_NAMES = ("", "#", "index", "nr", "nr.", "no.", "row")


def read_blocks(sheet: Sheet, findings: Findings) -> list[ReadingBlock]:
    """Return a sheet's numeric columns with their times: one block, or one for each series of a long table."""
    stamps = find_stamps(sheet, findings)
    columns = [column for column in sheet.columns if column not in stamps.used]
    rows = np.flatnonzero(stamps.valid)
    is_daily = not (stamps.times[rows] % DAY.value).any()
    intervals, clocks, is_range = interval_columns(columns) if is_daily else ([], None, False)
    for column in columns:
        if column.is_surplus and column not in intervals:
            stamps = _without_surplus(sheet, column, stamps, findings)
            rows = np.flatnonzero(stamps.valid)
    others = [column for column in columns if column not in intervals and not column.is_surplus]
    labels = naming_columns(others, rows, stamps.times[rows])
    unit_column = next((column for column in others if says(column.name, UNIT) and column.kind == "text"), None)
    others = [column for column in others if column not in labels and column is not unit_column]
    if codes := [column for column in others if _is_identifier(column, rows)]:
        others = [column for column in others if column not in codes]
        findings.note(f"left out the identifier {listing(column.name for column in codes)}")
    numbers = read_numbers(sheet, intervals or others, stamps.valid, findings, dotted_dates=stamps.dotted)

    if intervals:
        if unread := [column.name for column in intervals if column not in numbers]:
            raise DataError(f"{sheet.name}: the column {listing(unread, 3)} holds no numbers")
        cells = np.column_stack([numbers[column].values[rows] for column in intervals])
        block = _by_day(sheet, stamps, rows, cells, clocks, findings, is_range=is_range)
        block = replace(block, units={"value": unit} if (unit := numbers[intervals[0]].unit) else {})
    else:
        kept = [column for column, parsed in numbers.items() if not _is_filler(column, parsed.values[rows])]
        names = _distinct_names(
            [column.name or f"column {sheet.columns.index(column) + 1}" for column in kept], findings
        )
        every = slice(None) if stamps.valid.all() else rows
        values = {name: numbers[column].values[every] for name, column in zip(names, kept, strict=True)}
        units = {name: unit for name, column in zip(names, kept, strict=True) if (unit := numbers[column].unit)}
        block = ReadingBlock(sheet, rows, stamps.times[rows], stamps, values, units)
    if left_out := [column.name for column in others if column not in numbers and column.name]:
        findings.note(
            f"left out {listing(left_out, 5)}, which {'are no intervals' if intervals else 'hold no numbers'}"
        )
    if not block.values:
        raise DataError(f"{sheet.name} has times, but no column of numbers")
    return list(by_name(block, labels, unit_column, findings))


def _without_surplus(sheet: Sheet, column: Column, stamps: Stamps, findings: Findings) -> Stamps:
    """Leave out or refuse the rows of data with a cell in this column, which lies past the end of the header."""
    if (filled := np.array(pc.not_equal(column.texts, "")) & stamps.valid).any():
        hint = "if its numbers have decimal commas, export it with semicolons" if sheet.separator == "," else "name it"
        row = int(filled.argmax())
        fault = f'{sheet.place(row)}: "{column.text(row)}" stands past the last column of the header'
        findings.bad_rows(fault, hint, int(filled.sum()), int(stamps.valid.sum()))
    return replace(stamps, valid=stamps.valid & ~filled)


def _is_identifier(column: Column, rows: Ints) -> bool:
    """Return whether a column holds a meter's number or the like. A series that is only named after one varies."""
    is_named_so = column.kind == "number" and not column.unit and says(column.name, IDENTIFIER)
    return (
        is_named_so
        and len(column.codes(rows)[1]) <= max(len(rows) / 100, 2)
        and column.texts[int(rows[0])].as_py() != "0"
    )


def _is_filler(column: Column, values: Floats) -> bool:
    """Return whether a column only numbers the rows, or is what a separator at the end of each line leaves."""
    is_nameless = column.name.lower() in _ROW_NUMBER_NAMES or column.name.startswith("Unnamed: ")
    return is_nameless and bool(np.isnan(values).all() or (values[0] in (0, 1) and (np.diff(values) == 1).all()))


def _distinct_names(names: Sequence[str], findings: Findings) -> list[str]:
    """Return the names with repeated ones numbered, as in "load (2)". "time" is reserved for the index."""
    result, seen = list[str](), Counter[str]({"time": 1})
    for name in names:
        seen[name] += 1
        while seen[name] > 1 and f"{name} ({seen[name]})" in names:
            seen[name] += 1
        result.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    if renamed := [new for new, old in zip(result, names, strict=True) if new != old]:
        findings.note(f"numbered the names that repeat: {listing(renamed, 3)}")
    return result


def _by_day(
    sheet: Sheet, stamps: Stamps, rows: Ints, cells: Floats, clocks: Ints | None, findings: Findings, *, is_range: bool
) -> ReadingBlock:
    """Unroll a table with a row per day into one column, "value".

    `cells` has the shape (days, intervals). `clocks` has the intervals' times of day in nanoseconds, or is None if they
    are numbered.
    """
    days, width = stamps.times[rows], cells.shape[1]
    if len(days) > 1 and days[0] > days[-1]:
        rows, days, cells = rows[::-1], days[::-1], cells[::-1]
    filled = ~np.isnan(cells)
    side: Side | None = "interval" if is_range else None
    if clocks is not None and clocks[0] > 0 and clocks[-1] % DAY.value == 0:
        clocks, side = np.append(clocks[:-1], DAY.value), "end"
    step = 0 if clocks is None else int(np.median(np.diff(clocks)))
    is_whole_day = clocks is None or (len(clocks) * step == DAY.value and (np.diff(clocks) == step).all())
    if is_whole_day:
        numbers = np.tile(np.arange(1, width + 1), len(days))
        times = interval_starts(
            sheet,
            days.repeat(width),
            numbers,
            stamps.zone or findings.zone,
            filled=filled.ravel(),
            per_day=0 if clocks is None else len(clocks),
        )
        if clocks is None or side == "end":
            side = "interval"
        else:
            times = times + clocks[0]
        # The cells past a day's last interval are no gaps.
        present = filled.ravel() | (times < DAY.value)
    elif clocks is not None and len(clocks) == width:
        times, present = np.tile(clocks, len(days)), np.ones(cells.size, dtype=bool)
    else:
        raise DataError(f"{sheet.name} has rows with more cells than its header has times")
    findings.note('read a row per day with a column per interval, as the column "value"')
    block = ReadingBlock(
        sheet=sheet,
        rows=rows.repeat(width),
        times=days.repeat(width) + times,
        stamps=replace(stamps, side=side, padded=True),
        values={"value": cells.ravel()},
        units={},
    )
    return block.taken(present)
