"""Electric vehicles in the program: their stays, the charger's least power, and discharging.

A vehicle's charge is counted as the energy that it is `owed`, which is what it must still draw to reach its target.
"""

from typing import Any

import cvxpy as cp
import numpy as np

from gridcore.base.arrays import Bools, Floats, Ints
from gridcore.base.clock import DAY
from gridcore.base.columns import Quantity
from gridcore.devices import Vehicle, VehicleState
from gridcore.simulation.devices.demand import owed_at_start
from optimization.formulation.devices.demand import keep_to_the_plan, owe, value_the_rest, weigh_discomfort
from optimization.formulation.devices.grid_bans import ban_from_the_grid
from optimization.formulation.devices.registry import formulation
from optimization.formulation.devices.terminal import Terminal
from optimization.formulation.model import PRESSING, TIE, VIOLATION_PRICE, Model
from optimization.formulation.terminal_value import HANDOVER_PRICE, import_room, later_prices, later_room
from optimization.formulation.window import FEED, Window

#: Of a stay that goes on after a window, so much is looked at.
_LONGEST_OUTLOOK = 31 * DAY
#: The weight of a cost that only keeps a helping variable at its bound. It is below all other ties.
_SLIGHT = 0.05


class _Stays:
    """A vehicle's stays within a window. Arrays have a value for each step, and energies are in the case's unit."""

    def __init__(self, window: Window, name: str, car: Vehicle) -> None:
        values, step_h = (window.step_conditions or window.conditions).values[name], window.case.step_h
        state, is_here = VehicleState.of(window.state, name), values["most"] > 0
        leaves = is_here & (values["left"] < 0.5)
        number: Ints = np.cumsum(leaves) - leaves
        due = np.append(owed_at_start(state.owed, {key: row[0] for key, row in values.items()}), values["need"][1:])
        #: What a measured charge is above the target, as energy that was drawn.
        self.excess = 0.0
        if state.soc is not None and car.capacity and is_here.any():
            due[is_here.argmax()], self.excess = max(car.energy_from(state.soc), 0), max(-car.energy_from(state.soc), 0)
        needed = np.bincount(number, due)[number] * is_here
        possible = np.cumsum(values["most"]) * step_h
        possible -= np.append(0, possible[leaves])[number]
        fewest_steps = np.ceil(needed / (car.max_power * step_h) - 1e-9)
        floor = car.energy_from(car.min_soc)
        blocks = window.blocks
        at_the_end = blocks.last_steps if blocks else slice(None)

        def anywhere(holds: Bools) -> Bools:
            return blocks.mean(holds.astype(float)) > 0 if blocks else holds

        #: What falls due, which is all that a stay needs in its first step.
        self.due: Floats = blocks.mean(due) * np.floor(blocks.lengths) if blocks else due
        #: Whether the stay is the one that the state describes.
        self.is_first = anywhere(is_here & (number == 0))
        #: The most that it is owed if it charges up to its `min_soc` at once, and if it does not.
        self.most_owed: Floats = np.maximum(floor, needed - possible)[at_the_end]
        self.ever_owed: Floats = np.maximum(floor, needed)[at_the_end]
        #: Whether no number of whole steps between `min_power` and `max_power` delivers what the stay needs.
        self.is_uneven = anywhere(fewest_steps * car.min_power * step_h > needed * (1 + 1e-9))

    @classmethod
    def of(cls, window: Window, name: str, car: Vehicle) -> "_Stays":
        return window.once(f"stays of {name}", lambda: cls(window, name, car))


@formulation(Vehicle)
def add_vehicle(model: Model, name: str, car: Vehicle) -> Terminal:
    """Model a vehicle as a shiftable load that is owed again whatever it feeds."""
    fed, returned, excess = _discharge(model, name, car) if car.max_discharge_power else (None, 0.0, None)
    drawn, owed = owe(model, name, car, lambda w: _Stays.of(w, name, car).due, returned)
    model.decide_before_reading(drawn)
    if fed is not None and excess is not None:
        _keep_apart(model, name, car, (drawn, fed), (owed, excess))
        has_ban = bool(car.grid_bans and model.case.grid)
        if has_ban:
            ban_from_the_grid(model, name, car, drawn, fed)
        if model.shape.has_bands or not has_ban:  # else the simulator fits its power to the meter's readings
            model.decide_before_reading(fed)
    if car.min_soc or fed is not None:
        _keep_the_floor(model, name, car, owed, fed)
    if car.min_power:
        _keep_min_power(model, name, car, drawn, owed)
    if model.shape.terminal == "bill" or (car.stays is None and car.capacity is None):
        value_the_rest(model, name, car, owed, None)
    else:
        _value_the_rest_of_the_stay(model, name, car, owed, excess)
    weigh_discomfort(model, name, car, drawn)
    return Terminal(-drawn if fed is None else fed - drawn, {Quantity.OWED: owed}, drawn=drawn, follows_meter=True)


