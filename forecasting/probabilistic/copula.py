"""A Gaussian copula, fitted to past forecast errors, for their dependence over time and across series.

A month of errors cannot fill a free correlation matrix, so each series is a weighted sum of a few processes that
decorrelate at different speeds, and one matrix joins the series. Time is continuous, so that forecasters with different
steps and horizons can be joined.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np
import pandas as pd
from scipy.optimize import nnls
from scipy.special import ndtri

from gridcore.base.arrays import Floats, Ints
from gridcore.base.clock import HOUR

#: Each process's correlation time in hours, and whether it is smooth (Matérn 3/2) or rough (exponential). The first is
#: white noise, and the last is constant.
_PROCESSES = ((0.0, False), (0.5, True), (2.0, True), (2.0, False), (8.0, False), (32.0, False), (np.inf, False))
#: The processes' shares of the variance, for a series with too few errors to fit them.
_USUAL_WEIGHTS = np.array([0.05, 0.1, 0.15, 0.2, 0.3, 0.1, 0.1])
#: How strongly a fit is pulled towards those shares. White noise resembles no other process, so it is left free.
_PULL = np.array([0, 0.3, 0.3, 0.3, 0.3, 0.3, 0.3])
_LEAST_PAIRS = 30
_LONGEST_LAG_H = 16


@dataclass(frozen=True, eq=False)
class PastErrors:
    """The errors of a number of past forecasts for some series."""

    series: tuple[str, ...]
    #: When each forecast starts, in nanoseconds since 1970, of shape (issues,).
    issued: Ints
    step: pd.Timedelta
    #: Actual minus forecast, of shape (issues, series, steps). NaN marks a gap, or a step without output.
    errors: Floats
    #: How large an error of that sign was expected to be, in the same shape. Only their ratios matter.
    spreads: Floats

    @classmethod
    def none(cls, series: tuple[str, ...], step: pd.Timedelta) -> Self:
        """Return a record without any forecast."""
        shape = 0, len(series), 1
        return cls(series, np.zeros(0, dtype=int), step, errors=np.zeros(shape), spreads=np.zeros(shape))

    @classmethod
    def of_plain(cls, series: tuple[str, ...], step: pd.Timedelta, errors: Floats) -> Self:
        """Return the record of a point forecast's errors on separate days, of shape (days, series, steps).

        The spread at each step is the root mean square of its errors.
        """
        size = np.sqrt(np.nansum(errors**2, axis=0) / np.isfinite(errors).sum(axis=0).clip(min=1))
        issued = np.arange(len(errors)) * errors.shape[2] * step.value
        spreads = np.where(size > 0, size, 1)
        return cls(series, issued, step, np.where(errors == 0, np.nan, errors), np.broadcast_to(spreads, errors.shape))


@dataclass(frozen=True, eq=False)
class Copula:
    """The correlation of several series' forecast errors, between the series and between lead times."""

    series: tuple[str, ...]
    #: Each process's share of each series' variance, of shape (series, processes).
    weights: Floats
    #: The correlation between the series within each process, of shape (series, series).
    correlation: Floats

    @classmethod
    def fit(cls, histories: Sequence[PastErrors], series: Sequence[str]) -> Self:
        """Fit the copula of the chosen series. Those whose errors share no time count as independent."""
        weights, timed = [], {}
        finest = min(history.step.value for history in histories)
        for name in series:
            history = next(candidate for candidate in histories if name in candidate.series)
            column = history.series.index(name)
            errors, spreads = history.errors[:, column], history.spreads[:, column]
            scores = _normal_scores(errors / spreads)
            weights.append(_process_weights(scores, spreads, history.step / HOUR))
            timed[name] = _by_time(scores, history, finest)
        roots = np.sqrt(weights)
        return cls(tuple(series), roots**2, _nearest_correlation(_correlation(pd.DataFrame(timed)) / _overlap(roots)))

    def normal_paths(self, leads_h: Floats, count: int, random: np.random.Generator) -> Floats:
        """Return correlated standard normal paths, of shape (count, series, steps).

        `leads_h` holds the hours from the issue time to the end of each step.
        """
        across = matrix_root(self.correlation)
        shape = len(self.series), count, len(leads_h)
        paths = np.zeros(shape)
        for process, weights in zip(_PROCESSES, self.weights.T, strict=True):
            if weights.any():
                noise = np.tensordot(np.sqrt(weights)[:, None] * across, random.standard_normal(shape), 1)
                paths += noise @ _time_root(process, tuple(leads_h)).T
        return paths.transpose(1, 0, 2)


def matrix_root(covariance: Floats) -> Floats:
    """Return a covariance's symmetric square root. Unlike a Cholesky factor, it exists for a singular one too."""
    eigenvalues, eigenvectors = np.linalg.eigh(covariance)
    return eigenvectors * np.sqrt(eigenvalues.clip(min=0)) @ eigenvectors.T


