"""A compiled program as an affine map from its parameters to a conic form, and from an answer to its outputs.

CVXPY builds these maps. Applying them here takes a tenth of the time of its own general routines.
"""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np
from scipy import sparse

from gridcore.base.arrays import Floats, Ints
from optimization.solvers.conic import ConicForm


class Template:
    def __init__(
        self,
        cost: cp.Expression | float,
        linear: Sequence[cp.Constraint],
        cones: Sequence[cp.Expression],
        parameters: Sequence[cp.Parameter],
    ) -> None:
        """Each column of `cones` lies in a second-order cone."""
        # CVXPY sorts the rows of its own cones in memory that grows with variables times parameters: 5 GB at 300
        # buses. So it gets them as the last inequalities, whose rows have the same form.
        problem = cp.Problem(cp.Minimize(cost), [*linear, *(cp.vec(own, order="F") >= 0 for own in cones)])
        sizes = tuple(size for own in cones for size in [own.shape[0]] * own.shape[1])
        data = problem.get_problem_data(cp.CLARABEL, enforce_dpp=True)[0]
        program, dims = data["param_prob"], data["dims"]
        self.variables: list[cp.Variable] = problem.variables()
        self._columns = {own.id: _places(program.var_id_to_col[own.id], own) for own in self.variables}
        self._dims = dims.zero, dims.nonneg - sum(sizes), sizes
        # Our vector holds every parameter in turn, and then a 1. CVXPY's has its own order, and only those in use.
        self.starts = np.cumsum([0, *(own.size for own in parameters)])
        sources = np.full(program.total_param_size + 1, self.starts[-1])
        for start, own in zip(self.starts, parameters, strict=False):
            if own.id in program.param_id_to_col:
                sources[_places(program.param_id_to_col[own.id], own).ravel()] = start + np.arange(own.size)
        reorder = sparse.csr_array((np.ones(len(sources)), (np.arange(len(sources)), sources)))
        program.reduced_A.cache()
        rows, ends, (height, width) = program.reduced_A.problem_data_index
        entries, count = sparse.csr_array(program.reduced_A.reduced_mat) @ reorder, ends[-2]
        placed = sparse.csr_array(
            (np.ones(len(rows) - count), (rows[count:], np.arange(len(rows) - count))), (height, len(rows) - count)
        )
        costs = (sparse.csr_array(program.q) @ reorder)[: width - 1]
        self._map = sparse.vstack([costs, placed @ entries[count:], -entries[:count]], format="csr")
        self._cuts = width - 1, width - 1 + height
        self._matrix = sparse.csc_array(
            (np.zeros(count), rows[:count].astype(np.int32), ends[:-1].astype(np.int32)), (height, width - 1)
        )

    def form(self, numbers: Floats) -> ConicForm:
        """`numbers` are the parameters' values, each flattened, and then a 1."""
        values, matrix = self._map @ numbers, self._matrix
        if not np.array_equal(entries := values[self._cuts[1] :], matrix.data):
            self._matrix = matrix = sparse.csc_array((entries, matrix.indices, matrix.indptr), matrix.shape)
        return ConicForm(values[: self._cuts[0]], matrix, values[slice(*self._cuts)], *self._dims)

    def columns(self, variable: cp.Variable) -> Ints:
        return self._columns[variable.id]


def _places(first: int, leaf: cp.Expression) -> Ints:
    return (first + np.arange(leaf.size)).reshape(leaf.shape, order="F")
