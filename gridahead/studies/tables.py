"""Tables and rankings for the studies' reports, and the look-up of the device that a study is about."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import pandas as pd

from gridcore.cases.case import Case
from gridcore.devices import Device
from gridcore.errors import CaseError, listing


def table_of(rows: Sequence[Mapping[str, Any]], columns: Mapping[str, str], first: str = "Run") -> list[list[str]]:
    """Return the cells of a report's table, with the header first.

    `columns` gives the title and the format of each key to show, like "Cost|,.0f". The first column holds each row's
    `run`, under the title `first`. A missing value becomes a dash.
    """
    titles, formats = zip(*(spec.rpartition("|")[::2] for spec in columns.values()), strict=True)

    def cell(value: Any, form: str) -> str:
        if value is None or (isinstance(value, float) and pd.isna(value)):
            return "–"
        text = format(value, form)
        rounds_to_zero = form and not text.strip("-0.,%")
        return text.removeprefix("-") if rounds_to_zero else text

    cells = ([str(row["run"]), *map(cell, map(row.get, columns), formats)] for row in rows)
    return [[first, *titles], *cells]


def ordering(costs: Mapping[str, float], tolerance: float = 0.0) -> str:
    """Return names from the cheapest on, like "a < b ≈ c". Costs within `tolerance` count as equal."""
    names = sorted(costs, key=costs.__getitem__)
    signs = (" ≈ " if costs[b] - costs[a] <= tolerance else " < " for a, b in pairwise(names))
    return names[0] + "".join(sign + name for sign, name in zip(signs, names[1:], strict=True))


def the_only(case: Case, kind: type[Device]) -> str:
    """Return the name of the case's one device of a class. Raise a `CaseError` if there are none or several."""
    names = list(case.devices_of(kind))
    if len(names) != 1:
        raise CaseError(
            f'this study needs one device of type {kind.type}, and "{case.name}" has {listing(names) or "none"}'
        )
    return names[0]
