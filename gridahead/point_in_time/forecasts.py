"""Forecasts of a case's columns from what is known at a given time, including the prices that are published by then.

Every value of a series that a planner or a controller sees passes through here.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from forecasting.pipeline.checked_inputs import CheckedInputs
from forecasting.scenarios.analogs import HISTORY_DAYS, AnalogEnsemble
from forecasting.scenarios.sampling import PATH_LEVELS
from gridahead.point_in_time.case_forecaster import CaseForecaster
from gridahead.point_in_time.outside_column import OutsideColumn
from gridahead.point_in_time.timeline import HISTORY, Timeline
from gridcore.base.arrays import Floats, Ints
from gridcore.base.clock import DAY, HOUR, duration_text, steps_between, time_text
from gridcore.base.columns import column_name
from gridcore.cases.conditions import Conditions
from gridcore.errors import CheckpointError, DataError
from gridcore.uncertainty.outside import OutsideForecast
from gridcore.uncertainty.scenario_file import ScenarioFile
from gridcore.uncertainty.scenarios import Scenarios, weighted_quantile

if TYPE_CHECKING:
    from forecasting.delay.compensator import Compensator
    from forecasting.pipeline.forecaster import Forecaster

#: What forecasts rest on: the user's models and forecasts, yesterday's values, or what really happened.
Basis = Literal["trained", "naive", "perfect"]

#: A fan is a forecast's quantiles at these levels.
_FAN_LEVELS = (0.1, 0.5, 0.9)
_FAN = [PATH_LEVELS.index(level) for level in _FAN_LEVELS]
#: How long before the timeline's first day a forecaster can still issue a forecast.
FORECASTS_BACK = 2 * DAY
#: How many days an analog ensemble holds.
ANALOGS = 20
#: A point forecast's errors are taken from so many days.
_ERROR_DAYS = HISTORY // DAY - 2
#: An outside forecast is judged by its own errors once so many days have one.
_LEAST_OUTSIDE_DAYS = 5


class ForecastProvider:
    """Forecasts of a case's columns that use only what is known when they are issued.

    In each step, a column takes the first of these that has a value:

    1. The quantiles of the user's scenario file. Intraday, that applies only without 3 and 4. A price
       with a time of publication leaves the file once it is out.
    2. Its published value, if the column is in `Case.known`, as buy and sell prices are. A price with a time of
       publication is known from `Timeline.published_at`, and any other such column as far as its series has values.
    3. The latest issue of the `outside` forecast that covers the step, among those issued by now.
    4. A trained forecaster's quantiles.
    5. The user's own forecast column.
    6. For a price that is not yet published, or is overdue, the mean of its analog ensemble.
    7. Yesterday's value: the latest reading at the same clock time that has arrived by `Timeline.available_at`.

    The basis "naive" skips 1, 3, 4 and 5. With "perfect", all that really happened counts as published.

    The methods take rows of the timeline: a forecast is issued at the beginning of row `now`, for the rows
    [`start`, `stop`). Arrays by column are in the units of `Timeline.rates`, and `Conditions` in those of the case.

    Attributes
    ----------
    forecast_columns
        The columns that have a trained forecaster.
    warnings
        By flag and column, a message about the series, or the first time that a forecast fell back on something poorer.
    """

    #: Whether long forecasts are asked for at every step, so that computing them in batches pays.
    _forecasts_in_batches = False

    def __init__(
        self,
        timeline: Timeline,
        basis: Basis,
        forecasters: Sequence["Forecaster"] = (),
        given: ScenarioFile | None = None,
        compensators: Sequence["Compensator"] = (),
        outside: OutsideForecast | None = None,
    ) -> None:
        self._given = given if basis == "trained" else None
        self.timeline = timeline
        self.basis = basis
        case = timeline.case
        self.warnings = dict(timeline.warnings)
        #: By column, the values that are published before their time, such as day-ahead prices. NaN is not published.
        self._published = {column: timeline.rates[column] for column in case.columns if column in case.known}
        if basis == "perfect":
            self._published, faults = timeline.actual()
            self.warnings |= faults
        start, stop = timeline.times[timeline.first] - FORECASTS_BACK, timeline.times[-1] + case.step
        forecasters = forecasters if basis == "trained" else ()
        self._inputs = [CheckedInputs(forecaster.layout, case.table_of, start) for forecaster in forecasters]
        self._forecasters = [
            CaseForecaster(
                forecaster,
                replace(timeline.believed, tables=tuple(map(inputs.mended, timeline.believed.tables))),
                start,
                stop,
                levels=PATH_LEVELS,
                compensators=compensators,
                in_batches=self._forecasts_in_batches,
            )
            for forecaster, inputs in zip(forecasters, self._inputs, strict=True)
        ]
        self.forecast_columns = tuple(column for forecaster in self._forecasters for column in forecaster.columns)
        #: Sentences on which columns the compensators are used for, and why.
        self.compensation_notes = [note for forecaster in self._forecasters for note in forecaster.notes]
        self._outside: dict[str, OutsideColumn] = {}
        if outside and basis == "trained":
            self._outside_name = outside.name
            self._outside = {
                column: OutsideColumn(issues, timeline, column)
                for column, issues in outside.columns.items()
                if column in case.columns
            }
            self.warnings |= outside.warnings
        self._user_forecasts = {
            column: factor * case.table_of(source).rates(source, timeline.times, case.step)
            for column, (source, factor) in case.own_forecasts.items()
            if basis == "trained"
        }
        inputs = {column for forecaster in self._forecasters for column in forecaster.known}
        self._published_at = {} if basis == "perfect" else timeline.published_at
        if early := sorted(inputs & self._published_at.keys()):
            raise CheckpointError(
                f'a forecaster takes "{early[0]}" as known ahead, and would see it before it is published; '
                "train it again without that column under known"
            )
        self._analog_ensembles: dict[str, AnalogEnsemble] = {}

    def check_freshness(self, now: int, limit: pd.Timedelta) -> None:
        """Warn of each column whose last reading is overdue by more than `limit`."""
        timeline, case = self.timeline, self.timeline.case
        limit += case.measurement_delay
        rests_on_readings = self.basis != "perfect" and (self._forecasters or not self._given)
        if not rests_on_readings:
            return
        for column in case.uncertain:
            after = int(timeline.yesterday[column].last_row(int(timeline.moments[now]))) + 1
            if after and (now - after) * case.step > limit + max(case.table_of(column).step - case.step, 0 * HOUR):
                age = duration_text((now - after) * case.step)
                self._warn(
                    "stale_readings",
                    column,
                    f"has no reading since {{}}, {age} ago; the forecast starts from there",
                    after,
                )

    def as_far_as_known(self, now: int, start: int, stop: int) -> Conditions:
        """Return the conditions for past or coming rows: readings where they have arrived, and else the medians."""
        timeline, rows = self.timeline, slice(start, stop)
        known_at = timeline.available_at | self._published_at
        columns = {
            column: np.where(known_at[column][rows] <= timeline.moments[now], values[rows], np.nan)
            for column, values in timeline.rates.items()
        }
        if len(unread := np.flatnonzero(np.isnan(list(columns.values())).any(axis=0))):
            first = int(unread[0])
            for column, fan in self.fans(min(now, start + first), start + first, stop).items():
                np.copyto(columns[column][first:], fan[:, 1], where=np.isnan(columns[column][first:]))
        return timeline.case.with_columns(self._fixed(now, start, stop), columns)

    def expected(self, now: int, start: int, stop: int) -> Conditions:
        """Return the median conditions for the rows [start, stop), as of the beginning of row `now`."""
        return self.conditions(self.fans(now, start, stop), now, start, stop)

    def rolling(self, start: int, stop: int, leads: int) -> dict[str, Floats]:
        """Return by column the medians (rows, leads) that are issued at the beginning of each row.

        Leads that reach `stop` or beyond repeat the forecast for the last row.
        """
        medians: dict[str, Floats] = {column: np.empty((stop - start, leads)) for column in self.timeline.rates}
        for now in range(start, stop):
            for column, quantiles in self._quantiles(now, now, min(now + leads, stop), day_ahead=False).items():
                row = medians[column][now - start]
                median = quantiles[:, _FAN[1]]
                row[: len(median)] = median
                row[len(median) :] = median[-1]
        return medians

    def conditions(self, fans: dict[str, Floats], now: int, start: int, stop: int) -> Conditions:
        """Return the conditions at the medians of the fans."""
        medians = {column: fan[:, 1] for column, fan in fans.items()}
        return self.timeline.case.with_columns(self._fixed(now, start, stop), medians)

    def _fixed(self, now: int, start: int, stop: int) -> Conditions:
        """Return the conditions that depend on no column: constants, tariffs and the outages known at row `now`."""
        fixed, case = self.timeline.fixed[start:stop], self.timeline.case
        if self.basis == "perfect" or not case.outages:
            return fixed
        return replace(fixed, outages=case.outages_in(fixed.times, self.timeline.times[now]))

    def fans(self, now: int, start: int, stop: int, *, day_ahead: bool = False) -> dict[str, Floats]:
        """Return each column's quantiles 0.1, 0.5 and 0.9, of shape (steps, 3). They are equal for a point forecast."""
        return self._fans(self._quantiles(now, start, stop, day_ahead=day_ahead))

    @staticmethod
    def _fans(quantiles: Mapping[str, Floats]) -> dict[str, Floats]:
        return {column: values[:, _FAN] for column, values in quantiles.items()}

    def _given_for(self, now: int, start: int, stop: int, *, day_ahead: bool) -> Scenarios | None:
        """Return the user's scenarios where they apply. Intraday, forecasters know more than they do."""
        if self._given is None or ((self._forecasters or self._outside) and not day_ahead):
            return None
        given = self._given.on(self.timeline.times[start:stop], self.timeline.case.step)
        return given and self._with_published(given, now, start)

    def _with_published(self, paths: Scenarios, now: int, start: int) -> Scenarios:
        """Return paths that begin at row `start`, in all of which the prices that are out at row `now` are certain."""
        if not (prices := [column for column in paths.series if column in self._published_at]):
            return paths
        values = paths.values.copy()
        for column in prices:
            published = self._published[column][start : self._published_rows(column, now)][: len(paths.times)]
            np.copyto(values[:, paths.series.index(column), : len(published)], published, where=~np.isnan(published))
        return replace(paths, values=values)

    def _quantiles(self, now: int, start: int, stop: int, *, day_ahead: bool) -> dict[str, Floats]:
        """Return each column's quantiles at `PATH_LEVELS`, of shape (steps, levels)."""
        timeline, steps = self.timeline, stop - start
        fans = {column: np.full((steps, len(PATH_LEVELS)), np.nan) for column in timeline.rates}
        if given := self._given_for(now, start, stop, day_ahead=day_ahead):
            quantiles = np.stack([weighted_quantile(given.values, given.weights, level) for level in PATH_LEVELS], -1)
            return self._filled(fans, now, start, stop, given.series) | dict(zip(given.series, quantiles, strict=True))
        for forecaster, inputs in zip(self._forecasters, self._inputs, strict=True):
            quantiles = forecaster.quantiles(int(timeline.moments[now]), int(timeline.moments[start]), steps)
            issued, first = timeline.times[now], timeline.times[start]
            found = inputs.known_warnings(first, first + steps * timeline.case.step)
            for site, column in enumerate(forecaster.columns):
                arrived = issued - timeline.case.delay_of(column)
                fans[column] = inputs.with_outage(column, arrived, quantiles[:, site], PATH_LEVELS).copy()
                found |= inputs.history_warnings(column, arrived)
            self.warnings |= {key: text for key, text in found.items() if key not in self.warnings}
        for column, outside in self._outside.items():
            quantiles = outside.quantiles(now, start, stop)
            np.copyto(fans[column], quantiles, where=~np.isnan(quantiles))
            if column not in self._published and (is_open := np.isnan(quantiles[:, 0])).any():
                self._warn_of_no_issue(column, now, start + int(is_open.argmax()))
        return self._filled(fans, now, start, stop)

    def _warn_of_no_issue(self, column: str, now: int, row: int) -> None:
        """Warn that the outside forecast leaves a row open, as of row `now`."""
        name = self._outside_name.replace("{", "{{").replace("}", "}}")
        text = f"has no forecast for {{}} in {name} that was issued by {time_text(self.timeline.times[now])}"
        has_another = column in self.forecast_columns or column in self._user_forecasts
        self._warn(
            "no_forecast",
            column,
            f"{text}, so {'its other forecast stands' if has_another else 'earlier days stand'} in",
            row,
        )

    def _filled(
        self, fans: dict[str, Floats], now: int, start: int, stop: int, skipped: Sequence[str] = ()
    ) -> dict[str, Floats]:
        """Complete the quantiles (steps, levels) in place, but for the `skipped` columns, and return them.

        Published values replace any forecast. Steps that are NaN take the user's forecast, or else yesterday's value.
        """
        for column, fan in fans.items():
            if column in skipped:
                continue
            if column in self._user_forecasts:
                np.copyto(fan, self._user_forecast(column, now, start, stop)[:, None], where=np.isnan(fan))
            if column in self._published:
                published = self._published[column][start:stop, None]
                count = max(self._published_rows(column, now) - start, 0)
                np.copyto(fan[:count], published[:count], where=~np.isnan(published[:count]))
            if column in self._published_at:
                self._forecast_unpublished(column, now, start, fan)
            if len(open_steps := np.flatnonzero(np.isnan(fan[:, 1]))):
                fan[open_steps] = self._fall_back(column, now, start + open_steps)[:, None]
        return fans

    def _published_rows(self, column: str, now: int) -> int:
        """Return the row up to which a known column is published at the beginning of row `now`."""
        if column not in self._published_at:
            return len(self.timeline.times)
        return int(np.searchsorted(self._published_at[column], self.timeline.moments[now], side="right"))

    def _forecast_unpublished(self, column: str, now: int, start: int, fan: Floats) -> None:
        """Fill in a price's open quantiles (steps, levels) from `start` on, where they follow its last known value."""
        due = self._published_rows(column, now)
        known_rows = np.flatnonzero(~np.isnan(self._published[column][:due]))
        if not len(known_rows):
            return
        last = int(known_rows[-1])
        if max(last + 1, start) < min(due, start + len(fan)):
            late = "should be published by now, but has no value at {}, so a forecast stands in"
            self._warn("not_published", column, late, max(last + 1, start))
        first = max(last + 1 - start, 0)
        is_recent = (now - last - 1) * self.timeline.case.step <= self.timeline.oldest_reading
        if is_recent and np.isnan(fan[first:]).any():
            paths = self._analog_paths(column, last, start + first, start + len(fan))
            if paths is not None:
                np.copyto(fan[first:], paths.mean(axis=0)[:, None], where=np.isnan(fan[first:]))

    def _user_forecast(self, column: str, now: int, start: int, stop: int) -> Floats:
        """Return the user's forecast (steps,) of a column. If that is a price, what is not yet out is forecast."""
        source, factor = self.timeline.case.own_forecasts[column]
        values = self._user_forecasts[column][start:stop]
        if source not in self._published_at:
            return values
        prices = self._published[source][start:stop, None].copy()
        prices[max(self._published_rows(source, now) - start, 0) :] = np.nan
        self._forecast_unpublished(source, now, start, prices)
        return factor * prices[:, 0]

    def _analog_paths(self, column: str, last: int, start: int, stop: int) -> Floats | None:
        """Return a column's analog ensemble (paths, steps) from its values up to row `last`, if it has any."""
        timeline, case = self.timeline, self.timeline.case
        earlier = HISTORY_DAYS * (DAY // case.step)
        if column not in self._analog_ensembles:
            times = steps_between(timeline.times[0] - earlier * case.step, timeline.times[-1] + case.step, case.step)
            rates = timeline.believed.table_of(column).rates(column, times, case.step)
            self._analog_ensembles[column] = AnalogEnsemble(rates, times, case.step)
        return self._analog_ensembles[column].paths(earlier + last, earlier + start, earlier + stop, ANALOGS)

    def _past_errors(self, column: str, now: int, start: int, stop: int) -> Floats:
        """Return the point forecast's errors (days, steps) in these steps of earlier days, at the same lead.

        An error is the reading less the forecast, and NaN if the reading has not arrived. An outside forecast
        with too few earlier issues is taken to err like the forecast that would stand in for it.
        """
        timeline = self.timeline
        days_back = np.arange(_ERROR_DAYS, 0, -1)[:, None]
        rows = np.arange(start, stop) - days_back * (DAY // timeline.case.step)
        forecast = timeline.yesterday[column].values(timeline.moments[now] - days_back * DAY.value, rows)
        if column in self._user_forecasts:
            user_forecast = self._user_forecasts[column][rows]
            forecast = np.where(np.isnan(user_forecast), forecast, user_forecast)
        has_arrived = timeline.available_at[column][rows] <= timeline.moments[now]
        readings = np.where(has_arrived, timeline.rates[column][rows], np.nan)
        if column not in self._outside:
            return readings - forecast
        outside = self._outside[column]
        errors = readings - outside.medians(timeline.moments[now] - days_back * DAY.value, rows)
        is_covered = ~np.isnan(outside.medians(timeline.moments[now], np.arange(start, stop)))
        has_enough = np.isfinite(errors).sum(axis=0) >= _LEAST_OUTSIDE_DAYS
        return np.where(is_covered & has_enough, errors, readings - forecast)

    def _fall_back(self, column: str, now: int, rows: np.ndarray) -> Floats:
        """Return yesterday's values for rows that have nothing better, with a warning if something was expected."""
        timeline, naive = self.timeline, self.timeline.yesterday[column]
        is_known = column in timeline.case.known
        # A published column need not wait for readings, so all of its earlier values may stand in.
        moment = timeline.moments[min(rows[-1], self._published_rows(column, now)) if is_known else now]
        last = int(naive.last_row(moment))
        if last < 0 or (now - last - 1) * timeline.case.step > timeline.oldest_reading:
            raise DataError(
                f'{timeline.times[rows[0]].date()} cannot be planned: "{column}" has no reading in the '
                f"{duration_text(timeline.oldest_reading)} before {time_text(timeline.times[now])}, when the plan "
                f"is made; choose another day ({timeline.span_text(column)})"
            )
        if is_known:
            self._warn("not_published", column, "has no value at {}, so yesterday's values stand in", rows[0])
        elif column in self.forecast_columns:
            self._warn(
                "beyond_horizon",
                column,
                "is beyond its forecaster's horizon from {}, and takes yesterday's values there",
                rows[0],
            )
        elif column in self._user_forecasts:
            source, _ = timeline.case.own_forecasts[column]
            self._warn("no_forecast", source, "has no value at {}, so yesterday's values stand in", rows[0])
        elif self.basis == "trained" and column not in self._outside:
            self._warn("no_forecaster", column, "has no forecaster, and takes yesterday's values", rows[0])
        values = naive.values(moment, rows)
        if (never_seen := np.isnan(values)).any():
            self._warn(
                "short_history",
                column,
                "has no earlier reading for the clock time of {}, and takes its last one",
                rows[never_seen][0],
            )
        return np.where(never_seen, naive.last_reading(moment), values)

    def _warn(self, flag: str, column: str, text: str, row: int) -> None:
        """Keep the first warning for a flag and a column. The time of `row` takes the place of `{}` in `text`."""
        if (flag, column) not in self.warnings:
            self.warnings[flag, column] = f'"{column}" ' + text.format(time_text(self.timeline.times[row]))

    @property
    def flags(self) -> list[str]:
        """The flags of `warnings`, once each, such as `not_published`."""
        return list(dict.fromkeys(flag for flag, _ in self.warnings))


def fan_tables(timeline: Timeline, fans: Mapping[str, Floats], rows: Ints) -> dict[str, pd.DataFrame]:
    """Return a table of `low`, `median`, `high` and `actual` for each uncertain column, in these rows.

    A table is in the case's units. It is the sum over the devices that use the column, and is keyed by their names.
    If they use it for different parameters, only the first parameter counts.
    """
    case, tables = timeline.case, {}
    for column in case.uncertain:
        uses = [(name, key) for name, key, signal in case.signals() if signal.column == column]
        _, first_key = uses[0]
        uses = [(name, key) for name, key in uses if key == first_key]
        names = [name if key == "power" else column_name(name, key) for name, key in uses]
        values = np.column_stack([fans[column], timeline.readings[column][rows]]) * sum(case.gains[use] for use in uses)
        label = ", ".join(names)
        tables[label] = pd.DataFrame(values, timeline.times[rows], ["low", "median", "high", "actual"])
    return tables
