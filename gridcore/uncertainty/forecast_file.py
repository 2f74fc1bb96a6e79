"""Reading forecasts that were made elsewhere, from any file format that series may have or from DataFrames."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from gridcore.base.arrays import Bools, Floats, Ints
from gridcore.base.clock import DAY, HOUR, duration_text, nanoseconds, parse_zone, time_text
from gridcore.base.units import conversion, rate_factor, stated_unit, unit_in_name
from gridcore.cases.case import Case
from gridcore.errors import DataError, listing, suggestion
from gridcore.series import Source
from gridcore.series.findings import Findings, counted
from gridcore.series.reader import open_sheets
from gridcore.series.sheets.numbers import read_numbers
from gridcore.series.sheets.sheet import Column, Sheet
from gridcore.uncertainty.forecast_headers import (
    Labels,
    ValueColumns,
    chosen_model,
    columns_by_series,
    columns_of_model,
    find_labels,
)
from gridcore.uncertainty.forecast_times import first_steps, read_times, step_within_issues, without_repeats
from gridcore.uncertainty.outside import Issues, OutsideForecast, at_levels

#: Samples are summed up by their quantiles at these levels.
_SAMPLE_LEVELS = (0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.98)
#: Issues whose steps are shifted against one another are cut into common intervals, at most so many to a step.
_MOST_PIECES = 60
#: A forecast is doubted if its mean is off by this factor over some days that have readings, or by the second
#: factor from the readings of other days.
_DOUBTED_RATIO, _DOUBTED_RATIO_ELSEWHERE = 3, 100
_LEAST_COMPARED = 3 * DAY


class Tables(NamedTuple):
    """A file, a glob or a DataFrame of forecasts."""

    source: Source
    #: If a DataFrame joins several tables, the number of the one that each row came from.
    parts: Ints | None = None


class _Rows(NamedTuple):
    """One sheet's rows for one series, as rates. Times are in nanoseconds since 1970 UTC."""

    issued: Ints
    starts: Ints
    step: int
    levels: tuple[float, ...]
    #: Of shape (rows, levels), with NaN for empty cells.
    quantiles: Floats
    #: The column that `issued` comes from, or "" if the sheet has none.
    dated_by: str


def read_forecast(name: str, tables: Sequence[Tables], case: Case, model: str | None = None) -> OutsideForecast:
    """Read forecasts for a case. `name` stands for them in messages, and `model` chooses among several in a table."""
    zones = {case.table_of(column).zone for column in case.uncertain}
    zone = zones.pop() if len(zones) == 1 else case.timezone
    notes: dict[str, None] = {}
    found: dict[str, list[_Rows]] = {}
    for source, parts in tables:
        findings = Findings(source, zone, notes=notes)
        if unknown := [column for column in source.units if column not in case.columns]:
            raise DataError(f'forecast.units: the case has no "{unknown[0]}"; {suggestion(unknown[0], case.columns)}')
        for sheet in open_sheets(source, Path(), findings):
            for series, rows in _read_sheet(sheet, parts, case, model, findings):
                found.setdefault(series, []).extend([rows] if rows else [])
    others = [series for series in found if series not in case.columns]
    if not (series_used := [column for column in case.columns if column in found]):
        raise DataError(
            f'{name} forecasts {listing(others, 5) or "nothing"}, and the case "{case.name}" has the columns '
            f"{listing(case.columns, 8) or 'none'}; name each series as its column"
        )
    if others:
        findings.note(f"left out {listing(others, 5)}, which the case does not use")
    columns, warnings = {}, dict[tuple[str, str], str]()
    for column in series_used:
        if issues := _joined(name, column, found[column], case, findings):
            columns[column] = issues
            warnings |= _doubts(name, column, issues, found[column], case)
        if column in case.known and column not in case.publication_minutes:
            findings.note(f'"{column}" is known ahead, so its forecast serves only where its series has no value')
    if not columns:
        raise DataError(f"{name} has no number for {listing(series_used, 5)}")
    return OutsideForecast(name, columns, tuple(notes), warnings)


