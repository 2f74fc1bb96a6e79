"""A compiled program as an affine map from its parameters to a conic form.

CVXPY builds the map. Applying it here takes a tenth of the time of CVXPY's own general routines.
"""

from collections.abc import Mapping, Sequence

import cvxpy as cp
import numpy as np
from scipy import sparse

from gridcore.base.arrays import Floats, Ints
from optimization.solvers.conic import ConicForm


class Template:
    """Gives the `ConicForm` of a CVXPY program for any values of its parameters, and where its variables are in it."""

    def __init__(
        self,
        cost: cp.Expression | float,
        linear: Sequence[cp.Constraint],
        cones: Sequence[cp.Expression],
        parameters: Sequence[cp.Parameter],
        named: Mapping[str, cp.Constraint],
    ) -> None:
        """Each column of `cones` lies in a second-order cone. `named` are those of `linear` whose rows get names."""
        # CVXPY sorts the rows of its own cones in memory that grows with variables times parameters: 5 GB at 300
        # buses. So it gets them as the last inequalities, whose rows have the same form.
        problem = cp.Problem(cp.Minimize(cost), [*linear, *(cp.vec(cone, order="F") >= 0 for cone in cones)])
        self._cones = tuple(cone.shape[0] for cone in cones for _ in range(cone.shape[1]))
        data = problem.get_problem_data(cp.CLARABEL, enforce_dpp=True)[0]
        program, dims = data["param_prob"], data["dims"]
        self._equalities, self._inequalities = dims.zero, dims.nonneg - sum(self._cones)
        self.variables: list[cp.Variable] = problem.variables()
        self._columns = {
            variable.id: _places(program.var_id_to_col[variable.id], variable) for variable in self.variables
        }
        row_starts = np.cumsum([0, *(constraint.size for constraint in program.constraints)])
        first_rows = {constraint.id: row for constraint, row in zip(program.constraints, row_starts, strict=False)}
        self._named_rows = {name: _places(first_rows[constraint.id], constraint) for name, constraint in named.items()}

        # Our vector holds every parameter in turn, and then a 1. CVXPY's has its own order, and only those in use.
        #: Where each parameter begins in the numbers that `form` takes.
        self.starts = np.cumsum([0, *(parameter.size for parameter in parameters)])
        sources = np.full(program.total_param_size + 1, self.starts[-1])
        for start, parameter in zip(self.starts, parameters, strict=False):
            if parameter.id in program.param_id_to_col:
                places = _places(program.param_id_to_col[parameter.id], parameter)
                sources[places.ravel()] = start + np.arange(parameter.size)
        reorder = sparse.csr_array((np.ones(len(sources)), (np.arange(len(sources)), sources)))

        # CVXPY's matrix has the bounds as its last column.
        program.reduced_A.cache()
        rows, ends, (height, width) = program.reduced_A.problem_data_index
        entries, count = sparse.csr_array(program.reduced_A.reduced_mat) @ reorder, ends[-2]
        to_bounds = sparse.csr_array(
            (np.ones(len(rows) - count), (rows[count:], np.arange(len(rows) - count))), (height, len(rows) - count)
        )
        costs = (sparse.csr_array(program.q) @ reorder)[: width - 1]
        self._map = sparse.vstack([costs, to_bounds @ entries[count:], -entries[:count]], format="csr")
        self._first_bound, self._first_entry = width - 1, width - 1 + height
        self._matrix = sparse.csc_array(
            (np.zeros(count), rows[:count].astype(np.int32), ends[:-1].astype(np.int32)), (height, width - 1)
        )

    def form(self, numbers: Floats) -> ConicForm:
        """Return the program for the parameters' values, each flattened, and then a 1.

        Forms with equal matrices share one object.
        """
        values, matrix = self._map @ numbers, self._matrix
        if not np.array_equal(entries := values[self._first_entry :], matrix.data):
            self._matrix = matrix = sparse.csc_array((entries, matrix.indices, matrix.indptr), matrix.shape)
        return ConicForm(
            cost=values[: self._first_bound],
            matrix=matrix,
            bound=values[self._first_bound : self._first_entry],
            equalities=self._equalities,
            inequalities=self._inequalities,
            cones=self._cones,
            named_rows=self._named_rows,
        )

    def columns(self, variable: cp.Variable) -> Ints:
        """Return the columns of a variable's entries, in its shape."""
        return self._columns[variable.id]


def _places(first: int, item: cp.Expression | cp.Constraint) -> Ints:
    return (first + np.arange(item.size)).reshape(item.shape, order="F")
