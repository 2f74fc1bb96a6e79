"""Opening files and DataFrames as sheets. A file's format is told from its content, not from its name."""

import datetime as dt
import io
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from gridcore.base.units import unit_in_name
from gridcore.errors import DataError, listing, suggestion
from gridcore.io.text import MEGABYTE, decode, too_large
from gridcore.series.findings import Findings
from gridcore.series.formats.delimited import read_delimited
from gridcore.series.formats.json_tables import json_table
from gridcore.series.formats.torn_lines import without_torn_lines
from gridcore.series.sheets.header import TOP_ROWS, NoSeriesError, build_sheet, first_data_row
from gridcore.series.sheets.sheet import MOST_CELLS, MOST_COLUMNS, Column, Sheet

MOST_BYTES = 512 * MEGABYTE
#: Cells of xlsx and JSON pass through Python objects, which take far more memory.
MOST_JSON_BYTES = 128 * MEGABYTE
_MOST_WORKBOOK_CELLS = 20_000_000


def read_sheets(name: str, content: bytes, findings: Findings) -> list[Sheet]:
    """Return the tables in a Parquet, xlsx, JSON or delimited file. Only a workbook can have more than one."""
    if content.startswith(b"PAR1"):
        return [_parquet(name, content)]
    if content.startswith(b"PK\x03\x04"):
        return _workbook(name, content, findings)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError(f"{name} is an old or a password-protected workbook; save it as xlsx or CSV")
    try:
        text = decode(content, findings.source.encoding, findings.note)
    except UnicodeError as error:
        raise DataError(f"{name} cannot be decoded ({error}); set data.encoding") from None
    if findings.skips_bad_rows:
        text = without_torn_lines(name, text, findings)
    start = text[:200].lstrip()
    if start.startswith("<"):
        raise DataError(f"{name} holds HTML or XML, not a table; export it as CSV")
    if start.startswith("{") or (start.startswith("[") and start[1:].lstrip()[:1] in '[{]"'):
        if len(content) > MOST_JSON_BYTES:
            raise too_large(name, MOST_JSON_BYTES, DataError, " for JSON")
        names, rows, units = json_table(name, text)
        if names is None:
            return [_sheet_of_rows(name, rows, findings)]
        cells = [pa.array(map(_text, column), pa.string(), size=len(rows)) for column in zip_longest(*rows)]
        columns = [
            Column(key, column_cells, units.get(key) or unit_in_name(key))
            for key, column_cells in zip(names, cells, strict=False)
        ]
        return [Sheet(name, columns, np.arange(len(rows)) + 1)]
    return [read_delimited(name, text, findings)]


def sheet_of_frame(name: str, frame: pd.DataFrame) -> Sheet:
    """Return a DataFrame as a sheet, with its index as the first columns. Units may be given in `attrs["units"]`."""
    if frame.empty:
        raise NoSeriesError(f"{name} is empty")
    units, index = frame.attrs.get("units"), frame.index
    levels = [] if isinstance(index, pd.RangeIndex) else [index.get_level_values(i) for i in range(index.nlevels)]
    columns = []
    for label, values in [*((level.name or "", level) for level in levels), *frame.items()]:
        title = " ".join(map(str, label)).strip() if isinstance(label, tuple) else str(label)
        unit = units.get(title) if isinstance(units, dict) else None
        columns.append(Column(title, _typed(pd.Series(values)), str(unit) if unit else unit_in_name(title)))
    return Sheet(name, columns, np.arange(len(frame)) + 1)


def _typed(values: pd.Series) -> pa.Array:
    """Return a pandas column as an Arrow array of timestamps, floats or texts."""
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.start_time
    if pd.api.types.is_datetime64_any_dtype(values):
        zone = getattr(values.dtype, "tz", None)
        # Arrow cannot name the zones of every library.
        return pa.array(values.dt.tz_convert("UTC") if zone and "tzfile" in str(zone) else values)
    if pd.api.types.is_numeric_dtype(values) and not pd.api.types.is_complex_dtype(values):
        return pa.array(values.to_numpy(dtype=float, na_value=np.nan))
    if isinstance(values.dtype, pd.CategoricalDtype):
        return pa.array([*map(_text, values.cat.categories), ""]).take(
            values.cat.codes % (len(values.cat.categories) + 1)
        )
    return pa.array(map(_text, values), pa.string(), size=len(values))


