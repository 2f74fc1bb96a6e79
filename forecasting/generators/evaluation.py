"""Measures how realistic generated days are, and how well paths forecast a day. Values are in shares of the peak."""

import datetime as dt
import math
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.distance import cdist, pdist
from scipy.special import ndtr, ndtri
from scipy.stats import rankdata, wasserstein_distance

from forecasting.generators.generator import DayGenerator
from forecasting.scenarios.days import Days, DayTypes
from forecasting.scenarios.sampling import from_quantiles, reordered
from gridcore.base.arrays import Floats, Ints

_PREDICTOR_LAGS = 4
_VARIOGRAM_PAIRS = 2000
_MOST_PLOTTED = 250
_NEW_DAYS = 1000
#: The widths, in steps, of the bell curves that the copula's scores may be smoothed by. The first changes nothing.
_SMOOTHINGS = (0.1, 0.4, 0.5, 0.7, 1, 1.4, 2, 2.8, 4, 5.6, 8)


@dataclass(frozen=True, eq=False)
class Judgement:
    """The evaluation of a generator. Each table has a row for the model, a Gaussian copula and resampled real days."""

    #: The measures of `likeness` for new days against the test period's days, and against those of all periods.
    held_out: pd.DataFrame
    all_days: pd.DataFrame
    #: The means of `path_scores` for paths that follow the test days' forecasts.
    paths: pd.DataFrame
    #: The share of each type of day (columns), with a row for the training days too.
    type_shares: pd.DataFrame
    #: The real days and each method's new ones, of shape (days, series, steps).
    days: Mapping[str, Floats]
    #: For some real and some generated days, their t-SNE coordinates, of shape (days, 2).
    places: Mapping[str, Floats]


def judge(
    generator: DayGenerator,
    periods: tuple[Days, Days, Days],
    types: DayTypes,
    by_copula: Iterable[tuple[dt.date, Floats]],
    seed: int,
) -> Judgement:
    """Evaluate a generator against a Gaussian copula and against resampled training days.

    `periods` holds the training, validation and test days. `by_copula` gives the copula's paths (paths, series, steps)
    for some of the test days. Both are in the units of training.
    """
    random = np.random.default_rng(seed)
    peaks = generator.layout.peaks
    training, _, test = periods
    training_days = training.actual / peaks
    real = np.concatenate([period.actual for period in periods]) / peaks
    made = {
        "model": generator.new_days(_NEW_DAYS, random) / peaks,
        "copula": copula_days(training_days, _NEW_DAYS, random),
        "resampled": training_days[random.integers(len(training_days), size=_NEW_DAYS)],
    }
    held_out, all_days = (
        pd.DataFrame([likeness(days, against, seed) for days in made.values()], list(made))
        for against in (test.actual / peaks, real)
    )
    all_days["novelty"] = [novelty(days, training_days) for days in made.values()]
    shares = {
        name: np.bincount(types.of(days * peaks), minlength=types.count) / len(days)
        for name, days in {"training days": training_days, **made}.items()
    }

    scores = []
    errors = training.actual - training.forecast
    lowest, highest = generator.network.frame.bounds.numpy() * peaks
    for date, paths in by_copula:
        day = test.dates.index(date)
        actual, forecast = test.actual[day], test.forecast[day]
        rivals = {
            "model": _model_paths(generator, test, day, paths, random),
            "copula": paths,
            "resampled": (forecast + errors[random.integers(len(errors), size=len(paths))]).clip(lowest, highest),
        }
        scores += [{"method": name} | path_scores(drawn / peaks, actual / peaks) for name, drawn in rivals.items()]
    plotted = {"real": training_days, "held out": test.actual / peaks, "model": made["model"], "copula": made["copula"]}
    return Judgement(
        held_out=held_out,
        all_days=all_days,
        paths=pd.DataFrame(scores).groupby("method", sort=False).mean(),
        type_shares=pd.DataFrame(shares, [f"type {kind + 1}" for kind in range(types.count)]).T,
        days={"real": real, **made},
        places=t_sne(plotted, seed),
    )


def energy_scores(
    generator: DayGenerator, days: Days, by_copula: Iterable[tuple[dt.date, Floats]], seed: int
) -> tuple[float, float]:
    """Return the mean energy score of the generator's paths and of the copula's, which are given as for `judge`."""
    random, peaks = np.random.default_rng(seed), generator.layout.peaks
    scores = []
    for date, paths in by_copula:
        day = days.dates.index(date)
        rivals = _model_paths(generator, days, day, paths, random), paths
        scores.append([path_scores(drawn / peaks, days.actual[day] / peaks)["energy"] for drawn in rivals])
    model, copula = np.mean(scores, axis=0).tolist()
    return model, copula


