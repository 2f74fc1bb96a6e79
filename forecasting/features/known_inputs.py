"""The check of a known input, such as a weather forecast, against the values that a model was trained on.

A stretch in another unit is converted if the unit is plain to see, and other wild values become gaps.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from gridcore.base.arrays import Bools, Floats
from gridcore.base.clock import DAY, HOUR

#: A value is wild beyond so many standard deviations of the training. Rain and the like have far longer tails.
_WILD, _WILD_IF_SPARSE = 15, 300
#: Their mean is below this share of their deviation.
_SPARSE_MEAN = 0.55
#: A converted stretch must lie within so many deviations, and a day's mean beyond them is unfamiliar.
_FAMILIAR = 5
#: A stretch needs to last this long to show its unit.
_SHORTEST = 3 * HOUR
#: Gaps up to this length are bridged by a straight line.
LONGEST_BRIDGE = 3 * HOUR
_KELVIN = 273.15

#: How a stretch was read, and the conversion to the unit of the training.
Conversion = tuple[str, Callable[[Floats], Floats]]
_TEMPERATURES: tuple[Conversion, ...] = (
    ("kelvin for °C", lambda values: values - _KELVIN),
    ("°C for kelvin", lambda values: values + _KELVIN),
)
_FAHRENHEIT: Conversion = "°F for °C", lambda values: (values - 32) / 1.8
_TOO_HIGH: Conversion = "1,000 times too high", lambda values: values / 1000
_TOO_LOW: Conversion = "1,000 times too low", lambda values: values * 1000
_PERCENT: Conversion = "percent for a share", lambda values: values / 100
_SHARE: Conversion = "a share for percent", lambda values: values * 100
_FACTORS = _TOO_HIGH, _TOO_LOW, _PERCENT, _SHARE


class Scale(NamedTuple):
    """An input's mean and standard deviation in training."""

    mean: float
    deviation: float
    #: The most that it can plausibly be, where the training tells that.
    ceiling: float = np.inf

    @property
    def size(self) -> float:
        """The root mean square."""
        return float(np.hypot(self.mean, self.deviation))

    def distance(self, values: Floats) -> Floats:
        """Return how many standard deviations the values lie from the mean."""
        return np.abs(values - self.mean) / self.deviation


class Stretch(NamedTuple):
    """The rows [first, stop) of an input that are not used as they are."""

    first: int
    stop: int
    #: How they were read, such as "kelvin for °C". None if they became gaps.
    read_as: str | None


