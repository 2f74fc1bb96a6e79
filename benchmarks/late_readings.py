"""What late readings cost under `deterministic`, and what a compensator wins back, alone and with quicker neighbours.

    python benchmarks/late_readings.py homes|aargau|feeder14 [FOLDER]

FOLDER keeps the trained models, and is runs/late-readings by default. For `homes` and `aargau`, GRIDAHEAD_TEST_DATA
names the folder with the measured data.
"""

import datetime as dt
import logging
import os
import sys
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import gridahead
from gridahead.inputs.checkpoints import match_models
from gridahead.operation.bench import Bench
from gridahead.operation.controllers import define_runs
from gridahead.operation.model_sets import ModelSet
from gridahead.point_in_time.scenarios import ScenarioProvider
from gridahead.point_in_time.timeline import Timeline
from gridahead.results.metrics.daily_costs import daily_costs
from gridahead.results.metrics.significance import DailyCosts, cost_difference
from gridcore.cases.case import Case
from optimization.solvers.conic import SolverSettings

DATA = Path(os.environ.get("GRIDAHEAD_TEST_DATA", ".")) / "data"
QUIET = {"enable_progress_bar": False}


class Task(NamedTuple):
    """Plants whose readings are two steps late, and the columns beside them that may arrive at once."""

    series: Mapping[str, Any]
    delay: str
    split: Mapping[str, str]
    first_day: str
    #: The targets of each forecaster.
    targets: Sequence[Sequence[str]]
    #: The keys of each plant's case, with the columns of its neighbours.
    plants: Sequence[tuple[Mapping[str, Any], Sequence[str]]]
    days: int = 14
    seeds: range = range(3)


def homes() -> Task:
    columns = [f"{kind}_{number}" for kind in ("load", "pv") for number in range(1, 6)]
    series = {"path": str(DATA / "fontana_homes.parquet"), "timezone": "Etc/GMT+8"}
    battery = {"capacity": 6.4, "max_power": 5, "charge_efficiency": 0.95, "discharge_efficiency": 0.95}

    def home(number: int) -> tuple[dict[str, Any], list[str]]:
        devices = {
            "grid": {"type": "grid", "buy_price": "tou_buy", "sell_price": "tou_sell"},
            "house": {"type": "load", "power": f"load_{number}"},
            "roof": {"type": "renewable", "power": f"pv_{number}"},
            "battery": {"type": "storage", **battery},
        }
        neighbours = [column for column in columns if not column.endswith(str(number))]
        return {"currency": "USD", "series": series, "devices": devices}, neighbours

    split = {"validation": "2016-11-28", "test": "2017-01-09"}
    return Task(series, "2h", split, "2017-01-09", [columns], [home(number) for number in range(1, 6)])


def aargau() -> Task:
    series = {"path": str(DATA / "aargau_sites.parquet"), "timezone": "Europe/Zurich"}
    devices = {"site": {"power": "load_b_kw"}, "roof": {"power": "pv_b_kw"}}
    plant = {"base": "aargau", "series": [series], "devices": devices}, ["load_a_kw", "pv_a_kw"]
    split = {"validation": "2019-08-20", "test": "2019-10-01"}
    return Task(series, "30min", split, "2019-10-01", [["load_b_kw", "pv_b_kw"]], [plant], seeds=range(1))


def feeder14() -> Task:
    case = gridahead.load_case("feeder14")
    plants = [column for column in case.tables[0].frame if not column.endswith("_day_ahead")]
    plant = {"base": "feeder14"}, [column for column in plants if column not in case.columns]
    targets = [["320_PV_1"], ["309_WIND_1"], ["1", "2", "3"]]
    split = {"validation": "2020-09-01", "test": "2020-11-01"}
    series = {"path": "bundled:rts_gmlc.parquet"}
    return Task(series, "30min", split, "2020-11-02", targets, [plant], seeds=range(1))


