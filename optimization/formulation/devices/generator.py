"""The devices that supply, draw and store power."""

import math
from typing import Any

import cvxpy as cp
import numpy as np

from gridcore.base.arrays import Floats
from gridcore.devices import Generator, Grid, Load, Reach, Renewable, Storage, Switched, Unit
from gridcore.devices.degradation import refilled
from optimization.formulation.devices.terminal import Terminal
from optimization.formulation.devices.voltage import inverter_reactive
from optimization.formulation.model import BREACH, TIE, Model
from optimization.formulation.terminal_value import HANDOVER_PRICE, charge_prices, handover_range
from optimization.formulation.window import Window


def add_grid(model: Model, name: str, grid: Grid) -> Terminal:
    # With one scenario a day ahead, imbalance is never cheaper than trading, so the position is the expected flow.
    may_deviate = grid.imbalance is not None and (model.intraday or model.uncertain)
    has_hubs = any(own.hub for own in model.case.devices.values())

    def reach(window: Window) -> Reach:
        if has_hubs:  # the grid's prices are for what the hubs' meters leave
            return window.supply, window.most_import
        return window.position_reach if may_deviate else window.reach[name]

    if model.intraday and may_deviate:
        position = model.power(lambda w: w.planned(f"{name}.position"))
    else:
        sold = model.variable(0, model.power(lambda w: reach(w)[0]))
        bought = model.variable(0, model.power(lambda w: reach(w)[1]))
        position = bought - sold
        model.pay_energy(model.price(lambda w: w[name]["buy_price"]), bought)
        model.pay_energy(-model.price(lambda w: w[name]["sell_price"]), sold)
        model.never_both(sold, bought, lambda w: (*reach(w), w[name]["sell_price"] > w[name]["buy_price"]))
        if may_deviate:
            model.decide_ahead(sold, bought)
    net = position - model.common("metered") if has_hubs else position
    if may_deviate:
        short, long = model.variable(0), model.variable(0)
        net = position + short - long
        model.pay_energy(model.price(lambda w: grid.marginal_prices(w[name])[0]), short)
        model.pay_energy(-model.price(lambda w: grid.marginal_prices(w[name])[1]), long)
        model.avoid(short, long)
    if may_deviate or has_hubs:
        model.require(net <= model.power(lambda w: w.reach[name][1]), net >= -model.power(lambda w: w.reach[name][0]))
    if grid.peak_price:
        new_peaks = model.variable(0, shape=2)  # a window touches at most two months
        in_first = model.data(lambda w: w.conditions.months == w.conditions.months[0])
        paid = model.power(lambda w: _peak_paid(w, name))
        model.require(net <= paid + in_first * new_peaks[0] + (1 - in_first) * new_peaks[1])
        model.pay(model.price(lambda w: grid.peak_price, 2) @ new_peaks)
    if weight := model.case.weights.peak:
        above = model.variable(0, shape=1)
        model.require(net <= above + model.power(lambda w: w.plan.columns[name].max(initial=0) if w.plan else 0, 1))
        model.prefer(model.price(lambda w: weight, 1) @ above)
    if grid.quadratic_cost:
        model.pay_squared([net], lambda w: np.maximum(w[name]["quadratic_cost"], 0), lambda w: w.reach[name][1])
    emitted: Any = 0.0
    if grid.emission_factor:
        imported = model.variable(0)
        model.require(imported >= net)
        emitted = emitted_by(model, name, imported)
    spare = model.power(lambda w: w.reach[name][1]) - net if model.endurance else 0.0
    return Terminal(net, {"position": position} if grid.imbalance else {}, spare=spare, emitted=emitted)


def emitted_by(model: Model, name: str, power: cp.Variable) -> cp.Expression:
    return cp.multiply(model.data(lambda w: np.maximum(w[name]["emission_factor"], 0) * w.case.unit_mw), power)


