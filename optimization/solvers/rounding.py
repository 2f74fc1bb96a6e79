"""Rounding the relaxed steps of a tap changer or a capacitor, within its moves."""

from typing import NamedTuple

import numpy as np

from gridcore.base.arrays import Floats, Ints

#: In squared steps of distance. It keeps a device from moving back and forth around a half step.
_MOVE = 0.2
#: The cost of each step of distance on the side that was not asked for.
_WRONG_SIDE = 100.0


class DiscreteSteps(NamedTuple):
    """The binaries of a device with whole positions, counted from its lowest. Their sum in a step is its position."""

    #: Their columns in the program, of shape (positions above the lowest, steps).
    columns: Ints
    #: The position before the first step.
    start: float
    #: How many moves by one position it has left.
    moves: float

    def positions(self, x: Floats, side: int) -> Ints:
        """Return the whole positions nearest the relaxed ones: above them if `side` is 1, and below if it is -1."""
        highest, steps = self.columns.shape
        positions = np.arange(highest + 1)
        is_limited = self.moves < highest * steps
        off = positions - x[self.columns].sum(axis=0)[:, None]
        misses = off**2 + _WRONG_SIDE * np.maximum(-side * off - 1e-3, 0)
        jumps = np.abs(positions[:, None] - positions)
        # Dynamic programming over the position and the moves used, from each position before.
        if is_limited:
            used = np.arange(int(self.moves) + 1) - jumps[..., None]
        else:
            used = np.zeros((*jumps.shape, 1), dtype=int)
        best, sources = np.full(used.shape[1:], np.inf), []
        best[int(self.start)] = 0
        for miss in misses:
            options = np.where(used < 0, np.inf, best[positions[:, None], used.clip(0)]) + _MOVE * jumps[..., None]
            best = options.min(axis=1) + miss[:, None]
            sources.append(options.argmin(axis=1))
        position, moves = int(best[:, -1].argmin()), best.shape[1] - 1
        path = []
        for source in reversed(sources):
            path.append(position)
            position, moves = source[position, moves], used[position, source[position, moves], moves]
        return np.array(path[::-1])
