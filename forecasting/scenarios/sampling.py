"""Turns correlated standard normal values, called scores, into scenario paths of a series.

The distribution at each step comes from a forecast's quantiles, from past errors, or from one that the user states.
"""

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import betaincinv, ndtr, ndtri

from forecasting.probabilistic.copula import matrix_root
from forecasting.probabilistic.quantiles import KNOTS
from gridcore.base.arrays import Floats
from gridcore.base.clock import HOUR
from gridcore.profiles.distributions import Distribution

#: Paths are read off the quantiles at these levels, and go no further out.
PATH_LEVELS = (0.0005, 0.005, *KNOTS, 0.995, 0.9995)
_PATH_SCORES = ndtri(PATH_LEVELS)
#: From so many paths on, neighbours in rank lie so close that a jump from one to the next hardly shows.
MANY_PATHS = 200
#: A forecast's detail is what a bell curve of this width, in hours, smooths away.
_DETAIL_H = 2


def stratified(scores: Floats, random: np.random.Generator) -> Floats:
    """Return a Latin hypercube sample with the same ranks as the scores, of shape (paths, ...).

    At each step, each of as many equally likely intervals as there are paths holds one path.
    """
    count = len(scores)
    ranks = np.empty(scores.shape)
    order = np.argsort(scores.reshape(count, -1).T).T.reshape(scores.shape)
    places = np.expand_dims(np.arange(count), tuple(range(1, scores.ndim)))
    if count >= MANY_PATHS:
        np.put_along_axis(ranks, order, places, axis=0)
        ranks += random.random(scores.shape)
    else:
        # A new random place in a wide interval at each step would make a path jump. Its place between its two
        # neighbours is as uniform, and moves only as the paths do.
        gaps = np.diff(ndtr(np.take_along_axis(scores, order, axis=0)), axis=0, prepend=0, append=1).clip(min=1e-12)
        np.put_along_axis(ranks, order, places + gaps[:-1] / (gaps[:-1] + gaps[1:]), axis=0)
    return ndtri((ranks / count).clip(1e-12, 1 - 1e-12))


def reordered(values: Floats, like: Floats) -> Floats:
    """Return paths (paths, ...) that have these values at each step, ranked as the paths `like` are there.

    So the distribution at each step is that of `values`, and the dependence between steps and series that of `like`.
    """
    paths = np.empty(like.shape)
    np.put_along_axis(paths, np.argsort(like, axis=0, kind="stable"), np.sort(values, axis=0), axis=0)
    return paths


def from_quantiles(scores: Floats, quantiles: Floats, knots: Floats = _PATH_SCORES) -> Floats:
    """Return the values at normal scores (paths, steps), given quantiles (steps, levels) at the scores `knots`."""
    place = np.interp(scores, knots, np.arange(len(knots)))
    lower = place.astype(int).clip(max=len(knots) - 2)
    steps = np.arange(len(quantiles))
    below, above = quantiles[steps, lower], quantiles[steps, lower + 1]
    return below + (place - lower) * (above - below)


def error_quantiles(errors: Floats) -> Floats:
    """Return quantiles at `PATH_LEVELS`, of shape (steps, levels), from past errors (days, steps) with gaps."""
    ordered = np.sort(errors, axis=0)
    counts = np.isfinite(errors).sum(axis=0)[:, None]
    # The k-th of n errors is expected at the level k / (n + 1).
    place = (np.array(PATH_LEVELS) * (counts + 1) - 1).clip(0, np.maximum(counts - 1, 0))
    steps = np.arange(errors.shape[1])[:, None]
    below, above = ordered[np.floor(place).astype(int), steps], ordered[np.ceil(place).astype(int), steps]
    return np.nan_to_num(below + place % 1 * (above - below))


def false_detail(forecasts: Floats, errors: Floats, step_h: float) -> Floats:
    """Return the part of each point forecast (days + 1, steps) that is detail which does not come true.

    Yesterday's gusts and clouds are such detail. Left in, they would be in every path, once from the forecast and once
    from its errors, beside the path's new ones. The share that is false comes from regressing the errors (days, steps)
    of all forecasts but the last on their detail. The shape that all days have in common is no detail. NaN is a gap.
    """
    known = np.isfinite(forecasts[:-1])
    unusual = np.nan_to_num(forecasts - np.nansum(forecasts[:-1], axis=0) / known.sum(axis=0).clip(min=1))
    unusual *= known.any(axis=0)
    detail = (unusual - gaussian_filter1d(unusual, _DETAIL_H / step_h, mode="nearest")) * (forecasts != 0)
    size = (detail[:-1] ** 2 * np.isfinite(errors)).sum()
    return detail * np.clip(-np.nansum(detail[:-1] * errors) / size, 0, 1) if size > 1e-18 else 0 * detail


def independent_series(series: int, count: int, steps: int, random: np.random.Generator) -> Floats:
    """Return standard normal white noise, of shape (series, count, steps).

    With more paths than values in a path, Gram-Schmidt takes out the correlations that arise by chance.
    """
    noise = random.standard_normal((count, series * steps))
    if count > noise.shape[1]:
        axes, triangle = np.linalg.qr(noise - noise.mean(axis=0))
        noise = axes * np.sign(triangle.diagonal()) * np.sqrt(count)
    return noise.reshape(count, series, steps).transpose(1, 0, 2)


def persistent(noise: Floats, distribution: Distribution, step_h: float) -> Floats:
    """Return white noise (paths, steps), correlated so that this falls to 1/e over the distribution's persistence."""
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
        quantiles = betaincinv((share * size)[:, None], ((1 - share) * size)[:, None], ndtr(knots))
        drawn = from_quantiles(scores, quantiles, knots)
    return np.where((mean > 0) & (mean < distribution.capacity), distribution.capacity * drawn, mean)


def _weibull(levels: Floats, distribution: Distribution) -> Floats:
    """Return the quantiles at these levels of a Weibull wind speed with the scale 1."""
    return (-np.log1p(-levels.clip(max=1 - 1e-16))) ** (1 / distribution.shape)


def _turbine(speed: Floats, distribution: Distribution) -> Floats:
    """Return a turbine's power as a share of its capacity, at wind speeds in m/s."""
    rising = (speed - distribution.cut_in) / (distribution.rated - distribution.cut_in)
    return np.where(speed < distribution.cut_out, rising.clip(0, 1), 0)


def _weibull_scale(share: Floats, distribution: Distribution) -> tuple[Floats, Floats]:
    """Return the scale at which the mean power comes nearest this share of the capacity, and that mean."""
    scales = np.linspace(0, distribution.cut_out, 200)
    speeds = scales[:, None] * _weibull((np.arange(1000) + 0.5) / 1000, distribution)
    means = _turbine(speeds, distribution).mean(axis=1)
    rising = slice(int((means > 0).argmax()) - 1, int(means.argmax()) + 1)
    return np.interp(share, means[rising], scales[rising]), np.minimum(share, means.max())
