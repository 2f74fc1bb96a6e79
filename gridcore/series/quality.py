"""What `inspect` tells of a column: its gaps, the stuck stretches that every verb's check finds, and its outliers."""

from dataclasses import dataclass

import numpy as np

from gridcore.base.arrays import Bools, Floats, Ints
from gridcore.series.suspects import Fault, find_suspects
from gridcore.series.table import SeriesTable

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
    #: The rows of outliers, the furthest first. They are unusual for the whole column, but need not be suspect.
    outliers: Ints


def check_column(table: SeriesTable, column: str) -> Quality:
    values = table.readings(column)
    gaps = Stretches.of(np.isnan(table.totals.get(column, values)))
    flat = [one for one in find_suspects(values, table.step) if one.fault in (Fault.STUCK, Fault.DEAD, Fault.IDLE)]
    firsts, stops = np.array([(one.first, one.stop) for one in flat], dtype=int).reshape(-1, 2).T
    return Quality(gaps, Stretches(firsts, stops - firsts), _outliers(values))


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