def _read_sheet(
    sheet: Sheet, parts: Ints | None, case: Case, model: str | None, findings: Findings
) -> Iterator[tuple[str, _Rows | None]]:
    """Yield each series of a sheet with its rows, which are None if the case does not use it."""
    labels = find_labels(sheet)
    is_used = np.any([_is_filled(column) for column in sheet.columns], axis=0)
    if not is_used.any():
        raise DataError(f"{sheet.name} is empty")
    if labels.model:
        codes, models = labels.model.codes()
        is_used &= codes == models.index(chosen_model(sheet, [name for name in models if name], model))
        model = None
    parts = np.zeros(len(is_used), dtype=int) if parts is None else parts
    if not is_used.all():
        sheet, parts = sheet.taken(np.flatnonzero(is_used)), parts[is_used]
        labels = find_labels(sheet)
    stamps = read_times(sheet, labels, findings)
    forecasts = _forecasts_by_series(sheet, labels, case, model, findings)
    columns = [column for series in case.columns if series in forecasts for column in forecasts[series][0].columns]
    numbers = _numbers(sheet, list(dict.fromkeys(columns)), findings)
    for series, (group, rows) in forecasts.items():
        rows = rows[stamps.is_dated[rows]]
        if series not in case.columns or not len(rows):
            yield series, None
            continue
        values = np.column_stack([numbers[column][rows] for column in group.columns])
        levels = _SAMPLE_LEVELS if group.samples else tuple(sorted(group.quantiles))
        if len(levels) == 1 and levels != (0.5,):
            raise DataError(
                f'{sheet.name}: "{group.columns[0].name}" is a single quantile, which shows no median; '
                "give a second one, or name it q0.5 to plan on it"
            )
        if group.samples:
            values = np.quantile(values, levels, axis=1).T
        issues = parts[rows] if stamps.issued is None else stamps.issued[rows]
        times = without_repeats(stamps.times[rows], stamps.later_times[rows], issues)
        dated_by = "issued" if labels.issued else "cutoff" if labels.cutoff else ""
        step = _step(sheet, series, times, issues, case, findings, has_cutoffs=dated_by == "cutoff")
        to_start = step if findings.source.stamps == "end" else 0
        if dated_by == "cutoff":
            # The forecast has seen the reading that is stamped at the cutoff, so it follows that reading's end.
            issues = issues - to_start + step
            findings.note("took each forecast as issued at the end of its cutoff's step")
        elif not dated_by:
            issues = first_steps(sheet.name, times - to_start, issues, step)
            findings.note("took each table as one forecast, issued when its first step begins")
        unit = findings.source.units.get(series) or _unit_in_table(sheet, labels, group, rows, series)
        rates = values * _to_rates(sheet, series, unit, step, case)
        yield series, _Rows(issues, times - to_start, step, levels, rates, dated_by)


def _is_filled(column: Column) -> Bools:
    return np.array(
        pc.not_equal(column.texts, "") if column.is_text else pc.invert(pc.is_null(column.cells, nan_is_null=True))
    )


def _forecasts_by_series(
    sheet: Sheet, labels: Labels, case: Case, model: str | None, findings: Findings
) -> dict[str, tuple[ValueColumns, Ints]]:
    """Return by series the columns and the rows that hold its forecast."""
    forecasts: dict[str, tuple[ValueColumns, Ints]]
    if labels.series:
        group = columns_of_model(sheet, labels, model, findings)
        codes, names = labels.series.codes()
        if "" in names:
            raise DataError(f'{sheet.place(int((codes == names.index("")).argmax()))}: "{labels.series.name}" is empty')
        rows = np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1])
        forecasts = {name: (group, its_rows) for name, its_rows in zip(names, rows, strict=True)}
    else:
        if model is not None:
            chosen_model(sheet, [], model)
        groups = columns_by_series(sheet, labels, case.columns)
        groups = {"": groups[""]} if "" in groups else groups
        forecasts = {name: (group, np.arange(len(sheet.lines))) for name, group in groups.items()}
    name, *others = forecasts
    # Darts numbers the series that have no name.
    if not others and name not in case.columns and name.casefold() in ("", "0", "forecast", "value"):
        if len(case.uncertain) != 1:
            raise DataError(
                f'{sheet.name} does not say which series it forecasts; add a column "series" that names '
                f"one of {listing(case.columns, 8)}"
            )
        findings.note(f'took it as the forecast of "{case.uncertain[0]}", the only uncertain column')
        return {case.uncertain[0]: forecasts[name]}
    return forecasts


