"""Columns that are weighted sums of others, such as a load that is the import less the export plus the PV power."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from gridcore.base.clock import HOUR
from gridcore.base.units import conversion, rate_factor
from gridcore.errors import DataError, suggestion
from gridcore.series.table import SeriesTable


def with_sums(
    table: SeriesTable, sums: Mapping[str, Mapping[str, float]], others: Sequence[SeriesTable] = ()
) -> SeriesTable:
    """Return the table with a column for each sum, which is a factor by the name of each of its terms.

    A term is a column of the table, an earlier sum, or else a column of one of the `others`. A sum has the unit that
    the table states for it, or else that of its first term, and a gap wherever a term has one.
    """
    for name, factors in sums.items():
        if name in table.frame:
            raise DataError(f'data.sums: {table.name} already has a column "{name}"; give the sum another name')
        holders = {column: _holder(name, column, table, others) for column in factors}
        units = {column: holder.units.get(column) for column, holder in holders.items()}
        first = next(iter(units))
        unit, times = table.units.get(name, units[first]), pd.DatetimeIndex(table.frame.index)
        total = np.zeros(len(times))
        for column, factor in factors.items():
            if (units[column] is None) != (units[first] is None):
                bare, other = (column, first) if units[column] is None else (first, column)
                raise DataError(
                    f'data.sums.{name}: "{other}" is in {units[other]}, and "{bare}" has no unit; state it under '
                    "data.units"
                )
            if (converted := conversion(units[column], unit)) is None:
                raise DataError(f'data.sums.{name}: "{column}" is in {units[column]}, which cannot be added to {unit}')
            total = total + factor * converted * holders[column].rates(column, times, table.step)
        if units[first] is not None:  # terms without a unit are taken to be in the sum's
            total = total / rate_factor(unit, table.step / HOUR)
        table = replace(
            table,
            frame=table.frame.assign(**{name: total}),
            units={**table.units, name: unit} if unit else table.units,
            notes=(*table.notes, f'made "{name}" as {_formula(factors)}' + (f", in {unit}" if unit else "")),
        )
    return table


def _holder(name: str, column: str, table: SeriesTable, others: Sequence[SeriesTable]) -> SeriesTable:
    """Return the table that has a term of the sum `name`."""
    holding = [table] if column in table.frame else [other for other in others if column in other.frame]
    if not holding:
        columns = [known for one in (table, *others) for known in one.frame]
        raise DataError(
            f'data.sums.{name}: "{column}" is no numeric column of {table.name} or of a series that is listed before '
            f"it; {suggestion(column, columns)}"
        )
    if len(holding) > 1:
        raise DataError(f'data.sums.{name}: "{column}" is in both {holding[0].name} and {holding[1].name}; rename one')
    return holding[0]


def _formula(factors: Mapping[str, float]) -> str:
    terms = []
    for column, factor in factors.items():
        size = "" if abs(factor) == 1 else f"{abs(factor):g} times "
        terms.append(f'{"-" if factor < 0 else "+"} {size}"{column}"')
    return " ".join(terms).removeprefix("+ ")
