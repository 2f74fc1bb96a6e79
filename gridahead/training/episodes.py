"""A case's past days as an agent's episodes: each with its plan, its forecasts from step to step, and what happened."""

import datetime as dt
import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from gridahead.inputs.checkpoints import Models
from gridahead.operation.rolling import renewable_powers
from gridahead.point_in_time.case_generator import CaseGenerator
from gridahead.point_in_time.scenarios import ScenarioProvider
from gridahead.point_in_time.timeline import LONGEST_BRIDGE, Timeline
from gridcore.base.arrays import Floats, Ints
from gridcore.base.clock import DAY
from gridcore.cases.case import Case
from gridcore.cases.conditions import Conditions
from gridcore.control.interface import Controller, InformationSet, Observation, Plan, Planner
from gridcore.control.loop import rollout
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
from rl.envs.lookahead import build_lookahead, lookahead_steps, map_arrays
from rl.envs.observations import TAUGHT_MARGIN

#: With more units to commit than this, a priority list does it.
_FEW_UNITS = 4
T = TypeVar("T")

log = logging.getLogger("gridahead")


@dataclass(frozen=True, eq=False)
class Day:
    """One day of a case: how it began, what was planned and forecast, and what happened."""

    date: dt.date
    start: PlantState
    plan: Plan
    #: By column of the series, its values, of shape (steps,). Short gaps are interpolated.
    actual: Mapping[str, Floats]
    #: By column, its forecast from the start of each step, of shape (steps, leads).
    forecasts: Mapping[str, Floats]


