"""Reading CSV and other delimited text, whose separator is found from its content."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.csv

from gridcore.base.arrays import Ints
from gridcore.errors import DataError
from gridcore.series.findings import Findings
from gridcore.series.sheets.cells import kind_of
from gridcore.series.sheets.header import TOP_ROWS, build_sheet, first_data_row
from gridcore.series.sheets.sheet import MOST_CELLS, MOST_COLUMNS, Sheet

_SEPARATORS = "\t;|, "
_TOP_CHARACTERS = 2_000_000


def read_delimited(name: str, text: str, findings: Findings) -> Sheet:
    """Return the table in a text whose cells are separated by tabs, semicolons, bars, commas or spaces."""
    if "\0" in text[:_TOP_CHARACTERS]:
        raise DataError(f"{name} is not text, xlsx or Parquet; export it as one of those")
    top = text[:_TOP_CHARACTERS].split("\n", TOP_ROWS)
    top = top[:-1] if len(top) > TOP_ROWS or len(text) > _TOP_CHARACTERS else top
    if not top:
        raise DataError(f"{name}, line 1: longer than the limit of {_TOP_CHARACTERS:,} characters")
    if _is_quoted_whole(top):
        text = "\n".join(line[1:-1].replace('""', '"') if line[:1] == '"' else line for line in text.split("\n"))
        return read_delimited(name, text, findings)
    declared = re.match(r'"?sep=(.)', top[0])
    separator = declared[1] if declared else max(_SEPARATORS, key=lambda candidate: _fit(top, candidate))
    numbered = list(_rows(name, "\n".join(top), separator, 0))
    rows = [[] if declared and line == 1 else row for line, row in numbered]
    first = first_data_row(name, rows)
    skipped_lines = numbered[first][0] - 1
    body = text[sum(len(line) + 1 for line in top[:skipped_lines]) :]
    if not body.endswith("\n") and len(rows) > first + 1:
        body = _without_cut_row(body, separator, len(rows[first]), findings)
    cells, lines = _even_rows(body, separator, len(rows[first])) or _uneven_rows(name, body, separator, skipped_lines)
    return build_sheet(name, rows[:first], cells, lines + skipped_lines, findings, separator)


def _is_quoted_whole(top: list[str]) -> bool:
    """Return whether a spreadsheet has saved each line as one cell."""
    lines = [line for line in top[-20:] if line]
    return bool(lines) and all(re.fullmatch(r'"(?:[^"]|"")*[,;\t](?:[^"]|"")*"', line) for line in lines)


def _fit(top: list[str], separator: str) -> int:
    """Return a score for a separator: how much of a sample of the lines it splits into times and numbers."""
    fit = 0
    for line in top[:: max(len(top) // 25, 1)]:
        cells = next(csv.reader([line[:600]], delimiter=separator, skipinitialspace=True), [])
        if len(cells) > 1:
            fit += sum(len(cell.replace(" ", "")) + 1 for cell in cells if kind_of(cell) != "text") - len(cells) // 2
    return fit if separator != " " else fit * 2 // 3  # it splits times and names too, so it must be clearly better


def _rows(name: str, text: str, separator: str, lines_before: int) -> Iterator[tuple[int, list[str]]]:
    """Yield the line on which each row begins, and its cells."""
    if separator == " ":
        text = re.sub(r"(?m)^ +| +$", "", text)
    reader, line = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True), 1
    try:
        for row in reader:
            if reader.line_num - line > 5 or (lines_before and reader.line_num > line and _swallowed_rows(row)):
                raise csv.Error("a quotation mark is never closed")
            yield line, row
            line = reader.line_num + 1
    except csv.Error as error:
        problem = "a quotation mark is never closed" if "field limit" in str(error) else error
        raise DataError(f"{name}, line {lines_before + line}: {problem}") from None


def _swallowed_rows(row: list[str]) -> bool:
    """Return whether an unclosed quotation mark has pulled further rows of data into a cell."""
    return any(re.search(r"\n\d+[-./]\d+[-./]\d+.*[,;\t]", cell) for cell in row)


def _without_cut_row(body: str, separator: str, width: int, findings: Findings) -> str:
    """Leave out a last row that a download or a logger has not finished."""
    rest, _, last = body.rpartition("\n")
    before = rest[rest.rfind("\n") + 1 :]
    if last.count(separator) < before.count(separator) == width - 1 and last[:1] == before[:1] and last[:1].isdigit():
        findings.note(f'left out the last line, which is cut off: "{last[:60]}"')
        return rest
    return body


def _even_rows(body: str, separator: str, width: int) -> tuple[list[pa.Array], Ints] | None:
    """Return the columns and the line number of each row, split quickly by Arrow.

    Returns None if a row of data does not have `width` cells, or has a quirk in its quotes.
    """
    if separator == " " or not separator.isascii() or width > MOST_COLUMNS or f'{separator} "' in body[:10_000]:
        return None
    skipped: list[int] = []

    def skip_notes(row: pa.csv.InvalidRow) -> str:
        skipped.append(row.number - 1)
        return "error" if re.match(r"\W*\d", row.text) or row.actual_columns > width / 2 + 1 else "skip"

    names = [str(position) for position in range(width)]
    try:
        table = pa.csv.read_csv(
            pa.BufferReader(body.encode()),
            pa.csv.ReadOptions(column_names=names, use_threads=False, block_size=1 << 24),
            pa.csv.ParseOptions(delimiter=separator, ignore_empty_lines=False, invalid_row_handler=skip_notes),
            pa.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    count = len(table) + len(skipped)
    # A stray quotation mark joins lines, and a short row in the middle may be data.
    if count != body.count("\n") + (not body.endswith("\n")) or (skipped and skipped[0] < count - TOP_ROWS // 10):
        return None
    if skipped and any(
        re.search(r"\d\d:\d\d.*" + re.escape(separator), line) for line in _last(body, count - skipped[0])
    ):
        return None
    return [column.combine_chunks() for column in table.columns], 1 + np.delete(np.arange(count), skipped)


def _last(body: str, count: int) -> list[str]:
    return body[-200_000:].rstrip("\n").split("\n")[-count:]


def _uneven_rows(name: str, body: str, separator: str, lines_before: int) -> tuple[list[pa.Array], Ints]:
    """Return the columns and the line number of each row, split slowly. Short rows are padded with empty cells."""
    rows, lines = _rows(name, body, separator, lines_before), list[int]()
    chunks: list[list[pa.Array]] = []
    while batch := list(islice(rows, 20_000)):
        width = max(len(chunks), *(len(row) for _, row in batch))
        if width > MOST_COLUMNS or width * (len(lines) + len(batch)) > MOST_CELLS:
            raise DataError(f"{name} has more than the limit of {MOST_COLUMNS:,} columns or {MOST_CELLS:,} cells")
        chunks += [[pa.repeat("", len(lines))] for _ in range(width - len(chunks))]
        for position, chunk in enumerate(chunks):
            chunk.append(pa.array([row[position] if position < len(row) else "" for _, row in batch], pa.string()))
        lines += [line for line, _ in batch]
    return [pa.concat_arrays(chunk) for chunk in chunks], np.array(lines)
