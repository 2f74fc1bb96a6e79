"""A CVXPY program that is built once for a shape of window, and refreshed with each window's numbers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, Literal, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from gridcore.base.arrays import Floats, Ints
from gridcore.cases.case import Case
from optimization.formulation.extensive_form import stack
from optimization.formulation.template import Template
from optimization.formulation.window import Tree, Window
from optimization.solvers.conic import ConicForm
from optimization.solvers.mixed_integer import Choices
from optimization.solvers.rounding import DiscreteSteps

#: A cost, in units of the price level, that only decides between answers that are equal in money.
TIE = 2e-5
#: The cost of a unit of energy that is not served, when limits may be broken.
VIOLATION_PRICE = 1000.0
#: For `never_both`: the relaxation is likely to break the rule, so the first search has its binary.
PRESSING = 2
#: The straight pieces of a quadratic cost. They are above it by at most 1 / (4 * 32 ** 2) of its largest value.
_PIECES = 32

Getter = Callable[[Window], Any]
Explanation = Callable[[Window, int, Floats], str]
#: What a breach makes of a schedule: none at all, one with a warning, or one that is not at fault.
Verdict = Literal["infeasible", "warning", "excused"]


@dataclass(frozen=True, eq=False)
class SoftConstraint:
    """A variable, with steps along its last axis, that says by how much a limit is broken."""

    amount: cp.Variable
    #: Returns the message for a step, given that step's amounts.
    explain: Explanation
    verdict: Verdict


class Shape(NamedTuple):
    """What a program depends on, besides the numbers of its windows."""

    steps: int
    base_power: float
    #: Commitment and position are given, and the plan guides what is left at the window's end.
    intraday: bool
    #: Limits may be broken at a high price, so that there always is an answer.
    soft: bool
    #: There are several scenarios.
    uncertain: bool
    #: The commitment is given.
    committed: bool
    #: Lines must keep their emergency ratings whichever other one is lost.
    secure: bool
    #: For how many steps a store must be able to keep up its reserve. 0 if none is held.
    endurance: int = 0


class Model:
    """One scenario's program, which `compile` repeats for each scenario.

    Power is in units of `base_power`, and money in `base_power` hours at the window's price level.
    """

    def __init__(self, case: Case, shape: Shape) -> None:
        self.case, self.step_h = case, case.step_h
        self.steps, self.base_power, self.intraday, self.soft, self.uncertain, self.committed = shape[:6]
        self.secure, self.endurance = shape.secure, shape.endurance
        self.nothing = cp.Constant(np.zeros(self.steps))
        #: For each step of each scenario in turn, its weight in the compiled objective.
        self.step_weights: Floats = np.ones(self.steps)
        #: Those of these steps whose answer the variables hold.
        self.adopted = slice(self.steps)
        self.violations: list[SoftConstraint] = []
        self._constraints: list[cp.Constraint] = []
        self._cones: list[cp.Expression] = []
        self._costs: list[cp.Expression] = []
        self._preferences: list[cp.Expression] = []
        self._squares: list[tuple[Getter, Getter]] = []
        self._common: dict[str, cp.Variable] = {}
        self._data: list[tuple[cp.Parameter, Getter]] = []
        self._binaries: list[cp.Variable] = []
        self._ladders: list[tuple[cp.Variable, Getter]] = []
        self._exclusive: list[tuple[cp.Variable, cp.Variable, Getter]] = []
        self._avoided: list[tuple[cp.Variable, float]] = []
        self._shared: list[tuple[cp.Variable, slice]] = []
        self._numbers: list[Floats] = []
        self._places: Ints = np.zeros((1, 0), dtype=int)

    def data(self, getter: Getter, size: int | tuple[int, int] | None = None) -> cp.Parameter:
        """Return a parameter with a value for each step, which `getter` takes from the window."""
        self._data.append((cp.Parameter(size or self.steps), getter))
        return self._data[-1][0]

    def power(self, getter: Getter, size: int | None = None) -> cp.Parameter:
        """Return a parameter for a power or an energy in the case's units."""
        return self.data(lambda window: getter(window) / self.base_power, size)

    def price(self, getter: Getter, size: int | None = None) -> cp.Parameter:
        return self.data(lambda window: getter(window) / window.price_level, size)

    def variable(self, lower: Any = None, upper: Any = None, shape: int | tuple[int, int] | None = None) -> cp.Variable:
        variable = cp.Variable(shape or self.steps)
        if lower is not None:
            self.require(variable >= lower)
        if upper is not None:
            self.require(variable <= upper)
        return variable

    def common(self, name: str, rows: int | None = None) -> cp.Variable:
        """Return the variable by which several devices' formulations are tied together."""
        return self._common.setdefault(name, self.variable(shape=(rows, self.steps) if rows else None))

    def define(self, name: str, value: Any) -> None:
        """Say what a common variable is, if any device uses it."""
        if name in self._common:
            self.require(self._common[name] == value)

    def in_order(self, full: Any, is_pressing: Sequence[bool], matters: Getter = lambda _: True) -> list[cp.Variable]:
        """Return how far some pieces are filled, from 0 to `full`. Each begins only once the one before is full.

        `is_pressing` says for each bend between two whether the relaxation gains by ignoring it.
        """
        fills = [self.variable(0, full)]

        def limits(level: int, window: Window) -> tuple[float, float, Any]:
            return self.base_power, self.base_power, level * matters(window)

        for pressing in is_pressing:
            rest = self.variable()
            self.require(rest == full - fills[-1])
            fills.append(self.variable(0, fills[-1]))
            self.never_both(rest, fills[-1], partial(limits, PRESSING if pressing else 1))
        self.avoid(*fills, weight=0.01)
        return fills

    def binary(self, shape: int | tuple[int, int] | None = None) -> cp.Variable:
        self._binaries.append(self.variable(0, 1, shape))
        return self._binaries[-1]

    def ladder(self, rungs: int, limits: Getter) -> cp.Variable:
        """Return binaries of shape (rungs, steps) that fill from the first rung on.

        `limits` gives how many are filled before the window, and how many moves are left, for rounding.
        """
        filled = self.binary((rungs, self.steps))
        if rungs > 1:
            self.require(filled[1:] <= filled[:-1])
        self._ladders.append((filled, limits))
        return filled

    def violation(
        self,
        weight: float,
        explain: Explanation,
        upper: Any = None,
        rows: int | None = None,
        *,
        verdict: Verdict = "infeasible",
    ) -> cp.Variable | float:
        """Return the amount by which a limit is broken in each step: 0 unless the model is elastic."""
        if not self.soft:
            return 0.0
        amount = self.variable(0, upper, (rows, self.steps) if rows else None)
        self.violations.append(SoftConstraint(amount, explain, verdict))
        # Breaches get slightly cheaper with time, so the first one is the first that cannot be avoided.
        self.pay(cp.sum(amount @ (weight * self.step_h * np.linspace(1.02, 1, self.steps))))
        return amount

    def require(self, *constraints: cp.Constraint) -> None:
        self._constraints += constraints

    def require_norm(self, length: cp.Expression, *parts: cp.Expression) -> None:
        """Require, entry by entry, that the norm of the parts is at most `length`."""
        self._cones.append(cp.vstack([cp.vec(each, order="F") for each in (length, *parts)]))

    def pay(self, cost: cp.Expression) -> None:
        self._costs.append(cost)

    def pay_energy(self, price: Any, power: cp.Expression) -> None:
        self.pay(self.step_h * cp.sum(cp.multiply(price, power)))

    def pay_squared(self, powers: Sequence[cp.Expression], coefficient: Getter, top: Getter) -> None:
        """Pay for the square of the largest of some powers and 0, in straight pieces from 0 to `top`."""
        pieces = self.variable(0, shape=(_PIECES, self.steps))
        slopes = self.data(
            lambda w: np.outer(np.arange(1, 2 * _PIECES, 2), coefficient(w) * top(w) / _PIECES / w.price_level),
            pieces.shape,
        )
        self.require(pieces[:-1] <= self.power(lambda w: top(w) / _PIECES)[None])
        self.require(*(cp.sum(pieces, axis=0) >= power for power in powers))
        self.pay_energy(slopes, pieces)
        self._squares.append((coefficient, top))

    def piecewise_error(self, window: Window) -> float:
        """Return by how much money those pieces can be above their squares."""
        above = (coefficient(window) * (top(window) / _PIECES) ** 2 / 4 for coefficient, top in self._squares)
        return float(sum(above, np.zeros(self.steps)).sum()) * self.step_h

    def prefer(self, cost: cp.Expression) -> None:
        """Add a cost that is no money paid in the window."""
        self._preferences.append(cost)
        self.pay(cost)

    @property
    def preferences(self) -> float:
        """What `prefer` adds in the adopted answer."""
        return sum(float(each.value) for each in self._preferences)

    def avoid(self, *powers: cp.Variable, weight: float = 1) -> None:
        """Among answers that are equal in money, prefer those with less of these. No measure of risk sees that."""
        self._avoided += [(power, weight * TIE * self.step_h) for power in powers]

    def never_both(self, first: cp.Variable, second: cp.Variable, limits: Getter) -> None:
        """Allow only one of two powers at a time.

        `limits` gives the two upper limits, and whether the rule matters in each step, or is `PRESSING`.
        """
        self._exclusive.append((first, second, limits))

    def decide_ahead(self, *variables: cp.Variable) -> None:
        """Give the variables the same values in every scenario."""
        self._shared += [(variable, slice(None)) for variable in variables]

    def decide_before_reading(self, *variables: cp.Variable) -> None:
        """Give the variables the same value in every scenario in an intraday window's first step.

        That holds while the grid can take up the error. Where it cannot, the simulator moves these devices too.
        """
        if self.intraday and self.case.grid and not self.soft:
            self._shared += [(variable, slice(1)) for variable in variables]

    def previous(self, values: cp.Expression, first: cp.Expression) -> cp.Expression:
        """Return each step's value one step earlier, where `first` comes before the window."""
        return first if self.steps == 1 else cp.hstack([first, values[:-1]])

    def recent(self, steps: int) -> sparse.dia_array:
        """Return the matrix that sums over so many steps, up to and with each."""
        length = min(max(steps, 1), self.steps)
        return sparse.diags_array([1.0] * length, offsets=-np.arange(length), shape=(self.steps, self.steps))

    def compile(self, tree: Tree) -> tuple[ConicForm, Choices]:
        """Return the program for some scenarios. Only the first call does the work of canonicalising it."""
        self._numbers = [self._numbers_of(window) for window in tree.windows]
        parts = [self._compile(scenario, window) for scenario, window in enumerate(tree.windows)]
        shared = np.zeros(len(parts[0][0].cost), dtype=bool)
        for variable, steps in self._shared:
            shared[self._own_columns(variable)[..., steps]] = True
        # Weights of 1 on average keep the costs that break ties above the solvers' tolerances.
        weights = tree.weights * len(parts)
        self.step_weights = weights.repeat(self.steps)
        form, choices, self._places = stack(parts, shared, weights, tree.risk)
        for power, cost in self._avoided:
            form.cost[self.columns(power)] += cost * self.step_weights
        return form, choices

    def tie_costs(self, x: Floats) -> float:
        """Return the part of an answer's objective that `avoid` adds."""
        return sum(float(cost * self.step_weights @ x[self.columns(power)]) for power, cost in self._avoided)

    @cached_property
    def _template(self) -> Template:
        # CVXPY wants a value for each parameter while it compiles, and does not keep it.
        for parameter, _ in self._data:
            parameter.save_value(np.ones(parameter.shape))
        return Template(sum(self._costs), self._constraints, self._cones, [parameter for parameter, _ in self._data])

    @cached_property
    def _spans(self) -> list[tuple[slice, tuple[int, ...]]]:
        """Where each parameter is among the numbers, and its shape."""
        ends = self._template.starts.tolist()
        return [(slice(*own), parameter.shape) for own, (parameter, _) in zip(pairwise(ends), self._data, strict=True)]

    def _numbers_of(self, window: Window) -> Floats:
        numbers = np.ones(self._template.starts[-1] + 1)
        for (span, shape), (_, getter) in zip(self._spans, self._data, strict=True):
            numbers[span].reshape(shape)[...] = getter(window)
        return numbers

    def _compile(self, scenario: int, window: Window) -> tuple[ConicForm, Choices]:
        form = self._template.form(self._numbers[scenario])
        pairs, limits = [np.zeros((2, 0), dtype=int)], [np.zeros((3, 0))]
        for first, second, getter in self._exclusive:
            own = np.empty((3, self.steps))
            own[0], own[1], own[2] = getter(window)
            matters, own[:2], own[2] = own[2] > 0, own[:2] / self.base_power, own[2] == PRESSING
            pairs.append(np.array([self._own_columns(first), self._own_columns(second)])[:, matters])
            limits.append(own[:, matters])
        binaries = np.concatenate([pairs[0][0], *(self._own_columns(variable).ravel() for variable in self._binaries)])
        ladders = tuple(
            DiscreteSteps(self._own_columns(variable), *getter(window)) for variable, getter in self._ladders
        )
        fines = np.concatenate([binaries[:0], *(self._own_columns(each.amount).ravel() for each in self.violations)])
        return form, Choices(binaries, np.hstack(pairs), np.hstack(limits), fines, ladders)

    def _own_columns(self, variable: cp.Variable) -> Ints:
        return self._template.columns(variable)

    def columns(self, variable: cp.Variable) -> Ints:
        """Return where a variable's entries are in the compiled program, with the scenarios' steps in turn."""
        own = self._own_columns(variable)
        return own if len(self._places) == 1 else np.concatenate(self._places[:, own], axis=-1)

    def values(self, parameter: cp.Parameter) -> Floats:
        """Return a parameter's numbers, with the scenarios' steps in turn."""
        place = next(place for place, (own, _) in enumerate(self._data) if own is parameter)
        span, shape = self._spans[place]
        return np.concatenate([own[span].reshape(shape) for own in self._numbers], axis=-1)

    def adopt(self, x: Floats, scenario: int) -> None:
        """Give the variables one scenario's values in an answer, so that expressions can be evaluated."""
        for (span, shape), (parameter, _) in zip(self._spans, self._data, strict=True):
            parameter.save_value(self._numbers[scenario][span].reshape(shape))
        self.adopted, own = slice(scenario * self.steps, (scenario + 1) * self.steps), x[self._places[scenario]]
        # An interior-point solver only approaches 0.
        cleaned = np.where(np.abs(own) < 1e-6, 0.0, own)
        for variable in self._template.variables:
            variable.save_value(cleaned[self._own_columns(variable)])
