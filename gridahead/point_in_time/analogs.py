"""What `mpc` knows: the trained forecasts where there are any, and else paths from recent days."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from forecasting.scenarios.sampling import error_quantiles
from gridahead.point_in_time.scenarios import ScenarioProvider
from gridcore.base.arrays import Floats
from gridcore.base.clock import DAY
from gridcore.control.interface import InformationSet
from gridcore.uncertainty.scenarios import Draws, Scenarios

#: Falling back on recent days is how this provider is meant to work, and needs no warning.
_EXPECTED_FLAGS = ("beyond_horizon", "no_spread")


class AnalogProvider(ScenarioProvider):
    """A `ScenarioProvider` in which an analog ensemble of recent days takes the place of yesterday's values.

    That holds for a column without a forecast, and for the steps that its forecaster does not reach.
    """

    _forecasts_in_batches = True
    #: The row at which the last forecast was issued.
    _now = 0

    def look(self, now: int, start: int, stop: int, *, day_ahead: bool = False) -> InformationSet:
        """The user's scenarios serve as far as they go, so a look that begins within them ends with them."""
        self._now = now
        if self._given and (day_ahead or not (self._forecasters or self._outside)):
            end = self.timeline.row(self._given.scenarios.times[-1] + self._given.step)
            stop = min(stop, end) if start < end else stop
        return super().look(now, start, stop, day_ahead=day_ahead)

    def check_freshness(self, now: int, limit: pd.Timedelta) -> None:
        self._now = now
        super().check_freshness(now, limit)

    def _is_forecast(self, column: str) -> bool:
        return column in self.forecast_columns or column in self._outside

    def _recent_days(self, column: str, now: int, start: int, stop: int) -> Floats | None:
        """Return a column's analog ensemble (paths, steps), or None if it has too few readings."""
        if self._kept.get(column, (None,))[0] != (now, start, stop):
            timeline = self.timeline
            last = int(timeline.yesterday[column].last_row(int(timeline.moments[now])))
            is_usable = last >= 0 and (now - last - 1) * timeline.case.step <= timeline.oldest_reading
            paths = self._analog_paths(column, last, start, stop) if is_usable else None
            self._kept[column] = (now, start, stop), None if paths is None or np.isnan(paths).any() else paths
        return self._kept[column][1]

    @cached_property
    def _kept(self) -> dict[str, tuple[tuple[int, int, int], Floats | None]]:
        """By column, the last ensemble that was made, since its quantiles and its paths are asked for in turn."""
        return {}

    def _filled(
        self, fans: dict[str, Floats], now: int, start: int, stop: int, skipped: Sequence[str] = ()
    ) -> dict[str, Floats]:
        for column in self._from_recent_days:
            is_open = np.isnan(fans[column][:, 1])
            if column in skipped or not is_open.any():
                continue
            if (paths := self._recent_days(column, now, start, stop)) is not None:
                fans[column][is_open] = error_quantiles(paths[:, is_open])
                if self.basis == "trained" and not self._is_forecast(column):
                    self._warn(
                        "no_forecaster", column, "has no forecaster, and takes its paths from recent days", start
                    )
        return super()._filled(fans, now, start, stop, skipped)

    @cached_property
    def _from_recent_days(self) -> tuple[str, ...]:
        """The uncertain columns for which the user states no forecast and no distribution."""
        case = self.timeline.case
        stated = {*self._user_forecasts, *case.distributions} - set(self.forecast_columns)
        return () if self.basis == "perfect" else tuple(column for column in case.uncertain if column not in stated)

    def _draw(
        self, now: int, start: int, quantiles: Mapping[str, Floats], settings: Draws, *, day_ahead: bool
    ) -> Scenarios | None:
        stop = start + len(next(iter(quantiles.values()), ()))
        is_generated = day_ahead and bool(self._generators)
        ensembles = {
            column: paths
            for column in self._from_recent_days
            if not self._is_forecast(column) and not is_generated
            if (paths := self._recent_days(column, now, start, stop)) is not None
        }
        others = {column: values for column, values in quantiles.items() if column not in ensembles}
        drawn = super()._draw(now, start, others, settings, day_ahead=day_ahead)
        if not ensembles:
            return drawn
        count = len(drawn) if drawn else min(max(map(len, ensembles.values())), settings.count)
        by_column = {column: ensemble[np.arange(count) % len(ensemble)] for column, ensemble in ensembles.items()}
        if drawn:
            by_column |= dict(zip(drawn.series, drawn.values.swapaxes(0, 1), strict=True))
        values = np.stack(list(by_column.values()), axis=1)
        return Scenarios.equally_likely(self.timeline.times[start:stop], tuple(by_column), values)

    def _widened(self, column: str, now: int, start: int, quantiles: Floats) -> Floats:
        """Where no forecaster reaches, the quantiles already have the spread of recent days."""
        if column not in self._from_recent_days:
            return super()._widened(column, now, start, quantiles)
        if column not in self._outside:
            return quantiles
        is_point, _ = self._outside[column].kinds(now, start, start + len(quantiles))
        return np.where(is_point[:, None], super()._widened(column, now, start, quantiles), quantiles)

    def _warn(self, flag: str, column: str, text: str, row: int) -> None:
        """What is missing on a day whose plan is not yet due, such as tomorrow's prices in the morning, is no fault."""
        is_far = self.timeline.times[row].date() > (self.timeline.times[self._now] + self._plan_lead).date()
        if flag not in _EXPECTED_FLAGS and (not is_far or column in self._published_at):
            super()._warn(flag, column, text, row)

    @cached_property
    def _plan_lead(self) -> pd.Timedelta:
        grid = self.timeline.case.grid
        return grid[1].day_ahead_lead if grid else 0 * DAY