def mend(
    values: Floats, step: pd.Timedelta, scale: Scale, *, is_temperature: bool, may_rest: bool
) -> tuple[Floats, list[Stretch]]:
    """Return an input with its stretches in another unit converted and gaps for other wild values, and where they are.

    `may_rest` says that a day near 0 is nothing odd, as for a forecast of wind power.
    """
    mended, found = values.copy(), []
    day = max(DAY // step, 1)
    is_wild = scale.distance(values) > (_WILD_IF_SPARSE if is_sparse(values, scale) else _WILD)
    zeros = np.flatnonzero(np.abs(values) < 1e-9 * scale.size)
    for first, stop in _spans(is_wild, day):
        # Small values are not wild in any unit, so a factor holds between the wild ones, and on to a 0 nearby.
        first = int(zeros[(zeros < first) & (zeros >= first - day // 8)].max(initial=-1) + 1 or first)
        stop = int(next(iter(zeros[(zeros >= stop) & (zeros <= stop + day // 8)]), stop))
        tried = [(one, is_wild[first:stop]) for one in _TEMPERATURES]
        tried += [(one, np.ones(stop - first, dtype=bool)) for one in _FACTORS]
        part = mended[first:stop]
        for conversion, rows in tried:
            if _fits(conversion, part[rows], step, scale):
                part[rows] = conversion[1](part[rows])
                found.append(Stretch(first, stop, conversion[0]))
                break
        else:
            # What grows out of the training's range by degrees, as with the seasons, is real.
            around = scale.distance(values[max(first - day, 0) : stop + day])
            tame = around[~is_wild[max(first - day, 0) : stop + day]]
            if np.median(scale.distance(part[is_wild[first:stop]])) > 4 * np.nanmax(tame, initial=0):
                part[is_wild[first:stop]] = np.nan
                found.append(Stretch(first, stop, None))
    for first, stop in list(_shrunken(mended, day, scale, may_rest=may_rest)):
        part = mended[first:stop]
        if factor := next((one for one in (_TOO_LOW, _SHARE) if _fits(one, part, step, scale)), None):
            part[:] = factor[1](part)
            found.append(Stretch(first, stop, factor[0]))
        elif np.nanmax(np.abs(part)) < scale.size / 300 < np.sqrt(np.nanmean(part**2)) * 100:
            part[:] = np.nan
            found.append(Stretch(first, stop, None))
    for first, stop in list(_in_fahrenheit(mended, step, scale)) if is_temperature else ():
        if _fits(_FAHRENHEIT, mended[first:stop], step, scale):
            mended[first:stop] = _FAHRENHEIT[1](mended[first:stop])
            found.append(Stretch(first, stop, _FAHRENHEIT[0]))
    return mended, sorted(found, key=lambda stretch: stretch.first)


def is_sparse(values: Floats, scale: Scale) -> bool:
    """Return whether an input is mostly near 0 and never far below, as rain, snow and flags are."""
    near_zero = np.sum(np.abs(values) <= 0.1 * scale.deviation) / max(np.sum(~np.isnan(values)), 1)
    below_zero = np.mean(values < -0.01 * scale.deviation)
    return bool(0 <= scale.mean < _SPARSE_MEAN * scale.deviation and near_zero > 0.3 and below_zero <= 0.01)


def unfamiliar(values: Floats, step: pd.Timedelta, scale: Scale) -> Bools:
    """Return the rows that pass the ceiling or, with the day around them, lie beyond all that a model has learnt."""
    is_too_high = np.abs(values) > scale.ceiling
    if is_sparse(values, scale):
        return is_too_high
    day = max(DAY // step, 1)
    daily = pd.Series(values).rolling(day, center=True, min_periods=1).mean().to_numpy()
    return is_too_high | ((scale.distance(daily) > _FAMILIAR) & (scale.distance(values) > _FAMILIAR))


def bridged(values: Floats, step: pd.Timedelta) -> Floats:
    """Return an input with its short gaps interpolated, unless gaps are its normal form and so were in training too."""
    present = np.flatnonzero(~np.isnan(values))
    if not len(present) or len(present) <= 0.75 * (present[-1] + 1 - present[0]):
        return values
    gaps = present[0] + np.flatnonzero(np.isnan(values[present[0] : present[-1]]))
    after = np.searchsorted(present, gaps)
    gaps = gaps[present[after] - present[after - 1] - 1 <= LONGEST_BRIDGE // step]
    result = values.copy()
    result[gaps] = np.interp(gaps, present, values[present])
    return result


def without_wild_values(values: pd.Series) -> pd.Series:
    """Return an input's training period with gaps for a few wild values, which would otherwise set its scale."""
    low, middle, high = values.quantile([0.1, 0.5, 0.9])
    distance = (values - middle).abs()
    is_wild = distance > 8 * (high - low)
    # A long tail, as of rain, has no such gap in it.
    stands_apart = distance[is_wild].min() > 5 * distance[~is_wild].max() > 0
    return values.mask(is_wild) if stands_apart else values


def _spans(chosen: Bools, apart: int) -> Iterator[tuple[int, int]]:
    """Yield the first row and the stop of each group of chosen rows that are at most so many rows apart."""
    rows = np.flatnonzero(chosen)
    for group in np.split(rows, np.flatnonzero(np.diff(rows) > apart) + 1) if len(rows) else ():
        yield int(group[0]), int(group[-1]) + 1


def _fits(conversion: Conversion, values: Floats, step: pd.Timedelta, scale: Scale) -> bool:
    """Return whether converted values look like those of the training. An error code does not, as it never varies."""
    values = conversion[1](values[~np.isnan(values)])
    if len(values) < _SHORTEST // step or len(np.unique(values)) < 2:
        return False
    if conversion in _FACTORS and not 0.35 < np.sqrt(np.mean(values**2)) / scale.size < 2.5:
        return False
    if conversion in (_PERCENT, _SHARE):
        whole = 1 if conversion is _PERCENT else 100
        if values.min() < 0 or max(values.max(), scale.size) > 1.001 * whole:
            return False
    return bool(np.mean(scale.distance(values)) < _FAMILIAR and scale.distance(values).max() < _WILD)


def _shrunken(values: Floats, day: int, scale: Scale, *, may_rest: bool) -> Iterator[tuple[int, int]]:
    """Yield the stretches that stay tiny for a week, or for a day after two weeks or more of far higher days."""
    if scale.mean < _SPARSE_MEAN * scale.deviation:
        return
    sizes = np.abs(values) / scale.size
    for first, stop in _spans(sizes < 0.04, 1):
        # A series that passes through 0, as at dusk, has small values of the right unit at the stretch's ends.
        if len(zeros := first + np.flatnonzero(sizes[first:stop] < 1e-9)):
            first = int(zeros[0]) if first and zeros[0] - first < day / 8 else first
            stop = int(zeros[-1]) + 1 if stop < len(sizes) and stop - zeros[-1] <= day / 8 else stop
        if stop - first < 0.8 * day or len(np.unique(values[first:stop])) < min(6, day):
            continue
        daily = pd.Series(sizes[:first]).rolling(day).max().dropna()
        is_new = not may_rest and len(daily) >= 13 * day and daily.min() > max(0.05, 10 * sizes[first:stop].max())
        if is_new or stop - first >= 7 * day:
            yield first, stop


def _in_fahrenheit(values: Floats, step: pd.Timedelta, scale: Scale) -> Iterator[tuple[int, int]]:
    """Yield the stretches of a temperature in °C that begin with a leap which no weather makes, but a change to °F."""
    if step > 3 * HOUR or not -20 < scale.mean < 35:
        return
    rows = np.flatnonzero(~np.isnan(values))
    before, after = values[rows[:-1]], values[rows[1:]]
    changes = np.where(np.diff(rows) * step.value <= 3 * HOUR.value, after - before, 0)
    least = np.maximum(15, 1.5 * pd.Series(np.abs(changes)).shift().rolling(500, min_periods=1).max().to_numpy())
    is_leap = (changes > least) & (np.abs(_FAHRENHEIT[1](after) - before) < changes / 2)
    stop = 0
    for leap in np.flatnonzero(is_leap):
        if rows[leap + 1] >= stop:
            back = np.flatnonzero(changes[leap + 1 :] < -least[leap])
            stop = int(rows[leap + 1 + back[0]] if len(back) else rows[-1]) + 1
            yield int(rows[leap + 1]), stop
