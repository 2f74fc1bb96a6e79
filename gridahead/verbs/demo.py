"""`demo`: the whole job on the bundled feeder."""

import datetime as dt
import logging
import multiprocessing
from collections.abc import Mapping
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from typing import Any

from gridahead.report.backtest import demo_page
from gridahead.results.backtest import Backtest
from gridahead.results.base import Files, Result
from gridahead.results.dispatch import Dispatch
from gridahead.results.training import TrainingResult
from gridahead.verbs.backtest import backtest
from gridahead.verbs.dispatch import dispatch
from gridahead.verbs.train import train
from gridcore.cases.loader import load_case
from gridcore.io.writing import csv_text, json_text

log = logging.getLogger("gridahead")


@dataclass(frozen=True, eq=False)
class Demo(Result):
    """The demo's forecasters, their backtest, and the schedule of the day after it."""

    #: The forecasters of "pv", "load" and "wind".
    trained: Mapping[str, TrainingResult]
    week: Backtest
    tomorrow: Dispatch

    @property
    def headline(self) -> str:
        return self.week.headline

    def files(self) -> Files:
        files = {
            f"{kind}/{name}": text for kind, result in self.trained.items() for name, text in result.files().items()
        }
        return {
            **files,
            **self.tomorrow.tables(),
            "backtest.csv": csv_text(self.week.table),
            "summary.json": json_text(self.week.summary | {"tomorrow": self.tomorrow.summary}),
            "report.html": demo_page(self.week, self.tomorrow),
        }


def _train_all(keys: Mapping[str, Any]) -> dict[str, TrainingResult]:
    """Train the wind forecaster in a second process, and the others in this one."""
    quiet_keys = {**keys, "trainer": {**keys["trainer"], "enable_progress_bar": False}}
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        log.info("training the wind forecaster in a second process")
        wind = pool.submit(train, "rts_wind", **quiet_keys)
        trained: dict[str, TrainingResult] = {}
        for kind in ("pv", "load"):
            log.info("training the %s forecaster", kind)
            trained[kind] = train(f"rts_{kind}", **keys)
        trained["wind"] = wind.result()
    for kind, result in trained.items():
        log.info("%s: %s", kind, result.headline)
    return trained


def demo(
    *,
    day: str,
    days: int,
    model: Mapping[str, Any],
    trainer: Mapping[str, Any],
    controller: Mapping[str, Any] | None = None,
    solver: Mapping[str, Any] | None = None,
    seed: int = 0,
) -> Demo:
    """Train PV, wind and load forecasters, backtest them on `feeder14`, and schedule the day after."""
    case = load_case("feeder14")
    trained = _train_all({"model": model, "trainer": trainer, "seed": seed})
    log.info("backtesting %s days", days)
    common: dict[str, Any] = {
        "checkpoints": list(trained.values()),
        "solver": solver,
        "seed": seed,
        "controller": controller or {},
    }
    week = backtest(case, day=day, days=days, controllers=["deterministic", "stochastic", "plan", "rule"], **common)
    return Demo(trained, week, dispatch(case, day=week.days[-1] + dt.timedelta(1), **common))
