"""The time of a day's schedule on the bundled cases, beside the part of it that HiGHS and Clarabel take."""

import logging
import time
from typing import Any

import pandas as pd
from growth import seconds_of

import gridahead
from gridahead.results.metrics.networks import NetworkFlows
from gridcore.io.bundled import named_file
from gridcore.io.yaml_file import read_yaml

DAYS = ("2020-01-15", "2020-04-15", "2020-07-15", "2020-11-05")


def cases() -> dict[str, Any]:
    feeder = read_yaml(named_file("study", "feeder-reconfiguration"))["case"]
    feeder["devices"] |= {"grid": {"type": "grid", "buy_price": 0.6}, "switches": {"type": "switches", "max_moves": 4}}
    return {"home": "home", "priced14": "priced14", "campus": "campus", "33 buses with switches": feeder}


def tracing() -> None:
    """One day's schedule stands for each day of a year. All its steps are solved anew."""
    day = gridahead.dispatch(
        "rts73", day=DAYS[-1], forecast="perfect", controller={"name": "deterministic", "commitment": "priority"}
    )
    year = pd.concat([day.table] * 366).set_axis(pd.date_range("2020", periods=366 * 96, freq="15min", tz="UTC"))
    started, network_flows = time.perf_counter(), NetworkFlows(day.case, year)
    assert network_flows.flows is not None
    flows = time.perf_counter() - started
    assert network_flows.carbon is not None
    print(f"a year's carbon on rts73: {time.perf_counter() - started:.1f} s, {flows:.1f} s of it for the power flows")


def main() -> None:
    logging.disable(logging.WARNING)
    for name, keys in cases().items():
        case = gridahead.load_case(keys)
        found = [
            seconds_of(lambda day=day, case=case: gridahead.dispatch(case, day=day, forecast="perfect")) for day in DAYS
        ]
        print(
            f"{name}:",
            ", ".join(f"{whole:.2f} s ({solver / whole:.0%} in solvers)" for whole, solver in found),
            flush=True,
        )
    tracing()


if __name__ == "__main__":
    main()
