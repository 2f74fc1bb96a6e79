"""Operating a real plant: carrying its state forward, planning what is due, and the fallbacks."""

import datetime as dt
import gc
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from pathlib import Path

import numpy as np

from gridahead.operation.history import History, bookmarked, update_history
from gridahead.operation.outlook import SOLVE_FAULTS, Outlook, cause
from gridahead.operation.tracking import Tracker, with_given
from gridahead.point_in_time.scenarios import ScenarioProvider
from gridcore.base.clock import DAY
from gridcore.base.columns import Quantity
from gridcore.cases.conditions import Conditions
from gridcore.control.interface import Controller, InformationSet, Plan, Planner
from gridcore.control.state_file import Memory, journal_lost
from gridcore.devices import Demand
from gridcore.devices.state import PlantState, SetPoint, SetPoints
from gridcore.errors import GridaheadError
from gridcore.simulation.schedule import Schedule
from gridcore.simulation.simulator import Simulator

#: Where only days are planned, so many of their plans stay in the state file. The older ones enter its journal.
_PLANS_KEPT = 14 * DAY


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
        self._simulator, self._tracker = Simulator(self._case), Tracker(provider, now)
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
        return LiveOutcome(schedule, information, state, setpoints, memory.with_plans(earlier | {day: plan}))

    def replan(self, memory: Memory, steps: int, *, beyond_plans: bool = False) -> LiveOutcome:
        """Make the plans that are due, and give set-points for the next `steps` steps. `memory` is of this moment.

        The set-points end with the plans, unless the controller can go `beyond_plans`. Such a one falls back on the
        self-consumption rule, and any other on the plans.
        """
        assert self._controller is not None
        timeline, now = self._timeline, self._now
        today = timeline.times[now].date()
        tomorrow = today + dt.timedelta(1)
        plans = {day: plan for day, plan in memory.plans.items() if day >= today}
        provisional = set()  # the days whose plan is a fallback, and is not stored
        made: list[Schedule] = []
        tomorrow_is_due = timeline.row(self._case.planning_time(tomorrow)) <= now
        for day in [today, tomorrow] if tomorrow_is_due or tomorrow in memory.outdated else [today]:
            start, stop = timeline.day_rows(day)
            old = plans[day] if day in plans and len(plans[day]) >= stop - max(start, now) else None
            if old and day not in memory.outdated:
                continue
            if start < now and not old:
                self.warnings["no_plan"] = f"there was no day-ahead plan for {day}, so the rest of it was planned now"
            start = max(start, now)
            information = self._provider.look(now, start, stop, day_ahead=True)
            state = self.state_at(start, memory.with_plans(plans))
            try:
                made.append(self._planner.plan(information, state, strict=False))
            except SOLVE_FAULTS as error:
                self.warnings["solver_failed"] = (
                    f"{day} follows a simple rule until a plan is found, because {cause(error)}"
                )
                provisional.add(day)
            if day in provisional:  # only now has the error let go of the failed solve's memory
                gc.collect()
                made.append(self._by_rule(information.expected, state))
            plans[day] = _with_position(Plan.of(made[-1], information.expected), old)

        running = reduce(Plan.followed_by, [plans[day] for day in (today, tomorrow) if day in plans])
        running = running[now - timeline.row(running.conditions.times[0]) :]
        information = self._provider.look_ahead(now, steps if beyond_plans else min(steps, len(running)))
        schedule, setpoints, revised = self._carried_out(
            self._controller, running, information, memory.devices, by_rule=beyond_plans
        )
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
        kept |= {day: memory.plans[day] for day in provisional & memory.outdated}
        remembered = replace(memory.with_plans(kept), time=timeline.times[now], setpoints=setpoints)
        return LiveOutcome(schedule, information, memory.devices, setpoints, remembered, running)

    def record(self, memory: Memory, path: Path, *, rewinds: bool = False) -> tuple[History | None, Memory]:
        """Append the finished steps to a history, and return it and the memory that knows how far it reaches.

        A running plant needs its orders more than its history, so a fault is a warning, and the steps wait.
        """
        try:
            history, journal = update_history(path, memory.journal, self._timeline, self._now, rewinds=rewinds)
        except GridaheadError as error:
            self.warnings["no_history"] = f"the history is left as it is: {error}"
            return None, memory
        return history, replace(memory, journal=journal)

    def brought_up_to_date(
        self, memory: Memory, soc: Mapping[str, float], *, is_live: bool, keeps_history: bool, replans: bool
    ) -> Memory:
        """Return the memory with the readings that have arrived, and the states of charge that were just measured.

        It is of this moment if the call `is_live`, which is to say that it has a `now`.
        """
        time, start = self._timeline.times[self._now], memory.start
        if memory.journal_fault:
            self.warnings["journal_lost"] = journal_lost(memory.journal_fault)
        if not replans and (start is None or (memory.time is None and start >= time)):  # the plant has yet to start
            return replace(memory, devices=with_given(memory.devices, {name: {"soc": soc[name]} for name in soc}))
        start = start or time
        if not is_live and (memory.setpoints or not soc):
            # The time stays with the live calls, if there are any. Else it lags, so that a day can be planned again.
            newest = max((plan.conditions.times[0] for plan in memory.plans.values()), default=start)
            time = max(start, self._case.step_start(min(newest, time) - _PLANS_KEPT))
            if memory.time is None and time == start:
                return memory
        time = max(time, memory.time or time)
        if not (memory.journal and memory.journal.pages):  # a history begins from what has been paid already
            memory = replace(memory, devices=self._tracker.metered(memory.devices, min(start, time)))
        journal, has_gap = bookmarked(memory, min(start, time), begins=keeps_history)
        memory = self._tracker.followed(replace(memory, journal=journal), time, soc)
        self.warnings |= self._tracker.warnings
        if keeps_history and (has_gap or "journal_lost" in self.warnings):
            self.warnings["history_gap"] = "the history goes on from the state, and may lack some steps before that"
        return memory

    def state_at(self, row: int, memory: Memory) -> PlantState:
        """Return the state at the start of a row of the timeline.

        The stored set-points, and after them the plans, are applied to the readings that have arrived, and to
        forecasts where none have.
        """
        state = self._tracker.state_at(self._timeline.times[row], memory)
        self.warnings |= self._tracker.warnings
        return state

    def _carried_out(
        self,
        controller: Controller,
        plan: Plan,
        information: InformationSet,
        state: PlantState,
        *,
        by_rule: bool = False,
    ) -> tuple[Schedule, Sequence[SetPoints], Plan | None]:
        """Return what a controller makes of a plan if the forecast comes true, its set-points, and any revised plan."""
        outlook = Outlook(self._simulator, controller, plan, information, state, falls_back_on_rule=by_rule)
        trajectory, revised = outlook.carried_out()
        for text, flag in trajectory.warnings.items():
            self.warnings = {flag: text} | self.warnings  # a flag keeps its first text
        self.shielded_steps += trajectory.shielded_steps
        return self._simulator.record(information.expected.times, trajectory.steps), trajectory.setpoints, revised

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


def _with_position(plan: Plan, old: Plan | None) -> Plan:
    """Return a plan with the market position of the one that it replaces, since that energy has been traded."""
    columns = old.columns if old else {}
    traded = {name: row[-len(plan) :] for name, row in columns.items() if Quantity.POSITION.is_in(name)}
    return replace(plan, columns={name: traded.get(name, row) for name, row in plan.columns.items()})
