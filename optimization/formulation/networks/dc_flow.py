"""Meshed networks: one balance and the limits that bind, corrected until an AC power flow of the answer meets all."""

from dataclasses import replace

import cvxpy as cp
import numpy as np

from gridcore.base.arrays import Floats, Ints
from gridcore.networks import Network
from optimization.formulation.model import Model
from optimization.formulation.networks.gas import PressureLimits
from optimization.formulation.networks.lazy_limits import Limits, Rows
from optimization.solvers.conic import Answer, Budget, ConicForm, NoSolutionError, Resolver
from optimization.solvers.mixed_integer import Choices, solve_mixed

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
        model.require(
            self.powers == injections, cp.sum(self.powers[: len(model.case.devices)], axis=0) + extra == self.losses
        )

    def solve(
        self, form: ConicForm, choices: Choices, outages: Ints, budget: Budget, gap: float
    ) -> tuple[Answer, float]:
        """Return the answer, and by how much its allowance for losses misses them, in the case's units."""
        corrections = _Corrections(self, form, outages, budget, gap)
        if len(choices.binaries) * len(outages) / self.model.steps <= _FEW_BINARIES:
            return corrections.settle(choices), corrections.loss_error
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
            return replace(answer, bound=bound, timed_out=found.timed_out), corrections.loss_error
        raise NoSolutionError


class _Corrections:
    """The rows and the losses of one solve."""

    def __init__(self, network: DcFlow, form: ConicForm, outages: Ints, budget: Budget, gap: float) -> None:
        self._limits, self._pressures, self._unit = network.limits, network.pressures, network.model.base_power
        self._form, self._outages, self._budget, self._gap = form, outages, budget, gap
        self._powers, self._loss_columns = map(network.model.columns, (network.powers, network.losses))
        self._rows, self._losses = Rows(self._powers, len(form.cost)), np.zeros(len(outages))
        self.program, self.loss_error = Resolver(form), 0.0

    def form(self) -> ConicForm:
        bounds = np.array(self._rows.bounds)
        kept = np.flatnonzero(np.isfinite(bounds))
        return self._form.with_rows(self._rows.matrix()[kept], bounds[kept]).fixed(self._loss_columns, self._losses)

    def relaxation(self) -> Answer:
        self.program.fix(self._loss_columns, self._losses)
        return self.program.solve(self._rows.matrix(), np.array(self._rows.bounds), self._budget)

    def settle(self, choices: Choices, rounds: int = _ROUNDS, commitment: Floats | None = None) -> Answer:
        for attempt in range(rounds):
            answer = self.relaxation()
            if not choices.are_made(answer.x):
                form = self.form() if commitment is None else self.form().fixed(choices.binaries, commitment)
                answer = solve_mixed(form, choices, self._budget, self._gap, answer)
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
