"""The branch-flow model of a radial network, relaxed to cones.

After Farivar and Low (2013), doi:10.1109/TPWRS.2013.2255317.
"""

from dataclasses import replace

import cvxpy as cp
import numpy as np

from gridcore.base.arrays import Complexes, Floats
from gridcore.errors import SolverError
from gridcore.networks import Network
from optimization.formulation.model import BALANCE, VIOLATION_PRICE, Model
from optimization.formulation.networks.violations import line_violation, voltage_violation
from optimization.solvers.conic import Answer, Budget, ConicForm, NoSolutionError, solve_convex
from optimization.solvers.mixed_integer import Choices, solve_mixed

#: Far below any real limit. It keeps the relaxation away from the point of voltage collapse.
_LOWEST_VOLTAGE = 0.5
#: A step's cones count as tight while the losses that no flow causes are below this share of the base power.
_INVENTED_LOSSES = 5e-6
#: Prices of invented losses that break ties only, and that hardly move an answer.
_LIGHT, _MILD = 1e-4, 1e-2
_TIGHTENING_ROUNDS = 60

#: Active and reactive power.
Powers = tuple[cp.Expression, cp.Expression]


class BranchFlow:
    """The power flow and the limits of a radial network, as constraints of a model.

    `active` and `reactive` are the powers that enter each branch's series impedance, and `current` is the square of
    its current, all of shape (branches, steps). `voltage` is the square of each bus's voltage in per unit, of shape
    (buses, steps). Powers are in the model's unit.
    """

    def __init__(
        self,
        model: Model,
        network: Network,
        active: cp.Expression,
        reactive: cp.Expression,
        squared_ratio: cp.Expression | None,
        closed: cp.Parameter | None = None,
    ) -> None:
        """Balance each bus, given the power that its devices feed. Buses that hold a voltage cover reactive power.

        A tap changer's `squared_ratio` multiplies the slack bus's `voltage`. `closed` is 0 for a branch that is open.
        """
        self._model, self._network = model, network
        impedance = network.impedance[:, None] * model.base_power
        r, x = impedance.real, impedance.imag
        self._abs_impedance = np.abs(impedance)
        shape = (len(r), model.steps)
        self.active, self.reactive, self.current = (model.variable(shape=shape) for _ in range(3))
        self.voltage = model.variable(shape=(len(network.buses), model.steps))

        at_start, at_end = network.incidence(network.starts), network.incidence(network.ends)
        self._turns = np.abs(network.ratio[:, None]) ** -2
        sending, receiving = cp.multiply(self._turns, at_start @ self.voltage), at_end @ self.voltage
        arriving = self.active - cp.multiply(r, self.current), self.reactive - cp.multiply(x, self.current)
        drop = 2 * (cp.multiply(r, self.active) + cp.multiply(x, self.reactive)) - cp.multiply(
            self._abs_impedance**2, self.current
        )
        leaving = self._with_shunt((self.active, self.reactive), network.start_shunt, sending)
        arriving = self._with_shunt(arriving, -network.end_shunt, receiving)
        mismatch, current = receiving - sending + drop, self.current
        self._closed = closed
        if closed is not None:
            # An open branch keeps its variables and its cone, which then touch nothing.
            leaving, arriving = ((cp.multiply(closed, p), cp.multiply(closed, q)) for p, q in (leaving, arriving))
            mismatch = cp.multiply(closed, mismatch) + cp.multiply(1 - closed, self.active)
            current = model.variable(shape=shape)
            model.require(current == cp.multiply(closed, self.current))
        active, reactive = self._with_shunt((active, reactive), -network.shunt, self.voltage)
        reactive += network.reactive[:, None] / model.base_power
        held = np.flatnonzero(~np.isnan(network.held_voltage))
        if squared_ratio is not None:
            held = held[held != network.slack]
            model.require(self.voltage[network.slack] == network.held_voltage[network.slack] ** 2 * squared_ratio)
        if len(held):
            model.require(self.voltage[held] == network.held_voltage[held, None] ** 2)
        model.require(active + at_end.T @ arriving[0] - at_start.T @ leaving[0] == 0, name=BALANCE)
        model.require(mismatch == 0)
        model.require_norm(self.current + sending, 2 * self.active, 2 * self.reactive, self.current - sending)
        if len(network.floating):
            model.require((reactive + at_end.T @ arriving[1] - at_start.T @ leaving[1])[network.floating] == 0)
            self._limit_voltages()
        self._limit_lines(leaving, arriving)
        losses = (r.T @ current)[0]
        weights = model.case.weights
        if weights.losses:
            model.prefer(model.price(lambda w: weights.losses * w.hours) @ losses)
        if weights.loading:  # the current stands for the apparent power
            loadings = model.base_power * network.max_power**-2 @ current
            model.prefer(model.price(lambda w: weights.loading * w.hours) @ loadings)
        if model.case.max_losses is not None and not model.shape.follows_plan:
            most = model.case.max_losses / model.base_power
            model.require(*(model.step_h * cp.sum(losses[day]) <= most for day in model.days))

    def _with_shunt(self, power: Powers, admittance: Complexes, voltage: cp.Expression) -> Powers:
        """Return active and reactive power, plus what an admittance draws."""
        if not admittance.any():
            return power
        drawn = np.conj(admittance[:, None]) / self._model.base_power
        return power[0] + cp.multiply(drawn.real, voltage), power[1] + cp.multiply(drawn.imag, voltage)

    def _limit_voltages(self) -> None:
        model, network, buses = self._model, self._network, self._network.floating
        lowest = np.maximum(network.min_voltage, _LOWEST_VOLTAGE)[buses, None] ** 2
        highest = np.minimum(network.max_voltage, 1 / _LOWEST_VOLTAGE)[buses, None] ** 2
        excess = voltage_violation(model, network, buses, lambda: np.sqrt(np.maximum(self.voltage.value, 0)))
        model.require(self.voltage[buses] + excess >= lowest, self.voltage[buses] - excess <= highest)

    def _limit_lines(self, *ends: Powers) -> None:
        """Keep the apparent power at both ends of each branch within its rating."""
        model, network = self._model, self._network
        # A rating of thousands of times the plant's size stands for none, and would only spoil the scaling.
        if not len(limited := np.flatnonzero(network.max_power < 1e4 * model.base_power)):
            return
        limits = np.repeat(network.max_power[limited, None] / model.base_power, model.steps, axis=1)
        allowed = cp.Constant(limits) + line_violation(model, network, limited)
        for active, reactive in ends:
            model.require_norm(allowed, active[limited], reactive[limited])

    def solve(self, form: ConicForm, choices: Choices, budget: Budget, gap: float) -> tuple[Answer, bool]:
        """Solve until the cones are tight, by the penalty convex-concave procedure. Return also whether any was slack.

        The relaxation invents losses where they pay: at negative prices, or to pull a voltage down. Their price
        rises in those steps until they are gone, and the rounds go on until the cost stops falling.
        """
        precision = gap / (1000 if self._model.shape.soft else 10)
        # Past the top of the voltage curve, less feed-in raises the voltage: hence a second start, from small flows.
        for first_weight in (_LIGHT, 30.0):
            weights = np.full(len(self._model.step_weights), first_weight)
            point: Floats = np.zeros(len(form.cost))
            last_cost, best = np.inf, None
            with_choices = False
            for _ in range(_TIGHTENING_ROUNDS):
                priced = replace(form, cost=form.cost + self._tightening_cost(point, weights))
                answer = solve_convex(priced, budget)
                tightened = bool(weights.max() > _MILD)
                with_choices |= not tightened and self._invented_losses(answer.x).max() <= _INVENTED_LOSSES
                if with_choices:
                    answer = solve_mixed(priced, choices, budget, gap, answer)
                if (slack := self._invented_losses(answer.x) > _INVENTED_LOSSES).any():
                    if weights.max() > 1e3 * (VIOLATION_PRICE if self._model.shape.soft else 1):
                        break
                    weights[slack] = np.where(weights[slack] < _MILD, _MILD, np.maximum(4 * weights[slack], 0.5))
                else:
                    cost = float(form.cost @ answer.x)
                    gain, last_cost = last_cost - cost, cost
                    settled = not tightened or answer.timed_out or gain < precision * abs(cost) + 1e-6
                    if with_choices or choices.are_made(answer.x):
                        best = answer
                        if settled:
                            return answer, tightened
                    with_choices |= settled
                if weights.max() > _LIGHT:
                    point = answer.x
            if best is not None:
                return best, True
        if self._model.shape.soft:
            raise SolverError("no schedule was found whose AC power flow agrees with the network's model")
        raise NoSolutionError

    def _point(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        """Return each branch's active power, reactive power and squared sending voltage in an answer."""
        columns = self._model.columns
        sending = x[columns(self.voltage)][self._network.starts] * self._turns
        return x[columns(self.active)], x[columns(self.reactive)], np.maximum(sending, 1e-3)

    def _invented_losses(self, x: Floats) -> Floats:
        """Return, for each step, the apparent power that an answer loses beyond what its flows cause."""
        active, reactive, sending = self._point(x)
        invented = self._abs_impedance * (x[self._model.columns(self.current)] - (active**2 + reactive**2) / sending)
        return (invented if self._closed is None else invented * self._model.values(self._closed)).sum(axis=0)

    def _tightening_cost(self, x: Floats, weights: Floats) -> Floats:
        """Return costs on the current above its tangent at the flows of `x`, with a weight for each step.

        The current never lies below that tangent. So the costs vanish for the same flows without invented losses,
        and real losses keep their true price.
        """
        active, reactive, sending = self._point(x)
        model = self._model
        columns = model.columns
        weight = model.step_h * self._abs_impedance * weights * model.step_weights
        cost = np.zeros(len(x))
        cost[columns(self.current)] = weight
        cost[columns(self.active)] = -2 * weight * active / sending
        cost[columns(self.reactive)] = -2 * weight * reactive / sending
        by_voltage = weight * self._turns * (active**2 + reactive**2) / sending**2
        np.add.at(cost, columns(self.voltage)[self._network.starts], by_voltage)
        return cost
