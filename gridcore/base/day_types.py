"""Weekdays, public holidays and make-up working days."""

import datetime as dt
import re
from functools import lru_cache
from typing import Annotated, Any, NamedTuple

import numpy as np
import pandas as pd
from pydantic import AfterValidator, BeforeValidator

from gridcore.base.arrays import Ints
from gridcore.base.clock import DAY, wall_clock_nanoseconds
from gridcore.base.settings import Names

#: The day type of a public holiday. The weekdays are 0 for Monday to 6 for Sunday.
HOLIDAY = 7
_MONDAY, _FRIDAY, _SATURDAY, _SUNDAY = 0, 4, 5, 6


class _Calendar(NamedTuple):
    """The days of one year that do not count as their weekday."""

    holidays: tuple[dt.date, ...]
    #: Weekend days that are worked to make up for a bridge day, as in China.
    working_days: tuple[dt.date, ...] = ()


@lru_cache(maxsize=256)
def _calendar_of(entry: str, year: int) -> _Calendar:
    if re.fullmatch(r"\d{4}-\d\d-\d\d", entry):
        return _Calendar((dt.date.fromisoformat(entry),))
    import holidays

    country, _, region = entry.upper().partition("-")
    # The library looks a country up among its own attributes, so only names from its list may reach it.
    regions = holidays.list_supported_countries().get(country)
    if regions is None:
        raise ValueError(f'"{entry}" is no country, region or date; write it like DE, US-CA or 2025-12-24')
    aliases = holidays.country_holidays(country).subdivisions_aliases
    spellings = {name.upper(): name for name in (*aliases, *regions)}
    if region and region not in spellings:
        hint = f"its regions are {', '.join(regions)}" if regions else f"{country} has no regions"
        raise ValueError(f'"{entry}" is no country, region or date; {hint}')
    days = holidays.country_holidays(country, subdiv=spellings.get(region), years=year)
    return _Calendar(tuple(days), tuple(days.weekend_workdays))


def _known_holidays(entries: tuple[str, ...]) -> tuple[str, ...]:
    for entry in entries:
        _calendar_of(entry, 2024)
    return entries


def _as_texts(value: Any) -> Any:
    return [str(entry) for entry in value] if isinstance(value, list | tuple) else str(value)


#: A setting that lists public holidays, by country such as DE, by region such as DE-BY, or as single dates.
Holidays = Annotated[Names, BeforeValidator(_as_texts), AfterValidator(_known_holidays)]


def day_types(times: pd.DatetimeIndex, holidays: tuple[str, ...]) -> Ints:
    """Return the day type of each time: its weekday, from 0 for Monday, or `HOLIDAY` on a public holiday.

    A make-up working day counts as the weekday next to it: a Saturday as a Friday, and a Sunday as a Monday.
    """
    weekday = times.day_of_week.to_numpy()
    if not holidays:
        return weekday
    calendars = [_calendar_of(entry, int(year)) for entry in holidays for year in times.year.unique()]
    days = (wall_clock_nanoseconds(times) // DAY.value).astype("M8[D]")
    is_holiday = np.isin(days, np.array([day for one in calendars for day in one.holidays], dtype="M8[D]"))
    is_worked = np.isin(days, np.array([day for one in calendars for day in one.working_days], dtype="M8[D]"))
    return np.select(
        [is_holiday, is_worked & (weekday == _SATURDAY), is_worked & (weekday == _SUNDAY)],
        [HOLIDAY, _FRIDAY, _MONDAY],
        weekday,
    )
