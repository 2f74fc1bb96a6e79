"""`mpc`: model predictive control that looks past midnight on many paths, and lets devices follow the meter.

At each step it solves the two-stage scenario program for the coming days, with coarser steps further ahead.
docs/mpc.md describes the method.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import Any, Literal

import numpy as np
import pandas as pd
from pydantic import field_validator

from gridcore.base.arrays import Bools, Floats
from gridcore.base.clock import DAY, HOUR
from gridcore.base.columns import Quantity
from gridcore.base.settings import Duration, Seed
from gridcore.cases.case import Case
from gridcore.cases.conditions import Conditions, Ensemble
from gridcore.control.baselines import SelfConsumption
from gridcore.control.interface import Decision, InformationSet, Observation, Plan
from gridcore.devices import Hub, Load, Renewable, ShiftableLoad, Unit, Vehicle
from gridcore.devices.state import PlantState, SetPoint, SetPoints
from gridcore.errors import InfeasibleError, SolverError
from gridcore.profiles.signals import Price
from gridcore.simulation.schedule import Schedule
from gridcore.uncertainty.scenarios import PathCount, Sampling
from optimization.formulation.blocks import Blocks
from optimization.formulation.devices.demand_charges import import_limits
from optimization.formulation.devices.grid import buy_price_discount
from optimization.formulation.shape import Shape
from optimization.formulation.solution import Solution
from optimization.formulation.window import Reserve, TerminalValue, Tree
from optimization.schedulers.bands import (
    banded,
    first_surcharge,
    follows_the_meter,
    later_bands,
    marginal_costs,
    meter_prices,
    netting_target,
    wide_bands,
    with_meter_target,
)
from optimization.schedulers.chance import ChanceScheduler, ChanceSettings
from optimization.schedulers.deterministic import OUT_OF_TIME, Scheduler, SchedulerSettings
from optimization.schedulers.horizon import MOST_PATHS, Effort, period_uses, tariff_breaks, terminal_value
from optimization.schedulers.margins import LineMargins
from optimization.schedulers.mean_prices import is_linearised
from optimization.schedulers.recheck import avoidable_fault, needs_recheck
from optimization.schedulers.setpoints import merged_setpoints
from optimization.solvers.conic import Budget, SolverSettings, TimeLimitError

LONGEST_WINDOW = 14 * DAY
#: How many scenarios a day-ahead market position is chosen on.
_POSITION_PATHS = 10


class MpcSettings(SchedulerSettings):
    """The options of `controller=mpc`. It always follows the meter, whatever `follow_meter` says."""

    name: Literal["mpc"] = "mpc"
    window: Duration = 48 * HOUR
    #: "priority" commits the units by a priority list, which is quick and dearer.
    commitment: Literal["search", "priority"] = "search"
    #: The scenarios of each solve. By default 20, and fewer for a larger case.
    paths: PathCount | None = None
    seed: Seed = 0

    @field_validator("window")
    @classmethod
    def _check_window(cls, window: pd.Timedelta) -> pd.Timedelta:
        if not 0 * HOUR < window <= LONGEST_WINDOW:
            raise ValueError(f"must be above 0 and at most {LONGEST_WINDOW.days}d")
        return window


class MpcScheduler(Scheduler):
    """Its day-ahead plans settle only what is discrete or traded ahead. All else is decided anew at each step."""

    _settings: MpcSettings

    def __init__(self, case: Case, settings: MpcSettings, solver: SolverSettings) -> None:
        super().__init__(case, settings, solver)
        self._effort, self._rule = Effort.of(case), SelfConsumption(case)
        paths = settings.paths or self._effort.paths
        self._all_paths = Sampling(count=max(paths, MOST_PATHS), keep=max(paths, MOST_PATHS), seed=settings.seed)
        self._sampling = self._all_paths.model_copy(update={"keep": paths, "match": True})
        #: Behind hubs' meters and on an island, there is no one meter to follow.
        self._has_bands = case.grid is not None and not case.devices_of(Hub)
        self._margins = LineMargins(case) if case.network and not case.network.is_radial else None
        has_commitment = any(unit.needs_commitment for unit in case.devices_of(Unit).values())
        is_discrete = has_commitment or any(job.is_switched for job in case.devices_of(ShiftableLoad).values())
        # On an island, only the units that run can take up an error. A large system has enough of those anyway.
        needs_reserve = has_commitment and case.grid is None and not self._effort.is_large
        self._chance = ChanceScheduler(case, ChanceSettings(seed=settings.seed), solver) if needs_reserve else None
        self._recommits = is_discrete and not self._effort.is_large and not self._commits_by_priority

    @property
    def _commits_by_priority(self) -> bool:
        return self._settings.commitment == "priority"

    def plan(self, information: InformationSet, state: PlantState, *, strict: bool) -> Schedule:
        """Plan the day and the next on the median, and keep the first. A market position is then set on scenarios."""
        steps, case = len(information.expected), self._case
        longer = information.extended(self._effort.overlap) if information.extended else information
        fields: dict[str, Any] = {"by_priority": self._commits_by_priority, "reserve": self.reserve(longer)}
        tree = self._tree(Ensemble.certain(longer.expected), state, longer, **fields)
        try:
            solution = self._solve(tree)
        except SolverError:
            if len(longer.expected) == steps:
                raise
            solution = None
        if solution is None or (any(solution.violations) and len(longer.expected) > steps):
            # The fault may lie after midnight, and one day takes less time than two.
            return self.plan(replace(information, extended=None), state, strict=strict)
        if not (case.grid and case.grid[1].imbalance) or self._effort.is_large:
            return self._schedule(tree, solution, strict=strict, steps=steps)
        ensemble = information.scenarios(Sampling(keep=_POSITION_PATHS, match=True, seed=self._settings.seed))
        outline = Plan.of(self._schedule(tree, solution, strict=False), longer.expected)
        terminal = TerminalValue("plan", daily_cycle=False) if len(outline) > steps else tree.first.terminal
        day = Tree.of(case, ensemble, state, outline, given_steps=0, shares_first_step=False, terminal=terminal)
        return self._plan(day, strict=strict)

    def decide(self, seen: Observation) -> Decision:
        information = seen.information(max(self._settings.window // self._case.step, 1))
        budget = Budget(self._solver)
        try:
            revised = self._revised(seen, information, budget)
            tree = self._intraday_tree(information, seen.state, revised or seen.plan, budget)
            shape = Shape.of(tree, secure=self._settings.security)
            # With many scenarios or a network, barring opposite flows in later steps would take a search at each step.
            is_relaxed = len(tree.windows) > 1 or self._case.network is not None
            shape = shape._replace(relaxed=is_relaxed, has_bands=self._has_bands)
            decision = self._softening(tree, shape, budget, partial(self._decision, tree, budget))
            finer = partial(self._finer, information.expected, revised or seen.plan, budget)
            return replace(decision, plan=revised, finer=finer)
        except (SolverError, InfeasibleError) as error:
            return self._fallback(seen.plan, len(information.expected), error)

    def reserve(self, information: InformationSet) -> Reserve | None:
        """Return the spare power with which units are committed: on an island, that of `controller=chance`."""
        return self._chance.reserve(information) if self._chance else None

    def _tree(
        self,
        ensemble: Ensemble,
        state: PlantState,
        information: InformationSet,
        plan: Plan | None = None,
        **fields: Any,
    ) -> Tree:
        case, expected = self._case, information.expected
        terminal, uses = (
            terminal_value(case, expected, information.ending),
            period_uses(case, expected, information.ending),
        )
        return Tree.of(case, ensemble, state, plan, terminal=terminal, period_uses=uses, **fields)

    def _revised(self, seen: Observation, information: InformationSet, budget: Budget) -> Plan | None:
        """Return the plans with units and appliances committed anew, if prices have become known that they lacked."""
        if not (self._recommits and self._has_news(seen.plan, information.expected)):
            return None
        longer = seen.information(len(seen.plan) + self._effort.overlap)
        if len(longer.expected) < len(seen.plan):
            return None
        fields: dict[str, Any] = {"recommits": True, "reserve": self.reserve(longer)}
        tree = self._tree(Ensemble.certain(longer.expected), seen.state, longer, seen.plan, **fields)
        with budget.keeping(0.5):
            solution = self._solve(tree, budget)
        schedule = self._schedule(tree, solution, strict=False, steps=len(seen.plan))
        return Plan.of(schedule, longer.expected[: len(seen.plan)])

    def _has_news(self, plan: Plan, expected: Conditions) -> bool:
        """Return whether tomorrow's prices have just come out, or a known price differs from the plan's."""
        case, now = self._case, expected.times[0]
        minute, publications = 60 * now.hour + now.minute, case.publication_minutes
        if any((minute - published) % 1440 < case.step_h * 60 for published in publications.values()):
            return True
        steps = min(len(plan), len(expected))
        days_ahead: Any = (np.cumsum(expected.day_ends) - expected.day_ends)[:steps]
        for name, key, signal in case.signals():
            if not isinstance(signal, Price):
                continue
            is_new = ~np.isclose(plan.conditions.values[name][key][:steps], expected.values[name][key][:steps])
            if signal.column in publications:
                is_new &= days_ahead <= (minute >= publications[signal.column])
            if is_new.any() and (signal.column in publications or signal.column not in case.uncertain):
                return True
        return False

    def _intraday_tree(self, information: InformationSet, state: PlantState, plan: Plan, budget: Budget) -> Tree:
        case, ensemble = self._case, information.scenarios(self._sampling)
        if self._has_bands and (case.network is None or case.balances.carriers):
            ensemble = _with_common_first_step(ensemble)
        blocks = Blocks.of(
            information.expected.times, case.step, self._settings.window, self._effort.resolutions, tariff_breaks(case)
        )
        margins = self._margins and self._margins.of(information.scenarios(self._all_paths), ensemble.mean(), plan)
        fields: dict[str, Any] = {"blocks": blocks, "line_margins": margins}
        cars = case.devices_of(Vehicle).items()
        if chargers := [name for name, car in cars if car.min_power and information.expected.values[name]["most"][0]]:
            # Only binaries in all steps show whether a charger with a least power should run now or can do so later.
            mean = self._tree(Ensemble.certain(ensemble.mean()), state, information, plan, **fields)
            with suppress(TimeLimitError), budget.keeping(0.5):
                (powers,), negligible = self._solve(mean, budget).columns, 1e-4 * mean.first.base_power
                fields["chargers_on"] = {name: bool(powers[name][0] < -negligible) for name in chargers}
        tree = self._tree(ensemble, state, information, plan, **fields)
        if not case.grid:
            return tree
        # Where selling pays more than buying, or a surcharge falls, only binaries keep the two sides apart. The mean
        # scenario chooses the side, whose price then holds both ways. It also gives the mean prices of netting.
        (name, grid), discount = case.grid, buy_price_discount(case)
        is_relaxed = len(tree.windows) > 1 or case.network is not None
        sells_dearer = any((one[name]["sell_price"] > one[name]["buy_price"] + discount).any() for one in tree.windows)
        is_concave = sells_dearer or bool(grid.tiers and (grid.tiers.falls or grid.tiers.lowest != discount))
        if not ((is_relaxed and is_concave) or is_linearised(tree)):
            return tree
        mean = self._tree(Ensemble.certain(ensemble.mean()), state, information, plan, **fields)
        imports = self._solve(mean, budget).columns[0][name]
        if sells_dearer and not grid.netting:
            exports = blocks.spread(imports) < -1e-4 * mean.first.base_power
            members = tuple(_at_one_price(member, name, exports, discount) for member in ensemble.members)
            ensemble = replace(ensemble, members=members)
        return self._tree(ensemble, state, information, plan, expected_import=imports, **fields)

    def _decision(self, tree: Tree, budget: Budget, shape: Shape) -> Decision:
        case = self._case
        program = self._program(shape, self._settings.line_margin)
        solve = program.solver_for(tree, budget)
        # Where the first step is the same in all scenarios, one of them tells it.
        count = (
            1 if self._has_bands and not (shape.soft or needs_recheck(case) or _adds_up(case)) else len(tree.windows)
        )
        solutions: dict[float | None, Solution] = {}

        def first_step(price: float | None) -> dict[str, SetPoint]:
            solutions[price] = solve(price, count)
            by_scenario = [
                self._simulator.setpoints(_by_step(tree, columns), 0) for columns in solutions[price].columns
            ]
            return merged_setpoints(case, by_scenario, tree.weights)

        if self._has_bands:
            setpoints = self._within_bands(tree, program.followers, cache(first_step), solutions)
        else:
            setpoints = first_step(None)
        is_late = any(solution.status == "time_limit" for solution in solutions.values())
        later = partial(self._later, tree, partial(solve, None, len(tree.windows)))
        return Decision(setpoints, OUT_OF_TIME if is_late else {}, later=later)

    def _within_bands(
        self,
        tree: Tree,
        followers: Sequence[str],
        first_step: Callable[[float | None], dict[str, SetPoint]],
        solutions: Mapping[float | None, Solution],
    ) -> dict[str, SetPoint]:
        """Return the first step's set-points, with a band for each device that can follow the meter."""
        case, window = self._case, tree.first
        assert case.grid is not None
        name, grid = case.grid
        values = {key: float(row[0]) for key, row in window[name].items()}
        high, low = grid.marginal_prices(values)
        surcharge, is_at_a_step, offset = 0.0, False, 0.0
        if _adds_up(case):
            first_step(None)
            surcharge, is_at_a_step = first_surcharge(tree, solutions[None])
            offset = netting_target(tree, solutions[None]) if grid.netting and follows_the_meter(case) else 0.0
        if not followers or low > high + surcharge or not follows_the_meter(case):
            setpoints = first_step(None)
        else:
            dearest, cheapest = meter_prices(window, surcharge)
            buying, selling = first_step(None if is_at_a_step else dearest), first_step(cheapest)
            ends, negligible = (buying, selling), 1e-4 * window.base_power
            setpoints = banded(buying, ends, followers)
            # Among several devices the merit order decides, which a solve at the true prices finds.
            # So it does for a load that is worth, or a renewable that costs, something between the two prices.
            shed = [load for load in case.devices_of(Load) if abs(buying[load].shed - selling[load].shed) > negligible]
            costs = marginal_costs(case, window.conditions, 0)
            dear = [plant for plant, cost in costs.items() if max(low, 0) < cost and window[plant]["power"][0] > 0]
            if case.billing.gauges or _adds_up(case) or shed or dear or len(wide_bands(setpoints, window)) > 1:
                planned = first_step(None)
                chosen = {device: planned[device] for device in (*followers, *shed, *dear, name)}
                setpoints = banded(buying | chosen, ends, followers)
            if case.network and not any(solution.violations[0] for solution in solutions.values()):
                setpoints = self._narrowed(tree, setpoints, ends, followers, first_step)
        level = float(import_limits(window, _mean_columns(solutions[None]))[0]) if case.billing.gauges else math.inf
        return with_meter_target(case, setpoints, window.conditions, 0, level, offset)

    def _narrowed(
        self,
        tree: Tree,
        setpoints: dict[str, SetPoint],
        ends: Sequence[SetPoints],
        followers: Sequence[str],
        first_step: Callable[[float | None], dict[str, SetPoint]],
    ) -> dict[str, SetPoint]:
        """Return the set-points without any end of the bands at which the AC power flow finds a fault."""
        window, kept = tree.first, []
        for end in ends:
            at_end = setpoints | {name: replace(end[name], cap=setpoints[name].cap) for name in followers}
            faults = self._simulator.step(window.state, window.conditions, 0, at_end).faults
            # A balance that fails there is the grid's limit, which the simulator keeps by itself.
            if not avoidable_fault(self._case, [fault for fault in faults if fault.kind != "balance"]):
                kept.append(end)
        if len(kept) == len(ends):
            return setpoints
        planned = first_step(None)
        return banded(planned, (planned, kept[0] if kept else planned), followers)

    def _later(self, tree: Tree, solve: Callable[[], Solution]) -> list[SetPoints]:
        """Return set-points for the window's other steps: the scenarios' mean, with bands for the batteries."""
        case, window, solution = self._case, tree.first, solve()
        mean = _mean_columns(solution)
        columns, conditions = _by_step(tree, mean), window.step_conditions
        assert conditions is not None
        later = [self._simulator.setpoints(columns, step) for step in range(1, len(conditions))]
        if not (self._has_bands and case.grid):
            return [*later]
        name = case.grid[0]
        targets = np.array([scenario.get(Quantity.POSITION.of(name), 0 * mean[name]) for scenario in solution.columns])
        limits = import_limits(window, mean)
        bands = _by_step(
            tree,
            {
                store: np.array(ends)
                for store, ends in later_bands(window, solution.columns, tree.weights, targets, limits).items()
                if follows_the_meter(case)
            },
        )
        levels = _by_step(tree, {name: limits})[name]
        result: list[SetPoints] = []
        for step, setpoints in enumerate(later, 1):
            for store, (lowest, highest) in bands.items():
                ends = ({store: SetPoint(power=float(lowest[step]))}, {store: SetPoint(power=float(highest[step]))})
                setpoints = banded(setpoints, ends, [store])
            if case.network is None:  # a cap that suits the mean would waste more sun, and the meter sets it anyway
                costs = marginal_costs(case, conditions, step)
                setpoints |= {
                    plant: replace(setpoints[plant], cap=math.inf)
                    for plant in case.devices_of(Renewable)
                    if conditions.values[name]["buy_price"][step] >= costs.get(plant, 0.0)
                }
            result.append(with_meter_target(case, setpoints, conditions, step, float(levels[step])))
        return result

    def _finer(self, expected: Conditions, plan: Plan, budget: Budget, state: PlantState) -> list[SetPoints]:
        """Return fixed set-points for the steps after the first, from solves without coarse steps or scenarios.

        Past the plans' end a priority list commits the units, which would else run in fractions.
        """
        setpoints: list[SetPoints] = []
        for conditions, given in ((expected[1 : len(plan)], plan[1:]), (expected[len(plan) :], None)):
            if len(conditions):
                certain = Ensemble.certain(conditions), state, InformationSet.certain(conditions)
                tree = self._tree(*certain, given, by_priority=given is None)
                (columns,) = self._solve_devices(tree, budget, margin=0.0).columns
                setpoints += [self._simulator.setpoints(columns, step) for step in range(len(conditions))]
                state = self._simulator.replay(state, conditions, setpoints[-len(conditions) :]).end_state
        return setpoints

    def _fallback(self, plan: Plan, steps: int, error: Exception) -> Decision:
        def later() -> list[SetPoints]:
            return [self._rule.setpoints(plan, min(step, len(plan) - 1)) for step in range(1, steps)]

        warning = f"a step fell back on self-consumption, because its solve failed: {error}"
        return Decision(self._rule.setpoints(plan, 0), {"solver_failed": warning}, later=later)


