"""The time of one `gridahead dispatch now=` from the shell, without checkpoints, on a year of 15-minute readings.

The site is `aargau`, read from a CSV. It is the last day of a month under a demand charge, so the state's journal is at
its longest, and the history has a year of rows.
"""

import logging
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd
import yaml

import gridahead
from gridcore.io.bundled import named_file
from gridcore.io.writing import csv_text
from gridcore.io.yaml_file import read_yaml

TARGET_S = 3.0
RUNS = 5
STEP = pd.Timedelta("15min")
MIDNIGHT = pd.Timestamp("2019-12-31", tz="Europe/Zurich")


def write_readings(folder: Path, readings: pd.DataFrame, now: pd.Timestamp) -> None:
    readings[readings.index < now].to_csv(folder / "readings.csv")


def run_for_a_month(folder: Path, readings: pd.DataFrame) -> None:
    """Leave a case, and the state and the history of a plant that was last called just before `MIDNIGHT`."""
    case = read_yaml(named_file("case", "aargau"))
    case["series"] = {"path": "readings.csv", "units": case["series"]["units"]}
    (folder / "case.yaml").write_text(yaml.safe_dump(case))
    files = {"state": folder / "state.json", "history": folder / "history.csv"}
    for now in pd.date_range(end=MIDNIGHT - STEP, periods=17, freq="2D"):
        write_readings(folder, readings, now)
        month = gridahead.dispatch(folder / "case.yaml", now=now, **files).history.table
    year = pd.concat(12 * [month])[-365 * 96 :]
    times = pd.date_range(end=month.index[-1], periods=len(year), freq=STEP, name="time")
    files["history"].write_text(csv_text(year.set_axis(times).reset_index()))


def timed(folder: Path, now: pd.Timestamp, *words: str) -> tuple[float, float]:
    """Return the median seconds on the clock and of the processor, for calls on copies of a folder."""
    command = [sys.executable, "-m", "gridahead", "dispatch", "case=case.yaml", "state=state.json", "out=latest"]
    # An installed package has its bytecode. Here the first run may have to write it, which the median leaves out.
    settings = {key: value for key, value in os.environ.items() if key != "PYTHONDONTWRITEBYTECODE"}
    clock, processor = [], []
    for _ in range(RUNS):
        with tempfile.TemporaryDirectory() as scratch:
            shutil.copytree(folder, scratch, dirs_exist_ok=True)
            started, used = time.perf_counter(), os.times()
            subprocess.run(
                [*command, f"now={now:%Y-%m-%dT%H:%M}", *words],
                cwd=scratch,
                env=settings,
                capture_output=True,
                check=True,
            )
            clock.append(time.perf_counter() - started)
            processor.append(sum(os.times()[2:4]) - sum(used[2:4]))
    return statistics.median(clock), statistics.median(processor)


def main() -> None:
    logging.disable(logging.WARNING)
    (table,) = gridahead.load_case("aargau").tables
    readings = table.frame[["load", "pv"]].tz_convert(MIDNIGHT.tz)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        run_for_a_month(folder, readings)
        write_readings(folder, readings, MIDNIGHT)
        timings = {"at midnight, with the day's plan": timed(folder, MIDNIGHT, "report=false")}
        gridahead.dispatch(
            folder / "case.yaml", now=MIDNIGHT, state=folder / "state.json", history=folder / "history.csv"
        )
        now = MIDNIGHT + STEP
        write_readings(folder, readings, now)
        timings["any other step"] = timed(folder, now, "report=false")
        timings["with the history and the report"] = timed(folder, now, "history=history.csv")
        readings.loc["2019-12-01 12:00", "load"] += 1
        write_readings(folder, readings, now)
        timings["after a correction on the month's first day"] = timed(folder, now, "report=false")
        size = (folder / "state.json").stat().st_size
    print(f"{(readings.index < now).sum():,} readings of each column; the state file has {size / 1e3:.0f} kB")
    for title, (clock, processor) in timings.items():
        verdict = "under" if clock < TARGET_S else "over"
        print(f"{title}: {clock:.2f} s, {verdict} {TARGET_S:g} s; {processor:.2f} s of processor time")


if __name__ == "__main__":
    main()