def _discharge(model: Model, name: str, car: Vehicle) -> tuple[cp.Variable, cp.Expression, cp.Variable]:
    """Return the power that it feeds, the power that it is owed for that, and what is left of a charge above target."""
    fed = model.variable(0, model.power(lambda w: car.power_bounds(w[name], model.step_h)[FEED]))
    model.pay_energy(model.price(lambda _: car.wear_cost), fed)
    model.avoid(fed, weight=6)  # a store is used first
    from_excess, excess = model.variable(0, fed / car.round_trip), model.variable(0)
    before = model.previous(excess, model.power(lambda w: _Stays.of(w, name, car).excess, 1))
    model.require(
        excess == before - model.energy(from_excess),
        from_excess
        <= model.power(lambda w: _Stays.of(w, name, car).is_first * car.max_discharge_power / car.round_trip),
    )
    return fed, fed / car.round_trip - from_excess, excess


def _keep_apart(
    model: Model,
    name: str,
    car: Vehicle,
    powers: tuple[cp.Variable, cp.Variable],
    energies: tuple[cp.Variable, cp.Variable],
) -> None:
    """It never draws while it feeds, and is owed nothing while its charge is above the target."""

    def power_limits(window: Window) -> tuple[Any, Any, Any]:
        matters = car.round_trip < 1 or car.min_power > 0
        return *car.power_bounds(window[name], model.step_h), (window[name]["most"] > 0) & matters

    def energy_limits(window: Window) -> tuple[Any, Any, Any]:
        stays = _Stays.of(window, name, car)
        return stays.ever_owed, stays.excess, stays.is_first & (stays.excess > 0)

    model.never_both(*powers, power_limits, binds_now=car.min_power > 0)
    model.never_both(*energies, energy_limits)


def _keep_the_floor(model: Model, name: str, car: Vehicle, owed: cp.Variable, fed: cp.Variable | None) -> None:
    """Keep the charge above `min_soc`. A vehicle that arrives with less gets there as fast as the supply allows."""

    def excusable(window: Window) -> Floats:
        stays = _Stays.of(window, name, car)
        return stays.ever_owed - stays.most_owed

    late = model.violation(VIOLATION_PRICE / 100, lambda *_: "", model.power(excusable), verdict="excused")
    model.require(owed <= model.power(lambda w: _Stays.of(w, name, car).most_owed) + late)
    if fed is not None and isinstance(late, cp.Variable):
        model.never_both(late, fed, lambda w: (excusable(w), car.max_discharge_power, excusable(w) > 0))


