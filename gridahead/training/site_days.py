"""A site's past days as the episodes of an agent that values stored energy: each with its forecast at midnight."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import replace

from gridahead.point_in_time.analogs import AnalogProvider
from gridahead.training.episodes import Day, Past
from gridcore.control.interface import Plan, Planner
from rl.envs.day_forecast import DayForecast, build_day_forecast

#: The factors on the loads and on the renewables with which the training days are repeated.
_FACTORS = ((1.0, 0.5), (0.6, 0.5), (0.6, 1.0), (1.4, 1.0))


class SitePast(Past):
    """A `Past` whose days follow one another, and are forecast once, as for `mpc`. Their plans have no columns."""

    _provider_kind = AnalogProvider

    def chosen(self, dates: Sequence[dt.date], most: int, *, latest: bool) -> list[dt.date]:
        """Return days in a row, since a month with fewer days would weigh its demand charge too much."""
        return list(dates[-most:] if latest else dates[:most])

    def _day(self, date: dt.date, planner: Planner) -> Day:
        start, stop = self._timeline.day_rows(date)
        information = self.provider.look(start, start, stop)
        forecasts = {column: fan[:, 1:2] for column, fan in information.fans.items()}
        return Day(date, self._state, Plan({}, information.expected), self._actual(start, stop), forecasts)

    def generated(self, days: Sequence[Day], count: int, seed: int) -> list[Day]:
        """Return `count` other outcomes of all days, one whole sequence after the other."""
        made = super().generated(days, count, seed)
        return [day for number in range(count) for day in made[number::count]]

    def rescaled(self, days: Sequence[Day]) -> list[Day]:
        """Return the days several times over with more or less load and sun, which stand in for other seasons."""
        made = []
        for load, renewable in _FACTORS:
            gains = self.case.net_load_gains.items()
            factors = {column: load if gain > 0 else renewable if gain < 0 else 1.0 for column, gain in gains}
            for day in days:
                actual, forecasts = (
                    {column: factors[column] * values for column, values in by_column.items()}
                    for by_column in (day.actual, day.forecasts)
                )
                made.append(replace(day, actual=actual, forecasts=forecasts))
        return made

    def _lookahead(self, day: Day) -> DayForecast:
        return build_day_forecast(self._simulator.physics, self._expected(day))
