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
from optimization.formulation.extensive_form import ExtensiveForm, stack
from optimization.formulation.products import weighted_sum
from optimization.formulation.shape import Shape
from optimization.formulation.sizes import HOURS_PER_YEAR
from optimization.formulation.template import Template
from optimization.formulation.window import Tree, Window
from optimization.solvers.mixed_integer import Choices
from optimization.solvers.rounding import DiscreteSteps

#: A cost, in units of the price level, that only decides between answers that are equal in money.
TIE = 2e-5
#: In units of the highest price, the cost of a unit of energy that is not served, where constraints are soft.
VIOLATION_PRICE = 1000.0
#: For `never_both`: the relaxation is likely to break the rule, so the first search has its binary.
PRESSING = 2
#: The name of the rows that balance electricity, with what is fed on their left side: of shape (steps,), or on a
#: radial network (buses, steps).
BALANCE = "balance"
#: The name of the row that holds a model's `leeway` at 0.
LEEWAY = "leeway"
#: The straight pieces of a quadratic cost. They are above it by at most 1 / (4 * 32 ** 2) of its largest value.
_PIECES = 32
#: A search through one day of hours is quick, however close its choices are.
_FEW_STEPS = 25

#: It takes a parameter's numbers from a window.
Getter = Callable[[Window], Any]
#: It returns the message for a violation, given the window, the step and that step's amounts.
Explanation = Callable[[Window, int, Floats], str]
#: What a violation makes of a schedule: none at all, one with a warning, or one that is not at fault.
Verdict = Literal["infeasible", "warning", "excused"]


@dataclass(frozen=True, eq=False)
class SoftConstraint:
    """A limit that may be broken at a price."""

    #: By how much it is broken, with steps along the last axis.
    amount: cp.Variable
    explain: Explanation
    verdict: Verdict


class _Exclusion(NamedTuple):
    first: cp.Variable
    second: cp.Variable
    limits: Getter


