"""Meshed networks: one balance and the limits that bind, corrected until an AC power flow of the answer meets all."""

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
from optimization.formulation.networks.lazy_limits import Limits, Place, Rows
from optimization.formulation.window import Tree
from optimization.solvers.conic import Answer, Budget, ConicForm, NoSolutionError, Resolver
from optimization.solvers.mixed_integer import Choices, solve_mixed

#: The name of the rows that corrections add.
_LIMITS = "limits"
_ROUNDS = 40
#: From this round on, rows only tighten and losses only grow, so that equally cheap answers cannot alternate for ever.
_FREE_ROUNDS = 6
_LOSS_TOLERANCE = 1e-6
#: With more binaries than this, times the scenarios, a commitment is searched for once, and again only if the
#: corrections rule it out.
_FEW_BINARIES = 500
_RELAXED_ROUNDS = 4
#: The share of the time that a search leaves for the corrections after it.
_TIME_TO_CORRECT = 0.25


class DcFlow:
    def __init__(
        self,
        model: Model,
        network: Network,
        injections: cp.Expression,
        extra: cp.Expression | float,
        pressures: PressureLimits | None,
    ) -> None:
        """`injections` are the case's, and `extra` is fed at the slack bus."""
        self.model, self.limits, self.pressures = model, Limits(model, network), pressures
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
            corrections.program.fix(choices.binaries, commitment := found.x[choices.binaries].round())
            try:
                answer = corrections.settle(choices, commitment=commitment)
            except NoSolutionError:
                corrections.program.fix(choices.binaries, None)
                continue
            bound = min(found.bound, answer.objective * (1 - found.gap * np.sign(answer.objective)))
            return corrections.result(replace(answer, bound=bound, timed_out=found.timed_out))
        raise NoSolutionError


class MeshAnswer(NamedTuple):
    """An answer on a meshed network."""

    answer: Answer
    #: By how much its allowance for losses misses them, in the case's unit.
    loss_error: float
    #: Returns (buses, steps): by how much the objective rises, through the network's limits, with a unit more demand.
    congestion: Callable[[], Floats]


class _Corrections:
    """The rows and the losses of one solve."""

    def __init__(self, network: DcFlow, form: ConicForm, outages: Ints, budget: Budget, gap: float) -> None:
        self._limits, self._pressures, self._unit = network.limits, network.pressures, network.model.base_power
        self._form, self._outages, self._budget, self._gap = form, outages, budget, gap
        self._powers, self._loss_columns = map(network.model.columns, (network.powers, network.losses))
        self._rows, self._losses = Rows(self._powers, len(form.cost)), np.zeros(len(outages))
        self.program, self.loss_error = Resolver(form), 0.0
        self._duals: dict[Place, float] = {}

    def form(self) -> ConicForm:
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
        self._duals = {place: binding[number] for place, number in self._rows.numbers.items() if number in binding}

    def relaxation(self) -> Answer:
        self.program.fix(self._loss_columns, self._losses)
        return self.program.solve(self._rows.matrix(), np.array(self._rows.bounds), self._budget, _LIMITS)

    def settle(self, choices: Choices, rounds: int = _ROUNDS, commitment: Floats | None = None) -> Answer:
        for attempt in range(rounds):
            answer = self.relaxation()
            if not choices.are_made(answer.x):
                form = self.form() if commitment is None else self.form().fixed(choices.binaries, commitment)
                answer = solve_mixed(form, choices, self._budget, self._gap, answer)
            self._note_duals(answer)
            powers, is_free, losses = answer.x[self._powers].T * self._unit, attempt < _FREE_ROUNDS, self._losses
            flow = self._limits.ac_flow(powers, self._outages)
            real = np.where(flow.converged, flow.losses / self._unit, losses)
            self.loss_error = float(np.abs(real - losses).max()) * self._unit
            changed = self._limits.correct(self._rows, answer.x, powers, flow, may_loosen=is_free)
            changed |= self._pressures is not None and self._pressures.correct(self._rows, answer.x)
            shortfall = np.abs(real - losses) if is_free else real - losses
            is_settled = shortfall.max() <= _LOSS_TOLERANCE * max(np.abs(powers).max() / self._unit, 1)
            if answer.timed_out or (is_settled and flow.converged.all() and not changed):
                break
            grown = np.maximum(losses, real + 0.01 * np.abs(real - losses))
            self._losses = real if attempt + 1 < _FREE_ROUNDS else grown
        return answer
