"""How a case's forecasts did on earlier days."""

import datetime as dt
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from gridahead.inputs.checkpoints import Models
from gridahead.point_in_time.forecasts import Basis, ForecastProvider
from gridahead.point_in_time.timeline import Timeline
from gridcore.base.arrays import Floats
from gridcore.base.clock import DAY
from gridcore.cases.conditions import Conditions
from gridcore.errors import DataError
from gridcore.uncertainty.spread import Bearing, Spread, TrackRecord

#: Standard deviations of a normal distribution between its quantiles 0.1 and 0.9.
_FAN_WIDTH = 2.563
#: No size is below this share of its day's largest, or a trifling error at dawn would count as a huge one.
_LEAST_SIZE = 0.25


class Hindsight:
    """Issues earlier days' forecasts again, from the readings that there were then."""

    def __init__(self, timeline: Timeline, days: int, basis: Basis, models: Models) -> None:
        self._days, self._ahead = days, timeline
        self._timeline = Timeline(
            timeline.case, timeline.days[0] - dt.timedelta(days + 2), days + 2 + len(timeline.days)
        )
        self._provider = ForecastProvider(self._timeline, basis, models.forecasters, None, models.compensators)
        self._fans: dict[tuple[int, int, int], Floats] = {}

    def earlier(self, now: int, start: int, stop: int) -> tuple[Floats, Floats]:
        """Return the fans (days, columns, steps, 3) of these rows on earlier days, and the readings known `now`."""
        timeline, case = self._timeline, self._timeline.case
        shift, fans, readings = timeline.row(self._ahead.times[0]), [], []
        for back in range(self._days, 0, -1):
            moved = shift - back * (DAY // case.step)
            rows, key = slice(start + moved, stop + moved), (now + moved, start + moved, stop + moved)
            has_arrived = [timeline.available_at[column][rows] <= self._ahead.moments[now] for column in case.columns]
            read = np.where(has_arrived, [timeline.rates[column][rows] for column in case.columns], np.nan)
            if np.isnan(read).any(axis=0).all():
                continue
            with suppress(DataError):  # a day with nothing before it had no forecast
                if key not in self._fans:
                    self._fans[key] = np.array(list(self._provider.fans(*key, day_ahead=True).values()))
                fans.append(self._fans[key])
                readings.append(read)
        shape = (len(fans), len(case.columns), stop - start)
        return np.reshape(fans, (*shape, 3)), np.reshape(readings, shape)


def record_of_days(
    timeline: Timeline, now: int, fans: Floats, readings: Floats, conditions: Callable[[Floats], Conditions]
) -> TrackRecord:
    """`fans` has one day more than `readings`: the one to be planned."""
    errors = np.concatenate([readings, np.nan * readings[:1]]) - fans[..., 1]
    usual = np.sqrt(np.nansum(errors**2, axis=0) / np.isfinite(errors).sum(axis=0).clip(min=1))
    # A narrow fan is seldom wrong, but then by many times its width. Alone, it would stretch every set.
    stated = (fans[..., 2] - fans[..., 0]) / _FAN_WIDTH
    return _record(timeline, now, fans[..., 1], errors, np.maximum(stated, usual), conditions)


def record_of_paths(timeline: Timeline, now: int, spread: Spread) -> TrackRecord:
    """Let each path stand for an earlier day."""
    errors = np.concatenate([spread.errors, np.nan * spread.errors[:1]])
    sizes = np.sqrt(np.tensordot(spread.weights, spread.errors**2, 1))
    medians, sizes = (np.broadcast_to(each, errors.shape) for each in (spread.median, sizes))
    return _record(timeline, now, medians, errors, sizes, spread.conditions)


def _record(
    timeline: Timeline,
    now: int,
    medians: Floats,
    errors: Floats,
    sizes: Floats,
    conditions: Callable[[Floats], Conditions],
) -> TrackRecord:
    lowest, highest = [], []
    for place, (column, kind) in enumerate(zip(timeline.case.columns, Bearing.of(timeline.case).kinds, strict=True)):
        read = timeline.rates[column][timeline.available_at[column] <= timeline.moments[now]]
        seen = np.concatenate([read, medians[:, place].ravel(), (medians + errors)[:, place].ravel()])
        least, most = np.nanmin(seen), np.nanmax(seen)
        is_rated = kind == "renewable"
        lowest.append(0.0 if least >= 0 else least if is_rated else -np.inf)
        highest.append(0.0 if most <= 0 else most if is_rated else np.inf)
    sizes = np.where(sizes > 1e-9, np.maximum(sizes, _LEAST_SIZE * sizes.max(axis=2, keepdims=True)), 0)
    return TrackRecord(medians, errors, sizes, np.array(lowest)[:, None], np.array(highest)[:, None], conditions)
