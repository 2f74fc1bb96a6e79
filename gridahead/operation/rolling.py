"""One controller operating the plant, day after day, in the simulator."""

import datetime as dt
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd

from gridahead.point_in_time.scenarios import ScenarioProvider
from gridahead.point_in_time.timeline import HISTORY, Timeline
from gridahead.point_in_time.walk_forward import WalkForwardProvider
from gridcore.analysis.contingency import Screen, screen
from gridcore.base.arrays import Floats
from gridcore.base.columns import Quantity
from gridcore.cases.case import Case
from gridcore.cases.conditions import Conditions
from gridcore.control.charge_targets import missed_targets
from gridcore.control.interface import Controller, Decision, Observation, Plan, Planner, Readings
from gridcore.control.loop import rollout
from gridcore.devices import Renewable
from gridcore.devices.billing import RegisterState
from gridcore.devices.state import PlantState
from gridcore.simulation.physics import TOLERANCE
from gridcore.simulation.schedule import Schedule
from gridcore.simulation.simulator import Simulator


@dataclass(frozen=True, eq=False)
class DayPlan:
    """One day's day-ahead schedule, with the forecast for which it was made."""

    schedule: Schedule
    expected: Conditions
    #: By a series' column, its forecast quantiles 0.1, 0.5 and 0.9, of shape (steps, 3).
    fans: Mapping[str, Floats]


@dataclass(frozen=True, eq=False)
class Operation:
    """What happened when one controller operated the plant for some days, and the plans that it worked from."""

    happened: Schedule
    plans: Mapping[dt.date, DayPlan]
    #: The bill for the energy that stores and shiftable loads lack at the end.
    closing_cost: float
    #: The share of the steps that a shield took over.
    shield_share: float
    #: Short codes of the controller's warnings.
    flags: tuple[str, ...] = ()
    #: The plant's state before the first step.
    start_state: PlantState = field(kw_only=True)

    @property
    def cost(self) -> float:
        """The cost of all steps and the closing cost, in the case's currency."""
        return self.happened.cost + self.closing_cost

    @property
    def daily_costs(self) -> Floats:
        """The cost of each day. The last one includes the closing cost."""
        costs = self.happened.costs.sum(axis=1)
        days = costs.groupby(costs.index.date).sum().to_numpy(copy=True)
        days[-1] += self.closing_cost
        return days

    @property
    def shortfall_share(self) -> float:
        """The share of the steps in which some demand was not served, whether it may be shed or not."""
        table = self.happened.table
        shed = table[[column for column in table if Quantity.SHED.is_in(column)]].sum(axis=1)
        return float((shed > TOLERANCE * table[list(self.happened.costs)].abs().max(axis=1) + 1e-9).mean())

    def screened(self, case: Case, actual: Conditions) -> Screen:
        """Return the N-1 screening of the steps as they happened."""
        return screen(case.injections, self.happened.table[case.injections.columns].to_numpy(), actual.outages)

    @property
    def fans(self) -> dict[str, Floats]:
        """The `fans` of the day-ahead plans, joined over all days."""
        days = [plan.fans for plan in self.plans.values()]
        return {column: np.concatenate([day[column] for day in days]) for column in days[0]}


def renewable_use(case: Case, table: pd.DataFrame) -> float | None:
    """Return the share of the renewables' energy that was not curtailed, or None if none was available."""
    used, available = (powers.sum() for powers in renewable_powers(case, table))
    return float(used / available) if available > 0 else None


def renewable_powers(case: Case, table: pd.DataFrame) -> tuple[Floats, Floats]:
    """Return the power that all renewables made in each step of a schedule, and what they could have made."""
    renewables = case.devices_of(Renewable)
    used = table[[plant.power_column(name) for name, plant in renewables.items()]].clip(lower=0).to_numpy().sum(axis=1)
    return used, used + table[[Quantity.CURTAILED.of(name) for name in renewables]].to_numpy().sum(axis=1)


