"""A case's past days as an agent's episodes: each with its plan, its forecasts from step to step, and what happened."""

import datetime as dt
import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from gridahead.inputs.checkpoints import Models
from gridahead.operation.rolling import renewable_powers
from gridahead.point_in_time.case_generator import CaseGenerator
from gridahead.point_in_time.forecasts import ForecastProvider
from gridahead.point_in_time.timeline import LONGEST_BRIDGE, Timeline
from gridcore.base.arrays import Floats, Ints
from gridcore.base.clock import DAY
from gridcore.cases.case import Case
from gridcore.cases.conditions import Conditions
from gridcore.control.interface import Controller, InformationSet, Observation, Plan, Planner
from gridcore.devices import Generator
from gridcore.devices.state import PlantState
from gridcore.errors import CaseError, DataError
from gridcore.networks import INTACT
from gridcore.simulation.simulator import Simulator
from optimization.schedulers.deterministic import DeterministicSettings, Scheduler
from optimization.solvers.conic import SolverSettings
from rl.agents.training import Lessons
from rl.envs.actions import Steering
from rl.envs.environment import Episodes, Record, draw_outages
from rl.envs.lookahead import brief, look_ahead_steps, mapped
from rl.envs.observations import TAUGHT_MARGIN

#: With more units to commit than this, a priority list does it.
_FEW_UNITS = 4
T = TypeVar("T")

log = logging.getLogger("gridahead")


@dataclass(frozen=True, eq=False)
class Day:
    date: dt.date
    start: PlantState
    plan: Plan
    #: By column: its rates, and (steps, leads) of their forecasts from the start of each step.
    actual: Mapping[str, Floats]
    forecasts: Mapping[str, Floats]


