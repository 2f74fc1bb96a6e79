"""A gas network's pressure limits as rows in what is fed at its nodes, each added once an answer breaks it.

The drop along a pipe is a cone in its flow. In place of a relaxation that may stay slack, the exact flow of each
answer is found, and each pressure that is too low adds its tangent.
"""

from collections.abc import Callable
from functools import partial

import cvxpy as cp
import numpy as np

from gridcore.base.arrays import Floats
from gridcore.errors import SolverError
from gridcore.networks.gas import GasNetwork
from optimization.formulation.model import VIOLATION_PRICE, Model
from optimization.formulation.networks.lazy_limits import LimitRows
from optimization.formulation.window import Window
from optimization.solvers.conic import Answer, Budget, ConicForm, solve_convex

#: As a share of the highest pressure's square. Rows aim this far inside a limit, and are added from half as far.
_MARGIN = 2e-4
_ROWS_PER_STEP = 4
_ROUNDS = 40


class PressureLimits:
    """The lowest pressures of a gas network's nodes, as constraints that are added where an answer violates them."""

    def __init__(self, model: Model, gas: GasNetwork, fed: cp.Expression) -> None:
        """Watch the gas that is `fed` at the nodes, in the model's unit and of shape (nodes, steps)."""
        self._model, self._gas = model, gas
        self._fed = model.variable(shape=fed.shape)
        model.require(self._fed == fed)
        self._excess = model.violation(10 * VIOLATION_PRICE, self._explain, rows=len(gas.nodes))

    def correct(self, rows: LimitRows, x: Floats) -> bool:
        """Add rows for an answer's pressures that are furthest below their limits. Return whether there are any."""
        columns, unit = self._model.columns(self._fed).T, self._model.base_power
        excess = self._model.columns(self._excess).T if isinstance(self._excess, cp.Variable) else None
        flow = self._gas.solve(x[columns] * unit, with_slopes=True)
        assert flow.slopes is not None
        # A node whose limits meet can keep no margin.
        margin = np.minimum(
            _MARGIN, (self._gas.max_pressure**2 - self._gas.min_pressure**2) / self._gas.max_pressure.max() ** 2
        )
        missing = self._gas.shortfall(flow) + margin
        unpaid = missing - (0 if excess is None else x[excess])
        rows_before = len(rows.bounds)
        for step, nodes in enumerate(np.argsort(-unpaid, axis=1)[:, :_ROWS_PER_STEP]):
            for node in nodes[unpaid[step, nodes] > np.maximum(margin[nodes] / 2, 1e-6)]:
                slopes = -flow.slopes[step, node] * unit / self._gas.max_pressure.max() ** 2
                bound = slopes @ x[columns[step]] - missing[step, node]
                rows.append(columns[step], slopes, bound, None if excess is None else excess[step, node])
        return len(rows.bounds) > rows_before

    def within(self, form: ConicForm, solve: Callable[[ConicForm], Answer], budget: Budget) -> Answer:
        """Solve until the pressures hold. Most rows are found on the relaxation, which is quicker."""
        rows = LimitRows(np.zeros((0, 0), dtype=int), len(form.cost))
        for solver in (partial(solve_convex, budget=budget), solve):
            for _ in range(_ROUNDS):
                answer = solver(form.with_rows(rows.matrix(), np.array(rows.bounds)))
                if not self.correct(rows, answer.x):
                    break
            else:
                raise SolverError("no schedule was found whose gas flow keeps the pressure limits")
        return answer

    def _explain(self, window: Window, step: int, excess: Floats) -> str:
        gas, node = self._gas, int(excess.argmax())
        pressure = gas.solve(self._fed.value.T * self._model.base_power).pressures[step, node]
        return (
            f'gas node "{gas.nodes[node]}" is at {pressure:.4g} bar at {window.time(step)}, below min_pressure '
            f"{gas.min_pressure[node]:g}; widen a pipe, add a compressor, or give a load there a shed_cost"
        )
