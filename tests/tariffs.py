"""Random tariffs, and their bills worked out from the manual with nothing of the package."""

from collections import defaultdict

import numpy as np
import pandas as pd

DAYS = {"mon-fri": range(5), "sat-sun": (5, 6), "wed-fri": (2, 3, 4)}
SEASONS = {"jan": (1,), "feb-jun": range(2, 7), "nov-mar": (11, 12, 1, 2, 3)}


def random_tariff(random, hours=1, *, netting=True):
    """Return some of a grid's keys. All times and intervals are multiples of `hours`."""

    def between(low, high):
        return round(float(random.uniform(low, high)), 3)

    def perhaps(share=0.5, **keys):
        return {key: value for key, value in keys.items() if random.random() < share}

    def one_of(*options):
        return options[random.integers(len(options))]

    def charge():
        start, stop = one_of((6, 18), (18, 24), (18, 6))
        keys = {"price": between(0.1, 2), **perhaps(interval=f"{2 * hours}h")}
        keys |= one_of({}, {"from": f"{start:02d}:00", "to": f"{stop:02d}:00"})
        keys |= perhaps(0.3, days=one_of(*DAYS), season=one_of(*SEASONS))
        return keys | one_of({}, {"period": "year"}, {"ratchet": {"share": between(0.6, 1), "months": one_of(1, 2)}})

    period = one_of("day", "month")
    aboves = np.sort(random.uniform(0, 200 if period == "day" else 500, random.integers(1, 4))).round(1)
    steps = [{"above": float(above), "surcharge": between(one_of(-0.1, 0), 0.4)} for above in aboves]
    return {
        **perhaps(0.8, demand_charges=[charge() for _ in range(random.integers(1, 3))]),
        **perhaps(standing_charge=between(0.1, 2), tiers={"period": period, "steps": steps}),
        **perhaps(0.5 * netting, netting=one_of(f"{2 * hours}h", "day", "month")),
    }


def period_of(time, period):
    """Return what the times of one period, such as "month" or "2h", have in common."""
    if period.endswith("h") and period != "month":
        return time.date(), time.hour // int(period[:-1])
    return {"day": time.date(), "month": 12 * time.year + time.month, "year": time.year}[period]


def groups(times, period):
    """Return the places of the times by their period."""
    found = defaultdict(list)
    for place, time in enumerate(times):
        found[period_of(time, period)].append(place)
    return found


def is_in_season(charge, month):
    return "season" not in charge or (month - 1) % 12 + 1 in SEASONS[charge["season"]]


def intervals(charge, times, hours):
    """Yield the period, the places and the whole length in steps of each of a charge's intervals within its hours."""
    start, stop = (int(charge.get(key, default)[:2]) for key, default in (("from", "00"), ("to", "24")))
    by_interval = groups(times, charge["interval"]).values() if "interval" in charge else zip(range(len(times)))
    for places in by_interval:
        time = times[places[0]]
        is_in_hours = start <= time.hour < stop if start < stop else not stop <= time.hour < start
        is_on_days = time.weekday() in DAYS.get(charge.get("days"), range(7))
        if is_in_hours and is_on_days and is_in_season(charge, time.month):
            yield period_of(time, charge.get("period", "month")), list(places), len(places)


def bill_of(tariff, imports, buy, sell, hours):
    """Return what whole days of import cost, by kind of charge. Energy at its prices is there only under netting."""
    times, flow, bill = imports.index, imports.to_numpy(), defaultdict(float)
    bought, sold = flow.clip(min=0), -flow.clip(max=0)
    for charge in tariff.get("demand_charges", []):
        peaks = dict.fromkeys(groups(times, charge.get("period", "month")), 0.0)
        for period, places, length in intervals(charge, times, hours):
            peaks[period] = max(peaks[period], bought[places].sum() / length)
        for period, peak in peaks.items():
            floor = 0
            if (ratchet := charge.get("ratchet")) and is_in_season(charge, period):
                floor = ratchet["share"] * max(peaks.get(period - lag - 1, 0) for lag in range(ratchet["months"]))
            bill["demand_cost"] += charge["price"] * max(peak, floor)
    if tiers := tariff.get("tiers"):
        for places in groups(times, tiers["period"]).values():
            left = bought[places].sum() * hours
            for step in reversed(tiers["steps"]):
                bill["energy_cost"] += max(left - step["above"], 0) * step["surcharge"]
                left = min(left, step["above"])
    for places in groups(times, tariff["netting"]).values() if "netting" in tariff else ():
        if net := flow[places].sum():
            prices, weights = (buy, bought) if net > 0 else (sell, sold)
            bill["energy_cost"] += hours * net * np.average(np.asarray(prices)[places], weights=weights[places])
    bill["other_cost"] += tariff.get("standing_charge", 0) * len(groups(times, "day"))
    return pd.Series({kind: bill[kind] for kind in ("energy_cost", "demand_cost", "other_cost")})
