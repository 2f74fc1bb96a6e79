"""`backtest`: what each controller would really have cost."""

import datetime as dt
import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from gridahead.inputs.checkpoints import Checkpoints, Models, Trust, use_trust
from gridahead.inputs.forecasts import ForecastLike, split_forecast
from gridahead.inputs.keys import tracks_keys, use, warn_of_unused
from gridahead.inputs.loading import CaseLike, ScenariosLike, open_case, open_scenarios
from gridahead.operation.bench import Bench, Executor
from gridahead.operation.controllers import (
    Readings,
    Run,
    build_scheduler,
    check_models,
    choose_basis,
    define_runs,
    name_runs,
    split_controller,
    use_options,
    use_variants,
)
from gridahead.operation.model_sets import ModelSet, ModelSets, without_model_keys
from gridahead.operation.rolling import Operation
from gridahead.point_in_time.forecasts import fan_tables
from gridahead.point_in_time.timeline import OLDEST_READING, Timeline
from gridahead.report.backtest import backtest_page
from gridahead.report.terminal import progress
from gridahead.results.backtest import Backtest
from gridahead.results.metrics.pinball import pinball_losses
from gridahead.verbs.dispatch import day_after_the_readings
from gridcore.analysis.contingency import Screen
from gridcore.base.clock import DAY, HOUR, Moment, parse_day
from gridcore.base.settings import validated
from gridcore.cases.case import Case
from gridcore.cases.conditions import Conditions
from gridcore.devices import Renewable
from gridcore.errors import GridaheadError, SettingsError, listing
from optimization.solvers.conic import SolverSettings

MOST_DAYS = 3660
_WARNINGS_PER_RUN = 5
_SCREENED_BUSES = 200

log = logging.getLogger("gridahead")


