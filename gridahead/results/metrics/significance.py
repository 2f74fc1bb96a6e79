"""Whether one run of a backtest really did better than another, or was lucky with its days."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from gridcore.base.arrays import Floats, Ints

LEAST_DAYS = 5
_RESAMPLES = 2000
_LEAST_REGRET = 1e-9
#: No resample has a higher peak than the days had, so a bootstrap underrates the variance of a maximum. With this
#: factor, intervals hold 95 to 97 % of simulated differences between peaks with normal, Gumbel or exponential tails.
_PEAK_VARIANCE = 3


class Gain(NamedTuple):
    """The share of another run's regret that a run avoids, with its 95 % interval."""

    against: str
    share: float
    low: float
    high: float


class Difference(NamedTuple):
    """How much more one run cost than another over the period, with its 95 % interval, in the case's currency."""

    cost: float
    low: float
    high: float


class DailyCosts(NamedTuple):
    """A run's cost in a form that can be resampled by days."""

    #: Of shape (days,). They add up to the run's cost, and demand charges are spread evenly over them.
    costs: Floats
    #: For each month and demand charge, what the peak of each of its days would cost if it were the highest.
    peak_costs: Sequence[Floats] = ()


def cost_difference(run: DailyCosts, other: DailyCosts) -> Difference | None:
    """Compare two runs of the same days. The result is None with fewer than `LEAST_DAYS` days.

    The interval is Student's, around the standard error of a circular block bootstrap. The bootstrap's own percentiles
    are too close together for the week or the month that a backtest often has. A demand charge is no sum over days, so
    it is billed again on the highest peak in each resample of its month.
    """
    days, differences = len(run.costs), run.costs - other.costs
    if days < LEAST_DAYS:
        return None
    block_days = _block_days(days)
    # Overlapping blocks underrate the variance by this factor, and have 1.5 times the freedom of separate ones.
    variance = differences[_resampled_days(days)].sum(axis=1).var() * days / (days - block_days)
    for peaks, other_peaks in zip(run.peak_costs, other.peak_costs, strict=True):
        resampled = _resampled_days(len(peaks))
        variance += _PEAK_VARIANCE * (peaks[resampled].max(axis=1) - other_peaks[resampled].max(axis=1)).var()
    margin = float(stdtrit(1.5 * (days / block_days - 1), 0.975) * np.sqrt(variance))
    total = float(differences.sum())
    return Difference(total, total - margin, total + margin)


def _block_days(days: int) -> int:
    return round(days ** (1 / 3))


@lru_cache(maxsize=8)
def _resampled_days(days: int) -> Ints:
    """Return the days (resamples, days) of a circular block bootstrap. They are the same in every call."""
    block_days = _block_days(days)
    starts = np.random.default_rng(0).integers(days, size=(_RESAMPLES, math.ceil(days / block_days), 1))
    return ((starts + np.arange(block_days)) % days).reshape(_RESAMPLES, -1)[:, :days]


def regret_gain(regrets: Floats, other_regrets: Floats, against: str) -> Gain | None:
    """Compare two runs' daily regrets, each of shape (days,). `against` is the name of the other run.

    The interval comes from a circular block bootstrap, since the weather of one day resembles that of the next. The
    result is None with fewer than `LEAST_DAYS` days, or if the other run has no regret to avoid over all of them.
    """
    days = len(regrets)
    if days < LEAST_DAYS or other_regrets.sum() <= _LEAST_REGRET:
        return None
    resampled_days = _resampled_days(days)
    other_totals = other_regrets[resampled_days].sum(axis=1)
    avoided = other_totals - regrets[resampled_days].sum(axis=1)
    # A day's regret can be zero or negative, so some resamples have none. Dividing by theirs would flip the sign of
    # what was avoided, so they are measured by the whole period's.
    shares = avoided / np.where(other_totals > _LEAST_REGRET, other_totals, other_regrets.sum())
    low, high = np.quantile(shares, [0.025, 0.975])
    return Gain(against, float(1 - regrets.sum() / other_regrets.sum()), float(low), float(high))
