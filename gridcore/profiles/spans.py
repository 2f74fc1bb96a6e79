"""Time windows on the local clock that recur every day, such as 22:00-06:00."""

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
    """A daily time window, in minutes from midnight. `stop` is above 1440 if the window ends on the next day."""

    start: int
    stop: int

    @classmethod
    def between(cls, start: int, stop: int) -> "Span":
        """Return the window from one minute of the day to the next time that it is `stop`. Equal ends give 24 hours."""
        return cls(start % 1440, start % 1440 + (stop - start - 1) % 1440 + 1)

    def __str__(self) -> str:
        return f"{clock_text(self.start)}-{clock_text(self.stop)}"

    def whole_steps(self, step: pd.Timedelta) -> int:
        """Return how many steps lie wholly inside the window, with steps counted from midnight."""
        return max(self.stop * MINUTE // step.value + (-self.start * MINUTE // step.value), 0)


def clock_text(minute: int) -> str:
    """Return a minute of the day as "HH:MM". The end of the day is "24:00"."""
    return f"{(minute if minute == 1440 else minute % 1440) // 60:02d}:{minute % 60:02d}"


def _span(value: Any) -> Span:
    if isinstance(value, Span):
        return value
    if len(ends := re.split(r"\s*(?:[-–]| to )\s*", str(value).strip())) != 2:
        raise ValueError(f'"{value}" is no stretch of the clock; write it like 22:00-06:00')
    return Span.between(*map(minute_of_day, ends))


def covered_minutes(spans: tuple[Span, ...]) -> Ints:
    """Return how many of the spans cover each minute of a day, of shape (1440,)."""
    return np.bincount(np.concatenate([np.arange(*span) for span in spans]) % 1440, minlength=1440)


def _apart(spans: tuple[Span, ...]) -> tuple[Span, ...]:
    if not spans:
        raise ValueError("give at least one, like 22:00-06:00")
    if (counts := covered_minutes(spans)).max() > 1:
        raise ValueError(f"they overlap at {clock_text(int(counts.argmax()))}")
    return spans


#: A setting of one or more daily windows that do not overlap.
Spans = Annotated[tuple[Annotated[Span, PlainValidator(_span)], ...], OneOrMore, AfterValidator(_apart)]
WHOLE_DAY = (Span(0, 1440),)


def minutes_of(times: pd.DatetimeIndex) -> Ints:
    """Return each time's minute of the day on its local clock."""
    return wall_clock_nanoseconds(times) % DAY.value // MINUTE


def occurrences(span: Span, times: pd.DatetimeIndex, step: pd.Timedelta, weekdays: frozenset[int] | None) -> Floats:
    """Return the start and the end of each occurrence of a daily window, of shape (occurrences, 2).

    They are counted in steps from `times[0]`, and may be fractional or lie outside `times`. With `weekdays`, where 0 is
    Monday, only the occurrences that begin on those days are returned.
    """
    wall = times[[0, -1]].tz_localize(None).normalize()
    days = pd.date_range(wall[0] - DAY, wall[1])
    days = days if weekdays is None else days[days.day_of_week.isin(weekdays)]
    first_of_two = np.ones(len(days), dtype=bool)
    ends = [
        (days + pd.Timedelta(minutes=minute)).tz_localize(times.tz, ambiguous=first_of_two, nonexistent="shift_forward")
        for minute in span
    ]
    return np.transpose([nanoseconds(moments) - times[0].value for moments in ends]) / step.value
