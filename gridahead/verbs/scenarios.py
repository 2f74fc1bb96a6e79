"""`scenarios`: weighted paths from trained checkpoints, or from forecasts that were made elsewhere."""

import datetime as dt
import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from forecasting.generators.seasons import days_apart, days_of_year
from forecasting.scenarios.days import clock_steps
from gridahead.inputs.checkpoints import (
    Checkpoints,
    Models,
    Trust,
    load_checkpoints,
    match_models,
    require_kinds,
    sort_models,
    use_trust,
)
from gridahead.inputs.forecasts import ForecastLike, open_forecast, split_forecast
from gridahead.inputs.keys import tracks_keys, use
from gridahead.inputs.loading import (
    LEARNING_KEYS,
    CaseLike,
    DataLike,
    as_source,
    like_training,
    open_case,
    open_table,
    unused_in_reading,
    without_kind,
)
from gridahead.point_in_time.scenarios import ScenarioProvider, check_size, reduced
from gridahead.point_in_time.timeline import Timeline
from gridahead.results.scenarios import Drawn
from gridahead.verbs.dispatch import day_after_the_readings
from gridcore.base.clock import (
    DAY,
    HOUR,
    Moment,
    midnight,
    parse_day,
    parse_moment,
    parse_zone,
    steps_between,
    time_text,
)
from gridcore.base.settings import validated
from gridcore.base.units import rate_factor
from gridcore.cases.case import Case, case_of_columns
from gridcore.errors import CheckpointError, DataError, SettingsError, listing
from gridcore.series import Source
from gridcore.uncertainty.scenarios import Sampling, Scenarios

if TYPE_CHECKING:
    from forecasting.generators.generator import DayGenerator, DayLayout

_DEFAULTS = Sampling()
_LONGEST_LEAD = 14 * DAY
#: A date that is further than so many days from every training day, in any year, is of another season.
_SEASON_DAYS = 30

log = logging.getLogger("gridahead")