def _model_paths(
    generator: DayGenerator, days: Days, day: int, by_copula: Floats, random: np.random.Generator
) -> Floats:
    """Return a day's paths as a scheduler gets them: a forecaster's series have its values, as in the copula's."""
    layout = generator.layout
    paths = generator.following(days.forecast[day], len(by_copula), random, days.spreads[day])
    return np.where(np.isin(layout.target_names, layout.forecast)[:, None], reordered(by_copula, paths), paths)


def likeness(made: Floats, real: Floats, seed: int) -> dict[str, float]:
    """Return measures of how generated days differ from real ones, both of shape (days, series, steps).

    `marginal_distance` is the Wasserstein distance between the values, in percent of the peak. A ramp ratio is that of
    the standard deviations of the changes per step, and is best at 1. For the rest, lower is better.
    """
    pairs = zip(_by_series(made), _by_series(real), strict=True)
    misses = np.abs(_correlations(made) - _correlations(real))[np.triu_indices(made.shape[1], 1)]
    spread = _by_series(np.diff(real)).std(axis=1)
    ramps = _by_series(np.diff(made)).std(axis=1)[spread > 0] / spread[spread > 0]
    return {
        "marginal_distance": 100 * float(np.mean([wasserstein_distance(*pair) for pair in pairs])),
        "ramp_ratio": ramps.mean() if len(ramps) else np.nan,
        "worst_ramp_ratio": ramps[np.abs(ramps - 1).argmax()] if len(ramps) else np.nan,
        "autocorrelation_error": float(np.abs(autocorrelation(made)[1] - autocorrelation(real)[1]).mean()),
        "correlation_error": misses.mean() if len(misses) else np.nan,
        "worst_correlation_error": misses.max() if len(misses) else np.nan,
        "discriminative": _discriminative(made, real, seed),
        "predictive": _predictive(made, real),
    }


def novelty(made: Floats, training: Floats) -> float:
    """Return how far generated days lie from the training days: 0 for copies, and about 1 for new real days.

    It is the median distance to the nearest training day, divided by that from a training day to its nearest other one.
    """
    flat = training.reshape(len(training), -1)
    between = np.median((cdist(flat, flat) + np.diag(np.full(len(flat), np.inf))).min(axis=1))
    return float(np.median(cdist(made.reshape(len(made), -1), flat).min(axis=1)) / (between or np.nan))


