"""A whole case as one program: its devices, joined at one bus or by a network."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from gridcore.base.arrays import Floats
from gridcore.base.columns import Quantity, column_name, split_column
from gridcore.cases.case import Case
from gridcore.devices import Inverter, Load
from gridcore.devices.base import GRID
from gridcore.devices.ports import carrier_columns
from optimization.formulation.devices import FORMULATIONS
from optimization.formulation.devices.grid import UNMETERED_ROWS
from optimization.formulation.model import BALANCE, LEEWAY, VIOLATION_PRICE, Explanation, Model, Verdict
from optimization.formulation.networks.branch_flow import BranchFlow
from optimization.formulation.networks.dc_flow import DcFlow
from optimization.formulation.networks.gas import PressureLimits
from optimization.formulation.shape import Shape
from optimization.formulation.shortfalls import explain_carrier, explain_reserve, explain_shortfall, explain_surplus
from optimization.formulation.solution import Solution
from optimization.formulation.window import Tree, Window
from optimization.solvers.conic import Answer, Budget, ConicForm
from optimization.solvers.mixed_integer import Choices, solve_mixed

_NOTICEABLE_VIOLATION = 2e-5
#: In units of the price level: above what holding a reserve costs, and far below unserved energy.
_RESERVE_PRICE = VIOLATION_PRICE / 100


class PlantProgram:
    """The program of a case for one shape of window. It is compiled once, and solved for any windows of that shape."""

    def __init__(self, case: Case, shape: Shape) -> None:
        self._model = model = Model(case, shape)
        # At the slack bus, a shortfall cannot pass for a cure for a voltage or a line. It comes first, since it
        # explains whatever else is broken in its step.
        short = model.violation(VIOLATION_PRICE, self._in_words(explain_shortfall), model.power(lambda w: 2 * w.demand))
        self._terminals = {
            name: FORMULATIONS[type(device)](model, name, device) for name, device in case.devices.items()
        }
        for investment in shape.investments:
            if (investment.device, investment.key) not in model.sizes:
                raise ValueError(f'the {investment.key} of "{investment.device}" is no size that a solve can choose')
        #: The devices that can follow the meter within a band.
        self.followers = tuple(name for name, terminal in self._terminals.items() if terminal.follows_meter)
        self._flows = {
            name: terminal.flows or {case.devices[name].port: terminal.power}
            for name, terminal in self._terminals.items()
        }
        electricity = {name: flows.get(GRID, model.nothing) for name, flows in self._flows.items()}
        powers = cp.vstack(list(electricity.values()))
        self._define_totals(electricity, powers)
        for group in case.response_groups:  # no energy is cut that is not drawn, or that is also shed
            taken, drawn = (sum((self._terminals[name].reducible for name in names), model.nothing) for names in group)
            model.require(taken <= drawn)
        for number in range(1, len(case.balances.places)):
            self._balance_carrier(number)
        self._pressures = None
        if case.gas:
            fed = cp.vstack(case.balances.at_gas_nodes(self._flows, model.nothing))
            self._pressures = PressureLimits(model, case.gas, fed)
        imbalance = short - model.violation(VIOLATION_PRICE, self._in_words(explain_surplus))
        if shape.endurance:
            self._hold_reserve()
        self._network = self._balance_electricity(powers, imbalance)

    @property
    def binary_count(self) -> int:
        """How many decisions are discrete whatever the prices are."""
        return self._model.binary_count

    def _in_words(self, explain: Callable[[Window, int, float], str]) -> Explanation:
        return lambda window, step, amount: explain(window, step, float(amount * self._model.base_power))

    def _define_totals(self, electricity: Mapping[str, cp.Expression], powers: cp.Expression) -> None:
        """Define the sums over devices that markets, hubs and weights refer to."""
        model, devices = self._model, self._model.case.devices
        if weight := model.case.weights.emissions:
            model.prefer(model.price(lambda w: weight * w.hours) @ model.common("emitted"))
        model.define("emitted", sum(terminal.emitted for terminal in self._terminals.values()))
        model.define("electricity", powers)
        if model.case.grid:
            model.define("import", electricity[model.case.grid[0]])
        for name, terminal in self._terminals.items():
            if terminal.drawn is not None:
                model.define(column_name(name, "drawn"), terminal.drawn)
                model.define(column_name(name, "fed"), terminal.power + terminal.drawn)
        for name, inverter in model.case.devices_of(Inverter).items():
            model.define(column_name(name, "dc"), sum(electricity[member] for member in inverter.devices))
            spares = (self._terminals[member].spare for member in inverter.devices)
            model.define(column_name(name, "dc spare"), sum(spares))
        model.define("metered", sum(electricity[name] for name, device in devices.items() if device.hub))
        for hub in filter(None, dict.fromkeys(device.hub for device in devices.values())):
            members = (name for name, device in devices.items() if device.hub == hub)
            model.define(Quantity.EXPORT.of(hub), sum(electricity[name] for name in members))

    def _balance_carrier(self, number: int) -> None:
        """Balance a carrier other than electricity in one place."""
        model, numbers = self._model, self._model.case.balances.number
        lacking = partial(explain_carrier, number, "short", "raise its supply, or give its load a shed_cost")
        surplus = partial(explain_carrier, number, "too much", "add a vent, or lower a min_power")
        short = model.violation(VIOLATION_PRICE, self._in_words(lacking))
        over = model.violation(VIOLATION_PRICE, self._in_words(surplus))
        here = (flow for flows in self._flows.values() for port, flow in flows.items() if numbers[port] == number)
        model.require(sum(here) + short - over == 0)

    def _hold_reserve(self) -> None:
        """Keep spare what each balance is asked for, and what the converters would draw from it to give their part."""
        model, case, reserved = self._model, self._model.case, self._model.shape.reserved
        asked = (0,) if reserved is None else reserved
        spares: list[list[Any]] = [[] for _ in case.balances.places]
        for name, terminal in self._terminals.items():
            device = case.devices[name]
            by_port = terminal.spare_flows if reserved and terminal.spare_flows else {device.port: terminal.spare}
            for port, spare in by_port.items():
                if (number := case.balances.number[port]) in asked or not isinstance(device, Load):
                    spares[number].append(spare)
        for number in asked if reserved is None else range(len(spares)):
            spare = sum(spares[number], model.nothing)
            if number not in asked:
                model.require(spare >= 0)
                continue
            explain = self._in_words(partial(explain_reserve, number))
            lacking = model.violation(_RESERVE_PRICE, explain, verdict="warning")
            model.require(spare + lacking >= model.power(partial(_asked_reserve, number)))

    def _balance_electricity(
        self, powers: cp.Expression, imbalance: cp.Expression | float
    ) -> BranchFlow | DcFlow | None:
        """Balance the devices' powers at one bus, or on the case's network, which is then returned."""
        model, case = self._model, self._model.case
        if case.network is None:
            zero = model.variable()  # gives the program a variable even if no device has one
            model.require(zero == 0)
            model.require(cp.sum(powers, axis=0) + imbalance - zero == 0, name=BALANCE)
            model.pay_energy(0, zero)
            return None
        others = []
        for name, suffix in map(split_column, case.injections.columns[len(case.devices) :]):
            others.append((self._terminals[name].powers | self._terminals[name].ratios)[suffix][None])
        injections = cp.vstack([powers, *others])
        if not case.network.is_radial:
            return DcFlow(model, case.network, injections, imbalance, self._pressures)
        to_buses = case.injections.to_buses
        active = to_buses.real @ injections
        if model.shape.soft:
            active += case.network.incidence(np.array([case.network.slack])).T @ cp.vstack([imbalance])
        ratios = (terminal.squared_ratio for terminal in self._terminals.values())
        squared_ratio = next((ratio for ratio in ratios if ratio is not None), None)
        network, closed = case.network, None
        if case.switching and case.switch_device:
            network, closed = case.switching.network, self._terminals[case.switch_device[0]].closed
        branch_flow = BranchFlow(model, network, active, to_buses.imag @ injections, squared_ratio, closed)
        model.pay_energy(0, branch_flow.current)
        return branch_flow

    def solve(self, tree: Tree, budget: Budget) -> Solution:
        """Return the cheapest decisions for some windows. Raise `NoSolutionError` if there are none."""
        joint = self._model.compile(tree)
        return self._solve(tree, joint.form, joint.choices, budget, len(tree.windows))

    def solver_for(self, tree: Tree, budget: Budget) -> Callable[[float | None, int], Solution]:
        """Return a function that solves for the same windows several times, each from the answer before if it can.

        Its first argument is a price at which the first step can take or give any amount of energy past the grid's
        tariff and limits, or None. The second says how many scenarios' columns are wanted. It serves until this
        program is given other windows.
        """
        joint = self._model.compile(tree)
        form, choices = joint.form, joint.choices
        is_plain = self._network is None and self._pressures is None and not form.cones
        warm = joint.warm_solver(budget) if is_plain else None

        def solve(price: float | None, scenarios: int) -> Solution:
            priced = form if price is None else self._with_unmetered(form, tree, price)
            return self._solve(tree, priced, choices, budget, scenarios, warm.solve(priced, budget) if warm else None)

        return solve

    def _with_unmetered(self, form: ConicForm, tree: Tree, price: float) -> ConicForm:
        model, window = self._model, tree.first
        assert model.case.grid is not None
        unmetered = self._terminals[model.case.grid[0]].unmetered
        cost, bound = form.cost.copy(), form.bound.copy()
        cost[model.columns(unmetered)] = price / window.price_level * model.step_h * model.step_weights[:: model.steps]
        ample = 2 * (window.most_import[0] + window.supply[0]) / model.base_power
        for name in {*UNMETERED_ROWS, LEEWAY} & form.named_rows.keys():
            bound[form.named_rows[name]] = ample
        return replace(form, cost=cost, bound=bound)

    def _solve(
        self,
        tree: Tree,
        form: ConicForm,
        choices: Choices,
        budget: Budget,
        scenarios: int,
        relaxed: Answer | None = None,
    ) -> Solution:
        model, gap = self._model, budget.settings.gap
        tightened, loss_error, congestion = False, 0.0, None

        def solve(form: ConicForm) -> Answer:
            nonlocal tightened
            if not isinstance(self._network, BranchFlow):
                return solve_mixed(form, choices, budget, gap, relaxed)
            answer, tightened = self._network.solve(form, choices, budget, gap)
            return answer

        if isinstance(self._network, DcFlow):
            answer, loss_error, congestion = self._network.solve(form, choices, tree, budget, gap)
        else:
            answer = self._pressures.within(form, solve, budget) if self._pressures else solve(form)
        columns, violations, preferences, warning = [], [], [], None
        money = model.base_power * tree.first.price_level
        for scenario, window in enumerate(tree.windows[:scenarios]):
            model.adopt(answer.x, scenario)
            columns.append(self._columns())
            preferences.append(model.preferences * money)
            violations.append(self._first_violation(window, "infeasible"))
            warning = warning or self._first_violation(window, "warning")
        error = max(map(model.piecewise_error, tree.windows[:scenarios]))
        has_duals = BALANCE in answer.duals
        return Solution(
            columns=tuple(columns),
            weights=tree.weights,
            status="time_limit" if answer.timed_out else "optimal",
            gap=answer.gap,
            violations=tuple(violations),
            warning=warning,
            tightened=tightened,
            loss_error=loss_error,
            bound=(answer.bound - model.tie_costs(answer.x)) * money / len(tree.windows) - error,
            preferences=preferences[0],
            piecewise_error=error,
            sizes={key: float(size.value) for key, size in model.sizes.items()},
            find_prices=partial(_prices, tree, answer.duals[BALANCE], congestion) if has_duals else None,
        )

    def _columns(self) -> dict[str, Floats]:
        """Return the adopted scenario's decisions in the case's units."""
        columns, unit = {}, self._model.base_power
        for name, terminal in self._terminals.items():
            flows = {port: flow.value * unit for port, flow in self._flows[name].items()}
            columns[name] = flows.get(GRID, np.zeros(self._model.steps))
            columns |= carrier_columns(name, self._model.case.devices[name], flows)
            columns |= {column_name(name, key): power.value * unit for key, power in terminal.powers.items()}
            columns |= {column_name(name, key): ratio.value for key, ratio in terminal.ratios.items()}
            columns |= {column_name(name, key): switch.value.round() for key, switch in terminal.switches.items()}
        return columns

    def _first_violation(self, window: Window, verdict: Verdict) -> str | None:
        found = []
        for constraint in self._model.soft_constraints:
            amounts = constraint.amount.value
            steps = np.flatnonzero(np.atleast_2d(amounts).max(axis=0) > _NOTICEABLE_VIOLATION)
            if len(steps) and constraint.verdict == verdict:
                found.append((steps[0], constraint.explain(window, steps[0], amounts[..., steps[0]])))
        return min(found, key=lambda item: item[0])[1] if found else None


def _asked_reserve(balance: int, window: Window) -> Floats:
    assert window.reserve is not None
    return window.reserve.by_balance[balance]


def _prices(tree: Tree, balance_duals: Floats, congestion: Callable[[], Floats] | None) -> Floats:
    """Return (scenarios, buses, steps) in the case's units, from duals that have the scenarios' steps in turn."""
    window, count = tree.first, len(tree.windows)
    rises = np.atleast_2d(balance_duals) + (congestion() if congestion else 0)
    by_scenario = rises.reshape(len(rises), count, window.steps).swapaxes(0, 1)
    return by_scenario * window.price_level / window.hours / (count * tree.weights)[:, None, None]
