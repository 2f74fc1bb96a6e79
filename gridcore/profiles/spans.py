"""Stretches of the clock that return every day, like 22:00-06:00."""

import re
from typing import Annotated, Any, NamedTuple

import numpy as np
import pandas as pd
from pydantic import AfterValidator, PlainValidator

from gridcore.base.arrays import Floats, Ints
from gridcore.base.clock import DAY, nanoseconds, wall_clock_nanoseconds
from gridcore.base.settings import OneOrMore
from gridcore.profiles.time_of_use import MINUTE, minute_of_day


class Span(NamedTuple):
    """In minutes from midnight. `stop` is above 1440 if it lies in the next day."""

    start: int
    stop: int

    @classmethod
    def between(cls, start: int, stop: int) -> "Span":
        return cls(start % 1440, start % 1440 + (stop - start - 1) % 1440 + 1)

    def __str__(self) -> str:
        return f"{clock_text(self.start)}-{clock_text(self.stop)}"

    def whole_steps(self, step: pd.Timedelta) -> int:
        return max(self.stop * MINUTE // step.value + (-self.start * MINUTE // step.value), 0)


def clock_text(minute: int) -> str:
    return f"{(minute if minute == 1440 else minute % 1440) // 60:02d}:{minute % 60:02d}"


def _span(value: Any) -> Span:
    if isinstance(value, Span):
        return value
    if len(ends := re.split(r"\s*(?:[-–]| to )\s*", str(value).strip())) != 2:
        raise ValueError(f'"{value}" is no stretch of the clock; write it like 22:00-06:00')
    return Span.between(*map(minute_of_day, ends))


def covered_minutes(spans: tuple[Span, ...]) -> Ints:
    """Return by how many of the spans each minute of a day is covered."""
    return np.bincount(np.concatenate([np.arange(*span) for span in spans]) % 1440, minlength=1440)


def _apart(spans: tuple[Span, ...]) -> tuple[Span, ...]:
    if not spans:
        raise ValueError("give at least one, like 22:00-06:00")
    if (counts := covered_minutes(spans)).max() > 1:
        raise ValueError(f"they overlap at {clock_text(int(counts.argmax()))}")
    return spans


Spans = Annotated[tuple[Annotated[Span, PlainValidator(_span)], ...], OneOrMore, AfterValidator(_apart)]
WHOLE_DAY = (Span(0, 1440),)


def minutes_of(times: pd.DatetimeIndex) -> Ints:
    return wall_clock_nanoseconds(times) % DAY.value // MINUTE


def occurrences(span: Span, times: pd.DatetimeIndex, step: pd.Timedelta, weekdays: frozenset[int] | None) -> Floats:
    """Return (occurrences, 2): where a span begins and ends, in steps from the first of `times`.

    Each counts on the weekday on which it begins.
    """
    wall = times[[0, -1]].tz_localize(None).normalize()
    days = pd.date_range(wall[0] - DAY, wall[1])
    days = days if weekdays is None else days[days.day_of_week.isin(weekdays)]
    first_of_two = np.ones(len(days), dtype=bool)
    ends = [
        (days + pd.Timedelta(minutes=minute)).tz_localize(times.tz, first_of_two, "shift_forward") for minute in span
    ]
    return np.transpose([nanoseconds(each) - times[0].value for each in ends]) / step.value
