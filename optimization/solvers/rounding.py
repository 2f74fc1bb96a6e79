"""Rounding the relaxed steps of a tap changer or a capacitor, within its moves."""

from typing import NamedTuple

import numpy as np

from gridcore.base.arrays import Floats, Ints

#: In squared steps of distance. It keeps a device from moving back and forth around a half step.
_MOVE = 0.2
_WRONG_SIDE = 100.0


class DiscreteSteps(NamedTuple):
    #: Of shape (rungs, steps).
    columns: Ints
    start: float
    moves: float

    def heights(self, x: Floats, side: int) -> Ints:
        """Return the whole heights nearest the relaxed ones: above them if `side` is 1, and below if it is -1."""
        rungs, steps = self.columns.shape
        heights, is_limited = np.arange(rungs + 1), self.moves < rungs * steps
        off = heights - x[self.columns].sum(axis=0)[:, None]
        misses = off**2 + _WRONG_SIDE * np.maximum(-side * off - 1e-3, 0)
        jumps = np.abs(heights[:, None] - heights)
        # Dynamic programming over the height and the moves used, from each height before.
        used = np.arange(int(self.moves) + 1 if is_limited else 1) - is_limited * jumps[..., None]
        best, sources = np.full(used.shape[1:], np.inf), []
        best[int(self.start)] = 0
        for miss in misses:
            options = np.where(used < 0, np.inf, best[heights[:, None], used.clip(0)]) + _MOVE * jumps[..., None]
            best = options.min(axis=1) + miss[:, None]
            sources.append(options.argmin(axis=1))
        height, moves, path = int(best[:, -1].argmin()), best.shape[1] - 1, []
        for source in reversed(sources):
            path.append(height)
            height, moves = source[height, moves], used[height, source[height, moves], moves]
        return np.array(path[::-1])
