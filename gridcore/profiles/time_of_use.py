"""The periods of a time-of-use tariff: prices by clock time, weekday, holiday, season and date."""

import datetime as dt
import re
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Self

import numpy as np
import pandas as pd
from pydantic import BeforeValidator, Field, model_validator

from gridcore.base.arrays import Bools, Ints
from gridcore.base.clock import DAY, FIRST_YEAR, LAST_YEAR, nanoseconds, wall_clock_nanoseconds
from gridcore.base.day_types import HOLIDAY
from gridcore.base.settings import Number, Settings
from gridcore.base.words import month_number

#: One minute in nanoseconds.
MINUTE = 60_000_000_000
_DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday", "holidays")
_GROUPS = {"weekday": "mon-fri", "workday": "mon-fri", "weekend": "sat-sun"}


def minute_of_day(value: object) -> int:
    """Return the minutes since midnight, from 0 to 1440, of a clock time such as "07:00" or "7pm"."""
    match = re.fullmatch(r"(\d{1,2})(?::([0-5]\d)(?::00)?)? ?([ap]m)?", str(value).lower())
    if match and (match[2] or match[3]) and int(match[1]) <= (12 if match[3] else 24):
        hour = int(match[1]) % 12 + 12 * (match[3] == "pm") if match[3] else int(match[1])
        if (minute := 60 * hour + int(match[2] or 0)) <= 1440:
            return minute + (minute % 60 == 59)  # sheets end a period at 06:59 as well as at 07:00
    hint = "write it like 07:00"
    if isinstance(value, int) and 60 <= value <= 1440:
        hint = f"some YAML readers make that number of {value // 60}:{value % 60:02d}, so put the time in quotes"
    raise ValueError(f'"{value}" is not a clock time; {hint}')


def _items(value: Any) -> list[str]:
    given = value if isinstance(value, list | tuple) else [value]
    return [item.strip().lower() for entry in given for item in str(entry).split(",")]


def _ends(text: str) -> list[str]:
    return re.split(r"\s*(?:[-–]| to )\s*", text)


def _day_numbers(value: Any) -> frozenset[int]:
    chosen: set[int] = set()
    for item in _items(value):
        words = _ends(_GROUPS.get(item.removesuffix("s"), item))
        ends = [number for word in words for number, day in enumerate(_DAYS) if len(word) > 1 and day.startswith(word)]
        if len(ends) != len(words) or len(ends) > 2 or (len(ends) == 2 and HOLIDAY in ends):
            raise ValueError(f'"{item}" is no day; write days like mon-fri, [sat, sun, holiday] or weekend')
        chosen |= {HOLIDAY} if ends == [HOLIDAY] else {(ends[0] + n) % 7 for n in range((ends[-1] - ends[0]) % 7 + 1)}
    return frozenset(chosen)


def _seasons(value: Any) -> tuple[tuple[int, int], ...]:
    """Return the first and the last day of each season, as 615 for 15 June."""

    def day_of_year(text: str, default_day: int) -> int:
        words, numbers = re.findall(r"[a-z]+", text), [int(number) for number in re.findall(r"\d+", text)]
        month = month_number(words[0]) if len(words) == 1 else numbers.pop() if not words and len(numbers) == 1 else 0
        if not month or month > 12 or len(numbers) > 1 or not 1 <= (day := [*numbers, default_day][0]) <= 31:
            raise ValueError(f'"{text}" is no month or day; write a season like nov-mar or "15 jun - 14 sep"')
        return 100 * month + day

    ranges = [_ends(item) for item in _items(value)]
    if any(len(ends) > 2 for ends in ranges):
        raise ValueError('name the months, like nov-mar or "15 jun - 14 sep"')
    return tuple((day_of_year(ends[0], 1), day_of_year(ends[-1], 31)) for ends in ranges)


