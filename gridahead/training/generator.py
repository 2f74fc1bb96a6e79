"""`train model=timegan`: trains a scenario generator, and compares it with simple rivals on unseen days."""

import datetime as dt
import logging
import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from forecasting.features.split import Split, SplitSettings, choose_split
from forecasting.generators.evaluation import energy_scores, judge
from forecasting.generators.fitting import TRAINER_DEFAULTS, fit_generator
from forecasting.generators.generator import DayGenerator, DayLayout
from forecasting.generators.seasons import days_of_year
from forecasting.generators.settings import GeneratorSettings
from forecasting.pipeline.infer_schema import describe_known, describe_targets
from forecasting.pipeline.train import choose_targets
from forecasting.scenarios.days import Days, DayTypes, on_the_clock, spreads_of
from forecasting.training.loop import trainer_options
from gridahead.inputs.checkpoints import Checkpoints, Models, match_models
from gridahead.point_in_time.scenarios import ScenarioProvider
from gridahead.point_in_time.screening import CaseScreening
from gridahead.point_in_time.timeline import LONGEST_BRIDGE, Timeline
from gridahead.report.generators import generator_page
from gridahead.results.trained_generator import TrainedGenerator
from gridcore.base.arrays import Floats
from gridcore.base.clock import DAY, duration_text, midnight
from gridcore.cases.case import Case, case_of_columns
from gridcore.errors import DataError, SettingsError, listing
from gridcore.series import SeriesTable, Source
from gridcore.series.screening import screened
from gridcore.uncertainty.scenarios import Sampling

_LEAST_TRAINING_DAYS, _LEAST_STEPS = 14, 4
_JUDGED_PATHS = 100
_MOST_JUDGED_DAYS = 120

log = logging.getLogger("gridahead")


def train_generator(
    table: SeriesTable,
    source: Source,
    case: Case | None,
    settings: GeneratorSettings,
    *,
    split: SplitSettings,
    checkpoints: Checkpoints,
    trainer: Mapping[str, Any],
    seed: int,
    folder: Path | None,
    resume: bool | None,
) -> TrainedGenerator:
    """Train a generator on the training days, choose its weights on the validation days, and judge it on the test."""
    options = trainer_options(trainer, TRAINER_DEFAULTS)
    targets = choose_targets(table, source)
    if DAY % table.step or DAY // table.step < _LEAST_STEPS:
        raise DataError(
            f"a generator needs days of {_LEAST_STEPS} or more whole steps, and those of {table.name} are "
            f"{duration_text(table.step)} long"
        )
    starts, ends = zip(*map(screened(table, targets, None).span, targets), strict=True)
    periods = choose_split(split, max(starts), min(ends), table.zone, DAY)
    table = screened(table, targets, periods.test)
    for warning in table.warnings.values():
        log.warning("%s", warning)
    described, training = describe_targets(table.before(periods.test), source, targets, periods)
    # By target, the column that holds a published forecast of it.
    known = {
        target: column
        for covariate in reversed(describe_known(training, targets, source.known))
        for target, column in zip(targets, covariate.columns, strict=True)
        if covariate.is_forecast and column
    }
    if case:
        known |= {column: forecasts[0] for column, forecasts in case.own_forecasts.items() if column in targets}
    series_case = case_of_columns(
        CaseScreening(case, periods.test).believed.tables if case else (table,),
        targets,
        table.zone,
        table.step,
        known,
        case.measurement_delay if case else 0 * DAY,
    )
    models = match_models(series_case, checkpoints)
    if models.generators:
        raise SettingsError("checkpoints: a generator takes forecasters here, and cannot be fine-tuned")
    first_day = periods.start.date()
    days = _DayCutter(Timeline(series_case, first_day, (periods.end.date() - first_day).days + 1), models, case)
    forecast = days.provider.forecast_columns
    known = {target: column for target, column in known.items() if target not in forecast}
    if plain := [target for target in targets if target not in (*forecast, *known)]:
        log.info("yesterday's values stand for the forecast of %s", listing(plain, 5))
    if any(forecaster.fitted[1] > periods.test for forecaster in models.forecasters):
        log.warning("a forecaster was fitted on the test period, so the scores of conditioned paths are too good")
    parts = days.split(periods)
    layout = DayLayout(
        targets=described,
        units={name: table.units[name] for name in targets if name in table.units},
        zone=table.zone,
        step_s=table.step.total_seconds(),
        forecast=forecast,
        known=known,
        days_seen=np.unique(days_of_year(parts[0].dates)).tolist(),
        uses_spreads=True,
    )

    types = DayTypes(parts[0].actual, settings.day_types, seed)
    log.info(
        "training on %s whole days of %s types; %s validate and %s test",
        len(parts[0]),
        types.count,
        *map(len, parts[1:]),
    )
    network, losses = fit_generator(
        layout, settings, parts[:2], types, options=options, seed=seed, folder=folder, resume=resume
    )
    generator = DayGenerator(layout, settings, network, (periods.start, periods.test), source.form)
    if forecast:
        energy = energy_scores(generator, parts[1], days.copula_paths(parts[1], seed), seed)
        generator = replace(generator, layout=layout.model_copy(update={"validation_energy": energy}))
    by_copula = days.copula_paths(parts[2], seed)
    return TrainedGenerator(
        generator, periods, losses, judge(generator, parts, types, by_copula, seed), table.name, render=generator_page
    )


