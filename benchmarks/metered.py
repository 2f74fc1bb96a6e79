"""`mpc` and `ppo` on metered sites, and `mpc` on networks, beside the rule, the optimum and EMHASS, in CPU time.

    python benchmarks/metered.py homes|business [trained]
    python benchmarks/metered.py feeder14|rts73 [CHECKPOINT ...]
    python benchmarks/metered.py agents tou|spot|business [SEEDS]
    python benchmarks/metered.py decisions
    python benchmarks/metered.py speed
    python benchmarks/metered.py emhass PEER_PYTHON [DAYS]

GRIDAHEAD_TEST_DATA names the folder with `data/` and `reference/`, whose scripts define the tasks and work out the
rule, a simple rival and the optimum by themselves. PEER_PYTHON has `emhass` and `pyarrow` installed.
"""

import datetime as dt
import importlib
import json
import logging
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any
from unittest import mock

import pandas as pd

import gridahead
from gridahead.inputs.checkpoints import match_models
from gridahead.inputs.loading import open_case
from gridahead.operation.bench import Bench
from gridahead.operation.controllers import define_runs
from gridahead.operation.model_sets import ModelSet
from gridahead.operation.rolling import Operation
from gridahead.point_in_time.timeline import Timeline
from gridcore.cases.case import Case
from optimization.schedulers.mpc import MpcScheduler
from optimization.solvers.conic import SolverSettings
from rl.agents.controller import AgentController

REFERENCE = Path(os.environ.get("GRIDAHEAD_TEST_DATA", ".")) / "reference"
NETWORK_DAY = "2020-11-02"


def task(name: str) -> Any:
    sys.path.insert(0, str(REFERENCE))
    sys.dont_write_bytecode = True
    return importlib.import_module(name)


def case_of(definition: Any, series: pd.DataFrame) -> Case:
    with tempfile.TemporaryDirectory() as folder:
        return open_case(definition.write_case(series, Path(folder)))


def operated(
    case: Any, name: str, day: str, days: int, checkpoints: Sequence[Any] = (), gap: float = 0.001
) -> tuple[Operation, float]:
    """Return one run of a backtest with default settings, and its seconds."""
    case = open_case(case)
    timeline = Timeline(case, dt.date.fromisoformat(day), days, is_final=True)
    solver = SolverSettings(gap=gap, time_limit=1200)  # the limit is on the wall clock, which a busy machine stretches
    models = match_models(case, checkpoints)
    bench = Bench(timeline, timeline, [ModelSet(models)], solver)
    run, started = define_runs([name], {}, {}, "trained")[name].with_models(models), time.process_time()
    operation = bench.operation(run, lambda: None)
    return operation, time.process_time() - started


def trained_before(test: str, case: Case, **keys: Any) -> Any:
    split = {"validation": dt.date.fromisoformat(test) - dt.timedelta(28), "test": test}
    return gridahead.train(case=case, split=split, trainer={"enable_progress_bar": False}, **keys)


def forecasters(case: Case, test: str) -> list[Any]:
    return [trained_before(test, case, targets=[column]) for column in ("load", "pv")]


def costs_of(definition: Any, series: pd.DataFrame, checkpoints: Sequence[Any] = ()) -> tuple[pd.Series, Operation]:
    """Return the task's reference costs with that of `mpc`. It fails unless the two optima agree within 0.1 %."""
    case, costs = case_of(definition, series), pd.Series(definition.references(series))
    optimum = operated(case, "optimum", definition.TEST, definition.DAYS)[0].cost
    if abs(optimum - costs["optimum"]) > 1e-3 * abs(costs["optimum"]):
        raise SystemExit(f"our optimum costs {optimum}, and the reference's {costs['optimum']}")
    operation = operated(case, "mpc", definition.TEST, definition.DAYS, checkpoints)[0]
    costs["mpc"], costs["our optimum"] = operation.cost, optimum
    return costs, operation


def show(label: str, parts: Iterable[pd.Series]) -> None:
    total = sum(parts)
    scores = (total["rule"] - total) / (total["rule"] - total["optimum"])
    print(label, pd.DataFrame({"cost": total, "score": scores}).T.round(3).to_string(), sep="\n", flush=True)


def homes(*trained: str) -> None:
    definition = task("homes")
    table, found = pd.read_parquet(definition.DATA / "fontana_homes.parquet"), {}
    for number in range(1, 6):
        case = case_of(definition, definition.home(table, number, "tou"))
        checkpoints = forecasters(case, definition.TEST) if trained else []
        for tariff in definition.TARIFFS:
            found[tariff, number] = costs_of(definition, definition.home(table, number, tariff), checkpoints)[0]
            show(f"home {number}, {tariff}", [found[tariff, number]])
    for tariff in definition.TARIFFS:
        show(f"all homes, {tariff}", (found[tariff, number] for number in range(1, 6)))


