"""Stores in the program: their energy balance and efficiency, limits, wear and reserve."""

from typing import Any

import cvxpy as cp
import numpy as np

from gridcore.base.arrays import Floats
from gridcore.base.columns import Quantity
from gridcore.devices import LayeredState, Storage, StorageState
from gridcore.devices.degradation import refilled
from optimization.formulation.devices.charge_limits import limit_charge, reserve_floor
from optimization.formulation.devices.grid_bans import ban_from_the_grid
from optimization.formulation.devices.inverter import inverter_reactive
from optimization.formulation.devices.registry import formulation
from optimization.formulation.devices.terminal import Terminal
from optimization.formulation.model import TIE, Model
from optimization.formulation.terminal_value import charge_prices
from optimization.formulation.window import DRAW, FEED, Window


@formulation(Storage)
def add_storage(model: Model, name: str, store: Storage) -> Terminal:
    charge, discharge = (model.variable(0, _most(model, name, store, side)) for side in (DRAW, FEED))
    if isinstance(max_power := model.size(name, "max_power"), cp.Expression):
        model.require(charge <= max_power / model.base_power, discharge <= max_power / model.base_power)
    has_bans = bool(store.grid_bans and model.case.grid)
    if has_bans:
        ban_from_the_grid(model, name, store, charge, discharge)
    if model.shape.has_bands or not has_bans:  # else the simulator fits its power to the meter's readings
        model.decide_before_reading(charge, discharge)
    is_lossy = store.charge_efficiency * store.discharge_efficiency < 1
    model.never_both(charge, discharge, lambda w: (*w.power_bounds[name], is_lossy))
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
    missing = limit_charge(model, name, store, energy, built)
    if store.cycle_life:
        _wear_by_depth(model, name, store, energy, built)
    if model.shape.terminal != "nothing":
        _value_the_end(model, name, store, energy, built)
    power = discharge - charge
    spare = _storage_reserve(model, name, store, power, energy + missing, built) if model.shape.endurance else 0.0
    return Terminal(
        power, inverter_reactive(model, store, power), spare=spare, drawn=charge, stored=energy, follows_meter=True
    )


def _most(model: Model, name: str, store: Storage, side: int) -> Any:
    """Return the most that a store can draw or feed, in the model's unit."""
    if ("max_charge_power", "max_discharge_power")[side] in store.signals:
        return model.power(lambda w: w.power_bounds[name][side])
    return store.power_bounds({}, model.step_h)[side] / model.base_power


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
    prices = model.price(lambda w: charge_prices(w, name, store), 2)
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
    model: Model, name: str, store: Storage, power: cp.Expression, energy: cp.Expression, built: Any
) -> cp.Variable:
    """Errors last, so the charge must suffice if the reserve is called in each of the last `endurance` steps."""
    spare = model.variable(0, _most(model, name, store, FEED) - power)
    if isinstance(max_power := model.size(name, "max_power"), cp.Expression):
        model.require(power + spare <= max_power / model.base_power)
    called = model.recent(model.shape.endurance) @ spare * (model.step_h / store.discharge_efficiency)
    lowest = model.power(lambda w: reserve_floor(w, name, store))
    model.require(energy - called >= built * lowest)
    return spare