@tracks_keys
def scenarios(
    checkpoints: Checkpoints = (),
    data: DataLike | None = None,
    *,
    case: CaseLike | None = None,
    day: Moment | None = None,
    issued: Moment | None = None,
    count: int = _DEFAULTS.count,
    keep: int | None = None,
    sampling: str = _DEFAULTS.sampling,
    reduction: str = _DEFAULTS.reduction,
    match: bool = False,
    seed: int = 0,
    trust: Trust = (),
    forecast: ForecastLike | None = None,
) -> Drawn:
    """Draw paths that are coherent over time and across series, and reduce them if asked.

    Parameters
    ----------
    checkpoints
        Files, or results of `train`. Forecasters give paths over their shortest horizon. A generator alone gives new
        days; with forecasters, `issued` or `case`, it gives paths that follow the forecast of the next whole day.
    data, issued, trust
        As for `forecast`.
    case, day
        In place of `data`: the scenarios that a plan of that day would draw. `day` alone gives new days of its
        season and part of the week.
    count, keep
        How many paths are drawn, and how many of them are kept. By default all are.
    sampling
        "latin_hypercube" or "monte_carlo".
    reduction
        "forward", "backward" or "kmedoids".
    match
        Move the kept paths so that their means and the spread of their net load are those of all paths.
    forecast
        Forecasts from elsewhere, as for `dispatch`. With `data` alone, the paths follow the last issue to its end.
    """
    keys = {"count": count, "keep": keep, "sampling": sampling, "reduction": reduction, "match": match, "seed": seed}
    settings = validated(Sampling, keys)
    word, tables = split_forecast(forecast)
    if word is not None:
        raise SettingsError(f'forecast: must be a file or a DataFrame here, and there is no file "{word}"')
    loaded = load_checkpoints(checkpoints, trust)
    if keep and keep > count:
        raise SettingsError(f"keep={keep} is more than count={count}, the number of paths that are drawn")
    models = sort_models(loaded)
    source = without_kind(as_source(data))
    has_new_days = case is None and not models.forecasters and issued is None and tables is None
    of_data = "the case's series are read" if case is not None else ""
    use_trust(checkpoints)
    use(
        *("checkpoints", "data", "case", "day", "issued", "forecast", *keys),
        but={
            "data": "new days need no data; for paths that follow a forecast, set issued" if has_new_days else of_data,
            **unused_in_reading(source),
            **dict.fromkeys(LEARNING_KEYS, "the checkpoint settles that" if loaded else "nothing is trained here"),
            **dict.fromkeys(["reduction", "match"], "" if keep and keep < count else "all paths are kept; set keep"),
            "sampling": "new days are the generator's own draws" if has_new_days else "",
        },
    )
    if case is not None:
        if source.path or source.frame is not None:
            raise SettingsError("give either data or case, not both")
        plant = open_case(case)
        date = day_after_the_readings(plant) if day is None else parse_day(day, plant.timezone)
        now = plant.planning_time(date) if issued is None else parse_moment(issued, plant.timezone, "issued")
        return _following(plant, match_models(plant, loaded, forecast=tables), now, plant.day_steps(date), settings)
    if tables is not None and not loaded:
        return _following_outside(tables, source, day, issued, settings)
    if not require_kinds(loaded, "forecaster", "generator"):
        raise SettingsError("checkpoints is required, like checkpoints=[runs/pv/model.ckpt]; or give a case")
    if has_new_days:
        return _new_days(models.generators, day, settings)

    # Imported late, since it imports torch, which scenarios of a case without checkpoints do not need.
    from gridahead.verbs.forecast import issue_time

    layouts = [model.layout for _, model in loaded]
    table = open_table(like_training(source, loaded[0].model.source), layouts[0].zone)
    table.require(name for layout in layouts for name in (*layout.target_names, *layout.known_names))
    prices = {target.name for layout in layouts for target in layout.targets if target.kind == "price"}
    table = replace(table, checked=table.checked - prices)
    moments = [issue_time(forecaster.layout, table, issued) for forecaster in models.forecasters]
    now = max(moments, default=table.end) if issued is None else parse_moment(issued, table.zone, "issued")
    columns = list(dict.fromkeys(name for layout in layouts for name in layout.target_names))
    plant = case_of_columns((table,), columns, table.zone, min(layout.step for layout in layouts), {})
    if day is not None or models.generators:
        date = (now - pd.Timedelta(1)).date() + dt.timedelta(1) if day is None else parse_day(day, table.zone)
        times = plant.day_steps(date)
    else:
        horizon = min(model.layout.horizon_steps * model.layout.step for model in models.forecasters)
        if late := (midnight(now.date(), table.zone) - now) % plant.step:
            log.info("scenarios keep to the clock's steps, so they start at %s", time_text(now + late))
        # Off the clock, the first and the last step of a forecast cover only a part of one.
        times = steps_between(now + late, now + late + max(horizon - 2 * late.ceil(plant.step), plant.step), plant.step)
    return _following(plant, match_models(plant, loaded, forecast=tables), now, times, settings)


def _following_outside(
    tables: ForecastLike, source: Source, day: Moment | None, issued: Moment | None, settings: Sampling
) -> Drawn:
    """Draw paths of the source's series that a forecast from elsewhere covers."""
    if source.path is None and source.frame is None:
        raise SettingsError("forecast needs the readings too, to learn how its errors behave; set data.path or case")
    table = open_table(source)
    outside = open_forecast(tables, case_of_columns((table,), list(table.frame), table.zone, table.step, {}))
    assert outside is not None
    plant = case_of_columns((table,), list(outside.columns), table.zone, table.step, {})
    last_issue = pd.Timestamp(max(issues.issued[-1] for issues in outside.columns.values()), tz="UTC")
    now = (
        last_issue.tz_convert(parse_zone(table.zone)) if issued is None else parse_moment(issued, table.zone, "issued")
    )
    if day is not None:
        return _following(plant, Models(outside=outside), now, plant.day_steps(parse_day(day, table.zone)), settings)
    start = now + (midnight(now.date(), table.zone) - now) % plant.step
    times = steps_between(start, start + _LONGEST_LEAD, plant.step)
    if not len(covered := np.flatnonzero(outside.covers(now, times, plant.step))):
        raise DataError(
            f"{outside.name} has no forecast that was issued by {time_text(now)} and goes beyond it; "
            "set issued to another time"
        )
    return _following(plant, Models(outside=outside), now, times[covered[0] : covered[-1] + 1], settings)


