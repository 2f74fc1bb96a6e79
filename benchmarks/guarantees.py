"""Every scheduler on the island `microgrid` in November and December, and the time of a robust day on `feeder33`.

python benchmarks/guarantees.py island|speed [PV.ckpt WIND.ckpt LOAD.ckpt]
"""

import sys
import time
from typing import Any

import numpy as np

import gridahead

#: Fixed reserves of three kinds, each in several sizes.
RESERVES = {
    "kW": {f"{power} kW": {"reserve": power} for power in (20, 40, 70, 120, 170)},
    "load": {f"{share:.0%} of load": {"load_share": share} for share in (0.05, 0.1, 0.2, 0.3)},
    "renewables": {f"{share:.0%} of renewables": {"renewable_share": share} for share in (0.25, 0.5)},
}
CHANCES = {f"chance {level}": {"controller": "chance", "confidence": level} for level in (0.8, 0.9, 0.95, 0.99)}


def island(checkpoints: list[Any]) -> None:
    variants = CHANCES | {
        name: {"controller": "reserve", **options} for kind in RESERVES.values() for name, options in kind.items()
    }
    runs = [*variants, "deterministic", "interval", "robust", "stochastic"]
    result = gridahead.backtest(
        "microgrid", day="2020-11-01", days=61, controllers=runs, variants=variants, checkpoints=checkpoints
    )
    result.save("runs/guarantees")
    rows = result.rows
    rows["running_cost"] = rows["cost"] - rows["unserved_energy"] * result.case.unserved_price
    print(rows[["cost", "running_cost", "unserved_energy", "shortfall_share", "violations"]].round(4).to_string())
    for name in CHANCES:
        for kind, sizes in RESERVES.items():
            rivals = rows.loc[["deterministic", *sizes]].sort_values("shortfall_share")
            costs = (
                np.interp(rows.loc[name, "shortfall_share"], rivals["shortfall_share"], rivals[key], np.nan, np.nan)
                for key in ("cost", "running_cost")
            )
            print(f"{name}: a reserve by {kind} that is as reliable costs {{:.0f}}, or {{:.0f}} to run".format(*costs))


def speed(checkpoints: list[Any]) -> None:
    for day in ("2020-07-26", "2020-11-05", "2020-12-15"):
        started = time.perf_counter()
        found = gridahead.dispatch(
            "feeder33", day=day, controller="robust", checkpoints=checkpoints[::2], solver={"gap": 0.005}
        ).summary
        figures = {
            key: found[key]
            for key in ("status", "gap", "iterations", "lower_bound", "upper_bound", "coverage", "flags")
        }
        print(f"{day}: {time.perf_counter() - started:.1f} s", figures, flush=True)


def main() -> None:
    given = sys.argv[2:] or [gridahead.train(f"rts_{kind}") for kind in ("pv", "wind", "load")]
    {"island": island, "speed": speed}[sys.argv[1]](list(given))


if __name__ == "__main__":
    main()
