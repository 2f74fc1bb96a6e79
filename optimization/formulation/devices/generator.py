"""Generators in the program: commitment, ramps and heat."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from gridcore.base.arrays import Floats
from gridcore.base.columns import Quantity
from gridcore.devices import CallState, Generator, GeneratorState, Switched, Unit
from optimization.formulation.devices.emissions import emitted_by
from optimization.formulation.devices.registry import formulation
from optimization.formulation.devices.terminal import Terminal
from optimization.formulation.model import VIOLATION_PRICE, Model
from optimization.formulation.terminal_value import HANDOVER_PRICE, handover_range
from optimization.formulation.window import FEED, Window


class _Commitment(NamedTuple):
    """For each step, 1 if a unit runs, starts and stops, and its most power in the model's unit."""

    on: cp.Expression
    starts: cp.Expression
    stops: cp.Expression
    ceiling: cp.Expression


@formulation(Generator)
def add_generator(model: Model, name: str, unit: Generator) -> Terminal:
    return add_unit(model, name, unit, partial(_sell_heat, model, name, unit) if unit.heat_ratio else None)


def add_unit(
    model: Model, name: str, unit: Unit, add_byproducts: Callable[[cp.Variable], None] | None = None
) -> Terminal:
    """Add what generators and converters share: their output with its costs, commitment and ramps."""
    power = model.variable()
    model.decide_before_reading(power)
    model.pay_energy(model.price(lambda w: w[name]["energy_cost"]), power)
    if unit.quadratic_cost:
        model.pay_squared(
            [power], lambda w: np.full(w.steps, unit.quadratic_cost), lambda w: w.power_bounds[name][FEED]
        )
    if add_byproducts:
        add_byproducts(power)
    commitment = _commitment(model, name, unit)
    spare: Any = model.variable(0) if model.shape.endurance else 0.0
    model.require(power >= unit.min_power / model.base_power * commitment.on, power + spare <= commitment.ceiling)
    if unit.ramp_per_hour * model.step_h < unit.max_power:
        _limit_ramps(model, name, unit, power, spare, commitment)
    emitted = emitted_by(model, name, power) if unit.emission_factor else 0.0
    return Terminal(power, switches={Quantity.ON: commitment.on}, spare=spare, emitted=emitted, follows_meter=True)


def _commitment(model: Model, name: str, unit: Unit) -> _Commitment:
    """Return a unit's commitment: given, chosen, or given at first and then chosen in fractions."""

    def given(window: Window) -> Floats:
        return window.commitment[name]

    def changes(window: Window) -> Floats:
        return np.diff(given(window), prepend=GeneratorState.of(window.state, name).on)

    shape = model.shape
    if shape.commitment == "all" or shape.committed or not unit.needs_commitment:
        return _Commitment(
            on=model.data(given),
            starts=model.data(lambda w: np.maximum(changes(w), 0)),
            stops=model.data(lambda w: np.maximum(-changes(w), 0)),
            ceiling=model.power(lambda w: given(w) * w.power_bounds[name][FEED]),
        )
    if shape.commitment == "some":
        on = model.variable(
            model.data(lambda w: np.where(w.is_given, given(w), 0)),
            model.data(lambda w: np.where(w.is_given, given(w), 1)),
        )
        starts = model.variable(0, model.data(lambda w: np.where(w.is_given, np.maximum(changes(w), 0), 1)))
        stops = model.variable(0)
        model.require(
            on - model.previous(on, model.data(lambda w: GeneratorState.of(w.state, name).on, 1)) == starts - stops
        )
    else:
        on, starts, stops = commit(model, name, unit, GeneratorState)
    model.pay(model.price(lambda w: unit.start_cost / model.base_power) @ starts)
    model.pay_energy(model.price(lambda w: unit.running_cost / model.base_power), on)
    return _Commitment(on, starts, stops, cp.multiply(model.power(lambda w: w.power_bounds[name][FEED]), on))


def _limit_ramps(model: Model, name: str, unit: Unit, power: cp.Variable, spare: Any, commitment: _Commitment) -> None:
    on, starts, stops, _ = commitment
    ramp, switching = unit.ramp_per_hour * model.step_h, unit.switching_power(model.step_h)
    least = unit.min_power / model.base_power

    def power_before(window: Window) -> float:
        # A unit on its way to a stop may be a hair above its limit, which is the solver's rounding.
        last = GeneratorState.of(window.state, name).power
        limit = switching + ramp * max(round((last - switching) / ramp), 0) if ramp else switching
        return limit if math.isclose(last, limit, rel_tol=2e-5) else last

    def block_allowance(window: Window) -> Floats:
        """Return what the mean of a block may change beyond one step's ramp: anything, beside a start or a stop."""
        hours = np.asarray(window.hours)
        apart_h = np.maximum((hours + np.append(model.step_h, hours[:-1])) / 2 - model.step_h, 0)
        changes = np.diff(window.commitment[name], prepend=GeneratorState.of(window.state, name).on) != 0
        is_switching = (np.convolve(changes, np.ones(3))[1:-1] > 0) | ~window.is_given
        return np.where(is_switching & (apart_h > 0), window.power_bounds[name][FEED], unit.ramp_per_hour * apart_h)

    rise = power - model.previous(power, model.power(power_before, 1))
    running = ramp / model.base_power * (on - starts)
    if model.shape.has_blocks:
        running = running + model.power(block_allowance)
    model.require(
        rise + spare <= running + switching / model.base_power * starts - least * stops,
        -rise <= running + switching / model.base_power * stops - least * starts,
    )
    if model.shape.terminal == "plan":
        handover, missed = model.power(lambda w: handover_range(w, name, unit), 2), model.variable(0, shape=1)
        model.require(power[-1] + missed >= handover[0], power[-1] - missed <= handover[1])
        model.pay_energy(model.data(lambda w: HANDOVER_PRICE * (w.price_scale.highest / w.price_level), 1), missed)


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
        model.pay_energy(model.price(lambda w: -np.maximum(w[name]["heat_price"], 0)), sold)
    if unit.heat_led:
        needed = model.power(lambda w: np.minimum(demand(w) / unit.heat_ratio, unit.max_power))
        model.require(power + model.violation(VIOLATION_PRICE / 10, explain) >= needed)


def commit(
    model: Model, name: str, unit: Switched, state_type: type[GeneratorState | CallState]
) -> tuple[cp.Expression, ...]:
    """Return when a device is on, starts and stops, within its least times."""
    was_on = model.data(lambda w: state_type.of(w.state, name).on, 1)
    on, starts, stops = model.binary(), model.variable(0), model.variable(0)
    model.decide_ahead(on, starts, stops)

    def still_owed(window: Window, state: bool) -> Any:
        now = state_type.of(window.state, name)
        return np.arange(model.steps) < (unit.steps_owed(state, now.hours, model.step_h) if now.on == state else 0)

    model.require(
        on - model.previous(on, was_on) == starts - stops,
        model.recent(unit.steps_owed(True, 0, model.step_h)) @ starts + model.data(lambda w: still_owed(w, True)) <= on,
        model.recent(unit.steps_owed(False, 0, model.step_h)) @ stops + model.data(lambda w: still_owed(w, False))
        <= 1 - on,
    )
    return on, starts, stops
