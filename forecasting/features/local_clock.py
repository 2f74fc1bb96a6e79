"""Infers the time zone that loads follow, for series whose timestamps are in UTC."""

import numpy as np
import pandas as pd

from gridcore.base.clock import DAY, HOUR, nanoseconds
from gridcore.series.timestamps.zones import COMMON_ZONES, fixed_zone, on_clock

#: Most loads are lowest at about this hour of their local clock.
_QUIET_HOUR = 2
#: Summer time counts as found if it leaves at most this share of the mismatch between weeks. The second share
#: applies where nothing else bears the offset out.
_BETTER_MATCH, _FAR_BETTER_MATCH = 0.8, 0.6
#: Working days differ most from weekends at about this hour of the local clock.
_WORKING_HOUR = 11.5
#: Two signs of an offset agree if they are at most this many hours apart.
_AGREEMENT_H = 3
#: Weekends count as found if their difference from working days is this many standard errors.
_SIGNIFICANT = 4


def local_clock(loads: pd.DataFrame, step: pd.Timedelta) -> str:
    """Return the time zone on whose clock the loads' daily rises and falls line up best.

    The hour of the nightly minimum gives a rough offset from UTC. That alone may mislead, so it must agree with the
    hours in which working days differ from weekends, or among three or more loads. The dates on which the daily shape
    moves by an hour give the rules of summer time. Without summer time, an offset counts only from 5 hours on. The
    result is "UTC" if nothing shows, if there is under a week of readings, or if steps are longer than an hour.
    """
    loads = loads.iloc[-(730 * DAY // step) :, :10]
    levels = (loads - loads.mean()) / loads.std()
    level = levels.mean(axis=1)
    instants = nanoseconds(pd.DatetimeIndex(loads.index))
    if step > HOUR or level.count() * step < 7 * DAY:
        return "UTC"
    offset, by_week = _offset_of_quiet_hours(level), _offset_of_working_hours(level)
    if by_week is None:
        agreeing = sum(_agree(_offset_of_quiet_hours(column), offset) for _, column in levels.items())
        # Near the date line, only the weekend can tell the day.
        is_confirmed = agreeing >= max(3, 0.75 * levels.shape[1]) and offset <= 10
    else:
        is_confirmed = _agree(by_week, offset)
    rough = offset if by_week is None or is_confirmed else by_week
    change = level.diff(max(HOUR // step // 2, 1)).to_numpy()
    week = 7 * DAY // step

    def mismatch(zone: str) -> float:
        """Return the squared week-to-week differences after a zone's clock changes, as a ratio to those in UTC."""
        shift = (on_clock(instants, zone) - instants) // step.value
        rows = 2 * week + np.flatnonzero(shift[2 * week :] != shift[week:-week])
        week_before = rows - week
        local = np.nansum((change[rows] - change[week_before + shift[rows] - shift[week_before]]) ** 2)
        universal = np.nansum((change[rows] - change[week_before]) ** 2)
        return round(float(local / universal), 2) if universal else 1.0

    def distance(zone: str) -> float:
        """Return how many hours a zone's offset lies from the rough one."""
        return abs(float((on_clock(instants[:1], zone) - instants[:1])[0]) / HOUR.value - rough)

    best = min(
        (zone for zone in COMMON_ZONES if distance(zone) <= 4),
        key=lambda zone: (mismatch(zone), distance(zone)),
        default="UTC",
    )
    if mismatch(best) < (_BETTER_MATCH if is_confirmed or by_week is not None else _FAR_BETTER_MATCH):
        return best
    return fixed_zone(60 * offset) if is_confirmed and abs(offset) >= 5 else "UTC"


def _agree(offset: int, other: int) -> bool:
    return abs((offset - other + 12) % 24 - 12) <= _AGREEMENT_H


def _offset_of_quiet_hours(level: pd.Series) -> int:
    """Return the hours ahead of UTC, from -10 to 13, at which a load is lowest in the small hours."""
    hours = nanoseconds(pd.DatetimeIndex(level.index)) % DAY.value // HOUR.value
    by_hour = level.groupby(hours).mean().reindex(range(24)).fillna(0).to_numpy()
    quiet = int(np.sum([np.roll(by_hour, shift) for shift in range(-2, 3)], axis=0).argmin())
    return (_QUIET_HOUR - quiet + 10) % 24 - 10


def _offset_of_working_hours(level: pd.Series) -> int | None:
    """Return the hours ahead of UTC at which the days from Monday to Friday stand out most, if they clearly do."""
    level = level.dropna()
    hours = nanoseconds(pd.DatetimeIndex(level.index)) // HOUR.value + 3 * 24  # from a Monday's midnight
    by_hour = level.groupby(hours).mean()
    hours = by_hour.index.to_numpy()
    surplus = (by_hour - by_hour.groupby(hours % 24).transform("mean")).to_numpy()
    found = []
    for offset in range(-10, 14):
        days, hour = np.divmod(hours + offset, 24)
        is_working_time = np.abs(hour + 0.5 - _WORKING_HOUR) <= 5
        daily = pd.Series(surplus[is_working_time]).groupby(days[is_working_time]).mean()
        working, off = daily[daily.index % 7 < 5], daily[daily.index % 7 >= 5]
        error = daily.diff(7).std() * np.sqrt((1 / max(len(working), 1) + 1 / max(len(off), 1)) / 2)
        found.append((working.mean() - off.mean(), error, offset))
    difference, error, offset = max(found, key=lambda one: np.nan_to_num(one[0]))
    return offset if difference > _SIGNIFICANT * error else None
