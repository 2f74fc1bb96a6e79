"""How time and memory grow with ten times the days, sites, buses or scenarios. Time inside the solvers is left out."""

import logging
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path
from typing import Any
from unittest import mock

import gridahead
from gridahead.cli import run
from optimization.solvers.conic import Budget

DAY = "2020-11-02"
RUNS = ("deterministic", "rule")  # `metered.py` times `mpc`


def days(count: int) -> None:
    gridahead.backtest("site", day="2020-06-01", days=count, controllers=RUNS)


def sites(count: int) -> None:
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(StringIO()):
        for number in range(count):
            Path(folder, f"site{number}.yaml").write_text("base: site\n")
        keys = [f"day={DAY}", "days=1", f"controllers=[{','.join(RUNS)}]", f"out={folder}/out"]
        if run(["backtest", f"case={folder}/*.yaml", *keys]):
            raise SystemExit("the fleet failed")


def buses(count: int) -> None:
    """A feeder that forks at every bus, with a load at each and a battery at every tenth."""
    lines = [{"from": bus // 2, "to": bus, "r": 0.1, "x": 0.08} for bus in range(2, count + 1)]
    price = {"value": 0.3, "periods": [{"from": "00:00", "to": "06:00", "price": 0.1}]}
    devices: dict[str, Any] = {"grid": {"type": "grid", "bus": 1, "buy_price": price}}
    for bus in range(2, count + 1):
        devices[f"load{bus}"] = {"type": "load", "bus": bus, "power": {"column": "1", "scale": 1e-3 / count}}
        if bus % 10 == 0:
            devices[f"battery{bus}"] = {"type": "storage", "bus": bus, "max_power": 20, "capacity": 50}
    keys = {"series": "bundled:rts_gmlc.parquet", "step": "1h", "network": {"base_kv": 10, "lines": lines}}
    gridahead.dispatch(keys | {"devices": devices}, day=DAY, forecast="perfect")


def scenarios(count: int) -> None:
    case = {"base": "site", "devices": {"grid": {"imbalance": {"short_price": 0.8, "long_price": 0.02}}}}
    gridahead.dispatch(case, day=DAY, controller={"name": "stochastic", "keep": count})


def seconds_of(work: Callable[[], object]) -> tuple[float, float]:
    """Return the whole time, and that inside the solvers."""
    budgets, create = [], Budget.__init__

    def noted(budget: Budget, *arguments: Any) -> None:
        create(budget, *arguments)
        budgets.append(budget)

    with mock.patch.object(Budget, "__init__", noted):
        started = time.perf_counter()
        work()
        return time.perf_counter() - started, sum(budget.solver_seconds for budget in budgets)


def measured(work: Callable[[int], None], count: int) -> tuple[float, float]:
    """Return the seconds outside the solvers, and the most megabytes that Python and NumPy held at once."""
    whole, solver = seconds_of(lambda: work(count))
    tracemalloc.start()
    work(count)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return whole - solver, peak / 2**20


def main() -> None:
    logging.disable(logging.WARNING)
    for work, count in ((days, 7), (sites, 2), (buses, 30), (scenarios, 10)):
        work(count)  # imports and caches
        few, many = measured(work, count), measured(work, 10 * count)
        print(
            f"{count} to {10 * count} {work.__name__}: {many[0] / few[0]:.1f} times the time, to {many[0]:.1f} s; "
            f"{many[1] / few[1]:.1f} times the memory, to {many[1]:.0f} MB",
            flush=True,
        )


if __name__ == "__main__":
    main()
