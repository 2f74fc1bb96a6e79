"""The rules of supplies and vents, hubs, markets and demand response."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gridcore.base.arrays import Floats
from gridcore.base.limits import UNLIMITED, clip
from gridcore.cases.case import Case
from gridcore.devices import DemandResponse, Hub, Market, SourceOrSink
from gridcore.devices.state import MarketState, ResponseState, SetPoint
from gridcore.simulation.devices.base import (
    AccountModel,
    AdjustmentRange,
    BalancingPriority,
    Books,
    DeviceModel,
    Outcome,
    Situation,
)


class SourceOrSinkModel(DeviceModel[SourceOrSink]):
    """Supplies take up errors first, like a grid. Venting is a curtailment."""

    kind = SourceOrSink

    def __init__(self, case: Case) -> None:
        super().__init__(case)
        self._direction = self.each("direction")

    def setpoint(self, power: float, details: Mapping[str, float]) -> SetPoint:
        return SetPoint(power=power)

    def offer(self, now: Situation) -> tuple[Floats, list[AdjustmentRange]]:
        most = np.fmin(np.maximum(now.values.get("max_power", np.nan), 0), UNLIMITED)
        amount, supplies = clip(now.setpoint.power * self._direction, 0.0, most), self._direction > 0
        rooms = [
            AdjustmentRange(BalancingPriority.GRID, np.where(supplies, most - amount, amount), amount * supplies),
            AdjustmentRange(BalancingPriority.CURTAILMENT, 0.0, (most - amount) * ~supplies),
        ]
        return amount * self._direction, rooms

    def settle(self, now: Situation, power: Floats) -> Outcome:
        price = np.where(self._direction > 0, now.values.get("buy_price", 0), now.values.get("sell_price", 0))
        return Outcome(cost=price * power * self.step_h, details=self.emitted(now, power))


class HubModel(AccountModel[Hub]):
    """Hubs trade where it lowers their bills together: first the dearest buyer with the worst-paid seller."""

    kind = Hub

    def __init__(self, case: Case) -> None:
        super().__init__(case)
        #: Of shape (all devices, hubs).
        self.members = np.array(
            [[own.hub == name for name in self.names] for own in case.devices.values()], dtype=float
        )
        self._trades = np.array([own.trade_price is not None for own in self.devices])

    def account(self, now: Situation, books: Books) -> Outcome:
        fed, buy, sell = books.powers @ self.members, now.values["buy_price"], now.values["sell_price"]
        surplus, need = np.maximum(fed, 0), np.maximum(-fed, 0)
        given, taken, states = np.zeros(fed.shape), np.zeros(fed.shape), np.arange(len(fed))
        for buyer in np.argsort(-buy, axis=1).T:
            for seller in np.argsort(sell, axis=1).T:
                pays = self._trades[buyer] & self._trades[seller] & (buy[states, buyer] > sell[states, seller])
                amount = pays * np.minimum((need - taken)[states, buyer], (surplus - given)[states, seller])
                taken[states, buyer] += amount
                given[states, seller] += amount
        earned = given * np.nan_to_num(now.values.get("trade_price", 0.0))
        pool_price = earned.sum(axis=1, keepdims=True) / np.maximum(given.sum(axis=1, keepdims=True), 1e-300)
        hourly = (need - taken) * buy - (surplus - given) * sell + taken * pool_price - earned
        details = {"export": fed, "traded": np.where(self._trades, given - taken, np.nan)}
        return Outcome(cost=hourly * self.step_h, details=details)


class MarketModel(AccountModel[Market]):
    """Each step is billed what it adds to its period's bill."""

    kind = Market

    def __init__(self, case: Case) -> None:
        super().__init__(case)
        terms = zip(*(own.terms(case.devices, case.unit_mw) for own in self.devices), strict=True)
        self._by_tonne, self._by_energy, self._by_period = map(np.array, terms)

    def initial_state(self, device: Market) -> MarketState:
        return MarketState()

    def account(self, now: Situation, books: Books) -> Outcome:
        added = books.emitted[:, None] * self._by_tonne + books.powers @ self._by_energy.T * self.step_h
        added += now.values["share"] * self._by_period
        before, after = now.state.volume, now.state.volume + added
        cost = [own.bill(after[:, place]) - own.bill(before[:, place]) for place, own in enumerate(self.devices)]
        return Outcome(MarketState(after * (now.values["period_end"] < 0.5)), np.transpose(cost), {"volume": added})


class DemandResponseModel(DeviceModel[DemandResponse]):
    kind = DemandResponse

    def __init__(self, case: Case) -> None:
        super().__init__(case)
        self._cut, self._shift, self._return = map(self.each, ("max_cut", "max_shift", "most_return"))

    def initial_state(self, device: DemandResponse) -> ResponseState:
        return ResponseState()

    def setpoint(self, power: float, details: Mapping[str, float]) -> SetPoint:
        return SetPoint(power=power, shed=details["cut"])

    def _parts(self, now: Situation) -> tuple[Floats, Floats]:
        """Return what is cut, and what is shifted. That is negative while it returns."""
        is_open = now.values["open"] > 0.5
        cut = clip(now.setpoint.shed, 0.0, self._cut * is_open)
        return cut, clip(now.setpoint.power - cut, -self._return * ~is_open, self._shift * is_open)

    def offer(self, now: Situation) -> tuple[Floats, list[AdjustmentRange]]:
        cut, shifted = self._parts(now)
        return cut + shifted, [
            AdjustmentRange(BalancingPriority.LAST_RESORT, np.maximum(-shifted, 0), np.maximum(shifted, 0) + cut)
        ]

    def settle(self, now: Situation, power: Floats) -> Outcome:
        (cut, shifted), goes_on = self._parts(now), now.values["day_end"] < 0.5
        before, owed = now.state.volume, now.state.owed + shifted * self.step_h
        after = before + (cut + np.maximum(shifted, 0)) * self.step_h
        pay = [own.pay.cost(after[:, place]) - own.pay.cost(before[:, place]) for place, own in enumerate(self.devices)]
        moved, state = power - cut - shifted, list[Any]((after * goes_on, owed * goes_on))
        unserved = np.maximum(moved, 0) + np.maximum(owed, 0) * ~goes_on / self.step_h
        return Outcome(ResponseState(*state), np.transpose(pay), {"cut": cut}, unserved, np.maximum(-moved, 0))
