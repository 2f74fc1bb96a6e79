"""The times in a table of forecasts: which interval each row is about, and when it was issued.

Times are in nanoseconds since 1970 UTC.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from gridcore.base.arrays import Bools, Ints
from gridcore.base.clock import DAY, duration_text
from gridcore.errors import DataError
from gridcore.series.findings import Findings, counted
from gridcore.series.sheets.cells import SECOND
from gridcore.series.sheets.sheet import Column, Sheet
from gridcore.series.timestamps.stamps import find_stamps
from gridcore.series.timestamps.zones import moments_on, standard_time
from gridcore.uncertainty.forecast_headers import Labels

#: A table without times of issue that is longer than this is taken for many forecasts joined end to end.
LONGEST_UNDATED = 7 * DAY


class RowTimes(NamedTuple):
    """The stamps of a sheet's rows. Where a local clock repeats an hour, `times` has its first pass."""

    times: Ints
    #: The same with the second pass.
    later_times: Ints
    #: The column `issued` or else `cutoff`, if there is one.
    issued: Ints | None
    #: False where that lies in the repeated hour, so that it is not known.
    is_dated: Bools


def read_times(sheet: Sheet, labels: Labels, findings: Findings) -> RowTimes:
    """Return the stamps of a sheet's rows in UTC."""
    times, later_times, zone = _moments(sheet, labels.time, findings, None)
    if (column := labels.issued or labels.cutoff) is None:
        return RowTimes(times, later_times, None, np.ones(len(times), dtype=bool))
    first, last, _ = _moments(sheet, column, findings, zone)
    if count := int((first != last).sum()):
        findings.note(f"left out {counted(count, 'row')} issued in the hour that the clock repeats")
    return RowTimes(times, later_times, last, first == last)


def _moments(sheet: Sheet, column: Column, findings: Findings, zone: str | None) -> tuple[Ints, Ints, str | None]:
    """Return the first and the last moment that each cell can mean, and the zone of the clock if it needed one."""
    # Each stamp comes many times, and is parsed once.
    codes = np.array(column.cells.dictionary_encode(null_encoding="encode").indices)
    _, rows, codes = np.unique(codes, return_index=True, return_inverse=True)
    columns = [replace(column, cells=column.cells.take(rows)), Column("value", pa.array(np.full(len(rows), 0.5)))]
    distinct = replace(sheet, columns=columns, lines=sheet.lines[rows])
    stamps = None if column.kind in ("empty", "text") else find_stamps(distinct, findings)
    if stamps is None or stamps.typical or not stamps.valid.all():
        row = 0 if stamps is None else int(rows[stamps.valid.argmin()])
        raise DataError(
            f'{sheet.place(row)}: "{column.text(row)}" in "{column.name}" is no date and time; '
            "write it like 2025-01-15 06:00+01:00"
        )
    if stamps.offset is not None:
        moments = (stamps.times - stamps.offset.astype(int) * 60 * SECOND)[codes]
        return moments, moments, None
    if not (zone := findings.source.timezone or stamps.zone or zone):
        zone = findings.zone or "UTC"
        findings.note(f"assumed forecast.timezone={zone}")
    first, last = moments_on(stamps.times, zone)
    if (is_skipped := first == pd.NaT.value).any():
        time = pd.Timestamp(stamps.times[is_skipped.argmax()])
        raise DataError(
            f"{distinct.place(int(is_skipped.argmax()))}: the clock in {zone} skips {time}, so the stamps are of "
            f"another; set forecast.timezone, like UTC or {standard_time(zone, time.year)}"
        )
    return first[codes], last[codes], zone


def without_repeats(times: Ints, later_times: Ints, issues: Ints) -> Ints:
    """Return the times of one series, with the two rows that an issue has in the repeated hour told apart."""
    rows = np.flatnonzero(times != later_times)
    is_second = pd.DataFrame({"issue": issues[rows], "time": times[rows]}).duplicated().to_numpy()
    times = times.copy()
    times[rows[is_second]] = later_times[rows[is_second]]
    return times


def step_within_issues(times: Ints, issues: Ints) -> int | None:
    """Return the shortest distance between two times of one issue, or None if no issue has two."""
    order = np.lexsort((times, issues))
    distances = np.diff(times[order])[np.diff(issues[order]) == 0]
    return int(distances[distances > 0].min()) if distances.any() else None


def first_steps(name: str, starts: Ints, parts: Ints, step: int) -> Ints:
    """Return for each row the first start in its part, which is the earliest time that a forecast can be issued at.

    `parts` numbers the tables that the rows came from, each of which is one forecast.
    """
    issued = pd.Series(starts).groupby(parts).transform("min").to_numpy()
    if (length := pd.Timedelta(int((starts - issued).max()) + step)) > LONGEST_UNDATED:
        raise DataError(
            f"{name} does not say when it was issued, and {duration_text(length)} are too long to pass for one "
            'forecast: its later values may rest on later readings. Add a column "issued"; from Darts, give the list '
            "that historical_forecasts returns with last_points_only=False"
        )
    return issued
