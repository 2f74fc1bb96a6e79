"""A run's bill by calendar month and by kind of charge, with the energy figures that explain it."""

import numpy as np
import pandas as pd

from gridahead.operation.rolling import Operation
from gridcore.base.columns import Quantity
from gridcore.cases.case import Case
from gridcore.devices import Grid, Hub, Renewable, SourceOrSink, Storage

#: The columns of a bill that add up to the run's cost.
CHARGES = ["energy_cost", "demand_cost", "other_cost"]


def monthly_bill(case: Case, operation: Operation) -> pd.DataFrame:
    """Return a row for each calendar month of a run, indexed like "2025-01". What the case lacks is NaN.

    Returns
    -------
    energy_cost
        Energy bought less energy sold: at the grid, at the hubs' meters, and of other carriers.
    demand_cost
        The charge on the month's peak.
    other_cost
        All the rest, such as fuel, starts, wear, carbon and unserved energy. The last month has the closing cost.
    peak, imported, exported
        The highest import from the grid in the power unit, and the energy in that unit times hours.
    self_consumption
        The share of the available renewable electricity that was neither exported nor curtailed.
    cycles
        Equivalent full cycles: the energy that left the cells of the electric stores, over their capacity.
    """
    table, costs = operation.happened.table, operation.happened.costs
    months = pd.DatetimeIndex(table.index).strftime("%Y-%m")
    rows = {month: _row(case, table[months == month], costs[months == month]) for month in months.unique()}
    rows[months[-1]]["other_cost"] += operation.closing_cost
    return pd.DataFrame.from_dict(rows, orient="index") + 0.0  # turns -0.0 into 0.0


def _row(case: Case, table: pd.DataFrame, costs: pd.DataFrame) -> dict[str, float]:
    """Return the bill of one month's steps."""
    meters = [name for name, device in case.devices.items() if isinstance(device, Grid | Hub | SourceOrSink)]
    peak = imported = exported = np.nan
    demand_cost = 0.0
    if case.grid:
        name, grid = case.grid
        imports, exports = table[name].clip(lower=0), -table[name].clip(upper=0)
        peak, imported, exported = imports.max(), imports.sum() * case.step_h, exports.sum() * case.step_h
        demand_cost = grid.peak_price * peak
    return {
        "energy_cost": costs[meters].to_numpy().sum() - demand_cost,
        "demand_cost": demand_cost,
        "other_cost": costs.drop(columns=meters).to_numpy().sum(),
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