def _peak_paid(window: Window, name: str) -> Floats:
    """Return the import that adds no peak charge: the month's peak so far, or one that is planned anyway."""
    state, months = window.state[name], window.conditions.months
    paid = np.where(months == state.month, state.peak, 0.0)
    if window.plan is not None:
        same_month = months[:, None] == window.plan.conditions.months
        paid = np.maximum(paid, np.where(same_month, window.plan.columns[name], 0).max(axis=1))
    return paid


def add_load(model: Model, name: str, load: Load) -> Terminal:
    demand, drawn = model.power(lambda w: w[name]["power"]), model.power(lambda w: np.maximum(w[name]["power"], 0))
    if tariff := model.case.tariff_of.get(name):
        change = cp.multiply(drawn, model.common(f"{tariff}.response"))
        demand, drawn = demand + change, drawn + change
    if load.shed_cost is None:
        return Terminal(-demand)
    shed = model.variable(0, drawn)
    model.pay_energy(model.price(lambda w: w[name]["shed_cost"]), shed)
    model.avoid(shed)
    return Terminal(shed - demand, {"shed": shed}, spare=-shed)


def add_renewable(model: Model, name: str, renewable: Renewable) -> Terminal:
    clipped: Any = 0
    if renewable.sets_reactive:
        clipped = model.power(lambda w: np.maximum(w[name]["power"] - renewable.rating, 0))
    curtailed = model.variable(clipped, model.power(lambda w: w.reach[name][1]))
    model.avoid(curtailed)
    power = model.power(lambda w: w[name]["power"]) - curtailed
    return Terminal(
        power, {"curtailed": curtailed} | inverter_reactive(model, renewable, power), spare=curtailed - clipped
    )


def add_storage(model: Model, name: str, store: Storage) -> Terminal:
    most_charge, most_discharge = store.reach({}, model.step_h)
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
    spare = model.variable(0, store.reach({}, model.step_h)[1] / model.base_power - power)
    called = model.recent(model.endurance) @ spare * (model.step_h / store.discharge_efficiency)
    model.require(energy - called >= model.power(lambda w: min(store.min_soc, w.state[name].soc) * store.capacity))
    return spare


def _limit_charge(model: Model, name: str, store: Storage, energy: cp.Variable) -> None:
    """Keep the charge within its limits. A store that starts outside them returns as fast as it can."""
    kept = store.kept(model.step_h * np.arange(1, model.steps + 1))
    hours = model.step_h * np.cumsum(kept / kept[0])
    most_charge, most_discharge = store.reach({}, model.step_h)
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
    outside = model.breach(BREACH / 100, lambda *_: "", outside_at_start, verdict="excused")
    model.require(
        energy + outside >= model.power(lambda w: np.minimum(lowest, kept * start(w) + most_gained)),
        energy - outside <= model.power(lambda w: np.maximum(highest, kept * start(w) - most_lost)),
        energy + model.breach(BREACH / 10 / model.step_h, explain) >= model.power(day_end),
    )
    if model.elastic:
        model.require(energy >= model.power(lambda w: kept * min(lowest, start(w))))
        model.require(energy <= model.power(lambda w: max(highest, start(w))))


