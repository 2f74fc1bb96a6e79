"""A meshed network as one power balance and the limits that bind.

The losses and the limits are corrected, and the program solved again, until an AC power flow of the answer agrees.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from gridcore.base.arrays import Floats, Ints
from gridcore.networks import Network
from optimization.formulation.model import BALANCE, Model
from optimization.formulation.networks.gas import PressureLimits
from optimization.formulation.networks.lazy_limits import LazyLimits, LimitKey, LimitRows
from optimization.formulation.window import Tree
from optimization.solvers.conic import Answer, Budget, ConicForm, NoSolutionError, Resolver
from optimization.solvers.mixed_integer import Choices, solve_mixed

#: The name of the rows that corrections add.
_LIMITS = "limits"
_ROUNDS = 40
#: From this round on, rows only tighten and losses only grow, so that equally cheap answers cannot alternate for ever.
_FREE_ROUNDS = 6
#: As a share of the largest injection, or of the base power if that is more.
_LOSS_TOLERANCE = 1e-6
#: With more binaries than this, times the scenarios, a commitment is searched for once, and again only if the
#: corrections rule it out.
_FEW_BINARIES = 500
#: The rounds of corrections without binaries, which find most rows before such a search.
_RELAXED_ROUNDS = 4
#: The share of the time that a search leaves for the corrections after it.
_TIME_TO_CORRECT = 0.25


class DcFlow:
    """The power balance of a meshed network, with an allowance for its losses, and the solve that adds its limits.

    `powers` has the shape (injections, steps) and `losses` the shape (steps,). Both are in the model's unit.
    """

    def __init__(
        self,
        model: Model,
        network: Network,
        injections: cp.Expression,
        extra: cp.Expression | float,
        pressures: PressureLimits | None,
    ) -> None:
        """Add the balance. `injections` are in the order of `case.injections`, and `extra` is fed at the slack bus."""
        self.model, self.pressures = model, pressures
        self.limits = LazyLimits(model, network)
        self.powers, self.losses = model.variable(shape=injections.shape), model.variable()
        model.require(self.powers == injections)
        model.require(cp.sum(self.powers[: len(model.case.devices)], axis=0) + extra - self.losses == 0, name=BALANCE)

    def solve(self, form: ConicForm, choices: Choices, tree: Tree, budget: Budget, gap: float) -> "MeshAnswer":
        """Solve until an AC power flow of the answer keeps the network's limits, and its losses are allowed for."""
        outages = np.concatenate([window.conditions.outages for window in tree.windows])
        self.limits.margins = tree.first.line_margins
        corrections = _Corrections(self, form, outages, budget, gap)
        if len(choices.binaries) * len(outages) / self.model.steps <= _FEW_BINARIES:
            return corrections.result(corrections.settle(choices))
        relaxed = replace(
            choices, binaries=choices.binaries[:0], pairs=choices.pairs[:, :0], limits=choices.limits[:, :0]
        )
        corrections.settle(relaxed, _RELAXED_ROUNDS)
        for _ in range(_ROUNDS):
            start = corrections.relaxation()
            with budget.keeping(_TIME_TO_CORRECT):
                found = solve_mixed(corrections.form(), replace(relaxed, binaries=choices.binaries), budget, gap, start)
            commitment = found.x[choices.binaries].round()
            corrections.program.fix(choices.binaries, commitment)
            try:
                answer = corrections.settle(choices, commitment=commitment)
            except NoSolutionError:
                corrections.program.fix(choices.binaries, None)
                continue
            bound = min(found.bound, answer.objective * (1 - found.gap * np.sign(answer.objective)))
            return corrections.result(replace(answer, bound=bound, timed_out=found.timed_out))
        raise NoSolutionError


class MeshAnswer(NamedTuple):
    """An answer on a meshed network, with the error in its losses and the cost of congestion."""

    answer: Answer
    #: By how much its allowance for losses misses them, in the case's unit.
    loss_error: float
    #: Returns (buses, steps): by how much the objective rises, through the network's limits, with a unit more demand.
    congestion: Callable[[], Floats]


class _Corrections:
    """The limits that one solve has added so far, and its present allowance for losses."""

    def __init__(self, network: DcFlow, form: ConicForm, outages: Ints, budget: Budget, gap: float) -> None:
        self._limits, self._pressures, self._unit = network.limits, network.pressures, network.model.base_power
        self._form, self._outages, self._budget, self._gap = form, outages, budget, gap
        self._powers, self._loss_columns = map(network.model.columns, (network.powers, network.losses))
        self._rows = LimitRows(self._powers, len(form.cost))
        self._losses = np.zeros(len(outages))
        self.program = Resolver(form)
        self.loss_error = 0.0
        self._duals: dict[LimitKey, float] = {}

    def form(self) -> ConicForm:
        """Return the program with the present limits and losses, for a search."""
        bounds = np.array(self._rows.bounds)
        kept = np.flatnonzero(np.isfinite(bounds))
        limited = self._form.with_rows(self._rows.matrix()[kept], bounds[kept], name=_LIMITS)
        return limited.fixed(self._loss_columns, self._losses)

    def result(self, answer: Answer) -> MeshAnswer:
        powers = answer.x[self._powers].T * self._unit
        congestion = partial(self._limits.congestion, self._duals, powers, self._outages)
        return MeshAnswer(answer, self.loss_error, congestion)

    def _note_duals(self, answer: Answer) -> None:
        """Keep the duals of the limits that bind. A search's form lacks the rows that were given up."""
        duals, is_kept = answer.duals.get(_LIMITS, np.zeros(0)), np.isfinite(self._rows.bounds)
        numbers = np.arange(len(duals)) if len(duals) == len(is_kept) else np.flatnonzero(is_kept)
        binding = {number: dual for number, dual in zip(numbers.tolist(), duals.tolist(), strict=False) if dual}
        self._duals = {key: binding[number] for key, number in self._rows.numbers.items() if number in binding}

    def relaxation(self) -> Answer:
        """Solve the linear program with the present limits and losses."""
        self.program.fix(self._loss_columns, self._losses)
        return self.program.solve(self._rows.matrix(), np.array(self._rows.bounds), self._budget, _LIMITS)

    def settle(self, choices: Choices, rounds: int = _ROUNDS, commitment: Floats | None = None) -> Answer:
        """Solve and correct in turn until nothing changes, or the rounds run out. `commitment` fixes the binaries."""
        for attempt in range(rounds):
            answer = self.relaxation()
            if not choices.are_made(answer.x):
                form = self.form() if commitment is None else self.form().fixed(choices.binaries, commitment)
                answer = solve_mixed(form, choices, self._budget, self._gap, answer)
            self._note_duals(answer)
            powers, losses = answer.x[self._powers].T * self._unit, self._losses
            is_free = attempt < _FREE_ROUNDS
            flow = self._limits.ac_flow(powers, self._outages)
            real = np.where(flow.converged, flow.losses / self._unit, losses)
            self.loss_error = float(np.abs(real - losses).max()) * self._unit
            changed = self._limits.correct(self._rows, answer.x, powers, flow, may_loosen=is_free)
            if self._pressures is not None:
                changed |= self._pressures.correct(self._rows, answer.x)
            shortfall = np.abs(real - losses) if is_free else real - losses
            is_settled = shortfall.max() <= _LOSS_TOLERANCE * max(np.abs(powers).max() / self._unit, 1)
            if answer.timed_out or (is_settled and flow.converged.all() and not changed):
                break
            grown = np.maximum(losses, real + 0.01 * np.abs(real - losses))
            self._losses = real if attempt + 1 < _FREE_ROUNDS else grown
        return answer
