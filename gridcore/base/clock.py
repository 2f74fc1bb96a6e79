"""Parsing and formatting of durations, time zones, moments and calendar days."""

import datetime as dt
import re
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd

from gridcore.base.arrays import Bools, Ints
from gridcore.errors import SettingsError, suggestion

HOUR = pd.Timedelta(hours=1)
DAY = pd.Timedelta(days=1)
FIRST_YEAR, LAST_YEAR = 1900, 2200

#: A date or a time as a user gives it: ISO 8601 text, a date or a datetime.
Moment = str | dt.date

_SECONDS: dict[str, float] = {
    "s": 1,
    "sec": 1,
    "second": 1,
    "m": 60,
    "min": 60,
    "minute": 60,
    "h": 3600,
    "hr": 3600,
    "hour": 3600,
}
_SECONDS |= {"d": 86400, "day": 86400, "w": 604800, "week": 604800, "ms": 0.001, "millisecond": 0.001}
_SPAN = r"(\d+(?:\.\d+)?)\s*([a-z]+)\s*"


def parse_duration(value: object) -> pd.Timedelta:
    """Return the duration of a text such as "15min" or "1h30min". A number without a unit is refused, except 0."""
    if isinstance(value, dt.timedelta) and value >= dt.timedelta(0):
        return pd.Timedelta(value).as_unit("ns")
    text = str(value).strip().lower()
    if text == "0":
        return 0 * HOUR
    if re.fullmatch(f"(?:{_SPAN})+", text):
        parts = [
            (float(count), _SECONDS.get(unit) or (len(unit) > 2 and _SECONDS.get(unit.removesuffix("s"))))
            for count, unit in re.findall(_SPAN, text)
        ]
        if all(seconds for _, seconds in parts):
            total = sum(count * (seconds or 0) for count, seconds in parts)
            if total > 100 * 366 * 86400:
                raise ValueError(f'"{value}" is more than a century')
            return pd.Timedelta(round(total * 1e6), "us").as_unit("ns")
    raise ValueError(f'"{value}" is not a duration; write it with a unit, like 15min, 2h or 7d')


def duration_text(span: pd.Timedelta) -> str:
    """Return a duration as a text that `parse_duration` reads, such as "15min"."""
    seconds = span.total_seconds()
    if 0 < seconds < 1:
        return f"{span.value / 1e6:.4g}ms"
    if seconds > 2 * 86400 and seconds % 86400 == 0:
        return f"{seconds // 86400:.0f}d"
    larger = DAY if span > 4 * DAY else HOUR
    if span > 3 * HOUR and span % larger:
        return duration_text(span - span % larger) + duration_text(span % larger)
    if seconds % 3600 == 0:
        return f"{seconds // 3600:.0f}h"
    return f"{seconds // 60:.0f}min" if seconds % 60 == 0 else f"{seconds:g}s"


def parse_zone(name: str) -> dt.tzinfo:
    """Return the zone for an IANA name or a fixed offset such as "UTC+10" or "-03:30"."""
    fixed = re.fullmatch(r"(?:UTC|GMT)?\s*([+-])(\d{1,2})(?::?([0-5]\d))?", name.strip(), re.IGNORECASE)
    if fixed and int(fixed[2]) <= 14:
        offset = dt.timedelta(hours=int(fixed[2]), minutes=int(fixed[3] or 0))
        return dt.timezone(-offset if fixed[1] == "-" else offset)
    if name.upper() in ("UTC", "GMT", "Z"):
        return dt.UTC
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        hint = suggestion(name, sorted(available_timezones()))
        hint = hint if hint.endswith("?") else "use a name like Europe/Berlin or an offset like UTC+10"
        raise ValueError(f'"{name}" is not a time zone; {hint}') from None


def localize(wall_clock: pd.Timestamp, zone: str) -> pd.Timestamp:
    """Return the first moment at which the zone's clock shows this time or has passed it."""
    return wall_clock.tz_localize(parse_zone(zone), ambiguous=True, nonexistent="shift_forward").as_unit("ns")


def parse_moment(value: Moment, zone: str, key: str) -> pd.Timestamp:
    """Return a user's date or time as a timestamp in `zone`.

    A value without a UTC offset is read as local time in `zone`. `key` is the option that error messages name.
    """
    try:
        moment = pd.Timestamp(value if isinstance(value, dt.date) else dt.datetime.fromisoformat(str(value)))
    except ValueError:
        raise SettingsError(f'{key}: "{value}" is not a date; write it like 2020-11-05 or 2020-11-05T12:00') from None
    if not FIRST_YEAR <= moment.year <= LAST_YEAR:
        raise SettingsError(f"{key}: {value} lies outside the years {FIRST_YEAR} to {LAST_YEAR}")
    if moment.tzinfo is not None:
        return moment.tz_convert(parse_zone(zone)).as_unit("ns")
    unclear = pd.isna(moment.tz_localize(parse_zone(zone), ambiguous="NaT", nonexistent="NaT"))
    if unclear and moment != moment.normalize():
        raise SettingsError(f"{key}: the clock in {zone} repeats or skips {value}; add an offset, like +01:00")
    return localize(moment, zone)


def parse_day(value: Moment, zone: str, key: str = "day") -> dt.date:
    """Return the calendar day that a user's value names. It must be a date, or a midnight in `zone`."""
    moment = parse_moment(value, zone, key)
    if moment != midnight(moment.date(), zone):
        raise SettingsError(f"{key}: {value} is not a whole day in {zone}; write it like {moment.date()}")
    return moment.date()


def midnight(day: dt.date, zone: str) -> pd.Timestamp:
    """Return the moment at which a calendar day begins."""
    return localize(pd.Timestamp(day), zone)


def steps_between(start: pd.Timestamp, stop: pd.Timestamp, step: pd.Timedelta) -> pd.DatetimeIndex:
    """Return the starts of the steps in [start, stop), in elapsed time, in the zone of `start`."""
    count = max(-((start - stop) // step), 0)
    index = pd.date_range(start.tz_convert("UTC"), periods=count, freq=step, name="time")
    return index.as_unit("ns").tz_convert(start.tz)


def nanoseconds(times: pd.DatetimeIndex) -> Ints:
    """Return the times as nanoseconds since 1970-01-01 UTC."""
    return times.as_unit("ns").asi8


def wall_clock_nanoseconds(times: pd.DatetimeIndex) -> Ints:
    """Return the times as nanoseconds since 1970-01-01 on their local clock, without the UTC offset."""
    return nanoseconds(times.tz_localize(None))


def time_text(moment: pd.Timestamp) -> str:
    """Return a moment in the form that messages use, such as "2025-01-15 18:00+01:00"."""
    return moment.isoformat(sep=" ", timespec="seconds" if moment.second else "minutes")


def iso_texts(times: pd.DatetimeIndex) -> pd.Index:
    """Return ISO 8601 texts with offsets, formatting each distinct moment once."""
    codes, distinct = pd.factorize(times)
    wall = distinct.tz_localize(None)
    offsets = (nanoseconds(wall) - nanoseconds(distinct)) // 60_000_000_000
    suffix = {m: f"{'-' if m < 0 else '+'}{abs(m) // 60:02d}:{abs(m) % 60:02d}" for m in np.unique(offsets)}
    texts = pd.Index(np.datetime_as_string(wall.to_numpy(), unit="s"), dtype=object) + pd.Index(offsets).map(suffix)
    return texts.take(codes)


def day_ends(times: pd.DatetimeIndex, step: pd.Timedelta) -> Bools:
    """Return whether each step is the last of its calendar day."""
    return np.asarray((times + step).day != times.day)