@tracks_keys
def backtest(
    case: CaseLike,
    *,
    day: Moment | None = None,
    days: int = 7,
    controllers: Sequence[Any] = (),
    controller: str | Mapping[str, Any] = "deterministic",
    variants: Mapping[str, Mapping[str, Any]] | None = None,
    checkpoints: Checkpoints = (),
    trust: Trust = (),
    forecast: ForecastLike | None = None,
    scenarios: ScenariosLike | None = None,
    solver: Mapping[str, Any] | None = None,
    screen: bool | None = None,
    seed: int = 0,
    gaps: str = "refuse",
    retrain: str | None = None,
    train: Mapping[str, Any] | None = None,
    executor: Executor | None = None,
) -> Backtest:
    """Operate a case over past days, beside the runs `perfect`, `naive`, `optimum` and `idle`.

    Parameters
    ----------
    day, days
        The first day and their number. By default they end with the readings.
    controllers
        Names of controllers or of `variants`, and objects with a `name` and `decide(observation)`. By default
        `controller`, every variant, `mpc` and `rule`.
    controller
        A name, or a mapping of a `name` and options, which reach every controller that has them.
    variants
        By the name of a run: its `controller`, that controller's options and, where they differ, its
        `checkpoints`, `forecast`, `retrain` and `train`.
    screen
        Try every step with each line out. By default this is done on meshed networks of up to 200 buses.
    gaps
        "skip" leaves out the days that a gap of more than two hours spoils. By default such a gap is an error.
    retrain
        Walk forward: train a forecaster on all that is known before the first day, and again at this interval, like
        "28d".
    train
        For `retrain`, arguments of the verb `train`, such as `model`, `horizon` and `trainer`.
    executor
        A pool of processes, like `concurrent.futures.ProcessPoolExecutor`, for runs and trainings side by side.
    case, checkpoints, trust, forecast, scenarios, solver
        As for `dispatch`.
    """
    check_days_and_gaps(days, gaps)
    if not isinstance(screen, bool | None):
        raise SettingsError(f"screen: must be true or false, not {screen!r}")
    if executor is not None and not callable(getattr(executor, "map", None)):
        raise SettingsError(f"executor: must have a map, like a ProcessPoolExecutor, and {executor!r} has none")
    solver_settings = validated(SolverSettings, solver, "solver")
    word, _ = split_forecast(forecast)
    if word and retrain:
        raise SettingsError(f"forecast={word} would leave what retrain trains unused; give one or the other")
    basis = choose_basis(word, bool(checkpoints), has_scenarios=scenarios is not None)
    default, options = split_controller(controller, seed)
    names, variants = name_runs(controllers, variants)
    names = names or [default, *variants]
    runs = define_runs(names, without_model_keys(variants), options, basis)
    case = open_case(case)
    first_day = _first_day(case, days) if day is None else parse_day(day, case.timezone)
    # After a gap that is skipped, the last reading is as old as the gap is long.
    oldest_reading = OLDEST_READING if gaps == "refuse" else max(days * DAY, OLDEST_READING)
    new_timeline = partial(
        Timeline,
        first_day=first_day,
        days=days,
        oldest_reading=oldest_reading,
        is_final=True,
        skips_gaps=gaps == "skip",
        known_at=case.planning_time(first_day),
    )
    timeline = new_timeline(case)
    given = open_scenarios(scenarios, case, map(case.day_steps, timeline.days))
    shared = {"checkpoints": checkpoints, "forecast": forecast, "retrain": retrain, "train": train}
    opened = ModelSets(case, shared, given, trust, seed)
    runs = {name: opened.assign(run, name, variants.get(name, {})) for name, run in runs.items()}
    for run in runs.values():  # options that do not fit the case fail now, not after the first runs
        build_scheduler(case, run.planner, solver_settings)
    # The first training has the least data, so it shows any fault soonest.
    model_sets = _retrained(opened.sets, timeline, trust, only_first=True)
    flagged = _check_model_sets(runs, model_sets, case)
    runs |= _delay_runs(case, runs, runs[names[0]], model_sets[runs[names[0]].model_set].models)
    yardsticks = [name for name in _yardsticks(case, has_defaults=not controllers) if name not in runs]
    runs |= {name: run for name, run in define_runs(yardsticks, {}, options, basis).items() if name in yardsticks}
    for number, model_set in enumerate(model_sets):
        use_options([run for run in runs.values() if run.model_set == number], case, model_set.models)
    use_variants(variants, names)
    is_meshed = case.network is not None and not case.network.is_radial
    retrains = any(model_set.retraining for model_set in model_sets)
    use_trust(opened.has_checkpoints or retrains)
    use(
        *("case", "day", "days", "controllers", "controller.name", "checkpoints", "forecast", "scenarios", "solver"),
        *("screen", "gaps", "retrain", "train", "executor", *(["seed"] if retrains else [])),
        but={
            "controller.name": "" if default in names else "controllers lists the runs; add it there",
            "train": "" if retrains else "nothing is trained without retrain, like retrain=28d",
            "screen": "" if is_meshed else "only a meshed network is screened",
        },
    )
    warn_of_unused()
    undelayed = new_timeline(replace(case, measurement_delay=0 * HOUR)) if case.measurement_delay else timeline
    bench = Bench(timeline, undelayed, model_sets, solver_settings)
    # The runs that were asked for say which forecasts they lack. The rule and `idle` would only repeat it, or mislead.
    runs |= {name: _on_what_there_is(runs[name], model_sets, case) for name in yardsticks if name != "mpc"}
    bench.check_readings(runs.values())
    if retrains:
        _ = bench.actual  # a gap fails now, not after the trainings
        model_sets = _retrained(model_sets, timeline, trust, executor=executor)
        bench = Bench(timeline, undelayed, model_sets, solver_settings)
    actual = bench.actual
    runs = {name: _on_what_there_is(run, model_sets, case) for name, run in runs.items()}
    compensation = _compensation_notes(bench, runs, model_sets)
    for note in compensation:
        log.info("%s", note)

    with progress("backtest", bench.days_of_work(runs.values())) as day_done:
        if executor:
            bench.operate_side_by_side(runs.values(), executor, day_done)
        operations = {name: bench.operation(run, day_done) for name, run in runs.items()}
    if timeline.meter:
        flagged += timeline.meter.warnings(actual.times[0], actual.times[0]).items()
    if timeline.skipped_days:
        skipped = listing([day.isoformat() for day in timeline.skipped_days], 10)
        text = f"left out {skipped}, for gaps in the readings; the plant stands still meanwhile"
        flagged.append(("days_skipped", text))
    screens = _screen_all(case, operations, actual, screen)
    days_in_sample = [model_set.days_in_sample(timeline) for model_set in model_sets]
    in_sample = sorted({day for some_days in days_in_sample for day in some_days})
    warnings = [*dict.fromkeys(text for _, text in bench.warnings), *(text for _, text in flagged)]
    flags = [flag for flag, _ in (*bench.warnings, *flagged)]
    for name, operation in operations.items():
        run_warnings = operation.happened.warnings
        flags += operation.flags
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
    main = operations[names[0]]
    return Backtest(
        case=case,
        days=timeline.days,
        main=names[0],
        runs=runs,
        operations=operations,
        screens=screens,
        actual=actual,
        fans=fan_tables(timeline, (main if main.plans else operations["perfect"]).fans, timeline.rows),
        in_sample_days=in_sample,
        flags=tuple(dict.fromkeys(flags)),
        warnings=tuple(warnings),
        skipped_days=timeline.skipped_days,
        optimum_window_days=bench.optimum_window_days,
        retrained={
            name: list(times)
            for name, run in runs.items()
            if run.basis == "trained" and (times := model_sets[run.model_set].retrained)
        },
        _pinball={
            name: pinball_losses(fan_tables(timeline, operation.fans, timeline.rows))
            for name, operation in operations.items()
            if operation.plans
        },
        _runs_in_sample=[name for name, run in runs.items() if days_in_sample[run.model_set]],
        _compensation=compensation,
        render=backtest_page,
    )


