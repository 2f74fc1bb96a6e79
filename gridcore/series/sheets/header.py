"""Finding the first row of data among rows of text, and each column's name and unit in the header above it."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import accumulate, zip_longest

import pyarrow as pa

from gridcore.base.arrays import Ints
from gridcore.base.units import stated_unit, unit_in_name
from gridcore.base.words import ASPECT, TIME, says, words_of
from gridcore.errors import DataError
from gridcore.series.findings import Findings, counted
from gridcore.series.sheets.cells import CellKind, kind_of, tidy
from gridcore.series.sheets.sheet import MOST_COLUMNS, Column, Sheet, commonest_kind

#: The data must begin within this number of rows.
TOP_ROWS = 1000
_HEADER_ROWS = 10
_TELLING_CELLS = 40

Rows = Sequence[Sequence[str]]


class NoSeriesError(DataError):
    """A file or a sheet holds nothing that looks like a time series."""


def first_data_row(name: str, rows: Rows) -> int:
    """Return the index of the first row whose cells are of the same kinds as those further down."""
    filled = [number for number, row in enumerate(rows) if any(cell.strip() for cell in row)]
    if not filled:
        raise NoSeriesError(f"{name} is empty")

    def kinds_of(number: int) -> list[CellKind]:
        return [kind_of(cell) for cell in rows[number][:_TELLING_CELLS]]

    sample = [kinds_of(number) for number in filled[:: max(len(filled) // 50, 1)]]
    numeric = [kinds for kinds in sample if "number" in kinds or "date" in kinds]
    if not numeric:
        raise NoSeriesError(f"{name} has no rows of times and numbers in its first {counted(len(rows), 'line')}")
    usual = [commonest_kind(column) for column in zip_longest(*numeric[len(numeric) // 2 :], fillvalue="empty")]
    key = usual.index("date" if "date" in usual else "number") if {"date", "number"} & set(usual) else 0
    values = [position for position, kind in enumerate(usual) if kind == "number" and position != key]

    def is_timed(number: int) -> bool:
        return kinds_of(number)[key : key + 1] == [usual[key]]

    def value_kinds(number: int) -> list[CellKind]:
        kinds = kinds_of(number)
        return [kinds[position] if position < len(kinds) else "empty" for position in values]

    def is_header(number: int) -> bool:
        return not is_timed(number) and len(rows[number]) > key and set(value_kinds(number)) == {"text"}

    def is_complete(number: int) -> bool:
        found = value_kinds(number)
        return is_timed(number) and (found.count("number") > (len(values) / 2 if usual[key] == "number" else 0))

    at = next((i for i, number in enumerate(filled) if is_complete(number)), None)
    at = next((i for i, number in enumerate(filled) if is_timed(number)), 0) if at is None else at
    # A title can look like data, as in "01.02.2024;12345". The header then follows it.
    later_header = next((i for i in range(at + 1, min(at + 4, len(filled) - 1)) if is_header(filled[i])), None)
    if later_header and not any(is_header(number) for number in filled[:at]):
        at = next((i for i in range(later_header, len(filled)) if is_timed(filled[i])), at)

    def belongs(number: int) -> bool:
        if is_timed(number):
            return usual[key] == "date" or len(rows[number]) >= len(usual)
        # A row with a garbled time must be refused with the data, and not pass for a header.
        is_garbled = len(rows[number]) > key and re.match(r"\W*\d", rows[number][key]) is not None
        return is_garbled and number != filled[0] and set(value_kinds(number)) == {"number"} and usual[key] == "date"

    while at and belongs(filled[at - 1]):
        at -= 1
    return filled[at]


def build_sheet(
    name: str, head: Rows, cells: Sequence[pa.Array], lines: Ints, findings: Findings, separator: str = ""
) -> Sheet:
    """Return a sheet of text columns, with the names and units that its header gives them.

    Parameters
    ----------
    head
        The rows above the data. They may hold titles, several rows of names, and a row of units.
    cells
        The data, as one array of texts for each column.
    lines
        The line number in the file of each row of data.
    """
    if len(cells) > MOST_COLUMNS:
        raise DataError(f"{name} has {len(cells):,} columns, and the limit is {MOST_COLUMNS:,}")
    head = [[_label(cell) for cell in row] for row in head if any(cell.strip() for cell in row)]
    empty_columns = _named_width(head[-1:], len(cells)) - len(cells)
    cells = [*cells, *(pa.repeat("", len(lines)) for _ in range(empty_columns))]
    kinds = [Column("", column).kind for column in cells]
    values = [position for position, kind in enumerate(kinds) if kind == "number"] or list(range(len(cells)))
    times = [position for position, kind in enumerate(kinds) if kind in ("date", "clock")] or [0]
    rows = [[*row, *[""] * len(cells)][: len(cells)] for row in head[-_HEADER_ROWS:]]

    def holds_units(row: Sequence[str]) -> bool:
        given = [row[position] for position in values if row[position] and position not in times]
        units = sum(bool(stated_unit(cell) or re.fullmatch(r"\[.*\]|-", cell)) for cell in given)
        return units > len(given) / 2

    def merit(number: int) -> tuple[bool, int, bool, int]:
        """Return a key by which the header row that best names the columns sorts last."""
        names = {rows[number][position] for position in values} - {""}
        names = {name for name in names if not (words := words_of(name)) or not ASPECT.issuperset(words)}
        names_time = bool(names) and any(says(rows[number][position], TIME) for position in times)
        return number != units_row, len(names), names_time, number

    units_row = next((number for number in reversed(range(len(rows))) if holds_units(rows[number])), None)
    candidates = [number for number, row in enumerate(rows) if any(row[p] for p in values if p not in times or p)]
    if len(candidates) > 1 and units_row in candidates and not _is_full(rows, candidates, units_row, values):
        candidates = [units_row]
    if not candidates:
        if rows and not any(says(rows[-1][position], TIME) for position in times):
            findings.note("found no header, so the columns are numbered")
        names = rows[-1] if rows and len(cells) == 1 else [""] * len(cells)
        header_width = len(head[-1]) if head and says(head[-1][0], TIME) else len(cells)
    else:
        # What stands above the row that names the time column, with a label of its own there, is a note.
        named = max((n for n in candidates if n != units_row and merit(n)[2]), default=0)
        candidates = [number for number in candidates if number >= named or not _is_note(rows[number], times, values)]
        best = max(candidates, key=merit)
        names = _distinguished(rows[best], [(number < best, rows[number]) for number in candidates if number != best])
        # Other rows name what this one leaves open, and say more about the time, such as its zone.
        for position in range(len(cells)):
            below = [row[position] for row in rows[best + 1 :] if row[position]]
            above = [rows[number][position] for number in candidates if number < best and rows[number][position]]
            if position in times:
                names[position] = " ".join([names[position], *below]).strip()
            names[position] = names[position] or next(iter(below + above[::-1]), "")
        header_width = max(len(row) for row in head[best - len(rows) :])
        if titles := len(head) - len(rows) + min(candidates):
            findings.note(f"skipped {counted(titles, 'line')} above the header")
    columns = []
    for position, column in enumerate(cells):
        stated = None if units_row is None else stated_unit(rows[units_row][position])
        unit = stated or unit_in_name(names[position])
        columns.append(Column(names[position], column, unit, is_surplus=position >= header_width))
    return Sheet(name, columns, lines, head, separator)


def _named_width(last: Rows, width: int) -> int:
    """Return the number of columns, counting those that the header's last row names but no row of data reaches."""
    named = max((position + 1 for row in last for position, cell in enumerate(row) if cell), default=0)
    return min(max(width, named), 2 * width)


