"""The check of readings on metered series: its alarms on them as they are, what it finds of planted faults, its time.

    python benchmarks/suspect_readings.py

GRIDAHEAD_TEST_DATA names the folder with `data/`.
"""

import os
import time
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import gridahead
from gridcore.base.arrays import Floats
from gridcore.base.clock import DAY, HOUR
from gridcore.series.screening import Screening
from gridcore.series.suspects import Fault, find_suspects, set_aside

DATA = Path(os.environ.get("GRIDAHEAD_TEST_DATA", ".")) / "data"
#: By group, its files and how the names of their columns begin.
GROUPS = {
    "business loads": {"aargau_sites": "load"},
    "homes' loads": {"fontana_homes": "load"},
    "a state's load": {"victoria_load": "demand"},
    "PV": {"aargau_sites": "pv", "fontana_homes": "pv", "gefcom2014_solar": "power"},
    "wind farms": {"gefcom2014_wind": "power"},
}
TRIALS = 20
#: By name, how long a change lasts, and its readings from the true ones and the record before them.
CHANGES: dict[str, tuple[pd.Timedelta, Callable[[Floats, float], Floats]]] = {
    "one 65535": (0 * HOUR, lambda true, record: 0 * true + 65535),
    "one reading times 1,000": (0 * HOUR, lambda true, record: 1000 * true),
    "a week times 1,000": (7 * DAY, lambda true, record: 1000 * true),
    "a week over 1,000": (7 * DAY, lambda true, record: true / 1000),
    "stuck for a day": (DAY, lambda true, record: 0 * true + true[0]),
    "0 for three days": (3 * DAY, lambda true, record: 0 * true),
    "real: a peak of 10 times the record": (0 * HOUR, lambda true, record: 0 * true + 10 * record),
    "real: a heat pump of 3 times the record": (
        7 * DAY,
        lambda true, record: true + 3 * record * (np.arange(len(true)) % 6 < 3),
    ),
}


def series(group: str) -> Iterator[tuple[Floats, pd.Timedelta]]:
    for file, prefix in GROUPS[group].items():
        table = pd.read_parquet(DATA / f"{file}.parquet")
        for name in table:
            if name.startswith(prefix):
                yield table[name].to_numpy(float), table.index[1] - table.index[0]


def alarms() -> None:
    """Count the alarms on whole series, and on their months alone, each as if the meter were new."""
    for group in GROUPS:
        years, aside, rows, faults, monthly = 0.0, 0, 0, Counter[str](), 0
        for values, step in series(group):
            suspects, month = find_suspects(values, step), 30 * DAY // step
            faults.update(str(one.fault) for one in suspects)
            aside += int(set_aside(suspects, len(values), step, in_hindsight=True).sum())
            years, rows = years + len(values) * (step / DAY) / 365, rows + len(values)
            monthly += sum(len(find_suspects(values[at : at + month], step)) for at in range(0, len(values), month))
        print(
            f"{group}: {years:.0f} years, {faults.total()} alarms {dict(faults)}, {100 * aside / rows:.3f} % set aside;"
            f" {monthly} alarms month by month"
        )


def planted() -> None:
    """Plant each change at random times with output, after at least two weeks of readings."""
    for name, (duration, change) in CHANGES.items():
        random, delays, results = np.random.default_rng(0), [], []
        for group in GROUPS:
            found = []
            for values, step in series(group):
                count, least = max(duration // step, 1), 14 * DAY // step
                for row in random.choice(least + np.flatnonzero(values[least:-least] > 0), TRIALS):
                    changed = values[: row + count].copy()
                    changed[row:] = change(changed[row:], np.nanmax(values[:row]))
                    before = {one.first for one in find_suspects(values[: row + count], step)}
                    hits = [
                        one
                        for one in find_suspects(changed, step)
                        if one.stop > row and one.first not in before and one.fault is not Fault.CLEARED
                    ]
                    found.append(bool(hits))
                    delays += [(hits[0].noticed - row) * (step / HOUR)] if hits else []
            results.append(f"{group} {100 * np.mean(found):.0f} %")
        print(f"{name}: flagged in {', '.join(results)}; median delay {np.median(delays or [np.nan]):g} h")


def speed() -> None:
    """Time a live call's check of one column, a year of 15-minute readings, without faults and with many."""
    load = pd.read_parquet(DATA / "aargau_sites.parquet")["load_b_kw"]
    for spikes in (0, 1000):
        table = gridahead.inspect(load.mask(np.arange(len(load)) % 35 == 34 if spikes else load < 0, 9e4)).series
        started = time.process_time()
        Screening(table, "load_b_kw", table.end - HOUR)
        print(f"with {spikes} spikes: {1000 * (time.process_time() - started):.0f} ms")


def main() -> None:
    alarms()
    planted()
    speed()


if __name__ == "__main__":
    main()
