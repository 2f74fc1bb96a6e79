"""Stores in the program: their energy balance and efficiency, limits, wear and reserve."""

from typing import Any

import cvxpy as cp
import numpy as np

from gridcore.base.arrays import Floats
from gridcore.base.columns import Quantity
from gridcore.devices import LayeredState, Storage, StorageState
from gridcore.devices.degradation import refilled
from optimization.formulation.devices.inverter import inverter_reactive
from optimization.formulation.devices.registry import formulation
from optimization.formulation.devices.terminal import Terminal
from optimization.formulation.model import TIE, VIOLATION_PRICE, Model
from optimization.formulation.terminal_value import charge_prices
from optimization.formulation.window import FEED, Window


@formulation(Storage)
def add_storage(model: Model, name: str, store: Storage) -> Terminal:
    most_charge, most_discharge = store.power_bounds({}, model.step_h)
    charge = model.variable(0, most_charge / model.base_power)
    discharge = model.variable(0, most_discharge / model.base_power)
    if isinstance(max_power := model.size(name, "max_power"), cp.Expression):
        model.require(charge <= max_power / model.base_power, discharge <= max_power / model.base_power)
    model.decide_before_reading(charge, discharge)
    is_lossy = store.charge_efficiency * store.discharge_efficiency < 1
    model.never_both(charge, discharge, lambda w: (most_charge, most_discharge, is_lossy))
    model.pay_energy(model.price(lambda w: store.wear_cost), discharge)
    model.avoid(discharge, weight=5)

    # Every energy below is worked out for `store.capacity`, and scaled by the share of that which is built.
    built = model.size(name, "capacity") / store.capacity
    energy = model.variable()
    before = model.previous(
        energy, built * model.power(lambda w: StorageState.of(w.state, name).soc * store.capacity, 1)
    )
    stored = store.charge_efficiency * charge - discharge / store.discharge_efficiency
    model.require(energy == _kept(model, store, before) + model.energy(stored))
    _limit_charge(model, name, store, energy, built)
    if store.cycle_life:
        _wear_by_depth(model, name, store, energy, built)
    if model.shape.terminal != "nothing":
        _value_the_end(model, name, store, energy, built)
    power = discharge - charge
    spare = _storage_reserve(model, name, store, power, energy, built) if model.shape.endurance else 0.0
    return Terminal(power, inverter_reactive(model, store, power), spare=spare, stored=energy, follows_meter=True)


def _kept(model: Model, store: Storage, before: cp.Expression) -> cp.Expression:
    """Return what the standing loss leaves of the energy before each step."""
    if not model.shape.has_blocks or not store.standing_loss:
        return store.kept(model.step_h) * before
    held = model.variable()  # CVXPY cannot compile the product of two parameters
    model.require(held == before)
    return model.by_length(store.kept, held)


def _value_the_end(model: Model, name: str, store: Storage, energy: cp.Variable, built: Any) -> None:
    """Put a price on the charge at the window's end: one on what is below a target, and a lower one on the rest."""

    def target(window: Window) -> float:
        soc = window.planned(Quantity.SOC.of(name))[-1] if window.terminal.by == "plan" else store.day_end_soc
        return soc * store.capacity

    above, below = model.variable(0, shape=1), model.variable(0, shape=1)
    model.require(energy[-1:] == built * model.power(target, 1) + above - below)
    prices = model.price(lambda w: charge_prices(w, store), 2)
    model.pay((prices[0] + TIE / 2) * below[0] - (prices[1] - TIE / 2) * above[0])


def _wear_by_depth(model: Model, name: str, store: Storage, energy: cp.Variable, built: Any) -> None:
    """Split the charge into layers, and pay for what leaves each: Xu et al. (2018), doi:10.1109/TPWRS.2017.2733339."""
    sizes = store.layers.sizes
    shape = (len(sizes), model.steps)

    def start(window: Window) -> Floats:
        state = LayeredState.of(window.state, name)
        return refilled(np.array(state.layers[: len(sizes)]), sizes, np.array(state.soc)) * store.capacity

    held = model.variable(0, built * (sizes[:, None] * store.capacity / model.base_power), shape)
    taken = model.variable(0, shape=shape)
    first = built * model.power(start, len(sizes))[:, None]
    before = first if model.steps == 1 else cp.hstack([first, held[:, :-1]])
    model.require(cp.sum(held, axis=0) == energy, taken >= before - held)
    model.pay(cp.sum(model.price(lambda w: store.layer_costs, len(sizes)) @ taken))


