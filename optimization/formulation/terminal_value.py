"""The worth of what is left at a window's end: by the day-ahead plan, by prices, or by the closing bill."""

import numpy as np

from gridcore.base.arrays import Floats
from gridcore.base.clock import steps_between
from gridcore.base.columns import Quantity
from gridcore.cases.case import Case
from gridcore.cases.conditions import Conditions
from gridcore.cases.prices import EnergyPrices
from gridcore.devices import Hub, Inverter, Market, Storage, Unit
from gridcore.devices.base import GRID
from gridcore.profiles.signals import Signal
from gridcore.profiles.spans import minutes_of
from optimization.formulation.periods import expected_surcharge
from optimization.formulation.window import FEED, Window

#: In units of the highest price. It is above what leaving the plan usually gains, and far below a violation.
HANDOVER_PRICE = 3.0


def energy_prices(window: Window) -> Floats:
    """Return the highest and the lowest price of energy in the rest of the plan.

    The true value of energy at the window's end lies between the two, so a right forecast gives no reason to leave
    the plan.
    """
    assert window.plan is not None
    if window.ends_the_plan:
        return np.zeros(2)
    later, case, planned = window.plan.conditions.values, window.case, window.plan.columns
    prices = [
        price
        for name, device in case.devices.items()
        for price in device.energy_price_range(later[name], planned[name])
    ]
    rest = np.array(prices)[:, window.steps :] if prices else np.zeros(1)
    dearest, cheapest = max(rest.max(), 0), rest.min()
    curtails = any(Quantity.CURTAILED.is_in(column) and row[window.steps :].any() for column, row in planned.items())
    if curtails or not case.grid:
        cheapest = min(cheapest, 0)
    if case.weights.peak or case.weights.emissions:  # what energy is worth is then not in these prices
        dearest = max(dearest, HANDOVER_PRICE * window.price_scale.highest)
    if any((case.balances.carriers, case.devices_of(Hub), case.devices_of(Market), case.grid and case.grid[1].netting)):
        dearest, cheapest = max(dearest, HANDOVER_PRICE * window.price_scale.highest), min(cheapest, 0)
    for name, store in case.devices_of(Storage).items():
        # Without the grid, it can make up for missing charge only by giving less later.
        if store.has_targets or not (store.charge_from_grid or (planned[name][window.steps :] > 0).any()):
            dearest = max(dearest, HANDOVER_PRICE * window.price_scale.highest)
        if store.has_targets or store.grid_bans or name in case.inverter_of:  # extra charge may have nowhere to go
            cheapest = min(cheapest, 0)
    return np.array([dearest, cheapest])


def charge_prices(window: Window, name: str, store: Storage) -> Floats:
    """Return what energy that is missing from a store's target at the window's end costs, and what extra earns."""
    if window.terminal.by == "bill":
        return np.array([window.terminal.closing_prices.missing[store.port] / store.charge_efficiency, 0.0])
    if window.terminal.by == "plan":
        dearest, cheapest = energy_prices(window)
    elif store.is_electric:
        # The next window can refill the store at its cheapest price, and saves at least that with what is left.
        dearest = cheapest = cheapest_energy(window)
    else:
        dearest, cheapest = HANDOVER_PRICE * window.price_scale.highest, 0.0
    if inverter := window.case.devices_of(Inverter).get(window.case.inverter_of.get(name, "")):
        dearest = max(dearest / inverter.efficiency, dearest * inverter.efficiency)
        cheapest = min(cheapest / inverter.efficiency, cheapest * inverter.efficiency)
    if cheapest < 0:  # room in the store is then worth something
        return np.array([dearest, cheapest]) / store.charge_efficiency
    earned = (cheapest - store.wear_cost) * store.discharge_efficiency - store.layer_costs[-1]
    return np.array([dearest / store.charge_efficiency, max(earned, 0)])


def cheapest_energy(window: Window) -> float:
    """Return the lowest price at which electricity is bought in the window, or else made, and at least 0."""
    if window.case.grid:
        return max(float(window[window.case.grid[0]]["buy_price"].min()) + expected_surcharge(window), 0.0)
    return max(min((float(costs.min()) for costs in _generation_costs(window)), default=0.0), 0.0)


def _generation_costs(window: Window) -> list[Floats]:
    """Return what a unit of electricity costs from each of an island's units, with the fuel of those that convert."""
    case = window.case
    prices = EnergyPrices(
        case.devices, case.balances, window.conditions.values, lambda name, _: window[name]["energy_cost"]
    )
    return prices.usual(GRID)


def deferral_price(window: Window) -> float:
    """Return the price of the energy that a shiftable load leaves for after a window that no plan follows."""
    return window.terminal.closing_prices.deferred if window.terminal.by == "bill" else cheapest_energy(window)


def later_prices(window: Window, steps: int) -> Floats:
    """Return a guess at the price of energy in the steps after a window.

    A tariff sheet is known. A column is taken to repeat the window's clock times.
    """
    case, conditions = window.case, window.step_conditions or window.conditions
    if case.grid is None:
        return np.full(steps, min((costs.mean() for costs in _generation_costs(window)), default=0.0))
    name, grid = case.grid
    values, demand = conditions.values[name], window.blocks.spread(window.demand) if window.blocks else window.demand
    beside_the_sheet = values.get("quadratic_cost", 0) * demand + expected_surcharge(window)
    if "emission_factor" in values:
        beside_the_sheet = beside_the_sheet + case.weights.emissions * case.unit_mw * values["emission_factor"]
    return _continued(window, grid.buy_price, values["buy_price"] + beside_the_sheet, steps)


def import_room(case: Case, conditions: Conditions) -> Floats:
    """Return the power that the grid's import limit leaves beside the net load. It is infinite without a limit."""
    limit = conditions.values[case.grid[0]].get("max_import", np.inf) if case.grid else np.inf
    return limit - case.net_load(conditions)


def later_room(window: Window, steps: int) -> Floats:
    """Return a guess at the `import_room` in the steps after a window."""
    case = window.case
    if case.grid is None or (limit := case.grid[1].max_import) is None:
        return np.full(steps, np.inf)
    room = import_room(case, window.step_conditions or window.conditions)
    return np.maximum(_continued(window, limit, room, steps), 0)


def _continued(window: Window, signal: Signal, values: Floats, steps: int) -> Floats:
    """Return values for the steps after a window: what a signal states for them, and the rest as at that clock time."""
    step, times = window.case.step, (window.step_conditions or window.conditions).times
    later = steps_between(times[-1] + step, times[-1] + (steps + 1) * step, step)
    varying = values - signal.offset(times, step)
    by_minute = np.full(1440, varying.mean())
    by_minute[minutes_of(times)] = varying
    return signal.offset(later, step) + by_minute[minutes_of(later)]


def handover_range(window: Window, name: str, unit: Unit) -> Floats:
    """Return the lowest and the highest power at the window's end from which a unit can rejoin the plan."""
    assert window.plan is not None
    planned, step_h = window.plan.columns, window.case.step_h
    # From the window's last step on.
    on = planned[Quantity.ON.of(name)][window.steps - 1 :]
    if len(on) == 1 or not on[0]:
        return np.array([0, window.power_bounds[name][FEED]])
    if not on[1]:
        return np.array([0, unit.switching_power(step_h)])
    return planned[unit.power_column(name)][window.steps] + unit.ramp_per_hour * step_h * np.array([-1, 1])
