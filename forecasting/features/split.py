"""The split of a history into training, validation and test periods, in that order of time."""

import datetime as dt
import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gridcore.base.clock import (
    DAY,
    HOUR,
    duration_text,
    midnight,
    parse_moment,
    steps_between,
    time_text,
    wall_clock_nanoseconds,
)
from gridcore.base.settings import Duration, Settings
from gridcore.errors import DataError, SettingsError

_HELD_OUT_SHARE = 0.15
_LEAST_HISTORY = 3 * DAY
#: What a pretrained model needs, less the hour that a change of the clock may take.
LEAST_FOR_PRETRAINED = 3 * DAY - HOUR


class TooLittleDataError(DataError):
    """The data are too short for periods of the default lengths."""


class SplitSettings(Settings):
    """The `split.*` keys."""

    #: When the validation period and the test period begin.
    validation: str | dt.date | None = None
    test: str | dt.date | None = None
    #: The time between the forecasts that are issued in the test period.
    every: Duration = DAY


@dataclass(frozen=True)
class Split:
    """The moments at which the training, validation and test periods begin, and at which the last one ends."""

    start: pd.Timestamp
    validation: pd.Timestamp
    test: pd.Timestamp
    end: pd.Timestamp


def choose_split(
    settings: SplitSettings, start: pd.Timestamp, end: pd.Timestamp, zone: str, horizon: pd.Timedelta
) -> Split:
    """Return the periods. Where no date is given, validation and test take 15 % of the days each."""
    least_training = _LEAST_HISTORY + horizon
    held_out = _held_out(start, end, horizon)
    if settings.test is not None:
        test = parse_moment(settings.test, zone, "split.test")
    else:
        test = midnight(end.date() - held_out, zone)
    if settings.validation is not None:
        validation = parse_moment(settings.validation, zone, "split.validation")
        if settings.test is None and validation + held_out > test:
            test = midnight((validation + (end - validation) / 2).date(), zone)
    else:
        validation = midnight(test.date() - held_out, zone)

    span = _span_text(start, end)
    if settings.validation is None and settings.test is None and validation - start < least_training:
        raise _too_little(start, end, horizon, math.ceil(least_training / DAY) + 2 * math.ceil(horizon / DAY) + 1)
    if validation >= test:
        raise SettingsError(
            f"split.validation ({time_text(validation)}) must come before split.test ({time_text(test)})"
        )
    if test >= end:
        raise DataError(f"split.test ({time_text(test)}) leaves nothing to test on: {span}")
    if validation - start < least_training:
        raise DataError(
            f"split.validation ({time_text(validation)}) leaves too little to train on: {span}, "
            f"and a horizon of {duration_text(horizon)} needs at least {duration_text(least_training)} before it"
        )
    return Split(start, validation, test, end)


def split_without_test(start: pd.Timestamp, end: pd.Timestamp, zone: str, horizon: pd.Timedelta) -> Split:
    """Return the periods of a model that is to learn from all the data: validation takes the last 15 % of the days."""
    validation = midnight(end.date() - _held_out(start, end, horizon), zone)
    if validation - start < _LEAST_HISTORY + horizon:
        needed = math.ceil((_LEAST_HISTORY + horizon) / DAY) + math.ceil(horizon / DAY) + 1
        raise _too_little(start, end, horizon, needed)
    return Split(start, validation, end, end)


def usual_split(
    settings: SplitSettings | None, start: pd.Timestamp, end: pd.Timestamp, zone: str, horizon: pd.Timedelta
) -> Split:
    """Return the periods of `choose_split`, or those without a test period if `settings` is None."""
    if settings is None:
        return split_without_test(start, end, zone, horizon)
    return choose_split(settings, start, end, zone, horizon)


def pretrained_split(
    settings: SplitSettings | None, start: pd.Timestamp, end: pd.Timestamp, zone: str, horizon: pd.Timedelta
) -> Split:
    """Return the periods of a pretrained model, with no test period if `settings` is None.

    They are the usual ones where there are enough data. Otherwise a day is enough for each.
    """
    with suppress(TooLittleDataError):
        return usual_split(settings, start, end, zone, horizon)
    if end - start < LEAST_FOR_PRETRAINED:
        raise DataError(
            f"too little data: {_span_text(start, end)}, which is {(end - start) / DAY:.1f} days. "
            "A pretrained model needs at least 3 days"
        )
    test = end if settings is None else end - DAY
    return Split(start, test - DAY, test, end)


def _held_out(start: pd.Timestamp, end: pd.Timestamp, horizon: pd.Timedelta) -> dt.timedelta:
    return dt.timedelta(max(round(_HELD_OUT_SHARE * ((end - start) / DAY)), math.ceil(horizon / DAY)))


def _span_text(start: pd.Timestamp, end: pd.Timestamp) -> str:
    return f"the data run from {time_text(start)} to {time_text(end)}"


def _too_little(start: pd.Timestamp, end: pd.Timestamp, horizon: pd.Timedelta, needed_days: int) -> DataError:
    return TooLittleDataError(
        f"too little data: {_span_text(start, end)}, which is {(end - start) / DAY:.1f} days. A horizon of "
        f"{duration_text(horizon)} needs at least {needed_days} days, and a month or more forecasts better"
    )


def issue_times(
    times: pd.DatetimeIndex, step: pd.Timedelta, every: pd.Timedelta, horizon: pd.Timedelta
) -> pd.DatetimeIndex:
    """Return the times at which to issue forecasts in a period: `every` apart, counted from local midnight.

    Only those are kept whose horizon ends within the period, unless it is too short for any.
    """
    if every < step or (every % step and DAY % every):
        raise SettingsError(
            f"split.every ({duration_text(every)}) must be a multiple of the step, {duration_text(step)}"
        )
    wall = wall_clock_nanoseconds(times)
    new_day = np.diff(wall // DAY.value, prepend=(wall[0] - step.value) // DAY.value) > 0
    if every >= DAY:
        if every % DAY:
            raise SettingsError(f"split.every ({duration_text(every)}) must be whole days, or less than one")
        issued = times[new_day][:: every // DAY]
    else:
        issued = times[new_day | (wall % DAY.value % every.value < step.value)]
    fitting = issued[issued + horizon <= times[-1] + step]
    if len(fitting):
        return fitting
    return issued if len(issued) else steps_between(times[0], times[0] + step, step)
