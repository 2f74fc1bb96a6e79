"""Reading a user's scenarios, laid out like `scenarios.csv`, from any file format that series may have."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from gridcore.base.arrays import Floats, Ints
from gridcore.base.clock import HOUR, time_text
from gridcore.base.units import conversion, rate_factor, unit_in_name
from gridcore.cases.case import Case
from gridcore.errors import DataError, listing, suggestion
from gridcore.series import SeriesTable, Source
from gridcore.series.findings import Findings
from gridcore.series.reader import open_sheets, table_of_sheets
from gridcore.series.sheets.numbers import read_numbers
from gridcore.series.sheets.sheet import Column, Sheet
from gridcore.series.table import resample
from gridcore.uncertainty.scenarios import LABELS, MOST_PATHS, Scenarios

#: How far the sum of the weights may be from 1: three times 0.333 passes, and three times 0.33 does not.
_WEIGHT_TOLERANCE = 1.5e-3


@dataclass(frozen=True, eq=False)
class ScenarioFile:
    """A user's scenarios on the steps of their file, in the units of the case's columns, with energy as power."""

    name: str
    scenarios: Scenarios
    step: pd.Timedelta
    #: What the reader assumed, repaired or left out.
    notes: tuple[str, ...]

    def on(self, times: pd.DatetimeIndex, step: pd.Timedelta) -> Scenarios | None:
        """Return the scenarios resampled to the steps `times`, or None if the file does not cover all of them."""
        given = self.scenarios
        if times[0] < given.times[0] or times[-1] + step > given.times[-1] + self.step:
            return None
        values = resample(
            given.values.T,
            start=given.times[0].value,
            step=self.step.value,
            new_start=times[0].value,
            new_step=step.value,
            count=len(times),
        )
        return replace(given, times=times, values=values.T)

    def require(self, times: pd.DatetimeIndex, step: pd.Timedelta) -> None:
        """Raise a `DataError` unless the file covers all of the steps `times`."""
        if self.on(times, step) is None:
            file_times = self.scenarios.times.tz_convert(times.tz)
            raise DataError(
                f"{self.name} runs from {time_text(file_times[0])} to {time_text(file_times[-1] + self.step)}, "
                f"and does not cover the day {times[0].date()}; "
                "set day to one that it covers, or make scenarios for this one"
            )


def read_scenarios(given: str | Path | pd.DataFrame, case: Case) -> ScenarioFile:
    """Read scenarios for a case. Each of its uncertain columns must be there, and unused columns are ignored."""
    source = Source.model_validate(given)
    findings = Findings(source, case.timezone)
    sheet, *others = open_sheets(source, Path(), findings)
    if others:
        raise DataError(f"{source.path} holds {1 + len(others)} tables; scenarios are one")
    is_filled = np.any([pc.not_equal(column.texts, "") for column in sheet.columns], axis=0)
    sheet = sheet.taken(np.flatnonzero(is_filled))
    label, weight, time = (_labelled(sheet, name) for name in LABELS)
    rest = [column for column in sheet.columns if column not in (label, weight, time)]
    names = [column.name for column in rest]
    if missing := [name for name in case.uncertain if name not in names]:
        raise DataError(
            f'{sheet.name} has no series {listing(missing)}, which the case "{case.name}" needs; '
            + suggestion(missing[0], names)
        )
    if twice := [name for name in case.columns if names.count(name) > 1]:
        raise DataError(f"{sheet.name} has two columns named {listing(twice)}; keep one")
    columns = [rest[names.index(name)] for name in case.columns if name in names]
    if not columns:
        raise DataError(f'{sheet.name} has none of the columns of the case "{case.name}": {listing(case.columns)}')

    rows, labels = _rows_by_scenario(sheet, label, time)
    placed = _placed(sheet, time, rows[0], labels[0], case.timezone)
    rows = rows[:, placed.readings("position").astype(int)]

    numbers = read_numbers(
        sheet, [weight, *columns], np.ones(len(sheet.lines), dtype=bool), findings, dotted_dates=False
    )
    for column in (weight, *columns):
        empty = np.isnan(numbers[column].values) if column in numbers else np.ones(1, dtype=bool)
        if empty.any():
            raise DataError(f'{sheet.place(int(empty.argmax()))}: "{column.name}" has no number')
    weights = _weights(sheet, numbers[weight].values[rows] / (100 if numbers[weight].unit == "%" else 1), labels)
    values = np.stack([numbers[column].values[rows] * _to_rates(column, placed, case) for column in columns], axis=1)
    series, possible = tuple(column.name for column in columns), weights > 0
    scenarios = Scenarios(placed.frame.index, series, values[possible], weights[possible])
    return ScenarioFile(sheet.name, scenarios, placed.step, (*findings.notes, *placed.notes))


def _labelled(sheet: Sheet, name: str) -> Column:
    found = next((column for column in sheet.columns if column.name.casefold() == name), None)
    if found is None:
        raise DataError(
            f'{sheet.name} has no column "{name}"; scenarios have {listing(LABELS)} and a column per series'
        )
    return found


def _rows_by_scenario(sheet: Sheet, label: Column, time: Column) -> tuple[Ints, list[str]]:
    """Return the sheet's row numbers, of shape (scenarios, times), and the scenarios' labels.

    The times are in the order in which the first scenario lists them.
    """
    (scenario, labels), (moment, moments) = label.codes(), time.codes()
    if len(labels) > MOST_PATHS:
        raise DataError(f"{sheet.name} has {len(labels):,} scenarios, and the limit is {MOST_PATHS:,}")
    order = np.lexsort((moment, scenario))
    first, *others = np.split(order, np.bincount(scenario).cumsum()[:-1])
    for name, rows in zip(labels[1:], others, strict=True):
        if not np.array_equal(moment[rows], moment[first]):
            counts = np.bincount(moment[rows], minlength=len(moments))
            surplus = counts - np.bincount(moment[first], minlength=len(moments))
            raise DataError(
                f'{sheet.name}: scenario "{name}" has {"more" if surplus[surplus != 0][0] > 0 else "fewer"} rows for '
                f'{moments[np.flatnonzero(surplus)[0]]} than scenario "{labels[0]}"; all must have the same times'
            )
    return order.reshape(len(labels), -1)[:, np.argsort(first)], labels


def _placed(sheet: Sheet, time: Column, rows: Ints, label: str, zone: str) -> SeriesTable:
    """Return one scenario's times on a regular grid. The column `position` has each one's index in `rows`, plus 0.5."""
    columns = [replace(time, cells=time.cells.take(rows)), Column("position", pa.array(np.arange(len(rows)) + 0.5))]
    findings = Findings(Source(frame=None, stamps="start", totals=(), duplicates="first"), zone)
    placed = table_of_sheets(sheet.name, [replace(sheet, columns=columns, lines=sheet.lines[rows])], findings)
    positions = placed.readings("position")
    if (gaps := np.isnan(positions)).any():
        raise DataError(
            f"{sheet.name} has no row for {time_text(placed.frame.index[gaps.argmax()])}; scenarios have no gaps"
        )
    if len(unused := np.setdiff1d(np.arange(len(rows)) + 0.5, positions)):
        row = rows[int(unused[0])]
        raise DataError(f'{sheet.place(row)}: "{time.text(row)}" is no new step of scenario "{label}"; each comes once')
    return placed


def _weights(sheet: Sheet, by_row: Floats, labels: list[str]) -> Floats:
    """Return each scenario's weight, scaled to a sum of 1, from the weight column of shape (scenarios, times)."""
    weights = by_row[:, 0]
    if (varies := np.ptp(by_row, axis=1) > 1e-9).any():
        raise DataError(f'{sheet.name}: scenario "{labels[varies.argmax()]}" has more than one weight')
    if (weights < 0).any():
        raise DataError(f'{sheet.name}: scenario "{labels[weights.argmin()]}" has a negative weight')
    if abs(weights.sum() - 1) > _WEIGHT_TOLERANCE:
        raise DataError(
            f"{sheet.name}: the weights of its {len(weights)} scenarios sum to {weights.sum():.6g}; they must sum to 1"
        )
    return weights / weights.sum()


def _to_rates(column: Column, placed: SeriesTable, case: Case) -> float:
    """Return the factor from a column's readings to the unit of the case's column of that name, energy as power."""
    wanted = case.table_of(column.name).units.get(column.name)
    unit = wanted if column.unit is None or column.unit == unit_in_name(column.name) else column.unit
    if (factor := conversion(unit, wanted or case.power_unit if unit else None)) is None:
        raise DataError(f'{placed.name}: "{column.name}" is in {unit}, and in the case it is in {wanted}')
    return factor * rate_factor(unit, placed.step / HOUR)
