"""`demo`: the whole job in one command, on the bundled feeder or on any case. It trains, backtests and schedules."""

import datetime as dt
import logging
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd
from joblib.externals.loky import ProcessPoolExecutor

from gridahead.display.page import Page
from gridahead.inputs.keys import tracks_keys, use
from gridahead.inputs.loading import CaseLike, open_case
from gridahead.operation.controllers import define_runs, split_controller
from gridahead.point_in_time.timeline import Timeline
from gridahead.report.backtest import demo_page
from gridahead.results.backtest import Backtest
from gridahead.results.base import Files, Result
from gridahead.results.dispatch import Dispatch
from gridahead.results.training import TrainingResult
from gridahead.verbs.backtest import backtest, check_days_and_gaps
from gridahead.verbs.dispatch import dispatch
from gridahead.verbs.train import train
from gridcore.base.clock import DAY, Moment, midnight, parse_day, parse_zone
from gridcore.cases.case import Case
from gridcore.cases.overlay import named_case, with_named_case
from gridcore.errors import DataError, InfeasibleError, SettingsError, SolverError, listing
from gridcore.io.writing import json_text
from gridcore.series.findings import counted

_FEEDER = "feeder14"
#: By bundled case, the first day of its backtest: the first Monday of the feeder's test period, and the first day of
#: the metered site's. Other cases are backtested on their last days.
_FIRST_DAYS = {_FEEDER: "2020-11-02", "aargau": "2019-10-01"}
_CREDITS = {"aargau": "Load and PV were metered by AEW Energie AG (CC0). The battery and the tariff are made up."}
_DAYS = 7
_SHORTEST_MONTH_DAYS = 28
#: A column with readings of fewer days gets no forecaster.
_LEAST_TRAINING_DAYS = 28
#: The share of the days before the backtest on which training is stopped and calibrated.
_VALIDATION_SHARE = 0.15
#: More uncertain columns than this share one forecaster.
_MOST_FORECASTERS = 4

#: By the name of a forecaster, its arguments of `train`.
Trainings = dict[str, dict[str, Any]]

log = logging.getLogger("gridahead")


@dataclass(frozen=True, eq=False)
class Demo(Result):
    """The demo's forecasters, their backtest, and the schedule of the day after it."""

    #: The forecasters, by the folders that they are saved in: "pv", "load" and "wind" for the feeder, and else the
    #: names of their columns.
    trained: Mapping[str, TrainingResult]
    week: Backtest
    #: None if that day cannot be planned.
    tomorrow: Dispatch | None
    #: Sentences on where the data come from, and on what was left out.
    notes: tuple[str, ...] = ()

    @property
    def headline(self) -> str:
        return self.week.headline

    @property
    def details(self) -> str:
        return "\n".join(filter(None, [self.week.details, *self.notes]))

    @property
    def resolved_settings(self) -> dict[str, Any]:
        days = sorted([*self.week.days, *self.week.skipped_days])
        return {"day": days[0].isoformat(), "days": len(days)}

    def files(self) -> Files:
        files = {
            f"{kind}/{name}": text for kind, result in self.trained.items() for name, text in result.files().items()
        }
        tomorrow = self.tomorrow
        return {
            **files,
            **self.week.files(),
            **(tomorrow.tables() if tomorrow else {}),
            "summary.json": json_text(
                self.week.summary | {"tomorrow": tomorrow and tomorrow.summary, "notes": list(self.notes)}
            ),
            "report.html": self._page().html(),
        }

    def _page(self) -> Page:
        return demo_page(self.week, self.tomorrow, self.notes)


@tracks_keys
def demo(
    *,
    case: CaseLike | None = None,
    day: Moment | None = None,
    days: int | None = None,
    model: Mapping[str, Any] | None = None,
    trainer: Mapping[str, Any] | None = None,
    controller: Mapping[str, Any] | None = None,
    solver: Mapping[str, Any] | None = None,
    seed: int = 0,
    gaps: str = "refuse",
) -> Demo:
    """Train forecasters, backtest a case on days that they have not seen, and schedule the day after.

    Parameters
    ----------
    case
        A bundled name, a YAML file, a mapping of its keys, or a loaded case. Each of its uncertain columns gets a
        forecaster from the days before the backtest, and `mpc` is the main run. By default `feeder14`, which has
        forecasters of PV, load and wind, and compares `deterministic` with `stochastic`.
    day, days
        The first day of the backtest and their number. By default the last week of the readings, and a fixed week for
        `feeder14` and `aargau`.
    model, trainer
        As for `train`.
    controller, solver, gaps
        As for `backtest`.
    """
    if case is None or named_case(case) is None:
        case = with_named_case(case, _FEEDER)
    name = named if isinstance(named := named_case(case), str) else ""
    main, options = split_controller(controller, seed, "deterministic" if name == _FEEDER else "mpc")
    controllers = ["deterministic", "stochastic", "plan", "rule"] if name == _FEEDER else [main, "rule"]
    # What the backtest would refuse is refused before the training.
    check_days_and_gaps(_DAYS if days is None else days, gaps)
    define_runs([main, *controllers], {}, options, "trained")
    plant = open_case(case)
    first_day, days = _period(plant, _FIRST_DAYS.get(name) if day is None else day, days)
    Timeline(plant, first_day, days, is_final=True, skips_gaps=gaps == "skip").actual()

    notes = [_CREDITS[name]] if name in _CREDITS else []
    if name == _FEEDER:
        trainings: Trainings = {kind: {"data": f"rts_{kind}"} for kind in ("pv", "load", "wind")}
    else:
        trainings = _trainings(plant, first_day, notes)
    use("case", "day", "days")
    use(but=dict.fromkeys(["model", "trainer"], "" if trainings else "no forecaster is trained"))
    trained = _train_all(trainings, {"model": model, "seed": seed}, trainer or {})
    log.info("backtesting %s from %s", counted(days, "day"), first_day)
    common: dict[str, Any] = {
        "checkpoints": list(trained.values()),
        "solver": solver,
        "seed": seed,
        "controller": {"name": main, **options},
    }
    week = backtest(plant, day=first_day, days=days, controllers=controllers, gaps=gaps, **common)
    if days < _SHORTEST_MONTH_DAYS and week.bill["demand_cost"].any():
        notes.append("These days pay a whole month's demand charge, so their saving does not scale to a year.")
    next_day = first_day + dt.timedelta(days)
    try:
        tomorrow = dispatch(plant, day=next_day, **common)
    except (DataError, InfeasibleError, SolverError) as error:
        tomorrow = None
        notes.append(f"{next_day} has no schedule: {error}.")
    return Demo(trained, week, tomorrow, tuple(notes))


