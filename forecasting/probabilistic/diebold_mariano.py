"""The Diebold-Mariano test of whether two forecasts differ in their expected loss.

Diebold and Mariano (1995), doi:10.1080/07350015.1995.10524599, with the correction for small samples of Harvey,
Leybourne and Newbold (1997), doi:10.1016/S0169-2070(96)00719-4.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr, stdtrit

from gridcore.base.arrays import Floats

#: A difference with a p-value of this or more is a tie.
SIGNIFICANCE = 0.05
_LEAST_COUNT = 5


class Difference(NamedTuple):
    """A mean difference in loss with its 95 % interval. All but the mean are NaN if there are too few values."""

    mean: float
    low: float = math.nan
    high: float = math.nan
    statistic: float = math.nan
    #: Two-sided, from Student's t.
    p_value: float = math.nan


def diebold_mariano(differences: Floats, window: int) -> Difference:
    """Test whether consecutive differences in loss, of shape (periods,), have a mean of zero.

    Those that are `window` or more periods apart count as uncorrelated. The variance is Newey and West's, whose
    Bartlett weights keep it from going negative.
    """
    count, mean = len(differences), float(differences.mean())
    if count < max(2 * window, _LEAST_COUNT):
        return Difference(mean)
    centred = differences - mean
    covariances = np.array([centred[lag:] @ centred[: count - lag] for lag in range(window)]) / count
    variance = (2 * (1 - np.arange(window) / window) @ covariances - covariances[0]) / count
    correction = (count + 1 - 2 * window + window * (window - 1) / count) / count
    error = math.sqrt(max(variance, 0) / correction)
    without_spread = math.copysign(math.inf, mean) if mean else 0.0
    statistic = mean / error if error else without_spread
    margin = float(stdtrit(count - 1, 1 - SIGNIFICANCE / 2)) * error
    return Difference(mean, mean - margin, mean + margin, statistic, float(2 * stdtr(count - 1, -abs(statistic))))
