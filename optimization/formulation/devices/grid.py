"""The grid in the program: buying, selling, imbalance and the monthly peak."""

from typing import Any

import numpy as np

from gridcore.base.arrays import Floats
from gridcore.devices import Grid, PowerBounds
from optimization.formulation.devices.emissions import emitted_by
from optimization.formulation.devices.registry import formulation
from optimization.formulation.devices.terminal import Terminal
from optimization.formulation.model import Model
from optimization.formulation.window import Window


@formulation(Grid)
def add_grid(model: Model, name: str, grid: Grid) -> Terminal:
    # With one scenario a day ahead, imbalance is never cheaper than trading, so the position is the expected flow.
    may_deviate = grid.imbalance is not None and (model.intraday or model.uncertain)
    has_hubs = any(own.hub for own in model.case.devices.values())

    def power_bounds(window: Window) -> PowerBounds:
        if has_hubs:  # the grid's prices are for what the hubs' meters leave
            return window.supply, window.most_import
        return window.position_bounds if may_deviate else window.power_bounds[name]

    if model.intraday and may_deviate:
        position = model.power(lambda w: w.planned(f"{name}.position"))
    else:
        sold = model.variable(0, model.power(lambda w: power_bounds(w)[0]))
        bought = model.variable(0, model.power(lambda w: power_bounds(w)[1]))
        position = bought - sold
        model.pay_energy(model.price(lambda w: w[name]["buy_price"]), bought)
        model.pay_energy(-model.price(lambda w: w[name]["sell_price"]), sold)
        model.never_both(sold, bought, lambda w: (*power_bounds(w), w[name]["sell_price"] > w[name]["buy_price"]))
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
        model.require(
            net <= model.power(lambda w: w.power_bounds[name][1]),
            net >= -model.power(lambda w: w.power_bounds[name][0]),
        )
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
        model.pay_squared([net], lambda w: np.maximum(w[name]["quadratic_cost"], 0), lambda w: w.power_bounds[name][1])
    emitted: Any = 0.0
    if grid.emission_factor:
        imported = model.variable(0)
        model.require(imported >= net)
        emitted = emitted_by(model, name, imported)
    spare = model.power(lambda w: w.power_bounds[name][1]) - net if model.endurance else 0.0
    return Terminal(net, {"position": position} if grid.imbalance else {}, spare=spare, emitted=emitted)


def _peak_paid(window: Window, name: str) -> Floats:
    """Return the import that adds no peak charge: the month's peak so far, or one that is planned anyway."""
    state, months = window.state[name], window.conditions.months
    paid = np.where(months == state.month, state.peak, 0.0)
    if window.plan is not None:
        same_month = months[:, None] == window.plan.conditions.months
        paid = np.maximum(paid, np.where(same_month, window.plan.columns[name], 0).max(axis=1))
    return paid
