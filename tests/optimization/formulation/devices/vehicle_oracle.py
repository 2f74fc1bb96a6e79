"""Random homes with a car, and their cost by a model of its battery that shares only the manual with the package."""

import math
from itertools import pairwise

import numpy as np
import pandas as pd

from tests.helpers import DAY, frame, grid, load, renewable
from tests.optimization.formulation.oracle import least_cost

HOURS = 72


def random_home(seed):
    """Return the devices, three days of series from DAY, and the charge that is measured at the start, if any."""
    random = np.random.default_rng(seed)

    def number(low, high):
        return round(float(random.uniform(low, high)), 2)

    buy = random.uniform(-0.1 if seed % 3 == 0 else 0.05, 0.6, HOURS)
    columns = {"buy": buy, "sell": buy - random.uniform(0, 0.2, HOURS), "load": random.uniform(0.2, 4, HOURS)}
    series = frame(columns | {"pv": random.uniform(-8, 8, HOURS).clip(0)}, start=DAY)
    edges = [random.integers(0, 4), random.integers(30, 50), random.integers(50, 56), random.integers(62, HOURS)]
    times = [str(pd.Timestamp(DAY) + pd.Timedelta(hours=int(hour))) for hour in edges]
    car = {
        "type": "vehicle",
        "stays": [
            {"arrival": times[first], "departure": times[first + 1], "energy": number(1, 20)} for first in (0, 2)
        ],
        "max_power": (most := number(4, 8)),
        "min_power": random.choice([0, number(1, 4), most]).item(),
        "efficiency": number(0.85, 1),
        "capacity": number(30, 50),
        "target_soc": number(0.7, 0.9),
        "min_soc": number(0, 0.5),
    }
    if seed % 2:
        car |= {
            "max_discharge_power": number(2, 8),
            "discharge_efficiency": number(0.85, 1),
            "wear_cost": number(0, 0.1),
        }
        car["discharge_to_grid"] = seed % 4 == 1
    market = grid("buy", sell_price="sell", max_import=12.5, max_export=number(2, 10))
    devices = {"grid": market, "load": load("load"), "pv": renewable("pv"), "car": car}
    return devices, series, [None, number(0.05, 0.7), number(0.9, 1)][seed // 2 % 3]


def cheapest(devices, series, measured):
    car, market = devices["car"], devices["grid"]
    costs, uppers, integer, rows = [], [], [], []

    def variable(cost, upper, binary=False):
        costs.append(cost)
        uppers.append(upper)
        integer.append(binary)
        return len(costs) - 1

    def row(terms, low=-math.inf, high=math.inf):
        rows.append((terms, low, high))

    size, most, least, gain = car["capacity"], car["max_power"], car["min_power"], car["efficiency"]
    target, floor, most_fed = car["target_soc"] * size, car["min_soc"] * size, car.get("max_discharge_power", 0)
    sold = [variable(-price, market["max_export"]) for price in series["sell"]]
    supply = [
        [(variable(step.buy, market["max_import"]), 1), (sold[t], -1), (variable(0, step.pv), 1)]
        for t, step in enumerate(series.itertuples())
    ]
    for number, stay in enumerate(car["stays"]):
        first, stop = (series.index.get_loc(pd.Timestamp(stay[end], tz="UTC")) for end in ("arrival", "departure"))
        start = target - stay["energy"] if number or measured is None else measured * size
        needed = max(target - start, 0) / gain
        is_even = any(count * least <= needed <= count * most for count in range(HOURS))
        levels = [variable(0, size) for _ in range(first, stop + 1)]
        row([(levels[0], 1)], start, start)
        row([(levels[-1], 1)], low=target)
        for t, (before, after) in enumerate(pairwise(levels), first):
            drawn, fed = variable(0, most), variable(car.get("wear_cost", 0), most_fed)
            on, gets_full = variable(0, 1, binary=True), variable(0, int(not is_even), binary=True)
            supply[t] += [(drawn, -1), (fed, 1)]
            row([(after, 1), (before, -1), (drawn, -gain), (fed, 1 / car.get("discharge_efficiency", gain))], 0, 0)
            row([(after, 1)], low=min(floor, start + (t + 1 - first) * most * gain))
            row([(after, 1), (on, size - target)], high=size)
            row([(drawn, 1), (on, -most)], high=0)
            row([(fed, 1), (on, most_fed)], high=most_fed)
            if not car.get("discharge_to_grid", True):
                exports = variable(0, 1, binary=True)
                row([(sold[t], 1), (exports, -market["max_export"])], high=0)
                row([(fed, 1), (exports, most_fed)], high=most_fed)
            row([(drawn, 1), (on, -least), (gets_full, least)], low=0)
            row([(after, 1), (gets_full, -target)], low=0)
    for terms, demand in zip(supply, series["load"], strict=True):
        row(terms, demand, demand)

    return least_cost(costs, rows, integer, (0, uppers), gap=1e-6)
