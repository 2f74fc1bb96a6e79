"""One controller operating the plant, day after day, in the simulator."""

import datetime as dt
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from gridahead.point_in_time.scenarios import ScenarioProvider
from gridcore.analysis.contingency import Screen, screen
from gridcore.base.arrays import Floats
from gridcore.cases.case import Case
from gridcore.cases.conditions import Conditions
from gridcore.control.interface import Controller, Observation, Plan, Planner
from gridcore.devices import Renewable
from gridcore.devices.state import GridState, PlantState
from gridcore.simulation.physics import TOLERANCE
from gridcore.simulation.schedule import Schedule
from gridcore.simulation.simulator import Simulator, Step


@dataclass(frozen=True, eq=False)
class DayPlan:
    schedule: Schedule
    expected: Conditions
    fans: Mapping[str, Floats]


@dataclass(frozen=True, eq=False)
class Operation:
    happened: Schedule
    plans: Mapping[dt.date, DayPlan]
    #: The bill for charge that is missing at the end.
    closing_cost: float
    #: The share of the steps that a shield took over.
    shield_share: float

    @property
    def cost(self) -> float:
        return self.happened.cost + self.closing_cost

    @property
    def daily_costs(self) -> Floats:
        costs = self.happened.costs.sum(axis=1)
        days = costs.groupby(costs.index.date).sum().to_numpy(copy=True)
        days[-1] += self.closing_cost
        return days

    @property
    def shortfall_share(self) -> float:
        """The share of the steps in which some demand was not served, whether it may be shed or not."""
        table = self.happened.table
        shed = table[[column for column in table if column.endswith(".shed")]].sum(axis=1)
        return float((shed > TOLERANCE * table[list(self.happened.costs)].abs().max(axis=1) + 1e-9).mean())

    def screened(self, case: Case, actual: Conditions) -> Screen:
        return screen(case.injections, self.happened.table[case.injections.columns].to_numpy(), actual.outages)

    @property
    def fans(self) -> dict[str, Floats]:
        days = [plan.fans for plan in self.plans.values()]
        return {column: np.concatenate([day[column] for day in days]) for column in days[0]}


def renewable_use(case: Case, table: pd.DataFrame) -> float | None:
    """Return the share of the renewables' energy that was not curtailed."""
    used, available = (each.sum() for each in renewable_powers(case, table))
    return float(used / available) if available > 0 else None


def renewable_powers(case: Case, table: pd.DataFrame) -> tuple[Floats, Floats]:
    """Return what the renewables made in each step of a schedule, and what they could have made."""
    names = [name for name, own in case.devices.items() if isinstance(own, Renewable)]
    used = table[[name + case.devices[name].own_suffix for name in names]].clip(lower=0).to_numpy().sum(axis=1)
    return used, used + table[[f"{name}.curtailed" for name in names]].to_numpy().sum(axis=1)


def operate(
    provider: ScenarioProvider,
    actual: Conditions,
    planner: Planner | Mapping[dt.date, DayPlan],
    controller: Controller,
    day_done: Callable[[], object] = lambda: None,
) -> Operation:
    """Run the timeline's days. `planner` makes each day's plan when it is due, or is the plans of another run."""
    timeline, case = provider.timeline, provider.timeline.case
    simulator = Simulator(case)
    state = simulator.initial_state()
    # With perfect knowledge there is nothing to gain from planning early, and the day's real start is known.
    due = [
        (timeline.day_rows(day)[0] if provider.basis == "perfect" else timeline.row(case.planning_time(day)), day)
        for day in reversed(timeline.days)
    ]
    plans: dict[dt.date, DayPlan] = {}
    running: Plan | None = None
    steps: list[Step] = []
    warnings: dict[str, None] = {}
    shielded = 0
    for row in range(timeline.first, timeline.stop):
        while due and due[-1][0] <= row:
            now, day = due.pop()
            if isinstance(planner, Mapping):
                plans[day] = planner[day]
            else:
                start, stop = timeline.day_rows(day)
                information = provider.look(now, start, stop, day_ahead=True)
                at_midnight = state if start == row else _left_by(plans[day - dt.timedelta(1)].schedule, state)
                plans[day] = DayPlan(
                    planner.plan(information, at_midnight, strict=False), information.expected, information.fans
                )
            new = Plan.of(plans[day].schedule, plans[day].expected)
            running = running.followed_by(new) if running else new
        assert running is not None
        decision = controller.decide(Observation(state, running, partial(provider.look_ahead, row)))
        warnings |= dict.fromkeys(decision.warnings.values())
        shielded += decision.shielded
        steps.append(simulator.step(state, actual, row - timeline.first, decision.setpoints))
        state, running = steps[-1].state, running[1:]
        if actual.day_ends[row - timeline.first]:
            day_done()

    schedules = [plan.schedule for plan in plans.values()]
    happened = replace(
        simulator.record(actual.times, steps),
        status=next((schedule.status for schedule in schedules if schedule.status != "optimal"), "optimal"),
        gap=max(schedule.gap for schedule in schedules),
        warnings=tuple(dict.fromkeys(text for schedule in schedules for text in schedule.warnings) | warnings),
    )
    return Operation(happened, plans, simulator.closing_cost(state, actual), shielded / len(steps))


def _left_by(running: Schedule, now: PlantState) -> PlantState:
    """Return the state that the running plan will leave at midnight. A peak that has already happened stays."""
    state = dict(running.end_state)
    for name, real in now.items():
        if isinstance(real, GridState) and real.month == state[name].month:
            state[name] = GridState(real.month, max(real.peak, state[name].peak))
    return state
