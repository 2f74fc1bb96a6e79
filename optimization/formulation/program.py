"""A whole case as one program: its devices, joined at one bus or by a network."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from gridcore.base.arrays import Floats
from gridcore.cases.case import Case
from gridcore.devices.base import GRID
from gridcore.devices.ports import carrier_columns
from optimization.formulation.devices import FORMULATIONS
from optimization.formulation.model import VIOLATION_PRICE, Explanation, Model, Shape, Verdict
from optimization.formulation.networks.branch_flow import BranchFlow
from optimization.formulation.networks.dc_flow import DcFlow
from optimization.formulation.networks.gas import PressureLimits
from optimization.formulation.window import Tree, Window
from optimization.solvers.conic import Answer, Budget, ConicForm
from optimization.solvers.mixed_integer import solve_mixed

_NOTICEABLE_VIOLATION = 2e-5
#: In units of the price level: above what holding a reserve costs, and far below unserved energy.
_RESERVE_PRICE = VIOLATION_PRICE / 100


@dataclass(frozen=True, eq=False)
class Solution:
    #: For each scenario, the decisions in the case's units, named like the columns of a schedule.
    columns: tuple[dict[str, Floats], ...]
    status: str
    gap: float
    #: For each scenario, the first limit that had to be broken, in words.
    violations: tuple[str | None, ...]
    #: The first wish that could not be met in any scenario, in words.
    warning: str | None
    #: Whether the relaxation invented losses, so that the answer is only known to be the best nearby.
    tightened: bool
    #: How far the network's losses may be from those that the program allowed for.
    loss_error: float
    #: In money, the least that the objective can be.
    bound: float
    #: In money, what the first scenario's objective holds beside its cost.
    preferences: float
    #: The most money that straight pieces for quadratic costs can have lost.
    piecewise_error: float


class PlantProgram:
    def __init__(self, case: Case, shape: Shape) -> None:
        self._model = model = Model(case, shape)
        # At the slack bus, a shortfall cannot pass for a cure for a voltage or a line. It comes first, since it
        # explains whatever else is broken in its step.
        short = model.violation(VIOLATION_PRICE, self._explain_shortfall, model.power(lambda w: 2 * w.demand))
        self._terminals = {
            name: FORMULATIONS[type(device)](model, name, device) for name, device in case.devices.items()
        }
        self._flows = {name: own.flows or {case.devices[name].port: own.power} for name, own in self._terminals.items()}
        electricity = {name: flows.get(GRID, model.nothing) for name, flows in self._flows.items()}
        powers = cp.vstack(list(electricity.values()))
        if weight := case.weights.emissions:
            model.prefer(model.price(lambda w: weight * model.step_h) @ model.common("emitted"))
        model.define("emitted", sum(terminal.emitted for terminal in self._terminals.values()))
        model.define("electricity", powers)
        model.define("metered", sum(electricity[name] for name, own in case.devices.items() if own.hub))
        for hub in filter(None, dict.fromkeys(own.hub for own in case.devices.values())):
            model.define(
                f"{hub}.export", sum(electricity[name] for name, own in case.devices.items() if own.hub == hub)
            )
        for number in range(1, len(case.balances.places)):
            self._balance(number)
        self._pressures = None
        if case.gas:
            self._pressures = PressureLimits(
                model, case.gas, cp.vstack(case.balances.at_gas_nodes(self._flows, model.nothing))
            )
        imbalance = short - model.violation(VIOLATION_PRICE, self._explain_surplus)
        self._network: BranchFlow | DcFlow | None = None
        if model.endurance:
            lacking = model.violation(_RESERVE_PRICE, self._explain_reserve, verdict="warning")
            spare = sum(
                (own.spare for name, own in self._terminals.items() if case.devices[name].port == GRID), model.nothing
            )
            model.require(spare + lacking >= model.power(lambda w: w.reserve and w.reserve.power))
        if case.network is None:
            balance = model.variable()  # gives the program a variable even if no device has one
            model.require(balance == 0, cp.sum(powers, axis=0) + imbalance == balance)
            model.pay_energy(0, balance)
            return
        others = (column.split(".") for column in case.injections.columns[len(case.devices) :])
        injections = cp.vstack(
            [
                powers,
                *((self._terminals[name].powers | self._terminals[name].ratios)[key][None] for name, key in others),
            ]
        )
        if not case.network.is_radial:
            self._network = DcFlow(model, case.network, injections, imbalance, self._pressures)
            return
        to_buses = case.injections.to_buses
        active = to_buses.real @ injections
        if model.soft:
            active += case.network.incidence(np.array([case.network.slack])).T @ cp.vstack([imbalance])
        squared_ratio = next((own.squared_ratio for own in self._terminals.values() if "ratio" in own.ratios), None)
        network, closed = case.network, None
        if case.switching and case.switch_device:
            network, closed = case.switching.network, self._terminals[case.switch_device[0]].closed
        self._network = BranchFlow(model, network, active, to_buses.imag @ injections, squared_ratio, closed)
        model.pay_energy(0, self._network.current)

    def _balance(self, number: int) -> None:
        """Balance a carrier other than electricity in one place."""
        model, balances = self._model, self._model.case.balances

        def explanation(problem: str, remedy: str) -> Explanation:
            def explain(window: Window, step: int, amount: Floats) -> str:
                size = f"{_amount(amount * model.base_power)} {model.case.power_unit}"
                return f"{balances.text(number)} is {size} {problem} at {window.time(step)}; {remedy}"

            return explain

        short = model.violation(VIOLATION_PRICE, explanation("short", "raise its supply, or give its load a shed_cost"))
        over = model.violation(VIOLATION_PRICE, explanation("too much", "add a vent, or lower a min_power"))
        flows = (flow for own in self._flows.values() for port, flow in own.items() if balances.number[port] == number)
        model.require(sum(flows) + short - over == 0)

    def solve(self, tree: Tree, budget: Budget) -> Solution:
        model = self._model
        form, choices = model.compile(tree)
        gap, tightened, loss_error = budget.settings.gap, False, 0.0

        def solve(form: ConicForm) -> Answer:
            nonlocal tightened
            if not isinstance(self._network, BranchFlow):
                return solve_mixed(form, choices, budget, gap)
            answer, tightened = self._network.solve(form, choices, budget, gap)
            return answer

        if not isinstance(self._network, DcFlow):
            answer = self._pressures.within(form, solve, budget) if self._pressures else solve(form)
        else:
            outages = np.concatenate([window.conditions.outages for window in tree.windows])
            answer, loss_error = self._network.solve(form, choices, outages, budget, gap)
        columns, violations, preferences, warning = [], [], [], None
        money = model.base_power * tree.first.price_level
        for scenario, window in enumerate(tree.windows):
            model.adopt(answer.x, scenario)
            columns.append(self._columns())
            preferences.append(model.preferences * money)
            violations.append(self._first_violation(window, "infeasible"))
            warning = warning or self._first_violation(window, "warning")
        error = max(map(model.piecewise_error, tree.windows))
        bound = (answer.bound - model.tie_costs(answer.x)) * money / len(columns) - error
        status = "time_limit" if answer.timed_out else "optimal"
        return Solution(
            tuple(columns),
            status,
            answer.gap,
            tuple(violations),
            warning,
            tightened,
            loss_error,
            bound,
            preferences[0],
            error,
        )

    def _columns(self) -> dict[str, Floats]:
        columns, unit = {}, self._model.base_power
        for name, terminal in self._terminals.items():
            flows = {port: flow.value * unit for port, flow in self._flows[name].items()}
            columns[name] = flows.get(GRID, np.zeros(self._model.steps))
            columns |= carrier_columns(name, self._model.case.devices[name], flows)
            columns |= {f"{name}.{key}": value.value * unit for key, value in terminal.powers.items()}
            columns |= {f"{name}.{key}": value.value for key, value in terminal.ratios.items()}
            columns |= {f"{name}.{key}": value.value.round() for key, value in terminal.switches.items()}
        return columns

    def _first_violation(self, window: Window, verdict: Verdict) -> str | None:
        found = []
        for violation in self._model.violations:
            amounts = violation.amount.value
            steps = np.flatnonzero(np.atleast_2d(amounts).max(axis=0) > _NOTICEABLE_VIOLATION)
            if len(steps) and violation.verdict == verdict:
                found.append((steps[0], violation.explain(window, steps[0], amounts[..., steps[0]])))
        return min(found, key=lambda item: item[0])[1] if found else None

    def _place(self) -> str:
        case = self._model.case
        return f'bus "{case.network.buses[case.network.slack]}"' if case.network else f'"{case.name}"'

    def _explain_shortfall(self, window: Window, step: int, amount: Floats) -> str:
        case = window.case
        load = sum(
            window[name]["power"][step]
            for name, device in case.devices.items()
            if device.load_sign > 0 and device.port == GRID
        )
        limit, remedy = "no grid", "add generation"
        if case.grid and "max_import" in window[case.grid[0]]:
            limit = f"import limit {_amount(window[case.grid[0]]['max_import'][step])}"
            remedy = f"raise {case.grid[0]}.max_import"
        return (
            f"{self._place()} is {_amount(amount * self._model.base_power)} {case.power_unit} short at "
            f"{window.time(step)} (load {_amount(load)}, {limit}); {remedy} or give the load a shed_cost"
        )

    def _explain_reserve(self, window: Window, step: int, amount: Floats) -> str:
        assert window.reserve is not None
        return (
            f"the reserve of {_amount(window.reserve.power[step])} {window.case.power_unit} at {window.time(step)} is "
            f"{_amount(amount * self._model.base_power)} short; the plan holds what it can"
        )

    def _explain_surplus(self, window: Window, step: int, amount: Floats) -> str:
        case = window.case
        remedy = f"raise {case.grid[0]}.max_export" if case.grid else "add storage"
        return (
            f"{self._place()} has {_amount(amount * self._model.base_power)} {case.power_unit} too much at "
            f"{window.time(step)}, from a unit that cannot go lower or a negative load; {remedy} or lower min_power"
        )


def _amount(value: float | Floats) -> str:
    return str(float(f"{value:.4g}"))
