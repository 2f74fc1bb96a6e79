"""Access to HiGHS and Clarabel for a program in conic form."""

import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, Self

import clarabel
import highspy
import numpy as np
from scipy import sparse

from gridcore.base.arrays import Bools, Floats, Ints
from gridcore.base.settings import Limit, Settings, Share
from gridcore.errors import SolverError
from optimization.solvers.interrupts import interruptibly

#: The gap of an answer without a bound. JSON has no infinity.
UNKNOWN_GAP = 1e6
#: By how much an answer may violate a constraint, as a share of its largest entry or of 1.
_RESIDUAL = 1e-5
#: Each thread keeps one HiGHS here between linear solves.
_spare = threading.local()
#: Devex pricing and no scaling are a fifth quicker on programs that are in per unit already.
_WARM_OPTIONS = {"presolve": "off", "simplex_dual_edge_weight_strategy": 1, "simplex_scale_strategy": 0}
#: A convex program with more entries than this can take a second, and is solved where Ctrl-C can end it.
_LONG_SOLVE = 30_000
_HEURISTICS = ("rens", "rins", "root_reduced_cost", "feasibility_jump")


class SolverSettings(Settings):
    """When the solvers stop: the config's `solver` keys."""

    #: The relative distance from the best possible cost at which a search may stop.
    gap: Share = 0.001
    #: Seconds for one schedule.
    time_limit: Limit = 120.0


class NoSolutionError(Exception):
    """The program is infeasible. Callers find out why before a user hears of it."""


class TimeLimitError(SolverError):
    """The time ran out before any schedule was found."""


@dataclass
class Budget:
    """The time that is left for one schedule, and how much of it went to the solvers."""

    settings: SolverSettings
    solver_seconds: float = 0.0
    _started: float = field(default_factory=time.perf_counter)

    @property
    def left(self) -> float:
        """The seconds until the time limit."""
        return max(self.settings.time_limit - (time.perf_counter() - self._started), 0.0)

    @contextmanager
    def keeping(self, share: float) -> Iterator[None]:
        """Hold back a share of the time that is left, until the `with` block ends."""
        kept = share * min(self.left, 1e9)
        self._started -= kept
        try:
            yield
        finally:
            self._started += kept

    def exhausted(self) -> TimeLimitError:
        """Return the error to raise when the time has run out without a schedule."""
        return TimeLimitError(
            f"the solver found no schedule within its time limit of {self.settings.time_limit:g} s; "
            "raise solver.time_limit"
        )


@dataclass(frozen=True, eq=False)
class ConicForm:
    """A program as the solvers take it: minimise `cost @ x`, subject to rows of `bound - matrix @ x`.

    The first `equalities` rows are zero, the next `inequalities` are non-negative, and the rest lie in second-order
    cones, whose first entry is at least the norm of the others.
    """

    cost: Floats
    matrix: sparse.csc_array
    bound: Floats
    equalities: int
    inequalities: int
    #: The size of each cone.
    cones: tuple[int, ...]
    #: By name, the numbers of some linear rows, in an array of any shape. An answer has their duals.
    named_rows: Mapping[str, Ints] = field(default_factory=dict)

    @property
    def linear_rows(self) -> int:
        return self.equalities + self.inequalities

    @property
    def cone_starts(self) -> Ints:
        """Where each cone begins, counted from the first row of the cones."""
        return np.cumsum((0, *self.cones[:-1]))

    def with_rows(self, rows: sparse.sparray, bound: Floats, *, equal: bool = False, name: str | None = None) -> Self:
        """Return the form with `rows @ x <= bound`, or `==`. Further columns of `rows` are variables without cost."""
        old, at = self.matrix.tocsr(), self.equalities
        old.resize((old.shape[0], rows.shape[1]))
        named_rows = {
            key: np.where(numbers < at, numbers, numbers + len(bound)) for key, numbers in self.named_rows.items()
        }
        if name is not None:
            named_rows[name] = at + np.arange(len(bound))
        return replace(
            self,
            cost=np.pad(self.cost, (0, rows.shape[1] - len(self.cost))),
            matrix=sparse.vstack([old[:at], rows, old[at:]], format="csc"),
            bound=np.insert(self.bound, at, bound),
            equalities=self.equalities + (len(bound) if equal else 0),
            inequalities=self.inequalities + (0 if equal else len(bound)),
            named_rows=named_rows,
        )

    def fixed(self, columns: Ints, values: Floats | Bools) -> Self:
        """Return the form with some variables held at these values."""
        return self.with_rows(sparse.eye_array(len(self.cost), format="csr")[columns], values.astype(float), equal=True)

    def without_cones(self) -> Self:
        rows = self.linear_rows
        return replace(self, matrix=self.matrix[:rows], bound=self.bound[:rows], cones=())

    def residual(self, x: Floats) -> float:
        """Return by how much `x` violates the constraints at worst."""
        slack = self.bound - self.matrix @ x
        violations = [np.abs(slack[: self.equalities]), -slack[self.equalities : self.linear_rows]]
        if self.cones:
            tail = slack[self.linear_rows :].copy()
            heads = tail[self.cone_starts]
            tail[self.cone_starts] = 0
            violations.append(np.sqrt(np.add.reduceat(tail**2, self.cone_starts)) - heads)
        return float(np.concatenate(violations).max(initial=0))


