"""A store's limits of charge in the program: `min_soc`, `max_soc`, and `end_soc` at each midnight."""

from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from gridcore.base.arrays import Floats
from gridcore.devices import Storage, StorageState
from optimization.formulation.model import VIOLATION_PRICE, Model
from optimization.formulation.window import DRAW, FEED, Window


class _ChargeLimits:
    """A store's least and most energy at the end of each step of a window, in the case's unit.

    A store that starts below its limits returns as fast as it can. One above them does so too where it cycles daily
    or its `max_soc` changes with time, and else merely takes no charge. That excuse is only for the limits that have
    held since the window's start. One that tightens later is a target, which the store must meet in time.
    """

    def __init__(self, window: Window, name: str, store: Storage) -> None:
        step_h = window.case.step_h
        lengths = window.hours if window.blocks else np.full(window.steps, step_h)
        kept = store.kept(np.cumsum(lengths) if window.blocks else step_h * np.arange(1, window.steps + 1))
        most_charge, most_discharge = store.power_bounds(window[name], step_h)
        start = StorageState.of(window.state, name).soc * store.capacity

        def moved(power: Floats | float) -> Floats:
            """Return what is left, at the end of each step, of the energy of a power that has flowed all along."""
            if isinstance(power, np.ndarray):
                return kept * np.cumsum(lengths * power / kept)
            return (kept * np.cumsum(lengths / kept) if window.blocks else step_h * np.cumsum(kept / kept[0])) * power

        #: The most and the least energy that its own limits of power allow.
        self.fullest = kept * start + moved(most_charge) * store.charge_efficiency
        self.emptiest = kept * start
        if window.terminal.daily_cycle or "max_soc" in store.signals:
            self.emptiest = self.emptiest - moved(most_discharge) / store.discharge_efficiency

        floor, ceiling = _stated_limits(window, name, store)
        lowest, highest = np.minimum.accumulate(floor), np.maximum.accumulate(ceiling)
        self.lowest, self.highest = np.minimum(lowest, self.fullest), np.maximum(highest, self.emptiest)
        #: How far outside those it is if it does nothing, and the limits that hold even then.
        self.excusable = max(lowest[0] - start, start - highest[0], 0) + lowest * (1 - kept)
        self.hard_lowest, self.hard_highest = kept * np.minimum(lowest, start), np.maximum(highest, start)
        wanted = np.minimum(store.day_end_soc * store.capacity, ceiling)
        is_raised, is_lowered = floor > lowest, ceiling < highest
        if window.given_steps:  # it is too late to call a target impossible: the store gets as close as it can
            wanted, floor = np.minimum(wanted, self.fullest), np.minimum(floor, self.fullest)
            ceiling = np.maximum(ceiling, self.emptiest)
        has_target = window.terminal.daily_cycle or store.end_soc is not None
        self.at_midnight = np.where(window.conditions.day_ends & has_target, wanted, -store.capacity)
        self.raised_floor = np.where(is_raised, floor, -store.capacity)
        self.lowered_ceiling = np.where(is_lowered, ceiling, 2 * store.capacity)


def _stated_limits(window: Window, name: str, store: Storage) -> tuple[Floats, Floats]:
    """Return the energies of `min_soc` and `max_soc` in each step. At the ends of blocks, they serve all steps."""
    if not store.has_targets:
        floor, ceiling = (np.full(window.steps, store.limit(key)) for key in ("min_soc", "max_soc"))
        return floor * store.capacity, ceiling * store.capacity
    conditions = window.step_conditions or window.conditions
    floor, ceiling = (
        store.limit(key, conditions.values[name]) + np.zeros(len(conditions)) for key in ("min_soc", "max_soc")
    )
    if blocks := window.blocks:
        floor, ceiling = (
            np.minimum(blocks.highest_around_ends(floor), ceiling[blocks.last_steps]),
            -blocks.highest_around_ends(-ceiling),
        )
    return floor * store.capacity, np.maximum(floor, ceiling) * store.capacity


