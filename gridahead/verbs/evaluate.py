"""`evaluate`: forecasters and baselines, scored on the same days, which none of them has seen."""

import datetime as dt
import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import Field

from forecasting.models.settings import is_costly
from forecasting.pipeline.checked_inputs import CheckedInputs
from forecasting.pipeline.evaluation import (
    at_model_step,
    choose_issues,
    forecast_part,
    naming,
    scored_outcomes,
    training_peaks,
)
from forecasting.pipeline.forecaster import Forecaster
from forecasting.pipeline.train import MOST_FORECAST_VALUES
from forecasting.probabilistic.comparison import compare
from forecasting.probabilistic.quantiles import DECILES, Levels
from gridahead.inputs.checkpoints import Checkpoints, Loaded, Trust, match_models
from gridahead.inputs.keys import tracks_keys, use, warn_of_unused
from gridahead.inputs.loading import (
    LEARNING_KEYS,
    CaseLike,
    DataLike,
    as_source,
    like_training,
    open_case,
    open_table,
    table_of_case,
    unused_in_reading,
    without_kind,
)
from gridahead.inputs.named_forecasters import named_forecasters, shared_series
from gridahead.point_in_time.timeline import OLDEST_READING
from gridahead.report.evaluation import evaluation_page
from gridahead.report.terminal import progress
from gridahead.results.evaluation import Evaluation
from gridcore.base.arrays import Floats
from gridcore.base.clock import DAY, Moment, duration_text, midnight, parse_day, time_text
from gridcore.base.settings import Count, Duration, Settings, validated
from gridcore.errors import DataError, SettingsError, listing
from gridcore.series import SeriesTable, Source
from gridcore.series.findings import counted
from gridcore.series.screening import screened

#: Readings that peak this many times above or below those of training may be of another site, or in another unit.
_OTHER_SCALE = 10
#: A larger share of unscored values than this is warned of.
_NOTABLE_GAPS = 0.05

log = logging.getLogger("gridahead")


class _EvaluateSettings(Settings):
    days: Annotated[Count, Field(le=36_600)] | None = None
    horizon: Duration | None = None
    every: Duration | None = None
    quantiles: Levels | None = None


@tracks_keys
def evaluate(
    checkpoints: Checkpoints,
    data: DataLike | None = None,
    *,
    case: CaseLike | None = None,
    day: Moment | None = None,
    days: int | None = None,
    horizon: str | None = None,
    every: str | None = None,
    quantiles: Sequence[float] | int | None = None,
    trust: Trust = (),
) -> Evaluation:
    """Score forecasters beside yesterday's values, last week's and persistence, all on the same issues and leads.

    Parameters
    ----------
    checkpoints
        Files or trained models, or a mapping of names to those.
    data
        As for `forecast`. `targets` chooses the series, which by default are those that all the models forecast.
    case
        In place of `data`: the series of a case.
    day, days
        The first day and their number. By default all that follow every model's training and validation.
    horizon
        How far ahead to score. By default as far as all the models look.
    every
        The time between forecasts, from local midnight. By default they are issued at all times of day.
    quantiles
        The levels of the pinball loss, or how many evenly spaced ones. By default the models', or else 0.1 to 0.9.
    trust
        The classes of your own networks that the checkpoints may import, like "my_networks.Small".
    """
    settings = validated(_EvaluateSettings, {"days": days, "horizon": horizon, "every": every, "quantiles": quantiles})
    models = named_forecasters(checkpoints, trust)
    source = without_kind(as_source(data))
    _use_keys(source, has_case=case is not None)
    series = shared_series(models, source.targets)
    leads = _leads(models, settings.horizon)
    levels = settings.quantiles or _levels(models)
    table = _open(models, source, case)
    peaks = {}
    for name, model in models.items():
        with naming(name):
            table.require([*model.layout.target_names, *model.layout.known_names])
            peaks[name] = training_peaks(model.layout, table, series)

    first_day = _first_unseen_day(models, table, series) if day is None else parse_day(day, table.zone)
    start = midnight(first_day, table.zone)
    measured = {target.name for model in models.values() for target in model.layout.targets if target.kind != "price"}
    unscreened, table = table, screened(table, sorted(measured), start, start)
    layout = next(iter(models.values())).layout
    readings = at_model_step(table, layout, series)
    times = _steps(readings, first_day, settings.days, leads)
    has_costly = any(is_costly(model.settings) for model in models.values())
    issued = choose_issues(times, layout.step, settings.every, leads, len(series), is_costly=has_costly)
    all_levels = tuple(sorted({*levels, 0.1, 0.5, 0.9}))
    size = len(issued) * len(all_levels)
    size *= sum(len(model.layout.targets) * model.layout.horizon_steps for model in models.values())
    if size > MOST_FORECAST_VALUES:
        raise SettingsError(
            f"the forecasts would hold {size:,} values, and the limit is {MOST_FORECAST_VALUES:,}; "
            "set a longer every, or fewer days or quantiles"
        )
    log.info("scoring %s from %s to %s", counted(len(issued), "forecast"), *map(time_text, issued[[0, -1]]))
    forecasts, warnings = {}, dict(table.warnings)
    with progress("evaluate", len(models)) as model_done:
        for name, model in models.items():
            with naming(name):
                inputs = CheckedInputs(model.layout, lambda _: unscreened, start)
                forecasts[name] = forecast_part(
                    model, table, issued, inputs=inputs, series=series, leads=leads, levels=all_levels
                )
            warnings |= inputs.value_warnings(times[0], times[-1] + layout.step)
            model_done()
    outcomes = scored_outcomes(next(iter(forecasts.values())), readings, OLDEST_READING)
    if np.isnan(outcomes["actual"]).all():
        raise DataError(
            f"nothing can be scored from {first_day} to {times[-1].date()}: {table.name} needs readings of "
            f"{listing(series, 3)} in those days, and in the {duration_text(OLDEST_READING)} before a forecast"
        )

    flagged = [(flag, text) for (flag, _), text in warnings.items()]
    flagged += _model_warnings(models, table, series if not source.targets else None, times)
    flagged += _reading_warnings(readings, times, outcomes["actual"], peaks)
    for _, text in flagged:
        log.warning("%s", text)
    # One scale for all, whatever their order. For a single model it is the one of its training's report.
    scale = np.max(list(peaks.values()), axis=0)
    return Evaluation(
        comparison=compare(forecasts, outcomes, scale, levels),
        forecasts=forecasts,
        outcomes=outcomes,
        readings=readings,
        day=times[0].date(),
        days=(times[-1].date() - times[0].date()).days + 1,
        levels=tuple(levels),
        peaks=dict(zip(series, map(float, scale), strict=True)),
        flags=tuple(dict.fromkeys(flag for flag, _ in flagged)),
        warnings=tuple(text for _, text in flagged),
        render=evaluation_page,
    )


