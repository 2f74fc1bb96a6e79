"""Runs several forecasters over one period of a table, so that they can be compared."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pandas as pd

from forecasting.features.schema import Layout
from forecasting.features.split import issue_times
from forecasting.pipeline.checked_inputs import CheckedInputs
from forecasting.pipeline.forecaster import Forecaster
from forecasting.probabilistic.scores import outcomes_of
from gridcore.base.arrays import Floats
from gridcore.base.clock import DAY, HOUR, duration_text, nanoseconds, steps_between
from gridcore.base.units import rate_factor
from gridcore.errors import CheckpointError, DataError, SettingsError
from gridcore.series import SeriesTable
from gridcore.uncertainty.forecast import Forecast

#: By default, forecasts are spaced so that a model gives about this many rows of an issue time, a series and a lead.
_ROWS = 200_000


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Put a model's name in front of the errors that say that it does not fit the data."""
    try:
        yield
    except (CheckpointError, DataError) as error:
        raise type(error)(f'model "{name}": {error}') from None


def at_model_step(table: SeriesTable, layout: Layout, series: Sequence[str]) -> SeriesTable:
    """Return some series of a table on a model's steps, in the units in which the model forecasts them."""
    step = layout.step
    if step % table.step:
        raise CheckpointError(
            f"{table.name} has steps of {duration_text(table.step)}, which do not add up to the "
            f"{duration_text(step)} that the forecaster was trained on; train it on this series"
        )
    if step == table.step:
        return replace(table, frame=table.frame[list(series)])
    into_step = pd.Timedelta(layout.origin - table.start.value) % step // table.step * table.step
    times = steps_between(table.start + into_step, table.end - step + table.step, step)
    if not len(times):
        raise DataError(f"{table.name} is shorter than a step of {duration_text(step)}")
    columns = {
        name: table.rates(name, times, step) / rate_factor(table.units.get(name), step / HOUR) for name in series
    }
    return replace(table, frame=pd.DataFrame(columns, index=times), step=step)


def training_peaks(layout: Layout, table: SeriesTable, series: Sequence[str]) -> Floats:
    """Return each series' peak in a model's training period, in the units in which it forecasts this table."""
    peaks = {target.name: target.peak for target in layout.targets}
    step_h = layout.step / HOUR
    return np.array(
        [
            peaks[name] / (layout.unit_factor(table, name) * rate_factor(table.units.get(name), step_h))
            for name in series
        ]
    )


def choose_issues(
    times: pd.DatetimeIndex,
    step: pd.Timedelta,
    every: pd.Timedelta | None,
    leads: int,
    series: int,
    *,
    is_costly: bool = False,
) -> pd.DatetimeIndex:
    """Return the issue times whose `leads` all lie within a period's steps, which must be at least that many.

    Without `every`, that is each step. Where those are too many, the number of steps between issues has no factor in
    common with a day's, so that they still pass through all times of day. If a forecast `is_costly`, they are as few
    as that allows.
    """
    if every is not None:
        try:
            return issue_times(times, step, every, leads * step)
        except SettingsError as error:
            raise SettingsError(str(error).removeprefix("split.")) from None
    possible = times[: len(times) - leads + 1]
    per_day = max(DAY // step, 1)
    widest = max(min(len(possible) // per_day, per_day), 1)
    strides = [stride for stride in range(1, widest + 1) if math.gcd(stride, per_day) == 1]
    wanted = math.inf if is_costly else len(possible) * leads * series / _ROWS
    return possible[:: next((stride for stride in strides if stride >= wanted), strides[-1])]


def forecast_part(
    forecaster: Forecaster,
    table: SeriesTable,
    issued: pd.DatetimeIndex,
    *,
    inputs: CheckedInputs,
    series: Sequence[str],
    leads: int,
    levels: Sequence[float],
) -> Forecast:
    """Return a model's forecasts of some of its series, over its first `leads` steps."""
    forecast = inputs.forecast(forecaster, table, issued, levels)
    chosen = [forecast.series.index(name) for name in series]
    return replace(forecast, series=tuple(series), quantiles=forecast.quantiles[:, chosen, :leads])


def scored_outcomes(forecast: Forecast, readings: SeriesTable, oldest: pd.Timedelta) -> Mapping[str, Floats]:
    """Return `actual` and each baseline's values, of the forecast's shape (issues, series, steps).

    `actual` is NaN in gaps, and where the series' last reading before the issue is older than `oldest`, since the
    baselines would have nothing to go on.
    """
    found = list(outcomes_of(forecast, readings, weekly=True))
    outcomes = {key: np.stack([values[key] for values in found], axis=1) for key in found[0]}
    now = nanoseconds(forecast.issued)
    for site, name in enumerate(forecast.series):
        ends = nanoseconds(readings.frame[name].dropna().index + readings.step)
        is_stale = np.searchsorted(ends, now, side="right") == np.searchsorted(ends, now - oldest.value)
        outcomes["actual"][is_stale, site] = np.nan
    return outcomes
