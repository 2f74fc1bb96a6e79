"""Random homes with a hybrid inverter, a battery and a heat pump, and their cost by a model written from the manual."""

import numpy as np
from scipy.optimize import LinearConstraint, milp

from tests.helpers import grid, heat_pump, inverter, load, renewable, storage, twice

#: Above any power in these cases.
BIG = 60


def random_home(seed):
    random = np.random.default_rng(seed)

    def number(low, high):
        return round(float(random.uniform(low, high)), 3)

    buy = random.uniform(-0.1 if seed % 3 == 0 else 0.05, 0.5, 24)
    columns = {
        "buy": buy,
        "sell": buy - random.uniform(0, 0.2, 24),
        "load": random.uniform(0.5, 4, 24),
        "heat": random.uniform(0, 4, 24),
        "pv": random.uniform(-6, 14, 24).clip(0),
        "cop": random.uniform(1.5, 4.5, 24),
        "fine": random.uniform(0, 0.1, 24),
        "charging": random.uniform(1, 6, 24),
        "discharging": random.uniform(1, 6, 24),
        "floor": np.where(np.arange(24) == random.integers(12, 16), number(0.3, 0.6), 0.1),
        "ceiling": np.where(np.arange(24) == random.integers(19, 23), number(0.4, 0.6), 0.95),
    }
    battery = storage(
        number(8, 15),
        number(3, 6),
        number(0.85, 1),
        start_soc=number(0.2, 0.4),
        max_charge_power="charging",
        max_discharge_power="discharging",
        min_soc="floor",
        max_soc="ceiling",
        charge_from_grid=seed % 4 < 2,
        discharge_to_grid=seed % 2 == 0,
    )
    devices = {
        "grid": grid("buy", sell_price="sell", max_export=number(2, 10)),
        "house": load("load"),
        "roof": renewable("pv", curtail_cost="fine", energy_cost=number(0, 0.1)),
        "battery": battery,
        "hybrid": inverter(number(5, 8), *["battery", "roof"][: 1 + (seed % 5 > 0)], efficiency=number(0.85, 1)),
        "pump": heat_pump("cop"),
        "tank": storage(number(3, 10), 10, carrier="heat"),
        "water": load("heat", carrier="heat"),
    }
    if seed >= 8:
        devices["other"] = storage(4, 3)
    return devices, twice(**columns)


def cheapest_day(devices, series):
    """Each variable is a matrix that picks its 24 values from the vector of all, so that sums of them are rows."""
    day = {name: column.to_numpy()[24:] for name, column in series.items()}
    store, hybrid = devices["battery"], devices["hybrid"]
    variables = np.eye(15 * 24).reshape(15, 24, -1)
    bought, sold, used, charge, discharge, given, taken, heat, tank_in, tank_out, other_in, other_out, *modes = (
        variables
    )
    buying, charging, giving = modes
    rows = [LinearConstraint(mode, 0, 1) for mode in modes]

    def between(low, terms, high):
        rows.append(LinearConstraint(terms, low, high))

    def only_if(mode, first, second):
        between(-np.inf, first - BIG * mode, 0)
        between(-np.inf, second + BIG * mode, BIG)

    only_if(buying, bought, sold)
    only_if(charging, charge, discharge)
    only_if(giving, given, taken)
    if not store["charge_from_grid"]:
        between(-np.inf, charge + BIG * buying, BIG)
    if not store["discharge_to_grid"]:
        between(-np.inf, discharge - BIG * buying, 0)
    between(0, sold, devices["grid"]["max_export"])
    between(0, used, day["pv"])
    between(0, charge, np.minimum(store["max_power"], day["charging"]))
    between(0, discharge, np.minimum(store["max_power"], day["discharging"]))
    between(0, given + taken, hybrid["max_power"])
    between(0, heat, devices["pump"]["max_power"])

    is_dc = "roof" in hybrid["devices"]
    between(0, is_dc * used + discharge - charge - given / hybrid["efficiency"] + taken * hybrid["efficiency"], 0)
    fed = (not is_dc) * used + given - taken + other_out - other_in
    between(day["load"], bought - sold + fed - heat / day["cop"][:, None], day["load"])
    between(0, other_in + other_out, 3 * ("other" in devices))
    in_other = np.cumsum(other_in - other_out, axis=0)
    between(-2, in_other, 2)
    between(day["heat"], heat + tank_out - tank_in, day["heat"])
    gained = np.cumsum(charge * store["charge_efficiency"] - discharge / store["discharge_efficiency"], axis=0)
    between(day["floor"] - store["start_soc"], gained / store["capacity"], day["ceiling"] - store["start_soc"])
    in_tank = np.cumsum(tank_in - tank_out, axis=0) / devices["tank"]["capacity"]
    between(-0.5, in_tank, 0.5)
    between(0, np.array([gained[-1], in_tank[-1], in_other[-1]]), np.inf)

    costs = day["buy"] @ bought - day["sell"] @ sold + (devices["roof"]["energy_cost"] - day["fine"]) @ used
    found = milp(costs, constraints=rows, integrality=np.sum(modes, axis=(0, 1)), options={"mip_rel_gap": 1e-7})
    assert found.success
    return found.fun + day["fine"] @ day["pv"]