def _date(value: Any) -> dt.date:
    try:
        moment = dt.datetime.fromisoformat(str(value))
    except ValueError:
        raise ValueError(f'"{value}" is not a date; write it like 2025-01-16') from None
    if moment.time() != dt.time():
        raise ValueError(f'"{value}" is not a whole day; write it like {moment.date()}')
    if not FIRST_YEAR <= moment.year <= LAST_YEAR:
        raise ValueError(f"{moment.date()} lies outside the years {FIRST_YEAR} to {LAST_YEAR}; leave an open end out")
    return moment.date()


Date = Annotated[dt.date, BeforeValidator(_date)]
ClockTime = Annotated[int, BeforeValidator(minute_of_day)]
Days = Annotated[frozenset[int], BeforeValidator(_day_numbers)]


class Hours(Settings):
    """The hours of the local clock, on some days and in some seasons, in which a part of a tariff applies.

    They may run past midnight. `days` and `season` are then checked against the calendar day of each moment, and not
    the day on which the hours began.
    """

    #: In minutes from midnight on the local clock. They include `start` and exclude `stop`.
    start: ClockTime = Field(0, alias="from")
    stop: ClockTime = Field(1440, alias="to")
    #: The day types on which it applies: 0 for Monday to 6 for Sunday, and `HOLIDAY`. None means all.
    days: Days | None = None
    #: The first and the last day of each season in which it applies, as 615 for 15 June. None means all year.
    season: Annotated[tuple[tuple[int, int], ...], BeforeValidator(_seasons)] | None = None

    def covers(self, times: pd.DatetimeIndex, days: Ints) -> Bools:
        """Return whether it applies at each time. `days` holds each time's weekday from 0, or `HOLIDAY`."""
        minute = wall_clock_nanoseconds(times) % DAY.value // MINUTE
        covered = _within(minute, self.start, self.stop - 1)
        if self.days is not None:
            covered &= np.isin(days, list(self.days))
        return covered if self.season is None else covered & self.is_in_season(times)

    def is_in_season(self, times: pd.DatetimeIndex) -> Bools:
        date = (100 * times.month + times.day).to_numpy()
        return np.any([_within(date, first, last) for first, last in self.season or ((101, 1231),)], axis=0)


class Period(Hours):
    """One period of a time-of-use tariff, and its price."""

    price: Number
    #: The first and the last day on which it applies, on the local clock.
    valid_from: Date | None = None
    valid_to: Date | None = None

    @classmethod
    def expand(cls, value: Any) -> Any:
        """Accept the key `value` in place of `price`, for quantities such as an emission factor."""
        if isinstance(value, Mapping) and "price" not in value:
            return {"price" if key == "value" else key: item for key, item in value.items()}
        return value

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.valid_from and self.valid_to and self.valid_from > self.valid_to:
            raise ValueError(f"valid_from {self.valid_from} is after valid_to {self.valid_to}")
        return self

    def is_valid_on(self, day: dt.date) -> bool:
        return (self.valid_from or day) <= day <= (self.valid_to or day)

    def covers(self, times: pd.DatetimeIndex, days: Ints) -> Bools:
        covered = super().covers(times, days)
        if self.valid_from:
            covered &= wall_clock_nanoseconds(times) >= pd.Timestamp(self.valid_from).value
        if self.valid_to:
            covered &= wall_clock_nanoseconds(times) < pd.Timestamp(self.valid_to).value + DAY.value
        return covered


def moments_within(times: pd.DatetimeIndex, step: pd.Timedelta, hours: Iterable[Hours]) -> pd.DatetimeIndex:
    """Return the starts of equal parts of each step, so short that none of the `hours` begin or end in one."""
    edges = [minute * MINUTE for one in hours for minute in (one.start, one.stop)]
    fine = int(np.gcd.reduce([step.value, *edges]))
    moments = (nanoseconds(times)[:, None] + np.arange(0, step.value, fine)).ravel()
    return pd.to_datetime(moments, utc=True).tz_convert(times.tz)


def _within(values: Ints, first: int, last: int) -> Bools:
    """Return which values lie from `first` to `last` inclusive, wrapping round if `first` is the larger."""
    return (values >= first) & (values <= last) if first <= last else (values >= first) | (values <= last)