def business(*trained: str) -> None:
    definition = task("peaks")
    series = definition.business()
    checkpoints = forecasters(case_of(definition, series), definition.TEST) if trained else []
    costs, operation = costs_of(definition, series, checkpoints)
    show("business", [costs])
    table = operation.happened.table
    imports = pd.DataFrame({"mpc": table["grid"], "no battery": table["grid"] + table["battery"]})
    print("peaks", imports.groupby(imports.index.month).max().round(1), sep="\n")


def agents(tariff: str, seeds: str = "3") -> None:
    """An agent for each site and seed, with its default settings and no forecaster."""
    definition = task("peaks" if tariff == "business" else "homes")
    if tariff == "business":
        sites = [definition.business()]
    else:
        table = pd.read_parquet(definition.DATA / "fontana_homes.parquet")
        sites = [definition.home(table, number, tariff) for number in range(1, 6)]
    found = []
    for number, series in enumerate(sites, 1):
        case, costs = case_of(definition, series), pd.Series(definition.references(series))
        for seed in range(int(seeds)):
            started = time.process_time()
            agent = trained_before(definition.TEST, case, model="ppo", seed=seed)
            print(f"training: {time.process_time() - started:.0f} s")
            costs[f"seed {seed}"] = operated(case, "ppo", definition.TEST, definition.DAYS, [agent])[0].cost
        found.append(costs)
        show(f"site {number}", [costs])
    show(f"all, {tariff}", found)


def decisions() -> None:
    """The time inside `decide`, forecasts included, over 28 days of the first home."""
    definition = task("homes")
    case = case_of(definition, definition.home(pd.read_parquet(definition.DATA / "fontana_homes.parquet"), 1, "tou"))
    agent, seconds = trained_before(definition.TEST, case, model="ppo"), {}
    for name, kind in (("mpc", MpcScheduler), ("ppo", AgentController)):
        spent: list[float] = []

        def timed(controller: Any, seen: Any, decide: Any = kind.decide, spent: list[float] = spent) -> Any:
            started = time.process_time()
            decision = decide(controller, seen)
            spent.append(time.process_time() - started)
            return decision

        with mock.patch.object(kind, "decide", timed):
            operated(case, name, definition.TEST, 28, [agent])
        seconds[name] = pd.Series(spent).agg(["mean", "median"])
    print(pd.DataFrame(seconds).mul(1e3).assign(ratio=seconds["mpc"] / seconds["ppo"]).round(2), "in ms")


def compare(case: str, rival: str, days: int, checkpoints: Sequence[str], gap: float) -> None:
    for name in ("mpc", rival):
        operation, seconds = operated(case, name, NETWORK_DAY, days, checkpoints, gap)
        happened = operation.happened
        within = 1 - len(happened.violations) / len(happened.table)
        print(f"{name}: {operation.cost:,.0f}, {within:.2%} of the steps within limits, {seconds:.0f} s", flush=True)


def feeder14(*checkpoints: str) -> None:
    compare("feeder14", "stochastic", 28, checkpoints, 0.001)


def rts73(*checkpoints: str) -> None:
    compare("rts73", "deterministic", 7, checkpoints, 0.01)


def speed() -> None:
    """Whole backtests with their default rows, and the optimum alone."""
    hourly, quarterly = task("homes"), task("peaks")
    home = hourly.home(pd.read_parquet(hourly.DATA / "fontana_homes.parquet"), 1, "spot")
    for definition, series, days in ((hourly, home, 28), (quarterly, quarterly.business(), 7)):
        case, started = case_of(definition, series), time.process_time()
        gridahead.backtest(case, day=definition.TEST, days=days)
        print(f"{days} days at {series.index[1] - series.index[0]}: {time.process_time() - started:.0f} s")
    print(f"at most {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")
    print(f"a year's optimum at 15 minutes: {operated(case, 'optimum', '2019-01-02', 363)[1]:.0f} s")


def emhass(peer_python: str, days: str = "112") -> None:
    """The first home. EMHASS's plans are applied as fixed powers, and as inverters' modes."""
    definition = task("homes")
    definition.DAYS = int(days)
    table = pd.read_parquet(definition.DATA / "fontana_homes.parquet")
    script = f"import homes, runpy; homes.DAYS = {int(days)}; runpy.run_module('emhass_peer', run_name='__main__')"
    for tariff in definition.TARIFFS:
        printed = subprocess.check_output([peer_python, "-B", "-c", script, tariff, "1"], cwd=REFERENCE, text=True)
        theirs = json.loads(printed.splitlines()[-1])
        case = case_of(definition, definition.home(table, 1, tariff))
        operation, seconds = operated(case, "mpc", definition.TEST, definition.DAYS)
        costs = {key: theirs[key] for key in ("rule", "optimum", "fixed", "mode")} | {"mpc": operation.cost}
        show(tariff, [pd.Series(costs)])
        ours, peer = 1e3 * seconds / len(operation.happened.table), theirs["ms a step"]
        print(f"a step: {ours:.0f} ms against {peer:.0f} ms, {peer / ours:.1f} times as fast")


def main(part: str, *arguments: str) -> None:
    logging.disable(logging.WARNING)
    {work.__name__: work for work in (homes, business, agents, decisions, feeder14, rts73, speed, emhass)}[part](
        *arguments
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
