"""The runs of one backtest, which share their forecasts and their day-ahead plans where they can."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property

from gridahead.inputs.checkpoints import Models
from gridahead.operation.controllers import FollowerSettings, Readings, Run, build_controller, build_scheduler
from gridahead.operation.rolling import Operation, operate
from gridahead.point_in_time.analogs import AnalogProvider
from gridahead.point_in_time.forecasts import Basis
from gridahead.point_in_time.scenarios import ScenarioProvider
from gridahead.point_in_time.timeline import Timeline
from gridcore.cases.conditions import Conditions
from gridcore.control.baselines import with_stores_at_rest
from gridcore.devices import Storage
from gridcore.errors import SolverError
from gridcore.simulation.simulator import Simulator
from gridcore.uncertainty.scenario_file import ScenarioFile
from optimization.schedulers.optimum import Optimum
from optimization.solvers.conic import SolverSettings


class Bench:
    """Operates a case over the days of a timeline, once for each distinct run.

    `undelayed` is the same timeline with readings that arrive at once, for the run that prices a delay.
    """

    def __init__(
        self,
        timeline: Timeline,
        undelayed: Timeline,
        models: Models,
        given: ScenarioFile | None,
        solver: SolverSettings,
    ) -> None:
        self._timeline, self._undelayed, self._case = timeline, undelayed, timeline.case
        self._models, self._given, self._solver = models, given, solver
        self._done: dict[Run, Operation] = {}
        #: The sources of forecasts so far, which runs of the same kind share.
        self.providers: dict[tuple[Basis, Readings, bool], ScenarioProvider] = {}
        #: The days that each window of `optimum` settled, or None if it took the period at once.
        self.optimum_window_days: int | None = None

    def _provider(self, basis: Basis, readings: Readings = "as_given", uses_analogs: bool = False) -> ScenarioProvider:
        if (key := (basis, readings, uses_analogs)) not in self.providers:
            timeline = self._undelayed if readings == "no_delay" else self._timeline
            models = self._models._replace(compensators=()) if readings == "uncompensated" else self._models
            kind = AnalogProvider if uses_analogs else ScenarioProvider
            self.providers[key] = kind(timeline, basis, models, self._given)
        return self.providers[key]

    @cached_property
    def actual(self) -> Conditions:
        """What really happened in the steps that are operated."""
        timeline = self._timeline
        whole = self._provider("perfect").expected(timeline.first, timeline.first, timeline.stop)
        return whole[timeline.rows - timeline.first] if timeline.skipped_days else whole

    def check_readings(self, runs: Iterable[Run]) -> None:
        """Look at the first day as each run will, so that missing readings fail now and not after the first runs."""
        timeline, day = self._timeline, self._timeline.days[0]
        for basis, readings, uses_analogs in dict.fromkeys((run.basis, run.readings, run.uses_analogs) for run in runs):
            provider = self._provider(basis, readings, uses_analogs)
            provider.look(timeline.row(self._case.planning_time(day)), *timeline.day_rows(day), day_ahead=True)

    def _leader(self, run: Run) -> Run | None:
        """Return the run whose day-ahead plans this one follows, or None if it makes its own."""
        is_without_stores = run.controller.name == "idle" and bool(self._case.devices_of(Storage))
        if run.controller == run.planner or run.basis == "perfect" or is_without_stores:
            return None
        return replace(run, controller=run.planner)

    def days_of_work(self, runs: Iterable[Run]) -> int:
        """Return how many days these runs operate in all, for a progress bar."""
        distinct = {needed for run in runs for needed in (self._leader(run), run) if needed}
        return len(distinct) * len(self._timeline.days)

    def operation(self, run: Run, day_done: Callable[[], object]) -> Operation:
        """Return what happens under a run. `day_done` is called after each day that had not been operated yet."""
        if run not in self._done:
            self._done[run] = (self._optimum if run.controller.name == "optimum" else self._operate)(run, day_done)
        return self._done[run]

    def _operate(self, run: Run, day_done: Callable[[], object]) -> Operation:
        plant = with_stores_at_rest(self._case) if run.controller.name == "idle" else self._case
        leader = self._leader(run)
        planner = (
            self.operation(leader, day_done).plans if leader else build_scheduler(plant, run.planner, self._solver)
        )
        controller = build_controller(plant, run.controller, self._solver, self._models)
        provider = self._provider(run.basis, run.readings, run.uses_analogs)
        return operate(provider, self.actual, planner, controller, day_done, plant)

    def _optimum(self, run: Run, day_done: Callable[[], object]) -> Operation:
        # Windows and a search's gap can miss the best. Planning day by day is one more way to use the same knowledge.
        day_by_day = replace(run, controller=FollowerSettings(name="plan"), readings="as_given")
        simulator = Simulator(self._case)
        state = self._timeline.metered(simulator.initial_state(), self.actual.times[0])
        try:
            schedule, self.optimum_window_days = Optimum(self._case, run.planner, self._solver).over(
                self.actual, state, day_done
            )
        except SolverError as error:  # a yardstick is not worth the loss of the other runs
            self.optimum_window_days, by_day = 1, self.operation(day_by_day, day_done)
            warnings = (f"it plans day by day, because a longer solve failed: {error}", *by_day.happened.warnings)
            return replace(by_day, happened=replace(by_day.happened, warnings=warnings))
        found = Operation(
            schedule, {}, simulator.closing_cost(schedule.end_state, self.actual), shield_share=0.0, start_state=state
        )
        if self.optimum_window_days is None and not schedule.gap:
            return found
        by_day = self.operation(day_by_day, day_done)
        is_worse = len(by_day.happened.violations) > len(schedule.violations) or by_day.cost >= found.cost
        return found if is_worse else by_day
