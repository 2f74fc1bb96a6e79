"""A merit order under a few linear limits, for many states at once.

It is the dual simplex method with long steps (bound flipping), whose first pivot is the plain merit order. A general
solver takes longer to set up one such program than this takes to solve a hundred.
"""

from typing import NamedTuple

import numpy as np

from gridcore.base.arrays import Floats

#: What it costs to exceed a limit, and to miss the balance, by one unit of power, in multiples of the highest cost.
_LIMIT_FINE, _BALANCE_FINE = 20.0, 1000.0
_FAR = 1e9
_ZERO = 1e-9
_SMALLEST_PIVOT = 1e-7
_PIVOTS_PER_ROW = 4


class Cleared(NamedTuple):
    """The outcome of a merit order in each state."""

    #: Of shape (states, offers).
    powers: Floats
    #: Of shape (states, offers): by how much each offer's cost is above the price at its bus.
    reduced_costs: Floats
    #: Of shape (states,): the cost of one more unit of demand.
    price: Floats


def clear(lowest: Floats, highest: Floats, costs: Floats, total: Floats, slopes: Floats, bounds: Floats) -> Cleared:
    """Return the cheapest powers that add up to `total` and keep `slopes @ powers <= bounds`, or else come nearest.

    The tolerances are absolute, so powers should be scaled to be near 1.

    Parameters
    ----------
    lowest, highest, costs
        Each offer's range of power and its cost per unit, of shape (states, offers).
    total
        Of shape (states,).
    slopes, bounds
        Of shapes (states, limits, offers) and (states, limits).
    """
    count, limits, offers = slopes.shape
    rows = limits + 1
    most_pivots = _PIVOTS_PER_ROW * rows
    row_scales = np.maximum(np.abs(slopes).max(axis=2, initial=0), 1e-3)

    # The rows: the balance, then the limits.
    # The columns: the offers, each row's slack, each row's excess, and the balance's shortfall.
    tableau = np.zeros((count, rows, offers + 2 * rows + 1))
    tableau[:, 0, :offers] = tableau[:, 0, -1] = 1
    tableau[:, 1:, :offers] = slopes / row_scales[..., None]
    tableau[..., offers:-1] = np.hstack([np.eye(rows), -np.eye(rows)])
    lower, upper, reduced = np.zeros((3, count, tableau.shape[2]))
    lower[:, :offers], upper[:, :offers] = lowest, highest
    upper[:, offers + 1 :] = _FAR  # the balance's slack stays fixed at 0
    highest_cost = np.abs(costs).max(axis=1, keepdims=True, initial=0) + _ZERO
    reduced[:, :offers] = costs
    reduced[:, offers + rows :] = _LIMIT_FINE * highest_cost
    reduced[:, [offers + rows, -1]] = _BALANCE_FINE * highest_cost

    # The slacks are the first basis, and every other variable is at its cheaper bound, which is dual feasible.
    basis = np.tile(offers + np.arange(rows), (count, 1))
    x = np.where(reduced < 0, upper, lower)
    x[:, offers : offers + rows] = np.column_stack([total, bounds / row_scales]) - (tableau @ x[..., None])[..., 0]

    result, unsolved = np.empty((2, *x.shape)), np.arange(count)
    for pivots in range(most_pivots + 1):
        # The basic variable that is furthest outside its bounds leaves. The first is always the balance's.
        states = np.arange(len(x))
        outside = (x - np.minimum(np.maximum(x, lower), upper))[states[:, None], basis]
        row = np.abs(outside).argmax(axis=1) if pivots else np.zeros(count, dtype=int)
        outside = outside[states, row]
        is_done = ((np.abs(outside) < _ZERO) & (pivots > 0)) | (pivots == most_pivots)
        if is_done.any():
            result[:, unsolved[is_done]] = x[is_done], reduced[is_done]
            if is_done.all():
                break
            parts = unsolved, tableau, lower, upper, reduced, basis, x, row, outside
            unsolved, tableau, lower, upper, reduced, basis, x, row, outside = (part[~is_done] for part in parts)
            states = states[: len(x)]
        entries, leaving = tableau[states, row], basis[states, row]

        # The ratio test: variables flip to their other bound, the cheapest first, until one closes the gap and enters.
        travel = np.where(x < upper, upper - lower, lower - upper)
        travel[states[:, None], basis] = 0
        relief = entries * travel * np.where(outside < 0, -1, 1)[:, None]
        relieves = (relief > 0) & (np.abs(entries) > _SMALLEST_PIVOT)
        ratios = np.where(relieves, np.abs(reduced) / np.maximum(np.abs(entries), _SMALLEST_PIVOT), np.inf)
        ranking = ratios.argsort(axis=1)
        total_relief = np.where(relieves, relief, 0.0)[states[:, None], ranking].cumsum(axis=1)
        last = (total_relief >= np.minimum(np.abs(outside), total_relief[:, -1])[:, None]).argmax(axis=1)
        entering = ranking[states, last]
        flips = np.zeros_like(relieves)
        flips[states[:, None], ranking] = np.arange(ranking.shape[1]) < last[:, None]
        flips &= relieves

        moves, pivot = np.where(flips, travel, 0.0), entries[states, entering]
        moves[states, entering] = (outside - (entries * moves).sum(axis=1)) / pivot
        # Variables land on their bounds exactly, since that is how their side is told.
        x = np.where(flips, np.where(travel > 0, upper, lower), x + moves)
        x[states[:, None], basis] -= (tableau @ moves[..., None])[..., 0]
        x[states, leaving] = np.where(outside < 0, lower[states, leaving], upper[states, leaving])

        entries = entries / pivot[:, None]
        reduced = reduced - reduced[states, entering, None] * entries
        tableau -= tableau[states, :, entering, None] * entries[:, None]
        tableau[states, row], basis[states, row] = entries, entering
    x, reduced = result
    powers = np.minimum(np.maximum(x[:, :offers], lowest), highest)
    return Cleared(powers, reduced_costs=reduced[:, :offers], price=-reduced[:, offers])
