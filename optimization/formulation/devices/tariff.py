"""A tariff's prices, and how its loads respond to them."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np

from gridcore.base.arrays import Floats
from gridcore.base.columns import Quantity
from gridcore.devices import Tariff
from optimization.formulation.devices.registry import formulation
from optimization.formulation.devices.terminal import Terminal
from optimization.formulation.model import VIOLATION_PRICE, Model
from optimization.formulation.window import Window


@formulation(Tariff)
def add_tariff(model: Model, name: str, tariff: Tariff) -> Terminal:
    """Model price-based demand response: a tariff's prices, and the share by which they change its loads.

    The prices are the plan's, or the stated ones, or else chosen here. Without a plan, the customers' benefit from
    what they draw is part of the cost. A `swing_weight` prices the gap between each day's peak and valley.
    """
    response = model.common(Quantity.RESPONSE.of(name))
    customers = tariff.customers(model.case.devices)

    def usual(window: Window) -> Floats:
        """Return the customers' demand at the base price."""
        return np.maximum([window[load]["power"] for load in customers], 0).sum(axis=0)

    def given(window: Window) -> Floats:
        """Return the response to the stated prices."""
        change = window[name]["price"] / window[name]["base_price"] - 1
        return np.maximum(window.response_matrix(name) @ change, -1)

    if model.shape.follows_plan:
        price = model.data(lambda w: np.where(w.is_given, w.planned(Quantity.PRICE.of(name)), w[name]["base_price"]))
        model.require(response == model.data(lambda w: w.planned(Quantity.RESPONSE.of(name))))
    elif tariff.price:
        price = model.data(lambda w: w[name]["price"])
        model.require(response == model.data(given))
    else:
        price = _design(model, name, tariff, usual)
    change = cp.multiply(model.power(usual), response)
    if not model.shape.follows_plan:

        def curvature(window: Window) -> Floats:
            """Return the benefit that customers lose with the square of a change in their power."""
            self_elasticity, demand = np.diag(window.response_matrix(name)), usual(window)
            return np.divide(
                window[name]["base_price"], -2 * self_elasticity * demand, out=0 * self_elasticity, where=demand > 0
            )

        model.pay_energy(model.price(lambda w: -w[name]["base_price"] * usual(w) / model.base_power), response)
        model.pay_squared([change, -change], curvature, lambda w: usual(w) * w.widest_response(name))
    if tariff.swing_weight:
        demand = model.power(usual) + change
        for day in model.days:
            highest, lowest = model.variable(shape=1), model.variable(shape=1)
            model.require(demand[day] <= highest, demand[day] >= lowest)
            model.prefer(model.price(lambda w: tariff.swing_weight, 1) @ (highest - lowest))
    return Terminal(model.nothing, ratios={"price": price, "response": response})


def _design(model: Model, name: str, tariff: Tariff, usual: Callable[[Window], Floats]) -> cp.Expression:
    """Return the prices, which are chosen for each block of each day as shares of `max_price`."""
    assert tariff.min_price is not None and tariff.max_price is not None
    response, top = model.common(Quantity.RESPONSE.of(name)), tariff.max_price
    day_numbers = np.concatenate([np.full(day.stop - day.start, number) for number, day in enumerate(model.days)])
    shape = (model.steps, tariff.blocks * len(model.days))
    chosen = model.variable(tariff.min_price / top, 1, shape[1])
    # Of each step's price, as a share of its base price.
    change = model.variable()
    model.decide_ahead(chosen)

    def blocks(window: Window) -> Floats:
        """Return (steps, blocks of all days): 1 where a step lies in a block."""
        return (window[name]["block"].round() + tariff.blocks * day_numbers)[:, None] == np.arange(shape[1])

    def relative(window: Window) -> Floats:
        return blocks(window) * top / window[name]["base_price"][:, None]

    def matrix(window: Window) -> Floats:
        return window.response_matrix(name)

    model.require(
        change == model.data(relative, shape) @ chosen - 1,
        response
        == model.data(lambda w: matrix(w) @ relative(w), shape) @ chosen - model.data(lambda w: matrix(w).sum(1)),
        response >= -1,
    )

    def shares(amounts: Floats) -> Floats:
        """Return each step's share of its day's total."""
        return np.concatenate([amounts[day] / (amounts[day].sum() or 1) for day in model.days])

    def bills(window: Window) -> Floats:
        return shares(window[name]["base_price"] * usual(window))

    def second_order(window: Window) -> Floats:
        """Return a bound on the part of the bill that is the product of two changes, for each unit of one."""
        weighted = bills(window)[:, None] * matrix(window)
        cross = np.abs(weighted - np.diag(np.diag(weighted)))
        most = np.diag(weighted) + (cross.sum(axis=0) + cross.sum(axis=1)) / 2
        return np.maximum(most, 0) * tariff.widest_change(window[name])

    def limit(amounts: cp.Expression, most: float, key: str) -> None:
        """Keep each day's sum of the steps' amounts at most so high."""

        def explain(window: Window, *_: object) -> str:
            return f'no prices of "{name}" between min_price and max_price meet its {key} from {window.time(0)}'

        excess = model.nothing + model.violation(VIOLATION_PRICE, explain)
        model.require(*(cp.sum(amounts[day]) - most <= cp.sum(excess[day]) for day in model.days))

    if tariff.max_bill is not None:
        size = model.variable(change)
        model.require(size >= -change)
        rise = cp.multiply(model.data(bills), change + response) + cp.multiply(model.data(second_order), size)
        limit(rise, tariff.max_bill - 1, "max_bill")
    energies = model.data(lambda w: shares(usual(w)))
    if tariff.max_change is not None:
        size = model.variable(response)
        model.require(size >= -response)
        limit(cp.multiply(energies, size), tariff.max_change, "max_change")
    if tariff.keep_energy:
        limit(cp.multiply(energies, response), 0, "keep_energy")
        limit(-cp.multiply(energies, response), 0, "keep_energy")
    return top * model.data(blocks, shape) @ chosen
