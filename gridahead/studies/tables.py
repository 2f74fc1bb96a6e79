"""The tables and the words that studies share."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import pandas as pd

from gridcore.cases.case import Case
from gridcore.errors import CaseError, listing


def table_of(rows: Sequence[Mapping[str, Any]], columns: Mapping[str, str], first: str = "Run") -> list[list[str]]:
    """Return a report's table. `columns` gives each key's title and format, like "Cost|,.0f"."""
    titles, formats = zip(*(spec.rpartition("|")[::2] for spec in columns.values()), strict=True)

    def cell(value: Any, form: str) -> str:
        if value is None or (isinstance(value, float) and pd.isna(value)):
            return "–"
        text = format(value, form)
        return text.removeprefix("-") if form and not text.strip("-0.,%") else text

    cells = ([str(row["run"]), *map(cell, map(row.get, columns), formats)] for row in rows)
    return [[first, *titles], *cells]


def ordering(costs: Mapping[str, float], tolerance: float = 0.0) -> str:
    """Return names from the cheapest on, like "a < b ≈ c"."""
    names = sorted(costs, key=costs.__getitem__)
    signs = (" ≈ " if costs[b] - costs[a] <= tolerance else " < " for a, b in pairwise(names))
    return names[0] + "".join(sign + name for sign, name in zip(signs, names[1:], strict=True))


def named(case: Case, kind: str) -> list[str]:
    return [name for name, device in case.devices.items() if device.type == kind]


def the_only(case: Case, kind: str) -> str:
    if len(names := named(case, kind)) != 1:
        raise CaseError(f'this study needs one device of type {kind}, and "{case.name}" has {listing(names) or "none"}')
    return names[0]
