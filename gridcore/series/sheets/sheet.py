"""A table as its file holds it: named columns of cells that are not yet parsed as times or numbers."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gridcore.base.arrays import Ints
from gridcore.series.sheets.cells import LOOKALIKES, CellKind, kind_of

MOST_COLUMNS = 10_000
MOST_CELLS = 100_000_000
_SAMPLE = 60


@dataclass(frozen=True, eq=False)
class Column:
    """One column of a sheet, with the name and the unit from its header. Columns compare by identity."""

    name: str
    #: Texts without nulls, or the numbers or timestamps of a typed source such as a DataFrame.
    cells: pa.Array
    unit: str | None = None
    #: Whether the column lies past the end of the header row.
    is_surplus: bool = False

    @property
    def is_text(self) -> bool:
        return bool(pa.types.is_string(self.cells.type))

    @cached_property
    def texts(self) -> pa.Array:
        """The cells as texts, without padding, look-alike characters or a spreadsheet's quoting."""
        texts = self.cells if self.is_text else self.cells.cast(pa.string()).fill_null("")
        if pc.all(pc.string_is_ascii(texts)).as_py() is False:
            for lookalike, plain in LOOKALIKES.items():
                texts = pc.replace_substring(texts, lookalike, plain)
        texts = pc.utf8_trim_whitespace(texts)
        if any(pc.any(pc.starts_with(texts, mark)).as_py() for mark in ('="', "'")):
            texts = pc.replace_substring_regex(texts, '^="(.*)"$|^\'(.*)$', r"\1\2")
        return texts

    @cached_property
    def kind(self) -> CellKind:
        """The commonest kind of cell in a sample of the column."""
        if pa.types.is_timestamp(self.cells.type):
            return "date"
        if not self.is_text:
            return "number"
        filled = self.cells.filter(pc.not_equal(self.cells, "")) if self.cells[-1].as_py() == "" else self.cells
        rows = np.unique(np.linspace(0, len(filled) - 1, min(_SAMPLE, len(filled)), dtype=int))
        return commonest_kind([kind_of(cell) for cell in filled.take(rows).to_pylist()])

    def codes(self, rows: Ints | None = None) -> tuple[Ints, list[str]]:
        """Return which of the distinct texts each row holds, and those texts."""
        encoded = (self.texts if rows is None else self.texts.take(rows)).dictionary_encode()
        return np.array(encoded.indices, dtype=int), encoded.dictionary.to_pylist()

    def text(self, row: int) -> str:
        """Return one cell as a short text for a message."""
        return str(self.cells[int(row)].as_py()).strip()[:60]


@dataclass(frozen=True, eq=False)
class Sheet:
    """One table of a file, a worksheet or a DataFrame, split into its header and its columns of data."""

    name: str
    columns: Sequence[Column]
    #: The line or row number in the file, from 1, of each row of data.
    lines: Ints
    #: The rows above the first row of data.
    head: Sequence[Sequence[str]] = ()
    #: The separator of a delimited file. It is empty for other formats.
    separator: str = ""

    def taken(self, rows: Ints) -> Self:
        """Return the sheet with only these rows of data."""
        columns = [replace(column, cells=column.cells.take(rows)) for column in self.columns]
        return replace(self, columns=columns, lines=self.lines[rows])

    def place(self, row: int) -> str:
        """Return where a row of data is, for a message, such as "load.csv, line 12"."""
        return f"{self.name}, {'line' if self.separator else 'row'} {self.lines[row]}"


def commonest_kind(kinds: Sequence[CellKind]) -> CellKind:
    counts = Counter(kind for kind in kinds if kind != "empty")
    return counts.most_common(1)[0][0] if counts else "empty"
