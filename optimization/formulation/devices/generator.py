"""Generators in the program: commitment, ramps and heat."""

import math
from typing import Any

import cvxpy as cp
import numpy as np

from gridcore.base.arrays import Floats
from gridcore.devices import Generator, Switched, Unit
from optimization.formulation.devices.emissions import emitted_by
from optimization.formulation.devices.registry import formulation
from optimization.formulation.devices.terminal import Terminal
from optimization.formulation.model import VIOLATION_PRICE, Model
from optimization.formulation.terminal_value import HANDOVER_PRICE, handover_range
from optimization.formulation.window import Window


@formulation(Generator)
def add_generator(model: Model, name: str, unit: Unit) -> Terminal:
    power = model.variable()
    model.decide_before_reading(power)
    model.pay_energy(model.price(lambda w: w[name]["energy_cost"]), power)
    if unit.quadratic_cost:
        model.pay_squared([power], lambda w: np.full(w.steps, unit.quadratic_cost), lambda w: w.power_bounds[name][1])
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
        ceiling = model.power(lambda w: given(w) * w.power_bounds[name][1])
    else:
        on, starts, stops = commit(model, name, unit)
        model.pay(model.price(lambda w: unit.start_cost / model.base_power) @ starts)
        model.pay_energy(model.price(lambda w: unit.running_cost / model.base_power), on)
        ceiling = cp.multiply(model.power(lambda w: w.power_bounds[name][1]), on)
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
        model.require(power + model.violation(VIOLATION_PRICE / 10, explain) >= needed)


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
