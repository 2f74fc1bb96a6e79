"""Running meter totals, and the energy between their readings."""

import numpy as np

from gridcore.base.arrays import Floats, Ints
from gridcore.base.clock import DAY
from gridcore.base.units import parse_unit
from gridcore.base.words import DAILY, RUNNING, SUMMARY, says
from gridcore.series.findings import Findings, counted

_LEAST_ROWS = 48


def is_running_total(name: str, unit: str | None, times: Ints, values: Floats, findings: Findings) -> bool:
    """Return whether a column is a cumulative meter reading, and not the energy or power of each interval.

    `data.totals` decides if it is given. Otherwise the column must hardly ever fall, except to restart, and either have
    a unit of energy or be named like a total.
    """
    if findings.source.totals is not None:
        return name in findings.source.totals
    parsed = parse_unit(unit)
    if unit and (parsed is None or parsed.dimension != "energy"):
        return False
    resets_daily, early = says(name, DAILY), np.diff(values[:5000])
    if (early < 0).sum() > max((early > 0).sum() / 2, 50):  # settles most columns at once
        return False
    # A meter's portal may write 0 where it has no reading.
    readings = values[~np.isnan(values) & ((values != 0) | resets_daily)]
    changes = np.diff(readings)
    rises, falls = changes[changes > 0], changes < 0
    if len(rises) < 2 or readings.min() < 0:
        return False
    is_restart = readings[1:][falls] < readings[:-1][falls] / 2
    days = np.ptp(times) / DAY.value
    most_falls = min(days + 1, len(rises) / 4) if resets_daily else min(1 + days / 30, len(rises) / 20)
    if falls.sum() > most_falls or (~is_restart).sum() > len(rises) / 100:
        return False
    is_high = readings[0] > 20 * np.median(rises)
    if len(rises) < _LEAST_ROWS / 4 and not (readings[0] > 200 * np.median(rises) or says(name, RUNNING | SUMMARY)):
        return False
    if not (is_high or len(values) >= _LEAST_ROWS or says(name, RUNNING | SUMMARY)):
        return False
    if unit is None and not says(name, RUNNING | SUMMARY):
        findings.note(f'"{name}" hardly ever falls; if it is a running total, set data.totals=[{name}]')
        return False
    findings.note(f'assumed that "{name}" is a running total; data.totals=[...] lists the columns that are')
    return True


def amounts_between(name: str, starts: Ints, spans: Ints, totals: Floats, at_ends: bool, findings: Findings) -> Floats:
    """Return each interval's energy, as the difference of the totals at its two ends, or NaN if one is unknown.

    `starts` and `spans` are the intervals' starts and lengths in nanoseconds. `totals` were read at their starts, or at
    their ends if `at_ends` is true.
    """
    present = np.flatnonzero(totals > 0)
    if len(present) > 1:
        # Zeros between two totals that go on rising are missing readings, and no restart.
        before = present[(np.searchsorted(present, np.arange(len(totals))) - 1).clip(0)]
        after = present[np.searchsorted(present, np.arange(len(totals))).clip(max=len(present) - 1)]
        jumps = totals[after] > 20 * np.median(np.abs(np.diff(totals[present]))) + 2 * np.diff(totals[present]).max()
        totals = np.where((totals == 0) & (totals[after] >= totals[before]) & jumps, np.nan, totals)
    amounts = np.where(np.diff(starts) == spans[:-1], np.diff(totals), np.nan)
    if (falls := amounts < 0).any():
        # After a restart from 0, the new total is the interval's energy.
        is_restart = falls & (totals[1:] <= np.nanmax(amounts))
        amounts = np.where(is_restart, totals[1:], np.where(falls, np.nan, amounts))
        findings.note(
            f'the total "{name}" falls {counted(falls.sum(), "time")}; {(falls & ~is_restart).sum()} leave a gap'
        )
    return np.append(np.nan, amounts) if at_ends else np.append(amounts, np.nan)