def _numbers(sheet: Sheet, columns: Sequence[Column], findings: Findings) -> dict[Column, Floats]:
    """Return the columns' numbers, with NaN for empty cells."""
    count = len(sheet.lines)
    numbers = read_numbers(sheet, columns, np.ones(count, dtype=bool), findings, dotted_dates=False)
    for column in columns:
        if column not in numbers and column.kind != "empty":
            raise DataError(f'{sheet.place(0)}: "{column.text(0)}" in "{column.name}" is no number')
        if column in numbers and numbers[column].unit != column.unit:
            raise DataError(
                f'{sheet.name}: "{column.name}" has units in its cells; leave them out, and set forecast.units'
            )
    return {column: numbers[column].values if column in numbers else np.full(count, np.nan) for column in columns}


def _step(
    sheet: Sheet, series: str, times: Ints, issues: Ints, case: Case, findings: Findings, *, has_cutoffs: bool
) -> int:
    """Return the length of the intervals that a series' rows are about."""
    stated, shown = findings.source.step, step_within_issues(times, issues)
    if stated is not None and shown is not None and shown < stated.value:
        raise DataError(f"forecast.step: {sheet.name} has steps of {duration_text(pd.Timedelta(shown))}; leave it out")
    if stated is not None:
        return stated.value
    if shown is None:
        # Rows that lie far apart, such as one a day, are more likely single steps than means over all that time.
        series_step = case.table_of(series).step.value
        distances = np.diff(np.unique(times))
        if has_cutoffs:
            distances = np.append(distances, times - issues)
        shown = int(min(distances[(distances > 0) & (distances <= max(series_step, HOUR.value))], default=series_step))
        findings.note(f"assumed forecast.step={duration_text(pd.Timedelta(shown))}, since each issue has one row")
    if shown > DAY.value or DAY.value % shown:
        raise DataError(
            f'{sheet.name}: "{series}" has steps of {duration_text(pd.Timedelta(shown))}, which do not divide a day; '
            "check its times, or set forecast.step"
        )
    return shown


def _unit_in_table(sheet: Sheet, labels: Labels, group: ValueColumns, rows: Ints, series: str) -> str | None:
    """Return the unit that a sheet states for a series, other than in the series' own name."""
    # As in a scenario file, a unit that is only a part of the series' name yields to the case's.
    units = {column.unit for column in group.columns} - {unit_in_name(series)}
    units |= set(labels.unit.codes(rows)[1]) if labels.unit else set()
    if len(stated := sorted(unit for unit in units if unit)) > 1:
        raise DataError(f'{sheet.name}: "{series}" has the units {listing(stated)}; give it in one')
    return stated[0] if stated else None


def _to_rates(sheet: Sheet, series: str, unit: str | None, step: int, case: Case) -> float:
    """Return the factor to the unit of the case's column, with energy as power. That unit is also the default."""
    wanted = case.table_of(series).units.get(series)
    if unit is None or unit == wanted:
        return rate_factor(wanted, step / HOUR.value)
    if (known_unit := stated_unit(unit)) is None:
        raise DataError(f'{sheet.name}: "{unit}" for "{series}" is no known unit; use one like kW, MWh or EUR/MWh')
    wanted = wanted or (None if series in case.price_columns else case.power_unit)
    if wanted is None or (factor := conversion(known_unit, wanted)) is None:
        raise DataError(f'{sheet.name}: "{series}" is in {unit}, and in the case it is in {wanted or "no stated unit"}')
    return factor * rate_factor(known_unit, step / HOUR.value)


def _joined(name: str, series: str, blocks: Sequence[_Rows], case: Case, findings: Findings) -> Issues | None:
    """Return all rows of a series as its issues, or None if none of them has a number."""
    if not blocks:
        return None
    levels = tuple(sorted({0.5, *(level for block in blocks for level in block.levels)}))
    origin = min(int(block.starts.min()) for block in blocks)
    step = math.gcd(*(math.gcd(block.step, int(np.gcd.reduce(block.starts - origin))) for block in blocks))
    if max(block.step for block in blocks) > _MOST_PIECES * step:
        raise DataError(f'{name}: the times of "{series}" lie on no common steps; round them, as to whole minutes')
    pieces = [_in_pieces(series, block, levels, step, findings) for block in blocks]
    issued, starts, quantiles, is_point = (np.concatenate(arrays) for arrays in zip(*pieces, strict=True))
    if not len(issued):
        return None
    moments, numbers = np.unique(issued, return_inverse=True)
    keys = (starts - origin) // step * len(moments) + numbers
    order = np.argsort(keys, kind="stable")
    is_repeat = np.diff(keys[order]) == 0
    earlier, later = order[:-1][is_repeat], order[1:][is_repeat]
    if not findings.source.duplicates and (differs := (quantiles[earlier] != quantiles[later]).any(axis=1)).any():
        row = later[differs.argmax()]
        time, issue = (pd.Timestamp(at[row], tz="UTC").tz_convert(parse_zone(case.timezone)) for at in (starts, issued))
        advice = "keep one, or set forecast.duplicates to first or last"
        raise DataError(
            f'{name} has two different forecasts of "{series}" for {time_text(time)}, both issued at '
            f"{time_text(issue)}; {advice if blocks[0].dated_by else 'add a column issued that tells them apart'}"
        )
    if is_repeat.any():
        findings.note(f'left out {counted(int(is_repeat.sum()), "repeated row")} of "{series}"')
    kept = order[
        ~(np.append(is_repeat, False) if findings.source.duplicates == "last" else np.append(False, is_repeat))
    ]
    follows_readings = any(block.dated_by != "issued" for block in blocks)
    return Issues(moments, follows_readings, origin, step, keys[kept], levels, quantiles[kept], is_point[kept])


