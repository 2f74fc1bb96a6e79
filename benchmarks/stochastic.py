"""What planning on scenarios saves on `feeder14` in November and December, and how that moves with imbalance prices.

python benchmarks/stochastic.py feeder|prices [PV.ckpt WIND.ckpt LOAD.ckpt]
"""

import sys
from typing import Any

import gridahead
from gridcore.io.bundled import bundled_folder
from gridcore.io.yaml_file import read_yaml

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


def main(part: str, *given: str) -> None:
    checkpoints = list(given) or [gridahead.train(f"rts_{kind}") for kind in ("pv", "wind", "load")]
    if part == "feeder":
        compare("feeder14", "feeder14", checkpoints)
    for short, long in PRICES if part == "prices" else ():
        compare(f"one bus, short at {short} and long at {long} times the price", one_bus(short, long), checkpoints)


if __name__ == "__main__":
    main(*sys.argv[1:])
