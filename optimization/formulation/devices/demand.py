"""Flexible demand in the program: what shiftable loads share, appliances, and interruptible contracts."""

import math
from collections.abc import Callable

import cvxpy as cp
import numpy as np

from gridcore.base.arrays import Bools, Floats
from gridcore.base.columns import Quantity
from gridcore.devices import Appliance, CallState, Interruptible, ShiftableLoad, ShiftableLoadState
from gridcore.simulation.devices.demand import ApplianceModel, InterruptibleModel, owed_at_start
from optimization.formulation.devices.generator import commit
from optimization.formulation.devices.registry import formulation
from optimization.formulation.devices.terminal import Terminal
from optimization.formulation.model import TIE, VIOLATION_PRICE, Getter, Model
from optimization.formulation.terminal_value import deferral_price, energy_prices, later_prices
from optimization.formulation.window import Window

#: Times that are more hours than this from the usual one are equally good, or a tie would cost real money.
_FARTHEST_H = 30


def owe(
    model: Model, name: str, load: ShiftableLoad, falling_due: Getter, returned: cp.Expression | float = 0.0
) -> tuple[cp.Variable, cp.Variable]:
    """Return the power that a shiftable load draws, and the energy that it is owed after each step.

    That energy rises by what is `falling_due` and by the power that is `returned`, falls with what the load draws, and
    never exceeds what the remaining steps of its time window can deliver.
    """
    step_h, most = model.step_h, load.most_power(model.step_h)

    def explain(window: Window, step: int, missing: Floats) -> str:
        return (
            f'"{name}" cannot finish in time: it is {missing * model.base_power * step_h:.4g} {model.case.power_unit}h '
            f"short in the step at {window.time(step)}; give it more time, or raise the supply"
        )

    drawn = model.variable(0, model.power(lambda w: w[name]["most"]))
    owed = model.variable(model.power(lambda w: w[name]["left"] * step_h * load.least_power))
    missed = model.violation(VIOLATION_PRICE / 10, explain)
    # A block that only fills up the window delivers nothing, or it would overshoot a job that has just ended.
    delivered = model.by_length(lambda hours: hours * (hours >= step_h), drawn + missed - returned)
    model.require(
        owed == model.previous(owed, np.zeros(1)) + model.power(falling_due) - delivered,
        owed <= model.power(lambda w: w[name]["left"] * step_h * most),
        drawn + missed >= model.power(lambda w: w[name]["most"] / most * load.least_power),
    )
    return drawn, owed


@formulation(Appliance)
def add_appliance(model: Model, name: str, load: Appliance) -> Terminal:
    """Model an appliance. A switched one is at full power or off, and follows the plan where one is given."""
    if not load.drawn_energy:
        return Terminal(-model.power(lambda w: w[name]["most"]))
    most = load.most_power(model.step_h)

    def first_owed(window: Window) -> float:
        first_step = {key: row[0] for key, row in window[name].items()}
        return float(owed_at_start(ShiftableLoadState.of(window.state, name).owed, first_step))

    def falling_due(window: Window) -> Floats:
        return window.once(f"due of {name}", lambda: np.append(first_owed(window), window[name]["need"][1:]))

    drawn, owed = owe(model, name, load, falling_due)
    switches, starts = {}, None
    if not load.is_switched:
        model.decide_before_reading(drawn)
    elif model.shape.commitment == "some":
        model.require(
            drawn >= model.power(lambda w: -w.followed(ApplianceModel, name, later=0)),
            drawn <= model.power(lambda w: -w.followed(ApplianceModel, name, later=-most)),
        )
        switches["on"] = drawn * (model.base_power / most)
    elif model.shape.commitment == "all":
        model.require(drawn == model.power(lambda w: -w.followed(ApplianceModel, name)))
        switches["on"] = model.data(lambda w: w.followed(ApplianceModel, Quantity.ON.of(name)))
    else:
        switches["on"], starts = _switch(model, name, load, first_owed)
        model.require(drawn == most / model.base_power * switches["on"])
    value_the_rest(model, name, load, owed, starts)
    weigh_discomfort(model, name, load, drawn)
    return Terminal(-drawn, {"owed": owed}, switches, follows_meter=not load.is_switched)


