"""The scheduler that all others extend: a day-ahead plan, corrected at every step. It plans on the median alone."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Annotated, Literal, TypeVar

import numpy as np
import pandas as pd
from pydantic import Field, field_validator

from gridcore.base.arrays import Floats
from gridcore.base.clock import DAY, HOUR
from gridcore.base.columns import Quantity
from gridcore.base.settings import Duration, Settings, Share
from gridcore.cases.case import Case
from gridcore.cases.conditions import Conditions, Ensemble
from gridcore.control.charge_targets import with_targets
from gridcore.control.interface import Decision, InformationSet, Observation, Plan
from gridcore.devices import Storage, StorageState
from gridcore.devices.state import PlantState, SetPoint
from gridcore.errors import InfeasibleError, SolverError
from gridcore.simulation.schedule import Schedule, mean_schedule
from gridcore.simulation.simulator import Simulator
from optimization.formulation.program import PlantProgram
from optimization.formulation.shape import Shape
from optimization.formulation.solution import Solution
from optimization.formulation.window import Reserve, Risk, Tree, Window
from optimization.schedulers.mean_prices import is_linearised, solved_in_turn
from optimization.schedulers.recheck import avoidable_fault, needs_recheck, recheck
from optimization.schedulers.setpoints import merged_setpoints
from optimization.solvers.conic import Budget, NoSolutionError, SolverSettings, TimeLimitError
from optimization.switching.reconfiguration import Reconfiguration

#: Day-ahead plans reach at most so far, and with them the windows of schedulers that keep to a plan.
LONGEST_PLAN = 2 * DAY
_SWITCHING_ROUNDS = 2
#: The warning of a step whose solve was cut short, by its flag.
OUT_OF_TIME = {"time_limit": "an intraday solve reached its time limit, and may not be the cheapest"}

LineMargin = Annotated[Share, Field(le=0.5)]
T = TypeVar("T")


class SchedulerSettings(Settings):
    """The options that every scheduler has."""

    name: str
    #: How far each intraday solve looks ahead.
    window: Duration = 4 * HOUR
    #: Let stores take up the forecast error within a step, where the schedule meant to hold the meter still.
    follow_meter: bool = False
    #: Keep the lines of a mesh within their emergency ratings, whichever other one is lost.
    security: bool = False
    #: The share of each line's ratings that intraday solves keep free for forecast error.
    line_margin: LineMargin = 0.0

    @field_validator("window")
    @classmethod
    def _check_window(cls, window: pd.Timedelta) -> pd.Timedelta:
        if not 0 * HOUR < window <= LONGEST_PLAN:
            raise ValueError("must be above 0 and at most 48h")
        return window


class DeterministicSettings(SchedulerSettings):
    """The options of `controller=deterministic`."""

    name: Literal["deterministic"] = "deterministic"
    #: "priority" commits the units by a priority list, which is quick and dearer.
    commitment: Literal["search", "priority"] = "search"


class Scheduler:
    """A `Planner` and a `Controller`. It keeps compiled programs between calls, and nothing else."""

    def __init__(self, case: Case, settings: SchedulerSettings, solver: SolverSettings) -> None:
        self._case, self._settings, self._solver = case, settings, solver
        # An answer is checked as the solver gave it. Its caps and shedding yield only in operation.
        self._simulator = Simulator(case, releases=False)
        self._programs: dict[tuple[Shape, float], PlantProgram] = {}
        #: The time that HiGHS and Clarabel have taken so far.
        self.solver_seconds = 0.0

    def plan(self, information: InformationSet, state: PlantState, *, strict: bool) -> Schedule:
        window = Window(self._case, information.expected, state, by_priority=self._commits_by_priority)
        return self._plan(Tree((window,), np.ones(1), Risk()), strict=strict)

    @property
    def _commits_by_priority(self) -> bool:
        return isinstance(self._settings, DeterministicSettings) and self._settings.commitment == "priority"

    def decide(self, seen: Observation) -> Decision:
        steps = min(max(self._settings.window // self._case.step, 1), len(seen.plan))
        information = seen.information(steps)
        tree = Tree.of(self._case, self._ahead(information), seen.state, seen.plan, reserve=self.reserve(information))
        try:
            solution = self._solve(tree, margin=self._settings.line_margin)
            by_scenario = self._checked_setpoints(tree, solution)
        except SolverError as error:
            warning = f"a step followed the day-ahead plan, because the intraday solve failed: {error}"
            planned = self._simulator.setpoints(seen.plan.columns, 0)
            return Decision(planned, {"solver_failed": warning}, seen.plan.columns)
        setpoints, ahead = merged_setpoints(self._case, by_scenario, tree.weights), solution.columns[0]
        if len(by_scenario) > 1:
            ahead = {name: tree.weights @ [columns[name] for columns in solution.columns] for name in ahead}
        if self._settings.follow_meter and self._case.grid:
            setpoints |= self._following_the_meter(tree, solution, setpoints)
        return Decision(setpoints, OUT_OF_TIME if solution.status == "time_limit" else {}, ahead)

    def _ahead(self, information: InformationSet) -> Ensemble:
        """Return the scenarios of an intraday solve."""
        return Ensemble.certain(information.expected)

    def reserve(self, information: InformationSet) -> Reserve | None:
        """Return the reserve that a solve must hold, if any."""
        return None

    def _checked_setpoints(self, tree: Tree, solution: Solution) -> list[dict[str, SetPoint]]:
        """Return each scenario's set-points for the first step, once the simulator has found no fault with them."""
        by_scenario = [self._simulator.setpoints(columns, 0) for columns in solution.columns]
        if needs_recheck(self._case):
            for window, setpoints, violation in zip(tree.windows, by_scenario, solution.violations, strict=False):
                step = self._simulator.step(window.state, window.conditions, 0, setpoints)
                if (fault := avoidable_fault(self._case, step.faults)) and not violation:
                    raise SolverError(f"its answer failed the recheck ({fault.description})")
        return by_scenario

    def _following_the_meter(
        self, tree: Tree, solution: Solution, setpoints: Mapping[str, SetPoint]
    ) -> dict[str, SetPoint]:
        """Return the stores' set-points that hold the import at the position, if the solve aimed at that."""
        assert self._case.grid is not None
        grid, tolerance = self._case.grid[0], 1e-4 * tree.first.base_power
        position = setpoints[grid].position
        deviations = [columns[grid][0] - position for columns in solution.columns]
        # With scenarios, the set-point aims at the position if some end up on either side of it.
        if min(deviations) >= tolerance or max(deviations) <= -tolerance:
            return {}
        stores = (name for name, store in self._case.devices_of(Storage).items() if store.is_electric)
        following = {name: replace(setpoints[name], hold_import=position) for name in stores}
        assert tree.first.plan is not None
        return {name: with_targets(self._case, name, one, tree.first.plan) for name, one in following.items()}

    def _on(self, conditions: Conditions, state: PlantState, plan: Plan | None = None) -> Schedule:
        """Return the cheapest schedule for certain conditions, within what a plan has given."""
        return self._plan(Tree.of(self._case, Ensemble.certain(conditions), state, plan), strict=False)

    def _first_stage(self, schedule: Schedule, conditions: Conditions) -> Plan:
        """Return the plan under which a whole day is solved with a schedule's commitment, steps and position."""
        plan = Plan.of(schedule, conditions)
        if self._case.grid:  # the plan's own import is no peak that has been paid for
            plan = replace(plan, columns={**plan.columns, self._case.grid[0]: np.zeros(len(plan))})
        return plan

    def _plan(self, tree: Tree, *, strict: bool) -> Schedule:
        return self._schedule(tree, self._solve(tree), strict=strict)

    def _schedule(self, tree: Tree, solution: Solution, *, strict: bool, steps: int | None = None) -> Schedule:
        """Return what the simulator makes of a solution's first `steps`, or of all, as the mean over its scenarios."""
        if strict and all(solution.violations):
            raise InfeasibleError(f"there is no schedule: {solution.violations[int(tree.weights.argmax())]}")
        schedules, is_bid = [], len(tree.windows) == 1 and not tree.first.given_steps
        for window, columns, violation in zip(tree.windows, solution.columns, solution.violations, strict=True):
            schedules.append(self._replay(window, columns, is_bid=is_bid, steps=steps))
            if not violation:
                recheck(window, columns, schedules[-1], solution.loss_error)
        schedule = mean_schedule(schedules, tree.weights)
        return replace(
            schedule,
            status=solution.status,
            gap=solution.gap,
            piecewise_error=solution.piecewise_error,
            warnings=(*self._charge_warnings(tree.first), *_solution_warnings(solution, schedule)),
        )

    def _solve(self, tree: Tree, budget: Budget | None = None, margin: float = 0.0) -> Solution:
        """Return the cheapest answer within all limits or, if there is none, the one that breaks them least."""
        budget = budget or Budget(self._solver)
        solution = self._solve_devices(tree, budget, margin)
        if self._case.switching is None or tree.first.given_steps:
            return solution
        # The switches and the devices are chosen in turn, each for the other's last answer.
        is_rigid, last = all(device.is_rigid for device in self._case.devices.values()), None
        for _ in range(1 if is_rigid else _SWITCHING_ROUNDS):
            try:
                with budget.keeping(0.3):
                    found = Reconfiguration(tree, solution.columns, budget).search()
            except TimeLimitError:
                return replace(solution, status="time_limit")
            if found.opened == last:
                break
            last, windows = found.opened, tuple(replace(window, topology=found.opened) for window in tree.windows)
            solution = self._solve_devices(replace(tree, windows=windows), budget, margin)
        if (is_rigid and found.is_proven) or solution.status != "optimal":
            return solution
        return replace(solution, status="heuristic")

    def _solve_devices(self, tree: Tree, budget: Budget, margin: float) -> Solution:
        shape = Shape.of(tree, secure=self._settings.security)

        def solve(tree: Tree) -> Solution:
            return self._softening(tree, shape, budget, lambda tried: self._program(tried, margin).solve(tree, budget))

        return solved_in_turn(solve, tree) if is_linearised(tree) else solve(tree)

    def _softening(self, tree: Tree, shape: Shape, budget: Budget, solve: Callable[[Shape], T]) -> T:
        """Return what `solve` gives with hard constraints or, if there is no answer then, with soft ones."""
        spent = budget.solver_seconds
        try:
            try:
                return solve(shape)
            except TimeLimitError:
                raise
            except (NoSolutionError, SolverError):  # a program at the edge of feasibility can also fail numerically
                return solve(shape._replace(soft=True))
        except NoSolutionError:
            raise SolverError(
                f"there is no schedule from {tree.first.time(0)}, even with the limits lifted; "
                "check that the network's impedances, its base_kv and the power_unit fit the load"
            ) from None
        finally:
            self.solver_seconds += budget.solver_seconds - spent

    def _program(self, shape: Shape, margin: float) -> PlantProgram:
        """Return the program of a shape, in which lines keep a share of their ratings free."""
        if (shape, margin) not in self._programs:
            case = self._case
            if case.network and margin:
                case = replace(case, network=case.network.derated(margin))
            if case.switching and margin:
                case = replace(case, switching=replace(case.switching, network=case.switching.network.derated(margin)))
            self._programs[shape, margin] = PlantProgram(case, shape)
        return self._programs[shape, margin]

    def _replay(
        self, window: Window, columns: Mapping[str, Floats], *, is_bid: bool, steps: int | None = None
    ) -> Schedule:
        """Return what the simulator makes of an answer. `is_bid` makes the flow that it finds the position."""
        conditions = window.conditions if steps is None else window.conditions[:steps]
        setpoints = [self._simulator.setpoints(columns, step) for step in range(len(conditions))]
        schedule = self._simulator.replay(window.state, conditions, setpoints)
        if is_bid and self._case.grid and (position := Quantity.POSITION.of(self._case.grid[0])) in columns:
            flow = schedule.table[self._case.grid[0]].to_numpy()
            bid = np.append(flow, columns[position][len(flow) :])
            return self._replay(window, {**columns, position: bid}, is_bid=False, steps=steps)
        return schedule

    def _charge_warnings(self, window: Window) -> list[str]:
        warnings = []
        for name, store in self._case.devices_of(Storage).items():
            lowest, highest = (store.at(window[name], 0).limit(key) for key in ("min_soc", "max_soc"))
            if not lowest - 1e-6 <= (soc := StorageState.of(window.state, name).soc) <= highest + 1e-6:
                returns = window.terminal.daily_cycle or soc < lowest or "max_soc" in store.signals
                outcome = "returns as fast as it can" if returns else "takes no charge until it is back within them"
                warnings.append(
                    f'"{name}" starts at a charge of {soc:.3g}, outside min_soc {lowest:g} to max_soc '
                    f"{highest:g}; it {outcome}"
                )
        return warnings


def _solution_warnings(solution: Solution, schedule: Schedule) -> list[str]:
    warnings = []
    if violation := next(filter(None, solution.violations), None):
        risk = solution.weights @ [text is not None for text in solution.violations]
        where = "" if all(solution.violations) else f" in scenarios with {100 * risk:.3g} % of the weight"
        warnings.append(f"a plan had to break a limit{where}: {violation}")
    elif schedule.violations:
        warnings.append(
            "the AC recheck found limits broken that DC flow does not see; the generators' voltage set-points, "
            "which might cure that, are not scheduled"
        )
    if solution.warning:
        warnings.append(solution.warning)
    if solution.tightened:
        warnings.append("the network's relaxation had to be tightened; gap is that of the last solve")
    if solution.status == "time_limit":
        warnings.append("the solver reached its time limit; the schedule is feasible, and may not be the cheapest")
    return warnings
