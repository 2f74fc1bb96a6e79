"""The tasks of `accuracy.py`: those of the yardstick, and the loads and the PV of five metered homes, a day ahead.

    tasks.py TASK                 train and score the LightGBM baseline
    tasks.py TASK forecast.csv    score a forecast

The homes' periods are as long as those of Aargau: seven months to train on, one to validate and four to test.
"""

import json
import os
import sys
import time
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd

HOMES_VALIDATION, HOMES_TEST = "2017-03-01", "2017-04-01"


def load(name: str) -> Any:
    """Return a task of the yardstick, or one of the homes in the same form."""
    yardstick = import_module("yardstick")
    if not name.startswith("homes_"):
        return yardstick.load(name)
    table = pd.read_parquet(yardstick.DATA / "fontana_homes.parquet").filter(like=f"{name.split('_')[1]}_")
    return yardstick.Task(table, lambda _: table[[]], HOMES_VALIDATION, HOMES_TEST, "24h", "24h")


def main(name: str, forecast: str | None = None) -> None:
    sys.path.insert(0, str(Path(os.environ.get("GRIDAHEAD_TEST_DATA", ".")) / "reference"))
    yardstick, task = import_module("yardstick"), load(name)
    started = time.process_time()
    rows = pd.read_csv(forecast) if forecast else yardstick.baseline(task)
    print(json.dumps(yardstick.score(task, rows) | {"cpu_s": time.process_time() - started}))


if __name__ == "__main__":
    main(*sys.argv[1:])
