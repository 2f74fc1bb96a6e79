"""What a forecaster is shown in place of a history that is missing: earlier weeks, or a typical day of its training."""

import numpy as np
import pandas as pd

from forecasting.features.schema import Layout, Target
from forecasting.features.solar import sun_height
from gridcore.base.arrays import Floats, Ints
from gridcore.base.clock import DAY, nanoseconds, parse_zone

#: A typical day is the mean of so much of the training's end.
_TYPICAL_OF = 28 * DAY


def typical_day(values: pd.Series, target: Target, step: pd.Timedelta, clock: str) -> tuple[float, ...]:
    """Return a series' means in the 24 hours of a working day and the 24 of a weekend day, in shares of its peak.

    For a PV plant with coordinates it is one number: the output for each unit of the sine of the sun's elevation.
    """
    shares = (values.dropna().iloc[-(_TYPICAL_OF // step) :] / target.peak).clip(-1, 1)
    times = pd.DatetimeIndex(shares.index)
    if shares.empty:
        return ()
    if target.coordinates:
        sun = sun_height(nanoseconds(times) + step.value // 2, *target.coordinates).clip(0)
        return (round(float(shares.sum() / max(sun.sum(), 1)), 4),)
    if target.kind == "wind":
        return (round(target.mean / target.peak, 4),) * 48
    means = shares.groupby(_slots(times, clock)).mean().reindex(range(48)).to_numpy()
    means = np.where(np.isnan(means), np.roll(means, 24), means)
    return tuple(np.nan_to_num(means, nan=shares.mean()).round(4).tolist())


def with_stand_ins(readings: Floats, layout: Layout, times: pd.DatetimeIndex, sun: Floats | None) -> Floats:
    """Return the readings (rows, sites) with their gaps filled from earlier rows, or else from the typical days.

    A gap takes the latest reading of the same time of the week. Earlier weeks say nothing of the wind, so that takes
    its mean. `sun` is the sine of the sun's elevation, of the same shape. All values are in shares of the peak.
    """
    week = max(7 * DAY // layout.step, 1)
    filled = readings.copy()
    for first in range(week, len(filled), week):
        rows = filled[first : first + week]
        np.copyto(rows, filled[first - week :][: len(rows)], where=np.isnan(rows))
    slots = _slots(times, layout.clock)
    for site, target in enumerate(layout.targets):
        column = filled[:, site]
        if target.kind == "wind":
            column[np.isnan(readings[:, site]) & ~np.isnan(column)] = target.mean / target.peak
        if typical := layout.typical_days and layout.typical_days[site]:
            usual = typical[0] * sun[:, site].clip(0) if sun is not None and target.coordinates else None
            np.copyto(column, np.array(typical)[slots] if usual is None else usual, where=np.isnan(column))
    return filled


def _slots(times: pd.DatetimeIndex, clock: str) -> Ints:
    """Return each time's hour on a clock, plus 24 at weekends."""
    local = times.tz_convert(parse_zone(clock))
    return np.asarray(local.hour + 24 * (local.day_of_week >= 5))
