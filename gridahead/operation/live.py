"""Operating a real plant: carrying its state forward, planning what is due, and the fallbacks."""

import datetime as dt
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from gridahead.point_in_time.scenarios import ScenarioProvider
from gridcore.cases.conditions import Conditions
from gridcore.control.interface import Controller, InformationSet, Observation, Plan, Planner
from gridcore.control.state_file import Memory
from gridcore.devices import Coupler, Demand, Generator, Storage
from gridcore.devices.base import GRID
from gridcore.devices.state import GridState, PlantState, SetPoint, SetPoints, SteppedState, StorageState, SwitchState
from gridcore.errors import InfeasibleError, SolverError
from gridcore.simulation.schedule import Schedule
from gridcore.simulation.simulator import Simulator, Step

#: What is still true after a time without set-points.
_LASTING = (GridState, StorageState, SteppedState, SwitchState)


@dataclass(frozen=True, eq=False)
class LiveOutcome:
    schedule: Schedule
    information: InformationSet
    #: At the schedule's start.
    state: PlantState
    memory: Memory
    #: When replanning, the day-ahead plans from now on.
    plan: Plan | None = None


class Operator:
    """One call of `dispatch`, made at the start of the timeline's row `now`."""

    def __init__(self, provider: ScenarioProvider, planner: Planner, controller: Controller | None, now: int) -> None:
        """`controller` is None where the planner's own schedule is wanted."""
        self._provider, self._planner, self._controller, self._now = provider, planner, controller, now
        self._timeline, self._case = provider.timeline, provider.timeline.case
        self._simulator = Simulator(self._case)
        #: By their flags.
        self.warnings: dict[str, str] = {}
        self.shielded_steps = 0

    def plan_day(self, day: dt.date, memory: Memory) -> LiveOutcome:
        """Plan a day that has not begun, from the state that earlier orders and plans will leave at its start."""
        start, stop = self._timeline.day_rows(day)
        information, state = self._provider.look(self._now, start, stop, day_ahead=True), self.state_at(start, memory)
        schedule = self._planner.plan(information, state, strict=True)
        plan = Plan.of(schedule, information.expected)
        if self._controller is not None:
            done, _ = self._carried_out(self._controller, plan, information, state)
            schedule = replace(done, status=schedule.status, gap=schedule.gap, warnings=schedule.warnings)
        # A later plan rests on the one that this replaces.
        earlier = {date: each for date, each in memory.plans.items() if date < day}
        return LiveOutcome(schedule, information, state, replace(memory, plans=earlier | {day: plan}))

    def replan(self, memory: Memory, steps: int) -> LiveOutcome:
        """Make the plans that are due, and order the coming steps. `memory` describes this moment."""
        assert self._controller is not None
        timeline, now = self._timeline, self._now
        today = timeline.times[now].date()
        tomorrow = today + dt.timedelta(1)
        plans, provisional = {day: plan for day, plan in memory.plans.items() if day >= today}, set()
        made: list[Schedule] = []
        for day in [today, tomorrow][: 1 + (timeline.row(self._case.planning_time(tomorrow)) <= now)]:
            start, stop = timeline.day_rows(day)
            if day in plans and len(plans[day]) >= stop - max(start, now):
                continue
            if start < now:
                self.warnings["no_plan"] = f"there was no day-ahead plan for {day}, so the rest of it was planned now"
            start = max(start, now)
            information = self._provider.look(now, start, stop, day_ahead=True)
            state = self.state_at(start, replace(memory, plans=plans))
            try:
                made.append(self._planner.plan(information, state, strict=False))
            except (SolverError, InfeasibleError) as error:
                self.warnings["solver_failed"] = f"{day} follows a simple rule until a plan is found, because {error}"
                made.append(self._by_rule(information.expected, state))
                provisional.add(day)
            plans[day] = Plan.of(made[-1], information.expected)

        running = reduce(Plan.followed_by, [plans[day] for day in (today, tomorrow) if day in plans])
        running = running[now - timeline.row(running.conditions.times[0]) :]
        information = self._provider.look_ahead(now, min(steps, len(running)))
        schedule, setpoints = self._carried_out(self._controller, running, information, memory.devices)
        is_late = "time_limit" in self.warnings or any(each.status == "time_limit" for each in made)
        schedule = replace(
            schedule,
            status="fallback" if "solver_failed" in self.warnings else "time_limit" if is_late else "optimal",
            gap=max((each.gap for each in made), default=0.0),
            warnings=tuple(text for each in made for text in each.warnings),
        )
        kept = {day: plan for day, plan in plans.items() if day not in provisional}
        return LiveOutcome(
            schedule, information, memory.devices, Memory(memory.devices, timeline.times[now], setpoints, kept), running
        )

    def state_at(self, row: int, memory: Memory) -> PlantState:
        """Return the state at the start of a row: orders and then plans, applied to the readings that have arrived."""
        timeline, state = self._timeline, memory.devices
        setpoints: dict[int, SetPoints] = {}
        for plan in memory.plans.values():
            first = timeline.row(plan.conditions.times[0])
            setpoints |= {first + step: self._simulator.setpoints(plan.columns, step) for step in range(len(plan))}
        start = min(setpoints, default=row) if memory.time is None else timeline.row(memory.time)
        setpoints |= {start + step: each for step, each in enumerate(memory.setpoints)}
        stop = min(max(setpoints, default=start - 1) + 1, row)
        if 0 <= start < stop:
            conditions = self._provider.as_far_as_known(self._now, start, stop)
            for step in range(stop - start):
                state = self._simulator.step(state, conditions, step, setpoints.get(start + step, {})).state
        if start < row and (start < 0 or any(each not in setpoints for each in range(start, row))):
            self.warnings["state_old"] = (
                "the state has no set-points for some of the time since it was written; stores are taken to have "
                "rested then, and units to have been off"
            )
            if start < 0 or stop < row:
                fresh = self._simulator.initial_state()
                state = {name: own if isinstance(own, _LASTING) else fresh[name] for name, own in state.items()}
        return state

    def _carried_out(
        self, controller: Controller, plan: Plan, information: InformationSet, state: PlantState
    ) -> tuple[Schedule, list[SetPoints]]:
        """Return what a controller makes of a plan if the forecast comes true, and its orders."""
        steps, setpoints, ahead = list[Step](), list[SetPoints](), None
        expected = information.expected
        for index in range(len(expected)):
            if ahead is None:
                decision = controller.decide(Observation(state, plan[index:], partial(_rest, information, index)))
                self.warnings = dict(decision.warnings) | self.warnings
                setpoints.append(decision.setpoints)
                ahead, self.shielded_steps = decision.ahead, self.shielded_steps + decision.shielded
            else:
                setpoints.append(self._simulator.setpoints(ahead, index))
            steps.append(self._simulator.step(state, expected, index, setpoints[-1]))
            state = steps[-1].state
        return self._simulator.record(expected.times, steps), setpoints

    def _by_rule(self, expected: Conditions, state: PlantState) -> Schedule:
        """Return a plan that needs no solver: stores follow the meter, and units run where the grid may fall short."""
        case, setpoints = self._case, []
        electric = {name: device for name, device in case.devices.items() if device.port == GRID}
        for step in range(len(expected)):
            now = {name: {key: row[step] for key, row in own.items()} for name, own in expected.values.items()}
            reach = {name: device.power_bounds(now[name], case.step_h) for name, device in case.devices.items()}
            demand = sum(reach[name][0] for name, device in electric.items() if isinstance(device, Demand))
            is_short = demand > (reach[case.grid[0]][1] if case.grid else 0)
            stores = {n: SetPoint(hold_import=0.0) for n, each in electric.items() if isinstance(each, Storage)}
            units = {n: SetPoint(on=bool(is_short)) for n, each in case.devices.items() if isinstance(each, Generator)}
            converters = {n: SetPoint(on=True) for n, each in case.devices.items() if isinstance(each, Coupler)}
            setpoints.append(stores | units | converters)
        if case.grid:
            flows = np.asarray(self._simulator.replay(state, expected, setpoints).table[case.grid[0]])
            setpoints = [
                own | {case.grid[0]: SetPoint(position=flow)} for own, flow in zip(setpoints, flows, strict=True)
            ]
        return self._simulator.replay(state, expected, setpoints)


def _rest(whole: InformationSet, first: int, count: int) -> InformationSet:
    is_whole = not first and count == len(whole.expected)
    return whole if is_whole else InformationSet.certain(whole.expected[first : first + count])