def operate(
    provider: ScenarioProvider | WalkForwardProvider,
    actual: Conditions,
    planner: Planner | Mapping[dt.date, DayPlan],
    controller: Controller,
    day_done: Callable[[], object] = lambda: None,
    plant: Case | None = None,
) -> Operation:
    """Operate the plant through the days of the provider's timeline, from the case's initial state.

    Parameters
    ----------
    provider
        Gives the planner and the controller what is known at each moment.
    actual
        What really happens in each of the timeline's `rows`.
    planner
        Makes each day's plan when it is due. It may instead be the plans of another run.
    day_done
        Is called after each day, to show progress.
    plant
        What is simulated, if it is a variation of the timeline's case. The closing bill is still that of the case.
    """
    timeline, case = provider.timeline, provider.timeline.case
    simulator = Simulator(plant or case)
    # With perfect knowledge there is nothing to gain from planning early, and the day's real start is known.
    due = [
        (timeline.day_rows(day)[0] if provider.basis == "perfect" else timeline.row(case.planning_time(day)), day)
        for day in reversed(timeline.days)
    ]
    plans: dict[dt.date, DayPlan] = {}
    running: Plan | None = None

    def day_plan(day: dt.date, due_row: int, row: int, state: PlantState) -> DayPlan:
        if isinstance(planner, Mapping):
            return planner[day]
        start, stop = timeline.day_rows(day)
        information = provider.look(due_row, start, stop, day_ahead=True)
        at_midnight = state
        if start != row:
            at_midnight = _left_by(case, plans[max(plans)], timeline.times[row], state)
        elif not plans:  # it is made before the last readings that the plant starts from
            at_midnight = timeline.metered(simulator.initial_state(), timeline.times[row], timeline.times[due_row])
        return DayPlan(planner.plan(information, at_midnight, strict=False), information.expected, information.fans)

    def observe(step: int, state: PlantState) -> Observation:
        nonlocal running
        row = int(timeline.rows[step])
        if running is not None:
            running = running[1:]
            if actual.day_ends[step - 1]:
                day_done()
        while due and due[-1][0] <= row:
            due_row, day = due.pop()
            plans[day] = day_plan(day, due_row, row, state)
            new = Plan.of(plans[day].schedule, plans[day].expected)
            running = running.followed_by(new) if running else new
        assert running is not None
        return Observation(state, running, partial(provider.look_ahead, row), partial(_arrived, timeline, row))

    def adopt(decision: Decision) -> None:
        nonlocal running
        running = decision.plan or running

    start_state = timeline.metered(simulator.initial_state(), actual.times[0])
    trajectory = rollout(simulator, controller, start_state, actual, observe, adopt)
    if actual.day_ends[-1]:
        day_done()

    schedules = [plan.schedule for plan in plans.values()]
    planning_warnings = [text for schedule in schedules for text in schedule.warnings]
    recorded = simulator.record(actual.times, trajectory.steps)
    warnings = dict.fromkeys(missed_targets(simulator.case, recorded, actual), "target_missed") | dict(
        trajectory.warnings
    )
    happened = replace(
        recorded,
        status=next((schedule.status for schedule in schedules if schedule.status != "optimal"), "optimal"),
        gap=max(schedule.gap for schedule in schedules),
        warnings=tuple(dict.fromkeys([*planning_warnings, *warnings])),
    )
    return Operation(
        happened=happened,
        plans=plans,
        closing_cost=Simulator(case).closing_cost(trajectory.end_state, actual),
        shield_share=trajectory.shielded_steps / len(trajectory.steps),
        flags=tuple(dict.fromkeys(warnings.values())),
        start_state=start_state,
    )


def _arrived(timeline: Timeline, now: int) -> Readings:
    """Return the readings of the `HISTORY` before row `now`, from the first to the last step in which any has arrived.

    The span is bounded so that a step costs the same however long a backtest has run.
    """
    start = max(now - HISTORY // timeline.case.step, 0)
    columns = {
        column: np.where(timeline.available_at[column][start:now] <= timeline.moments[now], rates[start:now], np.nan)
        for column, rates in timeline.rates.items()
    }
    # Prices are not delayed, and would leave a last row in which all that is measured is missing.
    awaited = [columns[column] for column in timeline.case.uncertain or columns]
    read = np.flatnonzero(~np.isnan(awaited).all(axis=0)) if awaited else np.arange(now - start)
    first, stop = (int(read[0]), int(read[-1]) + 1) if len(read) else (0, 0)
    columns = {column: values[first:stop] for column, values in columns.items()}
    return Readings(columns, timeline.case.with_columns(timeline.fixed[start + first : start + stop], columns))


def _left_by(case: Case, running: DayPlan, time: pd.Timestamp, now: PlantState) -> PlantState:
    """Return the state that the running plan will leave at midnight, with what is so at `time`, such as a peak."""
    left = {name: planned.updated_by(now[name]) for name, planned in running.schedule.end_state.items()}
    if case.grid and isinstance(meter := now[name := case.grid[0]], RegisterState):
        rest = case.grid_flows(running.expected, running.schedule.table[name].to_numpy()).part(
            running.expected.times >= time
        )
        left[name] = case.billing.after(meter, rest) if len(rest.power) else meter
    return left
