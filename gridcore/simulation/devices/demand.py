"""The rules of appliances, vehicles, interruptible contracts and tariffs."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from gridcore.base.arrays import Bools, Floats
from gridcore.base.clock import HOUR
from gridcore.base.limits import clip
from gridcore.cases.case import Case
from gridcore.devices import Interruptible, Load, ShiftableLoad, Tariff, steps_left
from gridcore.devices.state import CallState, SetPoint, ShiftableLoadState
from gridcore.simulation.devices.base import (
    AccountModel,
    AdjustmentRange,
    BalancingPriority,
    Books,
    DeviceModel,
    Outcome,
    Situation,
)

_ROUNDING = 1e-5


def owed_at_start(owed: Any, values: Mapping[str, Any]) -> Floats:
    """Return what a job still needs in a step's window, given what it owed after the step before."""
    carried = np.where(np.isinf(owed), values["unstarted"], owed) * (values["most"] > 0)
    return np.where(values["need"] > 0, values["need"], carried)


class ShiftableLoadModel(DeviceModel[ShiftableLoad]):
    """Whatever it is told, a job runs once it could otherwise not finish, and a run that may not break goes on."""

    kind = ShiftableLoad

    def __init__(self, case: Case) -> None:
        super().__init__(case)
        self._least, self._energy = self.each("least_power"), self.each("drawn_energy")
        self._is_switched, self._is_unbroken = self.each("is_switched") > 0, self.each("is_unbroken") > 0

    def initial_state(self, device: ShiftableLoad) -> ShiftableLoadState:
        return ShiftableLoadState()

    def setpoint(self, power: float, details: Mapping[str, float]) -> SetPoint:
        return SetPoint(power=power, on=details.get("on", 0) > 0.5)

    def _range(self, now: Situation) -> tuple[Floats, Floats, Floats]:
        """Return what is owed, and the least and the most that may be drawn."""
        owed, most, left = owed_at_start(now.state.owed, now.values), now.values["most"], now.values["left"]
        highest = clip(owed / self.step_h - left * self._least, np.minimum(self._least, most), most)
        due = owed / self.step_h - left * most
        is_running = self._is_unbroken & (owed < self._energy * (1 - _ROUNDING))
        switched = highest * (is_running | (due > _ROUNDING * most) | now.setpoint.on)
        lowest = np.minimum(np.maximum(due, self._least), highest)
        return owed, np.where(self._is_switched, switched, lowest), np.where(self._is_switched, switched, highest)

    def offer(self, now: Situation) -> tuple[Floats, list[AdjustmentRange]]:
        _, lowest, highest = self._range(now)
        drawn = clip(-now.setpoint.power, lowest, highest)
        return -drawn, [
            AdjustmentRange(BalancingPriority.STORAGE, drawn - lowest, highest - drawn),
            AdjustmentRange(BalancingPriority.LAST_RESORT, lowest, 0.0),
        ]

    def settle(self, now: Situation, power: Floats) -> Outcome:
        owed, lowest, _ = self._range(now)
        counted = np.maximum(-power, lowest)  # what goes unserved is not owed again
        owed = owed - counted * self.step_h
        owed = owed * (owed > _ROUNDING * self._energy)
        missed = owed * (now.values["left"] < 0.5)
        rest: Any = owed - missed
        details = {"on": np.where(self._is_switched, lowest > 0, np.nan), "owed": rest}
        return Outcome(ShiftableLoadState(rest), details=details, unserved=counted + power + missed / self.step_h)

    def energy_deferred(self, state: Any) -> Floats:
        return np.nan_to_num(state.owed, posinf=0.0)


class InterruptibleModel(DeviceModel[Interruptible]):
    kind = Interruptible

    def __init__(self, case: Case) -> None:
        super().__init__(case)
        self._factor = self.each("pay_factor")
        self._max_calls = np.nan_to_num(self.each("max_calls"), nan=math.inf)
        self._least_h = np.transpose([[span / HOUR for span in own.least_times] for own in self.devices])
        self._most_h = np.transpose([own.most_steps(case.step) for own in self.devices]) * self.step_h
        lags = [own.lags(self.step_h) for own in self.devices]
        self._lags = np.array([np.pad(own, (0, max(map(len, lags)) + 1 - len(own))) for own in lags])

    def initial_state(self, device: Interruptible) -> CallState:
        return CallState()

    def setpoint(self, power: float, details: Mapping[str, float]) -> SetPoint:
        return SetPoint(on=details["on"] > 0.5)

    def _called(self, now: Situation) -> tuple[Bools, Floats]:
        """Return whether the contract lets a call be in force, and what the load then draws."""
        state, half = now.state, self.step_h / 2
        is_held = steps_left(np.where(state.on, self._least_h[1], self._least_h[0]), state.hours, self.step_h) > 0
        allowed = np.where(state.on, state.hours + half < self._most_h[0], state.calls < self._max_calls)
        on = np.where(is_held, state.on, now.setpoint.on) & allowed & (state.hours_today + half < self._most_h[1])
        age = np.minimum(np.where(state.on, state.hours, 0) / self.step_h, self._lags.shape[1] - 1).round().astype(int)
        return on, np.maximum(now.values["power"], 0) * np.where(on, self._lags[np.arange(len(self.names)), age], 1)

    def offer(self, now: Situation) -> tuple[Floats, list[AdjustmentRange]]:
        drawn = self._called(now)[1]
        return -drawn, [AdjustmentRange(BalancingPriority.LAST_RESORT, drawn, 0.0)]

    def settle(self, now: Situation, power: Floats) -> Outcome:
        (on, drawn), state, demand = self._called(now), now.state, np.maximum(now.values["power"], 0)
        goes_on = now.values["day_end"] < 0.5
        after: Any = (
            on,
            self.step_h + np.where(on == state.on, state.hours, 0.0),
            (state.calls + (on & ~state.on)) * goes_on,
            (state.hours_today + on * self.step_h) * goes_on,
        )
        pay = self._factor * now.values["base_price"] * demand * on * self.step_h
        return Outcome(CallState(*after), pay, {"on": on.astype(int), "cut": demand - drawn}, unserved=drawn + power)


class TariffModel(AccountModel[Tariff]):
    """Its cost is what its customers lose by consuming otherwise. Their bill is no cost: it stays within the case."""

    kind = Tariff

    def __init__(self, case: Case) -> None:
        super().__init__(case)
        loads = [name for name, own in case.devices.items() if isinstance(own, Load)]
        self._members = np.array([np.isin(loads, own.customers(case.devices)) for own in self.devices], dtype=float)

    def setpoint(self, power: float, details: Mapping[str, float]) -> SetPoint:
        return SetPoint(price=details["price"], response=details["response"])

    def responded(self, demand: Floats, setpoint: Any) -> Floats:
        """Return the loads' demand under these orders."""
        return demand + np.maximum(demand, 0) * (setpoint.response @ self._members)

    def account(self, now: Situation, books: Books) -> Outcome:
        usual, response = np.maximum(books.values["load"]["power"], 0) @ self._members.T, now.setpoint.response
        period, base = now.values["period"].round().astype(int), now.values["base_price"]
        own = np.transpose([np.diag(each.elasticities)[row] for each, row in zip(self.devices, period.T, strict=True)])
        price = np.where(np.isnan(now.setpoint.price), base, now.setpoint.price)
        # The utility is quadratic, and its slope at the usual demand is the base price.
        loss = -base * usual * (response + response**2 / (2 * own)) * self.step_h
        details = {"price": price, "response": response, "bill": price * usual * (1 + response) * self.step_h}
        return Outcome(cost=loss, details=details)
