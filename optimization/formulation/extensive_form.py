"""The programs of several scenarios as one, the extensive form, in which some decisions are shared.

Each scenario's program is the deterministic one with other numbers. Joining them after they are compiled keeps the
work linear in their number, which CVXPY's compilation of one large program is not.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gridcore.base.arrays import Bools, Floats, Ints
from optimization.formulation.window import Risk
from optimization.solvers.conic import Basis, Budget, ConicForm, WarmSolver
from optimization.solvers.mixed_integer import Choices

_EQUALITY, _INEQUALITY, _CONE = range(3)


class ExtensiveForm(NamedTuple):
    """The joint program. Its named rows have those of the scenarios in turn along their last axis."""

    form: ConicForm
    choices: Choices
    #: Of shape (scenarios, a scenario's columns): where those are in the joint program.
    places: Ints
    #: Likewise, of shape (scenarios, a scenario's rows).
    rows: Ints
    #: The first scenario's program.
    first: ConicForm

    def warm_solver(self, budget: Budget) -> WarmSolver:
        """Return a solver for a linear program that starts with the first scenario's best basis in every scenario.

        That saves up to nine tenths of the pivots, and unlike the basis of the step before it needs no memory.
        """
        if len(self.places) == 1:
            return WarmSolver(self.form)
        alone, start = WarmSolver(self.first), Basis.of_slacks(self.form)
        alone.solve(self.first, budget)
        start.columns[self.places], start.rows[self.rows] = alone.basis
        return WarmSolver(self.form, start)


def stack(parts: Sequence[tuple[ConicForm, Choices]], shared: Bools, weights: Floats, risk: Risk) -> ExtensiveForm:
    """Return the program whose cost is that of the parts, by weights that are 1 on average.

    `shared` marks the columns of a part that have the same value in all.
    """
    first, count = parts[0][0], len(parts)
    if count == 1:
        return ExtensiveForm(*parts[0], np.arange(len(shared))[None], np.arange(len(first.bound))[None], first)
    shared_count, recourse_count = int(shared.sum()), int((~shared).sum())
    width = shared_count + count * recourse_count
    places = np.empty((count, len(shared)), dtype=int)
    places[:, shared] = np.arange(shared_count)
    places[:, ~shared] = np.arange(shared_count, width).reshape(count, recourse_count)

    matrix = _one_below_the_other([form.matrix for form, _ in parts], places, width)
    bounds = np.array([form.bound for form, _ in parts])
    kinds = np.searchsorted([first.equalities, first.linear_rows], np.arange(len(first.bound)), side="right")
    # A linear row that holds shared decisions alone, and is the first scenario's again, is left out.
    has_recourse = (abs(matrix) @ (np.arange(width) >= shared_count) > 0).reshape(bounds.shape)
    is_kept = has_recourse | (kinds == _CONE) | (bounds != bounds[0])
    is_kept[0] = True
    doubtful = np.flatnonzero(~is_kept)
    is_kept.flat[doubtful] = abs(matrix[doubtful] - matrix[doubtful % len(kinds)]).sum(axis=1) > 0
    kinds = np.tile(kinds, count)[is_kept.ravel()]
    rows = np.flatnonzero(is_kept)[np.argsort(kinds, kind="stable")]
    joint_rows = np.zeros(bounds.shape, dtype=int)
    joint_rows.flat[rows] = np.arange(len(rows))
    joint_rows = np.where(is_kept, joint_rows, joint_rows[0])

    costs = sparse.csr_array(
        (np.concatenate([form.cost for form, _ in parts]), places.ravel(), len(shared) * np.arange(count + 1)),
        (count, width),
    )
    joint = ConicForm(
        cost=weights @ costs,
        matrix=matrix[rows].tocsc(),
        bound=bounds.ravel()[rows],
        equalities=int((kinds == _EQUALITY).sum()),
        inequalities=int((kinds == _INEQUALITY).sum()),
        cones=first.cones * count,
        named_rows={name: np.concatenate(joint_rows[:, named], axis=-1) for name, named in first.named_rows.items()},
    )
    if risk.weight:
        joint = _with_cvar(joint, costs, weights, risk)
    return ExtensiveForm(joint, _joint_choices([choices for _, choices in parts], places), places, joint_rows, first)


def _one_below_the_other(matrices: Sequence[sparse.csc_array], places: Ints, width: int) -> sparse.csr_array:
    """Return the scenarios' rows in the joint program's columns."""
    by_rows = {id(matrix): matrix for matrix in matrices}  # most scenarios differ only in costs and bounds
    by_rows = {key: matrix.tocsr() for key, matrix in by_rows.items()}
    blocks = [by_rows[id(matrix)] for matrix in matrices]
    columns = np.concatenate([place[block.indices] for place, block in zip(places, blocks, strict=True)])
    ends = np.concatenate([[0], *(np.diff(block.indptr) for block in blocks)]).cumsum()
    return sparse.csr_array((np.concatenate([block.data for block in blocks]), columns, ends), (len(ends) - 1, width))


def _joint_choices(parts: Sequence[Choices], places: Ints) -> Choices:
    pairs = np.hstack([place[choices.pairs] for place, choices in zip(places, parts, strict=True)])
    pairs, distinct = np.unique(pairs, axis=1, return_index=True)
    first = parts[0]
    return Choices(
        binaries=np.unique(places[:, first.binaries]),
        pairs=pairs,
        limits=np.hstack([choices.limits for choices in parts])[:, distinct],
        fines=places[:, first.fines].ravel(),
        scale=sum(choices.scale for choices in parts),
        discrete_steps=tuple(steps._replace(columns=places[0, steps.columns]) for steps in first.discrete_steps),
    )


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
