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
from gridcore.series.shapes.run import Run
from gridcore.series.sheets.sheet import MOST_COLUMNS, Column


def _is_value(name: str) -> bool:
    return says(name, VALUE) and len(words_of(name)) <= 2


def naming_columns(columns: Sequence[Column], rows: Ints, times: Ints) -> list[Column]:
    """Return the columns that tell apart the series of a long table."""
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


def by_name(run: Run, labels: Sequence[Column], unit_column: Column | None, findings: Findings) -> Iterator[Run]:
    groups, names = np.zeros(len(run.rows), dtype=int), [""]
    for column in labels:
        codes, own = column.codes(run.rows)
        groups, pairs = pd.factorize(groups * len(own) + codes)
        names = [f"{names[pair // len(own)]} {own[pair % len(own)]}".strip() for pair in pairs]
    if len(names) * len(run.values) > MOST_COLUMNS:
        raise DataError(f"{run.sheet.name} holds {len(names):,} series, and the limit is {MOST_COLUMNS:,}")
    if labels:
        findings.note(f"made a column of each name in {listing(column.name for column in labels)}")
    filled = [name for name, column in run.values.items() if not np.isnan(column).all()] or list(run.values)
    plain = [name for name in filled if len(filled) == 1 or _is_value(name)][:1]
    order = np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups))[:-1])
    for label, chosen in zip(names, order, strict=True):
        own_run = run.taken(chosen) if labels else run
        units = dict(run.units)
        if unit_column is not None:
            stated = {unit for text in unit_column.codes(own_run.rows)[1] if (unit := stated_unit(text))}
            if len(stated) > 1:
                both = listing(sorted(stated))
                raise DataError(f'{run.sheet.name}: "{label or unit_column.name}" has the units {both}; export one')
            units |= dict.fromkeys(plain, stated.pop()) if stated else {}
        if label and (unit := unit_in_name(label)):
            units = dict.fromkeys(plain, unit) | units
        new = {name: name if not label else label if name in plain else f"{label} {name}" for name in run.values}
        new = {name: "time (2)" if own == "time" else unicodedata.normalize("NFC", own) for name, own in new.items()}
        values = {new[name]: column for name, column in own_run.values.items()}
        yield replace(own_run, values=values, units={new[name]: unit for name, unit in units.items()})
