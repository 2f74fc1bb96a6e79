"""Errors of power meters from clock offsets and slow sampling, and the reconciliation of their readings.

Powers and readings have the shape (steps, meters).
"""

import numpy as np
from scipy import sparse

from gridcore.base.arrays import Floats


def read_at(powers: Floats, offsets: Floats) -> Floats:
    """Return the readings of meters that sample late by `offsets`, in steps per meter. Powers are interpolated."""
    steps = np.arange(len(powers))
    return np.transpose(
        [np.interp(steps + offset, steps, power) for power, offset in zip(powers.T, offsets, strict=True)]
    )


def sampled(powers: Floats, every: int) -> Floats:
    """Return the readings of meters that sample once in `every` steps, in the middle, and hold that value for all."""
    middles = np.arange(len(powers)) // every * every + (every - 1) / 2
    return np.transpose([np.interp(middles, np.arange(len(powers)), power) for power in powers.T])


def reconciled(readings: Floats, balances: sparse.sparray, targets: Floats) -> Floats:
    """Return the readings, adjusted by weighted least squares so that they meet linear balances in every step.

    Each reading's error is taken to be proportional to its size. `balances` has the shape (balances, meters), and
    `targets`, of shape (steps, balances), is what `balances @ readings[step]` must equal.
    """
    rows, adjusted = balances.toarray(), readings.copy()
    for at_step, target in zip(adjusted, targets, strict=True):
        weighted = rows * (at_step**2 + 1e-12 * (at_step**2).max())
        at_step -= weighted.T @ np.linalg.lstsq(weighted @ rows.T, rows @ at_step - target, rcond=1e-14)[0]
    return adjusted
