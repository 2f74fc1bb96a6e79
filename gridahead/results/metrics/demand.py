"""The timetable of shiftable loads, and the tariffs and customers' bills, that follow from a schedule."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gridcore.base.columns import Quantity
from gridcore.cases.case import Case
from gridcore.devices import ShiftableLoad, Tariff
from gridcore.profiles.spans import clock_text, minutes_of


class Stretch(NamedTuple):
    """A period in which a shiftable load draws power without a break."""

    device: str
    start: pd.Timestamp
    stop: pd.Timestamp
    #: In the case's power unit times hours.
    energy: float
    #: The lowest and the highest power that is drawn.
    lowest: float
    highest: float
    #: The energy that its window still needs, if the schedule ends during the stretch. Otherwise 0.
    owed: float


def timetable(case: Case, table: pd.DataFrame) -> list[Stretch]:
    """Return the stretches of all appliances and vehicles, in the order of time."""
    stretches = []
    for name, load in case.devices_of(ShiftableLoad).items():
        drawn = -table[name].to_numpy()
        switches = np.diff(drawn > 1e-4 * load.most_power(case.step_h), prepend=False, append=False)
        for first, stop in np.flatnonzero(switches).reshape(-1, 2).tolist():
            power = drawn[first:stop]
            stretches.append(
                Stretch(
                    device=name,
                    start=table.index[first],
                    stop=table.index[stop - 1] + case.step,
                    energy=float(power.sum()) * case.step_h,
                    lowest=power.min(),
                    highest=power.max(),
                    owed=table[Quantity.OWED.of(name)].iloc[-1] if stop == len(table) else 0.0,
                )
            )
    return sorted(stretches, key=lambda stretch: stretch.start)


def tariff_sheets(case: Case, table: pd.DataFrame) -> dict[str, Any]:
    """Return the time-of-use prices that a schedule chose, by tariff, in the form of a price in a case file.

    It is empty unless the schedule covers a whole day.
    """
    sheets: dict[str, Any] = {}
    minutes, first_rows = np.unique(minutes_of(table.index), return_index=True)
    if minutes[0] or (table.index[-1] + case.step).date() == table.index[0].date():
        return sheets
    for name, tariff in case.devices_of(Tariff).items():
        if tariff.design:
            prices = np.array(
                [float(f"{price:.6g}") for price in table[Quantity.PRICE.of(name)].to_numpy()[first_rows]]
            )
            starts = np.flatnonzero(np.diff(prices, prepend=np.nan) != 0)
            edges = [clock_text(minute) for minute in (*minutes[starts].tolist(), 1440)]
            periods = zip(edges, edges[1:], prices[starts].tolist(), strict=False)
            sheets[name] = {"periods": [{"from": start, "to": stop, "price": price} for start, stop, price in periods]}
    return sheets


def demand_summary(case: Case, table: pd.DataFrame) -> dict[str, Any]:
    """Return the entries of `summary.json` about tariffs and shiftable loads."""
    summary: dict[str, Any] = {}
    if bills := {name: float(table[Quantity.BILL.of(name)].sum()) for name in dict.fromkeys(case.tariff_of.values())}:
        summary["customers_bills"] = bills
    if stretches := timetable(case, table):
        summary["timetable"] = [
            {
                "device": stretch.device,
                "from": stretch.start.isoformat(),
                "to": stretch.stop.isoformat(),
                "energy": stretch.energy,
            }
            for stretch in stretches
        ]
    return summary