def _storage_reserve(
    model: Model, name: str, store: Storage, power: cp.Expression, energy: cp.Variable, built: Any
) -> cp.Variable:
    """Errors last, so the charge must suffice if the reserve is called in each of the last `endurance` steps."""
    spare = model.variable(0, store.power_bounds({}, model.step_h)[FEED] / model.base_power - power)
    if isinstance(max_power := model.size(name, "max_power"), cp.Expression):
        model.require(power + spare <= max_power / model.base_power)
    called = model.recent(model.shape.endurance) @ spare * (model.step_h / store.discharge_efficiency)
    lowest = model.power(lambda w: min(store.min_soc, StorageState.of(w.state, name).soc) * store.capacity)
    model.require(energy - called >= built * lowest)
    return spare


class _ChargeLimits:
    """A store's least and most energy at the end of each step of a window, in the case's unit.

    A store that starts below its limits returns as fast as it can. One above them does so too where it cycles daily,
    and else merely takes no charge.
    """

    def __init__(self, window: Window, name: str, store: Storage) -> None:
        step_h = window.case.step_h
        if window.blocks:
            kept = store.kept(np.cumsum(window.hours))
            hours = kept * np.cumsum(window.hours / kept)
        else:
            kept = store.kept(step_h * np.arange(1, window.steps + 1))
            hours = step_h * np.cumsum(kept / kept[0])
        most_charge, most_discharge = store.power_bounds({}, step_h)
        start = StorageState.of(window.state, name).soc * store.capacity
        lowest, highest = store.min_soc * store.capacity, store.max_soc * store.capacity
        fullest = kept * start + hours * most_charge * store.charge_efficiency
        emptiest = kept * start
        if window.terminal.daily_cycle:
            emptiest = emptiest - hours * most_discharge / store.discharge_efficiency

        self.lowest, self.highest = np.minimum(lowest, fullest), np.maximum(highest, emptiest)
        #: How far outside those it is if it does nothing, and the limits that hold even then.
        self.excusable = max(lowest - start, start - highest, 0) + lowest * (1 - kept)
        self.hard_lowest, self.hard_highest = kept * min(lowest, start), max(highest, start)
        wanted = np.full(window.steps, store.day_end_soc * store.capacity)
        if window.given_steps:  # it is too late to call the target impossible: the store gets as close as it can
            wanted = np.minimum(wanted, fullest)
        has_target = window.terminal.daily_cycle or store.end_soc is not None
        self.at_midnight = np.where(window.conditions.day_ends & has_target, wanted, -store.capacity)


def _limit_charge(model: Model, name: str, store: Storage, energy: cp.Variable, built: Any) -> None:
    """Keep the charge within its limits, and at its target each midnight."""

    def limits(window: Window) -> _ChargeLimits:
        return window.once(f"charge limits of {name}", lambda: _ChargeLimits(window, name, store))

    def explain(window: Window, step: int, missing: Floats) -> str:
        return (
            f'"{name}" is {missing * model.base_power:.4g} {model.case.power_unit}h short of its end_soc '
            f"{store.day_end_soc:g} in the step at {window.time(step)}; lower {name}.end_soc, or raise "
            f"{name}.max_power or the supply"
        )

    excusable = built * model.power(lambda w: limits(w).excusable)
    outside = model.violation(VIOLATION_PRICE / 100, lambda *_: "", excusable, verdict="excused")
    model.require(
        energy + outside >= built * model.power(lambda w: limits(w).lowest),
        energy - outside <= built * model.power(lambda w: limits(w).highest),
        energy + model.violation(VIOLATION_PRICE / 10 / model.step_h, explain)
        >= built * model.power(lambda w: limits(w).at_midnight),
    )
    if model.shape.soft:
        model.require(energy >= built * model.power(lambda w: limits(w).hard_lowest))
        model.require(energy <= built * model.power(lambda w: limits(w).hard_highest))
