"""Finding the time zone of a file's timestamps, and converting between its local clock and UTC.

Times are integers, in nanoseconds since 1970 either in UTC or on the local clock.
"""

import datetime as dt
import math
import re

import numpy as np
import pandas as pd

from gridcore.base.arrays import Floats, Ints
from gridcore.base.clock import HOUR, parse_zone

#: One zone for each common rule of summer time.
COMMON_ZONES = (
    *("Europe/Berlin", "Europe/London", "Europe/Helsinki", "America/New_York", "America/Chicago", "America/Denver"),
    *("America/Los_Angeles", "America/Halifax", "Australia/Sydney", "Australia/Adelaide", "Pacific/Auckland"),
    *("America/Santiago", "Asia/Jerusalem", "Africa/Cairo"),
)
_HOURS = {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "MEZ": 1, "CEST": 2, "MESZ": 2}
_HOURS |= {"EET": 2, "EEST": 3, "JST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13}
_HOURS |= {"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_IN_HEADERS = {"CET": "Europe/Berlin", "MEZ": "Europe/Berlin", "EET": "Europe/Helsinki", "WET": "Europe/Lisbon"}
_IN_HEADERS |= {"BST": "Europe/London", "AEST": "UTC+10"}


def offset_minutes(text: str) -> float:
    """Return the minutes ahead of UTC for a text such as "+01:00" or "CEST", or NaN if it is unknown.

    CST and IST are unknown, since each stands for several zones.
    """
    if numeric := re.search(r"([+-])(\d\d?):?(\d\d)?$", text):
        minutes = 60 * int(numeric[2]) + int(numeric[3] or 0)
        if minutes > 14 * 60:
            return math.nan
        return -minutes if numeric[1] == "-" else minutes
    return 60 * _HOURS.get(text.strip("()"), math.nan)


def fixed_zone(minutes: float) -> str:
    """Return the name of the zone that is always so many minutes ahead of UTC, such as "UTC+01:00"."""
    hours, rest = divmod(abs(round(minutes)), 60)
    return f"UTC{'-' if minutes < 0 else '+'}{hours:02d}:{rest:02d}" if minutes else "UTC"


def zone_in_text(text: str) -> str | None:
    """Return the zone that a header names, as in "Time (CET/CEST)" or "utc_timestamp"."""
    for name in re.findall(r"[A-Z][a-z]+/[A-Z][\w/]+", text):
        try:
            return name if parse_zone(name) else None
        except ValueError:
            continue
    universal = re.search(r"(?i)(?<![a-z])(?:UTC|GMT)(?![a-z]) ?([+-]\d\d?(?::?\d\d)?)?", text)
    named = next(
        (zone for word, zone in _IN_HEADERS.items() if re.search(f"(?i)(?<![a-z]){word}(?![a-z])", text)), None
    )
    if named or not universal:
        return named
    minutes = offset_minutes(universal[1] or "Z")
    return None if math.isnan(minutes) else fixed_zone(minutes)


def standard_time(zone: str, year: int) -> str:
    """Return the fixed offset of a zone outside summer time."""
    offsets = (dt.datetime(year, month, 1, tzinfo=parse_zone(zone)).utcoffset() for month in (1, 7))
    return fixed_zone(min(offset.total_seconds() for offset in offsets if offset is not None) / 60)


def on_clock(instants: Ints, zone: str) -> Ints:
    """Return the local times that a zone's clock shows at these moments in UTC."""
    return pd.DatetimeIndex(instants.astype("M8[ns]"), tz="UTC").tz_convert(parse_zone(zone)).tz_localize(None).asi8


def zone_of_offsets(instants: Ints, minutes: Floats) -> str:
    """Return a zone that has these offsets at these moments, or else UTC."""
    if (minutes == minutes[0]).all():
        return fixed_zone(minutes[0])
    changes = np.flatnonzero(np.diff(minutes))[:200]
    rows = np.concatenate([changes, changes + 1])
    wall = instants[rows] + minutes[rows].astype(int) * (HOUR.value // 60)
    return next((zone for zone in COMMON_ZONES if (on_clock(instants[rows], zone) == wall).all()), "UTC")


def moments_on(wall: Ints, zone: str) -> tuple[Ints, Ints]:
    """Return the first and the last moment in UTC at which a zone's clock shows each local time in `wall`.

    They differ in the hour that the clock repeats. In the hour that it skips, both are `pd.NaT.value`.
    """
    index, clock = pd.DatetimeIndex(wall.astype("M8[ns]")), parse_zone(zone)
    if isinstance(clock, dt.timezone):
        moments = index.tz_localize(clock).asi8
        return moments, moments
    # Zones are slow, and change on few days: each day's offsets are looked up once.
    days, codes = np.unique(wall // (24 * HOUR.value), return_inverse=True)
    before, after = (on_clock(at, zone) - at for at in ((days + shift) * 24 * HOUR.value for shift in (-1, 2)))
    first = wall - before[codes]
    last, near = first.copy(), np.flatnonzero((before != after)[codes])
    both = [
        index[near].tz_localize(clock, ambiguous=np.full(len(near), dst), nonexistent="NaT").asi8
        for dst in (True, False)
    ]
    first[near], last[near] = np.minimum(*both), np.maximum(*both)
    return first, last
