"""The scheduler: a day-ahead plan, corrected at every step. This one plans on the median alone."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Literal

import numpy as np
import pandas as pd
from pydantic import Field, field_validator

from gridcore.base.arrays import Floats
from gridcore.base.clock import DAY, HOUR, time_text
from gridcore.base.settings import Duration, Settings, Share
from gridcore.cases.case import Case
from gridcore.cases.conditions import Conditions, Ensemble
from gridcore.control.interface import Decision, InformationSet, Observation, Plan
from gridcore.devices import Device, Grid, Load, Storage, Switches
from gridcore.devices.state import PlantState, SetPoint
from gridcore.errors import InfeasibleError, SolverError
from gridcore.simulation.schedule import Fault, Schedule, mean_schedule
from gridcore.simulation.simulator import Simulator
from gridcore.uncertainty.scenarios import weighted_quantile
from optimization.formulation.model import Shape
from optimization.formulation.program import PlantProgram, Solution
from optimization.formulation.window import Reserve, Risk, Tree, Window
from optimization.solvers.conic import Budget, NoSolutionError, SolverSettings, TimeLimitError
from optimization.switching.reconfiguration import Reconfiguration

#: How far, in units of the base power, the simulator may find a device from where the solver put it.
_AGREEMENT = 2e-3
_SWITCHING_ROUNDS = 2

LineMargin = Annotated[Share, Field(le=0.5)]


class SchedulerSettings(Settings):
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
    def _within_a_plan(cls, window: pd.Timedelta) -> pd.Timedelta:
        if not 0 * HOUR < window <= 2 * DAY:
            raise ValueError("must be above 0 and at most 48h")
        return window


class DeterministicSettings(SchedulerSettings):
    name: Literal["deterministic"] = "deterministic"
    #: "priority" commits the units by a priority list, which is quick and dearer.
    commitment: Literal["search", "priority"] = "search"


class Scheduler:
    """A `Planner` and a `Controller`. It keeps compiled programs between calls, and nothing else."""

    def __init__(self, case: Case, settings: SchedulerSettings, solver: SolverSettings) -> None:
        self._case, self._settings, self._solver = case, settings, solver
        self._simulator = Simulator(case)
        self._programs: dict[tuple[Shape, float], PlantProgram] = {}
        self.solver_seconds = 0.0

    def plan(self, information: InformationSet, state: PlantState, *, strict: bool) -> Schedule:
        by_priority = isinstance(self._settings, DeterministicSettings) and self._settings.commitment == "priority"
        window = Window(self._case, information.expected, state, by_priority=by_priority)
        return self._plan(Tree((window,), np.ones(1), Risk()), strict=strict)

    def _ahead(self, information: InformationSet) -> Ensemble:
        """Return the scenarios of an intraday solve."""
        return Ensemble.certain(information.expected)

    def _reserve(self, information: InformationSet) -> Reserve | None:
        return None

    def _on(self, conditions: Conditions, state: PlantState, plan: Plan | None = None) -> Schedule:
        return self._plan(Tree.of(self._case, Ensemble.certain(conditions), state, plan), strict=False)

    def _first_stage(self, schedule: Schedule, conditions: Conditions) -> Plan:
        """Return the plan under which a whole day is solved with a schedule's commitment, steps and position."""
        plan = Plan.of(schedule, conditions)
        if self._case.grid:  # the plan's own import is no peak that has been paid for
            plan = replace(plan, columns={**plan.columns, self._case.grid[0]: np.zeros(len(plan))})
        return plan

    def _plan(self, tree: Tree, *, strict: bool) -> Schedule:
        return self._schedule(tree, self._solve(tree), strict=strict)

    def _schedule(self, tree: Tree, solution: Solution, *, strict: bool) -> Schedule:
        if strict and all(solution.violations):
            raise InfeasibleError(f"there is no schedule: {solution.violations[int(tree.weights.argmax())]}")
        schedules = []
        for window, columns, violation in zip(tree.windows, solution.columns, solution.violations, strict=True):
            schedules.append(self._replay(window, columns, is_bid=len(tree.windows) == 1 and window.plan is None))
            if not violation:
                self._recheck(window, columns, schedules[-1], solution.loss_error)
        schedule, warnings = mean_schedule(schedules, tree.weights), list(self._charge_warnings(tree.first.state))
        if violation := next(filter(None, solution.violations), None):
            risk = tree.weights @ [each is not None for each in solution.violations]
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
        return replace(
            schedule,
            status=solution.status,
            gap=solution.gap,
            piecewise_error=solution.piecewise_error,
            warnings=tuple(warnings),
        )

    def decide(self, seen: Observation) -> Decision:
        steps = min(max(self._settings.window // self._case.step, 1), len(seen.plan))
        information = seen.information(steps)
        tree = Tree.of(self._case, self._ahead(information), seen.state, seen.plan, reserve=self._reserve(information))
        try:
            solution = self._solve(tree, margin=self._settings.line_margin)
            each = [self._simulator.setpoints(columns, 0) for columns in solution.columns]
            # On one bus the program's own constraints, which every answer is checked against, are the physics.
            replayed = zip(tree.windows, each, solution.violations, strict=True)
            for window, own, violation in replayed if self._case.network or self._case.balances.carriers else ():
                fault = self._own_fault(self._simulator.step(seen.state, window.conditions, 0, own).faults)
                if fault and not violation:
                    raise SolverError(f"its answer failed the recheck ({fault.description})")
        except SolverError as error:
            warning = f"a step followed the day-ahead plan, because the intraday solve failed: {error}"
            return Decision(
                self._simulator.setpoints(seen.plan.columns, 0), {"solver_failed": warning}, seen.plan.columns
            )
        setpoints, ahead = each[0], solution.columns[0]
        if len(each) > 1:
            setpoints = {name: self._one_setpoint([own[name] for own in each], tree.weights) for name in setpoints}
            ahead = {name: tree.weights @ [columns[name] for columns in solution.columns] for name in ahead}
        if self._settings.follow_meter and self._case.grid:
            grid = self._case.grid[0]
            held = setpoints[grid].position
            flows = [columns[grid][0] - held for columns in solution.columns]
            # With scenarios, the set-point aims at the position if some end up on either side of it.
            if min(flows) < 1e-4 * tree.first.base_power > -max(flows):
                stores = [
                    name
                    for name, device in self._case.devices.items()
                    if isinstance(device, Storage) and not device.own_suffix
                ]
                setpoints |= {name: replace(setpoints[name], hold_import=held) for name in stores}
        late = {"time_limit": "an intraday solve reached its time limit, and may not be the cheapest"}
        return Decision(setpoints, late if solution.status == "time_limit" else {}, ahead)

    def _one_setpoint(self, setpoints: Sequence[SetPoint], weights: Floats) -> SetPoint:
        """Return one set-point for all scenarios.

        The simulator curtails and sheds by itself where the balance needs it, but not for a network's limits.
        """
        caps, sheds = np.array([(setpoint.cap, setpoint.shed) for setpoint in setpoints]).T
        cap, shed = (float(weighted_quantile(each, weights, 0.5)) for each in (caps, sheds))
        if self._case.network:
            cap, shed = caps.min(), sheds.max()
        power, reactive, extracted = (
            weights @ [(each.power, each.reactive, each.extracted) for each in setpoints]
        ).tolist()
        return replace(setpoints[0], power=power, reactive=reactive, extracted=extracted, cap=cap, shed=shed)

    def _solve(self, tree: Tree, budget: Budget | None = None, margin: float = 0.0) -> Solution:
        """Return the cheapest answer within all limits or, if there is none, the one that breaks them least."""
        budget = budget or Budget(self._solver)
        solution = self._solve_devices(tree, budget, margin)
        if self._case.switching is None or tree.first.plan is not None:
            return solution
        # The switches and the devices are chosen in turn, each for the other's last answer.
        is_rigid, last = all(map(_is_rigid, self._case.devices.values())), None
        for _ in range(1 if is_rigid else _SWITCHING_ROUNDS):
            try:
                with budget.keeping(0.3):
                    found = Reconfiguration(tree, solution.columns, budget).search()
            except TimeLimitError:
                return replace(solution, status="time_limit")
            if found.opened == last:
                break
            last, windows = found.opened, tuple(replace(each, topology=found.opened) for each in tree.windows)
            solution = self._solve_devices(replace(tree, windows=windows), budget, margin)
        return (
            solution
            if (is_rigid and found.is_proven) or solution.status != "optimal"
            else replace(solution, status="heuristic")
        )

    def _solve_devices(self, tree: Tree, budget: Budget, margin: float) -> Solution:
        spent = budget.solver_seconds
        try:
            try:
                return self._program(tree, margin, soft=False).solve(tree, budget)
            except TimeLimitError:
                raise
            except (NoSolutionError, SolverError):  # a program at the edge of feasibility can also fail numerically
                return self._program(tree, margin, soft=True).solve(tree, budget)
        except NoSolutionError:
            raise SolverError(
                f"there is no schedule from {tree.first.time(0)}, even with the limits lifted; "
                "check that the network's impedances, its base_kv and the power_unit fit the load"
            ) from None
        finally:
            self.solver_seconds += budget.solver_seconds - spent

    def _program(self, tree: Tree, margin: float, *, soft: bool) -> PlantProgram:
        first = tree.first
        intraday, uncertain, settings = first.plan is not None, len(tree.windows) > 1, self._settings
        committed = intraday or first.by_priority
        endurance = first.reserve.endurance if first.reserve else 0
        shape = Shape(first.steps, first.base_power, intraday, soft, uncertain, committed, settings.security, endurance)
        if (shape, margin) not in self._programs:
            case = self._case
            if case.network and margin:
                case = replace(case, network=case.network.derated(margin))
            if case.switching and margin:
                case = replace(case, switching=replace(case.switching, network=case.switching.network.derated(margin)))
            self._programs[shape, margin] = PlantProgram(case, shape)
        return self._programs[shape, margin]

    def _replay(self, window: Window, columns: Mapping[str, Floats], *, is_bid: bool) -> Schedule:
        """Return what the simulator makes of an answer. `is_bid` makes the flow that it finds the position."""
        setpoints = [self._simulator.setpoints(columns, step) for step in range(window.steps)]
        schedule = self._simulator.replay(window.state, window.conditions, setpoints)
        if is_bid and self._case.grid and (position := f"{self._case.grid[0]}.position") in columns:
            flow = schedule.table[self._case.grid[0]].to_numpy()
            return self._replay(window, {**columns, position: flow}, is_bid=False)
        return schedule

    def _own_fault(self, faults: Sequence[Fault]) -> Fault | None:
        """Return the first fault that the program should have prevented."""
        excused = () if self._case.network is None or self._case.network.schedules_reactive else ("voltage", "line")
        return next((fault for fault in faults if fault.kind not in excused), None)

    def _recheck(self, window: Window, columns: Mapping[str, Floats], schedule: Schedule, loss_error: float) -> None:
        for violation in schedule.violations:
            if fault := self._own_fault(violation.faults):
                if fault.kind == "flow" and self._case.network and not self._case.network.is_radial:
                    raise InfeasibleError(
                        f"there is no schedule: the AC power flow has no solution at {time_text(violation.time)}; "
                        "check that the network's impedances and the power_unit fit the load"
                    )
                raise SolverError(
                    f"the solver's schedule failed the recheck at {time_text(violation.time)}: {fault.description}"
                )
        for name, device in self._case.devices.items():
            difference = np.abs(schedule.table[name + device.own_suffix].to_numpy() - columns[name + device.own_suffix])
            if difference.max() > _AGREEMENT * window.base_power + 2 * loss_error:
                raise SolverError(
                    f'the solver\'s schedule failed the recheck at {window.time(int(difference.argmax()))}: "{name}" '
                    f"is {difference.max():.4g} {self._case.power_unit} from where the physics puts it"
                )

    def _charge_warnings(self, state: PlantState) -> list[str]:
        return [
            f'"{name}" starts at a charge of {state[name].soc:.3g}, outside min_soc {store.min_soc:g} to max_soc '
            f"{store.max_soc:g}; it returns as fast as it can"
            for name, store in self._case.devices.items()
            if isinstance(store, Storage) and not store.min_soc - 1e-6 <= state[name].soc <= store.max_soc + 1e-6
        ]


def _is_rigid(device: Device) -> bool:
    """Return whether a schedule leaves a device no choice."""
    return isinstance(device, Grid | Switches) or (isinstance(device, Load) and device.shed_cost is None)
