"""What a schedule means to customers and householders: their tariff, their bill and their timetable."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gridcore.cases.case import Case
from gridcore.devices import ShiftableLoad, Tariff
from gridcore.profiles.spans import clock_text, minutes_of


class Stretch(NamedTuple):
    """A time in which a job draws power without a break."""

    device: str
    start: pd.Timestamp
    stop: pd.Timestamp
    energy: float
    lowest: float
    highest: float
    #: What its window still needs afterwards, if the schedule ends first.
    owed: float


def timetable(case: Case, table: pd.DataFrame) -> list[Stretch]:
    """Return the stretches of all appliances and vehicles, in the order of time."""
    found = []
    for name, job in case.devices.items():
        if isinstance(job, ShiftableLoad):
            drawn = -table[name].to_numpy()
            runs = np.diff(drawn > 1e-4 * job.most_power(case.step_h), prepend=False, append=False)
            for first, stop in np.flatnonzero(runs).reshape(-1, 2).tolist():
                own, times = drawn[first:stop], (table.index[first], table.index[stop - 1] + case.step)
                owed = table[f"{name}.owed"].iloc[-1] * (stop == len(table))
                found.append(Stretch(name, *times, float(own.sum()) * case.step_h, own.min(), own.max(), owed))
    return sorted(found, key=lambda each: each.start)


def tariff_sheets(case: Case, table: pd.DataFrame) -> dict[str, Any]:
    """Return the prices of a whole day's designed tariffs, each in the form of a price in a case."""
    sheets: dict[str, Any] = {}
    minutes, firsts = np.unique(minutes_of(table.index), return_index=True)
    if minutes[0] or (table.index[-1] + case.step).date() == table.index[0].date():
        return sheets
    for name, tariff in case.devices.items():
        if isinstance(tariff, Tariff) and tariff.design:
            prices = np.array([float(f"{price:.6g}") for price in table[f"{name}.price"].to_numpy()[firsts]])
            starts = np.flatnonzero(np.diff(prices, prepend=np.nan) != 0)
            edges = [clock_text(minute) for minute in (*minutes[starts].tolist(), 1440)]
            lines = zip(edges, edges[1:], prices[starts].tolist(), strict=False)
            sheets[name] = {"periods": [{"from": start, "to": stop, "price": price} for start, stop, price in lines]}
    return sheets


def demand_summary(case: Case, table: pd.DataFrame) -> dict[str, Any]:
    """Return the entries of `summary.json` about tariffs and jobs."""
    found: dict[str, Any] = {}
    if bills := {name: float(table[f"{name}.bill"].sum()) for name in dict.fromkeys(case.tariff_of.values())}:
        found["customers_bills"] = bills
    if stretches := timetable(case, table):
        found["timetable"] = [
            {"device": each.device, "from": each.start.isoformat(), "to": each.stop.isoformat(), "energy": each.energy}
            for each in stretches
        ]
    return found
