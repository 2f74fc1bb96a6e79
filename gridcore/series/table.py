"""The table of readings on a regular time grid that the reader returns, and its resampling to other steps."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd

from gridcore.base.arrays import Floats, Ints
from gridcore.base.clock import HOUR, nanoseconds
from gridcore.base.units import conversion, rate_factor
from gridcore.errors import DataError, suggestion


@dataclass(frozen=True, eq=False)
class SeriesTable:
    """Time series on a regular grid, each in the unit of its file."""

    name: str
    #: The readings, indexed by the start of each interval. Gaps are NaN.
    frame: pd.DataFrame
    step: pd.Timedelta
    zone: str
    #: The unit of each column for which one is known.
    units: Mapping[str, str]
    #: What the reader assumed, repaired or left out.
    notes: tuple[str, ...] = ()
    #: The readings of running totals. Their columns in `frame` hold what was added in each interval.
    totals: Mapping[str, Floats] = field(default_factory=dict)
    #: The columns that are to be checked for suspect readings wherever they count as measured.
    checked: frozenset[str] = frozenset()
    #: What was left out that could change a result, by its flag and the column or the file that it is about.
    warnings: Mapping[tuple[str, str], str] = field(default_factory=dict)

    @property
    def start(self) -> pd.Timestamp:
        return self.frame.index[0]

    @property
    def end(self) -> pd.Timestamp:
        """The end of the last interval."""
        return self.frame.index[-1] + self.step

    def before(self, moment: pd.Timestamp) -> Self:
        """Return the table with only the intervals that start before `moment`."""
        return replace(self, frame=self.frame.iloc[: self.frame.index.searchsorted(moment)])

    def require(self, columns: Iterable[str]) -> None:
        """Raise a `DataError` unless the table has all of these columns."""
        for column in columns:
            if column not in self.frame:
                raise DataError(f'{self.name} has no numeric column "{column}"; {suggestion(column, self.frame)}')

    def readings(self, column: str) -> Floats:
        return self.frame[column].to_numpy(dtype=float)

    def span(self, column: str) -> tuple[pd.Timestamp, pd.Timestamp]:
        """Return the start of a column's first reading and the end of its last."""
        present = np.flatnonzero(~np.isnan(self.readings(column)))
        if not len(present):
            raise DataError(f'column "{column}" of {self.name} holds no reading')
        return self.frame.index[present[0]], self.frame.index[present[-1]] + self.step

    def rates(self, column: str, times: pd.DatetimeIndex, step: pd.Timedelta) -> Floats:
        """Return a column's mean over each of the consecutive steps `times`, with energy turned into power."""
        factor = rate_factor(self.units.get(column), self.step / HOUR)
        first, offset = divmod(times[0] - self.start, step)
        if step == self.step and not offset:
            inside = self.readings(column)[max(first, 0) : max(first + len(times), 0)]
            result = np.full(len(times), np.nan)
            result[max(-first, 0) :][: len(inside)] = inside * factor
            return result
        return resample(
            self.readings(column) * factor,
            start=self.start.value,
            step=self.step.value,
            new_start=times[0].value,
            new_step=step.value,
            count=len(times),
        )

    def factor_to(self, column: str, unit: str | None, step: pd.Timedelta) -> float | None:
        """Return the factor from a column's `rates` to those of a series with this unit and step.

        It is None if the two units measure different things.
        """
        column_unit = self.units.get(column)
        if column_unit is None or unit is None:
            # Only one side names a unit, so both hold the same raw readings.
            return rate_factor(unit, self.step / HOUR) / rate_factor(column_unit, step / HOUR)
        return conversion(column_unit, unit)

    def available_at(self, times: pd.DatetimeIndex, step: pd.Timedelta) -> Ints:
        """Return when the last reading that overlaps each step of `times` ends, in nanoseconds since 1970 UTC."""
        ends = nanoseconds(times) + step.value
        return ends + (self.start.value - ends) % self.step.value


def resample(values: Floats, start: int, step: int, new_start: int, new_step: int, count: int) -> Floats:
    """Return time-weighted means on another grid of `count` steps: finer values are averaged, and coarser ones held.

    Time runs along the first axis of `values`, and the starts and steps of both grids are in nanoseconds. A new step is
    NaN if it holds no value, or if it reaches past the first or the last one.
    """
    edges = new_start - start + new_step * np.arange(count + 1)
    inner = step * np.arange(max(edges[0] // step + 1, 0), min(-(-edges[-1] // step), len(values) + 1))
    cuts = np.union1d(edges, inner)
    rows = cuts[:-1] // step
    pieces = values[np.clip(rows, 0, len(values) - 1)]
    along_time = (-1,) + (1,) * (values.ndim - 1)
    weights = (np.diff(cuts) / new_step).reshape(along_time) * ~np.isnan(pieces)
    firsts = np.searchsorted(cuts, edges[:-1])
    covered = np.add.reduceat(weights, firsts)
    means = np.add.reduceat(np.nan_to_num(pieces) * weights, firsts) / np.where(covered > 0, covered, np.nan)
    present = np.flatnonzero(~np.isnan(values.reshape(len(values), -1)).all(axis=1))
    if len(present):
        means[(edges[:-1] < present[0] * step) | (edges[1:] > (present[-1] + 1) * step)] = np.nan
    return means