def add_generator(model: Model, name: str, unit: Unit) -> Terminal:
    power = model.variable()
    model.decide_before_reading(power)
    model.pay_energy(model.price(lambda w: w[name]["energy_cost"]), power)
    if unit.quadratic_cost:
        model.pay_squared([power], lambda w: np.full(w.steps, unit.quadratic_cost), lambda w: w.reach[name][1])
    if isinstance(unit, Generator) and unit.heat_ratio:
        _sell_heat(model, name, unit, power)
    if model.committed or not unit.needs_commitment:

        def given(window: Window) -> Floats:
            return window.commitment[name]

        def changes(window: Window) -> Floats:
            return np.diff(given(window), prepend=window.state[name].on)

        on, starts, stops = (
            model.data(given),
            model.data(lambda w: changes(w) > 0),
            model.data(lambda w: changes(w) < 0),
        )
        ceiling = model.power(lambda w: given(w) * w.reach[name][1])
    else:
        on, starts, stops = commit(model, name, unit)
        model.pay(model.price(lambda w: unit.start_cost / model.base_power) @ starts)
        model.pay_energy(model.price(lambda w: unit.running_cost / model.base_power), on)
        ceiling = cp.multiply(model.power(lambda w: w.reach[name][1]), on)
    least = unit.min_power / model.base_power
    spare: Any = model.variable(0) if model.endurance else 0.0
    model.require(power >= least * on, power + spare <= ceiling)

    if unit.ramp_per_hour * model.step_h < unit.max_power:
        ramp, switching = unit.ramp_per_hour * model.step_h, unit.switching_power(model.step_h)

        def power_before(window: Window) -> float:
            # A unit on its way to a stop may be a hair above its limit, which is the solver's rounding.
            last = window.state[name].power
            limit = switching + ramp * max(round((last - switching) / ramp), 0) if ramp else switching
            return limit if math.isclose(last, limit, rel_tol=2e-5) else last

        rise = power - model.previous(power, model.power(power_before, 1))
        running = ramp / model.base_power * (on - starts)
        model.require(
            rise + spare <= running + switching / model.base_power * starts - least * stops,
            -rise <= running + switching / model.base_power * stops - least * starts,
        )
        if model.intraday:
            handover, missed = model.power(lambda w: handover_range(w, name, unit), 2), model.variable(0, shape=1)
            model.require(power[-1] + missed >= handover[0], power[-1] - missed <= handover[1])
            model.pay_energy(HANDOVER_PRICE, missed)
    emitted = emitted_by(model, name, power) if unit.emission_factor else 0.0
    return Terminal(power, switches={"on": on}, spare=spare, emitted=emitted)


def _sell_heat(model: Model, name: str, unit: Generator, power: cp.Variable) -> None:
    def demand(window: Window) -> Floats:
        return np.maximum(window[name]["heat_demand"], 0)

    def explain(window: Window, step: int, missing: Floats) -> str:
        return (
            f'"{name}" is heat_led, and cannot follow its heat_demand at {window.time(step)}: '
            f"{missing * model.base_power:.4g} {model.case.power_unit} of its power are missing; raise its ramp, or "
            "give that power somewhere to go"
        )

    if unit.heat_price:
        sold = model.variable(0, model.power(demand) if unit.heat_demand else None)
        model.require(sold <= unit.heat_ratio * power)
        model.pay_energy(-model.price(lambda w: np.maximum(w[name]["heat_price"], 0)), sold)
    if unit.heat_led:
        needed = model.power(lambda w: np.minimum(demand(w) / unit.heat_ratio, unit.max_power))
        model.require(power + model.breach(BREACH / 10, explain) >= needed)


def commit(model: Model, name: str, unit: Switched) -> tuple[cp.Expression, ...]:
    """Return when a device is on, starts and stops, within its least times."""
    was_on = model.data(lambda w: w.state[name].on, 1)
    on, starts, stops = model.binary(), model.variable(0), model.variable(0)
    model.decide_ahead(on, starts, stops)

    def still_owed(window: Window, state: bool) -> Any:
        now = window.state[name]
        return np.arange(model.steps) < (unit.steps_owed(state, now.hours, model.step_h) if now.on == state else 0)

    model.require(
        on - model.previous(on, was_on) == starts - stops,
        model.recent(unit.steps_owed(True, 0, model.step_h)) @ starts + model.data(lambda w: still_owed(w, True)) <= on,
        model.recent(unit.steps_owed(False, 0, model.step_h)) @ stops + model.data(lambda w: still_owed(w, False))
        <= 1 - on,
    )
    return on, starts, stops