def _limits(name: str, store: Storage, window: Window) -> _ChargeLimits:
    # Scenarios share the work, unless their limits differ.
    signals = b""
    if window[name]:
        signals = b"".join(row.tobytes() for row in (window.step_conditions or window.conditions).values[name].values())
    return window.once(f"charge limits of {name} {signals.hex()}", lambda: _ChargeLimits(window, name, store))


def reserve_floor(window: Window, name: str, store: Storage) -> Floats:
    """Return the energy that a store does not give up for the reserve, which is its `min_soc` once it is there."""
    start = StorageState.of(window.state, name).soc * store.capacity
    floor, _ = _stated_limits(window, name, store)
    return np.maximum(np.minimum(np.minimum.accumulate(floor), start), _limits(name, store, window).raised_floor)


def limit_charge(model: Model, name: str, store: Storage, energy: cp.Variable, built: Any) -> Any:
    """Keep the charge within its limits, and at its target each midnight. Return by how much it misses `min_soc`."""
    limits = partial(_limits, name, store)

    def missed(key: str) -> Any:
        def explain(window: Window, step: int, amount: Floats) -> str:
            return _explain(window, name, store, key, step, float(amount * model.base_power))

        return model.violation(VIOLATION_PRICE / 10 / model.step_h, explain)

    excusable = built * model.power(lambda w: limits(w).excusable)
    outside = model.violation(VIOLATION_PRICE / 100, lambda *_: "", excusable, verdict="excused")
    model.require(
        energy + outside >= built * model.power(lambda w: limits(w).lowest),
        energy - outside <= built * model.power(lambda w: limits(w).highest),
        energy + missed("end_soc") >= built * model.power(lambda w: limits(w).at_midnight),
    )
    below: Any = 0.0
    if "min_soc" in store.signals:
        below = missed("min_soc")
        model.require(energy + below >= built * model.power(lambda w: limits(w).raised_floor))
    if "max_soc" in store.signals:
        model.require(energy - missed("max_soc") <= built * model.power(lambda w: limits(w).lowered_ceiling))
    if model.shape.soft:
        model.require(energy >= built * model.power(lambda w: limits(w).hard_lowest))
        model.require(energy <= built * model.power(lambda w: limits(w).hard_highest))
    return below


def _explain(window: Window, name: str, store: Storage, key: str, step: int, amount: float) -> str:
    """Say by how much a store misses one of its limits of charge, and which other key stands in the way."""
    case, limits, now = window.case, _limits(name, store, window), store.at(window[name], step)
    target = store.day_end_soc if key == "end_soc" else now.limit(key)
    side, power_key, ban = DRAW, "max_charge_power", "charge_from_grid"
    is_too_slow = limits.fullest[step] < target * store.capacity
    if key == "max_soc":
        side, power_key, ban = FEED, "max_discharge_power", "discharge_to_grid"
        is_too_slow = limits.emptiest[step] > target * store.capacity
    is_limited = np.any(store.limit(power_key, window[name]) < store.most_power)
    remedy = f"raise {name}.{power_key if is_limited else 'max_power'} or the {('supply', 'demand')[side]}"
    if not is_too_slow and case.grid:
        grid_key = ("max_import", "max_export")[side]
        limiting = [f"{case.inverter_of[name]}.max_power"] if name in case.inverter_of else []
        limiting += [f"{case.grid[0]}.{grid_key}"] if grid_key in window[case.grid[0]] else []
        if ban in store.grid_bans:
            remedy = f"set {name}.{ban} to true"
        elif limiting:
            remedy = f"raise {' or '.join(limiting)}"
    problem, change = (("short of", "lower"), ("above", "raise"))[side]
    return (
        f'"{name}" is {amount:.4g} {case.power_unit}h {problem} its {key} {target:g} in the step at '
        f"{window.time(step)}; {change} {name}.{key}, or {remedy}"
    )
