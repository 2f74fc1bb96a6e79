"""Scores several forecasts and three baselines on the same issue times, series and leads."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd

from forecasting.probabilistic.diebold_mariano import SIGNIFICANCE, diebold_mariano
from forecasting.probabilistic.scores import pinball_loss
from gridcore.base.arrays import Bools, Floats
from gridcore.base.clock import DAY, HOUR, nanoseconds, wall_clock_nanoseconds
from gridcore.uncertainty.forecast import Forecast

BASELINES = ("yesterday", "last_week", "persistence")
#: Losses closer than this, in percent of the peak, differ only by the rounding of single precision.
_ROUNDING = 1e-4


@dataclass(frozen=True, eq=False)
class Comparison:
    """The errors of models and baselines, together called runs, in percent of each series' peak."""

    #: By run: `pinball`, `mae`, `rmse` and `coverage_80`. The models come first, by their pinball loss, and then the
    #: baselines, by their MAE.
    overall: pd.DataFrame
    #: `pinball`, `mae` and the `count` of values, by `run`, `hours_ahead` and `hour_of_day`.
    by_lead_and_hour: pd.DataFrame
    #: `pinball` and `mae`, by `run` and `series`.
    by_series: pd.DataFrame
    #: By level (rows) and model, the share of outcomes other than 0 that lay at or below that quantile.
    reliability: pd.DataFrame
    #: A Diebold-Mariano test for each pair of models, and for each model against each baseline.
    tests: pd.DataFrame

    def by(self, level: str, measure: str) -> pd.DataFrame:
        """Return each run's error (columns) by `hours_ahead` or `hour_of_day`, with the other one weighted evenly."""
        return self.by_lead_and_hour[measure].groupby([level, "run"]).mean().unstack()[self.overall.index]

    @property
    def separates_lead_from_hour(self) -> bool:
        """Whether each lead was scored at each hour of the day that any lead was."""
        return bool(self.by_lead_and_hour["count"].unstack().notna().all(axis=None))


def compare(
    forecasts: Mapping[str, Forecast], outcomes: Mapping[str, Floats], peaks: Floats, levels: Sequence[float]
) -> Comparison:
    """Score forecasts that share their issue times, series and leads. They must hold `levels`, and 0.1, 0.5 and 0.9.

    `outcomes` has `actual` and each of the `BASELINES`, of shape (issues, series, steps). Where `actual` is NaN,
    nothing is scored. `peaks` has the shape (series,), in the same units.
    """
    first = next(iter(forecasts.values()))
    is_scored = ~np.isnan(outcomes["actual"])
    actual = outcomes["actual"][is_scored].astype(float)
    places = _places(first, is_scored)
    percent = 100 / peaks[np.nonzero(is_scored)[1]]
    is_active = actual != 0
    overall, by_lead_and_hour, by_series, daily, reliability = {}, {}, {}, {}, {}
    for run in (*forecasts, *BASELINES):
        coverage = np.nan
        if run in forecasts:
            quantiles = dict(zip(first.levels, forecasts[run].quantiles[is_scored].T, strict=True))
            if is_active.any():
                coverage = ((quantiles[0.1] <= actual) & (actual <= quantiles[0.9]))[is_active].mean()
                reliability[run] = {level: (actual <= quantiles[level])[is_active].mean() for level in first.levels}
        else:
            quantiles = dict.fromkeys(first.levels, outcomes[run][is_scored])
        pinball = sum(pinball_loss(actual - quantiles[level], level) for level in levels) / len(levels)
        losses = pd.DataFrame({"pinball": pinball * percent, "mae": np.abs(actual - quantiles[0.5]) * percent})
        overall[run] = {**losses.mean(), "rmse": np.sqrt((losses["mae"] ** 2).mean()), "coverage_80": coverage}
        cells = losses[places["is_shared"]].groupby([places["hours_ahead"], places["hour_of_day"]])
        by_lead_and_hour[run] = cells.mean().assign(count=cells.size())
        by_series[run] = losses.groupby(places["series"]).mean().rename(dict(enumerate(first.series)))
        # Sums over the mean count, so that a day with few readings weighs less and the days' mean is the overall one.
        daily[run] = losses.groupby(places["day"]).sum() * places["day"].nunique() / len(losses)
    models = sorted(forecasts, key=lambda run: overall[run]["pinball"])
    runs = [*models, *sorted(BASELINES, key=lambda run: overall[run]["mae"])]
    return Comparison(
        overall=pd.DataFrame(overall).T.loc[runs].rename_axis("run"),
        by_lead_and_hour=pd.concat(by_lead_and_hour, names=["run"]),
        by_series=pd.concat(by_series, names=["run"]),
        reliability=pd.DataFrame(reliability),
        tests=_tests(daily, models, runs[len(models) :], _window(first, places["day"].nunique())),
    )


def _places(forecast: Forecast, is_scored: Bools) -> pd.DataFrame:
    """Return a row for each scored value: its day of issue, its series' number, its lead and its local hour."""
    issue, series, lead = np.nonzero(is_scored)
    issued, step = nanoseconds(forecast.issued), forecast.step.value
    starts = issued[issue] + lead * step
    times = pd.to_datetime(starts, utc=True).tz_convert(forecast.issued.tz)
    # Only short leads reach the first hours, and only long ones the last. Leads are compared on the time between.
    is_shared = (starts >= issued[0] + (is_scored.shape[2] - 1) * step) & (starts <= issued[-1])
    is_long_enough = is_shared.any() and np.ptp(starts[is_shared]) >= DAY.value
    return pd.DataFrame(
        {
            "day": wall_clock_nanoseconds(forecast.issued)[issue] // DAY.value,
            "series": series,
            "hours_ahead": (lead + 1) * (forecast.step / HOUR),
            "hour_of_day": times.hour,
            "is_shared": is_shared if is_long_enough else True,
        }
    )


def _window(forecast: Forecast, days: int) -> int:
    """Return how many days apart two days' losses must be to count as uncorrelated.

    One day's forecasts reach into some later days. Weather lasts longer still, for which the usual cube root is added.
    """
    latest = int((wall_clock_nanoseconds(forecast.issued) % DAY.value).max())
    reached = (latest + (forecast.quantiles.shape[2] - 1) * forecast.step.value) // DAY.value
    return 1 + reached + int(np.cbrt(days))


def _tests(
    daily: Mapping[str, pd.DataFrame], models: Sequence[str], baselines: Sequence[str], window: int
) -> pd.DataFrame:
    """Return the rows of `Comparison.tests`, from each run's losses by day of issue."""
    pairs = [(*pair, measure) for pair in combinations(models, 2) for measure in ("pinball", "mae")]
    # A baseline has no spread, so in pinball loss it would lose even to a model with its own values as the median.
    pairs += [(model, baseline, "mae") for model in models for baseline in baselines]
    rows = []
    for run, against, measure in pairs:
        differences = (daily[run][measure] - daily[against][measure]).to_numpy()
        test = diebold_mariano(differences if np.abs(differences).max() > _ROUNDING else 0 * differences, window)
        if np.isnan(test.p_value):
            verdict = "too few days"
        else:
            verdict = "tie" if test.p_value >= SIGNIFICANCE else "better" if test.mean < 0 else "worse"
        rows.append((run, against, measure, *test, verdict))
    columns = ["run", "against", "measure", "difference", "low", "high", "statistic", "p_value", "verdict"]
    return pd.DataFrame(rows, columns=columns)