def _switch(
    model: Model, name: str, load: ShiftableLoad, first_owed: Callable[[Window], float]
) -> tuple[cp.Expression, cp.Variable | None]:
    """Return when the load is on and, if its runs may not break, when they start."""
    length = load.run_steps(model.step_h)
    chosen = model.binary()
    model.decide_ahead(chosen)
    if not load.is_unbroken:
        return chosen, None

    def still_running(window: Window) -> Bools:
        steps = round(first_owed(window) / load.drawn_energy * length)
        return np.arange(model.steps) < (steps if steps < length else 0)

    model.require(chosen <= model.data(lambda w: (w[name]["most"] > 0) & (w[name]["left"] > length - 1.5)))
    return model.recent(length) @ chosen + model.data(still_running), chosen


def keep_to_the_plan(model: Model, owed: cp.Expression, planned: Getter) -> None:
    """Put a price on how far the energy that is owed at the window's end, of shape (1,), is from the plan's."""
    behind, ahead = model.variable(0, shape=1), model.variable(0, shape=1)
    model.require(owed == model.power(planned, 1) + behind - ahead)
    prices = model.price(energy_prices, 2)
    model.pay((prices[0] + TIE) * behind[0] - (prices[1] - TIE) * ahead[0])


def value_the_rest(model: Model, name: str, load: ShiftableLoad, owed: cp.Variable, starts: cp.Variable | None) -> None:
    """Put a price on the energy that is still owed at the window's end.

    If a time window runs past midnight and the plan ends here, the steps after it are priced by `later_prices`.
    """
    step_h, most = model.step_h, load.most_power(model.step_h)
    if model.shape.terminal in ("prices", "bill"):
        # Where it costs the same, the load is served now.
        model.prefer((model.price(deferral_price, 1) + TIE) @ owed[-1:])
        return
    if model.shape.terminal == "plan":
        keep_to_the_plan(model, owed[-1:], lambda w: w.planned(Quantity.OWED.of(name))[-1])
    after_midnight = max(span.stop for span in load.spans) - 1440
    if after_midnight <= 0:
        return
    slots = math.ceil((after_midnight / 60 + 1) / step_h)  # the clock may be set back

    def left(window: Window) -> int:
        """Return how many steps of the load's time window lie after the end."""
        return min(round(window[name]["left"][-1]), slots)

    def slot_prices(window: Window) -> Floats:
        """Return the price of energy, with the discomfort, in each step after the end."""
        if not window.ends_the_plan:
            return np.zeros(slots)
        # The usual time lies before these steps, or else at most as far from them as from the window's last.
        distance = window[name]["distance"][-2:]
        is_nearing = len(distance) > 1 and distance[1] < distance[0]
        hours = np.abs(distance[-1] + (-1 if is_nearing else 1) * step_h * np.arange(1, slots + 1))
        weight = 0 if load.spreads_out else window.case.weights.discomfort * load.discomfort / load.drawn_energy
        # Where it costs the same, the load waits: each day then holds one night's work.
        return later_prices(window, slots) + weight * hours - 10 * TIE * window.price_level

    if starts is None:
        later = model.variable(0, model.power(lambda w: most * (np.arange(slots) < left(w)), slots), slots)
        model.require(later >= model.power(lambda w: load.least_power * (np.arange(slots) < left(w)), slots))
        model.require(
            step_h * cp.sum(later) >= owed[-1],
            step_h * cp.sum(later)
            <= owed[-1] + model.data(lambda w: not w.ends_the_plan, 1) * slots * step_h * most / model.base_power,
        )
        model.prefer(step_h * model.price(slot_prices, slots) @ later)
        return
    length = load.run_steps(model.step_h)

    def best_run(window: Window) -> float:
        """Return the mean price of the cheapest unbroken run after the end."""
        prices = slot_prices(window)[: left(window)]
        return float(np.convolve(prices, np.ones(length), "valid").min()) / length if len(prices) >= length else 0.0

    def overrun(window: Window) -> Floats:
        """Return what the part after the window costs beyond the best run's price, for each start."""
        extra = np.append(0, np.cumsum(slot_prices(window) - best_run(window)))
        return (
            extra[np.clip(np.arange(model.steps) + length - model.steps, 0, slots)] * step_h * most / model.base_power
        )

    model.prefer(model.price(best_run, 1) @ owed[-1:] + model.price(overrun) @ starts)