def _in_pieces(
    series: str, block: _Rows, levels: Sequence[float], step: int, findings: Findings
) -> tuple[np.ndarray, ...]:
    """Return the times of issue, starts, quantiles at `levels` and marks of points, on intervals of `step`.

    A row's missing levels are interpolated from those that it has. Rows that show no median are left out.
    """
    is_given = ~np.isnan(block.quantiles)
    quantiles = np.full((len(is_given), len(levels)), np.nan)
    for rows in pd.DataFrame(is_given).groupby(list(range(len(block.levels)))).indices.values():
        given = [level for level, has_value in zip(block.levels, is_given[rows[0]], strict=True) if has_value]
        if len(given) > 1 or given == [0.5]:
            values = block.quantiles[rows][:, is_given[rows[0]]]
            if count := int((np.diff(values, axis=1) < 0).any(axis=1).sum()):
                findings.note(f'sorted the quantiles of "{series}" in {counted(count, "row")}, where they crossed')
            quantiles[rows] = at_levels(np.sort(values, axis=1), given, levels)
    rows = np.flatnonzero(~np.isnan(quantiles[:, 0]))
    if count := len(quantiles) - len(rows):
        findings.note(f'left out {counted(count, "row")} without a forecast of "{series}"')
    starts = (block.starts[rows, None] + np.arange(0, block.step, step)).ravel()
    rows = rows.repeat(block.step // step)
    return block.issued[rows], starts, quantiles[rows], is_given.sum(axis=1)[rows] == 1


def _doubts(name: str, series: str, issues: Issues, blocks: Sequence[_Rows], case: Case) -> dict[tuple[str, str], str]:
    """Return the warnings about a series' forecast, by flag and column."""
    table, warnings = case.table_of(series), {}
    readings = table.rates(series, table.frame.index, table.step)
    starts = nanoseconds(table.frame.index)
    undated = [block.issued for block in blocks if not block.dated_by]
    # Without later readings, there is nothing that the forecast could have seen too early.
    is_one_table = bool(undated) and not np.ptp(np.concatenate(undated))
    if is_one_table and (~np.isnan(readings) & (starts >= undated[0][0])).any():
        warnings["issue_assumed", series] = (
            f'{name} does not say when "{series}" was forecast, so all of it counts as issued at its first step. If it '
            'joins several forecasts, the result is too good; add a column "issued"'
        )
    medians = issues.latest(issues.issued[-1], starts, table.step.value)[0][:, issues.levels.index(0.5)]
    is_compared = ~np.isnan(medians + readings)
    limit = _DOUBTED_RATIO
    if is_compared.sum() * table.step >= _LEAST_COMPARED:
        medians, readings = medians[is_compared], readings[is_compared]
    elif np.ptp(issues.keys // len(issues.issued)) * issues.step >= DAY.value - issues.step:
        medians, limit = issues.quantiles[:, issues.levels.index(0.5)], _DOUBTED_RATIO_ELSEWHERE
    else:
        return warnings
    forecast_size, read_size = np.abs(medians).mean(), pd.Series(readings).abs().mean()
    if forecast_size > 0 and read_size > 0 and not 1 / limit < forecast_size / read_size < limit:
        warnings["forecast_scale", series] = (
            f'the forecast of "{series}" in {name} is {forecast_size / read_size:.3g} times the size of its readings. '
            "It must be in the unit of that column, before any device's scale; for another, set forecast.units"
        )
    return warnings
