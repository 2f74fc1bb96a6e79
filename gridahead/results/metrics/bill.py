"""A run's bill by calendar month and by kind of charge, with the energy figures that explain it."""

import numpy as np
import pandas as pd

from gridahead.operation.rolling import Operation
from gridcore.base.columns import Quantity
from gridcore.cases.case import Case
from gridcore.devices import Grid, GridState, Hub, Renewable, SourceOrSink, Storage
from gridcore.devices.billing import Flows

#: The columns of a bill that add up to the run's cost.
CHARGES = ["energy_cost", "demand_cost", "other_cost"]


def monthly_bill(case: Case, operation: Operation) -> pd.DataFrame:
    """Return a row for each calendar month of a run, indexed like "2025-01". What the case lacks is NaN.

    Returns
    -------
    energy_cost
        Energy bought less energy sold: at the grid with its tiers and netting, at hubs, and of other carriers.
    demand_cost
        What the month adds to the demand charges.
    other_cost
        All the rest, such as the standing charge, fuel, wear and unserved energy. The last month has the closing cost.
    peak, imported, exported
        The highest import from the grid in the power unit, and the energy in that unit times hours.
    self_consumption
        The share of the available renewable electricity that was neither exported nor curtailed.
    cycles
        Equivalent full cycles: the energy that left the cells of the electric stores, over their capacity.
    """
    table, costs = operation.happened.table, operation.happened.costs
    months = pd.DatetimeIndex(table.index).strftime("%Y-%m")
    demand = demand_bill(case, operation).groupby("month")["cost"].sum()
    rows = {
        month: _row(case, table[months == month], costs[months == month], demand.get(month, 0.0))
        for month in months.unique()
    }
    rows[months[-1]]["other_cost"] += operation.closing_cost
    return pd.DataFrame.from_dict(rows, orient="index") + 0.0  # turns -0.0 into 0.0


def demand_bill(case: Case, operation: Operation, *, by_day: bool = False) -> pd.DataFrame:
    """Return a row for each `month` of a run and each demand `charge`, which is numbered as in `Grid.charges`.

    With `by_day`, the rows are each day's, and what is said of the month below holds for the day.

    Returns
    -------
    peak, time
        The run's highest mean import within the charge's hours in that month, and when its interval began.
    billed
        The power that the charge's period is billed for by then. A ratchet or an earlier peak may set it.
    cost
        What the month's steps add to that bill.
    """
    rows = []
    if case.grid and case.billing.gauges:
        (name, grid), billing, table = case.grid, case.billing, operation.happened.table
        times = pd.DatetimeIndex(table.index)
        unpriced = dict.fromkeys(("buy_price", "sell_price"), np.zeros(len(times)))
        flows = Flows(
            table[name].to_numpy(),
            grid.timetable(times, case.step) | unpriced,
            (100 * times.year + times.month).to_numpy(),
        )
        state = GridState.of(operation.start_state, name)
        periods = 100 * flows.months + times.day.to_numpy() if by_day else flows.months
        for period in np.unique(periods):
            steps, part = times[periods == period], flows.part(periods == period)
            month = part.months[0]
            ended = billing.after(state, part)
            first, last = billing.at(state, part, 0), billing.at(ended, part, -1)
            for number, gauge in enumerate(billing.gauges):
                means, billed = gauge.means(first, part), float(gauge.billed(last, month))
                cost = gauge.charge.price * (billed - float(gauge.paid(state, first, month)))
                rows.append((f"{steps[0]:%Y-%m}", number, means.max(), steps[means.argmax()], billed, cost))
            state = ended
    return pd.DataFrame(rows, columns=["month", "charge", "peak", "time", "billed", "cost"])


def _row(case: Case, table: pd.DataFrame, costs: pd.DataFrame, demand_cost: float) -> dict[str, float]:
    """Return the bill of one month's steps."""
    meters = [name for name, device in case.devices.items() if isinstance(device, Grid | Hub | SourceOrSink)]
    peak = imported = exported = np.nan
    standing_cost = 0.0
    if case.grid:
        name, grid = case.grid
        imports, exports = table[name].clip(lower=0), -table[name].clip(upper=0)
        peak, imported, exported = imports.max(), imports.sum() * case.step_h, exports.sum() * case.step_h
        standing_cost = float(
            np.sum(case.billing.standing_cost(grid.timetable(pd.DatetimeIndex(table.index), case.step)))
        )
    return {
        "energy_cost": costs[meters].to_numpy().sum() - demand_cost - standing_cost,
        "demand_cost": demand_cost,
        "other_cost": costs.drop(columns=meters).to_numpy().sum() + standing_cost,
        "peak": peak,
        "imported": imported,
        "exported": exported,
        "self_consumption": _self_consumption(case, table),
        "cycles": _cycles(case, table),
    }


def batteries(case: Case) -> dict[str, Storage]:
    """Return the stores of electricity, by name."""
    return {name: store for name, store in case.devices_of(Storage).items() if store.is_electric}


def _self_consumption(case: Case, table: pd.DataFrame) -> float:
    """Return the share of the available renewable electricity that stayed on site.

    A step's export is taken from the renewables first and then from the batteries. What batteries export counts as
    renewable by the share of their charging that renewables supplied.
    """
    plants = [name for name, plant in case.devices_of(Renewable).items() if plant.is_electric]
    made = table[plants].clip(lower=0).to_numpy().sum(axis=1)
    available = made.sum() + table[[Quantity.CURTAILED.of(name) for name in plants]].to_numpy().sum()
    if available <= 0:
        return np.nan
    flow = table[case.grid[0]].to_numpy() if case.grid else np.zeros(len(table))
    imports, exports = flow.clip(min=0), -flow.clip(max=0)
    battery_power = table[list(batteries(case))].to_numpy().sum(axis=1)
    discharge, charge = battery_power.clip(min=0), -battery_power.clip(max=0)
    exported_at_once = np.minimum(exports, made)
    renewable_share = np.clip(charge - imports, 0, made).sum() / charge.sum() if charge.any() else 0.0
    exported_later = renewable_share * np.minimum(exports - exported_at_once, discharge).sum()
    return max(float((made - exported_at_once).sum() - exported_later), 0.0) / available


def _cycles(case: Case, table: pd.DataFrame) -> float:
    stores = batteries(case)
    capacity = sum(store.capacity for store in stores.values())
    from_cells = sum(table[name].clip(lower=0).sum() / store.discharge_efficiency for name, store in stores.items())
    return from_cells * case.step_h / capacity if capacity else np.nan
