"""`dispatch`: the schedule of one day, or the orders of a live plant for the coming hours."""

import datetime as dt
import logging
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gridahead.inputs.checkpoints import Checkpoints, Trust, as_list, load_checkpoints, match_models, use_trust
from gridahead.inputs.forecasts import ForecastLike, open_forecast, split_forecast
from gridahead.inputs.keys import tracks_keys, use, warn_of_unused
from gridahead.inputs.loading import CaseLike, ScenariosLike, open_case, open_scenarios
from gridahead.operation.controllers import (
    AgentControlSettings,
    Run,
    build_controller,
    build_scheduler,
    check_models,
    choose_basis,
    define_runs,
    split_controller,
    use_options,
)
from gridahead.operation.history import check_names
from gridahead.operation.live import Operator
from gridahead.operation.outlook import SOLVE_FAULTS, cause
from gridahead.operation.tracking import Replayer
from gridahead.point_in_time.analogs import AnalogProvider
from gridahead.point_in_time.forecasts import fan_tables
from gridahead.point_in_time.scenarios import ScenarioProvider
from gridahead.point_in_time.timeline import OLDEST_READING, Timeline
from gridahead.report.dispatch import dispatch_page
from gridahead.results.dispatch import Dispatch
from gridahead.results.metrics.uncertainty import Uncertainty
from gridcore.base.clock import (
    DAY,
    HOUR,
    Moment,
    midnight,
    parse_day,
    parse_moment,
    parse_zone,
    time_text,
)
from gridcore.base.settings import Name, Settings, Share, validated
from gridcore.cases.case import Case
from gridcore.control.state_file import Memory, read_state, state_text
from gridcore.devices import Storage, Vehicle
from gridcore.errors import CheckpointError, DataError, SettingsError, StateError, suggestion
from gridcore.io.bundled import locate
from gridcore.io.locking import locked
from gridcore.io.writing import write_together
from gridcore.simulation.simulator import Simulator
from optimization.schedulers.mpc import MpcSettings
from optimization.schedulers.stochastic import StochasticScheduler
from optimization.solvers.conic import SolverSettings

log = logging.getLogger("gridahead")

#: A running plant is better served by old readings than by an error.
_OLDEST_READING_IN_OPERATION = 366 * DAY


class _Measured(Settings):
    soc: dict[Name, Share] = {}  # noqa: RUF012


def day_after_the_readings(case: Case) -> dt.date:
    """Return the first day that has not begun when the readings end."""
    columns = case.uncertain or case.columns
    if not columns:
        raise SettingsError("the case has no series to take a date from; set day, like day=2020-11-05")
    end = min(case.table_of(column).span(column)[1] for column in columns).tz_convert(parse_zone(case.timezone))
    return (end - pd.Timedelta(1)).date() + dt.timedelta(1)


