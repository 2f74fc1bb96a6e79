"""Infers the time zone that loads follow, for series whose timestamps are in UTC."""

import numpy as np
import pandas as pd

from gridcore.base.clock import DAY, HOUR, nanoseconds
from gridcore.series.timestamps.zones import COMMON_ZONES, fixed_zone, on_clock

#: Most loads are lowest at about this hour of their local clock.
_QUIET_HOUR = 2
#: Summer time counts as found if it leaves at most this share of the mismatch between weeks.
_BETTER_MATCH = 0.8


def local_clock(loads: pd.DataFrame, step: pd.Timedelta) -> str:
    """Return the time zone on whose clock the loads' daily rises and falls line up best.

    The hour of the nightly minimum gives a rough offset from UTC, and the dates on which the daily shape moves by an
    hour give the rules of summer time. Without summer time, an offset counts only from 5 hours on. The result is "UTC"
    if nothing shows, if there is under a week of readings, or if steps are longer than an hour.
    """
    loads = loads.iloc[-(730 * DAY // step) :, :10]
    level = ((loads - loads.mean()) / loads.std()).mean(axis=1)
    instants = nanoseconds(pd.DatetimeIndex(loads.index))
    if step > HOUR or level.count() * step < 7 * DAY:
        return "UTC"
    by_hour = level.groupby(instants % DAY.value // HOUR.value).mean().reindex(range(24)).fillna(0).to_numpy()
    quiet = int(np.sum([np.roll(by_hour, shift) for shift in range(-2, 3)], axis=0).argmin())
    # In hours ahead of UTC, from -10 to 13.
    offset = (_QUIET_HOUR - quiet + 10) % 24 - 10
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
        return abs(float((on_clock(instants[:1], zone) - instants[:1])[0]) / HOUR.value - offset)

    best = min(
        (zone for zone in COMMON_ZONES if distance(zone) <= 4),
        key=lambda zone: (mismatch(zone), distance(zone)),
        default="UTC",
    )
    if mismatch(best) < _BETTER_MATCH:
        return best
    return fixed_zone(60 * offset) if abs(offset) >= 5 else "UTC"