class Model:
    """One scenario's program, to which each device adds its part, and which `compile` repeats for each scenario.

    Power is in units of `base_power`, energy in that times hours, and money in that energy at the window's price
    level. Variables and parameters have the shape (steps,) unless they are given another.
    """

    def __init__(self, case: Case, shape: Shape) -> None:
        self.case, self.shape, self.step_h = case, shape, case.step_h
        self.steps, self.base_power = shape.steps, shape.base_power
        self.nothing = cp.Constant(np.zeros(self.steps))
        #: For each step of each scenario in turn, its weight in the compiled objective.
        self.step_weights: Floats = np.ones(self.steps)
        #: Those of these steps whose answer the variables hold.
        self.adopted = slice(self.steps)
        self.soft_constraints: list[SoftConstraint] = []
        #: By device and key, the sizes that are chosen, in the case's units.
        self.sizes: dict[tuple[str, str], cp.Expression] = {}
        self._constraints: list[cp.Constraint] = []
        self._named: dict[str, cp.Constraint] = {}
        self._cones: list[cp.Expression] = []
        self._costs: list[cp.Expression] = []
        self._preferences: list[cp.Expression] = []
        self._squares: list[tuple[Getter, Getter]] = []
        self._common: dict[str, cp.Variable] = {}
        self._data: list[tuple[cp.Parameter, Getter]] = []
        self._binaries: list[cp.Variable] = []
        self._discrete_steps: list[tuple[cp.Variable, Getter]] = []
        self._exclusions: list[_Exclusion] = []
        self._avoided: list[tuple[cp.Variable, float]] = []
        self._shared: list[tuple[cp.Variable, slice]] = []
        self._has_close_choices = False
        self._numbers: list[Floats] = []
        self._places: Ints = np.zeros((1, 0), dtype=int)

    def data(self, getter: Getter, size: int | tuple[int, int] | None = None) -> cp.Parameter:
        """Return a parameter whose numbers `getter` takes from the window."""
        self._data.append((cp.Parameter(size or self.steps), getter))
        return self._data[-1][0]

    def power(self, getter: Getter, size: int | None = None) -> cp.Parameter:
        """Return a parameter for a power or an energy that `getter` gives in the case's units."""
        return self.data(lambda window: getter(window) / self.base_power, size)

    def price(self, getter: Getter, size: int | None = None) -> cp.Parameter:
        """Return a parameter for a price that `getter` gives in the case's units."""
        return self.data(lambda window: getter(window) / window.price_level, size)

    def by_length(self, factor: Callable[[Any], Any], values: cp.Expression) -> cp.Expression:
        """Return values times a factor that depends on each step's length in hours."""
        if self.shape.has_blocks:
            return cp.multiply(self.data(lambda window: factor(window.hours)), values)
        return factor(self.step_h) * values

    def energy(self, power: cp.Expression) -> cp.Expression:
        """Return the energy of a power in each step."""
        return self.by_length(lambda hours: hours, power)

    def size(self, device: str, key: str) -> cp.Expression | float:
        """Return a size of a device in the case's units: the stated one, or a variable if the solve invests in it.

        All scenarios share that variable, and the window pays its share of the annual cost.
        """
        chosen = [item for item in self.shape.investments if (item.device, item.key) == (device, key)]
        if not chosen:
            return getattr(self.case.devices[device], key)
        if (device, key) not in self.sizes:
            investment = chosen[0]
            share = self.variable(investment.lowest / investment.highest, 1, shape=1)
            self.decide_ahead(share)
            hourly = investment.annual_cost * investment.highest / HOURS_PER_YEAR / self.base_power
            self.prefer(self.price(lambda w: hourly * np.broadcast_to(w.hours, w.steps).sum(), 1) @ share)
            self.sizes[device, key] = investment.highest * share[0]
        return self.sizes[device, key]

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

    @cached_property
    def leeway(self) -> cp.Expression:
        """A power that is 0, until a search for bands frees it in the first step.

        It lifts the limits that depend on that step's readings. The simulator keeps those, and bands need not.
        """
        if not self.shape.has_bands:
            return self.nothing
        first = self.variable(0, shape=1)
        self.require(first <= 0, name=LEEWAY)
        return np.eye(self.steps, 1) @ first

    def in_order(self, full: Any, is_pressing: Sequence[bool], matters: Getter = lambda _: True) -> list[cp.Variable]:
        """Return how far some pieces are filled, from 0 to `full`. Each begins only once the one before is full.

        `is_pressing` says for each bend between two whether the relaxation gains by ignoring it.
        """
        fills = [self.variable(0, full)]

        def limits(level: int, window: Window) -> tuple[float, float, Any]:
            return self.base_power, self.base_power, np.where(matters(window), level, 0)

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

    @property
    def binary_count(self) -> int:
        return sum(variable.size for variable in self._binaries)

    def discrete_steps(self, positions: int, limits: Getter) -> cp.Variable:
        """Return binaries of shape (positions, steps), each at most the one before, whose sum is a whole position.

        `limits` gives the position before the window and the number of moves that are left, for rounding.
        """
        reached = self.binary((positions, self.steps))
        if positions > 1:
            self.require(reached[1:] <= reached[:-1])
        self._discrete_steps.append((reached, limits))
        return reached

    def violation(
        self,
        price: float,
        explain: Explanation,
        upper: Any = None,
        rows: int | None = None,
        *,
        verdict: Verdict = "infeasible",
    ) -> cp.Variable | float:
        """Return the amount by which a limit is broken in each step: 0 unless the constraints are soft."""
        if not self.shape.soft:
            return 0.0
        amount = self.variable(0, upper, (rows, self.steps) if rows else None)
        self.soft_constraints.append(SoftConstraint(amount, explain, verdict))
        # Violations get slightly cheaper with time, so the first one is the first that cannot be avoided.
        fines = price * self.step_h * np.linspace(1.02, 1, self.steps)
        self.pay(cp.sum(amount @ self.data(lambda w: fines * (w.price_scale.highest / w.price_level))))
        return amount

    def require(self, *constraints: cp.Constraint, name: str | None = None) -> None:
        """Add linear constraints.

        With a `name`, there is one, and an answer has its duals under that name: by how much the objective rises
        with each unit that is added to the larger side of an inequality, or to the right side of an equality.
        """
        self._constraints += constraints
        if name is not None:
            (self._named[name],) = constraints

    def require_norm(self, length: cp.Expression, *parts: cp.Expression) -> None:
        """Require, entry by entry, that the norm of the parts is at most `length`."""
        self._cones.append(cp.vstack([cp.vec(part, order="F") for part in (length, *parts)]))

    def pay(self, cost: cp.Expression) -> None:
        self._costs.append(cost)

    def pay_energy(self, price: cp.Parameter | float, power: cp.Expression) -> None:
        """Pay a price for the energy of a power in each step."""
        if not self.shape.has_blocks:
            self.pay(self.step_h * weighted_sum(price, power))
            return
        # CVXPY cannot compile a product of two parameters, so the lengths go into the price's numbers.
        getter = self._data[self._number_of(price)][1] if isinstance(price, cp.Parameter) else lambda _: price
        self.pay(weighted_sum(self.data(lambda w: w.hours * getter(w), power.shape), power))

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
        return sum(float(cost.value) for cost in self._preferences)

    def avoid(self, *powers: cp.Variable, weight: float = 1) -> None:
        """Among answers that are equal in money, prefer those with less of these. No measure of risk sees that."""
        self._avoided += [(power, weight * TIE * self.step_h) for power in powers]

    def never_both(self, first: cp.Variable, second: cp.Variable, limits: Getter, *, binds_now: bool = False) -> None:
        """Allow only one of two powers at a time.

        `limits` gives the two upper limits, and whether the rule matters in each step, or is `PRESSING`. A relaxed
        program leaves the rule out, except in the first step if it `binds_now`.
        """

        def in_first_step(window: Window) -> tuple[Any, Any, Any]:
            most_first, most_second, matters = limits(window)
            return most_first, most_second, matters * (np.arange(self.steps) == 0)

        if not self.shape.relaxed:
            self._exclusions.append(_Exclusion(first, second, limits))
        elif binds_now:
            self._exclusions.append(_Exclusion(first, second, in_first_step))

    def expect_close_choices(self) -> None:
        """Note that there are many choices of nearly equal cost, such as the steps in which a charger runs.

        Proving the best to a share of a bill near 0 takes minutes. So the gap becomes a share of `energy_worth`.
        """
        self._has_close_choices = self.steps > _FEW_STEPS or self.shape.uncertain

    def decide_ahead(self, *variables: cp.Variable) -> None:
        """Give the variables the same values in every scenario."""
        self._shared += [(variable, slice(None)) for variable in variables]

    def decide_before_reading(self, *variables: cp.Variable) -> None:
        """Give the variables the same value in every scenario in the first step, if the window shares that.

        That holds while the grid can take up the error. Where it cannot, the simulator moves these devices too.
        """
        if self.shape.shares_first_step and self.case.grid and not self.shape.soft:
            self._shared += [(variable, slice(1)) for variable in variables]

    def previous(self, values: cp.Expression, first: cp.Expression) -> cp.Expression:
        """Return each step's value one step earlier, where `first` comes before the window."""
        return first if self.steps == 1 else cp.hstack([first, values[:-1]])

    def recent(self, steps: int) -> sparse.dia_array:
        """Return the matrix that sums over so many steps, up to and with each."""
        length = min(max(steps, 1), self.steps)
        return sparse.diags_array([1.0] * length, offsets=-np.arange(length), shape=(self.steps, self.steps))

    @property
    def days(self) -> list[slice]:
        """The steps of each calendar day, for limits that hold by the day. Only the first has begun."""
        return [slice(*ends) for ends in pairwise((0, *self.shape.day_starts, self.steps))]

    def compile(self, tree: Tree) -> ExtensiveForm:
        """Return the program for some scenarios. Only the first call does the work of canonicalising it."""
        self._numbers = [self._numbers_of(window) for window in tree.windows]
        parts = [
            (self._template.form(numbers), self._choices(window))
            for numbers, window in zip(self._numbers, tree.windows, strict=True)
        ]
        shared = np.zeros(len(parts[0][0].cost), dtype=bool)
        for variable, steps in self._shared:
            shared[self._template.columns(variable)[..., steps]] = True
        # Weights of 1 on average keep the costs that break ties above the solvers' tolerances.
        weights = tree.weights * len(parts)
        self.step_weights = weights.repeat(self.steps)
        joint = stack(parts, shared, weights, tree.risk)
        self._places = joint.places
        for power, cost in self._avoided:
            joint.form.cost[self.columns(power)] += cost * self.step_weights
        return joint

    def tie_costs(self, x: Floats) -> float:
        """Return the part of an answer's objective that `avoid` adds."""
        return sum(float(cost * self.step_weights @ x[self.columns(power)]) for power, cost in self._avoided)

    @cached_property
    def _template(self) -> Template:
        parameters = [parameter for parameter, _ in self._data]
        # CVXPY wants a value for each parameter while it compiles, and does not keep it.
        for parameter in parameters:
            parameter.save_value(np.ones(parameter.shape))
        return Template(sum(self._costs), self._constraints, self._cones, parameters, self._named)

    @cached_property
    def _spans(self) -> list[tuple[slice, tuple[int, ...]]]:
        """Where each parameter is among the numbers, and its shape."""
        spans = (slice(*ends) for ends in pairwise(self._template.starts.tolist()))
        return [(span, parameter.shape) for span, (parameter, _) in zip(spans, self._data, strict=True)]

    def _number_of(self, parameter: cp.Parameter) -> int:
        return next(number for number, (candidate, _) in enumerate(self._data) if candidate is parameter)

    def _numbers_of(self, window: Window) -> Floats:
        numbers = np.ones(self._template.starts[-1] + 1)
        for (span, shape), (_, getter) in zip(self._spans, self._data, strict=True):
            numbers[span].reshape(shape)[...] = getter(window)
        return numbers

    def _choices(self, window: Window) -> Choices:
        """Return one scenario's discrete decisions, in its own columns."""
        columns, none = self._template.columns, np.zeros(0, dtype=int)
        pairs, limits = [np.zeros((2, 0), dtype=int)], [np.zeros((3, 0))]
        for first, second, getter in self._exclusions:
            table = np.empty((3, self.steps))
            table[0], table[1], table[2] = getter(window)
            matters = (table[2] > 0) & (window.hours >= self.step_h)
            table[:2] /= self.base_power
            table[2] = table[2] == PRESSING
            pairs.append(np.array([columns(first), columns(second)])[:, matters])
            limits.append(table[:, matters])
        return Choices(
            binaries=np.concatenate([none, *(columns(variable).ravel() for variable in self._binaries)]),
            pairs=np.hstack(pairs),
            limits=np.hstack(limits),
            fines=np.concatenate([none, *(columns(soft.amount).ravel() for soft in self.soft_constraints)]),
            scale=window.energy_worth / window.price_level / self.base_power if self._has_close_choices else 0.0,
            discrete_steps=tuple(
                DiscreteSteps(columns(variable), *getter(window)) for variable, getter in self._discrete_steps
            ),
        )

    def columns(self, variable: cp.Variable) -> Ints:
        """Return where a variable's entries are in the compiled program, with the scenarios' steps in turn."""
        columns = self._template.columns(variable)
        return columns if len(self._places) == 1 else np.concatenate(self._places[:, columns], axis=-1)

    def values(self, parameter: cp.Parameter) -> Floats:
        """Return a parameter's numbers, with the scenarios' steps in turn."""
        span, shape = self._spans[self._number_of(parameter)]
        return np.concatenate([numbers[span].reshape(shape) for numbers in self._numbers], axis=-1)

    def adopt(self, x: Floats, scenario: int) -> None:
        """Give the variables one scenario's values in an answer, so that expressions can be evaluated."""
        for (span, shape), (parameter, _) in zip(self._spans, self._data, strict=True):
            parameter.save_value(self._numbers[scenario][span].reshape(shape))
        self.adopted, values = slice(scenario * self.steps, (scenario + 1) * self.steps), x[self._places[scenario]]
        # An interior-point solver only approaches 0.
        cleaned = np.where(np.abs(values) < 1e-6, 0.0, values)
        for variable in self._template.variables:
            variable.save_value(cleaned[self._template.columns(variable)])