def _time_correlation(process: tuple[float, bool], first_h: Floats, second_h: Floats) -> Floats:
    """Return a process's correlation between two lead times, given that its value at the issue time is known."""
    hours, is_smooth = process
    if hours in (0, np.inf):
        return np.where((first_h == second_h) | (hours > 0), 1.0, 0.0)

    def stationary(lag_h: Floats) -> Floats:
        return (1 + is_smooth * lag_h / hours) * np.exp(-lag_h / hours)

    first, second = stationary(first_h), stationary(second_h)
    return (stationary(np.abs(first_h - second_h)) - first * second) / np.sqrt((1 - first**2) * (1 - second**2))


@lru_cache(maxsize=4 * len(_PROCESSES))
def _time_root(process: tuple[float, bool], leads_h: tuple[float, ...]) -> Floats:
    leads = np.array(leads_h)
    return matrix_root(_time_correlation(process, leads[:, None], leads))


def _normal_scores(errors: Floats) -> Floats:
    """Return the standard normal values that have the same ranks as the errors. NaN stays NaN."""
    ranks = pd.Series(errors.ravel(), dtype=float).rank()
    return ndtri(ranks.to_numpy() / (ranks.count() + 1)).reshape(errors.shape)


@lru_cache(maxsize=8)
def _variograms(steps: int, step_h: float) -> dict[int, Floats]:
    """Return, for some lags, half the variance of each process's change from each step on."""
    leads = step_h * np.arange(1, steps + 1)
    lags = np.unique(np.geomspace(1, max(_LONGEST_LAG_H / step_h, 2), 12).round().astype(int))
    return {
        lag: np.array([1 - _time_correlation(process, leads[:-lag], leads[lag:]) for process in _PROCESSES])
        for lag in lags[lags < steps].tolist()
    }


def _process_weights(scores: Floats, spreads: Floats, step_h: float) -> Floats:
    """Return the processes' weights whose variogram is nearest that of one series' scores (issues, steps).

    The misfit is relative, so short lags, which decide the ramps, count as much as long ones. A change of score counts
    by the change of power that it stands for, since in a calm the scores jump about and mean nothing.
    """
    rows = []
    for lag, variograms in _variograms(scores.shape[1], step_h).items():
        changes = scores[:, lag:] - scores[:, :-lag]
        if np.isfinite(changes).sum() >= _LEAST_PAIRS:
            counts = np.where(np.isfinite(changes), spreads[:, lag:] * spreads[:, :-lag], 0)
            found = max(np.nansum(counts * changes**2) / 2, 1e-4 * counts.sum())
            rows.append(variograms @ counts.sum(axis=0) / found)
    if not rows:
        return _USUAL_WEIGHTS
    # Neighbouring processes fit about equally well, and series can only correlate through those that they share. So
    # ties go towards the usual weights. The last row holds the sum at 1.
    matrix = np.vstack([*rows, np.diag(_PULL), np.full(len(_PROCESSES), 100.0)])
    weights, _ = nnls(matrix, np.concatenate([np.ones(len(rows)), _PULL * _USUAL_WEIGHTS, [100.0]]))
    return weights / weights.sum()


def _by_time(scores: Floats, history: PastErrors, step: int) -> pd.Series:
    """Return the score of the latest forecast for each time, on steps of `step` nanoseconds."""
    repeats = max(round(history.step.value / step), 1)
    held = scores.repeat(repeats, axis=1)
    starts = history.issued[:, None] + np.arange(held.shape[1]) * (history.step.value // repeats)
    timed = pd.Series(held.ravel(), starts.ravel() // step)
    return timed[~timed.index.duplicated(keep="last")]


def _correlation(scores: pd.DataFrame) -> Floats:
    """Return the correlations, each shrunk by how much it varies from one stretch of time to the next."""
    scores = scores.sort_index()
    found = scores.corr(min_periods=_LEAST_PAIRS).fillna(0).to_numpy()
    stretches = np.array_split(np.nan_to_num((scores - scores.mean()).to_numpy()), 20)
    products = np.array([part.T @ part for part in stretches])
    sizes = np.sqrt(np.einsum("sii->si", products))
    expected = found * sizes[:, :, None] * sizes[:, None, :]
    total = (sizes**2).sum(axis=0).clip(min=1e-12)
    variance = ((products - expected) ** 2).sum(axis=0) / np.outer(total, total)
    return found**3 / np.maximum(found**2 + variance, 1e-12)


def _overlap(roots: Floats) -> Floats:
    """Return the highest correlation that two series can have, given that they mix the processes differently.

    It is bounded, since making up for a small overlap would blow a chance correlation up.
    """
    return np.maximum(roots @ roots.T, 0.7)


def _nearest_correlation(matrix: Floats) -> Floats:
    """Return a valid correlation matrix near this one: without negative eigenvalues, and with a diagonal of 1."""
    bounded = matrix.clip(-1, 1)
    np.fill_diagonal(bounded, 1)
    root = matrix_root(bounded)
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    return root @ root.T