def check_days_and_gaps(days: object, gaps: object) -> None:
    """Raise a `SettingsError` unless `backtest` takes these values."""
    if isinstance(days, bool) or not isinstance(days, int) or not 1 <= days <= MOST_DAYS:
        raise SettingsError(f"days: must be a whole number from 1 to {MOST_DAYS}, not {days!r}")
    if gaps not in ("refuse", "skip"):
        raise SettingsError(f"gaps: must be refuse or skip, not {gaps!r}")


def _retrained(model_sets: Sequence[ModelSet], timeline: Timeline, trust: Trust, **options: Any) -> Sequence[ModelSet]:
    """Return the sets with their retrained forecasters. Only if there are any to train is torch imported."""
    if not any(model_set.retraining for model_set in model_sets):
        return model_sets
    from gridahead.training.retraining import with_forecasters

    return with_forecasters(model_sets, timeline, trust, **options)


def _check_model_sets(runs: Mapping[str, Run], model_sets: Sequence[ModelSet], case: Case) -> list[tuple[str, str]]:
    """Check each set of models against the runs that use it, and return the flag and the text of each warning."""
    flagged = []
    for number, model_set in enumerate(model_sets):
        place = f"variants.{model_set.name}: " if model_set.name else ""
        users = [run for run in runs.values() if run.model_set == number]
        try:
            flagged += [
                (flag, place + text) for flag, text in check_models(users, model_set.first_models, case).items()
            ]
        except GridaheadError as error:
            raise type(error)(f"{place}{error}") from None
    return flagged


def _on_what_there_is(run: Run, model_sets: Sequence[ModelSet], case: Case) -> Run:
    """Return the run as its models make it: on the naive forecast, if it has no other."""
    run = run.with_models(model_sets[run.model_set].models)
    lacks_forecasts = run.basis == "trained" and not (model_sets[run.model_set].has_forecasts or case.own_forecasts)
    return replace(run, basis="naive") if lacks_forecasts else run


def _yardsticks(case: Case, *, has_defaults: bool) -> list[str]:
    """Return the runs that come after those that were asked for."""
    renewables = case.devices_of(Renewable)
    can_schedule = any(not device.is_rigid and name not in renewables for name, device in case.devices.items())
    return [*(("mpc", "rule") if has_defaults else ()), "optimum", *(("idle",) if can_schedule else ())]


def _delay_runs(case: Case, runs: Mapping[str, Run], main: Run, models: Models) -> dict[str, Run]:
    """Return the runs that price a measurement delay: the main run without the delay, and without its compensator."""
    if not case.measurement_delay or main.basis == "perfect":
        return {}
    added: tuple[Readings, ...] = ("no_delay", "uncompensated") if models.compensators else ("no_delay",)
    if taken := [name for name in added if name in runs]:
        raise SettingsError(
            f'variants: "{taken[0]}" is the name of a run that a measurement_delay adds; choose another'
        )
    return {name: main.with_readings(name) for name in added}


def _compensation_notes(bench: Bench, runs: Mapping[str, Run], model_sets: Sequence[ModelSet]) -> list[str]:
    """Return sentences on which columns the compensators are used for. Those of a variant are named for it."""
    notes = []
    for run in runs.values():
        model_set = model_sets[run.model_set]
        if model_set.models.compensators and run.basis == "trained" and run.readings == "as_given":
            place = f"{model_set.name}: " if model_set.name else ""
            notes += [place + note for note in bench.compensation_notes(run)]
    return list(dict.fromkeys(notes))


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