def _adds_up(case: Case) -> bool:
    """Return whether what a step costs depends on a total over several steps, which each scenario has apart."""
    if case.grid is None:
        return False
    return bool(case.grid[1].tiers or case.grid[1].netting) or any(gauge.mean for gauge in case.billing.gauges)


def _mean_columns(solution: Solution) -> dict[str, Floats]:
    """Return the scenarios' mean, or the first scenario's columns if it has no others."""
    if len(solution.columns) == 1:
        return solution.columns[0]
    return {name: solution.weights @ [columns[name] for columns in solution.columns] for name in solution.columns[0]}


def _by_step(tree: Tree, columns: Mapping[str, Floats]) -> dict[str, Floats]:
    """Return columns by block as columns by the case's steps."""
    blocks = tree.first.blocks
    assert blocks is not None
    return {name: blocks.spread(values) for name, values in columns.items()}


def _with_common_first_step(ensemble: Ensemble) -> Ensemble:
    """Return the scenarios with their mean in the first step.

    That step's own error is left to the bands. Were it in the program, shared set-points would have to suit the worst.
    """
    if len(ensemble.members) == 1:
        return ensemble
    members = [{name: dict(signals) for name, signals in member.values.items()} for member in ensemble.members]
    for name, signals in members[0].items():
        for key in signals:
            table = np.array([member[name][key] for member in members])
            if (table[:, 0] != table[0, 0]).any():
                table[:, 0] = ensemble.weights @ table[:, 0]
                for member, row in zip(members, table, strict=True):
                    member[name][key] = row
    first = ensemble.members[0]
    return replace(ensemble, members=tuple(replace(first, values=values) for values in members))


def _at_one_price(conditions: Conditions, grid: str, exports: Bools, discount: float) -> Conditions:
    """Return conditions in which a step whose sell price is the higher has only the price of its direction.

    The `discount` is what the program adds to the buy price.
    """
    buy, sell = conditions.values[grid]["buy_price"], conditions.values[grid]["sell_price"]
    prices = {
        "buy_price": np.where(exports, np.maximum(buy, sell - discount), buy),
        "sell_price": np.where(exports, sell, np.minimum(buy + discount, sell)),
    }
    return replace(conditions, values={**conditions.values, grid: {**conditions.values[grid], **prices}})
