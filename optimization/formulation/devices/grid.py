"""The grid in the program: buying, selling, imbalance, and the charges by billing period."""

from typing import Any

import cvxpy as cp
import numpy as np

from gridcore.base.columns import Quantity
from gridcore.cases.case import Case
from gridcore.devices import Grid, PowerBounds
from optimization.formulation.devices.demand_charges import charge_peaks
from optimization.formulation.devices.emissions import emitted_by
from optimization.formulation.devices.netting import charge_netted
from optimization.formulation.devices.registry import formulation
from optimization.formulation.devices.terminal import Terminal
from optimization.formulation.devices.tiers import charge_tiers, give_discount
from optimization.formulation.devices.totals import pay_anyway
from optimization.formulation.model import TIE, Model
from optimization.formulation.window import DRAW, FEED, Window

#: The names of the rows that hold the first step's unmetered power at 0, from above and from below.
UNMETERED_ROWS = "unmetered import", "unmetered export"


@formulation(Grid)
def add_grid(model: Model, name: str, grid: Grid) -> Terminal:
    shape = model.shape
    # With one scenario a day ahead, imbalance is never cheaper than trading, so the position is the expected flow.
    may_deviate = grid.imbalance is not None and (shape.follows_plan or shape.uncertain)
    has_hubs = any(device.hub for device in model.case.devices.values())

    position = _position(model, name, may_deviate=may_deviate, has_hubs=has_hubs)
    net = position - model.common("metered") if has_hubs else position
    if may_deviate:
        short, long = model.variable(0), model.variable(0)
        net = position + short - long
        model.pay_energy(model.price(lambda w: grid.marginal_prices(w[name])[0]), short)
        model.pay_energy(model.price(lambda w: -grid.marginal_prices(w[name])[1]), long)
        model.avoid(short, long)
        _prefer_the_meter(model, short + long)
    if may_deviate or has_hubs:
        model.require(
            net <= model.power(lambda w: w.power_bounds[name][FEED]),
            net >= -model.power(lambda w: w.power_bounds[name][DRAW]),
        )
    powers = {Quantity.POSITION.value: position} if grid.imbalance else {}
    powers |= _charge_periods(model, name, grid, net)
    if model.case.weights.peak:
        _weigh_daily_peaks(model, name, net)

    unmetered = None
    if shape.has_bands:
        unmetered = model.variable(shape=1)
        model.require(unmetered <= 0, name=UNMETERED_ROWS[0])
        model.require(unmetered >= 0, name=UNMETERED_ROWS[1])
        net = net + np.eye(model.steps, 1) @ unmetered
    if grid.quadratic_cost:
        model.pay_squared(
            [net], lambda w: np.maximum(w[name]["quadratic_cost"], 0), lambda w: w.power_bounds[name][FEED]
        )
    emitted: Any = 0.0
    if grid.emission_factor:
        imported = model.variable(0)
        model.require(imported >= net)
        emitted = emitted_by(model, name, imported)
    spare = model.power(lambda w: w.power_bounds[name][FEED]) - net if shape.endurance else 0.0
    return Terminal(net, powers, spare=spare, emitted=emitted, unmetered=unmetered)


def _position(model: Model, name: str, *, may_deviate: bool, has_hubs: bool) -> cp.Expression:
    """Return the import that is traded at the buy and sell prices, and pay for what the plan has not yet traded."""
    is_given = may_deviate and model.shape.follows_plan
    given = model.power(lambda w: w.planned(Quantity.POSITION.of(name))) if is_given else None
    if given is not None and model.shape.given == "all":
        return given

    def bounds(window: Window) -> PowerBounds:
        if has_hubs:  # the grid's prices are for what the hubs' meters leave
            return window.supply, window.most_import
        if is_given:
            most_sold, most_bought = window.power_bounds[name]
            return np.where(window.is_given, 0, most_sold), np.where(window.is_given, 0, most_bought)
        return window.position_bounds if may_deviate else window.power_bounds[name]

    sold = model.variable(0, model.power(lambda w: bounds(w)[DRAW]))
    bought = model.variable(0, model.power(lambda w: bounds(w)[FEED]))
    if not model.case.billing.grid.netting:
        discount = buy_price_discount(model.case)
        model.pay_energy(model.price(lambda w: w[name]["buy_price"] + discount), bought)
        model.pay_energy(model.price(lambda w: -w[name]["sell_price"]), sold)
        model.never_both(sold, bought, lambda w: (*bounds(w), w[name]["sell_price"] > w[name]["buy_price"] + discount))
    _prefer_the_meter(model, sold + bought)
    if given is not None:  # later days are traded once more is known, so each scenario has its own position
        return given + bought - sold
    if may_deviate:
        model.decide_ahead(sold, bought)
    return bought - sold


def _prefer_the_meter(model: Model, exchange: cp.Expression) -> None:
    """With bands, settle ties as following the meter would: exchange less with the grid, and that as late as can be."""
    if model.shape.has_bands:
        model.pay_energy(model.data(lambda _: TIE * np.linspace(12, 6, model.steps)), exchange)


def _charge_periods(model: Model, name: str, grid: Grid, net: cp.Expression) -> dict[str, cp.Expression]:
    """Pay for the parts of the tariff that span steps, and return the levels at which demand charges hold the peak."""
    imported = None
    if grid.tiers or not all(charge.is_plain for charge in grid.charges):
        imported = model.variable(0)
        model.require(imported >= net)
        if grid.tiers:
            charge_tiers(model, name, grid.tiers, imported)
    if grid.surcharges[0] and not buy_price_discount(model.case):
        give_discount(model, name, grid.surcharges[0], net)
    if grid.netting:
        charge_netted(model, net)
    if grid.standing_charge:
        billing = model.case.billing
        pay_anyway(model, lambda w: billing.standing_cost((w.step_conditions or w.conditions).values[name]).sum())
    return charge_peaks(model, net, imported)


def buy_price_discount(case: Case) -> float:
    """Return the tiers' lowest surcharge if what is bought is the import. It then needs no binaries of its own."""
    assert case.grid is not None
    grid = case.grid[1]
    has_hubs = any(device.hub for device in case.devices.values())
    return 0.0 if grid.imbalance or grid.netting or has_hubs else grid.surcharges[0]


def _weigh_daily_peaks(model: Model, name: str, net: cp.Expression) -> None:
    """Weigh each day's highest import, beyond that of a plan that is being followed."""
    weight = model.case.weights.peak
    for day in model.days:
        above = model.variable(0, shape=1)
        planned = model.power(lambda w: w.plan.columns[name].max(initial=0) if w.plan and w.given_steps else 0, 1)
        model.require(net[day] <= above + planned)
        model.prefer(model.price(lambda w: weight, 1) @ above)