def _period(case: Case, day: Moment | None, days: int | None) -> tuple[dt.date, int]:
    """Return the first day of the backtest and the number of days. By default they end with the readings.

    A short series gives them its second half, since the controllers need some history.
    """
    if not case.columns:
        if day is None:
            raise SettingsError("the case has no series to take a date from; set day, like day=2020-11-05")
        return parse_day(day, case.timezone), days or _DAYS
    starts, ends = zip(*(case.table_of(column).span(column) for column in case.columns), strict=True)
    start, end = (moment.tz_convert(parse_zone(case.timezone)) for moment in (max(starts), min(ends)))
    if day is not None:
        first_day = parse_day(day, case.timezone)
        return first_day, days or min(max((end.date() - first_day).days, 1), _DAYS)
    whole_days = max((end.date() - (start - pd.Timedelta(1)).date()).days - 1, 0)
    days = days or min(max(whole_days // 2, 1), _DAYS)
    if days >= whole_days:
        raise DataError(
            f"the case's columns have {counted(whole_days, 'whole day')} in common, and a backtest of "
            f"{counted(days, 'day')} needs a day of history too; "
            + ("lower days" if whole_days > 1 else "export more days, or shift a series that is of another year")
        )
    return end.date() - dt.timedelta(days), days


def _trainings(case: Case, first_day: dt.date, notes: list[str]) -> Trainings:
    """Return the trainings on the days before `first_day`, and add to `notes` which columns have too few readings."""
    test = midnight(first_day, case.timezone)
    readings = {column: case.table_of(column).before(test).frame[column].dropna().index for column in case.uncertain}
    enough = [
        column
        for column, times in readings.items()
        if len(times) * case.table_of(column).step > (_LEAST_TRAINING_DAYS - 1) * DAY
    ]
    if too_short := [column for column in readings if column not in enough]:
        notes.append(
            f"No forecaster was trained for {listing(too_short, 5)}: that takes {_LEAST_TRAINING_DAYS} days of "
            f"readings before {first_day}. Recent days stand in."
        )
    groups = {"model": enough} if len(enough) > _MOST_FORECASTERS else {column: [column] for column in enough}
    trainings: Trainings = {}
    for name, targets in groups.items():
        # Counted in readings, so that no gap leaves the validation period empty.
        times = readings[min(targets, key=lambda column: len(readings[column]))]
        validation = times[round((1 - _VALIDATION_SHARE) * len(times))].date()
        folder = re.sub(r"\W+", "_", name).strip("_").lower()[:60] or "column"
        while folder in trainings:
            folder += "_"
        trainings[folder] = {"case": case, "targets": targets, "split": {"validation": validation, "test": first_day}}
    return trainings


def _train_all(
    trainings: Trainings, shared: Mapping[str, Any], trainer: Mapping[str, Any]
) -> dict[str, TrainingResult]:
    """Train the first half of the forecasters in this process, and the others in a second one."""
    names, quiet_trainer = list(trainings), {**trainer, "enable_progress_bar": False}
    half = (len(names) + 1) // 2
    trained: dict[str, TrainingResult] = {}
    # Unlike the standard library's, this pool does not run the caller's script again.
    pool = ProcessPoolExecutor(1)
    try:
        running = {
            name: pool.submit(train, **trainings[name], **shared, trainer=quiet_trainer) for name in names[half:]
        }
        for name in running:
            log.info("training the %s forecaster in a second process", name)
        for name in names[:half]:
            log.info("training the %s forecaster", name)
            trained[name] = train(**trainings[name], **shared, trainer=trainer)
        trained |= {name: future.result() for name, future in running.items()}
    finally:
        pool.shutdown(kill_workers=True)
    for name, result in trained.items():
        log.info("%s: %s", name, result.headline)
    return trained