@tracks_keys
def dispatch(
    case: CaseLike,
    *,
    day: Moment | None = None,
    now: Moment | None = None,
    state: str | Path | None = None,
    soc: Mapping[str, float] | None = None,
    controller: str | Mapping[str, Any] | None = None,
    checkpoints: Checkpoints = (),
    trust: Trust = (),
    forecast: ForecastLike | None = None,
    scenarios: ScenariosLike | None = None,
    solver: Mapping[str, Any] | None = None,
    seed: int = 0,
    history: str | Path | None = None,
    report: bool = True,
    out: str | Path | None = None,
    rewind: bool = False,
) -> Dispatch:
    """Schedule one calendar day from what is known when its plan is fixed, or replan the coming hours.

    Parameters
    ----------
    case
        A bundled name, a YAML file, a mapping of its keys, or the result of `load_case`.
    day
        By default, the day after the last reading.
    now
        Replan from the step that holds this time. "now" is the computer's clock.
    state
        A file that carries the plant's state and its plans from call to call. It is replaced before this returns.
        A call waits for any other that is using it.
    soc
        Measured states of charge, from 0 to 1, by the name of a store or a vehicle. They replace those in the state.
    controller
        A name, or a mapping of its `name` and options. By default "mpc" with `now` alone, and else "deterministic".
    checkpoints
        Files, or results of `train` or `load_model`. Columns without one take their own `forecast` column, or
        yesterday's values.
    trust
        The classes of your own networks that the checkpoints may import, like "my_networks.Small".
    forecast
        "perfect" or "naive", in place of checkpoints. Or forecasts from elsewhere: a file or a DataFrame like
        `forecast.csv`, or as NeuralForecast and Darts give them. Each is used from its time of issue on, and comes
        before the checkpoints.
    scenarios
        Your own, as in `scenarios.csv`. `stochastic` plans on all of them, and the others on their median.
    solver
        `gap` and `time_limit`.
    history
        With `now` and `state`, a CSV file to which each finished step is appended.
    report
        Whether the result's files include `report.html`.
    out
        A folder for the result's files. The orders are then written before the state that takes them as given.
    rewind
        Take back what the state and the history hold of later times, as after a call with a mistyped date.
    """
    for key, value in {"report": report, "rewind": rewind}.items():
        if not isinstance(value, bool):
            raise SettingsError(f"{key}: must be true or false, not {value!r}")
    path, history_path = _paths(state, history, now)
    solver_settings = validated(SolverSettings, solver, "solver")
    word, forecast_tables = split_forecast(forecast)
    basis = choose_basis(word, bool(checkpoints), has_scenarios=scenarios is not None)
    name, options = split_controller(controller, seed, "mpc" if now is not None and day is None else "deterministic")
    if name in ("optimum", "idle"):
        raise SettingsError(f'controller: "{name}" is a yardstick of backtest, and runs no plant; try mpc or rule')
    run = define_runs([name], {}, options, basis)[name]
    # The case and the clock are read under the lock too, since the wait for it may be long.
    with locked(path) if path else nullcontext():
        result, memory = _decided(
            open_case(case, live=now is not None),
            name,
            run,
            day=day,
            now=now,
            path=path,
            soc=soc,
            checkpoints=checkpoints,
            trust=trust,
            forecast=forecast_tables,
            scenarios=scenarios,
            solver_settings=solver_settings,
            history_path=history_path,
            rewind=rewind,
        )
        given = dict(controller) if isinstance(controller, Mapping) else {}
        result = replace(result, controller_options=given, report="report.html" if report else None)
        stored = {path: state_text(memory, result.case)} if path else {}
        if out is None:
            write_together(stored, is_locked=True)
        else:
            result.save_with_state(Path(out).expanduser(), stored)
    return result