def autocorrelation(days: Floats) -> tuple[Ints, Floats]:
    """Return lags in steps up to a quarter of a day, and the autocorrelations (series, lags) within days."""
    centred = days - days.mean(axis=(0, 2), keepdims=True)
    steps = days.shape[2]
    variance = np.maximum((centred**2).mean(axis=(0, 2)), 1e-12)
    lags = np.unique(np.linspace(1, max(steps // 4, 1), 24).astype(int))
    products = [(centred[..., lag:] * centred[..., :-lag]).mean(axis=(0, 2)) for lag in lags]
    return lags, np.column_stack(products) / variance[:, None]


def copula_days(training: Floats, count: int, random: np.random.Generator) -> Floats:
    """Return new days from the Gaussian copula of the training days, with their marginals at every step.

    In a calm or at full power, ranks jump about while the power stays, and a Gaussian copula would give those jumps to
    every day. So each series' scores are smoothed until its ramps are nearest those of the training days.
    """
    noise = random.standard_normal((count, len(training)))
    levels = (np.arange(len(training)) + 0.5) / len(training)

    def series_days(real: Floats) -> Floats:
        scores = ndtri(rankdata(real, axis=0) / (len(real) + 1))
        scores -= scores.mean(axis=0)
        made = []
        for width in _SMOOTHINGS:
            smooth = gaussian_filter1d(scores, width, mode="nearest")
            mixed = noise @ smooth / np.maximum(np.linalg.norm(smooth, axis=0), 1e-12)
            made.append(from_quantiles(ndtr(mixed), np.sort(real, axis=0).T, levels))
            if np.diff(made[-1]).std() <= np.diff(real).std():
                break
        return min(made, key=lambda days: abs(np.diff(days).std() - np.diff(real).std()))

    return np.stack([series_days(real) for real in training.swapaxes(0, 1)], axis=1)


def path_scores(paths: Floats, outcome: Floats) -> dict[str, float]:
    """Score equally likely paths (paths, series, steps) against what happened. Lower is better, coverage aside.

    The energy score is per root of the number of values, so that it reads like an RMSE in percent. The variogram score
    has the order 1/2 (Scheuerer and Hamill 2015, doi:10.1175/MWR-D-14-00269.1), on a fixed sample of pairs of values
    that are at most three hours apart.
    """
    count, series, steps = paths.shape
    flat, real = paths.reshape(count, -1), outcome.ravel()
    energy = (np.linalg.norm(flat - real, axis=1).mean() - pdist(flat).mean() / 2) / np.sqrt(len(real))
    ordered = np.sort(flat, axis=0)
    half_spread = (2 * np.arange(count) - count + 1) @ ordered / (count * (count - 1))
    random = np.random.default_rng(0)
    first_step = random.integers(steps, size=_VARIOGRAM_PAIRS)
    sites = random.integers(series, size=(2, _VARIOGRAM_PAIRS))
    second_step = (first_step + random.integers(steps // 8 + 1, size=_VARIOGRAM_PAIRS)).clip(max=steps - 1)
    first = sites[0] * steps + first_step
    # About half of the pairs lie within one series.
    second = np.where(first_step % 2, sites[0], sites[1]) * steps + second_step
    # Errors, not values, so that the daily shapes do not drown how the errors hang together.
    errors = np.vstack([real, flat]) - flat.mean(axis=0)
    apart = np.abs(errors[:, first] - errors[:, second]) ** 0.5
    low, high = np.quantile(flat, [0.1, 0.9], axis=0)
    covered = ((low <= real) & (real <= high))[real != 0]
    return {
        "energy": 100 * energy,
        "variogram": 100 * ((apart[0] - apart[1:].mean(axis=0)) ** 2).mean(),
        "crps": 100 * (np.abs(flat - real).mean(axis=0) - half_spread).mean(),
        "coverage_80": covered.mean() if len(covered) else np.nan,
    }


def t_sne(sets: Mapping[str, Floats], seed: int) -> dict[str, Floats]:
    """Return the coordinates (days, 2) of up to 250 days of each set, in one t-SNE embedding."""
    from sklearn.manifold import TSNE

    shown = {name: days[:: math.ceil(len(days) / _MOST_PLOTTED)] for name, days in sets.items()}
    points = np.vstack([days.reshape(len(days), -1) for days in shown.values()])
    embedding = TSNE(perplexity=min(30, len(points) / 4), init="random", max_iter=400, random_state=seed % 2**32)
    places = np.split(embedding.fit_transform(points), np.cumsum([len(days) for days in shown.values()])[:-1])
    return dict(zip(shown, places, strict=True))


def _by_series(days: Floats) -> Floats:
    return days.transpose(1, 0, 2).reshape(days.shape[1], -1)


def _correlations(days: Floats) -> Floats:
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.nan_to_num(np.atleast_2d(np.corrcoef(_by_series(days))))


def _discriminative(made: Floats, real: Floats, seed: int) -> float:
    """Return how far above chance a random forest tells the sets apart by eighths of days: from 0 to 0.5."""
    from sklearn.ensemble import RandomForestClassifier
    from sklearn.model_selection import cross_val_score

    if (size := min(len(made), len(real))) < 6:
        return np.nan
    days = np.concatenate([sample[np.linspace(0, len(sample) - 1, size).astype(int)] for sample in (made, real)])
    eighths = [
        part.mean(axis=2)
        for values in (days, np.abs(np.diff(days)))
        for part in np.array_split(values, min(8, values.shape[2]), axis=2)
    ]
    forest = RandomForestClassifier(30, random_state=seed % 2**32)
    return abs(float(cross_val_score(forest, np.hstack(eighths), np.arange(2 * size) < size, cv=3).mean()) - 0.5)


def _predictive(made: Floats, real: Floats) -> float:
    """Return the error on real days, in percent, of a next-step ridge regression that is fitted to the made ones."""
    from sklearn.linear_model import Ridge

    def examples(days: Floats) -> tuple[Floats, Floats]:
        lags = min(_PREDICTOR_LAGS, days.shape[2] - 1)
        windows = np.lib.stride_tricks.sliding_window_view(days[:365], lags + 1, axis=2).transpose(0, 2, 1, 3)
        return windows[..., :-1].reshape(-1, days.shape[1] * lags), windows[..., -1].reshape(-1, days.shape[1])

    inputs, outcomes = examples(real)
    with warnings.catch_warnings(action="ignore"):  # series may be copies of each other
        predicted = Ridge(0.01).fit(*examples(made)).predict(inputs)
    return 100 * float(np.abs(predicted.reshape(outcomes.shape) - outcomes).mean())
