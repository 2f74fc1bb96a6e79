"""The periods over which a meter adds up or averages: intervals of the local clock, days, months and years."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gridcore.base.arrays import Ints
from gridcore.base.clock import DAY, HOUR, duration_text, nanoseconds, parse_duration, wall_clock_nanoseconds

_SECOND = 1_000_000_000


@dataclass(frozen=True)
class BillingPeriod:
    """A calendar month or year, or an interval of at most a day that begins on its multiples by the local clock."""

    #: Such as "15min", "day" or "month".
    name: str
    #: None for a month or a year.
    length: pd.Timedelta | None = None

    @property
    def key(self) -> str:
        """For an interval, the key under which a timetable has its start."""
        return f"start of {self.name}"

    def bounds(self, times: pd.DatetimeIndex) -> tuple[Ints, Ints]:
        """Return the start and the end of the interval that holds each time, in seconds since 1970 UTC.

        One of several hours is longer or shorter where the clock changes.
        """
        assert self.length is not None
        wall, length = wall_clock_nanoseconds(times), self.length.value
        if self.length <= HOUR:
            starts = nanoseconds(times) - wall % length
            return starts // _SECOND, (starts + length) // _SECOND

        def moments(clock_times: Ints) -> Ints:
            first_of_two = np.ones(len(times), dtype=bool)
            local = pd.to_datetime(clock_times).tz_localize(
                times.tz, ambiguous=first_of_two, nonexistent="shift_forward"
            )
            return nanoseconds(local) // _SECOND

        return moments(wall - wall % length), moments(wall - wall % length + length)

    def numbers(self, timetable: Mapping[str, Any], months: Any) -> Any:
        """Return the number of each step's period: its month as 202011, its year, or its start as in `bounds`."""
        if self.length is not None:
            return np.round(timetable[self.key])  # a mean over scenarios may have blurred it
        return months // 100 if self == YEAR else months

    def check_step(self, step: pd.Timedelta, key: str) -> None:
        """Raise a `ValueError` about the option `key` if its intervals and the steps do not nest."""
        if self.length is not None and self.length % step and step % self.length:
            raise ValueError(
                f"{key} {self.name} is no whole number of steps of {duration_text(step)}; set a step that divides it"
            )


CALENDAR_DAY, MONTH, YEAR = BillingPeriod("day", DAY), BillingPeriod("month"), BillingPeriod("year")
_NAMED = {period.name: period for period in (CALENDAR_DAY, MONTH, YEAR)}


def billing_period(value: Any, names: tuple[str, ...], *, or_interval: bool = False) -> BillingPeriod:
    """Return the period that a user's value gives: one of `names` or, if that is allowed, a duration such as 15min."""
    text = value.name if isinstance(value, BillingPeriod) else value
    if text in names:
        return _NAMED[text]
    choices = " or ".join((*names, *(["a duration like 15min or 1h"] if or_interval else [])))
    try:
        length = parse_duration(text) if or_interval else None
    except ValueError:
        length = None
    if length is None:
        raise ValueError(f'must be {choices}, not "{value}"')
    if length < HOUR / 60 or (HOUR % length and (length % HOUR or DAY % length)):
        raise ValueError(f"{value} must be from 1min on and divide an hour, or be whole hours that divide a day")
    return CALENDAR_DAY if length == DAY else BillingPeriod(duration_text(length), length)


def month_count(months: Any) -> Any:
    """Return months such as 202011 as consecutive numbers, whose difference is the months between them."""
    return months // 100 * 12 + months % 100 - 1
