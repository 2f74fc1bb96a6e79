"""`backtest`: what each controller would really have cost."""

import datetime as dt
import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from gridahead.inputs.checkpoints import Checkpoints, Models, match_models
from gridahead.inputs.loading import CaseLike, ScenariosLike, open_case, open_scenarios
from gridahead.operation.controllers import (
    Readings,
    Run,
    build_controller,
    build_scheduler,
    check_models,
    choose_basis,
    define_runs,
    split_controller,
)
from gridahead.operation.rolling import Operation, operate
from gridahead.point_in_time.forecasts import Basis, fan_tables
from gridahead.point_in_time.scenarios import ScenarioProvider
from gridahead.point_in_time.timeline import Timeline
from gridahead.report.schedules import backtest_page
from gridahead.report.terminal import progress
from gridahead.results.backtest import Backtest
from gridahead.verbs.dispatch import day_after_the_readings
from gridcore.analysis.contingency import Screen
from gridcore.base.clock import HOUR, Moment, parse_day
from gridcore.base.settings import validated
from gridcore.cases.case import Case
from gridcore.cases.conditions import Conditions
from gridcore.errors import SettingsError
from gridcore.uncertainty.scenario_file import ScenarioFile
from optimization.solvers.conic import SolverSettings

MOST_DAYS = 3660
_WARNINGS_PER_RUN = 5
_SCREENED_BUSES = 200
_PERFECT: tuple[Basis, Readings] = "perfect", "as_given"

log = logging.getLogger("gridahead")


def backtest(
    case: CaseLike,
    *,
    day: Moment | None = None,
    days: int = 7,
    controllers: Sequence[str] = (),
    controller: str | Mapping[str, Any] = "deterministic",
    variants: Mapping[str, Mapping[str, Any]] | None = None,
    checkpoints: Checkpoints = (),
    forecast: str | None = None,
    scenarios: ScenariosLike | None = None,
    solver: Mapping[str, Any] | None = None,
    screen: bool | None = None,
    seed: int = 0,
) -> Backtest:
    """Operate a case over past days, beside the runs `perfect` and `naive`.

    Parameters
    ----------
    day, days
        The first day and their number. By default they end with the readings.
    controllers
        Names of controllers or of `variants`. By default, `controller` and every variant.
    controller
        A name, or a mapping of a `name` and options, which reach every controller that has them.
    variants
        By the name of a run: its `controller`, that controller's options and, if it differs, its `forecast`.
    screen
        Try every step with each line out. By default this is done on meshed networks of up to 200 buses.
    case, checkpoints, forecast, scenarios, solver
        As for `dispatch`.
    """
    if isinstance(days, bool) or not isinstance(days, int) or not 1 <= days <= MOST_DAYS:
        raise SettingsError(f"days: must be a whole number from 1 to {MOST_DAYS}, not {days!r}")
    if not isinstance(screen, bool | None):
        raise SettingsError(f"screen: must be true or false, not {screen!r}")
    solver_settings = validated(SolverSettings, solver, "solver")
    basis = choose_basis(forecast, bool(checkpoints), has_scenarios=scenarios is not None)
    default, options = split_controller(controller, seed)
    names = ([controllers] if isinstance(controllers, str) else list(controllers)) or [default, *(variants or ())]
    runs = define_runs(names, variants or {}, options, basis)
    case = open_case(case)
    timeline = Timeline(case, _first_day(case, days) if day is None else parse_day(day, case.timezone), days)
    models = match_models(case, checkpoints)
    given = open_scenarios(scenarios, case, map(case.day_steps, timeline.days))
    flagged = check_models(runs.values(), models, case)
    for run in runs.values():  # options that do not fit the case fail now, not after the first runs
        build_scheduler(case, run.planner, solver_settings)
    runs |= _delay_runs(case, runs, runs[names[0]], models)
    providers = _providers(timeline, runs, models, given)
    actual = providers[_PERFECT].expected(timeline.first, timeline.first, timeline.stop)
    first_day = timeline.days[0]
    for provider in providers.values():  # missing readings fail now, not after the first runs
        provider.look(timeline.row(case.planning_time(first_day)), *timeline.day_rows(first_day), day_ahead=True)
    if not (models.forecasters or models.generators or given or case.own_forecasts):
        runs = {name: replace(run, basis="naive") if run.basis == "trained" else run for name, run in runs.items()}

    operations = _operate_all(runs, providers, actual, solver_settings, models)
    screens = _screen_all(case, operations, actual, screen)
    in_sample = models.days_in_sample(timeline.days, case.timezone)
    warnings = list(dict.fromkeys(text for provider in providers.values() for text in provider.warnings.values()))
    warnings += flagged.values()
    flags = [flag for provider in providers.values() for flag in provider.flags] + list(flagged)
    for name, operation in operations.items():
        run_warnings = operation.happened.warnings
        warnings += [f"{name}: {text}" for text in run_warnings[:_WARNINGS_PER_RUN]]
        if len(run_warnings) > _WARNINGS_PER_RUN:
            warnings.append(f"{name}: {len(run_warnings) - _WARNINGS_PER_RUN} more warnings")
    if in_sample:
        warnings.append(f"a model was fitted on data up to {in_sample[-1]} or later, so its result is too good")
        flags.append("in_sample")
    for warning in warnings:
        log.warning("%s", warning)
    schedules = [plan.schedule for operation in operations.values() for plan in operation.plans.values()]
    if any(schedule.assurance and not schedule.assurance.holds for schedule in schedules):
        flags.append("not_guaranteed")
    return Backtest(
        case=case,
        days=timeline.days,
        main=names[0],
        runs=runs,
        operations=operations,
        screens=screens,
        actual=actual,
        fans=fan_tables(timeline, operations[names[0]].fans, timeline.first),
        in_sample_days=in_sample,
        flags=tuple(dict.fromkeys(flags)),
        warnings=tuple(warnings),
        render=backtest_page,
    )