@dataclass(frozen=True, eq=False)
class Answer:
    """What a solver found for a `ConicForm`, in that form's units."""

    #: The value of each variable.
    x: Floats
    objective: float
    #: No answer is cheaper than this.
    bound: float
    timed_out: bool = False
    #: The dual variables of the cones.
    cone_duals: Floats | None = None
    #: For the form's `named_rows`, in their shapes: by how much the objective rises with a unit more of each row's
    #: bound. A search for binaries has none, until it is solved again with those fixed.
    duals: Mapping[str, Floats] = field(default_factory=dict)

    @property
    def gap(self) -> float:
        """How far the objective can be above the best possible one, as a share of it."""
        excess = self.objective - self.bound
        return 0.0 if excess <= 1e-6 else min(excess / max(abs(self.objective), 1e-6), UNKNOWN_GAP)


def solve_convex(form: ConicForm, budget: Budget) -> Answer:
    """Solve a program without binaries: by Clarabel if it has cones, and else by HiGHS."""
    return _clarabel(form, budget) if form.cones else solve_linear(form, budget)


def solve_linear(
    form: ConicForm,
    budget: Budget,
    binaries: Ints | None = None,
    gap: float = 0.0,
    *,
    heuristics: bool = True,
    tolerance: float = 0.0,
) -> Answer:
    """Solve a linear program, which is mixed-integer if `binaries` are given.

    A search then stops within the relative `gap` of its bound, or within the absolute `tolerance`.
    """
    if binaries is not None:
        # A search counts its time limit from its own start, and a linear solve from the solver's first use.
        options = {"mip_rel_gap": gap} | {f"mip_heuristic_run_{name}": heuristics for name in _HEURISTICS}
        options |= {"mip_abs_gap": tolerance} if tolerance else {}
        return _checked(form, _run(_load(highspy.Highs(), form, binaries, options), budget, {}, is_mixed=True), "HiGHS")
    # Making a solver adds a fifth to a small program's time. One that is cleared starts as cold as a new one.
    highs = _spare.__dict__.pop("highs", None) or highspy.Highs()
    try:
        answer = _run(_load(highs, form, None, {}), budget, form.named_rows, is_mixed=False)
    except (NoSolutionError, SolverError):  # but an interrupted one may still be running
        _keep_spare(highs)
        raise
    _keep_spare(highs)
    return _checked(form, answer, "HiGHS")


def _keep_spare(highs: highspy.Highs) -> None:
    highs.clearModel()
    _spare.highs = highs


class Resolver:
    """A linear program with further rows that grow and move. Each solve starts from the last one's basis."""

    def __init__(self, form: ConicForm) -> None:
        self._form = form
        self._highs = _load(highspy.Highs(), form, None, {})

    def solve(self, rows: sparse.csr_array, upper: Floats, budget: Budget, name: str = "further") -> Answer:
        """Solve with `rows @ x <= upper`, whose duals get this name. `rows` must begin with those of the last call."""
        highs, first = self._highs, len(self._form.bound)
        lower = np.full(len(upper), -np.inf)
        old = highs.getNumRow() - first
        highs.changeRowsBounds(old, np.arange(first, first + old, dtype=np.int32), lower[:old], upper[:old])
        new = rows[old:]
        starts, columns = new.indptr[:-1].astype(np.int32), new.indices.astype(np.int32)
        highs.addRows(new.shape[0], lower[old:], upper[old:], new.nnz, starts, columns, new.data)
        named_rows = {**self._form.named_rows, name: first + np.arange(len(upper))}
        return _checked(self._form, _run(highs, budget, named_rows, is_mixed=False), "HiGHS")

    def fix(self, columns: Ints, values: Floats | None) -> None:
        """Hold some variables at these values, or let them go."""
        free = np.full(len(columns), np.inf)
        lower, upper = (-free, free) if values is None else (values, values)
        self._highs.changeColsBounds(len(columns), columns.astype(np.int32), lower, upper)


