"""The runs of one backtest, which share their forecasts and their day-ahead plans where they can."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

from gridahead.inputs.checkpoints import Models
from gridahead.operation.controllers import FollowerSettings, Readings, Run, build_controller, build_scheduler
from gridahead.operation.model_sets import ModelSet
from gridahead.operation.rolling import Operation, operate
from gridahead.point_in_time.analogs import AnalogProvider
from gridahead.point_in_time.forecasts import Basis
from gridahead.point_in_time.scenarios import ScenarioProvider
from gridahead.point_in_time.timeline import Timeline
from gridahead.point_in_time.walk_forward import WalkForwardProvider
from gridcore.cases.conditions import Conditions
from gridcore.control.baselines import with_stores_at_rest
from gridcore.devices import Storage
from gridcore.errors import SolverError
from gridcore.simulation.simulator import Simulator
from optimization.schedulers.optimum import Optimum
from optimization.solvers.conic import SolverSettings

#: What tells two sources of forecasts apart: the basis, the readings, analogs or not, and the set of models.
_ProviderKey = tuple[Basis, Readings, bool, int]
#: Texts by flag and column.
_Warnings = dict[tuple[str, str], str]


class Executor(Protocol):
    """Runs tasks side by side, as those of `concurrent.futures` do."""

    def map(self, function: Callable[[Any], Any], tasks: Iterable[Any], /) -> Iterable[Any]: ...


class Bench:
    """Operates a case over the days of a timeline, once for each distinct run.

    `undelayed` is the same timeline with readings that arrive at once, for the run that prices a delay. A run's
    `model_set` is an index into `model_sets`.
    """

    def __init__(
        self, timeline: Timeline, undelayed: Timeline, model_sets: Sequence[ModelSet], solver: SolverSettings
    ) -> None:
        self._timeline, self._undelayed, self._case = timeline, undelayed, timeline.case
        self._model_sets, self._solver = model_sets, solver
        self._done: dict[Run, Operation] = {}
        self._providers: dict[_ProviderKey, ScenarioProvider | WalkForwardProvider] = {}
        self._warnings_elsewhere: dict[_ProviderKey, _Warnings] = {}
        #: The days that each window of `optimum` settled, or None if it took the period at once.
        self.optimum_window_days: int | None = None

    def _forecast_set(self, run: Run) -> int:
        """Return the first set of models that gives a run's forecasts."""
        keys = [model_set.forecast_key for model_set in self._model_sets]
        return keys.index(keys[run.model_set]) if run.basis == "trained" else 0

    def _distinct(self, run: Run) -> Run:
        """Return the one run that stands for all that differ from this one only in models which they do not use."""
        return run if run.controller.name == "ppo" else replace(run, model_set=self._forecast_set(run))

    def _provider(self, run: Run) -> ScenarioProvider | WalkForwardProvider:
        if (key := (run.basis, run.readings, run.uses_analogs, self._forecast_set(run))) not in self._providers:
            timeline = self._undelayed if run.readings == "no_delay" else self._timeline
            model_set = self._model_sets[key[-1]]

            def provider(models: Models) -> ScenarioProvider:
                models = models._replace(compensators=()) if run.readings == "uncompensated" else models
                kind = AnalogProvider if run.uses_analogs else ScenarioProvider
                return kind(timeline, run.basis, models, model_set.scenarios)

            if run.basis == "trained" and model_set.retrained:
                by_row = {timeline.row(time): provider(models) for time, models in model_set.over_time().items()}
                self._providers[key] = WalkForwardProvider(by_row)
            else:
                self._providers[key] = provider(model_set.models)
        return self._providers[key]

    @property
    def warnings(self) -> list[tuple[str, str]]:
        """The flag and the text of what the sources of forecasts have warned of. A variant's own are named for it."""
        by_source = self._warnings_by_source
        shared = {text for key, texts in by_source.items() if not key[-1] for text in texts.values()}
        named = [
            (flag, text if text in shared else f"{self._model_sets[key[-1]].name}: {text}")
            for key, texts in by_source.items()
            for (flag, _), text in texts.items()
        ]
        return list(dict.fromkeys(named))

    @property
    def _warnings_by_source(self) -> dict[_ProviderKey, _Warnings]:
        warnings = {key: dict(provider.warnings) for key, provider in self._providers.items()}
        for key, texts in self._warnings_elsewhere.items():
            warnings[key] = warnings.get(key, {}) | texts
        return warnings

    def compensation_notes(self, run: Run) -> list[str]:
        """Return sentences on which columns a run's compensators are used for, and why."""
        provider = self._provider(run)
        if isinstance(provider, ScenarioProvider):
            return provider.compensation_notes
        return [
            f"with the forecaster of {time.date()}, {note}"
            for time in self._model_sets[self._forecast_set(run)].retrained
            for note in provider.at(self._timeline.row(time)).compensation_notes
        ]

    @cached_property
    def actual(self) -> Conditions:
        """What really happened in the steps that are operated."""
        timeline = self._timeline
        provider = ScenarioProvider(timeline, "perfect")
        self._providers.setdefault(("perfect", "as_given", False, 0), provider)
        whole = provider.expected(timeline.first, timeline.first, timeline.stop)
        return whole[timeline.rows - timeline.first] if timeline.skipped_days else whole

    def check_readings(self, runs: Iterable[Run]) -> None:
        """Look at the first day as each run will, so that missing readings fail now and not after the first runs."""
        timeline, day = self._timeline, self._timeline.days[0]
        for provider in dict.fromkeys(map(self._provider, runs)):
            provider.look(timeline.row(self._case.planning_time(day)), *timeline.day_rows(day), day_ahead=True)

    def _leader(self, run: Run) -> Run | None:
        """Return the run whose day-ahead plans this one follows, or None if it makes its own."""
        is_without_stores = run.controller.name == "idle" and bool(self._case.devices_of(Storage))
        if run.controller == run.planner or run.basis == "perfect" or is_without_stores:
            return None
        return self._distinct(replace(run, controller=run.planner, values_storage=False))

    def _needed(self, runs: Iterable[Run]) -> list[Run]:
        """Return the distinct runs among these and those whose plans they follow."""
        pairs = ((self._leader(run), self._distinct(run)) for run in runs)
        return list(dict.fromkeys(needed for pair in pairs for needed in pair if needed))

    def days_of_work(self, runs: Iterable[Run]) -> int:
        """Return how many days these runs operate in all, for a progress bar."""
        return len(self._needed(runs)) * len(self._timeline.days)

    def operation(self, run: Run, day_done: Callable[[], object]) -> Operation:
        """Return what happens under a run. `day_done` is called after each day that had not been operated yet."""
        if (run := self._distinct(run)) not in self._done:
            self._done[run] = (self._optimum if run.controller.name == "optimum" else self._operate)(run, day_done)
        return self._done[run]

    def operate_side_by_side(self, runs: Iterable[Run], executor: Executor, day_done: Callable[[], object]) -> None:
        """Operate the runs on an executor, for `operation` to return: first those that plan, then their followers."""
        needed = self._needed(runs)
        # The optimum may fall back on planning day by day, which `perfect` has done.
        with_hindsight = [
            run for run in needed if run.controller.name in ("plan", "optimum") and run.basis == "perfect"
        ]
        planning = [[run] for run in needed if run not in with_hindsight and not self._leader(run)]
        following = [[run] for run in needed if self._leader(run)]
        for groups in ([*planning, with_hindsight], following):
            tasks = [self._task(group) for group in groups if group]
            for task, finished in zip(tasks, executor.map(_carry_out, tasks), strict=True):
                self._done |= dict(zip(task.runs, finished.operations, strict=True))
                self.optimum_window_days = self.optimum_window_days or finished.optimum_window_days
                for key, texts in finished.warnings.items():
                    self._warnings_elsewhere[key] = texts | self._warnings_elsewhere.get(key, {})
                for _ in range(len(task.runs) * len(self._timeline.days)):
                    day_done()

    def _task(self, runs: Sequence[Run]) -> "_Task":
        bench = Bench(self._timeline, self._undelayed, self._model_sets, self._solver)
        bench._done = {leader: self._done[leader] for run in runs if (leader := self._leader(run))}
        return _Task(bench, runs)

    def _operate(self, run: Run, day_done: Callable[[], object]) -> Operation:
        plant = with_stores_at_rest(self._case) if run.controller.name == "idle" else self._case
        leader = self._leader(run)
        planner = (
            self.operation(leader, day_done).plans if leader else build_scheduler(plant, run.planner, self._solver)
        )
        controller = build_controller(plant, run.controller, self._solver, self._model_sets[run.model_set].models)
        return operate(self._provider(run), self.actual, planner, controller, day_done, plant)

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


class _Task(NamedTuple):
    """Runs for another process, with a bench that holds only the plans that they follow."""

    bench: Bench
    runs: Sequence[Run]


class _Finished(NamedTuple):
    operations: list[Operation]
    warnings: dict[_ProviderKey, _Warnings]
    optimum_window_days: int | None


def _carry_out(task: _Task) -> _Finished:
    operations = [task.bench.operation(run, lambda: None) for run in task.runs]
    return _Finished(operations, task.bench._warnings_by_source, task.bench.optimum_window_days)