class _DayCutter:
    """Whole days of a timeline, each with the forecast that a plan for it would have had."""

    def __init__(self, timeline: Timeline, models: Models, case: Case | None) -> None:
        self._timeline = timeline
        self._planning_time = (case or timeline.case).planning_time
        self.provider = ScenarioProvider(timeline, "trained", models)

    def split(self, periods: Split) -> tuple[Days, Days, Days]:
        """Return the training, validation and test days. One that a boundary cuts belongs to the later period."""
        whole, zone = self._days(), self._timeline.case.timezone
        ends = [midnight(day + dt.timedelta(1), zone) for day in whole.dates]
        period = np.array([(end > periods.validation) + (end > periods.test) for end in ends], dtype=int)
        for number, (name, least) in enumerate({"training": _LEAST_TRAINING_DAYS, "validation": 1, "test": 1}.items()):
            if (count := int((period == number).sum())) < least:
                raise DataError(
                    f"too little data: the {name} period has {count} days in which no series lacks more than "
                    f"{duration_text(LONGEST_BRIDGE)}, and a generator needs {least}; give more data, move the split, "
                    "or leave a series with gaps out of data.targets"
                )
        return whole[period == 0], whole[period == 1], whole[period == 2]

    def _days(self) -> Days:
        """Return every day that has no long gap and can be forecast."""
        timeline = self._timeline
        dates, actual, forecast, spreads = [], [], [], []
        for day in timeline.days:
            rows = slice(*timeline.day_rows(day))
            values = np.array([rates[rows] for rates in timeline.rates.values()])
            if np.isnan(values).sum(axis=1).max() * timeline.case.step > LONGEST_BRIDGE:
                continue
            with suppress(DataError):  # nothing is known before the first day, or after a long gap
                fans = self.provider.fans(timeline.row(self._planning_time(day)), rows.start, rows.stop)
                forecast.append(self._on_the_clock(np.array([fan[:, 1] for fan in fans.values()]), day))
                spreads.append(self._on_the_clock(spreads_of(np.array(list(fans.values()))), day))
                actual.append(self._on_the_clock(values, day))
                dates.append(day)
        return Days(tuple(dates), np.array(actual), np.array(forecast), np.array(spreads))

    def copula_paths(self, days: Days, seed: int) -> Iterator[tuple[dt.date, Floats]]:
        """Yield some of the days, with the paths (paths, series, steps) that a scheduler gets without a generator."""
        for day in days.dates[:: math.ceil(len(days) / _MOST_JUDGED_DAYS)]:
            now, rows = self._timeline.row(self._planning_time(day)), self._timeline.day_rows(day)
            drawn = self.provider.draw(now, *rows, Sampling(count=_JUDGED_PATHS, seed=seed))
            assert drawn is not None
            yield day, self._on_the_clock(drawn.values, day)

    def _on_the_clock(self, values: Floats, day: dt.date) -> Floats:
        timeline = self._timeline
        return on_the_clock(values, timeline.times[slice(*timeline.day_rows(day))], timeline.case.step)
