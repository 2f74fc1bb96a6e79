"""Appliances, interruptible loads and tariffs in the simulator."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from gridcore.base.arrays import Bools, Floats
from gridcore.base.clock import HOUR
from gridcore.base.columns import Quantity
from gridcore.base.limits import clip
from gridcore.cases.case import Case
from gridcore.devices import Appliance, CallState, Interruptible, Load, ShiftableLoadState, Tariff, steps_left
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

#: As a share of a load's power or energy, what is left over from a solver's rounding.
ROUNDING = 1e-5


def owed_at_start(owed: Any, values: Mapping[str, Any]) -> Floats:
    """Return the energy that a shiftable load still needs in a step's window.

    `owed` is what it needed after the step before, and `values` is the step's row of its timetable.
    """
    carried = np.where(np.isinf(owed), values["unstarted"], owed) * (values["most"] > 0)
    return np.where(values["need"] > 0, values["need"], carried)


@register_model
class ApplianceModel(DeviceModel[Appliance, ShiftableLoadState]):
    """Whatever it is told, a load runs once it could otherwise not finish, and an uninterruptible run goes on."""

    kind = Appliance
    order = 9
    band_priority = BalancingPriority.METER

    def __init__(self, case: Case) -> None:
        super().__init__(case)
        self._least, self._energy = self.parameter("least_power"), self.parameter("drawn_energy")
        self._is_switched, self._is_unbroken = self.parameter("is_switched") > 0, self.parameter("is_unbroken") > 0

    def initial_state(self, device: Appliance) -> ShiftableLoadState:
        return ShiftableLoadState()

    def setpoint(self, power: float, details: Mapping[str, float]) -> SetPoint:
        return SetPoint(power=power, on=details.get(Quantity.ON, 0) > 0.5)

    def _range(self, now: Situation[ShiftableLoadState]) -> tuple[Floats, Floats, Floats]:
        """Return the energy that is still needed, and the least and the most power that may be drawn."""
        owed = owed_at_start(now.state.owed, now.values)
        most, left = now.values["most"], now.values["left"]
        highest = clip(owed / self.step_h - left * self._least, np.minimum(self._least, most), most)
        due = owed / self.step_h - left * most
        is_running = self._is_unbroken & (owed < self._energy * (1 - ROUNDING))
        switched = highest * (is_running | (due > ROUNDING * most) | now.setpoint.on)
        lowest = np.minimum(np.maximum(due, self._least), highest)
        return owed, np.where(self._is_switched, switched, lowest), np.where(self._is_switched, switched, highest)

    def offer(self, now: Situation[ShiftableLoadState]) -> tuple[Floats, list[AdjustmentRange]]:
        _, lowest, highest = self._range(now)
        drawn = clip(-now.setpoint.power, lowest, highest)
        return -drawn, [
            AdjustmentRange(BalancingPriority.STORAGE, drawn - lowest, highest - drawn),
            AdjustmentRange(BalancingPriority.LAST_RESORT, lowest, 0.0),
        ]

    def settle(self, now: Situation[ShiftableLoadState], power: Floats) -> Outcome[ShiftableLoadState]:
        owed, lowest, _ = self._range(now)
        counted = np.maximum(-power, lowest)  # what goes unserved is not owed again
        owed = owed - counted * self.step_h
        owed = owed * (owed > ROUNDING * self._energy)
        missed = owed * (now.values["left"] < 0.5)
        rest = owed - missed
        details: dict[str, Any] = {Quantity.ON: np.where(self._is_switched, lowest > 0, np.nan), Quantity.OWED: rest}
        unserved = counted + power + missed / self.step_h
        return Outcome(ShiftableLoadState.batch(rest), details=details, unserved=unserved)

    def energy_deferred(self, state: ShiftableLoadState) -> Floats:
        return np.nan_to_num(np.asarray(state.owed), posinf=0.0)


@register_model
class InterruptibleModel(DeviceModel[Interruptible, CallState]):
    """Loads that drop while they are called. A call that their contract does not allow is not carried out."""

    kind = Interruptible
    order = 10

    def __init__(self, case: Case) -> None:
        super().__init__(case)
        self._factor = self.parameter("pay_factor")
        self._max_calls = np.nan_to_num(self.parameter("max_calls"), nan=math.inf)
        self._min_rest_h, self._min_call_h = np.transpose(
            [[span / HOUR for span in load.least_times] for load in self.devices]
        )
        most_steps = np.transpose([load.most_steps(case.step) for load in self.devices])
        self._max_call_h, self._max_daily_h = most_steps * self.step_h
        lags = [load.lags(self.step_h) for load in self.devices]
        #: Of shape (devices, steps into a call), the share that is still drawn. The last is 0, and holds from then on.
        self._lags = np.array([np.pad(shares, (0, max(map(len, lags)) + 1 - len(shares))) for shares in lags])

    def initial_state(self, device: Interruptible) -> CallState:
        return CallState()

    def setpoint(self, power: float, details: Mapping[str, float]) -> SetPoint:
        return SetPoint(on=details[Quantity.ON] > 0.5)

    def _called(self, now: Situation[CallState]) -> tuple[Bools, Floats]:
        """Return whether a call is in force, as far as the contract allows, and the power that the load draws."""
        state, half = now.state, self.step_h / 2
        is_held = steps_left(np.where(state.on, self._min_call_h, self._min_rest_h), state.hours, self.step_h) > 0
        allowed = np.where(state.on, state.hours + half < self._max_call_h, state.calls < self._max_calls)
        on = np.where(is_held, state.on, now.setpoint.on) & allowed & (state.hours_today + half < self._max_daily_h)
        age = np.minimum(np.where(state.on, state.hours, 0) / self.step_h, self._lags.shape[1] - 1).round().astype(int)
        return on, np.maximum(now.values["power"], 0) * np.where(on, self._lags[np.arange(len(self.names)), age], 1)

    def offer(self, now: Situation[CallState]) -> tuple[Floats, list[AdjustmentRange]]:
        drawn = self._called(now)[1]
        return -drawn, [AdjustmentRange(BalancingPriority.LAST_RESORT, drawn, 0.0)]

    def settle(self, now: Situation[CallState], power: Floats) -> Outcome[CallState]:
        on, drawn = self._called(now)
        state, demand = now.state, np.maximum(now.values["power"], 0)
        day_goes_on = now.values["day_end"] < 0.5
        hours = self.step_h + np.where(on == state.on, state.hours, 0.0)
        calls = (state.calls + (on & ~state.on)) * day_goes_on
        hours_today = (state.hours_today + on * self.step_h) * day_goes_on
        pay = self._factor * now.values["base_price"] * demand * on * self.step_h
        details: dict[str, Any] = {Quantity.ON: on.astype(int), Quantity.CUT: demand - drawn}
        return Outcome(CallState.batch(on, hours, calls, hours_today), pay, details, unserved=drawn + power)


@register_model
class TariffModel(AccountModel[Tariff, None]):
    """A tariff's cost is the utility that its customers lose by changing their demand.

    Their bill is no cost, since it stays within the case.
    """

    kind = Tariff
    order = 13

    def __init__(self, case: Case) -> None:
        super().__init__(case)
        loads = list(case.devices_of(Load))
        #: Of shape (tariffs, loads), 1 where a load is under a tariff.
        self._members = np.array(
            [np.isin(loads, tariff.customers(case.devices)) for tariff in self.devices], dtype=float
        )

    def setpoint(self, power: float, details: Mapping[str, float]) -> SetPoint:
        return SetPoint(price=details[Quantity.PRICE], response=details[Quantity.RESPONSE])

    def responded(self, demand: Floats, setpoint: Any) -> Floats:
        """Return the demand, of shape (states, loads), once the loads have responded to the tariffs' set-points."""
        return demand + np.maximum(demand, 0) * (setpoint.response @ self._members)

    def account(self, now: Situation[None], totals: PlantTotals) -> Outcome[None]:
        usual = np.maximum(totals.values["load"]["power"], 0) @ self._members.T
        response, base = now.setpoint.response, now.values["base_price"]
        period = now.values["period"].round().astype(int)
        self_elasticity = np.transpose(
            [np.diag(tariff.elasticities)[row] for tariff, row in zip(self.devices, period.T, strict=True)]
        )
        price = np.where(np.isnan(now.setpoint.price), base, now.setpoint.price)
        # The utility is quadratic, and its slope at the usual demand is the base price.
        loss = -base * usual * (response + response**2 / (2 * self_elasticity)) * self.step_h
        details: dict[str, Any] = {
            Quantity.PRICE: price,
            Quantity.RESPONSE: response,
            Quantity.BILL: price * usual * (1 + response) * self.step_h,
        }
        return Outcome(cost=loss, details=details)
