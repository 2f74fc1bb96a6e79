"""Hubs' meters, carbon and certificate markets, and demand response in the program."""

from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from gridcore.base.arrays import Bools, Floats
from gridcore.base.columns import Quantity
from gridcore.cases.case import Case, ResponseGroup
from gridcore.devices import Carbon, Certificates, DemandResponse, Hub, Load, Market, MarketState, ResponseState
from gridcore.simulation.devices.markets import DemandResponseModel
from optimization.formulation.devices.registry import formulation
from optimization.formulation.devices.terminal import Terminal
from optimization.formulation.model import PRESSING, VIOLATION_PRICE, Model
from optimization.formulation.products import product
from optimization.formulation.window import DRAW, FEED, Window


@formulation(Hub)
def add_hub(model: Model, name: str, hub: Hub) -> Terminal:
    """Model a hub's meter, which imports or exports its devices' net power, at its own prices or by trade.

    What hubs pay each other cancels in the total cost, so their trades only have to balance in energy.
    """
    case = model.case
    members = [member for member, device in case.devices.items() if device.hub == name]
    firm_loads = [
        member
        for member, load in case.devices_of(Load).items()
        if load.hub == name and load.shed_cost is None and load.is_electric
    ]
    traders = [other for other, other_hub in case.devices_of(Hub).items() if other_hub.trade_price]
    partners = traders if name in traders else [name]

    def power_bounds(window: Window, side: int) -> Floats:
        """Return the most that the hub can import (`DRAW`) or export (`FEED`) in each step.

        The tighter this is, the less the relaxation gains by importing and exporting at once.
        """
        most = np.zeros(window.steps) + sum(window.electric_bounds[member][side] for member in members)
        if side == FEED:
            for member in firm_loads:
                tariff = case.tariff_of.get(member)
                kept = np.maximum(1 - window.widest_response(tariff), 0) if tariff else 1
                most -= kept * np.maximum(window[member]["power"], 0)
        return np.maximum(most, 0)

    def arbitrage_pays(window: Window) -> Bools:
        """Return where it would pay to pass energy through the meter."""
        buy, sell = ([window[other][key] for other in partners] for key in ("buy_price", "sell_price"))
        hub_buy, hub_sell = window[name]["buy_price"], window[name]["sell_price"]
        return (np.max(buy, axis=0) > hub_buy) | (np.min(sell, axis=0) < hub_sell) | (hub_sell > hub_buy)

    def inverse_bound(window: Window, side: int) -> Floats:
        return model.base_power / np.maximum(power_bounds(window, side), 1e-3 * model.base_power)

    imported, exported = (model.variable(0, model.power(partial(power_bounds, side=side))) for side in (DRAW, FEED))
    if len(partners) > 1:
        bought, sold = model.variable(0, imported), model.variable(0, exported)
    else:
        bought, sold = imported, exported
    model.require(exported - imported == model.common(Quantity.EXPORT.of(name)))
    shares = (model.data(partial(inverse_bound, side=side)) for side in (DRAW, FEED))
    model.require(sum(map(cp.multiply, shares, (imported, exported))) <= 1)
    model.never_both(
        imported, exported, lambda w: (power_bounds(w, DRAW), power_bounds(w, FEED), PRESSING * arbitrage_pays(w))
    )
    model.pay_energy(model.price(lambda w: w[name]["buy_price"]), bought)
    model.pay_energy(model.price(lambda w: -w[name]["sell_price"]), sold)
    if len(partners) > 1:
        model.require(model.common(Quantity.TRADED.of(name)) == exported - sold - imported + bought)
        if name == partners[0]:
            model.require(sum(model.common(Quantity.TRADED.of(other)) for other in partners) == 0)
    return Terminal(model.nothing)