class Basis(NamedTuple):
    """Which of a linear form's variables and rows are basic, and which at a bound: arrays of HiGHS's statuses."""

    columns: Any
    rows: Any

    @classmethod
    def of_slacks(cls, form: ConicForm) -> Self:
        statuses = highspy.HighsBasisStatus
        return cls(
            np.full(len(form.cost), statuses.kNonbasic, object), np.full(len(form.bound), statuses.kBasic, object)
        )


class WarmSolver:
    """Solves linear programs that differ only in their costs and bounds, each from the last one's basis.

    Rows with one entry become bounds of their variables, which leaves a third of the rows and nothing to presolve.
    Those rows have no duals. The first solve begins at `start`, which may be a guess that is no proper basis.
    """

    def __init__(self, form: ConicForm, start: Basis | None = None) -> None:
        self._form, self._start = form, start
        matrix = form.matrix.tocsr()
        matrix.eliminate_zeros()
        is_single = np.diff(matrix.indptr) == 1
        self._singles, self._rows = np.flatnonzero(is_single), np.flatnonzero(~is_single)
        self._columns, self._entries = (part[matrix.indptr[self._singles]] for part in (matrix.indices, matrix.data))
        self._matrix = matrix[self._rows]
        self._equalities = int((self._rows < form.equalities).sum())
        numbers = np.cumsum(~is_single) - 1
        self._named_rows = {name: numbers[rows] for name, rows in form.named_rows.items() if not is_single[rows].any()}
        self._highs: highspy.Highs | None = None
        self._last: tuple[Floats, ...] = ()

    def solve(self, form: ConicForm, budget: Budget) -> Answer:
        """Solve a form with the first one's matrix, and with its bounds in all rows that have several entries."""
        limits = form.bound[self._singles] / self._entries
        is_equality = self._singles < form.equalities
        lower, upper = np.full(len(form.cost), -np.inf), np.full(len(form.cost), np.inf)
        from_below, from_above = (self._entries < 0) | is_equality, (self._entries > 0) | is_equality
        np.maximum.at(lower, self._columns[from_below], limits[from_below])
        np.minimum.at(upper, self._columns[from_above], limits[from_above])
        if (lower > upper + _RESIDUAL).any():
            raise NoSolutionError
        lower = np.minimum(lower, upper)
        if self._highs is None:
            bound = form.bound[self._rows]
            rest = ConicForm(
                cost=form.cost,
                matrix=self._matrix.tocsc(),
                bound=bound,
                equalities=self._equalities,
                inequalities=len(bound) - self._equalities,
                cones=(),
            )
            self._highs = _load(highspy.Highs(), rest, None, _WARM_OPTIONS, (lower, upper))
            if self._start:
                basis = highspy.HighsBasis()
                basis.col_status, basis.row_status = self._start.columns.tolist(), self._start.rows[self._rows].tolist()
                basis.alien = True
                self._highs.setBasis(basis)
        else:
            changed = np.flatnonzero((np.array([form.cost, lower, upper]) != self._last).any(axis=0)).astype(np.int32)
            self._highs.changeColsCost(len(changed), changed, form.cost[changed])
            self._highs.changeColsBounds(len(changed), changed, lower[changed], upper[changed])
        self._last = form.cost, lower, upper
        return _checked(form, _run(self._highs, budget, self._named_rows, is_mixed=False), "HiGHS")

    @property
    def basis(self) -> Basis:
        """That of the last answer."""
        assert self._highs is not None
        found, basis = self._highs.getBasis(), Basis.of_slacks(self._form)
        basis.columns[:], basis.rows[self._rows] = found.col_status, found.row_status
        return basis


def _load(
    highs: highspy.Highs,
    form: ConicForm,
    binaries: Ints | None,
    options: Mapping[str, object],
    bounds: tuple[Floats, Floats] | None = None,
) -> highspy.Highs:
    """Hand a linear form to HiGHS. `bounds` are the variables' lower and upper ones, by default infinite."""
    rows, columns = form.matrix.shape
    lower, upper = bounds or (np.full(columns, -np.inf), np.full(columns, np.inf))
    kinds = np.zeros(columns, dtype=np.int32)
    if binaries is not None:
        lower[binaries], upper[binaries], kinds[binaries] = 0, 1, 1
    row_lower = np.where(np.arange(rows) < form.equalities, form.bound, -np.inf)
    for option, value in {"output_flag": False, **options}.items():
        if highs.setOptionValue(option, value) == highspy.HighsStatus.kError:
            raise SolverError(f"HiGHS {highs.version()} refuses the option {option}={value}")
    matrix = form.matrix
    # HiGHS takes these by position only: the sizes and the layout, the costs and bounds, then the matrix.
    status = highs.passModel(
        *(columns, rows, matrix.nnz, int(highspy.MatrixFormat.kColwise), int(highspy.ObjSense.kMinimize), 0.0),
        *(form.cost, lower, upper, row_lower, form.bound),
        *(matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data, kinds),
    )
    if status == highspy.HighsStatus.kError:
        raise SolverError("HiGHS refuses the program; look for a limit or a price above 1e15, or one that is no number")
    return highs