class Past:
    """Days of 24 hours without long gaps."""

    def __init__(self, case: Case, first: dt.date, days: int, models: Models) -> None:
        self.case = case = replace(case, outages=())
        self._timeline, self._models, self._simulator = Timeline(case, first, days), models, Simulator(case)
        if not len(Steering(self._simulator.physics).places):
            raise CaseError(f'case "{case.name}" has no generator, renewable, store or load with a shed_cost to steer')
        self.provider = ForecastProvider(self._timeline, "trained", models.forecasters, None, models.compensators)
        units = sum(own.needs_commitment for own in case.devices.values() if isinstance(own, Generator))
        settings = DeterministicSettings(commitment="priority" if units > _FEW_UNITS else "search")
        self._planner = Scheduler(case, settings, SolverSettings())
        self._state = self._simulator.initial_state()
        self.dates = [date for date in self._timeline.days if self._is_whole(date)]

    def _is_whole(self, date: dt.date) -> bool:
        (start, stop), step = self._timeline.day_rows(date), self.case.step
        gaps = [np.isnan(rates[start:stop]).sum() for rates in self._timeline.rates.values()]
        return (
            (stop - start) * step == DAY
            and max(gaps, default=0) * step <= LONGEST_BRIDGE
            and max(gaps, default=0) < stop - start
        )

    def days(self, dates: Sequence[dt.date], planner: Planner | None = None) -> list[Day]:
        """Return those of these days that can be planned. Each begins as the plan before it ends."""
        made = []
        for date in dates:
            try:
                made.append(self._day(date, planner or self._planner))
            except DataError:  # nothing is known before the first day, or after a long gap
                continue
        return made

    def _day(self, date: dt.date, planner: Planner) -> Day:
        timeline, case, (start, stop) = self._timeline, self.case, self._timeline.day_rows(date)
        expected = self.provider.expected(timeline.row(case.planning_time(date)), start, stop)
        forecasts = self.provider.rolling(start, stop, look_ahead_steps(case))
        schedule = planner.plan(InformationSet.certain(expected), self._state, strict=False)
        steps, actual = np.arange(stop - start), {}
        for column, rates in timeline.rates.items():
            present = ~np.isnan(rates[start:stop])
            actual[column] = np.interp(steps, steps[present], rates[start:stop][present])
        day, self._state = Day(date, self._state, Plan.of(schedule, expected), actual, forecasts), schedule.end_state
        return day

    def generated(self, days: Sequence[Day], count: int, seed: int) -> list[Day]:
        """Return other ways in which each day could have gone. Their intraday forecasts err as the real day's did."""
        timeline, random, made = self._timeline, np.random.default_rng(seed), []
        generators = [CaseGenerator(each, timeline, self._models) for each in self._models.generators]
        for text in (text for each in generators for text in each.warnings.values()):
            log.warning("%s", text)
        for day in days if generators and count else ():
            now, rows = timeline.row(self.case.planning_time(day.date)), timeline.day_rows(day.date)
            paths = {c: own for each in generators for c, own in each.paths(now, *rows, count, random).items()}
            steps = np.arange(rows[1] - rows[0])
            ahead = np.minimum(steps[:, None] + np.arange(look_ahead_steps(self.case)), steps[-1])
            for number in range(count):
                actual, forecasts = dict(day.actual), dict(day.forecasts)
                for column, own in paths.items():
                    moved = forecasts[column] + (own[number] - actual[column])[ahead]
                    lowest = min(forecasts[column].min(), own[number].min(), 0)
                    actual[column], forecasts[column] = own[number], np.maximum(moved, lowest)
                made.append(replace(day, actual=actual, forecasts=forecasts))
        return made

    def episodes(self, days: Sequence[Day]) -> Episodes:
        return Episodes.joined([self._episode(day) for day in days])

    def _episode(self, day: Day) -> Episodes:
        physics, case, steps = self._simulator.physics, self.case, len(day.plan)
        now = self._conditions(day, {column: own[:, 0] for column, own in day.forecasts.items()})
        # The net load is linear in the columns, so all leads follow from one look at each column.
        fixed = case.net_load(self._conditions(day, dict.fromkeys(day.actual, np.zeros(steps))))
        ahead = fixed[np.minimum(np.arange(steps)[:, None] + np.arange(look_ahead_steps(case)), steps - 1)]
        ahead = ahead + sum(gain * day.forecasts[column] for column, gain in case.net_load_gains.items())
        briefings = brief(physics, day.plan, physics.pack_values(now.values), ahead, np.full(steps, INTACT))
        actual = physics.pack_values(self._conditions(day, day.actual).values)
        whole = mapped(lambda each: each[None], Episodes({}, briefings, actual))
        return replace(whole, start=physics.pack_state(day.start))

    def operated(self, days: Sequence[Day], controller: Controller, outages: Ints) -> Record:
        """Return what a controller makes of each day, in the form in which an environment records it."""
        return Record(*map(np.array, zip(*map(partial(self._operated, controller), days, outages), strict=True)))

    def _operated(self, controller: Controller, day: Day, outages: Ints) -> Record:
        simulator, state, steps, fixed = self._simulator, day.start, [], self._fixed(day)
        actual = replace(self._conditions(day, day.actual), outages=outages)

        def information(step: int, count: int) -> InformationSet:
            columns = {column: own[step, :count] for column, own in day.forecasts.items()}
            rows = slice(step, step + min(count, look_ahead_steps(self.case)))
            known = np.where(step and outages[rows] == outages[step - 1], outages[rows], INTACT)
            return InformationSet.certain(replace(self.case.with_columns(fixed[rows], columns), outages=known))

        for step in range(len(actual)):
            setpoints = controller.decide(Observation(state, day.plan[step:], partial(information, step))).setpoints
            steps.append(simulator.step(state, actual, step, setpoints))
            state = steps[-1].state
        table, cost = simulator.record(actual.times, steps).table, np.array([sum(step.costs) for step in steps])
        cost[-1] += simulator.closing_cost(state, actual)
        violated = np.array([bool(step.faults) for step in steps])
        failed = np.array([any(fault.kind == "flow" for fault in step.faults) for step in steps])
        used, available = renewable_powers(self.case, table)
        powers = table[list(self.case.devices)].to_numpy()
        return Record(cost, violated, failed, 1.0 * violated, 0 * cost, used, available, powers)

    def _fixed(self, day: Day) -> Conditions:
        return self._timeline.fixed[slice(*self._timeline.day_rows(day.date))]

    def _conditions(self, day: Day, columns: Mapping[str, Floats]) -> Conditions:
        return self.case.with_columns(self._fixed(day), columns)

    def lessons(self, days: Sequence[Day], *, outages: float, security: bool, seed: int) -> Lessons:
        """Solve each day at once, on the network, with each step as it was forecast at its start."""
        settings = DeterministicSettings(window="24h", security=security, line_margin=TAUGHT_MARGIN)
        teacher, steps = Scheduler(self.case, settings, SolverSettings()), len(days[0].plan)
        drawn: Ints = draw_outages(self.case, len(days), steps, outages, np.random.default_rng(seed))
        powers = []
        for day, own in zip(days, drawn, strict=True):
            now = self._conditions(day, {column: each[:, 0] for column, each in day.forecasts.items()})
            information = InformationSet.certain(replace(now, outages=own))
            columns = teacher.decide(Observation(day.start, day.plan, lambda _, known=information: known)).ahead  # type: ignore[misc]
            assert columns is not None
            powers.append(np.column_stack([columns[name] for name in self.case.devices]))
        return Lessons(self.episodes(days), drawn, np.array(powers))


def spread(items: Sequence[T], most: int) -> list[T]:
    """Return at most so many, evenly spaced."""
    return [items[place] for place in np.linspace(0, len(items) - 1, min(most, len(items))).round().astype(int)]