def _parquet(name: str, content: bytes) -> Sheet:
    try:
        about = pq.read_metadata(pa.BufferReader(content))
        if about.num_rows * about.num_columns > MOST_CELLS or about.num_columns > MOST_COLUMNS:
            raise DataError(f"{name} has more than the limit of {MOST_COLUMNS:,} columns or {MOST_CELLS:,} cells")
        if sum(about.row_group(group).total_byte_size for group in range(about.num_row_groups)) > 2 * MOST_BYTES:
            raise too_large(name, 2 * MOST_BYTES, DataError, " when unpacked")
        frame = pd.read_parquet(io.BytesIO(content), use_threads=False)
    except (OSError, ValueError, TypeError, KeyError, pa.ArrowException) as error:
        raise DataError(f"{name} is a damaged or incomplete Parquet file: {error}") from None
    return sheet_of_frame(name, frame)


def _workbook(name: str, content: bytes, findings: Findings) -> list[Sheet]:
    sheets, wanted, titles = {}, findings.source.sheet, []
    for title, rows in _worksheets(name, content):
        titles.append(title)
        if wanted in (None, title):
            try:
                sheet = _sheet_of_rows(f'{name}, sheet "{title}"', list(rows), findings)
            except NoSeriesError:
                continue
            sheets[title] = sheet
    if wanted is not None and wanted not in titles:
        raise DataError(f'{name} has no sheet "{wanted}"; {suggestion(wanted, titles)}')
    if not sheets:
        raise NoSeriesError(f"{name} has no sheet with rows of times and numbers")
    longest = max(len(sheet.lines) for sheet in sheets.values())
    # A cover sheet has a date and a meter number too.
    sheets = {title: sheet for title, sheet in sheets.items() if len(sheet.lines) > min(longest / 2, 20)}
    if len({tuple(column.name for column in sheet.columns) for sheet in sheets.values()}) > 1:
        raise DataError(f"{name} has different tables on the sheets {listing(sheets)}; choose one with data.sheet")
    if len(titles) == 1:
        return [replace(sheet, name=name) for sheet in sheets.values()]
    findings.note(f"read the sheet {listing(sheets)} of {len(titles)}")
    return list(sheets.values())


def _worksheets(name: str, content: bytes) -> Iterator[tuple[str, Iterable[Sequence[Any]]]]:
    """Yield the title and the rows of each worksheet in an xlsx file."""
    import openpyxl

    def damaged() -> DataError:
        return DataError(f"{name} is a damaged workbook, or another kind of archive; unpack it, or export it again")

    def rows_of(sheet: Any) -> Iterator[Sequence[Any]]:
        sheet.reset_dimensions()  # files often state a wrong size
        width = 0
        try:
            for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
                width = max(width, len(row))
                if number * width > _MOST_WORKBOOK_CELLS:
                    raise DataError(f"{name} has more than the limit of {_MOST_WORKBOOK_CELLS:,} cells for xlsx")
                yield row
        except DataError:
            raise
        except Exception:  # openpyxl lets every kind of error through
            raise damaged() from None

    with warnings.catch_warnings(action="ignore"):
        try:
            if sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(content)).infolist()) > MOST_BYTES:
                raise too_large(name, MOST_BYTES, DataError, " when unpacked")
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True, keep_links=False)
        except DataError:
            raise
        except Exception:
            raise damaged() from None
        for sheet in book.worksheets:
            yield sheet.title, rows_of(sheet)


def _sheet_of_rows(name: str, rows: Sequence[Sequence[Any]], findings: Findings) -> Sheet:
    top = [[_text(cell) for cell in row] for row in rows[:TOP_ROWS]]
    first = first_data_row(name, top)
    cells = [pa.array([_text(cell) for cell in column], pa.string()) for column in zip_longest(*rows[first:])]
    # A column without a title is no sign of a split cell here, as it is in CSV.
    head = [[*row, *[""] * (len(cells) - len(row))] for row in top[:first]]
    return build_sheet(name, head, cells, np.arange(first, len(rows)) + 1, findings)


def _text(cell: Any) -> str:
    """Return a typed cell as text that can be read in one way only."""
    if isinstance(cell, str):
        return cell if cell.isascii() else cell.encode(errors="replace").decode()
    if cell is None or cell is pd.NA or cell is pd.NaT:
        return ""
    if isinstance(cell, float):
        text = repr(float(cell))
        if text.endswith(".0"):
            return text[:-2]
        # The exponent keeps the dot of 1.234 from passing for a thousands mark. "nan" and "inf" need none.
        return text if "e" in text or "n" in text else f"{text}e0"
    if isinstance(cell, dt.datetime) and cell.date() == dt.date(1900, 1, 1) and cell.time() == dt.time():
        return "24:00"  # as a spreadsheet stores it
    if isinstance(cell, dt.timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60:02d}:{minutes % 60:02d}:{seconds:02d}"
    return str(cell)
