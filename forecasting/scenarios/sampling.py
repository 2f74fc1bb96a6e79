"""From correlated normal scores to paths: through quantiles, past errors or a stated distribution."""

import numpy as np
from scipy.special import betaincinv, ndtr, ndtri

from forecasting.probabilistic.copula import matrix_root
from forecasting.probabilistic.quantiles import KNOTS
from gridcore.base.arrays import Floats
from gridcore.base.clock import HOUR
from gridcore.profiles.distributions import Distribution

#: Paths are read off the quantiles at these levels, and go no further out.
PATH_LEVELS = (0.0005, 0.005, *KNOTS, 0.995, 0.9995)
_PATH_SCORES = ndtri(PATH_LEVELS)


def stratified(scores: Floats, random: np.random.Generator) -> Floats:
    """Return a Latin hypercube with the ranks of the scores: each stratum of each step holds one path."""
    count, ranks = len(scores), np.empty(scores.shape)
    order = np.argsort(scores.reshape(count, -1).T).T.reshape(scores.shape)
    np.put_along_axis(ranks, order, np.arange(count).reshape(-1, *[1] * (scores.ndim - 1)), axis=0)
    return ndtri(((ranks + random.random(scores.shape)) / count).clip(1e-12, 1 - 1e-12))


def from_quantiles(scores: Floats, quantiles: Floats, knots: Floats = _PATH_SCORES) -> Floats:
    """Return the values at normal scores (paths, steps), given quantiles (steps, levels) at the scores `knots`."""
    place = np.interp(scores, knots, np.arange(len(knots)))
    lower, steps = place.astype(int).clip(max=len(knots) - 2), np.arange(len(quantiles))
    below, above = quantiles[steps, lower], quantiles[steps, lower + 1]
    return below + (place - lower) * (above - below)


def error_quantiles(errors: Floats) -> Floats:
    """Return quantiles at `PATH_LEVELS`, of shape (steps, levels), from past errors (days, steps) with gaps."""
    ordered, counts = np.sort(errors, axis=0), np.isfinite(errors).sum(axis=0)[:, None]
    # The k-th of n errors is expected at the level k / (n + 1).
    place = (np.array(PATH_LEVELS) * (counts + 1) - 1).clip(0, np.maximum(counts - 1, 0))
    steps = np.arange(errors.shape[1])[:, None]
    below, above = ordered[np.floor(place).astype(int), steps], ordered[np.ceil(place).astype(int), steps]
    return np.nan_to_num(below + place % 1 * (above - below))


def independent_series(series: int, count: int, steps: int, random: np.random.Generator) -> Floats:
    """Return white noise (series, paths, steps). Given enough paths, Gram-Schmidt takes out what chance correlates."""
    noise = random.standard_normal((count, series * steps))
    if count > noise.shape[1]:
        axes, triangle = np.linalg.qr(noise - noise.mean(axis=0))
        noise = axes * np.sign(triangle.diagonal()) * np.sqrt(count)
    return noise.reshape(count, series, steps).transpose(1, 0, 2)


def persistent(noise: Floats, distribution: Distribution, step_h: float) -> Floats:
    """Return white noise (paths, steps) with the distribution's persistence."""
    if not (hours := distribution.persistence / HOUR):
        return noise
    steps = np.arange(noise.shape[1])
    return noise @ matrix_root(np.exp(-np.abs(steps[:, None] - steps) * step_h / hours))


def from_distribution(scores: Floats, mean: Floats, distribution: Distribution) -> Floats:
    """Return the values at normal scores (paths, steps) of the distribution that has this mean in each step."""
    if distribution.name == "normal":
        values = mean + distribution.spread * np.abs(mean) * scores
        return np.where(mean < 0, values.clip(max=0), values.clip(min=0))
    assert distribution.capacity is not None
    share = (mean / distribution.capacity).clip(1e-6, 1 - 1e-6)
    if distribution.name == "weibull":
        scale, reached = _weibull_scale(share, distribution)
        drawn = _turbine(scale * _weibull(ndtr(scores), distribution), distribution)
        # No scale has a mean near the capacity, because storms stop the turbine. There the shortfalls are shrunk.
        drawn = 1 - (1 - drawn) * ((1 - share) / (1 - reached))
    else:
        # No variable between 0 and 1 with this mean can vary more than one that takes only those two values.
        size = np.maximum((1 - share) / share / max(distribution.spread, 1e-4) ** 2 - 1, 0.1)
        knots = np.linspace(-4, 4, 81)  # the inverse is slow, and smooth in the score
        drawn = from_quantiles(
            scores, betaincinv((share * size)[:, None], ((1 - share) * size)[:, None], ndtr(knots)), knots
        )
    return np.where((mean > 0) & (mean < distribution.capacity), distribution.capacity * drawn, mean)


def _weibull(levels: Floats, distribution: Distribution) -> Floats:
    return (-np.log1p(-levels.clip(max=1 - 1e-16))) ** (1 / distribution.shape)


def _turbine(speed: Floats, distribution: Distribution) -> Floats:
    rising = (speed - distribution.cut_in) / (distribution.rated - distribution.cut_in)
    return np.where(speed < distribution.cut_out, rising.clip(0, 1), 0)


def _weibull_scale(share: Floats, distribution: Distribution) -> tuple[Floats, Floats]:
    """Return the scale at which the mean power comes nearest this share of the capacity, and that mean."""
    scales = np.linspace(0, distribution.cut_out, 200)
    means = _turbine(scales[:, None] * _weibull((np.arange(1000) + 0.5) / 1000, distribution), distribution).mean(
        axis=1
    )
    rising = slice(int((means > 0).argmax()) - 1, int(means.argmax()) + 1)
    return np.interp(share, means[rising], scales[rising]), np.minimum(share, means.max())