def _run(highs: highspy.Highs, budget: Budget, named_rows: Mapping[str, Ints], *, is_mixed: bool) -> Answer:
    if not budget.left:
        raise budget.exhausted()
    started = time.perf_counter()
    highs.setOptionValue("time_limit", highs.getRunTime() + budget.left)
    if is_mixed or highs.getNumNz() > _LONG_SOLVE:
        interruptibly(partial(_run_in_a_thread, highs), partial(highs.setOptionValue, "time_limit", 0.0))
    else:
        highs.run()
    budget.solver_seconds += time.perf_counter() - started

    status, info, statuses = highs.getModelStatus(), highs.getInfo(), highspy.HighsModelStatus
    if status in (statuses.kInfeasible, statuses.kUnboundedOrInfeasible):
        raise NoSolutionError
    timed_out = status == statuses.kTimeLimit
    if timed_out and (not is_mixed or info.primal_solution_status != highspy.kSolutionStatusFeasible):
        raise budget.exhausted()
    if not timed_out and status != statuses.kOptimal:
        raise SolverError(f"HiGHS stopped with the status {highs.modelStatusToString(status)}")
    objective = info.objective_function_value
    bound = info.mip_dual_bound if is_mixed else objective
    solution = highs.getSolution()
    duals = _by_name(np.array(solution.row_dual), named_rows) if named_rows else {}
    return Answer(np.array(solution.col_value), objective, bound, timed_out, duals=duals)


def _run_in_a_thread(highs: highspy.Highs) -> None:
    highs.run()
    highs.resetThreadScheduler(False)  # its workers belong to this thread, and can deadlock Windows when that ends


def _by_name(duals: Floats, named_rows: Mapping[str, Ints]) -> dict[str, Floats]:
    return {name: duals[rows] for name, rows in named_rows.items()}


def solve_quadratic(form: ConicForm, squares: Floats, budget: Budget) -> Answer:
    """Solve a program without binaries, with `squares @ x ** 2` added to its cost."""
    return _clarabel(form, budget, squares, refine=True)


def _clarabel(form: ConicForm, budget: Budget, squares: Floats | None = None, *, refine: bool = False) -> Answer:
    """Solve by Clarabel.

    Refining each linear solve takes a third of the time and seldom matters, so it is left to a second try.
    """
    if not budget.left:
        raise budget.exhausted()
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.time_limit = budget.left
    settings.max_threads = 1
    settings.iterative_refinement_enable = refine
    cones = [clarabel.ZeroConeT(form.equalities), clarabel.NonnegativeConeT(form.inequalities)]
    cones += map(clarabel.SecondOrderConeT, form.cones)
    size = len(form.cost)
    quadratic = sparse.csc_array((size, size) if squares is None else sparse.diags_array(2 * squares))
    started = time.perf_counter()
    solver = clarabel.DefaultSolver(quadratic, form.cost, form.matrix, form.bound, cones, settings)
    if form.matrix.nnz > _LONG_SOLVE:
        stopped = threading.Event()
        solver.set_termination_callback(lambda _: stopped.is_set())
        result = interruptibly(solver.solve, stopped.set)
    else:
        result = solver.solve()
    budget.solver_seconds += time.perf_counter() - started

    status = str(result.status)
    if not refine and status not in ("Solved", "PrimalInfeasible", "MaxTime"):
        return _clarabel(form, budget, refine=True)
    if status in ("PrimalInfeasible", "AlmostPrimalInfeasible"):
        raise NoSolutionError
    if status == "MaxTime":
        raise budget.exhausted()
    if status not in ("Solved", "AlmostSolved"):
        raise SolverError(f"Clarabel stopped with the status {status}")
    multipliers = np.array(result.z)
    answer = Answer(
        np.array(result.x),
        objective=result.obj_val,
        bound=result.obj_val,
        cone_duals=multipliers[form.linear_rows :],
        duals=_by_name(-multipliers, form.named_rows),
    )
    return _checked(form, answer, "Clarabel")


def _checked(form: ConicForm, answer: Answer, solver: str) -> Answer:
    """Return the answer if it meets the constraints. One with NaN does not."""
    if not (residual := form.residual(answer.x)) <= _RESIDUAL * max(np.abs(answer.x).max(), 1):
        raise SolverError(f"the answer of {solver} breaks a constraint by {residual:.2g} per unit")
    return answer
