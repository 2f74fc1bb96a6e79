"""The clock that a load keeps, for series that come in UTC."""

import numpy as np
import pandas as pd

from gridcore.base.clock import DAY, HOUR, nanoseconds
from gridcore.series.timestamps.zones import COMMON_ZONES, fixed_zone, on_clock

#: Most loads are lowest at about this hour of their own clock.
_QUIET_HOUR = 2
#: Summer time counts as found if it leaves at most this share of the mismatch between weeks.
_BETTER_MATCH = 0.8


def local_clock(loads: pd.DataFrame, step: pd.Timedelta) -> str:
    """Return the zone on whose clock the loads' daily rises and falls line up best."""
    loads = loads.iloc[-(730 * DAY // step) :, :10]
    level = ((loads - loads.mean()) / loads.std()).mean(axis=1)
    instants = nanoseconds(pd.DatetimeIndex(loads.index))
    if step > HOUR or level.count() * step < 7 * DAY:
        return "UTC"
    by_hour = level.groupby(instants % DAY.value // HOUR.value).mean().reindex(range(24)).fillna(0).to_numpy()
    quiet = int(np.sum([np.roll(by_hour, shift) for shift in range(-2, 3)], axis=0).argmin())
    offset = (_QUIET_HOUR - quiet + 10) % 24 - 10
    change, week = level.diff(max(HOUR // step // 2, 1)).to_numpy(), 7 * DAY // step

    def mismatch(zone: str) -> float:
        """Return how unlike the week before the weeks after a zone's clock changes are, on that clock against UTC."""
        shift = (on_clock(instants, zone) - instants) // step.value
        rows = 2 * week + np.flatnonzero(shift[2 * week :] != shift[week:-week])
        local, universal = (
            np.nansum((change[rows] - change[rows - week + moved]) ** 2)
            for moved in (shift[rows] - shift[rows - week], 0)
        )
        return round(float(local / universal), 2) if universal else 1.0

    def distance(zone: str) -> float:
        return abs(float((on_clock(instants[:1], zone) - instants[:1])[0]) / HOUR.value - offset)

    best = min(
        (zone for zone in COMMON_ZONES if distance(zone) <= 4),
        key=lambda zone: (mismatch(zone), distance(zone)),
        default="UTC",
    )
    if mismatch(best) < _BETTER_MATCH:
        return best
    return fixed_zone(60 * offset) if abs(offset) >= 5 else "UTC"
