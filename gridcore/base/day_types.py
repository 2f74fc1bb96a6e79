"""Weekdays and public holidays."""

import datetime as dt
import re
from functools import lru_cache
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import AfterValidator, BeforeValidator

from gridcore.base.arrays import Ints
from gridcore.base.clock import DAY, wall_clock_nanoseconds
from gridcore.base.settings import Names

#: The day type of a public holiday. The weekdays are 0 for Monday to 6 for Sunday.
HOLIDAY = 7


@lru_cache(maxsize=256)
def _holidays_of(entry: str, year: int) -> tuple[dt.date, ...]:
    if re.fullmatch(r"\d{4}-\d\d-\d\d", entry):
        return (dt.date.fromisoformat(entry),)
    import holidays

    country, _, region = entry.upper().partition("-")
    # The library looks a country up among its own attributes, so only names from its list may reach it.
    regions = holidays.list_supported_countries().get(country)
    if regions is None or (region and region not in regions):
        hint = f"its regions are {', '.join(regions)}" if regions else "write it like DE, US-CA or 2025-12-24"
        raise ValueError(f'"{entry}" is no country, region or date; {hint}')
    return tuple(holidays.country_holidays(country, subdiv=region or None, years=year))


def _known_holidays(entries: tuple[str, ...]) -> tuple[str, ...]:
    for entry in entries:
        _holidays_of(entry, 2024)
    return entries


def _as_texts(value: Any) -> Any:
    return [str(entry) for entry in value] if isinstance(value, list | tuple) else str(value)


#: A setting that lists public holidays, by country such as DE, by region such as DE-BY, or as single dates.
Holidays = Annotated[Names, BeforeValidator(_as_texts), AfterValidator(_known_holidays)]


def day_types(times: pd.DatetimeIndex, holidays: tuple[str, ...]) -> Ints:
    """Return the day type of each time: its weekday, from 0 for Monday, or `HOLIDAY` on a public holiday."""
    weekday = times.day_of_week.to_numpy()
    if not holidays:
        return weekday
    dates = [day for entry in holidays for year in times.year.unique() for day in _holidays_of(entry, int(year))]
    is_holiday = np.isin(wall_clock_nanoseconds(times) // DAY.value, np.array(dates, dtype="M8[D]").astype(int))
    return np.where(is_holiday, HOLIDAY, weekday)
