"""The time of a day's schedule on the bundled cases, beside the part of it that HiGHS and Clarabel take."""

import logging
import time
from typing import Any

import numpy as np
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


#: Each holds the one before it.
TARIFFS: dict[str, dict[str, Any]] = {"spot prices": {}}
TARIFFS["demand charges, tiers and a meter"] = {
    "demand_charges": [
        {"price": 3, "interval": "1h", "ratchet": {"share": 0.8, "months": 11}},
        {"price": 5, "from": "17:00", "to": "21:00", "days": "mon-fri", "period": "year"},
    ],
    "tiers": {"period": "day", "steps": [{"above": 10, "surcharge": 0.05}, {"above": 30, "surcharge": 0.02}]},
    "standing_charge": 0.4,
    "meter": "net",
}
TARIFFS["netting by the hour"] = TARIFFS["demand charges, tiers and a meter"] | {"netting": "1h"}


def equipped_home(tariff: dict[str, Any]) -> Any:
    """A home with every key of equipment. Its prices and its COP are made up from the bundled weather."""
    times = pd.date_range("2020", periods=366 * 96, freq="15min", tz="UTC")
    household, pv, cold = (
        gridahead.load_case(case).table_of(column).rates(column, times, pd.Timedelta("15min"))
        for case, column in (("home", "1"), ("home", "101_PV_1"), ("campus", "heat"))
    )
    household, pv, cold = (values / np.nanmax(values) for values in (household, pv, cold))
    columns = {"bought": (household - 8 * pv).clip(min=0), "sold": (8 * pv - household).clip(min=0), "pv": 8 * pv}
    # Export costs money on sunny hours with little demand.
    columns |= {"spot": 0.25 * household - 0.14 * pv, "heat": 5 * cold, "cop": 4.5 - 2.5 * cold}
    evening = {"from": "17:00", "to": "21:00"}
    devices = {
        "grid": {"type": "grid", "buy_price": {"column": "spot", "fees": 0.15}, "sell_price": "spot", "max_import": 17},
        "house": {"type": "load", "power": "load"},
        "roof": {"type": "renewable", "power": "pv", "energy_cost": 0.005, "curtail_cost": 0.01},
        "battery": {
            "type": "storage",
            **{"capacity": 10, "start_soc": 0.2, "charge_efficiency": 0.98, "discharge_efficiency": 0.98},
            **{"max_charge_power": 3, "max_discharge_power": 5, "charge_from_grid": False, "discharge_to_grid": False},
            "min_soc": {"value": 0.1, "periods": [evening | {"value": 0.3}]},
            "max_soc": {"value": 1, "periods": [{"from": "06:00", "to": "11:00", "value": 0.8}]},
        },
        "hybrid": {"type": "inverter", "devices": ["roof", "battery"], "max_power": 5, "efficiency": 0.96},
        "car": {
            "type": "vehicle",
            **{"arrival": "16:00", "departure": "07:00", "energy": 12, "max_power": 11, "min_power": 4.1},
            **{"capacity": 60, "target_soc": 0.8, "min_soc": 0.3, "max_discharge_power": 5, "wear_cost": 0.05},
        },
        "pump": {"type": "converter", "input": "electricity", "output": "heat", "efficiency": "cop", "max_power": 8},
        "tank": {"type": "storage", "carrier": "heat", "capacity": 20, "standing_loss": 0.005},
        "heating": {"type": "load", "carrier": "heat", "power": "heat"},
    }
    devices["grid"] |= tariff
    sums = {"net": {"bought": 1, "sold": -1}, "load": {"net": 1, "pv": 1}}
    series = {"path": pd.DataFrame(columns, times), "sums": sums}
    return gridahead.load_case({"step": "15min", "timezone": "UTC", "devices": devices}, series)


def equipment() -> None:
    """The aim is 1 s of processor time for a day, compiling included."""
    for name, tariff in TARIFFS.items():
        case, found = equipped_home(tariff), []
        for day in DAYS[:1] + DAYS:  # the first call also imports the solvers
            started = time.process_time()
            status = gridahead.dispatch(case, day=day, forecast="perfect").summary["status"]
            found.append(f"{time.process_time() - started:.2f} s ({status})")
        print(f"a home with all equipment and {name}, processor time:", ", ".join(found[1:]), flush=True)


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
    equipment()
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