def _use_keys(source: Source, *, has_case: bool) -> None:
    unused = dict.fromkeys(set(LEARNING_KEYS) - {"data.targets"}, "the checkpoints settle that")
    unused |= unused_in_reading(source)
    if has_case:
        reading = [key for key in (f"data.{key}" for key in Source.model_fields) if key not in LEARNING_KEYS]
        unused |= dict.fromkeys(reading, "a case says how its series are read; set case.series.KEY")
    use("checkpoints", "data", "case", "day", "days", "horizon", "every", "quantiles", "trust", but=unused)
    warn_of_unused()


def _leads(models: Mapping[str, Forecaster], horizon: pd.Timedelta | None) -> int:
    """Return how many steps ahead are scored."""
    name, shortest = min(models.items(), key=lambda item: item[1].layout.horizon_steps)
    step, most = shortest.layout.step, shortest.layout.horizon_steps
    if horizon is None:
        if any(model.layout.horizon_steps > most for model in models.values()):
            log.info('assumed horizon=%s, as "%s" looks no further', duration_text(most * step), name)
        return most
    if not 0 < (leads := math.ceil(horizon / step)) <= most:
        raise SettingsError(f'horizon: must be above 0 and at most the {duration_text(most * step)} of "{name}"')
    return leads


def _levels(models: Mapping[str, Forecaster]) -> tuple[float, ...]:
    if len(levels := {model.levels for model in models.values()}) > 1:
        log.info("assumed the quantiles 0.1 to 0.9, as the models were trained with different ones")
        return DECILES
    return levels.pop()


def _open(models: Mapping[str, Forecaster], source: Source, case: CaseLike | None) -> SeriesTable:
    """Return the table with the models' inputs, from the data or the case."""
    if case is None:
        first = next(iter(models.values()))
        return open_table(like_training(source, first.source), first.layout.zone)
    if source.path or source.frame is not None:
        raise SettingsError("give either data or case, not both")
    plant = open_case(case)
    for name, model in models.items():
        match_models(plant, [Loaded(f'"{name}"', model)])
    if plant.measurement_delay:
        log.info("the case's measurement_delay is left out, as in training; a backtest counts it")
    targets = dict.fromkeys(column for model in models.values() for column in model.layout.target_names)
    known = dict.fromkeys(column for model in models.values() for column in model.layout.known_names)
    return table_of_case(plant, source.model_copy(update={"targets": tuple(targets), "known": tuple(known)}))[0]