def _label(cell: str) -> str:
    """Return a header's cell on one line, and without the apostrophe that keeps it from being a formula."""
    return re.sub(r"^'(?=\s*[=+\-@])", "", re.sub(r"\s*\n\s*", " ", tidy(cell)))


def _is_full(rows: Rows, candidates: Sequence[int], units_row: int, values: Sequence[int]) -> bool:
    """Return whether some row other than that of the units has names for the values."""
    return any(
        sum(kind_of(rows[number][position]) == "text" for position in values) >= len(values) / 2
        for number in candidates
        if number != units_row
    )


def _is_note(row: Sequence[str], times: Sequence[int], values: Sequence[int]) -> bool:
    return bool(row[times[0]]) and len({row[position] for position in values} - {""}) < 2


def _filled_from_left(left: str, cell: str) -> str:
    """Return a cell, or its left neighbour if it is empty: a merged cell is written only in its first column."""
    return cell or left


def _distinguished(names: Sequence[str], others: Sequence[tuple[bool, Sequence[str]]]) -> list[str]:
    """Return the names, with repeated ones extended by the cells of other header rows that tell them apart.

    `others` holds each of those rows with whether it lies above the row of names.
    """
    result = list(names)
    above = [(is_above, row) for is_above, row in reversed(others) if is_above]
    below = [(is_above, row) for is_above, row in others if not is_above]
    for is_above, row in above + below:
        spanning = list(accumulate(row, _filled_from_left)) if is_above else row
        for name, count in Counter(result).items():
            if count == 1 or not name or kind_of(name) == "clock":
                continue
            positions = [position for position, other_name in enumerate(result) if other_name == name]
            if len({spanning[position] for position in positions}) > 1:
                for position in positions:
                    pair = (spanning[position], name) if is_above else (name, spanning[position])
                    result[position] = " ".join(pair).strip()
    return result
