"""Operating a real plant: carrying its state forward, planning what is due, and the fallbacks."""

import datetime as dt
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from pathlib import Path

import numpy as np
import pandas as pd

from gridahead.operation.history import History, update_history
from gridahead.operation.journal import ACTUAL, Journal, with_charges
from gridahead.point_in_time.scenarios import ScenarioProvider
from gridahead.point_in_time.timeline import HISTORY
from gridcore.base.arrays import Floats
from gridcore.cases.conditions import Conditions
from gridcore.control.interface import Controller, Decision, InformationSet, Observation, Plan, Planner
from gridcore.control.loop import rollout
from gridcore.control.state_file import Memory
from gridcore.devices import Demand
from gridcore.devices.state import PlantState, SetPoint, SetPoints
from gridcore.errors import GridaheadError, InfeasibleError, SolverError, StateError
from gridcore.simulation.schedule import Schedule
from gridcore.simulation.simulator import Simulator


@dataclass(frozen=True, eq=False)
class LiveOutcome:
    """What one call of `dispatch` has decided."""

    schedule: Schedule
    #: What was known about the schedule's steps.
    information: InformationSet
    #: The plant's state at the schedule's start.
    state: PlantState
    #: Those of each of the schedule's steps.
    setpoints: Sequence[SetPoints]
    #: What the state file is to hold for the next call.
    memory: Memory
    #: When replanning, the day-ahead plans from now on.
    plan: Plan | None = None


