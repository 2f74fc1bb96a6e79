"""The errors of a case's forecasts on earlier days, to which robust schedules fit their uncertainty sets."""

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
#: No error scale is below this share of its day's largest, or a small error at dawn would count as a huge one.
_LEAST_SIZE = 0.25


class Hindcaster:
    """Issues the forecasts of the last `days` days again, each from the readings that had arrived by its time."""

    def __init__(self, timeline: Timeline, days: int, basis: Basis, models: Models) -> None:
        self._days = days
        self._caller_timeline = timeline
        #: It begins earlier than the caller's timeline, so their rows differ.
        self._timeline = Timeline(
            timeline.case, timeline.days[0] - dt.timedelta(days + 2), days + 2 + len(timeline.days)
        )
        self._provider = ForecastProvider(
            self._timeline, basis, models.forecasters, compensators=models.compensators, outside=models.outside
        )
        self._fans: dict[tuple[int, int, int], Floats] = {}

    def earlier(self, now: int, start: int, stop: int) -> tuple[Floats, Floats]:
        """Return the fans (days, columns, steps, 3) and readings (days, columns, steps) of these rows on earlier days.

        The rows are those of the caller's timeline, and the oldest day comes first. Readings that have not arrived by
        row `now` are NaN. Days without a forecast, or without a step in which all columns were read, are left out.
        """
        timeline, case = self._timeline, self._timeline.case
        shift = timeline.row(self._caller_timeline.times[0])
        moment = self._caller_timeline.moments[now]
        fans, readings = [], []
        for back in range(self._days, 0, -1):
            moved = shift - back * (DAY // case.step)
            rows = slice(start + moved, stop + moved)
            key = (now + moved, start + moved, stop + moved)
            has_arrived = [timeline.available_at[column][rows] <= moment for column in case.columns]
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
    """Return the track record of earlier days' forecasts.

    `readings` has the shape (days, columns, steps), and `fans` (days + 1, columns, steps, 3). Its last day is the one
    to be planned.
    """
    errors = np.concatenate([readings, np.nan * readings[:1]]) - fans[..., 1]
    rms_error = np.sqrt(np.nansum(errors**2, axis=0) / np.isfinite(errors).sum(axis=0).clip(min=1))
    # A narrow fan is seldom wrong, but then by many times its width. Alone, it would stretch every set.
    fan_deviation = (fans[..., 2] - fans[..., 0]) / _FAN_WIDTH
    return _record(
        timeline,
        now,
        medians=fans[..., 1],
        errors=errors,
        sizes=np.maximum(fan_deviation, rms_error),
        conditions=conditions,
    )


def record_of_paths(timeline: Timeline, now: int, spread: Spread) -> TrackRecord:
    """Return a track record in which each drawn or given path stands for an earlier day."""
    errors = np.concatenate([spread.errors, np.nan * spread.errors[:1]])
    sizes = np.sqrt(np.tensordot(spread.weights, spread.errors**2, 1))
    medians = np.broadcast_to(spread.median, errors.shape)
    sizes = np.broadcast_to(sizes, errors.shape)
    return _record(timeline, now, medians=medians, errors=errors, sizes=sizes, conditions=spread.conditions)


def _record(
    timeline: Timeline,
    now: int,
    medians: Floats,
    errors: Floats,
    sizes: Floats,
    conditions: Callable[[Floats], Conditions],
) -> TrackRecord:
    """Return the track record with each column's physical bounds, which are inferred from the values seen so far.

    A column that has had only one sign keeps it, and a renewable stays within the extremes seen.
    """
    lowest, highest = [], []
    for index, (column, kind) in enumerate(zip(timeline.case.columns, Bearing.of(timeline.case).kinds, strict=True)):
        read = timeline.rates[column][timeline.available_at[column] <= timeline.moments[now]]
        seen = np.concatenate([read, medians[:, index].ravel(), (medians + errors)[:, index].ravel()])
        least, most = np.nanmin(seen), np.nanmax(seen)
        is_rated = kind == "renewable"
        lowest.append(0.0 if least >= 0 else least if is_rated else -np.inf)
        highest.append(0.0 if most <= 0 else most if is_rated else np.inf)
    sizes = np.where(sizes > 1e-9, np.maximum(sizes, _LEAST_SIZE * sizes.max(axis=2, keepdims=True)), 0)
    return TrackRecord(
        medians,
        errors,
        sizes,
        lowest=np.array(lowest)[:, None],
        highest=np.array(highest)[:, None],
        conditions=conditions,
    )