def _first_unseen_day(models: Mapping[str, Forecaster], table: SeriesTable, series: Sequence[str]) -> dt.date:
    """Return the first whole day that follows all the models' data, and a day of the table's readings."""
    name, latest = max(models.items(), key=lambda item: item[1].fitted[1])
    seen_until = latest.fitted[1].tz_convert(table.start.tz)
    starts, ends = zip(*map(table.span, series), strict=True)
    earliest = max(seen_until, min(starts) + DAY)
    day = earliest.date() + dt.timedelta(earliest > midnight(earliest.date(), table.zone))
    if midnight(day, table.zone) >= max(ends) and earliest == seen_until:
        raise DataError(
            f'no day is unseen: "{name}" was fitted up to {time_text(seen_until)}, and the readings of {table.name} '
            f"end at {time_text(max(ends))}. Give later readings; if these are of another site, set day"
        )
    return day


def _steps(readings: SeriesTable, first_day: dt.date, days: int | None, leads: int) -> pd.DatetimeIndex:
    """Return the starts of the steps that are scored, of which there must be enough for one whole forecast."""
    times = readings.frame.index
    starts, ends = zip(*map(readings.span, readings.frame), strict=True)
    start, stop = midnight(first_day, readings.zone), max(ends)
    span = f"the readings of {readings.name} run from {time_text(min(starts))} to {time_text(stop)}"
    if start <= min(starts):
        raise DataError(f"day: a forecast for {first_day} needs earlier readings, and {span}")
    if days is not None:
        if first_day + dt.timedelta(days - 1) > (stop - readings.step).date():
            raise DataError(f"days: {counted(days, 'day')} from {first_day} are too many, as {span}")
        stop = min(stop, midnight(first_day + dt.timedelta(days), readings.zone))
    times = times[(times >= start) & (times < stop)]
    if len(times) < leads:
        horizon = duration_text(leads * readings.step)
        way_out = "set more days" if days else "give later readings"
        raise DataError(
            f"the period from {first_day} is shorter than the horizon of {horizon}; {span}. "
            f"Either {way_out}, or set a shorter horizon"
        )
    return times


def _model_warnings(
    models: Mapping[str, Forecaster], table: SeriesTable, shared: Sequence[str] | None, times: pd.DatetimeIndex
) -> Iterator[tuple[str, str]]:
    """Yield the flag and the text of what bears on one model's score. `shared` is None if the user chose the series."""
    period = table.frame.loc[times[0] : times[-1]]
    for name, model in models.items():
        if times[0] < model.fitted[1]:
            yield (
                "in_sample",
                f'"{name}" was fitted up to {time_text(model.fitted[1].tz_convert(times.tz))}, so its scores may be '
                "too good, unless these readings are of an unrelated site",
            )
        if shared and (others := [column for column in model.layout.target_names if column not in shared]):
            yield "series_left_out", f'"{name}" is not scored on {listing(others, 3)}, which another model lacks'
        if patchy := [column for column in model.layout.known_names if period[column].isna().mean() > _NOTABLE_GAPS]:
            yield "known_input_missing", f'"{name}" goes without {listing(patchy, 3)} for part of the period'


def _reading_warnings(
    readings: SeriesTable, times: pd.DatetimeIndex, actual: Floats, peaks: Mapping[str, Floats]
) -> Iterator[tuple[str, str]]:
    """Yield the flag and the text of what in the readings bears on the scores. `peaks` are each model's of training."""
    if (unscored := np.isnan(actual).mean()) > _NOTABLE_GAPS:
        yield "gaps", f"{100 * unscored:.0f} % of the forecast values are not scored, for gaps in the readings"
    history = times[0] - readings.frame.first_valid_index()
    if history < 7 * DAY:
        yield (
            "short_history",
            f"the readings begin only {duration_text(history)} before the first forecast, so at first the models see "
            "less than they can use, and last_week repeats yesterday; add earlier readings, or set a later day",
        )
    highest = readings.frame.abs().max().to_numpy()
    for name, trained in peaks.items():
        for column, found, known in zip(readings.frame, highest, trained, strict=True):
            if found > _OTHER_SCALE * known or found < known / _OTHER_SCALE:
                yield (
                    "other_scale",
                    f'"{column}" peaks at {found:.4g} here, and at {known:.4g} in the training of "{name}"; '
                    "if that is not another site, set data.units",
                )
