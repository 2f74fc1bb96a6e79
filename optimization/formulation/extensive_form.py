"""The programs of several scenarios as one, in which some decisions are shared.

Each scenario's program is the deterministic one with other numbers. Joining them after they are compiled keeps the
work linear in their number, which CVXPY's compilation of one large program is not.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gridcore.base.arrays import Bools, Floats, Ints
from optimization.formulation.window import Risk
from optimization.solvers.conic import ConicForm
from optimization.solvers.mixed_integer import Choices


class Stack(NamedTuple):
    form: ConicForm
    choices: Choices
    #: Of shape (scenarios, a scenario's columns): where those are in the joint program.
    places: Ints


def stack(parts: Sequence[tuple[ConicForm, Choices]], shared: Bools, weights: Floats, risk: Risk) -> Stack:
    """Return the program whose cost is that of the parts, by weights that are 1 on average."""
    first, count = parts[0][0], len(parts)
    if count == 1:
        return Stack(*parts[0], np.arange(len(shared))[None])
    places, common, own = np.empty((count, len(shared)), dtype=int), int(shared.sum()), int((~shared).sum())
    places[:, shared], places[:, ~shared] = np.arange(common), common + np.arange(count * own).reshape(count, own)
    width = common + count * own

    def placed(rows: Sequence[sparse.csr_array]) -> sparse.csr_array:
        """Return each scenario's rows, one below the other, in the joint program's columns."""
        columns = np.concatenate([place[own.indices] for place, own in zip(places, rows, strict=True)])
        ends = np.concatenate([[0], *(np.diff(own.indptr) for own in rows)]).cumsum()
        return sparse.csr_array((np.concatenate([own.data for own in rows]), columns, ends), (len(ends) - 1, width))

    matrix, bounds = placed([form.matrix.tocsr() for form, _ in parts]), np.array([form.bound for form, _ in parts])
    kinds = np.searchsorted([first.equalities, first.linear_rows], np.arange(len(first.bound)), side="right")
    # A linear row that holds shared decisions alone, and is the first scenario's again, is left out.
    is_own = (
        (abs(matrix) @ (np.arange(width) >= common) > 0).reshape(bounds.shape) | (kinds == 2) | (bounds != bounds[0])
    )
    is_own[0] = True
    doubtful = np.flatnonzero(~is_own)
    is_own.flat[doubtful] = abs(matrix[doubtful] - matrix[doubtful % len(kinds)]).sum(axis=1) > 0
    rows, kinds = np.flatnonzero(is_own), np.tile(kinds, count)[is_own.ravel()]
    rows = rows[np.argsort(kinds, kind="stable")]
    costs = sparse.csr_array(
        (np.concatenate([form.cost for form, _ in parts]), places.ravel(), len(shared) * np.arange(count + 1)),
        (count, width),
    )
    joint = ConicForm(
        weights @ costs,
        matrix[rows].tocsc(),
        bounds.ravel()[rows],
        int((kinds == 0).sum()),
        int((kinds == 1).sum()),
        first.cones * count,
    )
    pairs = np.hstack([place[choices.pairs] for place, (_, choices) in zip(places, parts, strict=True)])
    pairs, distinct = np.unique(pairs, axis=1, return_index=True)
    limits = np.hstack([choices.limits for _, choices in parts])[:, distinct]
    own_choices = parts[0][1]
    ladders = tuple(ladder._replace(columns=places[0, ladder.columns]) for ladder in own_choices.ladders)
    binaries, fines = np.unique(places[:, own_choices.binaries]), places[:, own_choices.fines].ravel()
    choices = Choices(binaries, pairs, limits, fines, ladders)
    return Stack(_with_cvar(joint, costs, weights, risk) if risk.weight else joint, choices, places)


def _with_cvar(form: ConicForm, costs: sparse.csr_array, weights: Floats, risk: Risk) -> ConicForm:
    """Mix CVaR into the cost, after Rockafellar and Uryasev (2000), doi:10.21314/JOR.2000.038.

    The new variables are a threshold, and each scenario's cost above it.
    """
    count, width = costs.shape
    excess = -sparse.eye_array(count)
    rows = sparse.block_array([[costs, sparse.csr_array(-np.ones((count, 1))), excess], [None, None, excess]])
    extended = form.with_rows(rows, np.zeros(2 * count))
    extended.cost[:width] *= risk.mean_weight
    extended.cost[width:] = risk.weight * np.append(weights.sum(), weights / (1 - risk.level))
    return extended
