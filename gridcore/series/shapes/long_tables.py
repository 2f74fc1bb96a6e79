"""Long tables, in which a column of names tells the series apart."""

import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from gridcore.base.arrays import Ints
from gridcore.base.units import stated_unit, unit_in_name
from gridcore.base.words import NAME, UNIT, VALUE, says, words_of
from gridcore.errors import DataError, listing
from gridcore.series.findings import Findings
from gridcore.series.shapes.block import ReadingBlock
from gridcore.series.sheets.sheet import MOST_COLUMNS, Column


def _is_value(name: str) -> bool:
    return says(name, VALUE) and len(words_of(name)) <= 2


def _series_name(column: str, label: str, *, is_plain: bool) -> str:
    """Return the name of a column's series for one label. A plain column of values goes by the label alone."""
    name = column
    if label:
        name = label if is_plain else f"{label} {column}"
    return "time (2)" if name == "time" else unicodedata.normalize("NFC", name)


def naming_columns(columns: Sequence[Column], rows: Ints, times: Ints) -> list[Column]:
    """Return the columns that tell apart the series of a long table. A wide table has none.

    `rows` are the sheet's rows of data, and `times` their times. Where times repeat, columns are chosen one by one
    until a time and the names together identify nearly every row.
    """
    named = [column for column in columns if column.kind == "text" and NAME.issuperset(words_of(column.name) or ["?"])]
    is_long = any(_is_value(column.name) for column in columns if column.kind == "number")
    keys = pd.factorize(times)[0]
    chosen: list[Column] = []
    if keys.max() + 1 > 0.9 * len(rows):
        # The series may also follow each other in time.
        return [
            column
            for column in named
            if 1 < (count := len(column.codes(rows)[1])) < len(rows) / 3 or (is_long and count == 1)
        ][:1]
    most_names, candidates = 3 * np.bincount(keys).max(), {}
    # Whole numbers may be names too, but not those that look like the values.
    numeric = [column for column in columns if column.kind == "number"][:-1]
    for column in columns:
        if column.kind == "text" or (column in numeric and not column.unit and not says(column.name, VALUE)):
            codes, names = column.codes(rows)
            if 1 < len(names) <= most_names and (column.kind == "text" or all(map(str.isdecimal, names))):
                candidates[column] = codes
    while candidates and keys.max() + 1 < 0.99 * len(rows):
        joined = {column: pd.factorize(keys * (codes.max() + 1) + codes)[0] for column, codes in candidates.items()}
        best = max(joined, key=lambda c: (joined[c].max(), c.kind == "text" and not says(c.name, UNIT), c in named))
        if joined[best].max() + 1 < 1.05 * (keys.max() + 1):
            break
        chosen.append(best)
        keys = joined[best]
        del candidates[best]
    return [column for column in columns if column in chosen]


def by_name(
    block: ReadingBlock, labels: Sequence[Column], unit_column: Column | None, findings: Findings
) -> Iterator[ReadingBlock]:
    """Yield a block for each series of a long table, named after its cells in the columns `labels`.

    `unit_column` is a column that states each row's unit. Without labels, there is one block.
    """
    groups, names = np.zeros(len(block.rows), dtype=int), [""]
    for column in labels:
        codes, texts = column.codes(block.rows)
        groups, pairs = pd.factorize(groups * len(texts) + codes)
        names = [f"{names[pair // len(texts)]} {texts[pair % len(texts)]}".strip() for pair in pairs]
    if len(names) * len(block.values) > MOST_COLUMNS:
        raise DataError(f"{block.sheet.name} holds {len(names):,} series, and the limit is {MOST_COLUMNS:,}")
    if labels:
        findings.note(f"made a column of each name in {listing(column.name for column in labels)}")
    filled = [name for name, column in block.values.items() if not np.isnan(column).all()] or list(block.values)
    plain = [name for name in filled if len(filled) == 1 or _is_value(name)][:1]
    order = np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups))[:-1])
    for label, chosen in zip(names, order, strict=True):
        part = block.taken(chosen) if labels else block
        units = dict(block.units)
        if unit_column is not None:
            stated = {unit for text in unit_column.codes(part.rows)[1] if (unit := stated_unit(text))}
            if len(stated) > 1:
                both = listing(sorted(stated))
                raise DataError(f'{block.sheet.name}: "{label or unit_column.name}" has the units {both}; export one')
            units |= dict.fromkeys(plain, stated.pop()) if stated else {}
        if label and (unit := unit_in_name(label)):
            units = dict.fromkeys(plain, unit) | units
        new = {name: _series_name(name, label, is_plain=name in plain) for name in block.values}
        values = {new[name]: column for name, column in part.values.items()}
        yield replace(part, values=values, units={new[name]: unit for name, unit in units.items()})
