"""Trains a forecaster on a table of series, calibrates it, and scores it on the test period."""

import gc
import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import nn

from forecasting.features.panel import Panel
from forecasting.features.schema import Layout
from forecasting.features.split import (
    LEAST_FOR_PRETRAINED,
    Split,
    SplitSettings,
    TooLittleDataError,
    issue_times,
    pretrained_split,
    usual_split,
)
from forecasting.models.chronos import ChronosNetwork
from forecasting.models.cnn_lstm import QuantileNetwork
from forecasting.models.custom import CustomNetwork
from forecasting.models.elm import ExtremeLearningMachine
from forecasting.models.ensemble import Ensemble, blend_weights
from forecasting.models.settings import (
    ChronosSettings,
    CnnLstmSettings,
    ElmSettings,
    EnsembleSettings,
    ModelSettings,
    is_costly,
)
from forecasting.pipeline.adapting import adapt, pinned
from forecasting.pipeline.batches import RandomWindows
from forecasting.pipeline.few_window_calibration import quantiles_of, summarise_few
from forecasting.pipeline.few_windows import LEAST_CONTEXT, validation_windows
from forecasting.pipeline.fitting import QuantileModule, SplitRows, refit
from forecasting.pipeline.forecaster import Forecaster, build_panel, new_network, run_network
from forecasting.pipeline.infer_schema import describe_layout
from forecasting.probabilistic.calibration import summarise
from forecasting.probabilistic.copula import PastErrors
from forecasting.probabilistic.quantiles import DECILES
from forecasting.probabilistic.scores import Scores, past_errors, score
from forecasting.training.distributed import sharing_work
from forecasting.training.loop import fit, trainer_options
from gridcore.base.arrays import Floats
from gridcore.base.clock import DAY, HOUR, duration_text, time_text
from gridcore.base.units import rate_factor
from gridcore.errors import CheckpointError, DataError, SettingsError, listing
from gridcore.series import SeriesTable, Source
from gridcore.series.screening import screened
from gridcore.training.progress import digest, lengths, progress_in
from gridcore.uncertainty.forecast import Forecast

LONGEST_HORIZON = 14 * DAY
MOST_FORECAST_VALUES = 250_000_000
#: Reports and scores need these, whichever levels are asked for.
_SCORED_LEVELS = (0.1, 0.5, 0.9)

log = logging.getLogger("gridahead")


@dataclass(frozen=True, eq=False)
class Recipe:
    """All the choices for training a forecaster, other than the data."""

    horizon: pd.Timedelta
    model: ModelSettings
    #: The class of a user's own network, which `model` names.
    custom: type[nn.Module] | None = None
    split: SplitSettings = field(default_factory=SplitSettings)
    #: The quantile levels that the forecaster gives by default.
    levels: tuple[float, ...] = DECILES
    #: `patience`, and arguments of Lightning's Trainer.
    trainer: Mapping[str, Any] = field(default_factory=dict)
    seed: int = 0
    #: A trained forecaster to fine-tune.
    start: Forecaster | None = None
    #: Where progress is saved after each epoch, and whether to go on from it.
    folder: Path | None = None
    resume: bool | None = None


@dataclass(frozen=True, eq=False)
class Training:
    """The outcome of a training: the forecaster, its periods, and its scores."""

    forecaster: Forecaster
    split: Split
    #: The validation loss after each epoch.
    losses: tuple[float, ...]
    #: The scores of the model before it was refitted and calibrated on the validation period.
    validation_scores: Scores
    test_scores: Scores
    #: The test period's forecasts, at the forecaster's levels and at 0.1, 0.5 and 0.9.
    test_forecast: Forecast
    #: The readings of all periods, without the suspect ones.
    series: SeriesTable


