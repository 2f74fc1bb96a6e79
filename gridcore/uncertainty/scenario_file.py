"""Reading `scenarios.csv`, in any form that the reader of series takes."""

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

#: Three thirds written as 0.333 add up, and 0.33 does not.
_WEIGHT_TOLERANCE = 1.5e-3


@dataclass(frozen=True, eq=False)
class ScenarioFile:
    """A user's scenarios, as rates of a case's columns on the file's own steps."""

    name: str
    scenarios: Scenarios
    step: pd.Timedelta
    notes: tuple[str, ...]

    def on(self, times: pd.DatetimeIndex, step: pd.Timedelta) -> Scenarios | None:
        """Return the scenarios on these steps, if they reach over all of them."""
        own = self.scenarios
        if times[0] < own.times[0] or times[-1] + step > own.times[-1] + self.step:
            return None
        values = resample(own.values.T, own.times[0].value, self.step.value, times[0].value, step.value, len(times))
        return replace(own, times=times, values=values.T)

    def require(self, times: pd.DatetimeIndex, step: pd.Timedelta) -> None:
        if self.on(times, step) is None:
            own = self.scenarios.times.tz_convert(times.tz)
            raise DataError(
                f"{self.name} runs from {time_text(own[0])} to {time_text(own[-1] + self.step)}, and does not cover "
                f"the day {times[0].date()}; set day to one that it covers, or make scenarios for this one"
            )


def read_scenarios(given: str | Path | pd.DataFrame, case: Case) -> ScenarioFile:
    """Return the scenarios of a case's columns. All that are uncertain must be there, and others are left out."""
    source = Source.model_validate(given)
    findings = Findings(source, case.timezone)
    sheet, *others = open_sheets(source, Path(), findings)
    if others:
        raise DataError(f"{source.path} holds {1 + len(others)} tables; scenarios are one")
    sheet = _rows(sheet, np.flatnonzero(np.any([pc.not_equal(each.texts, "") for each in sheet.columns], axis=0)))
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
        if (empty := np.isnan(numbers[column].values) if column in numbers else np.ones(1, dtype=bool)).any():
            raise DataError(f'{sheet.place(int(empty.argmax()))}: "{column.name}" has no number')
    weights = _weights(sheet, numbers[weight].values[rows] / (100 if numbers[weight].unit == "%" else 1), labels)
    values = np.stack([numbers[each].values[rows] * _to_rates(each, placed, case) for each in columns], axis=1)
    series, possible = tuple(column.name for column in columns), weights > 0
    scenarios = Scenarios(placed.frame.index, series, values[possible], weights[possible])
    return ScenarioFile(sheet.name, scenarios, placed.step, (*findings.notes, *placed.notes))


def _rows(sheet: Sheet, rows: Ints) -> Sheet:
    columns = [replace(column, cells=column.cells.take(rows)) for column in sheet.columns]
    return replace(sheet, columns=columns, lines=sheet.lines[rows])


def _labelled(sheet: Sheet, name: str) -> Column:
    found = next((column for column in sheet.columns if column.name.casefold() == name), None)
    if found is None:
        raise DataError(
            f'{sheet.name} has no column "{name}"; scenarios have {listing(LABELS)} and a column per series'
        )
    return found


def _rows_by_scenario(sheet: Sheet, label: Column, time: Column) -> tuple[Ints, list[str]]:
    """Return the rows, of shape (scenarios, times), with the times in the first scenario's order, and the labels."""
    (scenario, labels), (moment, moments) = label.codes(), time.codes()
    if len(labels) > MOST_PATHS:
        raise DataError(f"{sheet.name} has {len(labels):,} scenarios, and the limit is {MOST_PATHS:,}")
    order = np.lexsort((moment, scenario))
    first, *others = np.split(order, np.bincount(scenario).cumsum()[:-1])
    for name, own in zip(labels[1:], others, strict=True):
        if not np.array_equal(moment[own], moment[first]):
            odd = np.subtract(*(np.bincount(moment[each], minlength=len(moments)) for each in (own, first)))
            raise DataError(
                f'{sheet.name}: scenario "{name}" has {"more" if odd[odd != 0][0] > 0 else "fewer"} rows for '
                f'{moments[np.flatnonzero(odd)[0]]} than scenario "{labels[0]}"; all must have the same times'
            )
    return order.reshape(len(labels), -1)[:, np.argsort(first)], labels


def _placed(sheet: Sheet, time: Column, rows: Ints, label: str, zone: str) -> SeriesTable:
    """Return one scenario's times as the reader places them, with the `position` of each among its rows."""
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
    """Return what turns a column's readings into the rates of the case's column of that name."""
    wanted = case.table_of(column.name).units.get(column.name)
    unit = wanted if column.unit is None or column.unit == unit_in_name(column.name) else column.unit
    if (factor := conversion(unit, wanted or case.power_unit if unit else None)) is None:
        raise DataError(f'{placed.name}: "{column.name}" is in {unit}, and in the case it is in {wanted}')
    return factor * rate_factor(unit, placed.step / HOUR)