def _providers(
    timeline: Timeline, runs: Mapping[str, Run], models: Models, given: ScenarioFile | None
) -> dict[tuple[Basis, Readings], ScenarioProvider]:
    """Return a source of forecasts for each kind of forecast and of readings, which runs of that kind share."""
    undelayed = timeline
    if timeline.case.measurement_delay:
        undelayed = Timeline(replace(timeline.case, measurement_delay=0 * HOUR), timeline.days[0], len(timeline.days))
    kinds: list[tuple[Basis, Readings]] = [(run.basis, run.readings) for run in runs.values()]
    # A run that turns out to have no forecast plans on yesterday's values.
    kinds += [("naive", run.readings) for run in runs.values()]
    return {
        (basis, readings): ScenarioProvider(
            undelayed if readings == "no_delay" else timeline,
            basis,
            models._replace(compensators=()) if readings == "uncompensated" else models,
            given,
        )
        for basis, readings in dict.fromkeys(kinds)
    }


def _delay_runs(case: Case, runs: Mapping[str, Run], main: Run, models: Models) -> dict[str, Run]:
    """Return the runs that price a measurement delay: the main run without the delay, and without its compensator."""
    if not case.measurement_delay or main.basis == "perfect":
        return {}
    added: tuple[Readings, ...] = ("no_delay", "uncompensated") if models.compensators else ("no_delay",)
    if taken := [name for name in added if name in runs]:
        raise SettingsError(
            f'variants: "{taken[0]}" is the name of a run that a measurement_delay adds; choose another'
        )
    return {name: replace(main, readings=name) for name in added}


def _screen_all(
    case: Case, operations: Mapping[str, Operation], actual: Conditions, wanted: bool | None
) -> dict[str, Screen]:
    """Return each run's N-1 screening. It is empty without a meshed network, or if none is wanted."""
    network = case.network
    if network is None or network.is_radial:
        return {}
    if wanted is None:
        wanted = len(network.buses) <= _SCREENED_BUSES
    if not wanted:
        return {}
    screens = {operation: operation.screened(case, actual) for operation in dict.fromkeys(operations.values())}
    return {name: screens[operation] for name, operation in operations.items()}


def _first_day(case: Case, days: int) -> dt.date:
    """Return the first of the last `days` whole days that have readings."""
    after = day_after_the_readings(case)
    end = min(case.table_of(column).span(column)[1] for column in case.columns)
    while case.day_steps(after)[0] > end:
        after -= dt.timedelta(1)
    return after - dt.timedelta(days)


def _operate_all(
    runs: Mapping[str, Run],
    providers: Mapping[tuple[Basis, Readings], ScenarioProvider],
    actual: Conditions,
    solver: SolverSettings,
    models: Models,
) -> dict[str, Operation]:
    """Operate the case once for each distinct run, and return the operations by the runs' names."""
    timeline = providers[_PERFECT].timeline
    done: dict[Run, Operation] = {}

    def leader(run: Run) -> Run | None:
        """Return the run whose day-ahead plans this one follows, or None if it makes its own."""
        plans_itself = run.controller == run.planner or run.basis == "perfect"
        return None if plans_itself else replace(run, controller=run.planner)

    def carry_out(run: Run, day_done: Callable[[], object]) -> Operation:
        ahead = leader(run)
        planner = done[ahead].plans if ahead else build_scheduler(timeline.case, run.planner, solver)
        controller = build_controller(timeline.case, run.controller, solver, models)
        return operate(providers[run.basis, run.readings], actual, planner, controller, day_done)

    in_order = dict.fromkeys(needed for run in runs.values() for needed in (leader(run), run) if needed)
    with progress("backtest", len(in_order) * len(timeline.days)) as day_done:
        for run in in_order:
            done[run] = carry_out(run, day_done)
    return {name: done[run] for name, run in runs.items()}
