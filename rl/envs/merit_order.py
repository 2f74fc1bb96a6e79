"""A merit order under a few linear limits, for many states at once.

It is the dual simplex method with long steps, whose first pivot is the plain merit order. A general solver takes
longer to set up one such program than this takes to solve a hundred.
"""

from typing import NamedTuple

import numpy as np

from gridcore.base.arrays import Floats

#: In units of the dearest cost: what it costs to break a limit by one unit of power, and to miss the balance.
_LIMIT_FINE, _BALANCE_FINE = 20.0, 1000.0
_FAR = 1e9
_ZERO = 1e-9
_PIVOTS_PER_ROW = 4


class Cleared(NamedTuple):
    powers: Floats
    #: Of shape (states, offers): by how much each offer's cost is above the price at its place.
    dearness: Floats
    #: The cost of one more unit of demand.
    price: Floats


def clear(lowest: Floats, highest: Floats, costs: Floats, total: Floats, slopes: Floats, bounds: Floats) -> Cleared:
    """Return the cheapest powers that add up to `total` and keep `slopes @ powers <= bounds`, or else come nearest.

    Offers have the shape (states, offers), and `slopes` (states, limits, offers). Powers should be near 1.
    """
    (count, _, offers), rows = slopes.shape, slopes.shape[1] + 1
    size = np.maximum(np.abs(slopes).max(axis=2, initial=0), 1e-3)
    # The columns: the offers, each row's slack, each row's excess, and the balance's shortfall.
    table = np.zeros((count, rows, offers + 2 * rows + 1))
    table[:, 0, :offers], table[:, 1:, :offers], table[:, 0, -1] = 1, slopes / size[..., None], 1
    table[..., offers:-1] = np.hstack([np.eye(rows), -np.eye(rows)])
    lower, upper, reduced = np.zeros((3, count, table.shape[2]))
    lower[:, :offers], upper[:, :offers], upper[:, offers + 1 :] = lowest, highest, _FAR
    dearest = np.abs(costs).max(axis=1, keepdims=True, initial=0) + _ZERO
    reduced[:, :offers], reduced[:, offers + rows :] = costs, _LIMIT_FINE * dearest
    reduced[:, [offers + rows, -1]] = _BALANCE_FINE * dearest
    basis = np.tile(offers + np.arange(rows), (count, 1))
    x = np.where(reduced < 0, upper, lower)
    x[:, offers : offers + rows] = np.column_stack([total, bounds / size]) - (table @ x[..., None])[..., 0]

    result, open_states = np.empty((2, *x.shape)), np.arange(count)
    for pivots in range(_PIVOTS_PER_ROW * rows + 1):
        each = np.arange(len(x))
        outside = (x - np.minimum(np.maximum(x, lower), upper))[each[:, None], basis]
        row = np.abs(outside).argmax(axis=1) if pivots else np.zeros(count, dtype=int)
        outside = outside[each, row]
        is_done = (np.abs(outside) < _ZERO) & (pivots > 0) | (pivots == _PIVOTS_PER_ROW * rows)
        if is_done.any():
            result[:, open_states[is_done]] = x[is_done], reduced[is_done]
            if is_done.all():
                break
            parts = open_states, table, lower, upper, reduced, basis, x, row, outside
            open_states, table, lower, upper, reduced, basis, x, row, outside = (own[~is_done] for own in parts)
            each = each[: len(x)]
        entries, leaving = table[each, row], basis[each, row]
        travel = np.where(x < upper, upper - lower, lower - upper)
        travel[each[:, None], basis] = 0
        help_ = entries * travel * np.where(outside < 0, -1, 1)[:, None] * (np.abs(entries) > 1e-7)
        helps = help_ > 0
        order = np.where(helps, np.abs(reduced) / np.maximum(np.abs(entries), 1e-7), np.inf).argsort(axis=1)
        reached = (help_ * helps)[each[:, None], order].cumsum(axis=1)
        last = (reached >= np.minimum(np.abs(outside), reached[:, -1])[:, None]).argmax(axis=1)
        entering, flips = order[each, last], np.zeros_like(helps)
        flips[each[:, None], order] = np.arange(order.shape[1]) < last[:, None]
        flips &= helps
        moves, pivot = travel * flips, entries[each, entering]
        moves[each, entering] = (outside - (entries * moves).sum(axis=1)) / pivot
        # Variables land on their bounds exactly, since that is how their side is told.
        x = np.where(flips, np.where(travel > 0, upper, lower), x + moves)
        x[each[:, None], basis] -= (table @ moves[..., None])[..., 0]
        x[each, leaving] = np.where(outside < 0, lower[each, leaving], upper[each, leaving])
        entries = entries / pivot[:, None]
        reduced = reduced - reduced[each, entering, None] * entries
        table -= table[each, :, entering, None] * entries[:, None]
        table[each, row], basis[each, row] = entries, entering
    x, reduced = result
    powers = np.minimum(np.maximum(x[:, :offers], lowest), highest)
    return Cleared(powers, reduced[:, :offers], -reduced[:, offers])