@formulation(Carbon, Certificates)
def add_market(model: Model, name: str, market: Market) -> Terminal:
    """Model a market for carbon allowances or green certificates, which is settled at the end of each period.

    The volume that is short adds up from step to step. At a period's end, and at the window's, it is bought, or what
    is left over is sold, at stepped prices.
    """
    case = model.case
    by_tonne, by_energy, by_period = market.terms(case.devices, case.unit_mw)
    # Tonnes are counted in the energy that emits them at 1 kg per kWh, which keeps them of the size of all else.
    unit = model.base_power * (case.unit_mw if by_tonne else 1)

    def ends(window: Window) -> Bools:
        return (window[name]["period_end"] > 0.5) | (np.arange(model.steps) == model.steps - 1)

    def outside(window: Window) -> Floats:
        """Return what each step gets apart from the devices: its quota, and what is before and after the window."""
        added = by_period * window[name]["share"]
        added[0] += MarketState.of(window.state, name).volume
        if window.plan is not None and window.terminal.by == "plan":
            is_end = window.plan.conditions.values[name]["period_end"][model.steps - 1 :] > 0.5
            added[-1] += window.plan.columns[Quantity.VOLUME.of(name)][model.steps :][: is_end.argmax()].sum()
        return added

    def widths(window: Window, sign: int) -> Floats:
        """Return the price steps' sizes, cut off at the most that can be bought (`sign` 1) or sold (-1) in a period."""
        rates = np.zeros(model.steps)
        for (device, (draw, feed)), term in zip(window.electric_bounds.items(), sign * by_energy, strict=True):
            rates += term * (feed if term > 0 else -draw)
            if sign > 0:
                emission_factor = window[device].get("emission_factor", 0)
                rates += by_tonne * case.unit_mw * emission_factor * window.power_bounds[device][FEED]
        totals = np.cumsum(rates * window.hours + sign * outside(window))
        most = np.zeros(model.steps)
        most[ends(window)] = np.diff(totals[ends(window)], prepend=0)
        return market.filled(most + 1e-3 * unit * ends(window)).T / unit

    rate = by_tonne * model.common("emitted") + by_energy @ model.common("electricity", len(by_energy))
    so_far = model.variable()
    carried = model.variable()
    model.require(
        so_far
        == model.previous(carried, np.zeros(1))
        + model.by_length(lambda hours: hours * model.base_power / unit, rate)
        + model.data(lambda w: outside(w) / unit),
        carried == product(model.data(lambda w: ~ends(w)), so_far),
    )
    tiers = len(market.factors)
    fills, amounts = {}, []
    for sign, price in ((1, market.price), (-1, market.selling_price)):
        # Rising prices are taken in their order when buying. When selling, only binaries keep that order.
        sells = sign < 0
        fills[sign] = model.in_order(1, [sells for _ in range(tiers - 1)], matters=ends if sells else lambda _: False)
        sizes = model.data(lambda w, sign=sign: widths(w, sign), (tiers, model.steps))  # type: ignore[misc]
        taken = model.variable(shape=(tiers, model.steps))
        model.require(taken == cp.multiply(sizes, cp.vstack(fills[sign])))
        prices: Any = sign * price * market.factors * unit / model.base_power
        model.pay(cp.sum(model.price(lambda w, prices=prices: prices, tiers) @ taken))  # type: ignore[misc]
        amounts.append(sign * cp.sum(taken, axis=0))
    model.require(so_far - carried == sum(amounts))
    if market.selling_price * market.factors[-1] > market.price:
        model.require(fills[1][0] + fills[-1][0] <= 1)
        model.never_both(fills[1][0], fills[-1][0], lambda w: (model.base_power, model.base_power, PRESSING * ends(w)))
    return Terminal(model.nothing)


