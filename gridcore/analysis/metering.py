"""What meters make of true powers, and how their readings are mended. Arrays have the shape (steps, meters)."""

import numpy as np
from scipy import sparse

from gridcore.base.arrays import Floats


def read_at(powers: Floats, offsets: Floats) -> Floats:
    """Return the readings of meters that sample so many steps late. Between steps, powers follow straight lines."""
    steps = np.arange(len(powers))
    return np.transpose([np.interp(steps + offset, steps, own) for own, offset in zip(powers.T, offsets, strict=True)])


def sampled(powers: Floats, every: int) -> Floats:
    """Return readings that are taken in the middle of each so many steps, and stand for all of them."""
    middles = np.arange(len(powers)) // every * every + (every - 1) / 2
    return np.transpose([np.interp(middles, np.arange(len(powers)), own) for own in powers.T])


def reconciled(readings: Floats, balances: sparse.sparray, targets: Floats) -> Floats:
    """Return the nearest readings with `balances @ readings == targets`. Each errs in proportion to its size."""
    rows, mended = balances.toarray(), readings.copy()
    for own, target in zip(mended, targets, strict=True):
        weighted = rows * (own**2 + 1e-12 * (own**2).max())
        own -= weighted.T @ np.linalg.lstsq(weighted @ rows.T, rows @ own - target, rcond=1e-14)[0]
    return mended