def _keep_min_power(model: Model, name: str, car: Vehicle, drawn: cp.Variable, owed: cp.Variable) -> None:
    """Let it draw nothing where it is below `min_power`, except in the step in which an uneven stay is finished."""
    step_h = model.step_h

    def least(window: Window) -> Floats:
        return window[name]["most"] * (car.min_power / car.max_power)

    def waived(window: Window) -> Floats:
        # It can finish within a block by resting in some of its steps, if the supply lets it run in the others.
        can_rest = (window.hours > step_h) & (import_room(window.case, window.conditions) >= car.min_power)
        # Where the limits cannot all be kept, a weak supply may leave a rest that no stay would have otherwise.
        return least(window) * (_Stays.of(window, name, car).is_uneven | can_rest | model.shape.soft)

    def ever_owed(window: Window) -> Floats:
        return _Stays.of(window, name, car).ever_owed

    below, forgiven = model.variable(0, model.power(least)), model.variable(0, model.power(waived))
    model.require(drawn + below + forgiven >= model.power(least))
    if model.shape.has_blocks and not model.shape.soft:
        model.require(
            below[:1] <= model.power(lambda w: car.min_power * (not w.chargers_on.get(name)), 1),
            drawn[:1] <= model.power(lambda w: car.max_power * w.chargers_on.get(name, True), 1),
        )
    model.expect_close_choices()
    model.avoid(below, weight=_SLIGHT)
    model.avoid(forgiven, weight=2 * _SLIGHT)
    model.decide_before_reading(below, forgiven)
    model.never_both(below, drawn, lambda w: (least(w), w[name]["most"], PRESSING * (least(w) > 0)), binds_now=True)
    model.never_both(forgiven, owed, lambda w: (least(w), ever_owed(w), PRESSING * (waived(w) > 0)), binds_now=True)
    if car.max_discharge_power or model.shape.soft:
        return

    def least_rest(window: Window) -> Floats:
        """Return the least energy that may be left for steps in which `min_power` is not modelled in full."""
        is_edge = np.arange(model.steps) == (len(window.blocks.edges) - 2 if window.blocks else model.steps - 1)
        is_edge[0] |= model.shape.relaxed or model.shape.has_blocks
        return (is_edge & (window[name]["left"] > 0) & ~_Stays.of(window, name, car).is_uneven) * car.min_power * step_h

    too_little = model.variable(0, model.power(least_rest))
    model.require(owed + too_little >= model.power(least_rest))
    model.avoid(too_little, weight=_SLIGHT)
    model.decide_before_reading(too_little, owed)
    model.never_both(
        too_little, owed, lambda w: (least_rest(w), ever_owed(w), PRESSING * (least_rest(w) > 0)), binds_now=True
    )


def _value_the_rest_of_the_stay(
    model: Model, name: str, car: Vehicle, owed: cp.Variable, excess: cp.Variable | None
) -> None:
    """Put a price on what is owed at the window's end: the plan's, or that of the cheapest steps until it leaves."""
    follows_plan = model.shape.terminal == "plan"

    def goes_on(window: Window) -> bool:
        return bool(_Stays.of(window, name, car).is_first[-1] and window[name]["left"][-1] > 0)

    def planned(window: Window) -> float:
        if excess is not None and goes_on(window):
            return car.energy_from(window.planned(Quantity.SOC.of(name))[-1])
        return window.planned(Quantity.OWED.of(name))[-1]

    if follows_plan:
        kept = 0.0 if excess is None else cp.multiply(model.data(goes_on, 1), excess[-1:])
        keep_to_the_plan(model, owed[-1:] - kept, planned)
    count = DAY // model.case.step + 1

    def offers(window: Window) -> Floats:
        if follows_plan and not window.ends_the_plan:
            return np.array([np.zeros(count), np.zeros(count)])
        return _later_offers(window, name, car, count)

    later = model.variable(0, shape=count)
    model.require(cp.sum(later) == owed[-1], later[:-1] <= model.power(lambda w: offers(w)[1, :-1], count - 1))
    model.prefer(model.price(lambda w: offers(w)[0], count) @ later)


def _later_offers(window: Window, name: str, car: Vehicle, count: int) -> Floats:
    """Return the cheapest prices until a vehicle leaves after the window, and the energy that it can draw at each.

    The shape is (2, `count`). The last price is for what the others have no room for.
    """
    case, offers = window.case, np.zeros((2, count))
    steps = min(round(window[name]["left"][-1]), _LONGEST_OUTLOOK // case.step)
    if not steps:
        return offers
    hours = window[name]["distance"][-1] + case.step_h * np.arange(1, steps + 1)
    discomfort = case.weights.discomfort * car.discomfort / car.drawn_energy * hours
    room = np.minimum(later_room(window, steps), car.max_power)
    prices, places = np.unique(later_prices(window, steps) + discomfort, return_inverse=True)
    energies = np.bincount(places, room * (room >= car.min_power)) * case.step_h
    cheapest = np.array([prices, energies])[:, energies > 0][:, : count - 1]
    offers[:, : cheapest.shape[1]] = cheapest
    # Where it costs the same, it waits, since a lower price may yet be published. But a day's plan does not stake the
    # end of a long stay on the guess that its last hours will be as cheap as today's.
    is_last_chance = car.stays is not None and window.terminal.by != "prices" and steps * case.step < DAY
    offers[0] += (10 if is_last_chance else -10) * TIE * window.price_level
    offers[0, -1] = prices[-1] + HANDOVER_PRICE * window.price_scale.highest
    return offers
