"""An analog ensemble: paths of a series that are its own recent days, moved to where the latest readings point.

It needs no training, and a few days of readings suffice.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gridcore.base.arrays import Bools, Floats, Ints
from gridcore.base.clock import DAY, wall_clock_nanoseconds

#: How far back analogs are sought, and how many of the latest days give the daily profile and the persistence.
HISTORY_DAYS, _FITTED_DAYS = 56, 28
#: With fewer days of a type, or in all, no profile or persistence is fitted to them.
_LEAST_DAYS = 3
#: Weekends get their own analogs if that lowers the squared error of the daily profile to this share.
_WEEKEND_GAIN = 0.97
#: The ridge penalty of the persistence, in days of readings.
_SHRINKAGE_DAYS = 1.0
_LONGEST_PERSISTENCE_DAYS = 2


class _Climate(NamedTuple):
    """What the days before some day say about a series."""

    #: For each day of the table, 1 if it is a weekend and weekends differ, and else 0.
    types: Ints
    #: By type, the earlier days that have readings, the latest first.
    analogs: tuple[Ints, Ints]
    #: Of shape (types, steps of a day).
    mean: Floats
    deviation: Floats
    #: Of shape (leads, 2): how a standardised anomaly follows from the last one, and from the last 24 hours' mean.
    persistence: Floats
    lowest: float
    #: For each step of a day.
    highest: Floats


class AnalogEnsemble:
    """Draws paths of one series. Each is made from the readings up to a given row, and from no later one.

    Parameters
    ----------
    values
        The readings, of shape (rows,), with NaN for gaps.
    times
        The start of each row on the local clock, at regular steps.
    """

    def __init__(self, values: Floats, times: pd.DatetimeIndex, step: pd.Timedelta) -> None:
        self._day_steps = DAY // step
        wall_clock = wall_clock_nanoseconds(times)
        first_day = wall_clock[0] // DAY.value - 1  # an empty day first, so that every row has a day before it
        #: Each row's place in the table, counted by the local clock.
        self._slots = (wall_clock - first_day * DAY.value) // step.value
        days = self._slots.max() // self._day_steps + 1
        self._table = np.full((days, self._day_steps), np.nan)
        # Of an hour that the clock repeats, the first is kept: the second is not yet known then.
        slots, rows = np.unique(self._slots, return_index=True)
        self._table.flat[slots] = values[rows]
        self._latest = np.maximum.accumulate(np.where(np.isnan(values), -1, self._slots))
        self._is_weekend = (first_day + np.arange(days) + 3) % 7 >= 5  # 1970 began on a Thursday
        self._climates: dict[int, _Climate | None] = {}

    def paths(self, last: int, start: int, stop: int, count: int) -> Floats | None:
        """Return up to `count` paths (paths, steps) for the rows [start, stop), from the readings up to row `last`.

        Steps whose clock time has never had a reading are NaN. With no earlier day at all, it returns None.
        """
        if last < 0 or (origin := int(self._latest[last])) < 0:
            return None
        today = (origin + 1) // self._day_steps
        if today not in self._climates:
            self._climates = {today: self._climate(today)}
        if (climate := self._climates[today]) is None:
            return None
        slots = self._slots[start:stop]
        days, clock = np.divmod(slots, self._day_steps)
        types, count = climate.types[days], min(count, max(map(len, climate.analogs)))
        # A path's next day is the one after its analog, as far as the types allow.
        ranks = np.arange(count)[:, None] - (days - today)
        by_type = [analogs[ranks % min(len(analogs), count)] for analogs in climate.analogs]
        analog_slots = np.where(types, by_type[1], by_type[0]) * self._day_steps + clock
        paths = self._table.flat[analog_slots]
        paths = np.where(np.isnan(paths), climate.mean[types, clock], paths)

        leads = slots - origin
        persistence = climate.persistence[np.clip(leads, 1, len(climate.persistence)) - 1]
        # Each path is moved by how the present differs from what came before its analog.
        then = self._anomalies(climate, analog_slots[:, 0] - leads[0], origin)
        differences = self._anomalies(climate, np.array([origin]), origin) - then
        moved = paths + climate.deviation[types, clock] * (differences @ persistence.T)
        return moved.clip(climate.lowest, np.fmax(climate.highest[clock], paths))

    def _anomalies(self, climate: _Climate, slots: Ints, origin: int) -> Floats:
        """Return (slots, 2): the standardised anomaly in each slot, and its mean over the 24 hours up to there."""
        before = np.clip(slots[:, None] - np.arange(self._day_steps), 0, origin)
        days, clock = np.divmod(before, self._day_steps)
        types = climate.types[days]
        scores = _standardised(self._table.flat[before], climate.mean[types, clock], climate.deviation[types, clock])
        return np.column_stack([scores[:, 0], scores.mean(axis=1)])

    def _climate(self, today: int) -> _Climate | None:
        earlier = np.arange(today - 1, max(today - 1 - HISTORY_DAYS, -1), -1)
        shares = np.isfinite(self._table[earlier]).mean(axis=1)
        if not shares.any():
            return None
        earlier = earlier[shares >= shares.max() / 2]
        fitted = earlier[:_FITTED_DAYS]
        types = self._is_weekend.astype(int) * self._weekends_differ(fitted)
        analogs = [earlier[types[earlier] == kind] if types.any() else earlier for kind in (0, 1)]
        profiles = [self._table[days[days >= fitted[-1]]] for days in analogs]
        mean = np.array([_mean(profile) for profile in profiles])
        deviation = np.sqrt([_mean((profile - centre) ** 2) for profile, centre in zip(profiles, mean, strict=True)])
        # What hardly varies, such as PV at dusk, says little about other hours.
        deviation = np.where(deviation > 0, np.maximum(deviation, 0.2 * np.nanmax(deviation)), 0.0)
        days = np.arange(fitted[-1], today)
        scores = _standardised(self._table[days], mean[types[days]], deviation[types[days]])
        seen = self._table[earlier]
        lowest = np.nanmin(seen)
        return _Climate(
            types=types,
            analogs=(analogs[0], analogs[1]),
            mean=mean,
            deviation=deviation,
            persistence=self._persistence(scores.ravel(), (deviation[types[days]] > 0).ravel()),
            lowest=float(min(lowest, 0) if lowest >= -0.05 * np.nanmax(seen) else -np.inf),
            highest=np.fmax.reduce(seen) + deviation.max(axis=0),
        )

    def _weekends_differ(self, days: Ints) -> bool:
        """Return whether profiles by type of day would have foretold each of these days better than a common one."""

        def left_out_error(table: Floats) -> float:
            return float(np.nansum((table - _mean(table)) ** 2)) * (len(table) / (len(table) - 1)) ** 2

        by_type = [self._table[days[self._is_weekend[days] == kind]] for kind in (False, True)]
        if min(map(len, by_type)) < 2:
            return False
        return sum(map(left_out_error, by_type)) < _WEEKEND_GAIN * left_out_error(self._table[days])

    def _persistence(self, scores: Floats, varies: Bools) -> Floats:
        """Return (leads, 2) by ridge regression on a run of standardised anomalies. The last lead's are 0."""
        steps, leads = self._day_steps, _LONGEST_PERSISTENCE_DAYS * self._day_steps
        if len(scores) < _LEAST_DAYS * steps:
            return np.zeros((1, 2))
        inputs = np.column_stack([scores, np.convolve(scores, np.full(steps, 1 / steps))[: len(scores)]])
        windows = np.lib.stride_tricks.sliding_window_view
        targets, counted = (windows(np.append(row[1:], np.zeros(leads)), leads).T for row in (scores, varies))
        moments = (counted @ (inputs[:, :, None] * inputs[:, None]).reshape(-1, 4)).reshape(-1, 2, 2)
        moments += _SHRINKAGE_DAYS * steps * np.eye(2)
        products: Any = targets @ inputs
        fitted = np.linalg.solve(moments, products[..., None])[..., 0]
        return np.vstack([fitted, np.zeros(2)])


def _mean(table: Floats) -> Floats:
    """Return each column's mean over its readings, and NaN without any."""
    counts = np.isfinite(table).sum(axis=0)
    return np.where(counts, np.nansum(table, axis=0) / np.maximum(counts, 1), np.nan)


def _standardised(values: Floats, mean: Floats, deviation: Floats) -> Floats:
    """Return anomalies in standard deviations: 0 for a gap, and cut off so that one wild reading moves little."""
    scores = (values - mean) / np.where(deviation > 0, deviation, np.inf)
    return np.where(np.isnan(scores), 0.0, scores).clip(-4, 4)
