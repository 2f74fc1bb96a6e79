"""The forecasters of a walk-forward backtest, each trained on all that was known at its time."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import pandas as pd

from forecasting.models.settings import FORECASTERS
from forecasting.pipeline.forecaster import Forecaster
from forecasting.pipeline.train import Recipe, train_on_all
from gridahead.inputs.checkpoints import Loaded, Trust, load_checkpoints, match_models
from gridahead.inputs.loading import LEARNING_KEYS, as_source
from gridahead.operation.bench import Executor
from gridahead.operation.model_sets import ModelSet, Retraining
from gridahead.point_in_time.timeline import Timeline
from gridahead.report.terminal import progress
from gridahead.training.components import with_components
from gridahead.training.forecaster import forecaster_recipe, model_keys
from gridcore.base.clock import time_text
from gridcore.cases.case import Case
from gridcore.errors import DataError, GridaheadError, SettingsError, listing
from gridcore.series import SeriesTable, Source

log = logging.getLogger("gridahead")


def with_forecasters(
    model_sets: Sequence[ModelSet],
    timeline: Timeline,
    trust: Trust,
    *,
    only_first: bool = False,
    executor: Executor | None = None,
) -> list[ModelSet]:
    """Return the sets with the forecasters that their retraining still lacks. Sets that retrain alike share them."""
    case, done = timeline.case, {}
    for model_set in model_sets:
        if (retraining := model_set.retraining) is None or model_set.forecast_key in done:
            continue
        times = [time for time in retraining.times(timeline) if time not in model_set.retrained]
        times = times[:1] if only_first else times
        retrained, retrainer = dict(model_set.retrained), Retrainer.of(case, retraining, trust)
        with progress("retrain", len(times)) as trained:
            for time, forecaster in zip(times, (executor.map if executor else map)(retrainer, times), strict=True):
                retrained[time] = forecaster
                trained()
        others = [Loaded("among the checkpoints", forecaster) for forecaster in model_set.models.forecasters]
        match_models(case, [Loaded("from retrain", next(iter(retrained.values()))), *others])
        done[model_set.forecast_key] = retrained
    return [replace(model_set, retrained=done.get(model_set.forecast_key, {})) for model_set in model_sets]


@dataclass(frozen=True, eq=False)
class Retrainer:
    """Trains a forecaster of a case's series as of a given time. It can be sent to another process."""

    table: SeriesTable
    source: Source
    recipe: Recipe
    #: By column of the table, how long after the end of its interval a reading arrives.
    delays: Mapping[str, pd.Timedelta]

    @classmethod
    def of(cls, case: Case, retraining: Retraining, trust: Trust) -> "Retrainer":
        """Check the `train.*` keys against a case."""
        settings = retraining.train
        try:
            if others := [key for key in settings.data if f"data.{key}" not in LEARNING_KEYS]:
                raise SettingsError(f"data.{others[0]} has no part, since the case says how its series are read")
            keys = model_keys(settings.model)
            if (name := keys.get("name", "cnn_lstm")) not in FORECASTERS:
                raise SettingsError(f"model: only forecasters are retrained ({listing(FORECASTERS)}), not {name}")
            table, source, recipe = forecaster_recipe(
                as_source(settings.data, targets=settings.targets, known=settings.known, kind=settings.kind),
                case,
                keys,
                checkpoints=load_checkpoints(settings.checkpoints, trust),
                horizon=settings.horizon,
                levels=settings.quantiles,
                trainer={"enable_progress_bar": False, **settings.trainer},
                seed=settings.seed,
            )
        except GridaheadError as error:
            raise type(error)(f"{retraining.place}train: {error}") from None
        delays = {column: case.delay_of(column) for column in table.frame}
        # What is known ahead is there for every reading that has arrived.
        delays |= dict.fromkeys(case.known & delays.keys(), min(delays.values()))
        return cls(table, source, recipe, delays)

    def arrived_by(self, time: pd.Timestamp) -> SeriesTable:
        """Return the table with only the readings that had arrived by `time`."""
        table = self.table
        ends = {
            column: table.start + (time - delay - table.start) // table.step * table.step
            for column, delay in self.delays.items()
        }
        frame = table.before(max(ends.values())).frame
        return replace(table, frame=frame.apply(lambda values: values.where(frame.index < ends[values.name])))

    def __call__(self, time: pd.Timestamp) -> Forecaster:
        """Return a forecaster that has learnt from the readings that had arrived by `time`, and from no others."""
        # Callbacks and loggers keep state, so each training builds its own.
        recipe = replace(self.recipe, trainer=with_components(self.recipe.trainer, None))
        log.info("training on the readings up to %s", time_text(time))
        try:
            return train_on_all(self.arrived_by(time), self.source, recipe)
        except DataError as error:
            raise DataError(
                f"retrain: no forecaster can be trained by {time_text(time)}: {error}; "
                "begin later, with a later day or fewer days"
            ) from None
