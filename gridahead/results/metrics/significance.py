"""Whether one run of a backtest really did better than another, or was lucky with its days."""

from typing import NamedTuple

import numpy as np

from gridcore.base.arrays import Floats

LEAST_DAYS = 5
_RESAMPLES = 2000


class Gain(NamedTuple):
    """The share of another run's regret that a run avoids, with its 95 % interval."""

    against: str
    share: float
    low: float
    high: float


def regret_gain(own: Floats, other: Floats, against: str) -> Gain | None:
    """Compare two runs' regrets by day, if there are enough days and the other run has regret to avoid.

    Weather lasts, so the bootstrap draws blocks of days that follow each other, from a circle.
    """
    days, random = len(own), np.random.default_rng(0)
    if days < LEAST_DAYS:
        return None
    block = round(days ** (1 / 3))
    starts = random.integers(days, size=(_RESAMPLES, -(-days // block), 1))
    chosen = ((starts + np.arange(block)) % days).reshape(_RESAMPLES, -1)[:, :days]
    if (totals := other[chosen].sum(axis=1)).min() <= 1e-9:
        return None
    low, high = np.quantile(1 - own[chosen].sum(axis=1) / totals, [0.025, 0.975])
    return Gain(against, float(1 - own.sum() / other.sum()), float(low), float(high))
