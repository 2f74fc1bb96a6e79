"""Scenarios of a case's columns, from whichever source each column has."""

import logging
from collections.abc import Mapping
from functools import cache, cached_property

import numpy as np
import pandas as pd
from scipy.special import ndtri

from forecasting.probabilistic.copula import Copula, PastErrors
from forecasting.scenarios.reduction import match_marginals, reduce_scenarios
from forecasting.scenarios.sampling import (
    MANY_PATHS,
    PATH_LEVELS,
    error_quantiles,
    false_detail,
    from_distribution,
    from_quantiles,
    independent_series,
    persistent,
    reordered,
    stratified,
)
from gridahead.inputs.checkpoints import Models
from gridahead.point_in_time.case_generator import CaseGenerator
from gridahead.point_in_time.forecasts import Basis, ForecastProvider
from gridahead.point_in_time.past_errors import Hindcaster, record_of_days, record_of_paths
from gridahead.point_in_time.timeline import Timeline
from gridcore.base.arrays import Floats
from gridcore.base.clock import DAY
from gridcore.cases.case import Case
from gridcore.cases.conditions import Conditions, Ensemble
from gridcore.cases.prices import ClosingPrices
from gridcore.control.interface import Ending, InformationSet
from gridcore.errors import SettingsError
from gridcore.profiles.signals import Price
from gridcore.simulation.simulator import closing_prices
from gridcore.uncertainty.scenario_file import ScenarioFile
from gridcore.uncertainty.scenarios import Draws, Sampling, Scenarios
from gridcore.uncertainty.spread import Spread, TrackRecord

#: How many scenarios a plan keeps, of drawn paths and of a scenario file, unless `keep` says otherwise.
KEPT_OF_DRAWN, KEPT_OF_GIVEN = 10, 50
#: The limit on paths times series times steps, which bounds the memory of one draw.
MOST_VALUES = 200_000_000
#: With errors from fewer days, a column is taken as certain.
_LEAST_ERROR_DAYS = 3
_NO_SPREAD = "has too few past errors at {}, so it is taken as certain; give it a forecaster or a distribution"
_TRAILS = "takes its paths from the copula from {} on, since that beat the generator on the validation days"
_MEDIAN = PATH_LEVELS.index(0.5)

log = logging.getLogger("gridahead")