class Operator:
    """Plans or replans for one call of `dispatch`, which is made at the start of the timeline's row `now`."""

    def __init__(self, provider: ScenarioProvider, planner: Planner, controller: Controller | None, now: int) -> None:
        """`controller` is None where the planner's own schedule is wanted."""
        self._provider, self._planner, self._controller, self._now = provider, planner, controller, now
        self._timeline, self._case = provider.timeline, provider.timeline.case
        self._simulator = Simulator(self._case)
        #: The text of each warning so far, by its flag in `summary.json`.
        self.warnings: dict[str, str] = {}
        #: In how many steps a shield replaced the controller's set-points.
        self.shielded_steps = 0

    def plan_day(self, day: dt.date, memory: Memory) -> LiveOutcome:
        """Plan a day that has not begun, from the state that earlier set-points and plans leave at its start."""
        start, stop = self._timeline.day_rows(day)
        information = self._provider.look(self._now, start, stop, day_ahead=True)
        state = self.state_at(start, memory)
        schedule = self._planner.plan(information, state, strict=True)
        plan = Plan.of(schedule, information.expected)
        setpoints: Sequence[SetPoints]
        if self._controller is None:
            setpoints = [self._simulator.setpoints(plan.columns, step) for step in range(len(plan))]
        else:
            done, setpoints, _ = self._carried_out(self._controller, plan, information, state)
            schedule = replace(done, status=schedule.status, gap=schedule.gap, warnings=schedule.warnings)
        # A later plan rests on the one that this replaces.
        earlier = {date: stored for date, stored in memory.plans.items() if date < day}
        return LiveOutcome(schedule, information, state, setpoints, replace(memory, plans=earlier | {day: plan}))

    def replan(self, memory: Memory, steps: int, *, beyond_plans: bool = False) -> LiveOutcome:
        """Make the plans that are due, and give set-points for the next `steps` steps. `memory` is of this moment.

        The set-points end with the plans, unless the controller can go `beyond_plans`.
        """
        assert self._controller is not None
        timeline, now = self._timeline, self._now
        today = timeline.times[now].date()
        tomorrow = today + dt.timedelta(1)
        plans = {day: plan for day, plan in memory.plans.items() if day >= today}
        provisional = set()  # the days whose plan is a fallback, and is not stored
        made: list[Schedule] = []
        tomorrow_is_due = timeline.row(self._case.planning_time(tomorrow)) <= now
        for day in [today, tomorrow] if tomorrow_is_due else [today]:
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
        information = self._provider.look_ahead(now, steps if beyond_plans else min(steps, len(running)))
        schedule, setpoints, revised = self._carried_out(self._controller, running, information, memory.devices)
        if revised is not None:
            running, first = revised, 0
            for day in sorted(day for day in plans if day <= tomorrow):
                stop = timeline.day_rows(day)[1] - now
                plans[day], first = revised[first:stop], stop
        if "solver_failed" in self.warnings:
            status = "fallback"
        elif "time_limit" in self.warnings or any(new.status == "time_limit" for new in made):
            status = "time_limit"
        else:
            status = "optimal"
        schedule = replace(
            schedule,
            status=status,
            gap=max((new.gap for new in made), default=0.0),
            warnings=tuple(text for new in made for text in new.warnings),
        )
        kept = {day: plan for day, plan in plans.items() if day not in provisional}
        remembered = replace(memory, time=timeline.times[now], setpoints=setpoints, plans=kept)
        return LiveOutcome(schedule, information, memory.devices, setpoints, remembered, running)

    def given_out(self, memory: Memory, default_row: int) -> tuple[int, dict[int, SetPoints]]:
        """Return the row that a memory's state describes, and by row its set-points and after them its plans'."""
        timeline = self._timeline
        setpoints: dict[int, SetPoints] = {}
        for plan in memory.plans.values():
            first = timeline.row(plan.conditions.times[0])
            setpoints |= {first + step: self._simulator.setpoints(plan.columns, step) for step in range(len(plan))}
        start = min(setpoints, default=default_row) if memory.time is None else timeline.row(memory.time)
        return start, setpoints | dict(enumerate(memory.setpoints, start))

    def brought_up_to_now(self, memory: Memory, soc: Mapping[str, float], *, keeps_journal: bool) -> Memory:
        """Return the memory of this moment, with the states of charge that were just measured.

        A journal gets the steps since the last call. It is begun only if the call `keeps_journal`.
        """
        case, now, time = self._case, self._now, self._timeline.times[self._now]
        start, given = self.given_out(memory, now)
        start = min(start, now)
        since = time - (now - start) * case.step
        journal = self._journal(memory, since)
        if journal and time - journal.time > HISTORY:  # its readings are no longer at hand
            journal = None
            if keeps_journal:
                self.warnings["history_gap"] = f"the history lacks the steps that are over {HISTORY.days} days old"
        if keeps_journal:
            journal = journal or Journal(since, {ACTUAL: memory.devices})
        if journal:
            journal = journal.extended([given.get(row) for row in range(start, now)], soc)
        state = with_charges(self.state_at(now, memory), soc)
        stored = journal.stored(case) if journal else None
        return Memory(state, time, memory.setpoints[now - start :], memory.plans, stored)

    def record(self, memory: Memory, path: Path) -> tuple[History | None, Memory]:
        """Append the finished steps to a history, and return it and the memory without them.

        A running plant needs its orders more than its history, so a fault is a warning, and the steps wait.
        """
        journal = self._journal(memory, self._timeline.times[self._now])
        try:
            journal = journal or Journal(self._timeline.times[self._now], {ACTUAL: memory.devices})
            history, rest = update_history(path, journal, self._provider, self._now)
        except GridaheadError as error:
            self.warnings["no_history"] = f"the history is left as it is: {error}"
            return None, memory
        return history, replace(memory, journal=memory.journal and rest.stored(self._case))

    def _journal(self, memory: Memory, end: pd.Timestamp) -> Journal | None:
        """Return a memory's journal, if it has one that leads up to the time `end`."""
        if memory.journal is None:
            return None
        try:
            journal = Journal.restored(memory.journal, self._case)
            if journal.end(self._case) != end:
                raise StateError("its journal does not end at its time")
        except StateError as error:
            self.warnings["history_gap"] = f"the history goes on from the state, and may lack some steps, since {error}"
            return None
        return journal

    def state_at(self, row: int, memory: Memory) -> PlantState:
        """Return the state at the start of a row of the timeline.

        The stored set-points, and after them the plans, are applied to the readings that have arrived, and to
        forecasts where none have.
        """
        state, (start, setpoints) = memory.devices, self.given_out(memory, row)
        stop = min(max(setpoints, default=start - 1) + 1, row)
        if 0 <= start < stop:
            conditions = self._provider.as_far_as_known(self._now, start, stop)
            given = [setpoints.get(past_row, {}) for past_row in range(start, stop)]
            state = self._simulator.replay(state, conditions, given).end_state
        if start < row and (start < 0 or any(past_row not in setpoints for past_row in range(start, row))):
            self.warnings["state_old"] = (
                "the state has no set-points for some of the time since it was written; stores are taken to have "
                "rested then, and units to have been off"
            )
            if start < 0 or stop < row:
                fresh = self._simulator.initial_state()
                state = {name: old if old.outlasts_gaps else fresh[name] for name, old in state.items()}
        return state

    def _carried_out(
        self, controller: Controller, plan: Plan, information: InformationSet, state: PlantState
    ) -> tuple[Schedule, Sequence[SetPoints], Plan | None]:
        """Return what a controller makes of a plan if the forecast comes true, its set-points, and any revised plan."""

        def observe(step: int, state: PlantState) -> Observation:
            if step == 0 and information.extended:
                return Observation(state, plan, partial(_from_the_start, information))
            return Observation(state, plan[step:], partial(_rest, information, step))

        expected, simulator = information.expected, self._simulator
        open_loop = _OpenLoop(controller, simulator)
        trajectory = rollout(simulator, open_loop, state, expected, observe)
        for text, flag in trajectory.warnings.items():
            self.warnings = {flag: text} | self.warnings  # a flag keeps its first text
        self.shielded_steps += trajectory.shielded_steps
        return simulator.record(expected.times, trajectory.steps), trajectory.setpoints, open_loop.revised

    def _by_rule(self, expected: Conditions, state: PlantState) -> Schedule:
        """Return a plan that needs no solver: stores follow the meter, and units run where the grid may fall short."""
        case = self._case
        loads = [name for name, load in case.devices_of(Demand).items() if load.is_electric]
        setpoints: list[dict[str, SetPoint]] = []
        for step in range(len(expected)):
            values = {name: {key: row[step] for key, row in rows.items()} for name, rows in expected.values.items()}
            bounds = {name: device.power_bounds(values[name], case.step_h) for name, device in case.devices.items()}
            demand = sum(bounds[name][0] for name in loads)
            most_import = bounds[case.grid[0]][1] if case.grid else 0
            is_short = bool(demand > most_import)
            fallbacks = {
                name: device.fallback_setpoint(grid_is_short=is_short) for name, device in case.devices.items()
            }
            setpoints.append({name: setpoint for name, setpoint in fallbacks.items() if setpoint is not None})
        if case.grid:
            # The position is the import that these set-points lead to, so that no imbalance is planned.
            grid = case.grid[0]
            imports = np.asarray(self._simulator.replay(state, expected, setpoints).table[grid])
            for step_setpoints, power in zip(setpoints, imports, strict=True):
                step_setpoints[grid] = SetPoint(position=power)
        return self._simulator.replay(state, expected, setpoints)


