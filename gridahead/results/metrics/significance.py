"""Whether one run of a backtest really did better than another, or was lucky with its days."""

import math
from typing import NamedTuple

import numpy as np

from gridcore.base.arrays import Floats

LEAST_DAYS = 5
_RESAMPLES = 2000
_LEAST_REGRET = 1e-9


class Gain(NamedTuple):
    """The share of another run's regret that a run avoids, with its 95 % interval."""

    against: str
    share: float
    low: float
    high: float


def regret_gain(regrets: Floats, other_regrets: Floats, against: str) -> Gain | None:
    """Compare two runs' daily regrets, each of shape (days,). `against` is the name of the other run.

    The interval comes from a circular block bootstrap, since the weather of one day resembles that of the next. The
    result is None with fewer than `LEAST_DAYS` days, or if the other run has no regret to avoid over all of them.
    """
    days = len(regrets)
    if days < LEAST_DAYS or other_regrets.sum() <= _LEAST_REGRET:
        return None
    block_days = round(days ** (1 / 3))
    blocks = math.ceil(days / block_days)
    starts = np.random.default_rng(0).integers(days, size=(_RESAMPLES, blocks, 1))
    resampled_days = ((starts + np.arange(block_days)) % days).reshape(_RESAMPLES, -1)[:, :days]
    other_totals = other_regrets[resampled_days].sum(axis=1)
    avoided = other_totals - regrets[resampled_days].sum(axis=1)
    # A day's regret can be zero or negative, so some resamples have none. Dividing by theirs would flip the sign of
    # what was avoided, so they are measured by the whole period's.
    shares = avoided / np.where(other_totals > _LEAST_REGRET, other_totals, other_regrets.sum())
    low, high = np.quantile(shares, [0.025, 0.975])
    return Gain(against, float(1 - regrets.sum() / other_regrets.sum()), float(low), float(high))