@formulation(DemandResponse)
def add_demand_response(model: Model, name: str, offer: DemandResponse) -> Terminal:
    """Model demand that is cut or shifted away for a stepped daily pay. What is shifted returns on the same day.

    The amounts are decided a day ahead, by the schedule or by the customers. Where a plan is given, it is followed.
    They are no more than its loads draw in any scenario.
    """
    if model.shape.follows_plan:
        cut = model.power(lambda w: w.followed(DemandResponseModel, Quantity.CUT.of(name), later=0))
        power = model.power(lambda w: w.followed(DemandResponseModel, name, later=0))
        taken = model.power(lambda w: _taken_as_planned(w, name))
        return Terminal(power, {"cut": cut}, reducible=taken)

    def in_hours(power: float) -> cp.Parameter:
        return model.power(lambda w: power * w[name]["open"])

    def explain(window: Window, step: int, missing: Floats) -> str:
        return (
            f'what "{name}" shifts cannot return on the day from {window.time(0)}; raise its max_return or the supply'
        )

    cut, shifted = model.variable(0, in_hours(offer.max_cut)), model.variable(0, in_hours(offer.max_shift))
    returned = model.variable(0, model.power(lambda w: w.power_bounds[name][DRAW]))
    model.decide_ahead(cut, shifted, returned)
    if offer.chosen_by == "customers":
        chosen_cut, chosen_shift = offer.customers_choice()

        def room(window: Window) -> Floats:
            return (chosen_cut + chosen_shift) * _share_of_choices(window, name)

        def fitting_cut(window: Window) -> Floats:
            return np.clip(room(window) - chosen_shift, 0, chosen_cut) * window[name]["open"]

        def fitting_shift(window: Window) -> Floats:
            """Return their shift, less what is not drawn, or cannot return in a short day or in the rest of one."""
            shift, owed = np.zeros(model.steps), ResponseState.of(window.state, name).owed
            for day in model.days:
                is_open = window[name]["open"][day]
                returnable = np.sum(np.asarray(window.power_bounds[name][DRAW])[day]) - owed / model.step_h
                shift[day], owed = np.clip(returnable / max(is_open.sum(), 1), 0, chosen_shift) * is_open, 0.0
            return np.minimum(shift, room(window))

        model.require(cut == model.power(fitting_cut), shifted == model.power(fitting_shift))
    unreturned = model.nothing + model.violation(VIOLATION_PRICE / 10, explain)
    for day in model.days:
        owed: Any = 0.0
        before: Any = 0.0
        if day.start == 0:
            owed = model.power(lambda w: max(ResponseState.of(w.state, name).owed, 0) / model.step_h, 1)
            before = model.power(
                lambda w: offer.pay.filled(ResponseState.of(w.state, name).volume), len(offer.pay.factors)
            )
        model.require(owed + cp.sum((shifted - returned)[day]) == cp.sum(unreturned[day]))
        paid = model.variable(0, shape=len(offer.pay.factors))
        model.require(cp.sum(paid) == model.step_h * cp.sum((cut + shifted)[day]))
        if paid.size > 1:
            model.require((before + paid)[:-1] <= (offer.pay.step_size or 0) / model.base_power)
        model.pay(model.price(lambda w: offer.pay.price * offer.pay.factors, paid.size) @ paid)
    model.avoid(cut, shifted)
    return Terminal(cut + shifted - returned, {"cut": cut}, reducible=cut + shifted)


def _group_of(case: Case, offer: str) -> tuple[int, ResponseGroup]:
    return next((number, group) for number, group in enumerate(case.response_groups) if offer in group.offers)


def _share_of_choices(window: Window, name: str) -> Floats:
    """Return the share of the customers' choices at an offer's place that the loads there can give in each step."""
    number, group = _group_of(window.case, name)
    offers = window.case.devices_of(DemandResponse)
    chosen = sum(
        sum(offers[other].customers_choice()) * window[other]["open"]
        for other in group.offers
        if offers[other].chosen_by == "customers"
    )
    return np.minimum(window.least_drawn[number], chosen) / np.maximum(chosen, 1e-300)


def _taken_as_planned(window: Window, name: str) -> Floats:
    """Return what an offer takes away while it follows the plan."""
    _, group = _group_of(window.case, name)
    taken = {offer: np.maximum(window.followed(DemandResponseModel, offer, later=0), 0) for offer in group.offers}
    drawn = np.zeros(window.steps)
    for load in group.loads:
        tariff = window.case.tariff_of.get(load)
        response = window.planned(Quantity.RESPONSE.of(tariff)) if tariff else 0
        drawn += np.maximum(window[load]["power"], 0) * (1 + response)
    # Means over a block can leave the loads with less than the sum of its steps took from them.
    total = sum(taken.values())
    return taken[name] * np.minimum(drawn, total) / np.maximum(total, 1e-300)