def _decided(
    case: Case,
    name: str,
    run: Run,
    *,
    day: Moment | None,
    now: Moment | None,
    path: Path | None,
    soc: Mapping[str, float] | None,
    checkpoints: Checkpoints,
    trust: Trust,
    forecast: ForecastLike | None,
    scenarios: ScenariosLike | None,
    solver_settings: SolverSettings,
    history_path: Path | None,
    rewind: bool,
) -> tuple[Dispatch, Memory]:
    """Return the result of the controller `name`, and what the state file at `path` is to hold after it."""
    called = (
        None if now is None else parse_moment(dt.datetime.now(dt.UTC) if now == "now" else now, case.timezone, "now")
    )
    date, issued = _date_and_issue(case, day, called)
    is_replanning = now is not None and issued.date() == date
    measured = _measured_charges(case, soc, issued)
    use_trust(checkpoints)
    use("case", "day", "now", "state", "soc", "controller.name", "checkpoints", "forecast", "scenarios", "solver")
    use("history", "report", "out", "rewind", but={"rewind": "" if path else "there is no state to take back"})
    if history_path:
        check_names(case)
    latest = issued if now is not None else midnight(date, case.timezone)
    memory, flagged = _recall(case, path, latest, rewind=rewind, is_live=now is not None)
    # A state that was taken back to the day's start tells nothing of the clock.
    if memory.setpoints or not memory.journal or memory.time != latest:
        issued = max(issued, memory.time or issued)

    if is_replanning:
        checkpoints = _readable(checkpoints, trust, flagged)
    steps = case.day_steps(date)
    models = match_models(case, checkpoints, trust, strict_agent=False)  # check_models judges an agent
    given = open_scenarios(scenarios, case, [steps[steps >= issued]])
    use_options([run], case, models, replans=is_replanning)
    warn_of_unused()
    if isinstance(run.controller, AgentControlSettings) and not models.agent and "no_forecast" in flagged:
        flagged["no_agent"] = "the agent could not be read, so the optimiser takes its steps"
        run = replace(run, controller=run.planner)
    run = run.with_models(models)
    try:
        outside = open_forecast(forecast, case)
    except DataError as error:
        if not is_replanning:
            raise
        # A running plant needs set-points even when the file has gone, or is only half written.
        outside, faults = None, [flagged.get("no_forecast"), f"the forecast is left unused: {error}"]
        flagged["no_forecast"] = "; ".join(filter(None, faults))
    if outside:
        models = models._replace(outside=outside if called is None else outside.for_call(issued, called))
    flagged |= check_models([run], models, case)
    oldest_reading = _OLDEST_READING_IN_OPERATION if is_replanning else OLDEST_READING
    days = _days_in_view(case, date, run, is_replanning=is_replanning)
    timeline = Timeline(case, date, days, oldest_reading, known_at=issued)
    provider = (AnalogProvider if run.uses_analogs else ScenarioProvider)(timeline, run.basis, models, given)
    for note in provider.compensation_notes:
        log.info("%s", note)
    row = timeline.row(issued)
    provider.check_freshness(row, HOUR if is_replanning else DAY)
    follower = build_controller(case, run.controller, solver_settings, models)
    is_followed = is_replanning or run.controller != run.planner
    planner = build_scheduler(case, run.planner, solver_settings)
    operator = Operator(provider, planner, follower if is_followed else None, row)
    memory = operator.brought_up_to_date(
        memory, measured, is_live=now is not None, keeps_history=history_path is not None, replans=is_replanning
    )
    if is_replanning:
        steps_ahead = max(run.planner.window // case.step, 1)
        outcome = operator.replan(replace(memory, setpoints=()), steps_ahead, beyond_plans=run.controller.name == "mpc")
    else:
        outcome = operator.plan_day(date, memory)

    uncertainty = None
    if isinstance(planner, StochasticScheduler) and outcome.schedule.branches:
        try:
            uncertainty = Uncertainty(
                outcome.schedule, planner.appraise(outcome.information, outcome.state), planner.risk
            )
        except SOLVE_FAULTS as error:
            flagged["no_appraisal"] = (
                f"the plan could not be compared with others on its scenarios, because {cause(error)}"
            )

    # The history is written before the state, whose journal can then repeat it but never lose a step.
    past, memory = None, outcome.memory
    if history_path:
        past, memory = operator.record(memory, history_path, rewinds=rewind)
    flagged |= operator.warnings
    if in_sample := bool(models.days_in_sample([date], case.timezone)):
        flagged["in_sample"] = "a model was fitted on this day or later ones, so it looks better than it is"
    if outcome.schedule.violations:
        first = outcome.schedule.violations[0]
        flagged["limit_broken"] = f"a limit is expected to be broken at {time_text(first.time)}: {first.description}"
    warnings = [*provider.warnings.values(), *outcome.schedule.warnings, *flagged.values()]
    flags = [*provider.flags, *flagged]
    if outcome.schedule.assurance and not outcome.schedule.assurance.holds:
        flags.append("not_guaranteed")
    for warning in warnings:
        log.warning("%s", warning)
    expected = outcome.information.expected
    result = Dispatch(
        case=case,
        day=date,
        controller=name,
        basis=run.basis,
        issued=issued,
        schedule=outcome.schedule,
        plan=outcome.plan,
        expected=expected,
        fans=fan_tables(timeline, outcome.information.fans, timeline.row(expected.times[0]) + np.arange(len(expected))),
        in_sample=in_sample,
        flags=tuple(dict.fromkeys(flags)),
        warnings=tuple(warnings),
        uncertainty=uncertainty,
        shield_share=operator.shielded_steps / len(outcome.schedule.table) if run.controller.name == "ppo" else None,
        start_state=outcome.state,
        setpoints=outcome.setpoints,
        is_live=now is not None,
        history=past,
        render=dispatch_page,
    )
    return result, memory


def _paths(state: str | Path | None, history: str | Path | None, now: Moment | None) -> tuple[Path | None, Path | None]:
    """Return where the state and the history are kept."""
    if not isinstance(history, str | Path | None) or history == "":
        raise SettingsError(f"history: must name a file, like history=history.csv, not {history!r}")
    if history is not None and (state is None or now is None):
        raise SettingsError("history records the steps from call to call, so it needs now=TIME and state=FILE")
    paths = [None if name is None else locate(str(name), Path()).resolve() for name in (state, history)]
    if history is not None and paths[0] == paths[1]:
        raise SettingsError(f"history and state are both {history}; give each a file of its own")
    if paths[0] and paths[0].is_dir():
        raise StateError(f"state: {paths[0]} is a folder; name a file, like state=state.json")
    return paths[0], paths[1]


def _days_in_view(case: Case, date: dt.date, run: Run, *, is_replanning: bool) -> int:
    """Return how many days from `date` on the run may look at: those that it plans, and for `mpc` those after."""
    planned = 2 if is_replanning else 1
    if not isinstance(run.controller, MpcSettings):
        return planned
    days = max(planned + 1, run.controller.window // DAY + 2 if is_replanning else 0)
    if run.basis == "perfect" and case.columns:  # it can know no more than the series hold
        end = min(case.table_of(column).span(column)[1] for column in case.columns)
        while days > planned and midnight(date + dt.timedelta(days), case.timezone) > end:
            days -= 1
    return days


def _date_and_issue(case: Case, day: Moment | None, now: pd.Timestamp | None) -> tuple[dt.date, pd.Timestamp]:
    """Return the day to schedule, and the start of the step in which that is done."""
    if now is None:
        date = day_after_the_readings(case) if day is None else parse_day(day, case.timezone)
        return date, case.planning_time(date)
    date = now.date() if day is None else parse_day(day, case.timezone)
    if not 0 <= (date - now.date()).days <= 1:
        raise SettingsError(f"day={date} is neither the day of now={time_text(now)} nor the next; leave one out")
    return date, case.step_start(now)


def _recall(
    case: Case, path: Path | None, latest: pd.Timestamp, *, rewind: bool, is_live: bool
) -> tuple[Memory, dict[str, str]]:
    """Return the stored state, which is not from after `latest`, and any warning's text, keyed by its flag."""
    if path is None or not path.exists():
        if path is not None:
            log.info("there is no %s yet, so the plant starts as the case says", path)
        return Memory(Simulator(case).initial_state()), {}
    memory, changes = read_state(path, case, latest)
    flagged = {}
    if changes:
        flagged["case_changed"] = (
            f"the case is not that of the last call ({'; '.join(changes)}), so its plans are made again; "
            "the rest of the state is kept"
        )
    if memory.time is None or memory.time <= latest:
        return memory, flagged
    pages = memory.journal.pages if memory.journal else ()
    is_covered = bool(pages) and pages[0].time <= latest
    # Where only days are planned, an earlier one may be planned again, as if the later ones had not been.
    if not (rewind or (pages and not is_live and not memory.setpoints)):
        raise StateError(
            f"{path} is from {time_text(memory.time)}, and cannot go back to {time_text(latest)}; set now to that time "
            "or a later one, or if that time was a mistake, repeat this call once with rewind=true"
        )
    if rewind or not is_covered:
        doubt = "" if is_covered else "; it has no record of that time, so check its charges and its peak"
        flagged["rewound"] = f"the state was taken back from {time_text(memory.time)} to {time_text(latest)}{doubt}"
    return Replayer(case).rewound(memory, latest), flagged


def _readable(checkpoints: Checkpoints, trust: Trust, flagged: dict[str, str]) -> list[Any]:
    """Return the checkpoints that load, and add a warning about the others to `flagged`.

    A running plant needs set-points even when a checkpoint has gone.
    """
    loaded = []
    faults = []
    for checkpoint in as_list(checkpoints):
        try:
            loaded += load_checkpoints([checkpoint], trust)
        except CheckpointError as error:
            faults.append(str(error))
    if faults:
        flagged["no_forecast"] = "; ".join(faults)
    return loaded


def _measured_charges(case: Case, soc: Mapping[str, float] | None, time: pd.Timestamp) -> dict[str, float]:
    """Return the checked states of charge at a time, by the name of a store or a vehicle."""
    cars = case.devices_of(Vehicle)
    known = [*case.devices_of(Storage), *cars]
    measured = validated(_Measured, {"soc": soc}).soc
    if unknown := [name for name in measured if name not in known]:
        raise SettingsError(f'soc: the case has no store "{unknown[0]}"; {suggestion(unknown[0], known)}')
    if sizeless := [name for name in measured if name in cars and cars[name].capacity is None]:
        raise SettingsError(f"soc.{sizeless[0]} needs the size of its battery; give devices.{sizeless[0]}.capacity")
    for name in measured.keys() & cars.keys():
        if not cars[name].timetable(pd.DatetimeIndex([time]), case.step)["most"].any():
            log.info('"%s" is away, so its measured charge is taken as that with which it next arrives', name)
    return measured