def trained(task: Task, seed: int, folder: Path) -> tuple[list[Path], Path]:
    """Return the folders of the forecasters and that of the compensator, and train those that are not there."""

    def model(name: str, **keys: Any) -> Path:
        path = folder / str(seed) / name
        if not (path / "model.ckpt").exists():
            gridahead.train(task.series, split=task.split, seed=seed, **keys).save(path)
        return path

    forecasters = []
    for number, targets in enumerate(task.targets):
        known = [f"{column}_day_ahead" for column in targets if "_PV_" in column or "_WIND_" in column]
        keys = {"targets": targets, "known": known, "horizon": "48h", "trainer": QUIET}
        forecasters.append(model(f"forecaster{number}", **keys))
    columns = [column for targets in task.targets for column in targets]
    brief = QUIET | {"max_epochs": 4}
    return forecasters, model("compensator", model="delay_lstm", targets=columns, delay=task.delay, trainer=brief)


def timeline_of(case: Case, task: Task) -> Timeline:
    day = dt.date.fromisoformat(task.first_day)
    return Timeline(case, day, task.days, is_final=True, known_at=case.planning_time(day))


def errors(case: Case, task: Task, checkpoints: Sequence[Path]) -> tuple[pd.Series, list[str]]:
    """Return each column's mean absolute error for the step that begins, and the notes on the compensator."""
    timeline = timeline_of(case, task)
    provider = ScenarioProvider(timeline, "trained", match_models(case, checkpoints))
    medians = provider.rolling(timeline.first, timeline.stop, 1)
    found = {column: timeline.rates[column][timeline.first :] - medians[column][:, 0] for column in case.uncertain}
    return pd.DataFrame(found).abs().mean(), provider.compensation_notes


def operated(case: Case, task: Task, checkpoints: Sequence[Path]) -> DailyCosts:
    """Return what each day costs under `deterministic`, as in a backtest."""
    timeline = timeline_of(case, task)
    solver = SolverSettings(time_limit=1200)  # the limit is on the wall clock, which a busy machine stretches
    bench = Bench(timeline, timeline, [ModelSet(match_models(case, checkpoints))], solver)
    run = define_runs(["deterministic"], {}, {}, "trained")["deterministic"]
    return daily_costs(case, bench.operation(run, lambda: None), bench.actual)


def pooled(by_seed: Sequence[Sequence[DailyCosts]]) -> DailyCosts:
    """Return the sum over the plants, as a mean over the seeds."""
    costs = np.mean([np.sum([plant.costs for plant in plants], axis=0) for plants in by_seed], axis=0)
    peaks = [[charge for plant in plants for charge in plant.peak_costs] for plants in by_seed]
    return DailyCosts(costs, [np.mean(charge, axis=0) for charge in zip(*peaks, strict=True)])


def main(name: str, folder: str = "runs/late-readings") -> None:
    task, at_once = {"homes": homes, "aargau": aargau, "feeder14": feeder14}[name](), pd.Timedelta(0)
    runs = "uncompensated", "no_delay", "alone", "neighbours"
    costs: dict[str, list[list[DailyCosts]]] = {run: [[] for _ in task.seeds] for run in runs}
    for seed in task.seeds:
        forecasters, compensator = trained(task, seed, Path(folder) / name)
        for keys, neighbours in task.plants:
            late = gridahead.load_case({**keys, "measurement_delay": task.delay})
            helped = replace(late, shorter_delays=dict.fromkeys(neighbours, at_once))
            for run, case in zip(runs, (late, replace(late, measurement_delay=at_once), late, helped), strict=True):
                is_compensated = run in ("alone", "neighbours")
                checkpoints = [*forecasters, compensator] if is_compensated else forecasters
                found, notes = errors(case, task, checkpoints)
                is_unused = is_compensated and not any(" is used " in note for note in notes)
                days = costs["uncompensated"][seed][-1] if is_unused else operated(case, task, checkpoints)
                costs[run][seed].append(days)
                print(f"seed {seed}, {run}: {days.costs.sum():.2f}, errors {found.round(4).to_dict()}")
                print("".join(f"    {note}\n" for note in notes), end="", flush=True)
    totals = {run: np.array([pooled([plants]).costs.sum() for plants in costs[run]]) for run in runs}
    print("uncompensated, by seed:", totals["uncompensated"].round(2))
    for run in runs[1:]:
        mean, low, high = cost_difference(pooled(costs["uncompensated"]), pooled(costs[run]))
        by_seed = (totals["uncompensated"] - totals[run]).round(2)
        print(f"{run} saves {mean:.2f} ({low:.2f} to {high:.2f}); by seed {by_seed}")


if __name__ == "__main__":
    logging.getLogger("gridahead").setLevel(logging.WARNING)
    main(*sys.argv[1:])
