"""A walk-forward year of one metered hourly home with monthly retraining: its time, memory and savings.

    python benchmarks/walk_forward.py [PROCESSES]

GRIDAHEAD_TEST_DATA names the folder with `data/` and `reference/`. The first 60 days are only learnt from.
"""

import datetime as dt
import logging
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from multiprocessing import get_context

import pandas as pd
from metered import case_of, task

import gridahead

HISTORY_DAYS = 60


def main(processes: str = "1") -> None:
    logging.disable(logging.WARNING)
    definition = task("homes")
    series = definition.home(pd.read_parquet(definition.DATA / "fontana_homes.parquet"), 1, "spot")
    first = series.index[0].date() + dt.timedelta(HISTORY_DAYS)
    days, started = (series.index[-1].date() - first).days, time.monotonic()
    with ProcessPoolExecutor(int(processes), get_context("spawn")) if int(processes) > 1 else nullcontext() as pool:
        result = gridahead.backtest(
            case_of(definition, series), day=first, days=days, controllers=["mpc", "rule"], retrain="30d", executor=pool
        )
    print(result.headline, result.details, sep="\n")
    usages = [resource.getrusage(who) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)]
    minutes = sum(usage.ru_utime + usage.ru_stime for usage in usages) / 60
    print(f"{days} days in {(time.monotonic() - started) / 60:.1f} min, with {minutes:.1f} min of CPU time")
    print(f"the largest process took {max(usage.ru_maxrss for usage in usages) / 1e6:.2f} GB")


if __name__ == "__main__":
    main(*sys.argv[1:])
