"""Samples at any rate, such as a phasor unit's, timed in seconds or by dates with fractions of a second."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from gridcore.base.arrays import Floats, Ints
from gridcore.base.clock import HOUR, duration_text, parse_zone
from gridcore.base.units import rate_factor
from gridcore.errors import DataError, listing, suggestion
from gridcore.series.alignment.utc import universal_times
from gridcore.series.findings import Findings, counted
from gridcore.series.reader import open_sheets, table_of_sheets
from gridcore.series.shapes.reshape import read_runs
from gridcore.series.sheets.header import NoSeriesError
from gridcore.series.sheets.numbers import read_numbers
from gridcore.series.sheets.sheet import Column, Sheet
from gridcore.series.source import Source
from gridcore.series.table import SeriesTable

_TIME_NAME = re.compile(
    r"(?i)^(?:t|time|zeit|seconds?|timestamp|elapsed(?:[ _]time)?)(?:[ _]*[\[(]?(?P<unit>m?s|sec|us)[\])]?)?$"
)
_SECONDS = {"s": 1.0, "sec": 1.0, "ms": 1e-3, "us": 1e-6}
#: A stamp may be off by this share of the step, and this share of the stamps by more.
_JITTER, _STRAYS = 0.3, 0.02
#: Numbers from here on are dates: seconds since 1970.
_EPOCH = 1e8


@dataclass(frozen=True, eq=False)
class Recording:
    name: str
    columns: tuple[str, ...]
    #: Of shape (samples, columns), on even steps. What is missing is NaN, and energy has become power.
    values: Floats
    step_s: float
    units: Mapping[str, str]
    #: None where it is only timed from its own start.
    start: pd.Timestamp | None
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, table: SeriesTable, columns: tuple[str, ...]) -> "Recording":
        units = {name: table.units[name] for name in columns if name in table.units}
        values = [table.readings(name) * rate_factor(units.get(name), table.step / HOUR) for name in columns]
        return cls(
            table.name, columns, np.column_stack(values), table.step.total_seconds(), units, table.start, table.notes
        )

    @property
    def moments(self) -> Ints | None:
        """In nanoseconds."""
        steps = (np.arange(len(self.values)) * self.step_s * 1e9).round().astype(int)
        return None if self.start is None else self.start.value + steps


def read_recording(source: Source) -> Recording:
    """Return the columns `source.targets`, or all. Dated readings of a second and longer are read like any series."""
    findings, name = Findings(source, None), source.path or "the DataFrame"
    sheets = list(open_sheets(source, Path(), findings))
    timed = None if source.step or len(sheets) != 1 else _timed(sheets[0], findings)
    if timed is None:
        table = table_of_sheets(name, sheets, findings)
        return Recording.of(table, source.targets or tuple(c for c in table.frame if c not in source.known))
    sheet, (seconds, rows, start, values, units) = sheets[0], timed
    for column in set(source.targets) - values.keys():
        raise DataError(f'{name} has no numeric column "{column}"; {suggestion(column, values)}')
    if not (columns := source.targets or tuple(values)):
        raise DataError(f"{name} has no column of numbers beside its time")
    if len(seconds) < 3:
        raise DataError(f"{name} has too few samples to show a rate")
    if (backwards := np.diff(seconds) <= 0).any():
        raise DataError(
            f"{sheet.place(rows[backwards.argmax() + 1])}: the time does not advance; sort the rows, and drop repeats"
        )
    step, places = _even_steps(sheet, seconds, rows)
    grid = np.full((places[-1] + 1, len(columns)), np.nan)
    grid[places] = np.column_stack([values[column] for column in columns])
    findings.note(f"read {listing(columns, 5)} at steps of {duration_text(pd.Timedelta(seconds=step))}")
    if missing := int(np.isnan(grid).any(axis=1).sum()):
        findings.note(f"{counted(missing, 'sample')} missing, which the last one stands in for")
    return Recording(name, columns, grid, step, units | source.units, start, tuple(findings.notes))


class _Timed(NamedTuple):
    #: From the first sample, and the rows of the sheet that they are in.
    seconds: Floats
    rows: Ints
    start: pd.Timestamp | None
    values: dict[str, Floats]
    units: dict[str, str]


def _timed(sheet: Sheet, findings: Findings) -> _Timed | None:
    """Return None for dated readings of a second and longer."""
    if clock := _seconds_column(sheet, findings.source.time):
        return _by_seconds(sheet, clock, findings)
    try:
        run, *others = read_runs(sheet, Findings(findings.source, None))
    except NoSeriesError as error:
        raise DataError(f'{error}. A recording may instead have a column of seconds, called "time"') from None
    moments = universal_times(run)
    if others or len(moments) < 2 or not 0 < np.median(np.abs(np.diff(moments))) < 1e9:
        return None
    zone = parse_zone("UTC" if run.stamps.offset is not None else findings.source.timezone or "UTC")
    start = pd.Timestamp(moments[0]).tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
    return _Timed((moments - moments[0]) / 1e9, run.rows, start, run.values, run.units)


def _by_seconds(sheet: Sheet, clock: Column, findings: Findings) -> _Timed | None:
    numbers = read_numbers(sheet, sheet.columns, np.ones(len(sheet.lines), dtype=bool), findings, dotted_dates=False)
    numbers = {column: own for column, own in numbers.items() if not np.isnan(own.values).all()}
    if clock not in numbers:
        return None
    rows = np.flatnonzero(~np.isnan([own.values for own in numbers.values()]).all(axis=0))
    times, named = numbers.pop(clock).values[rows], _TIME_NAME.match(clock.name.strip())
    if np.isnan(times).any():
        raise DataError(f"{sheet.place(rows[np.isnan(times).argmax()])}: there is no time; correct or delete that row")
    unit = (clock.unit or (named and named["unit"]) or ("ms" if times[0] >= 1e3 * _EPOCH else "")).lower()
    seconds = (times - times[0]) * _SECONDS.get(unit, 1.0)
    if times[0] >= _EPOCH and not (len(times) > 1 and np.median(np.diff(seconds)) < 1):
        return None
    if unit not in _SECONDS:
        findings.note(f'assumed that "{clock.name}" is in seconds; call it "time (ms)" for milliseconds')
    names = [column.name or f"column {sheet.columns.index(column) + 1}" for column in numbers]
    if repeated := {name for name in names if names.count(name) > 1}:
        raise DataError(f"{sheet.name} has several columns called {listing(sorted(repeated))}; rename them")
    named_numbers = dict(zip(names, numbers.values(), strict=True))
    units = {name: own.unit for name, own in named_numbers.items() if own.unit}
    return _Timed(seconds, rows, None, {name: own.values[rows] for name, own in named_numbers.items()}, units)


def _seconds_column(sheet: Sheet, named: str | None) -> Column | None:
    if any(column.kind == "date" for column in sheet.columns):
        return None
    fits = (each for each in sheet.columns if (each.name == named if named else _TIME_NAME.match(each.name.strip())))
    return next((column for column in fits if column.kind == "number"), None)


def _even_steps(sheet: Sheet, seconds: Floats, rows: Ints) -> tuple[float, Ints]:
    """Return the step, and how many of them each sample comes after the first."""
    gaps = np.diff(seconds)
    usual = float(np.median(gaps))
    step = float(gaps[np.abs(gaps - usual) <= usual / 2].mean())
    counts = np.maximum((gaps / step).round(), 1)
    if (is_stray := np.abs(gaps / step - counts) > _JITTER).mean() > _STRAYS:
        low, high = (duration_text(pd.Timedelta(seconds=each)) for each in np.quantile(gaps, [0.05, 0.95]))
        raise DataError(
            f"{sheet.place(rows[is_stray.argmax() + 1])}: the samples are unevenly spaced, from {low} to {high} apart; "
            "resample them to one rate"
        )
    if counts.sum() > 2 * len(counts):
        raise DataError(
            f"{sheet.place(rows[counts.argmax() + 1])}: over half of the samples are missing, "
            "most before this row; keep one stretch"
        )
    slower = np.convolve(counts > 1, np.ones(50), "valid") if len(counts) > 50 else np.zeros(1)
    if slower.max() == 50:
        raise DataError(
            f"{sheet.place(rows[slower.argmax() + 1])}: the rate changes here; resample the recording to one rate"
        )
    return float(f"{seconds[-1] / counts.sum():.4g}"), np.append(0, counts.cumsum()).astype(int)
