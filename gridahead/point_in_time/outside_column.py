"""A forecast that was made elsewhere, adapted to one column of a timeline."""

import numpy as np

from forecasting.scenarios.sampling import PATH_LEVELS
from gridahead.point_in_time.timeline import Timeline
from gridcore.base.arrays import Bools, Floats, Ints
from gridcore.uncertainty.outside import Issues, at_levels
from gridcore.uncertainty.spread import Bearing


class OutsideColumn:
    """The latest issues of a user's forecast of one column, as rates on the timeline's rows.

    A forecast is asked for at the beginning of row `now`, for the rows [`start`, `stop`).
    """

    def __init__(self, issues: Issues, timeline: Timeline, column: str) -> None:
        case = timeline.case
        self._issues, self._moments, self._step = issues, timeline.moments, case.step.value
        self._delay = case.measurement_delay.value if issues.follows_readings else 0
        self._is_renewable = Bearing.of(case).kinds[case.columns.index(column)] == "renewable"
        self._available_at = timeline.available_at[column]
        #: The extremes of the first so many readings.
        readings = np.append(np.nan, timeline.rates[column])
        self._least, self._most = np.fmin.accumulate(readings), np.fmax.accumulate(readings)

    def _latest(self, now: int, start: int, stop: int) -> tuple[Floats, Bools]:
        return self._issues.latest(self._moments[now] - self._delay, self._moments[start:stop], self._step)

    def quantiles(self, now: int, start: int, stop: int) -> Floats:
        """Return the quantiles (steps, levels) at `PATH_LEVELS`, with NaN for the steps that no issue covers.

        Beyond the given levels, a column that has had only one sign keeps it, and a renewable stays within the
        extremes that have been read. A renewable that has never drawn power is not forecast to.
        """
        given, _ = self._latest(now, start, stop)
        arrived = np.searchsorted(self._available_at, self._moments[now], side="right")
        if self._is_renewable and self._least[arrived] >= 0 and self._most[arrived] > 0:
            given = given.clip(min=0)  # a general model does not know that there is no negative sunshine
        least, most = np.fmin(given[:, :1], self._least[arrived]), np.fmax(given[:, -1:], self._most[arrived])
        lowest = np.where(least >= 0, 0, least if self._is_renewable else -np.inf)
        highest = np.where(most <= 0, 0, most if self._is_renewable else np.inf)
        return at_levels(given, self._issues.levels, PATH_LEVELS).clip(lowest, highest)

    def kinds(self, now: int, start: int, stop: int) -> tuple[Bools, Bools]:
        """Return which steps have a point forecast, and which have quantiles."""
        given, is_point = self._latest(now, start, stop)
        return is_point, ~is_point & ~np.isnan(given[:, 0])

    def medians(self, moments: Ints, rows: Ints) -> Floats:
        """Return the medians for `rows` as of `moments`, in nanoseconds since 1970 UTC, or NaN where there is none."""
        given, _ = self._issues.latest(moments - self._delay, self._moments[rows], self._step)
        return given[..., self._issues.levels.index(0.5)]
