"""Scores a quantile forecast against baselines: yesterday's values, and persistence of the last reading."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from forecasting.features.schema import DARK
from forecasting.probabilistic.copula import PastErrors
from gridcore.base.arrays import Floats
from gridcore.base.clock import DAY, HOUR, nanoseconds
from gridcore.series import SeriesTable
from gridcore.uncertainty.forecast import Forecast
from gridcore.uncertainty.naive import Yesterday

METHODS = ("model", "yesterday", "persistence")
_BASELINE_HISTORY = 60 * DAY


@dataclass(frozen=True, eq=False)
class Scores:
    """A forecast's errors in percent of each series' training peak, over the steps that were measured."""

    #: Pinball loss, MAE and RMSE (columns) of each method (rows). A baseline gives one value for all quantiles.
    overall: pd.DataFrame
    #: MAE of each method (columns), by hours ahead and by series.
    by_lead: pd.DataFrame
    by_series: pd.DataFrame
    #: By level, the share of outcomes at or below that quantile. Steps with no output are left out: a PV plant's
    #: nights would be covered for free.
    reliability: pd.Series
    #: The share of those steps between the quantiles 0.1 and 0.9.
    coverage: float

    @property
    def skill(self) -> pd.DataFrame:
        """The share of each baseline's error (rows) that the model removes, by measure (columns)."""
        baselines = self.overall.drop("model")
        return 1 - self.overall.loc["model"] / baselines.where(baselines > 0)


def past_errors(forecast: Forecast, table: SeriesTable, peaks: Floats) -> PastErrors:
    """Return the errors of the forecast's median, in shares of `peaks`, which are in the table's units.

    An error's spread is the distance from the median to the quantile 0.1 or 0.9, on the side where the outcome fell.
    """
    errors, spreads = np.empty((2, *forecast.quantiles.shape[:3]), dtype=np.float32)
    for site, found in enumerate(outcomes_of(forecast, table)):
        quantiles = forecast.quantiles[:, site] / peaks[site]
        actual = found["actual"] / peaks[site]
        low, median, high = (quantiles[..., forecast.levels.index(level)] for level in (0.1, 0.5, 0.9))
        errors[:, site] = np.where(np.maximum(np.abs(actual), np.abs(median)) < DARK, np.nan, actual - median)
        spreads[:, site] = np.maximum(np.where(actual > median, high - median, median - low), DARK)
    return PastErrors(forecast.series, nanoseconds(forecast.issued), forecast.step, errors, spreads)


def outcomes_of(forecast: Forecast, table: SeriesTable, *, weekly: bool = False) -> Iterator[dict[str, Floats]]:
    """Yield, for each series, what happened and what the baselines said, each of shape (issues, steps).

    `weekly` adds `last_week`: the latest reading of the same weekday and clock time, or else yesterday's value.
    """
    steps = forecast.quantiles.shape[2]
    first = max(int(table.frame.index.searchsorted(forecast.issued[0] - _BASELINE_HISTORY)) - 1, 0)
    times = pd.date_range(table.frame.index[first], periods=len(table.frame) - first + steps, freq=table.step)
    rows = times.get_indexer(forecast.issued)[:, None] + np.arange(steps)
    now = nanoseconds(forecast.issued)[:, None]
    available_at = table.available_at(times, table.step)
    for name in forecast.series:
        values = np.append(table.readings(name)[first:], np.full(steps, np.nan)).astype(np.float32)
        naive = Yesterday(values, times, available_at)
        last = np.broadcast_to(np.nan_to_num(naive.last_reading(now)), rows.shape)
        yesterday = naive.values(now, rows)
        yesterday = np.where(np.isnan(yesterday), last, yesterday)
        found = {"actual": values[rows], "yesterday": yesterday, "persistence": last}
        if weekly:
            found["last_week"] = yesterday
            for weekday in range(7):
                is_that_day = times.day_of_week == weekday
                earlier = Yesterday(np.where(is_that_day, values, np.nan), times, available_at).values(now, rows)
                found["last_week"] = np.where(is_that_day[rows] & ~np.isnan(earlier), earlier, found["last_week"])
        yield found


def pinball_loss(error: Floats, level: float) -> Floats:
    """Return the loss of the quantile at `level`, where `error` is the outcome less that quantile."""
    return np.maximum(level * error, (level - 1) * error)


def score(forecast: Forecast, table: SeriesTable, peaks: Floats, levels: Sequence[float]) -> Scores:
    """Score a forecast against the table's readings. It must hold `levels`, and 0.1, 0.5 and 0.9.

    `peaks` has the shape (series,), in the table's units. The pinball loss is the mean over `levels`.
    """
    place = {level: i for i, level in enumerate(forecast.levels)}
    _, series, steps, _ = forecast.quantiles.shape
    shape = len(METHODS), series, steps
    # Sums over the issues, by method, series and lead.
    pinball, absolute, squared = np.zeros(shape), np.zeros(shape), np.zeros(shape)
    counts = np.zeros((series, steps))
    # Of the outcomes other than 0: how many lay at or below each quantile, in all, and in the 80 % interval.
    below = np.zeros(len(place))
    active_count = covered = 0
    for site, found in enumerate(outcomes_of(forecast, table)):
        actual, quantiles = found["actual"], forecast.quantiles[:, site]
        percent = 100 / peaks[site]
        counts[site] = (~np.isnan(actual)).sum(axis=0)
        for number, method in enumerate(METHODS):
            error = np.nan_to_num(actual - found.get(method, quantiles[..., place[0.5]])) * percent
            absolute[number, site] = np.abs(error).sum(axis=0)
            squared[number, site] = (error**2).sum(axis=0)
            for level in levels:
                if method == "model":
                    error = np.nan_to_num(actual - quantiles[..., place[level]]) * percent
                pinball[number, site] += pinball_loss(error, level).sum(axis=0) / len(levels)
        active = ~np.isnan(actual) & (actual != 0)
        outcomes, bounds = actual[active], quantiles[active]
        below += (outcomes[:, None] <= bounds).sum(axis=0)
        active_count += len(outcomes)
        covered += int(((bounds[:, place[0.1]] <= outcomes) & (outcomes <= bounds[:, place[0.9]])).sum())

    def mean(sums: Floats, axis: tuple[int, ...]) -> Floats:
        count = counts[None].sum(axis=axis)
        return sums.sum(axis=axis) / np.where(count > 0, count, np.nan)

    overall = {"pinball": mean(pinball, (1, 2)), "mae": mean(absolute, (1, 2)), "rmse": np.sqrt(mean(squared, (1, 2)))}
    hours = pd.Index((1 + np.arange(steps)) * (forecast.step / HOUR), name="hours")
    return Scores(
        overall=pd.DataFrame(overall, METHODS),
        by_lead=pd.DataFrame(mean(absolute, (1,)).T, hours, METHODS),
        by_series=pd.DataFrame(mean(absolute, (2,)).T, forecast.series, METHODS),
        reliability=pd.Series(below / (active_count or np.nan), forecast.levels),
        coverage=covered / (active_count or np.nan),
    )