class Past:
    """Makes episodes of the `days` of a case's series that begin with `first`.

    Only days of 24 hours without long gaps are used; `dates` lists them. The case's outages are ignored, since
    training draws others.
    """

    _provider_kind = ScenarioProvider

    def __init__(self, case: Case, first: dt.date, days: int, models: Models) -> None:
        self.case = case = replace(case, outages=())
        self._timeline = Timeline(case, first, days)
        for warning in self._timeline.warnings.values():
            log.warning("%s", warning)
        self._models = models
        self._simulator = Simulator(case)
        if not len(Steering(self._simulator.physics).places):
            raise CaseError(f'case "{case.name}" has no generator, renewable, store or load with a shed_cost to steer')
        self.provider = self._provider_kind(self._timeline, "trained", models._replace(generators=()))
        units = sum(generator.needs_commitment for generator in case.devices_of(Generator).values())
        settings = DeterministicSettings(commitment="priority" if units > _FEW_UNITS else "search")
        self._planner = Scheduler(case, settings, SolverSettings())
        self._state = self._timeline.metered(self._simulator.initial_state(), case.day_steps(first)[0])
        self.dates = [date for date in self._timeline.days if self._is_whole(date)]

    def _is_whole(self, date: dt.date) -> bool:
        (start, stop), step = self._timeline.day_rows(date), self.case.step
        missing = max((np.isnan(rates[start:stop]).sum() for rates in self._timeline.rates.values()), default=0)
        return (stop - start) * step == DAY and missing * step <= LONGEST_BRIDGE and missing < stop - start

    def chosen(self, dates: Sequence[dt.date], most: int, *, latest: bool) -> list[dt.date]:
        """Return at most so many of a period's dates. `latest` is for a subclass that keeps to one end of it."""
        return spread(dates, most)

    def days(self, dates: Sequence[dt.date], planner: Planner | None = None) -> list[Day]:
        """Plan and forecast the dates, leaving out any that cannot be. Each begins in the last plan's end state."""
        made = []
        for date in dates:
            try:
                made.append(self._day(date, planner or self._planner))
            except DataError:  # nothing is known before the first day, or after a long gap
                continue
        return made

    def _day(self, date: dt.date, planner: Planner) -> Day:
        timeline, case = self._timeline, self.case
        start, stop = timeline.day_rows(date)
        expected = self.provider.expected(timeline.row(case.planning_time(date)), start, stop)
        forecasts = self.provider.rolling(start, stop, lookahead_steps(case))
        schedule = planner.plan(InformationSet.certain(expected), self._state, strict=False)
        day = Day(date, self._state, Plan.of(schedule, expected), self._actual(start, stop), forecasts)
        self._state = schedule.end_state
        return day

    def _actual(self, start: int, stop: int) -> dict[str, Floats]:
        """Return each column's rates in the rows [start, stop), with its gaps interpolated."""
        steps = np.arange(stop - start)
        actual: dict[str, Floats] = {}
        for column, rates in self._timeline.rates.items():
            present = ~np.isnan(rates[start:stop])
            actual[column] = np.interp(steps, steps[present], rates[start:stop][present])
        return actual

    def generated(self, days: Sequence[Day], count: int, seed: int) -> list[Day]:
        """Return `count` other outcomes of each day from the scenario generators, or none if there is no generator.

        They keep the real day's plan, and their intraday forecasts err as the real day's did.
        """
        timeline, random = self._timeline, np.random.default_rng(seed)
        generators = [CaseGenerator(model, timeline, self._models) for model in self._models.generators]
        for generator in generators:
            for text in generator.warnings.values():
                log.warning("%s", text)
        if not generators or not count:
            return []
        made = []
        for day in days:
            now, rows = timeline.row(self.case.planning_time(day.date)), timeline.day_rows(day.date)
            paths: dict[str, Floats] = {}
            for generator in generators:
                paths |= generator.paths(now, *rows, count, random)
            steps = np.arange(rows[1] - rows[0])
            for number in range(count):
                actual, forecasts = dict(day.actual), dict(day.forecasts)
                for column, drawn in paths.items():
                    path = drawn[number]
                    ahead = np.minimum(steps[:, None] + np.arange(forecasts[column].shape[1]), steps[-1])
                    moved = forecasts[column] + (path - actual[column])[ahead]
                    lowest = min(forecasts[column].min(), path.min(), 0)
                    actual[column], forecasts[column] = path, np.maximum(moved, lowest)
                made.append(replace(day, actual=actual, forecasts=forecasts))
        return made

    def episodes(self, days: Sequence[Day]) -> Episodes[Any]:
        """Return the days as the arrays that an environment steps through."""
        return Episodes.joined([self._episode(day) for day in days])

    def _episode(self, day: Day) -> Episodes[Any]:
        physics = self._simulator.physics
        lookahead = self._lookahead(day)
        actual = physics.pack_values(self._conditions(day, day.actual).values)
        whole = map_arrays(lambda array: array[None], Episodes({}, lookahead, actual))
        return replace(whole, start=physics.pack_state(day.start))

    def _lookahead(self, day: Day) -> Any:
        """Return what an agent is told before each of a day's steps, as a `Lookahead` or a `DayForecast`."""
        physics, case, steps = self._simulator.physics, self.case, len(day.plan)
        # The net load is linear in the columns, so all leads follow from one look at each column.
        fixed = case.net_load(self._conditions(day, dict.fromkeys(day.actual, np.zeros(steps))))
        ahead = fixed[np.minimum(np.arange(steps)[:, None] + np.arange(lookahead_steps(case)), steps - 1)]
        ahead = ahead + sum(gain * day.forecasts[column] for column, gain in case.net_load_gains.items())
        expected = physics.pack_values(self._expected(day).values)
        return build_lookahead(physics, day.plan, expected, ahead, np.full(steps, INTACT))

    def operated(self, days: Sequence[Day], controller: Controller, outages: Ints) -> Record:
        """Run a controller through each day, and return the outcome as an environment records it.

        `outages` is as from `draw_outages`. Every violation has a severity of 1, and `stored` is 0.
        """
        records = [self._operated(controller, day, tripped) for day, tripped in zip(days, outages, strict=True)]
        return Record(*(np.array(field) for field in zip(*records, strict=True)))

    def _operated(self, controller: Controller, day: Day, outages: Ints) -> Record:
        simulator, fixed = self._simulator, self._fixed(day)
        actual = replace(self._conditions(day, day.actual), outages=outages)

        def information(step: int, count: int) -> InformationSet:
            columns = {column: forecast[step, :count] for column, forecast in day.forecasts.items()}
            rows = slice(step, step + min(count, lookahead_steps(self.case)))
            # A controller learns of an outage only after its first step.
            known = np.where(step and outages[rows] == outages[step - 1], outages[rows], INTACT)
            return InformationSet.certain(replace(self.case.with_columns(fixed[rows], columns), outages=known))

        def observe(step: int, state: PlantState) -> Observation:
            return Observation(state, day.plan[step:], partial(information, step))

        trajectory = rollout(simulator, controller, day.start, actual, observe)
        steps = trajectory.steps
        table = simulator.record(actual.times, steps).table
        cost = np.array([sum(step.costs) for step in steps])
        cost[-1] += simulator.closing_cost(trajectory.end_state, actual)
        violated = np.array([bool(step.faults) for step in steps])
        failed = np.array([any(fault.kind == "flow" for fault in step.faults) for step in steps])
        used, available = renewable_powers(self.case, table)
        return Record(
            cost=cost,
            violated=violated,
            failed=failed,
            severity=violated.astype(float),
            stored=np.zeros_like(cost),
            used=used,
            available=available,
            powers=table[list(self.case.devices)].to_numpy(),
        )

    def _fixed(self, day: Day) -> Conditions:
        """Return those of the day's conditions that need no forecast."""
        return self._timeline.fixed[slice(*self._timeline.day_rows(day.date))]

    def _conditions(self, day: Day, columns: Mapping[str, Floats]) -> Conditions:
        return self.case.with_columns(self._fixed(day), columns)

    def _expected(self, day: Day) -> Conditions:
        """Return the day's conditions with each step as it was forecast at its start."""
        return self._conditions(day, {column: forecast[:, 0] for column, forecast in day.forecasts.items()})

    def lessons(self, days: Sequence[Day], *, outages: float, security: bool, seed: int) -> Lessons:
        """Return the optimiser's dispatch of each day, for an agent to imitate.

        A day is solved as one window, on the network, with each step as it was forecast at its start. A line trips on
        the share `outages` of the days, and the optimiser knows of it.
        """
        settings = DeterministicSettings(window="24h", security=security, line_margin=TAUGHT_MARGIN)
        teacher = Scheduler(self.case, settings, SolverSettings())
        drawn: Ints = draw_outages(self.case, len(days), len(days[0].plan), outages, np.random.default_rng(seed))
        powers = []
        for day, tripped in zip(days, drawn, strict=True):
            information = InformationSet.certain(replace(self._expected(day), outages=tripped))
            columns = teacher.decide(Observation(day.start, day.plan, lambda _, known=information: known)).ahead  # type: ignore[misc]
            assert columns is not None
            powers.append(np.column_stack([columns[name] for name in self.case.devices]))
        return Lessons(self.episodes(days), drawn, np.array(powers))


def spread(items: Sequence[T], most: int) -> list[T]:
    """Return at most so many of the items, evenly spaced and in their order."""
    return [items[place] for place in np.linspace(0, len(items) - 1, min(most, len(items))).round().astype(int)]
