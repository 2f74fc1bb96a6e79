"""A run's cost by day, as the bootstrap between two runs needs it."""

import numpy as np

from gridahead.operation.rolling import Operation
from gridahead.results.metrics.bill import demand_bill
from gridahead.results.metrics.significance import DailyCosts
from gridcore.base.columns import Quantity
from gridcore.cases.case import Case
from gridcore.cases.conditions import Conditions
from gridcore.devices import Storage
from gridcore.simulation.simulator import closing_prices


def daily_costs(case: Case, operation: Operation, actual: Conditions) -> DailyCosts:
    """Return a run's costs by the day that causes them, which is not always the day on which they are billed.

    Charge that passes midnight is paid for by the day that uses it, at the price of the closing bill, and demand
    charges are kept apart. Otherwise two runs' days would differ by what is only moved between them, which widens an
    interval and is no risk over the period.
    """
    table, costs = operation.happened.table, operation.daily_costs
    costs[-1] -= operation.closing_cost
    prices = closing_prices(case, actual).missing
    for name, store in case.devices_of(Storage).items():
        if (column := Quantity.SOC.of(name)) in table:
            at_midnight = table[column].groupby(table.index.date).last().to_numpy()
            costs -= prices.get(store.port, 0.0) * store.capacity * np.diff(at_midnight, prepend=store.start_soc)
    demand, peak_costs = demand_bill(case, operation, by_day=True), []
    if len(demand):
        costs -= demand["cost"].to_numpy().reshape(len(costs), -1).sum(axis=1)
        for (_, number), days in demand.groupby(["month", "charge"]):
            peak_costs.append(case.billing.gauges[number].charge.price * days["peak"].clip(lower=0).to_numpy())
    return DailyCosts(costs + (operation.cost - costs.sum()) / len(costs), peak_costs)
