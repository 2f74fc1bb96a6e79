"""Stores in the program: their energy balance, limits, wear and reserve."""

import cvxpy as cp
import numpy as np

from gridcore.base.arrays import Floats
from gridcore.devices import Storage
from gridcore.devices.degradation import refilled
from optimization.formulation.devices.inverter import inverter_reactive
from optimization.formulation.devices.registry import formulation
from optimization.formulation.devices.terminal import Terminal
from optimization.formulation.model import TIE, VIOLATION_PRICE, Model
from optimization.formulation.terminal_value import charge_prices
from optimization.formulation.window import Window


@formulation(Storage)
def add_storage(model: Model, name: str, store: Storage) -> Terminal:
    most_charge, most_discharge = store.power_bounds({}, model.step_h)
    charge = model.variable(0, most_charge / model.base_power)
    discharge = model.variable(0, most_discharge / model.base_power)
    model.decide_before_reading(charge, discharge)
    is_lossy = store.charge_efficiency * store.discharge_efficiency < 1
    model.never_both(charge, discharge, lambda w: (most_charge, most_discharge, is_lossy))
    model.pay_energy(model.price(lambda w: store.wear_cost), discharge)
    model.avoid(discharge, weight=5)

    energy = model.variable()
    before = model.previous(energy, model.power(lambda w: w.state[name].soc * store.capacity, 1))
    stored = store.charge_efficiency * charge - discharge / store.discharge_efficiency
    model.require(energy == store.kept(model.step_h) * before + model.step_h * stored)
    _limit_charge(model, name, store, energy)
    if store.cycle_life:
        _wear_by_depth(model, name, store, energy)

    if model.intraday:
        above, below = model.variable(0, shape=1), model.variable(0, shape=1)
        planned = model.power(lambda w: w.planned(f"{name}.soc")[-1] * store.capacity, 1)
        model.require(energy[-1:] == planned + above - below)
        prices = model.price(lambda w: charge_prices(w, store), 2)
        model.pay((prices[0] + TIE / 2) * below[0] - (prices[1] - TIE / 2) * above[0])
    power = discharge - charge
    spare = _storage_reserve(model, name, store, power, energy) if model.endurance else 0.0
    return Terminal(power, inverter_reactive(model, store, power), spare=spare, stored=energy)


def _wear_by_depth(model: Model, name: str, store: Storage, energy: cp.Variable) -> None:
    sizes = store.layers.sizes
    shape = (len(sizes), model.steps)

    def start(window: Window) -> Floats:
        state = window.state[name]
        return refilled(np.array(state.layers[: len(sizes)]), sizes, np.array(state.soc)) * store.capacity

    held, taken = (
        model.variable(0, sizes[:, None] * store.capacity / model.base_power, shape),
        model.variable(0, shape=shape),
    )
    first = model.power(start, len(sizes))[:, None]
    before = first if model.steps == 1 else cp.hstack([first, held[:, :-1]])
    model.require(cp.sum(held, axis=0) == energy, taken >= before - held)
    model.pay(cp.sum(model.price(lambda w: store.layer_costs, len(sizes)) @ taken))


def _storage_reserve(model: Model, name: str, store: Storage, power: cp.Expression, energy: cp.Variable) -> cp.Variable:
    """Errors last, so the charge must suffice if the reserve is called in each of the last `endurance` steps."""
    spare = model.variable(0, store.power_bounds({}, model.step_h)[1] / model.base_power - power)
    called = model.recent(model.endurance) @ spare * (model.step_h / store.discharge_efficiency)
    model.require(energy - called >= model.power(lambda w: min(store.min_soc, w.state[name].soc) * store.capacity))
    return spare


def _limit_charge(model: Model, name: str, store: Storage, energy: cp.Variable) -> None:
    """Keep the charge within its limits. A store that starts outside them returns as fast as it can."""
    kept = store.kept(model.step_h * np.arange(1, model.steps + 1))
    hours = model.step_h * np.cumsum(kept / kept[0])
    most_charge, most_discharge = store.power_bounds({}, model.step_h)
    most_gained = hours * most_charge * store.charge_efficiency
    most_lost = hours * most_discharge / store.discharge_efficiency

    def start(window: Window) -> float:
        return window.state[name].soc * store.capacity

    def day_end(window: Window) -> Floats:
        wanted = np.full(model.steps, store.day_end_soc * store.capacity)
        # Intraday it is too late to call the target impossible: the store gets as close as it can.
        wanted = np.minimum(wanted, kept * start(window) + most_gained) if model.intraday else wanted
        return np.where(window.conditions.day_ends, wanted, -store.capacity)

    def explain(window: Window, step: int, missing: Floats) -> str:
        return (
            f'"{name}" is {missing * model.base_power:.4g} {model.case.power_unit}h short of its end_soc '
            f"{store.day_end_soc:g} in the step at {window.time(step)}; lower {name}.end_soc, or raise "
            f"{name}.max_power or the supply"
        )

    lowest, highest = store.min_soc * store.capacity, store.max_soc * store.capacity
    outside_at_start = model.power(lambda w: max(lowest - start(w), start(w) - highest, 0) + lowest * (1 - kept))
    outside = model.violation(VIOLATION_PRICE / 100, lambda *_: "", outside_at_start, verdict="excused")
    model.require(
        energy + outside >= model.power(lambda w: np.minimum(lowest, kept * start(w) + most_gained)),
        energy - outside <= model.power(lambda w: np.maximum(highest, kept * start(w) - most_lost)),
        energy + model.violation(VIOLATION_PRICE / 10 / model.step_h, explain) >= model.power(day_end),
    )
    if model.soft:
        model.require(energy >= model.power(lambda w: kept * min(lowest, start(w))))
        model.require(energy <= model.power(lambda w: max(highest, start(w))))
