"""Finds the readings that a forecaster should not expect to return: lone peaks, and PV output in the dark.

They are too small for the check of suspect readings, and a peak may well be real. So they are still scored and billed.
"""

import numpy as np
import pandas as pd
from scipy.ndimage import minimum_filter1d

from forecasting.features.schema import DARK
from forecasting.features.solar import NIGHT
from gridcore.base.arrays import Bools, Floats, Ints
from gridcore.base.clock import DAY, HOUR, nanoseconds

#: A peak is this many times the highest reading of the training and of the last `_MEMORY`.
_HIGH = 2.5
_MEMORY = 14 * DAY
#: It is lone until its readings within `_MEMORY` number more than two, and add up to more than this.
_BRIEF = HOUR
#: In shares of the peak: more output than twilight can give, and more than a meter's offset.
_TWILIGHT, _OFFSET = 0.05, 0.1


def lone_peaks(values: Floats, step: pd.Timedelta) -> list[int]:
    """Return the rows of lone peaks, judged by earlier rows only. `values` are in shares of the training's peak."""
    sizes = np.nan_to_num(np.abs(values))
    memory, most = _MEMORY // step, max(_BRIEF // step, 2)
    lone: list[int] = []
    for row in np.flatnonzero(sizes > _HIGH).tolist():
        # Rows that follow a high reading which was believed need no search through the past.
        if row and sizes[row] <= _HIGH * sizes[row - 1]:
            continue
        if sizes[row] <= _HIGH * sizes[max(row - memory, 0) : row].max(initial=0):
            continue
        alike = [other for other in lone if other >= row - memory and _HIGH * abs(values[other]) >= sizes[row]]
        if len(alike) < most:
            lone.append(row)
            sizes[row] = 0
    return lone


def without_lone_peaks(values: pd.Series, step: pd.Timedelta) -> pd.Series:
    """Return a whole training period with gaps for its lone peaks, which would otherwise set the series' scale."""
    sizes = values.abs()
    daily = sizes.groupby(nanoseconds(pd.DatetimeIndex(values.index)) // DAY.value).max().dropna()
    if len(daily) < 5:
        return values
    # The longer the period, the more such peaks it may hold.
    count = 2 + len(daily) // 60
    usual = daily.nlargest(count + 1).iloc[-1]
    is_high = sizes > _HIGH * usual
    return values.mask(is_high) if usual > 0 and is_high.sum() <= count * max(_BRIEF // step, 1) else values


def false_light(values: Floats, sun: Floats | None, always_dark: Bools, day: int) -> Ints:
    """Return the rows in which a PV plant shows output although the sun is down.

    `values` are in shares of the peak, and `sun` is the sine of the sun's elevation. Without that, the rows count that
    were `always_dark` in training. `day` is the number of rows in a day. Coordinates may be off, so the last week must
    bear the darkness out, or else the output must be no more than the meter shows around midnight.
    """
    rows = np.flatnonzero((always_dark if sun is None else sun < 0) & (values > DARK))
    hour = max(day // 24, 1)
    earlier = rows - day * np.arange(1, 8)[:, None] + np.array([0, -hour, hour])[:, None, None]
    before = np.where(earlier >= 0, values[earlier.clip(0, len(values) - 1)], np.nan)
    was_dark = 2 * (before > DARK).sum(axis=1) < (~np.isnan(before)).sum(axis=1)
    # Dawn comes a little earlier each day, and begins faintly. A meter's clock may also slip by an hour.
    is_bright = (values[rows] > _TWILIGHT) & (sun is None or sun[rows] < NIGHT / 2)
    is_false = was_dark[0] & (was_dark.all(axis=0) | is_bright)
    if sun is not None:
        is_midnight = (sun < NIGHT) & (sun < 0.8 * minimum_filter1d(sun, day, origin=(day - 1) // 2))
        if is_midnight[rows].any():
            at_midnight = pd.Series(np.where(is_midnight, values, np.nan)).rolling(7 * day, min_periods=1)
            offset = at_midnight.median().to_numpy()[rows]
            is_false |= (offset <= _OFFSET) & (is_midnight[rows] | (values[rows] <= 2.5 * offset))
    return rows[is_false]
