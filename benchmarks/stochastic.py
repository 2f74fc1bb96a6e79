"""What planning on scenarios saves on `feeder14` in November and December, and how that moves with imbalance prices.

python benchmarks/stochastic.py feeder|prices|roughness [PV.ckpt WIND.ckpt LOAD.ckpt]
"""

import datetime as dt
import sys
from typing import Any

import numpy as np

import gridahead
from gridahead.inputs.checkpoints import match_models
from gridahead.point_in_time.scenarios import ScenarioProvider
from gridahead.point_in_time.timeline import Timeline
from gridcore.io.bundled import bundled_folder
from gridcore.io.yaml_file import read_yaml
from gridcore.uncertainty.scenarios import Sampling

#: What being short costs and being long earns, as multiples of the buy price. The case has 2 and 0.4.
PRICES = ((1.1, 0.7), (1.4, 0.4), (2, 0.4), (4, 0.4))


def one_bus(short: float, long: float) -> dict[str, Any]:
    case = read_yaml(bundled_folder("conf") / "case" / "feeder14.yaml")
    devices = {name: keys | {"bus": None} for name, keys in case["devices"].items()}
    tariff = devices["grid"]["buy_price"]
    devices["grid"]["imbalance"] = {"short_price": tariff | {"scale": short}, "long_price": tariff | {"scale": long}}
    return case | {"devices": devices, "network": None}


def compare(label: str, case: Any, checkpoints: list[Any]) -> None:
    runs = ["deterministic", "stochastic"]
    result = gridahead.backtest(case, day="2020-11-01", days=61, controllers=runs, checkpoints=checkpoints)
    gain = result.gain("stochastic")
    print(label, result.rows[["cost", "regret", "violations"]].round(), sep="\n")
    print(f"regret avoided: {gain.share:.1%} ({gain.low:.1%} to {gain.high:.1%})", flush=True)


def roughness(label: str, checkpoints: list[Any]) -> None:
    """Print each column's spread of changes from step to step in the copula's paths, over that of the real ones."""
    case = gridahead.load_case("feeder14")
    timeline = Timeline(case, dt.date(2020, 11, 1), 61)
    provider = ScenarioProvider(timeline, "trained", match_models(case, checkpoints))
    for is_intraday, count in ((False, 1000), (False, 10), (True, 200)):
        made, real = [], []
        for day in timeline.days:
            now, (start, stop) = timeline.row(case.planning_time(day)), timeline.day_rows(day)
            if is_intraday:  # from 10:00 to 14:00
                now, start, stop = start + 40, start + 40, start + 56
            paths = provider.draw(now, start, stop, Sampling(count=count))
            made.append((np.diff(paths.values) ** 2).mean(axis=(0, 2)))
            real.append([(np.diff(timeline.rates[column][start:stop]) ** 2).mean() for column in paths.series])
        ratios = np.sqrt(np.sum(made, axis=0) / np.sum(real, axis=0)).round(2).tolist()
        when = "intraday" if is_intraday else "a day ahead"
        print(f"{label}, {when}, {count} paths:", dict(zip(paths.series, ratios, strict=True)), flush=True)


def main(part: str, *given: str) -> None:
    checkpoints = list(given) or [gridahead.train(f"rts_{kind}") for kind in ("pv", "wind", "load")]
    if part == "roughness":
        roughness("forecasters", checkpoints)
        roughness("yesterday's values", [])
    if part == "feeder":
        compare("feeder14", "feeder14", checkpoints)
    for short, long in PRICES if part == "prices" else ():
        compare(f"one bus, short at {short} and long at {long} times the price", one_bus(short, long), checkpoints)


if __name__ == "__main__":
    main(*sys.argv[1:])