def weigh_discomfort(model: Model, name: str, load: ShiftableLoad, drawn: cp.Variable) -> None:
    """Add the discomfort of running away from the usual time, or for a flexible load, above an even power."""
    weight, step_h = model.case.weights.discomfort * load.discomfort, model.step_h
    if load.spreads_out:
        even = model.power(lambda w: w[name]["unstarted"] / (w[name]["left"] + 1) / step_h)
        moved = model.variable(0)
        model.require(moved >= drawn - even)
        model.avoid(moved)
        model.prefer(model.price(lambda w: weight * w.hours / load.most_power(step_h)) @ moved)
        return
    # Among equal times, the usual one is best. An hour counts less than the preference for waiting.
    model.pay_energy(model.data(lambda w: np.minimum(w[name]["distance"], _FARTHEST_H) * TIE / 4), drawn)
    model.prefer(model.price(lambda w: weight * w.hours / load.drawn_energy * w[name]["distance"]) @ drawn)


@formulation(Interruptible)
def add_interruptible(model: Model, name: str, contract: Interruptible) -> Terminal:
    """Model a load that is paid to drop when it is called. It is `on` during a call.

    Calls are committed like a unit's runs, within the contract's limits on their number and length. The slow part of
    the load drops over a call's first steps. Where a plan is given, its calls are followed.
    """

    def demand(window: Window) -> Floats:
        return np.maximum(window[name]["power"], 0)

    if model.shape.follows_plan:
        on = model.data(lambda w: w.followed(InterruptibleModel, Quantity.ON.of(name), later=0))
        power = model.power(lambda w: np.where(w.is_given, w.followed(InterruptibleModel, name), -demand(w)))
        return Terminal(power, switches={"on": on})
    on, starts, stops = commit(model, name, contract, CallState)
    in_a_call, in_a_day = contract.most_steps(model.case.step)

    def age(window: Window) -> float:
        """Return for how many steps a call has been in force at the window's start."""
        state = CallState.of(window.state, name)
        return round(min(state.hours / model.step_h, 1e6)) if state.on else math.inf

    today, *later_days = model.days
    if (max_calls := contract.max_calls) is not None:
        model.require(
            cp.sum(starts[today]) <= model.data(lambda w: max(max_calls - CallState.of(w.state, name).calls, 0), 1)
        )
        model.require(*(cp.sum(starts[day]) <= max_calls for day in later_days))
    if in_a_day < math.inf:
        left = model.data(lambda w: max(in_a_day - round(CallState.of(w.state, name).hours_today / model.step_h), 0), 1)
        model.require(cp.sum(on[today]) <= left, *(cp.sum(on[day]) <= in_a_day for day in later_days))
    if in_a_call < math.inf:
        still_allowed = model.data(lambda w: np.arange(model.steps) + age(w) < in_a_call)
        model.require(on <= model.recent(int(in_a_call)) @ starts + still_allowed)
    # Each of `aged` is 1 where a call has been in force for exactly so many steps.
    lags, aged = contract.lags(model.step_h), [starts]
    for steps in range(1, len(lags)):
        before = model.previous(aged[-1], model.data(lambda w, steps=steps: age(w) == steps, 1))  # type: ignore[misc]
        if steps < contract.steps_owed(True, 0, model.step_h):
            aged.append(before)
            continue
        aged.append(model.variable(0, before))
        model.require(aged[-1] >= before - stops, sum(aged) <= on)
    drawn_share = model.variable()
    model.require(drawn_share == 1 - on + sum(lag * is_that_old for lag, is_that_old in zip(lags, aged, strict=False)))

    model.pay_energy(
        model.price(lambda w: contract.pay_factor * w[name]["base_price"] * demand(w) / model.base_power), on
    )
    return Terminal(-cp.multiply(model.power(demand), drawn_share), switches={"on": on})
