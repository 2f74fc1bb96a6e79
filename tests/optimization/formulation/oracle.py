"""Random one-bus cases, and their cost by a model that shares nothing with the package but the manual."""

import math

import numpy as np
from scipy.optimize import LinearConstraint, milp

from tests.helpers import generator, grid, load, renewable, storage, twice


def random_case(seed):
    random = np.random.default_rng(seed)

    def number(low, high):
        return round(float(random.uniform(low, high)), 3)

    buy = random.uniform(-0.1 if seed % 3 == 0 else 0.05, 0.6, 24)
    sell = buy - random.uniform(-0.05 if seed % 4 == 1 else 0, 0.2, 24)
    series = twice(buy=buy, sell=sell, load=random.uniform(2, 20, 24), pv=random.uniform(-15, 25, 24).clip(0))
    devices = {
        "grid": grid(
            "buy",
            sell_price="sell",
            max_import=number(12, 40),
            max_export=number(5, 30),
            peak_price=number(0, 2) * (seed % 2),
        ),
        "load": load("load", shed_cost=number(0.4, 2)),
        "pv": renewable("pv"),
        "battery": storage(
            number(10, 40),
            number(3, 15),
            charge_efficiency=number(0.8, 1),
            discharge_efficiency=number(0.8, 1),
            min_soc=0.1,
            max_soc=0.9,
            start_soc=number(0.1, 0.9),
            end_soc=number(0.1, 0.9),
            wear_cost=number(0, 0.05),
        ),
        "unit": generator(
            number(10, 25),
            number(0.1, 0.4),
            min_power=number(1, 8),
            start_cost=number(0, 2),
            min_up=f"{random.integers(5)}h",
            min_down=f"{random.integers(4)}h",
            ramp_per_hour=number(3, 20),
        ),
    }
    if seed % 5 == 4:
        del devices["grid"]
    return devices, series


def cheapest(devices, series):
    day, store, unit = series.iloc[24:], devices["battery"], devices["unit"]
    market = devices.get("grid", {"max_import": 0, "max_export": 0, "peak_price": 0})
    costs, uppers, integer, rows = [], [], [], []

    def variables(cost, upper, binary=False):
        costs.extend(np.broadcast_to(cost, 24))
        uppers.extend(np.broadcast_to(upper, 24))
        integer.extend([binary] * 24)
        return range(len(costs) - 24, len(costs))

    def row(terms, low=-math.inf, high=math.inf):
        rows.append((terms, low, high))

    bought, sold = variables(day["buy"], market["max_import"]), variables(-day["sell"], market["max_export"])
    charge, discharge = variables(0, store["max_power"]), variables(store["wear_cost"], store["max_power"])
    used, shed = variables(0, day["pv"]), variables(devices["load"]["shed_cost"], day["load"])
    made, starts = variables(unit["energy_cost"], unit["max_power"]), variables(unit["start_cost"], 1)
    buying, charging, on = (variables(0, 1, binary=True) for _ in range(3))
    peak = variables(market["peak_price"], math.inf)[0]
    ramp, big = unit["ramp_per_hour"], 100
    switching = max(ramp, unit["min_power"])
    for t in range(24):
        supply = [
            (bought[t], 1),
            (sold[t], -1),
            (charge[t], -1),
            (discharge[t], 1),
            (used[t], 1),
            (shed[t], 1),
            (made[t], 1),
        ]
        row(supply, day["load"].iloc[t], day["load"].iloc[t])
        row([(bought[t], 1), (peak, -1)], high=0)
        for first, second, mode in ((bought, sold, buying), (charge, discharge, charging)):
            row([(first[t], 1), (mode[t], -big)], high=0)
            row([(second[t], 1), (mode[t], big)], high=big)
        gained = [(charge[s], store["charge_efficiency"]) for s in range(t + 1)]
        gained += [(discharge[s], -1 / store["discharge_efficiency"]) for s in range(t + 1)]
        least = store["end_soc"] if t == 23 else 0.1
        row(gained, (least - store["start_soc"]) * store["capacity"], (0.9 - store["start_soc"]) * store["capacity"])
        row([(made[t], 1), (on[t], -unit["max_power"])], high=0)
        row([(made[t], 1), (on[t], -unit["min_power"])], low=0)
        switched_on = [(on[t], 1)] + [(on[t - 1], -1)] * (t > 0)
        row([*switched_on, (starts[t], -1)], high=0)
        for later in range(t, min(t + int(unit["min_up"][0]), 24)):
            row([*switched_on, (on[later], -1)], high=0)
        for later in range(t, min(t + int(unit["min_down"][0]), 24)):
            row([(index, -sign) for index, sign in switched_on] + [(on[later], 1)], high=1)
        if t == 0:
            row([(made[0], 1)], high=switching)
        else:
            row([(made[t], 1), (made[t - 1], -1), (on[t - 1], switching - ramp)], high=switching)
            row([(made[t - 1], 1), (made[t], -1), (on[t], switching - ramp)], high=switching)

    return least_cost(costs, rows, integer, (0, uppers), gap=1e-7)


def least_cost(costs, rows, integer, bounds, gap):
    """Return SciPy's optimum of a program whose rows are `([(variable, weight), ...], low, high)`."""
    matrix = np.zeros((len(rows), len(costs)))
    for number, (terms, _, _) in enumerate(rows):
        for index, weight in terms:
            matrix[number, index] += weight
    constraints = LinearConstraint(matrix, [low for _, low, _ in rows], [high for *_, high in rows])
    result = milp(costs, constraints=constraints, integrality=integer, bounds=bounds, options={"mip_rel_gap": gap})
    assert result.success
    return result.fun
