"""The bill of the metered business `aargau` under each kind of tariff, by controller."""

import logging
import time
from typing import Any

import gridahead

TARIFFS: dict[str, dict[str, Any]] = {
    "two demand charges": {
        "demand_charges": [
            {"price": 4, "interval": "30min"},
            {"price": 9, "from": "07:00", "to": "20:00", "days": "mon-fri"},
        ]
    },
    "daily tiers that rise": {"tiers": {"period": "day", "steps": [{"above": 150, "surcharge": 0.15}]}},
    "monthly tiers that fall": {"tiers": {"period": "month", "steps": [{"above": 500, "surcharge": -0.05}]}},
    "netting by the hour": {"netting": "1h"},
    "netting by the month": {"netting": "month"},
}
RUNS = ["idle", "rule", "deterministic", "mpc", "optimum"]


def main() -> None:
    logging.disable(logging.WARNING)
    for name, tariff in TARIFFS.items():
        case = {"base": "aargau", "devices": {"grid": {"peak_price": None, **tariff}}}
        started = time.process_time()
        rows = gridahead.backtest(case, day="2019-10-01", days=7, controllers=["deterministic", "mpc", "rule"]).rows
        costs = ", ".join(f"{run} {rows.loc[run, 'cost']:.1f}" for run in RUNS)
        print(f"{name}: {costs} CHF ({time.process_time() - started:.0f} s)", flush=True)


if __name__ == "__main__":
    main()