class ScenarioProvider(ForecastProvider):
    """A `ForecastProvider` that also draws scenarios, and hands controllers their `InformationSet`.

    A column's paths come from the first of these that it has: the user's file, a generator (for whole days), the
    quantiles of an outside forecast or a forecaster, a stated distribution, and the recent errors of its point
    forecast. Columns are correlated within each of these sources, and independent across them. An outside forecast
    brings no errors of its own, so its copula is its column's forecaster's, or else that of the recent errors. `now`,
    `start` and `stop` are rows of the timeline.
    """

    def __init__(
        self, timeline: Timeline, basis: Basis, models: Models | None = None, given: ScenarioFile | None = None
    ) -> None:
        models = models if models and basis == "trained" else Models()
        super().__init__(timeline, basis, models.forecasters, given, models.compensators, models.outside)
        self._models = models
        #: By the number of days that they look back.
        self._hindcasters: dict[int, Hindcaster] = {}
        self._generators = [CaseGenerator(generator, timeline, models) for generator in models.generators]

    def look(self, now: int, start: int, stop: int, *, day_ahead: bool = False) -> InformationSet:
        """Return what is known about the rows [start, stop) at the beginning of row `now`.

        Scenarios and past errors are computed only when they are asked for. With `day_ahead`, trained generators are
        used, and a scenario file takes precedence over forecasters.
        """
        quantiles = self._quantiles(now, start, stop, day_ahead=day_ahead)
        fans = self._fans(quantiles)
        expected = self.conditions(fans, now, start, stop)

        @cache
        def ensemble(settings: Sampling) -> Ensemble:
            given = self._given_for(now, start, stop, day_ahead=day_ahead)
            if (drawn := given or self._draw(now, start, quantiles, settings, day_ahead=day_ahead)) is None:
                return Ensemble.certain(expected)
            case = self.timeline.case
            keep = settings.keep or (KEPT_OF_GIVEN if given else KEPT_OF_DRAWN)
            kept = reduced(case, drawn, settings, keep)
            if given and day_ahead and len(kept) < len(given):
                log.info("kept %s of the %s scenarios; controller.keep sets that", len(kept), len(given))
            medians = {column: fan[:, 1] for column, fan in fans.items()}
            paths = (medians | dict(zip(kept.series, path, strict=True)) for path in kept.values)
            fixed = self._fixed(now, start, stop)
            return Ensemble(tuple(case.with_columns(fixed, columns) for columns in paths), kept.weights)

        def conditions(values: Floats) -> Conditions:
            return self.timeline.case.with_columns(self._fixed(now, start, stop), dict(zip(fans, values, strict=True)))

        def spread(settings: Draws) -> Spread | None:
            if self.basis == "perfect" or not fans:
                return None
            median = np.array([fan[:, 1] for fan in fans.values()])
            drawn = self._given_for(now, start, stop, day_ahead=day_ahead)
            drawn = drawn or self._draw(now, start, quantiles, settings, day_ahead=day_ahead)
            errors = np.zeros((len(drawn) if drawn else 1, *median.shape))
            if drawn:
                indices = [list(fans).index(column) for column in drawn.series]
                errors[:, indices] = drawn.values - median[indices]
            return Spread(median, errors, drawn.weights if drawn else np.ones(1), conditions)

        def track_record(days: int, settings: Draws) -> TrackRecord | None:
            timeline, case = self.timeline, self.timeline.case
            if self.basis == "perfect" or not fans:
                return None
            if self._given_for(now, start, stop, day_ahead=day_ahead) or set(self._stated(now, start, stop)) - set(
                self.forecast_columns
            ):
                paths = spread(settings)
                return record_of_paths(timeline, now, paths) if paths else None
            if days not in self._hindcasters:
                self._hindcasters[days] = Hindcaster(timeline, days, self.basis, self._models)
            earlier, readings = self._hindcasters[days].earlier(now, start, stop)
            if len(readings) < _LEAST_ERROR_DAYS:
                for column in case.uncertain:
                    self._warn("no_spread", column, _NO_SPREAD, start)
                return None
            return record_of_days(timeline, now, np.concatenate([earlier, [list(fans.values())]]), readings, conditions)

        def extended(steps: int) -> InformationSet:
            return self.look(now, start, min(stop + steps, self.timeline.stop), day_ahead=day_ahead)

        return InformationSet(expected, ensemble, spread, track_record, fans, extended, self._ending(now))

    def _ending(self, now: int) -> Ending | None:
        timeline = self.timeline

        @cache
        def prices() -> ClosingPrices:
            period = self.as_far_as_known(now, timeline.first, timeline.stop)
            return closing_prices(timeline.case, period[timeline.rows - timeline.first])

        return Ending(self._end, prices) if timeline.is_final else None

    @cached_property
    def _end(self) -> pd.Timestamp:
        return self.timeline.times[self.timeline.stop - 1] + self.timeline.case.step

    def look_ahead(self, now: int, steps: int) -> InformationSet:
        """Return what is known at the beginning of row `now` about so many steps from there on, for replanning."""
        return self.look(now, now, min(now + steps, self.timeline.stop))

    def draw(self, now: int, start: int, stop: int, settings: Sampling) -> Scenarios | None:
        """Return equally likely day-ahead paths of the columns' rates, unreduced, or None if nothing is uncertain."""
        return self._draw(now, start, self._quantiles(now, start, stop, day_ahead=True), settings, day_ahead=True)

    def _draw(
        self, now: int, start: int, quantiles: Mapping[str, Floats], settings: Draws, *, day_ahead: bool
    ) -> Scenarios | None:
        """Draw paths around each column's quantiles (steps, levels). The same seed and time give the same paths."""
        timeline, case = self.timeline, self.timeline.case
        columns = tuple(column for column in quantiles if column in case.uncertain or column in case.distributions)
        if self.basis == "perfect" or not columns:
            return None
        stop = start + len(quantiles[columns[0]])
        count = max(settings.count, getattr(settings, "keep", 0) or 0)
        check_size(count, len(columns), stop - start)
        random = np.random.default_rng([settings.seed, int(timeline.moments[now]) % 2**63])
        leads_h = (np.arange(start, stop) + 1 - now) * case.step_h

        def stratify(scores: Floats) -> Floats:
            return stratified(scores, random) if settings.sampling == "latin_hypercube" else scores

        def copula_paths(copula: Copula) -> dict[str, Floats]:
            scores = stratify(copula.normal_paths(leads_h, count, random))
            widened = (self._widened(column, now, start, quantiles[column]) for column in copula.series)
            return dict(zip(copula.series, map(from_quantiles, scores.swapaxes(0, 1), widened), strict=True))

        paths: dict[str, Floats] = {}
        for generator in self._generators if day_ahead and settings.source != "copula" else ():
            if settings.source == "auto" and generator.trails_copula:
                self._warn("generator_unused", generator.ranked[0], _TRAILS, start)
            else:
                paths |= self._generated(generator, now, start, quantiles, count, random)
                self.warnings |= generator.warnings
        if any(column in case.uncertain and column not in paths for column in self.forecast_columns):
            paths = copula_paths(self._copula) | paths
        if stated := [column for column in self._stated(now, start, stop) if column not in paths]:
            for column, noise in zip(stated, independent_series(len(stated), count, stop - start, random), strict=True):
                distribution = case.distributions[column]
                scores = stratify(persistent(noise, distribution, case.step_h))
                paths[column] = from_distribution(scores, quantiles[column][:, _MEDIAN], distribution)
        if remaining := tuple(column for column in columns if column not in paths):
            by_column = [self._point_errors(column, now, start, quantiles[column])[0] for column in remaining]
            errors = np.stack(by_column, axis=1)
            paths |= copula_paths(Copula.fit([PastErrors.of_plain(remaining, case.step, errors)], remaining))
        values = np.stack([paths[column] for column in columns], axis=1)
        return self._with_published(Scenarios.equally_likely(timeline.times[start:stop], columns, values), now, start)

    def _generated(
        self,
        generator: CaseGenerator,
        now: int,
        start: int,
        quantiles: Mapping[str, Floats],
        count: int,
        random: np.random.Generator,
    ) -> dict[str, Floats]:
        """Return a generator's paths (count, steps) by column. Its `ranked` ones take their values from `quantiles`."""
        steps = len(next(iter(quantiles.values())))
        drawn = max(count, MANY_PATHS) if generator.ranked else count
        paths = generator.paths(now, start, start + steps, drawn, random)
        scores = np.broadcast_to(ndtri((np.arange(drawn) + 0.5) / drawn)[:, None], (drawn, steps))
        for column in generator.ranked if paths else ():
            values = from_quantiles(scores, self._widened(column, now, start, quantiles[column]))
            paths[column] = reordered(values, paths[column])
        return {column: values[:count] for column, values in paths.items()}

    def _stated(self, now: int, start: int, stop: int) -> list[str]:
        """Return the columns with a stated distribution for which no outside forecast has quantiles in these rows."""
        return [
            column
            for column in self.timeline.case.distributions
            if column not in self._outside or not self._outside[column].kinds(now, start, stop)[1].any()
        ]

    @cached_property
    def _copula(self) -> Copula:
        columns = [column for column in self.forecast_columns if column in self.timeline.case.uncertain]
        return Copula.fit([forecaster.errors for forecaster in self._forecasters], columns)

    def _widened(self, column: str, now: int, start: int, quantiles: Floats) -> Floats:
        """Return the quantiles (steps, levels), with the spread of recent errors added to each point forecast."""
        timeline = self.timeline
        is_point = np.ones(len(quantiles), dtype=bool)
        for forecaster in self._forecasters:
            if column in forecaster.columns:
                is_point = ~forecaster.reaches(int(timeline.moments[now]), timeline.moments[start:][: len(quantiles)])
        if column in self._outside:
            has_point, has_quantiles = self._outside[column].kinds(now, start, start + len(quantiles))
            is_point = has_point | (is_point & ~has_quantiles)
        if not is_point.any():
            return quantiles
        errors, detail = self._point_errors(column, now, start, quantiles)
        if (too_few := is_point & (np.isfinite(errors).sum(axis=0) < _LEAST_ERROR_DAYS)).any():
            self._warn("no_spread", column, _NO_SPREAD, start + int(too_few.argmax()))
        seen = timeline.rates[column][timeline.available_at[column] <= timeline.moments[now]]
        seen = np.append(seen, quantiles[:, _MEDIAN])
        # A new record may lie beyond the range seen, but not on the other side of 0.
        lowest, highest = np.nanmin(seen), np.nanmax(seen)
        margin = 0.1 * (highest - lowest)
        lowest = max(lowest - margin, 0) if lowest >= 0 else lowest - margin
        widened = (quantiles - detail[:, None] + error_quantiles(errors)).clip(lowest, highest + margin)
        return np.where((is_point & ~too_few)[:, None], widened, quantiles)

    def _point_errors(self, column: str, now: int, start: int, quantiles: Floats) -> tuple[Floats, Floats]:
        """Return a point forecast's past errors (days, steps) without its false detail, and that detail (steps,) now.

        Only yesterday's values and the user's forecast column lose any. Other forecasts did not make these errors.
        """
        timeline, steps = self.timeline, len(quantiles)
        errors = self._past_errors(column, now, start, start + steps)
        if column in (*self.forecast_columns, *self._outside, *self._published):
            return errors, np.zeros(steps)
        rows = start + np.arange(steps) - np.arange(len(errors), 0, -1)[:, None] * (DAY // timeline.case.step)
        forecasts = np.vstack([timeline.rates[column][rows] - errors, quantiles[:, _MEDIAN]])
        detail = false_detail(forecasts, errors, timeline.case.step_h)
        return errors + detail[:-1], detail[-1]


def check_size(count: int, series: int, steps: int) -> None:
    """Raise a `SettingsError` if so many paths would hold more than `MOST_VALUES` values."""
    if count * series * steps > MOST_VALUES:
        raise SettingsError(
            f"{count:,} paths of {series} series by {steps} steps are more than the limit of {MOST_VALUES:,} values; "
            "lower count"
        )


def reduced(case: Case | None, drawn: Scenarios, settings: Sampling, keep: int) -> Scenarios:
    """Return `keep` weighted paths that stand for all of `drawn`, by scenario reduction.

    Without a case, each series counts in its own unit, and the net load is their sum.
    """
    sizes, net = series_sizes(case, drawn) if case else np.ones((2, len(drawn.series)))
    kept = reduce_scenarios(drawn, keep, sizes, settings.reduction)
    return match_marginals(kept, drawn, net) if settings.match and keep < len(drawn) else kept


def series_sizes(case: Case, scenarios: Scenarios) -> tuple[Floats, Floats]:
    """Return each series' weight in the distance between paths, and what a unit of it adds to the net load.

    Both have the shape (series,), and are powers per unit of the series. A price is weighted so that a tenth more of it
    counts like a tenth more of all powers.
    """
    powers, prices = np.zeros((2, len(scenarios.series)))
    for name, key, signal in case.signals():
        if signal.column in scenarios.series:
            index = scenarios.series.index(signal.column)
            gain = abs(case.gains[name, key])
            if isinstance(signal, Price):
                prices[index] += gain
            else:
                powers[index] += gain
    net = np.array([case.net_load_gains.get(column, 0.0) for column in scenarios.series])
    typical = np.abs(scenarios.values).mean(axis=(0, 2))
    total_power = powers @ typical or 1
    return powers + (prices > 0) * total_power / np.maximum(typical, 1e-12), net
