"""On random sites, each run's bill is worked out again from `backtest.csv` and the tariff.

The accounting here is row by row, and uses nothing of the product but the files that a user gets.
"""

import csv
import datetime as dt
import io
import json
import math
from collections import defaultdict
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

import gridahead
from tests.helpers import generator, grid, load, plant, renewable, storage
from tests.tariffs import bill_of, random_tariff

#: Zones and first days, of which two days hold a change of month or of the clock.
PERIODS = [("UTC", "2025-01-31"), ("Europe/Berlin", "2025-03-30"), ("America/New_York", "2025-06-30")]
RUNS = ["mpc", "deterministic", "stochastic", "chance", "plan"]
#: The seeds from this one on have further charges, a price rise and, if they are odd, a meter.
TARIFF_SEEDS = 100


def random_site(seed):
    """Return the devices, the series and the other keys of a case, and the first day to test."""
    random = np.random.default_rng(seed)

    def between(low, high):
        return round(float(random.uniform(low, high)), 3)

    def perhaps(**keys):
        return {key: value for key, value in keys.items() if random.random() < 0.5}

    zone, day = PERIODS[seed % len(PERIODS)]
    step = "1h" if zone == "Europe/Berlin" else "3h"
    times = pd.date_range(pd.Timestamp(day, tz=zone) - pd.Timedelta(days=5), periods=8 * 24 // int(step[0]), freq=step)
    columns = {
        "spot": random.uniform(-0.04, 0.3, len(times)),
        "load": random.uniform(2, 25, len(times)),
        "pump": random.uniform(0, 10, len(times)),
        "heat": random.uniform(0, 14, len(times)),
        "pv": random.uniform(0, 40, len(times)) * (abs(times.hour - 12) < 6),
    }
    evening = {"value": between(0, 0.1), "periods": [{"from": "15:00", "to": "21:00", "price": between(0.1, 0.3)}]}
    devices = {
        "house": load("load"),
        "pump": load("pump", shed_cost=between(0.1, 1)),
        "roof": renewable("pv"),
        "battery": storage(between(10, 40), between(3, 10), between(0.85, 1), wear_cost=between(0, 0.03)),
    }
    is_island = seed % 4 == 3 and seed < TARIFF_SEEDS
    if not is_island:
        devices["grid"] = grid(
            {"column": "spot", "fees": evening, "tax": between(0, 0.2)},
            sell_price={"column": "spot", "scale": between(0.3, 0.9), "fees": -0.02},
            **perhaps(max_import=between(15, 25), max_export=between(0, 10), peak_price=between(0.5, 5)),
            **perhaps(imbalance={"short_price": between(0.05, 0.6), "long_price": between(-0.05, 0.2)}),
            **perhaps(quadratic_cost=between(0.001, 0.004)),
        )
    if is_island or random.random() < 0.4:
        costs = perhaps(start_cost=between(1, 4), running_cost=between(0.2, 1), quadratic_cost=between(0.001, 0.003))
        devices["unit"] = generator(between(15, 30), between(0.3, 0.5), **costs)
    devices |= perhaps(offer={"type": "demand_response", "max_cut": between(3, 20), "pay": between(0.1, 0.3)})
    if random.random() < 0.4:
        devices |= {
            "gas": {"type": "supply", "carrier": "gas", "buy_price": between(0.05, 0.9)},
            "boiler": {"type": "converter", "input": "gas", "output": "heat", "efficiency": 0.9, "max_power": 15},
            "rooms": load("heat", carrier="heat"),
        }
    if seed >= TARIFF_SEEDS:
        connection = devices["grid"]
        connection |= random_tariff(random, int(step[0]), netting="imbalance" not in connection)
        evening["periods"].append({"valid_from": str(pd.Timestamp(day).date() + dt.timedelta(1)), "price": 0.15})
        columns["meter"] = random.uniform(-10, 12, len(times))
        connection |= {"meter": "meter"} if seed % 2 else {}
    keys = {"timezone": zone, "step": step, "unserved_price": between(2, 9)}
    return devices, pd.DataFrame(columns, times.rename("time")), keys, day


def day_ahead_prices(connection, spot, time):
    """Return the buy and the sell price."""
    buy, sell = connection["buy_price"], connection["sell_price"]
    evening, *rises = buy["fees"]["periods"]
    fee = next((rise["price"] for rise in rises if rise["valid_from"] <= f"{time:%Y-%m-%d}"), buy["fees"]["value"])
    fee = evening["price"] if 15 <= time.hour < 21 else fee
    return (spot + fee) * (1 + buy["tax"]), spot * sell["scale"] + sell["fees"]


def grid_cost_per_hour(connection, row, buy, sell):
    imbalance = connection.get("imbalance")
    traded = row["grid.position"] if imbalance else row["grid"]
    cost = 0 if "netting" in connection else traded * (buy if traded > 0 else sell)
    cost += connection.get("quadratic_cost", 0) * max(row["grid"], 0) ** 2
    if deviation := row["grid"] - traded:
        cost += deviation * imbalance["short_price" if deviation > 0 else "long_price"]
    return cost


def charges_by_period(connection, series, imports, hours):
    """Return by month and kind what a run's imports add to the charges that span steps."""
    past = series["meter"][series.index < imports.index[0]] if "meter" in connection else []
    imports = pd.concat([past, imports]) if len(past) else imports
    prices = np.array([day_ahead_prices(connection, series["spot"][time], time) for time in imports.index]).T
    months, ends, charges = imports.index.strftime("%Y-%m"), [len(past)], {}
    for month in months[ends[0] :].unique():
        ends.append(int((months <= month).sum()))
        before, after = (bill_of(connection, imports[:end], *prices[:, :end], hours) for end in ends[-2:])
        charges |= {(month, kind): cost for kind, cost in (after - before).items()}
    return charges


def recomputed(devices, series, keys, rows):
    """Return one run's charges by month and kind. On the way, check that no energy appears or vanishes."""
    hours, zone, battery = int(keys["step"][0]), ZoneInfo(keys["timezone"]), devices["battery"]
    charges, peaks = defaultdict(float), defaultdict(float)
    if connection := devices.get("grid"):
        times = pd.to_datetime([row["time"] for row in rows], utc=True).tz_convert(series.index.tz)
        imports = pd.Series([float(row["grid"]) for row in rows], times)
        charges.update(charges_by_period(connection, series, imports, hours))
        if "meter" in connection:
            peaks.update(series["meter"][series.index < times[0]].groupby(lambda time: f"{time:%Y-%m}").max())
        surcharges = [0, *(step["surcharge"] for step in connection.get("tiers", {"steps": []})["steps"])]
    stored, was_on, highest_price = battery["capacity"] / 2, False, -math.inf
    for text in rows:
        time = dt.datetime.fromisoformat(text["time"]).astimezone(zone)
        row = defaultdict(float, {key: float(cell) for key, cell in text.items() if key not in ("run", "time")})
        month, readings = f"{time:%Y-%m}", series.loc[time]

        assert sum(row[name] for name in devices) == pytest.approx(0, abs=1e-3)
        assert row["house.shed"] - row["house"] == pytest.approx(readings["load"], abs=5e-3)
        assert row["pump.shed"] - row["pump"] == pytest.approx(readings["pump"], abs=1e-3)
        assert row["roof"] + row["roof.curtailed"] == pytest.approx(readings["pv"], abs=1e-3)
        assert row["offer"] <= -row["house"] - row["pump"] + 1e-3
        efficiency = battery["charge_efficiency"]
        stored -= hours * row["battery"] * (1 / efficiency if row["battery"] > 0 else efficiency)
        assert row["battery.soc"] * battery["capacity"] == pytest.approx(stored, abs=5e-3)

        if connection:
            buy, sell = day_ahead_prices(connection, readings["spot"], time)
            charges[month, "energy_cost"] += hours * grid_cost_per_hour(connection, row, buy, sell)
            charges[month, "demand_cost"] += max(row["grid"] - peaks[month], 0) * connection.get("peak_price", 0)
            peaks[month], highest_price = max(peaks[month], row["grid"]), max(highest_price, buy + max(surcharges))
            if buy + min(surcharges) > 0 and not connection.keys() & {"imbalance", "netting"}:
                assert min(row["roof.curtailed"], row["grid"]) < 1e-3
        if "gas" in devices:
            assert 0.9 * row["gas.gas"] == pytest.approx(readings["heat"], abs=1e-3)
            charges[month, "energy_cost"] += hours * row["gas.gas"] * devices["gas"]["buy_price"]
        hourly = row["house.shed"] * keys["unserved_price"] + row["pump.shed"] * devices["pump"]["shed_cost"]
        hourly += max(row["battery"], 0) * battery["wear_cost"]
        if "offer" in devices:
            hourly += row["offer.cut"] * devices["offer"]["pay"]
        if unit := devices.get("unit"):
            made, is_on = row["unit"] + row["unit.curtailed"], row["unit.on"] > 0.5
            hourly += made * unit["energy_cost"] + made**2 * unit.get("quadratic_cost", 0)
            hourly += is_on * unit.get("running_cost", 0)
            charges[month, "other_cost"] += (is_on and not was_on) * unit.get("start_cost", 0)
            was_on = is_on
            if not connection:  # the unit's other costs come to less than this
                highest_price = max(highest_price, unit["energy_cost"])
        charges[month, "other_cost"] += hours * hourly
    missing = max(battery["capacity"] / 2 - stored, 0) / battery["charge_efficiency"]
    charges[month, "other_cost"] += missing * highest_price
    return charges


@pytest.mark.parametrize(
    "seed", [3, 6, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (0, 1, 5, 12, 14, 101, 108, 110, 123))]
)
def test_every_bill_follows_from_the_steps_and_the_tariff(seed):
    devices, series, keys, day = random_site(seed)
    case = plant(devices, series, **keys)
    files = gridahead.backtest(case, day=day, days=2, controllers=[RUNS[seed % len(RUNS)], "rule"]).files()
    steps, bills = (list(csv.DictReader(io.StringIO(files[name]))) for name in ("backtest.csv", "bill.csv"))
    totals = json.loads(files["summary.json"])["rows"]
    assert len(totals) == 6
    for total in totals:
        run = total["run"]
        charges = recomputed(devices, series, keys, [row for row in steps if row["run"] == run])
        assert total["cost"] == pytest.approx(sum(charges.values()), abs=0.02), run
        for bill in (bill for bill in bills if bill["run"] == run):
            for kind in ("energy_cost", "demand_cost", "other_cost"):
                assert float(bill[kind]) == pytest.approx(charges[bill["month"], kind], abs=0.02), (run, kind)
