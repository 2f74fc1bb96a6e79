"""Random sites on random tariffs, and their least bill by a model that shares nothing with the package but the manual.

It states the whole bill since the meter's first reading, with the flows before the first day fixed.
"""

import math
from itertools import pairwise

import numpy as np
import pandas as pd

from tests.helpers import frame, generator, grid, load, renewable, storage
from tests.optimization.formulation.oracle import least_cost
from tests.tariffs import bill_of, groups, intervals, is_in_season, period_of, random_tariff

HOURS, BIG = 3, 1e4


def random_site(seed, first_day):
    """Return devices and series. Prices are the same within a period of netting, which keeps the bill linear."""
    random = np.random.default_rng(seed)
    tariff, count = random_tariff(random, HOURS), 8 * 36
    series = frame(
        {"load": random.uniform(2, 16, count), "pv": random.uniform(-20, 30, count).clip(0)}, "2024-12-29", "3h"
    )
    # A month of few flows leaves the tiers within reach.
    series["meter"] = random.uniform(-8, 11, count) * (random.random(count) < 0.5) * (series.index < first_day)
    periods = pd.factorize(pd.Series([period_of(time, tariff.get("netting", "3h")) for time in series.index]))[0]
    series["buy"] = random.uniform(-0.05 if seed % 5 == 0 else 0.1, 0.5, count)[periods]
    series["sell"] = series["buy"] - random.uniform(-0.1 if seed % 3 == 0 else 0.02, 0.2, count)[periods]
    devices = {
        "grid": grid("buy", sell_price="sell", max_import=30, max_export=20, meter="meter", **tariff),
        "load": load("load"),
        "pv": renewable("pv"),
        "battery": storage(round(random.uniform(20, 60)), round(random.uniform(3, 10)), 0.9, end_soc=0.5),
        "unit": generator(round(random.uniform(2, 8)), round(random.uniform(0.3, 0.7), 2)),
    }
    return devices, series


class Program:
    def __init__(self):
        self.costs, self.bounds, self.integer, self.rows = [], [], [], []

    def variable(self, cost=0.0, low=0.0, high=math.inf, *, binary=False):
        self.costs.append(cost)
        self.bounds.append((low, 1 if binary else high))
        self.integer.append(binary)
        return len(self.costs) - 1

    def row(self, terms, low=-math.inf, high=math.inf):
        self.rows.append((terms, low, high))

    def either(self, first, second, big):
        mode = self.variable(binary=True)
        self.row([(first, 1), (mode, -big)], high=0)
        self.row([(second, 1), (mode, big)], high=big)

    def least(self):
        return least_cost(self.costs, self.rows, self.integer, tuple(np.array(self.bounds).T), gap=1e-9)


def cheapest(devices, series, first_day, days):
    """Return the least that some days add to the bill."""
    tariff, store, unit = devices["grid"], devices["battery"], devices["unit"]
    past = series[series.index < first_day]
    series = series.iloc[: len(past) + days * 24 // HOURS]
    program, times = Program(), series.index
    bought = [program.variable(0, flow, flow) for flow in past["meter"].clip(lower=0)]
    sold = [program.variable(0, flow, flow) for flow in (-past["meter"]).clip(lower=0)]
    gained, priced = [], HOURS * ("netting" not in tariff)
    for time, now in series.iloc[len(past) :].iterrows():
        bought.append(program.variable(priced * now["buy"], high=30))
        sold.append(program.variable(-priced * now["sell"], high=20))
        charge, discharge = (program.variable(high=store["max_power"]) for _ in range(2))
        used, made = (
            program.variable(high=now["pv"]),
            program.variable(HOURS * unit["energy_cost"], high=unit["max_power"]),
        )
        supply = [(bought[-1], 1), (sold[-1], -1), (discharge, 1), (charge, -1), (used, 1), (made, 1)]
        program.row(supply, now["load"], now["load"])
        program.either(bought[-1], sold[-1], 30)
        program.either(charge, discharge, store["max_power"])
        gained = [*gained, (charge, HOURS * 0.9), (discharge, -HOURS / 0.9)]
        program.row(gained, 0 if time.hour == 24 - HOURS else -store["capacity"] / 2, store["capacity"] / 2)

    for charge in tariff.get("demand_charges", []):
        peaks = {period: program.variable() for period in groups(times, charge.get("period", "month"))}
        for period, places, length in intervals(charge, times, HOURS):
            program.row([(peaks[period], -length), *((bought[place], 1) for place in places)], high=0)
        for period, peak in peaks.items():
            billed, ratchet = program.variable(charge["price"]), charge.get("ratchet", {"months": 0})
            program.row([(peak, 1), (billed, -1)], high=0)
            for earlier in range(period - ratchet["months"], period):
                if earlier in peaks and is_in_season(charge, period):
                    program.row([(peaks[earlier], ratchet["share"]), (billed, -1)], high=0)
    for places in groups(times, tariff["tiers"]["period"]).values() if "tiers" in tariff else ():
        steps = [{"above": 0, "surcharge": 0}, *tariff["tiers"]["steps"], {"above": BIG}]
        total, chosen = [(bought[place], -HOURS) for place in places], []
        for step, following in pairwise(steps):  # the period ends in exactly one of them
            below = sum(
                (b["above"] - a["above"]) * a["surcharge"] for a, b in pairwise(steps) if b["above"] <= step["above"]
            )
            is_last, beyond = program.variable(below, binary=True), program.variable(step["surcharge"])
            program.row([(beyond, 1), (is_last, step["above"] - following["above"])], high=0)
            total += [(is_last, step["above"]), (beyond, 1)]
            chosen.append((is_last, 1))
        program.row(total, 0, 0)
        program.row(chosen, 1, 1)
    for places in groups(times, tariff["netting"]).values() if "netting" in tariff else ():
        more, less = program.variable(series["buy"].iloc[places[0]]), program.variable(-series["sell"].iloc[places[0]])
        flows = [(flow[place], sign * HOURS) for place in places for flow, sign in ((bought, 1), (sold, -1))]
        program.row([*flows, (more, -1), (less, 1)], 0, 0)
        program.either(more, less, BIG)

    paid = bill_of(tariff, past["meter"], past["buy"], past["sell"], HOURS)
    return program.least() - paid["energy_cost"] - paid["demand_cost"] + days * tariff.get("standing_charge", 0)