class _OpenLoop:
    """A controller that asks another only until that one has made a schedule, and then follows that schedule."""

    def __init__(self, controller: Controller, simulator: Simulator) -> None:
        self._controller, self._simulator = controller, simulator
        self._schedule: Mapping[str, Floats] | None = None
        self._later: Iterator[SetPoints] | None = None
        self._step = 0
        #: The plan that the controller has put in place of the one it was given, if any.
        self.revised: Plan | None = None

    def decide(self, seen: Observation) -> Decision:
        if self._later is not None:
            return Decision(next(self._later))
        if self._schedule is None:
            decision = self._controller.decide(seen)
            self._schedule, self.revised = decision.ahead, decision.plan
            self._later = iter(decision.later()) if decision.later else None
            return decision
        self._step += 1
        return Decision(self._simulator.setpoints(self._schedule, self._step))


def _from_the_start(whole: InformationSet, count: int) -> InformationSet:
    """Return the information on the first `count` steps, which may be more than `whole` has."""
    more = count - len(whole.expected)
    return whole.extended(more) if more > 0 and whole.extended else _rest(whole, 0, count)


def _rest(whole: InformationSet, first: int, count: int) -> InformationSet:
    """Return the information on `count` steps from `first` on. Only the whole span keeps its uncertainty."""
    is_whole = not first and count == len(whole.expected)
    return whole if is_whole else InformationSet.certain(whole.expected[first : first + count])
