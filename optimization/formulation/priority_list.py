"""Unit commitment without a search: by a priority list, and within what the units' real states allow."""

from typing import Any

import numpy as np

from gridcore.base.arrays import Bools, Floats
from gridcore.cases.case import Case
from gridcore.cases.conditions import Conditions
from gridcore.devices import Coupler, GeneratorState, Load, ShiftableLoad, steps_left
from gridcore.devices.state import PlantState, stacked
from gridcore.simulation.devices import GeneratorModel

#: The share of the demand that a priority list keeps spare, for losses and ramps.
_SPARE = 0.05
#: The share of the units that need no start which it counts on. The rest is left for forecast error.
_RELIED_ON = 0.5


def achievable(device_model: GeneratorModel, state: PlantState, wanted: Bools) -> Bools:
    """Return a commitment (steps, units), with a switch put off while a unit's real state does not allow it."""
    now: Any = stacked([state[name] for name in device_model.names])
    result = []
    for row in wanted:
        on, lowest, _ = device_model.operating_range(now, row)
        now = device_model.next_state(now, on, lowest)
        result.append(on[0])
    return np.array(result)


def priority_list(case: Case, device_model: GeneratorModel, conditions: Conditions, state: PlantState) -> Bools:
    """Return (steps, units): each runs where the cheaper ones cannot cover the net load, if that pays for its start.

    Stores and the network are left out. Converters, and units that cost nothing to keep running, stay on.
    """
    values, steps, step_h = conditions.values, len(conditions), case.step_h
    electric_loads = [name for name, load in case.devices_of(Load).items() if load.is_electric]
    demand = sum((values[name]["power"] for name in electric_loads), np.zeros(steps))
    needed = case.net_load(conditions) + _SPARE * demand
    needed += sum(values[name]["most"] for name in case.devices_of(ShiftableLoad))
    costs = np.array([values[name]["energy_cost"] for name in device_model.names]).T
    converters = case.devices_of(Coupler)
    is_converter = np.array([name in converters for name in device_model.names], dtype=bool)
    is_free = ~device_model.needs_commitment | is_converter
    # What covers the need without a start, by step and source.
    prices = costs[:, is_free]
    sizes = np.tile(np.where(is_converter, 0, device_model.max_power)[is_free], (steps, 1))
    reliable = _RELIED_ON * sizes.sum(axis=1)
    if case.grid:
        name, grid = case.grid
        _, import_limit = grid.power_bounds(values[name], step_h)
        most_import = np.broadcast_to(import_limit, steps)
        prices = np.column_stack([prices, values[name]["buy_price"]])
        sizes = np.column_stack([sizes, most_import])
        reliable = reliable + most_import
    was_on = np.array([GeneratorState.of(state, name).on for name in device_model.names])
    most_energy = steps * step_h * np.maximum(device_model.max_power, 1e-9)
    full_load_costs = costs.mean(axis=0) + np.where(was_on, 0, device_model.start_cost) / most_energy
    on = np.tile(is_free, (steps, 1))
    for unit in np.argsort(full_load_costs, kind="stable"):
        if is_free[unit]:
            continue
        dearer = prices > costs[:, unit, None]
        is_vital = needed > reliable
        start_cost = device_model.start_cost[unit]
        rest = needed - np.where(dearer, 0, sizes).sum(axis=1)
        made = np.clip(rest, device_model.min_power[unit], device_model.max_power[unit])
        rival = np.where(dearer, prices, np.inf).min(axis=1, initial=case.unserved_price)
        gain = (rival * np.clip(rest, 0, made) - costs[:, unit] * made - device_model.running_cost[unit]) * step_h
        least_off = int(steps_left(device_model.min_down_h[unit], 0, step_h))
        for start, stop in _runs((gain > 0) | is_vital, bool(was_on[unit]), least_off, gain, start_cost):
            needs_start = start > 0 or not was_on[unit]
            if is_vital[start:stop].any() or gain[start:stop].sum() > (start_cost if needs_start else 0):
                on[max(start - 1, 0) : stop, unit] = True  # a step early, for its ramp
        on[:, unit] = achievable(device_model, state, on)[:, unit]
        needed = needed - np.where(on[:, unit], device_model.max_power[unit], 0)
    return on


def _runs(wanted: Bools, was_on: bool, least_off: int, gain: Floats, start_cost: float) -> list[tuple[int, int]]:
    """Return the stretches of steps to run in. A pause is bridged if it is too short, or cheaper than a start."""
    runs = [(0, 0)] if was_on else []
    for start, stop in np.flatnonzero(np.diff(wanted, prepend=False, append=False)).reshape(-1, 2).tolist():
        if runs and (start - runs[-1][1] <= least_off or -gain[runs[-1][1] : start].sum() < start_cost):
            start = runs.pop()[0]
        runs.append((start, stop))
    return runs
