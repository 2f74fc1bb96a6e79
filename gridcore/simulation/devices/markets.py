"""Supplies and vents, hubs, markets and demand response in the simulator."""

from collections.abc import Mapping

import numpy as np

from gridcore.base.arrays import Floats
from gridcore.base.columns import Quantity
from gridcore.base.limits import UNLIMITED, clip
from gridcore.cases.case import Case
from gridcore.cases.conditions import Conditions
from gridcore.devices import DemandResponse, Hub, Load, Market, MarketState, ResponseState, SourceOrSink
from gridcore.devices.state import SetPoint
from gridcore.simulation.devices.base import (
    AccountModel,
    AdjustmentRange,
    BalancingPriority,
    DeviceModel,
    Outcome,
    PlantTotals,
    Situation,
    register_model,
)


@register_model
class SourceOrSinkModel(DeviceModel[SourceOrSink, None]):
    """Supplies take up errors first, like a grid. More venting comes as late as curtailment does."""

    kind = SourceOrSink
    order = 11

    def __init__(self, case: Case) -> None:
        super().__init__(case)
        self._direction = self.parameter("direction")

    def setpoint(self, power: float, details: Mapping[str, float]) -> SetPoint:
        return SetPoint(power=power)

    def offer(self, now: Situation[None]) -> tuple[Floats, list[AdjustmentRange]]:
        most = np.fmin(np.maximum(now.values.get("max_power", np.nan), 0), UNLIMITED)
        amount = clip(now.setpoint.power * self._direction, 0.0, most)
        supplies = self._direction > 0
        ranges = [
            AdjustmentRange(BalancingPriority.GRID, np.where(supplies, most - amount, amount), amount * supplies),
            AdjustmentRange(BalancingPriority.CURTAILMENT, 0.0, (most - amount) * ~supplies),
        ]
        return amount * self._direction, ranges

    def settle(self, now: Situation[None], power: Floats) -> Outcome[None]:
        price = np.where(self._direction > 0, now.values.get("buy_price", 0), now.values.get("sell_price", 0))
        return Outcome(cost=price * power * self.step_h, details=self.emitted(now, power))


@register_model
class HubModel(AccountModel[Hub, None]):
    """Hubs trade where it lowers their bills together: first the dearest buyer with the worst-paid seller."""

    kind = Hub
    order = 14

    def __init__(self, case: Case) -> None:
        super().__init__(case)
        #: Of shape (all devices, hubs), 1 where a device is behind a hub's meter.
        self.members = np.array(
            [[device.hub == name for name in self.names] for device in case.devices.values()], dtype=float
        )
        self._trades = np.array([hub.trade_price is not None for hub in self.devices])

    def account(self, now: Situation[None], totals: PlantTotals) -> Outcome[None]:
        fed = totals.powers @ self.members
        buy, sell = now.values["buy_price"], now.values["sell_price"]
        surplus, need = np.maximum(fed, 0), np.maximum(-fed, 0)
        given, taken = np.zeros(fed.shape), np.zeros(fed.shape)
        states = np.arange(len(fed))
        for buyer in np.argsort(-buy, axis=1).T:
            for seller in np.argsort(sell, axis=1).T:
                pays = self._trades[buyer] & self._trades[seller] & (buy[states, buyer] > sell[states, seller])
                amount = pays * np.minimum((need - taken)[states, buyer], (surplus - given)[states, seller])
                taken[states, buyer] += amount
                given[states, seller] += amount
        earned = given * np.nan_to_num(now.values.get("trade_price", 0.0))
        pool_price = earned.sum(axis=1, keepdims=True) / np.maximum(given.sum(axis=1, keepdims=True), 1e-300)
        hourly = (need - taken) * buy - (surplus - given) * sell + taken * pool_price - earned
        details: dict[str, Floats] = {
            Quantity.EXPORT: fed,
            Quantity.TRADED: np.where(self._trades, given - taken, np.nan),
        }
        return Outcome(cost=hourly * self.step_h, details=details)


@register_model
class MarketModel(AccountModel[Market, MarketState]):
    """Carbon and certificate markets. Each step costs what it adds to the bill of its period."""

    kind = Market
    order = 15

    def __init__(self, case: Case) -> None:
        super().__init__(case)
        terms = zip(*(market.terms(case.devices, case.unit_mw) for market in self.devices), strict=True)
        self._by_tonne, self._by_energy, self._by_period = map(np.array, terms)

    def initial_state(self, device: Market) -> MarketState:
        return MarketState()

    def account(self, now: Situation[MarketState], totals: PlantTotals) -> Outcome[MarketState]:
        added = totals.emitted[:, None] * self._by_tonne + totals.powers @ self._by_energy.T * self.step_h
        added += now.values["share"] * self._by_period
        before = np.asarray(now.state.volume)
        after = before + added
        cost = [
            market.bill(after[:, place]) - market.bill(before[:, place]) for place, market in enumerate(self.devices)
        ]
        period_goes_on = now.values["period_end"] < 0.5
        return Outcome(MarketState.batch(after * period_goes_on), np.transpose(cost), {Quantity.VOLUME: added})


