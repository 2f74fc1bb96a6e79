"""Reading recordings at any sampling rate, such as those of a phasor measurement unit.

Their time is a column of seconds, or dates with fractions of a second.
"""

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
from gridcore.series.shapes.reshape import read_blocks
from gridcore.series.sheets.header import NoSeriesError
from gridcore.series.sheets.numbers import read_numbers
from gridcore.series.sheets.sheet import Column, Sheet
from gridcore.series.source import Source
from gridcore.series.table import SeriesTable

_TIME_NAME = re.compile(
    r"(?i)^(?:t|time|zeit|seconds?|timestamp|elapsed(?:[ _]time)?)(?:[ _]*[\[(]?(?P<unit>m?s|sec|us)[\])]?)?$"
)
_SECONDS = {"s": 1.0, "sec": 1.0, "ms": 1e-3, "us": 1e-6}
#: A time may be off its step by the share `_JITTER`. At most the share `_STRAYS` of the samples may be further off.
_JITTER, _STRAYS = 0.3, 0.02
#: Times from this number on are taken as dates, in seconds since 1970.
_EPOCH = 1e8


@dataclass(frozen=True, eq=False)
class Recording:
    """Evenly spaced samples of several signals, `step_s` seconds apart."""

    name: str
    columns: tuple[str, ...]
    #: The samples, of shape (samples, columns). Missing ones are NaN, and a series' energies have become powers.
    values: Floats
    step_s: float
    units: Mapping[str, str]
    #: The time of the first sample, or None if the file has no dates.
    start: pd.Timestamp | None
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, table: SeriesTable, columns: tuple[str, ...]) -> "Recording":
        units = {name: table.units[name] for name in columns if name in table.units}
        values = [table.readings(name) * rate_factor(units.get(name), table.step / HOUR) for name in columns]
        return cls(
            name=table.name,
            columns=columns,
            values=np.column_stack(values),
            step_s=table.step.total_seconds(),
            units=units,
            start=table.start,
            notes=table.notes,
        )

    @property
    def moments(self) -> Ints | None:
        """The time of each sample in nanoseconds since 1970 UTC, or None if the file has no dates."""
        steps = (np.arange(len(self.values)) * self.step_s * 1e9).round().astype(int)
        return None if self.start is None else self.start.value + steps


def read_recording(source: Source) -> Recording:
    """Read the columns `source.targets`, or all. Dated readings a second or more apart are read like any series."""
    findings, name = Findings(source, None), source.path or "the DataFrame"
    sheets = list(open_sheets(source, Path(), findings))
    timed = None if source.step or len(sheets) != 1 else _timed(sheets[0], findings)
    if timed is None:
        table = table_of_sheets(name, sheets, findings)
        return Recording.of(table, source.targets or tuple(c for c in table.frame if c not in source.known))
    if source.sums:
        raise DataError(f"data.sums needs dated readings a second or more apart, and {name} is a recording")
    if source.shift_days:
        raise DataError(f"{name} is a recording, and data.shift moves only dated series; leave it out")
    sheet = sheets[0]
    seconds, rows, start, values, units = timed
    if missing_columns := [column for column in source.targets if column not in values]:
        column = missing_columns[0]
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
    return Recording(
        name, columns, values=grid, step_s=step, units=units | source.units, start=start, notes=tuple(findings.notes)
    )


class _Timed(NamedTuple):
    """The samples of a sheet with their times, before they are put on even steps."""

    #: The time of each sample since the first.
    seconds: Floats
    #: The row of the sheet that each sample is in.
    rows: Ints
    start: pd.Timestamp | None
    values: dict[str, Floats]
    units: dict[str, str]


def _timed(sheet: Sheet, findings: Findings) -> _Timed | None:
    """Return a sheet's samples, or None if it is an ordinary series, with dates a second or more apart."""
    if clock := _seconds_column(sheet, findings.source.time):
        return _by_seconds(sheet, clock, findings)
    try:
        block, *others = read_blocks(sheet, Findings(findings.source, None))
    except NoSeriesError as error:
        raise DataError(f'{error}. A recording may instead have a column of seconds, called "time"') from None
    moments = universal_times(block)
    if others or len(moments) < 2 or not 0 < np.median(np.abs(np.diff(moments))) < 1e9:
        return None
    zone = parse_zone("UTC" if block.stamps.offset is not None else findings.source.timezone or "UTC")
    start = pd.Timestamp(moments[0]).tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
    return _Timed((moments - moments[0]) / 1e9, block.rows, start, block.values, block.units)


def _by_seconds(sheet: Sheet, clock: Column, findings: Findings) -> _Timed | None:
    """Return the samples of a sheet whose column `clock` counts time, or None if it is an ordinary series."""
    numbers = read_numbers(sheet, sheet.columns, np.ones(len(sheet.lines), dtype=bool), findings, dotted_dates=False)
    numbers = {column: parsed for column, parsed in numbers.items() if not np.isnan(parsed.values).all()}
    if clock not in numbers:
        return None
    rows = np.flatnonzero(~np.isnan([parsed.values for parsed in numbers.values()]).all(axis=0))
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
    units = {name: parsed.unit for name, parsed in named_numbers.items() if parsed.unit}
    return _Timed(seconds, rows, None, {name: parsed.values[rows] for name, parsed in named_numbers.items()}, units)


def _seconds_column(sheet: Sheet, named: str | None) -> Column | None:
    if any(column.kind == "date" for column in sheet.columns):
        return None
    for column in sheet.columns:
        is_time = column.name == named if named else _TIME_NAME.match(column.name.strip())
        if is_time and column.kind == "number":
            return column
    return None


def _even_steps(sheet: Sheet, seconds: Floats, rows: Ints) -> tuple[float, Ints]:
    """Return the step in seconds, and by how many steps each sample follows the first."""
    gaps = np.diff(seconds)
    usual = float(np.median(gaps))
    step = float(gaps[np.abs(gaps - usual) <= usual / 2].mean())
    counts = np.maximum((gaps / step).round(), 1)
    if (is_stray := np.abs(gaps / step - counts) > _JITTER).mean() > _STRAYS:
        low, high = (duration_text(pd.Timedelta(seconds=gap)) for gap in np.quantile(gaps, [0.05, 0.95]))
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
