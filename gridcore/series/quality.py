"""Checks of a series for gaps, stuck readings and outliers. They report what they find, and change nothing."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gridcore.base.arrays import Bools, Floats, Ints
from gridcore.base.clock import DAY, HOUR
from gridcore.series.table import SeriesTable

#: A reading counts as stuck once it has not changed for `STUCK_FOR`, or for `ZERO_FOR` if it is 0.
STUCK_FOR = 6 * HOUR
ZERO_FOR = 2 * DAY
_LEAST_STUCK_STEPS = 6
#: How many times the usual range a reading may lie outside that range.
_OUTLIER_RANGES = 2


@dataclass(frozen=True, eq=False)
class Stretches:
    """Stretches of consecutive rows, each given by its first row and its length."""

    firsts: Ints
    lengths: Ints

    def __len__(self) -> int:
        return len(self.firsts)

    @classmethod
    def of(cls, chosen: Bools) -> "Stretches":
        """Return the stretches in which a mask is true."""
        edges = np.flatnonzero(np.diff(chosen, prepend=False, append=False))
        return cls(edges[::2], edges[1::2] - edges[::2])


@dataclass(frozen=True, eq=False)
class Quality:
    """The suspect rows of one column: missing readings, readings that do not change, and outliers."""

    gaps: Stretches
    stuck: Stretches
    #: The rows of outliers, the furthest first.
    outliers: Ints


def check_column(table: SeriesTable, column: str) -> Quality:
    values = table.readings(column)
    gaps = Stretches.of(np.isnan(table.totals.get(column, values)))
    return Quality(gaps, _stuck(values, table.step), _outliers(values))


def _stuck(values: Floats, step: pd.Timedelta) -> Stretches:
    same = Stretches.of(np.diff(values) == 0)
    firsts, lengths = same.firsts, same.lengths + 1
    # PV is 0 every night.
    least = np.where(values[firsts] == 0, ZERO_FOR // step, STUCK_FOR // step).clip(min=_LEAST_STUCK_STEPS)
    stuck = lengths >= least
    # Tariffs and flags keep each value for hours.
    if stuck.sum() > 3 and lengths[stuck].sum() > len(values) / 2:
        stuck[:] = False
    return Stretches(firsts[stuck], lengths[stuck])


def _outliers(values: Floats) -> Ints:
    present = values[~np.isnan(values)]
    if len(present) < 12 or np.isin(present, (0, 1)).all():
        return np.zeros(0, dtype=int)
    low, high = float(np.quantile(present, 0.02, method="higher")), float(np.quantile(present, 0.98, method="lower"))
    if low == high == 0:  # a load that is rarely on
        low, high = np.quantile(present[present != 0], [0.1, 0.9]).clip([-np.inf, 0], [0, np.inf])
    excess = np.fmax(values - high, low - values)
    rows = np.flatnonzero(excess > _OUTLIER_RANGES * max(high - low, 0.1 * abs(high)))
    return rows[np.argsort(-excess[rows], kind="stable")]