@register_model
class DemandResponseModel(DeviceModel[DemandResponse, ResponseState]):
    """Demand is cut and shifted as the set-point says, as far as the loads draw it.

    Shifted energy that is not back by midnight is unserved. The value "demand" is what an offer's loads draw.
    """

    kind = DemandResponse
    order = 12
    depends_on_loads = True

    def __init__(self, case: Case) -> None:
        super().__init__(case)
        self._cut = self.parameter("max_cut")
        self._shift = self.parameter("max_shift")
        self._return = self.parameter("most_return")
        self._loads, self._tariff_of = case.devices_of(Load), case.tariff_of
        self._is_firm = np.array([load.shed_cost is None for load in self._loads.values()], dtype=bool)
        #: Of shapes (offers, groups) and (loads, groups), 1 where one belongs to a group.
        self._offers_in = np.array([np.isin(self.names, group.offers) for group in case.response_groups], float).T
        self._loads_in = np.array([np.isin([*self._loads], group.loads) for group in case.response_groups], float).T

    def initial_state(self, device: DemandResponse) -> ResponseState:
        return ResponseState()

    def setpoint(self, power: float, details: Mapping[str, float]) -> SetPoint:
        return SetPoint(power=power, shed=details[Quantity.CUT])

    def demand(self, loads: Floats) -> Floats:
        """Return what each offer's loads draw, from the demand of shape (states, loads)."""
        return np.maximum(loads, 0) @ self._loads_in @ self._offers_in.T

    def values_under(self, conditions: Conditions, plan: Mapping[str, Floats]) -> dict[str, Floats]:
        loads = np.zeros((len(conditions), len(self._loads)))
        for place, name in enumerate(self._loads):
            tariff = self._tariff_of.get(name)
            response = plan[Quantity.RESPONSE.of(tariff)][: len(conditions)] if tariff else 0
            loads[:, place] = conditions.values[name]["power"] * (1 + response)
        return super().values_under(conditions, plan) | {"demand": self.demand(loads)}

    def taken_from(self, now: Situation[ResponseState], loads: Floats, shed: Floats) -> Floats:
        """Return the part of each load that the offers take away, so that it cannot also be shed.

        They take firm loads first, and last what is to be `shed`. All three arrays have the shape (states, loads).
        """
        cut, shifted, _ = self._parts(now)
        left = (cut + np.maximum(shifted, 0)) @ self._offers_in
        drawn = np.maximum(loads, 0)
        shed = clip(shed, 0.0, drawn) * ~self._is_firm
        taken = np.zeros(drawn.shape)
        for part in (drawn * self._is_firm, drawn * ~self._is_firm - shed, shed):
            total = part @ self._loads_in
            amount = np.minimum(left, total)
            taken += part * ((amount / np.maximum(total, 1e-300)) @ self._loads_in.T)
            left = left - amount
        return taken

    def _parts(self, now: Situation[ResponseState]) -> tuple[Floats, Floats, Floats]:
        """Return the power that is cut, the power that is shifted away, and what the set-point would have shifted.

        The last two are negative while energy returns.
        """
        is_open = now.values["open"] > 0.5
        cut = clip(now.setpoint.shed, 0.0, self._cut * is_open)
        wanted = clip(now.setpoint.power - cut, -self._return * ~is_open, self._shift * is_open)
        asked = (cut + np.maximum(wanted, 0)) @ self._offers_in @ self._offers_in.T
        share = np.minimum(now.values["demand"], asked) / np.maximum(asked, 1e-300)
        # What was never drawn does not return, but what is owed does.
        owed, undrawn = np.maximum(now.state.owed, 0) / self.step_h, now.state.undrawn / self.step_h
        returning = np.maximum(wanted, np.minimum(wanted + undrawn, -owed))
        return cut * share, np.where(wanted > 0, wanted * share, returning), wanted

    def offer(self, now: Situation[ResponseState]) -> tuple[Floats, list[AdjustmentRange]]:
        cut, shifted, _ = self._parts(now)
        return cut + shifted, [
            AdjustmentRange(BalancingPriority.LAST_RESORT, np.maximum(-shifted, 0), np.maximum(shifted, 0) + cut)
        ]

    def settle(self, now: Situation[ResponseState], power: Floats) -> Outcome[ResponseState]:
        cut, shifted, wanted = self._parts(now)
        day_goes_on = now.values["day_end"] < 0.5
        owed = now.state.owed + shifted * self.step_h
        undrawn = np.maximum(now.state.undrawn + (wanted - shifted) * self.step_h, 0)
        before = np.asarray(now.state.volume)
        after = before + (cut + np.maximum(shifted, 0)) * self.step_h
        pay = [
            offer.pay.cost(after[:, place]) - offer.pay.cost(before[:, place])
            for place, offer in enumerate(self.devices)
        ]
        moved = power - cut - shifted
        return Outcome(
            state=ResponseState.batch(after * day_goes_on, owed * day_goes_on, undrawn * day_goes_on),
            cost=np.transpose(pay),
            details={Quantity.CUT: cut},
            unserved=np.maximum(moved, 0) + np.maximum(owed, 0) * ~day_goes_on / self.step_h,
            spilled=np.maximum(-moved, 0),
        )