@sharing_work()
def train_forecaster(table: SeriesTable, source: Source, recipe: Recipe) -> Training:
    """Fit on the training period, stop early and calibrate on the validation period, and score on the test period.

    The test period has no influence on the model.
    """
    targets, horizon = _task(table, source, recipe)
    periods = _periods(recipe.model, recipe.split, table, targets, horizon)
    table = screened(table, targets, periods.test)
    for warning in table.warnings.values():
        log.warning("%s", warning)
    log.info("validating from %s, testing from %s", time_text(periods.validation), time_text(periods.test))
    if recipe.start and periods.test < (seen := recipe.start.fitted[1]):
        log.warning("the checkpoint was fitted up to %s, so the test scores are too good", time_text(seen))
    if periods.test - periods.start < LEAST_CONTEXT:
        log.info("the test forecast has under 3 days of readings to go by, so its scores say little")
    test_times = _measured_steps(table, targets, periods.test, periods.end, "test")
    test_issues = issue_times(test_times, table.step, recipe.split.every, horizon)
    levels = _scored_levels(recipe)
    size = len(test_issues) * len(targets) * (horizon // table.step) * len(levels)
    if size > MOST_FORECAST_VALUES:
        raise SettingsError(
            f"the test period's forecasts would hold {size:,} values, and the limit is {MOST_FORECAST_VALUES:,}; "
            "set a longer split.every, a later split.test or a shorter horizon"
        )
    past = table.before(periods.test)
    forecaster, losses, validation_scores = _fit_and_calibrate(past, source, recipe, periods, targets, horizon)
    if is_costly(recipe.model):
        log.info("running Chronos-2 on the test period's %s windows", len(test_issues) * len(targets))
    tested = forecaster.forecast(table, test_issues, levels)
    return Training(
        forecaster=forecaster,
        split=periods,
        losses=losses,
        validation_scores=validation_scores,
        test_scores=score(tested, table, _peaks(forecaster, table), recipe.levels),
        test_forecast=tested,
        series=table,
    )


@sharing_work()
def train_on_all(table: SeriesTable, source: Source, recipe: Recipe) -> Forecaster:
    """Return a forecaster that has learnt from the whole table, with no test period. `recipe.split` has no part."""
    targets, horizon = _task(table, source, recipe)
    periods = _periods(recipe.model, None, table, targets, horizon)
    past = screened(table, targets, periods.end).before(periods.end)
    return _fit_and_calibrate(past, source, recipe, periods, targets, horizon)[0]


def _task(table: SeriesTable, source: Source, recipe: Recipe) -> tuple[tuple[str, ...], pd.Timedelta]:
    """Check a recipe against the table, and return the columns to forecast and the horizon in whole steps."""
    start = recipe.start
    targets = start.layout.target_names if start else choose_targets(table, source)
    table.require([*targets, *(start.layout.known_names if start else ())])
    if not 0 * HOUR < recipe.horizon <= LONGEST_HORIZON:
        raise SettingsError(f"horizon: must be above 0 and at most {duration_text(LONGEST_HORIZON)}")
    if start and start.layout.step != table.step:
        step = duration_text(start.layout.step)
        raise CheckpointError(f"the forecaster has steps of {step}, and {table.name} has others; set data.step={step}")
    return targets, math.ceil(recipe.horizon / table.step) * table.step


def _periods(
    model: ModelSettings,
    split: SplitSettings | None,
    table: SeriesTable,
    targets: tuple[str, ...],
    horizon: pd.Timedelta,
) -> Split:
    """Return the periods, with no test period if `split` is None."""
    start, end = _span(table, targets)
    if isinstance(model, ChronosSettings):
        return pretrained_split(split, start, end, table.zone, horizon)
    try:
        return usual_split(split, start, end, table.zone, horizon)
    except TooLittleDataError as error:
        if end - start < LEAST_FOR_PRETRAINED:
            raise
        raise DataError(f"{error}; the pretrained model=chronos needs only 3 days") from None


def _completed(model: ModelSettings, layout: Layout, *, is_new: bool = True) -> ModelSettings:
    """Return the settings with what only training knows: the defaults by kind, and which weights are pretrained."""
    if isinstance(model, EnsembleSettings):
        return model.model_copy(update={"members": tuple(_completed(member, layout) for member in model.members)})
    if isinstance(model, CnnLstmSettings):
        # A fine-tuned network goes on as it was trained. Augmentation scatters the energy of a load like a charger.
        may_augment = is_new and not any(target.often_rests for target in layout.targets)
        return model.for_kinds({target.kind for target in layout.targets}, may_augment=may_augment)
    return pinned(model, layout.horizon_steps, layout.step) if isinstance(model, ChronosSettings) else model


def _span(table: SeriesTable, targets: tuple[str, ...]) -> tuple[pd.Timestamp, pd.Timestamp]:
    """Return the start of the targets' first reading that is not suspect, and the end of their last."""
    starts, ends = zip(*map(screened(table, targets, None).span, targets), strict=True)
    return min(starts), max(ends)


def _scored_levels(recipe: Recipe) -> tuple[float, ...]:
    return tuple(sorted({*recipe.levels, *_SCORED_LEVELS}))


def _peaks(forecaster: Forecaster, table: SeriesTable) -> Floats:
    """Return each target's peak in training, in the table's units."""
    layout = forecaster.layout
    to_model = [
        layout.unit_factor(table, name) * rate_factor(table.units.get(name), table.step / HOUR)
        for name in layout.target_names
    ]
    return np.array([target.peak for target in layout.targets]) / to_model


def _fit_and_calibrate(
    past: SeriesTable, source: Source, recipe: Recipe, periods: Split, targets: tuple[str, ...], horizon: pd.Timedelta
) -> tuple[Forecaster, tuple[float, ...], Scores]:
    """Return the forecaster of the readings before the test period, its validation losses and its validation scores."""
    start, options = recipe.start, trainer_options(recipe.trainer)
    validation_times = _measured_steps(past, targets, periods.validation, periods.test, "validation")
    layout = start.layout if start else describe_layout(past, source, targets, periods, horizon, recipe.model)
    recipe = replace(recipe, model=_completed(recipe.model, layout, is_new=start is None))
    panel = build_panel(layout, lambda _: past, periods.start, periods.test)
    first, validation = map(int, panel.times.searchsorted([periods.start + DAY, periods.validation]))
    rows = SplitRows(first, validation, len(panel.times))
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(recipe.seed)
        stopped, final, losses = _fit(panel, rows, recipe, options)
    calibration = None
    if recipe.model.calibrate:
        summary = summarise_few if is_costly(recipe.model) else summarise
        calibration = summary(panel, partial(run_network, stopped, panel), validation, len(panel.times))
    del panel
    gc.collect()  # the Trainer's cycles still hold the panel, and the next one is about to be built

    fitted = periods.start, periods.test
    if start:
        fitted = min(periods.start, start.fitted[0]), max(periods.test, start.fitted[1])
    forecaster = Forecaster(
        layout=layout,
        settings=recipe.model,
        network=stopped,
        levels=recipe.levels,
        fitted=fitted,
        validation_errors=PastErrors.none(targets, past.step),
        calibration=None,
        source=source.form,
    )
    if weights := forecaster.member_weights:
        log.info("mean weights: %s", ", ".join(f"{name} {weight:.2f}" for name, weight in weights.items()))
    peaks = _peaks(forecaster, past)
    issues = issue_times(validation_times, past.step, min(DAY, horizon), horizon)
    validated = forecaster.forecast(past, issues, _scored_levels(recipe))
    errors = past_errors(validated, past, peaks)
    scores = score(validated, past, peaks, recipe.levels)
    return replace(forecaster, network=final, validation_errors=errors, calibration=calibration), losses, scores


def _fit(
    panel: Panel, rows: SplitRows, recipe: Recipe, options: Mapping[str, Any]
) -> tuple[nn.Module, nn.Module, tuple[float, ...]]:
    """Return the model that has not learnt the validation period, the one to keep, and the validation losses."""
    settings = recipe.model
    if isinstance(settings, EnsembleSettings):
        return _fit_ensemble(panel, rows, recipe, settings, options)
    network = recipe.start.network if recipe.start else new_network(settings, panel.layout, recipe.custom)
    if isinstance(settings, ChronosSettings):
        assert isinstance(network, ChronosNetwork)
        adapted, losses = adapt(network.eval(), panel, rows, recipe.seed, options)
        return adapted, adapted, losses
    if isinstance(settings, ElmSettings):
        assert isinstance(network, ExtremeLearningMachine)
        sample = RandomWindows(
            panel,
            first=rows.first,
            stop=rows.validation,
            batches=1,
            batch_size=settings.samples,
            leads=1,
            seed=(recipe.seed,),
            training=True,
        )[0]
        lowest = np.array([0 if target.never_negative else -np.inf for target in panel.layout.targets])
        network.fit(sample, lowest, np.where(panel.is_weekly, np.inf, 1))
        return network, network, ()
    assert isinstance(network, QuantileNetwork | CustomNetwork)
    module = QuantileModule(network, settings, panel, rows, recipe.seed)
    if recipe.start:
        module.start_from_trained()
    progress = None
    if recipe.folder:
        described = repr((panel.layout, settings, rows, recipe.seed, module.best_loss))
        # Progress files hold a hash of these two names, so they must stay whatever the classes are called.
        described = described.replace(f" {type(settings).__name__}(", " NetworkSettings(")
        described = described.replace(f" {type(rows).__name__}(", " Rows(")
        described += network.definition if isinstance(network, CustomNetwork) else ""
        if isinstance(settings, CnnLstmSettings) and (settings.augment or settings.input_dropout):
            described += repr((settings.augment, settings.input_dropout))
        arrays = panel.values, *(table.values for table in panel.known)
        former = digest(described, lengths(options), *arrays)
        progress = progress_in(recipe.folder, recipe.resume, options, described, *arrays, former=former)
    stopped = fit(module, options, progress)
    # A refit would go beyond the few batches that these two ask for.
    is_trial = options.get("fast_dev_run") or options.get("overfit_batches")
    final = refit(module, stopped, options) if settings.refit and not is_trial else stopped
    return stopped, final, tuple(module.losses)


def _fit_ensemble(
    panel: Panel, rows: SplitRows, recipe: Recipe, settings: EnsembleSettings, options: Mapping[str, Any]
) -> tuple[nn.Module, nn.Module, tuple[float, ...]]:
    """Fit each member, and weigh them on the validation period, which none has learnt yet.

    Loggers, callbacks and saved progress can follow one training, so they and the losses are the first network's.
    """
    fits = []
    members = settings.members
    followed = next((number for number, member in enumerate(members) if isinstance(member, CnnLstmSettings)), 0)
    unwatched = {key: value for key, value in options.items() if key not in ("logger", "callbacks", "profiler")}
    for number, member in enumerate(members):
        log.info("member %s of %s: %s", number + 1, len(members), member.name)
        # A member is what it would be alone, and one of the same name as an earlier one differs by its seed.
        seed = recipe.seed + sum(earlier.name == member.name for earlier in members[:number])
        torch.manual_seed(seed)
        alone = replace(recipe, model=member, seed=seed, folder=recipe.folder if number == followed else None)
        fits.append(_fit(panel, rows, alone, options if number == followed else unwatched))
    stopped_networks, final_networks, losses = zip(*fits, strict=True)
    stopped, final = Ensemble(stopped_networks, panel.layout).eval(), Ensemble(final_networks, panel.layout).eval()
    sample = validation_windows(panel, rows.validation, rows.stop)
    models = [partial(run_network, network, panel) for network in stopped.networks]
    quantiles = np.array([quantiles_of(model, sample, rows.stop) for model in models])
    weights = blend_weights(panel.layout, quantiles, sample.outcomes(panel, rows.stop), sample.sites)
    stopped.weights = final.weights = weights
    return stopped, final, losses[followed]


def choose_targets(table: SeriesTable, source: Source) -> tuple[str, ...]:
    """Return the columns to forecast: those that `source` names, or else all with readings that are not known ahead."""
    table.require([*source.targets, *source.known])
    if both := set(source.targets) & set(source.known):
        raise SettingsError(f"{listing(sorted(both))} is both a target and a known input, so it would forecast itself")
    if source.targets:
        return tuple(dict.fromkeys(source.targets))
    targets = tuple(name for name, column in table.frame.items() if name not in source.known and column.notna().any())
    if not targets:
        raise DataError(f"{table.name} has no column left to forecast")
    log.info("assumed data.targets: %s", listing(targets))
    return targets


def _measured_steps(
    table: SeriesTable, targets: tuple[str, ...], start: pd.Timestamp, stop: pd.Timestamp, period: str
) -> pd.DatetimeIndex:
    """Return the times of a period's steps, which must hold at least one reading."""
    rows = table.frame.iloc[slice(*table.frame.index.searchsorted([start, stop]))]
    if not any(rows[target].notna().any() for target in targets):
        raise DataError(f"the {period} period, {time_text(start)} to {time_text(stop)}, has no reading; move the split")
    return rows.index