def _following(case: Case, models: Models, now: pd.Timestamp, times: pd.DatetimeIndex, settings: Sampling) -> Drawn:
    """Draw paths over `times` that follow the forecast issued at `now`."""
    if not 0 * HOUR <= times[0] - now <= _LONGEST_LEAD:
        raise SettingsError(f"day: {times[0].date()} must begin within two weeks after {time_text(now)}, the issue")
    timeline = Timeline(case, now.date(), (times[-1].date() - now.date()).days + 1, known_at=now)
    start = timeline.row(times[0])
    if models.outside:
        models = models._replace(outside=models.outside.for_call(timeline.times[timeline.row(now)], now))
    provider = ScenarioProvider(timeline, "trained", models)
    drawn = provider.draw(timeline.row(now), start, start + len(times), settings)
    if drawn is None:
        raise SettingsError(f'case "{case.name}" has no uncertain column, and none with a distribution')
    warnings = {key: text for key, text in provider.warnings.items() if not _is_served(key, models)}
    for warning in warnings.values():
        log.warning("%s", warning)
    kept = reduced(case, drawn, settings, settings.keep or len(drawn))
    to_rates = [rate_factor(case.table_of(name).units.get(name), case.step_h) for name in kept.series]
    return Drawn(kept.scaled(1 / np.array(to_rates)), len(drawn), warnings)


def _is_served(warning: tuple[str, str], models: Models) -> bool:
    """Return whether a warning says that a column has no forecaster, although a generator serves it."""
    flag, column = warning
    return flag == "no_forecaster" and any(column in model.layout.target_names for model in models.generators)


def _new_days(generators: Sequence["DayGenerator"], day: Moment | None, settings: Sampling) -> Drawn:
    """Draw days that follow no forecast. Without `day` they are of all seasons, and dated after its data."""
    generator, *others = generators
    if others:
        raise CheckpointError("new days come from one generator; to have them together, train it on all the series")
    layout = generator.layout
    after = generator.fitted[1].tz_convert(parse_zone(layout.zone))
    date = (after - pd.Timedelta(1)).date() + dt.timedelta(1) if day is None else parse_day(day, layout.zone)
    times = steps_between(midnight(date, layout.zone), midnight(date + dt.timedelta(1), layout.zone), layout.step)
    check_size(settings.count, len(layout.targets), len(times))
    days = generator.new_days(settings.count, np.random.default_rng(settings.seed), None if day is None else date)
    warnings = {}
    if day is not None and (warning := _season_warning(layout, date)):
        log.warning("%s", warning)
        warnings["season_unseen", layout.target_names[0]] = warning
    drawn = Scenarios.equally_likely(times, layout.target_names, days[..., clock_steps(times, layout.step)])
    to_rates = [rate_factor(layout.units.get(name), layout.step / HOUR) for name in layout.target_names]
    kept = reduced(None, drawn, settings, settings.keep or len(drawn))
    return Drawn(kept.scaled(1 / np.array(to_rates)), len(drawn), warnings)


def _season_warning(layout: "DayLayout", date: dt.date) -> str | None:
    """Return why the generator's new days may not be of the date's season, if so."""
    series = listing(layout.target_names, 3)
    if not layout.days_seen:
        return (
            f"day: the checkpoint is too old to know seasons, so the days of {series} are like all its training days, "
            f"and only dated {date}; train it again"
        )
    if (apart := days_apart(np.array(layout.days_seen), days_of_year([date])).min()) > _SEASON_DAYS:
        return (
            f"day: training saw no day within {apart:.0f} days of {date.day} {date:%B}, so the days of {series} are "
            "like those of the nearest season that it saw; train on data that cover this one"
        )
    return None
