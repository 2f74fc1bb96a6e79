"""A tariff's prices, and how its loads respond to them."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np

from gridcore.base.arrays import Floats
from gridcore.devices import Tariff
from optimization.formulation.devices.registry import formulation
from optimization.formulation.devices.terminal import Terminal
from optimization.formulation.model import VIOLATION_PRICE, Model
from optimization.formulation.window import Window


@formulation(Tariff)
def add_tariff(model: Model, name: str, tariff: Tariff) -> Terminal:
    response, customers = model.common(f"{name}.response"), tariff.customers(model.case.devices)

    def usual(window: Window) -> Floats:
        return np.maximum([window[load]["power"] for load in customers], 0).sum(axis=0)

    def given(window: Window) -> Floats:
        change = window[name]["price"] / window[name]["base_price"] - 1
        return np.maximum(tariff.response_matrix(window[name], model.step_h) @ change, -1)

    if model.intraday:
        price = model.data(lambda w: w.planned(f"{name}.price"))
        model.require(response == model.data(lambda w: w.planned(f"{name}.response")))
    elif tariff.price:
        price = model.data(lambda w: w[name]["price"])
        model.require(response == model.data(given))
    else:
        price = _design(model, name, tariff, usual)
    change = cp.multiply(model.power(usual), response)
    if not model.intraday:

        def curvature(window: Window) -> Floats:
            own = np.diag(tariff.response_matrix(window[name], model.step_h))
            return np.divide(window[name]["base_price"], -2 * own * usual(window), out=0 * own, where=usual(window) > 0)

        model.pay_energy(-model.price(lambda w: w[name]["base_price"] * usual(w) / model.base_power), response)
        model.pay_squared([change, -change], curvature, lambda w: usual(w) * w.widest_response(name))
    if tariff.swing_weight:
        highest, lowest, demand = model.variable(shape=1), model.variable(shape=1), model.power(usual) + change
        model.require(demand <= highest, demand >= lowest)
        model.prefer(model.price(lambda w: tariff.swing_weight, 1) @ (highest - lowest))
    return Terminal(model.nothing, ratios={"price": price, "response": response})


def _design(model: Model, name: str, tariff: Tariff, usual: Callable[[Window], Floats]) -> cp.Expression:
    """Return the prices, which are chosen for each block as shares of `max_price`."""
    assert tariff.min_price is not None and tariff.max_price is not None
    response, shape, top = model.common(f"{name}.response"), (model.steps, tariff.blocks), tariff.max_price
    chosen, change = model.variable(tariff.min_price / top, 1, tariff.blocks), model.variable()
    model.decide_ahead(chosen)

    def blocks(window: Window) -> Floats:
        return window[name]["block"].round()[:, None] == np.arange(tariff.blocks)

    def relative(window: Window) -> Floats:
        return blocks(window) * top / window[name]["base_price"][:, None]

    def matrix(window: Window) -> Floats:
        return tariff.response_matrix(window[name], model.step_h)

    model.require(
        change == model.data(relative, shape) @ chosen - 1,
        response
        == model.data(lambda w: matrix(w) @ relative(w), shape) @ chosen - model.data(lambda w: matrix(w).sum(1)),
        response >= -1,
    )

    def shares(amounts: Floats) -> Floats:
        return amounts / (amounts.sum() or 1)

    def bills(window: Window) -> Floats:
        return shares(window[name]["base_price"] * usual(window))

    def second_order(window: Window) -> Floats:
        """Return a bound on the part of the bill that is the product of two changes, for each unit of one."""
        weighted = bills(window)[:, None] * matrix(window)
        cross = np.abs(weighted - np.diag(np.diag(weighted)))
        most = np.diag(weighted) + (cross.sum(axis=0) + cross.sum(axis=1)) / 2
        return np.maximum(most, 0) * tariff.widest_change(window[name])

    def limit(amount: cp.Expression, key: str) -> None:
        def explain(window: Window, *_: object) -> str:
            return f'no prices of "{name}" between min_price and max_price meet its {key} from {window.time(0)}'

        model.require(amount <= cp.sum(model.violation(VIOLATION_PRICE, explain)))

    if tariff.max_bill is not None:
        size = model.variable(change)
        model.require(size >= -change)
        limit(
            1 + model.data(bills) @ (change + response) + model.data(second_order) @ size - tariff.max_bill, "max_bill"
        )
    energies = model.data(lambda w: shares(usual(w)))
    if tariff.max_change is not None:
        size = model.variable(response)
        model.require(size >= -response)
        limit(energies @ size - tariff.max_change, "max_change")
    if tariff.keep_energy:
        limit(energies @ response, "keep_energy")
        limit(-energies @ response, "keep_energy")
    return top * model.data(blocks, shape) @ chosen
