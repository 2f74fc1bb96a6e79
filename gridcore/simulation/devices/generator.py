"""Generators and converters in the simulator: commitment, ramps and costs."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from gridcore.base.arrays import Bools, Floats
from gridcore.base.clock import HOUR
from gridcore.base.limits import UNLIMITED, clip
from gridcore.cases.case import Case
from gridcore.devices import Unit, steps_left
from gridcore.devices.state import GeneratorState, SetPoint
from gridcore.simulation.devices.base import AdjustmentRange, BalancingPriority, DeviceModel, Outcome, Situation


class GeneratorModel(DeviceModel[Unit]):
    kind = Unit

    def __init__(self, case: Case) -> None:
        super().__init__(case)
        self.min_power, self.max_power, self.start_cost = map(self.each, ("min_power", "max_power", "start_cost"))
        self.running_cost, self.needs_commitment = self.each("running_cost"), self.each("needs_commitment") > 0
        self._quadratic, self._heat_ratio = self.each("quadratic_cost"), self.each("heat_ratio")
        self._is_heat_led = self.each("heat_led") > 0
        self.ramp = self.each("ramp_per_hour") * self.step_h
        self.switching = np.array([unit.switching_power(self.step_h) for unit in self.devices])
        self.min_up_h = np.array([unit.min_up / HOUR for unit in self.devices])
        self.min_down_h = np.array([unit.min_down / HOUR for unit in self.devices])

    def initial_state(self, device: Unit) -> GeneratorState:
        return GeneratorState()

    def setpoint(self, power: float, details: Mapping[str, float]) -> SetPoint:
        return SetPoint(
            power=power,
            on=details["on"] > 0.5,
            cap=details.get("cap", math.inf),
            extracted=details.get("extracted", 0.0),
        )

    def stopping_caps(self, stop_in: Floats) -> Floats:
        """Return the most that the units may make if they are to be off in so many steps."""
        with np.errstate(invalid="ignore"):  # no ramp limit, times no steps
            return np.fmax(self.switching + self.ramp * (stop_in - 1), self.switching)

    def operating_range(self, state: Any, wanted_on: Bools) -> tuple[Bools, Floats, Floats]:
        """Return whether the units run in the next step, and their lowest and highest power."""
        held = steps_left(np.where(state.on, self.min_up_h, self.min_down_h), state.hours, self.step_h) > 0
        too_high_to_stop = state.on & (state.power * (1 - 1e-5) > self.switching)
        on = np.where(held | too_high_to_stop, state.on, wanted_on)
        lowest = np.maximum(self.min_power, np.where(state.on, state.power - self.ramp, 0.0))
        highest = np.minimum(self.max_power, np.where(state.on, state.power + self.ramp, self.switching))
        return on, lowest * on, np.where(on, highest, 0.0)

    def next_state(self, state: Any, on: Any, power: Any) -> GeneratorState:
        hours: Any = self.step_h + np.where(on == state.on, state.hours, 0.0)
        return GeneratorState(on, power, hours)

    def offer(self, now: Situation) -> tuple[Floats, list[AdjustmentRange]]:
        _, lowest, highest = self.operating_range(now.state, now.setpoint.on)
        floor = lowest
        if self._is_heat_led.any():
            for_heat = now.values["heat_demand"] / np.where(self._is_heat_led, self._heat_ratio, np.nan)
            floor = np.minimum(np.fmax(lowest, for_heat), highest)
        power = clip(now.setpoint.power, floor, highest)
        highest = np.minimum(highest, UNLIMITED)
        cap = clip(now.setpoint.cap, power, highest)
        rooms = [
            AdjustmentRange(BalancingPriority.GENERATOR, cap - power, power - floor),
            AdjustmentRange(BalancingPriority.LATE_STOP, highest - cap, floor - lowest),
        ]
        return power, [*rooms, AdjustmentRange(BalancingPriority.LAST_RESORT, 0.0, lowest)]

    def settle(self, now: Situation, power: Floats) -> Outcome:
        on, lowest, _ = self.operating_range(now.state, now.setpoint.on)
        made = np.maximum(power, lowest)
        hourly = made * (now.values["energy_cost"] + self._quadratic * made) + self.running_cost * on
        details = {"on": on.astype(int)} | self.emitted(now, made)
        if self._heat_ratio.any():
            heat = np.fmin(made * self._heat_ratio, np.maximum(now.values.get("heat_demand", np.nan), 0))
            hourly = hourly - heat * np.nan_to_num(now.values.get("heat_price", 0.0)).clip(min=0)
            details["heat_sold"] = np.where(self._heat_ratio > 0, heat, np.nan)
        cost = hourly * self.step_h + self.start_cost * (on & ~now.state.on)
        return Outcome(self.next_state(now.state, on, made), cost, details, spilled=made - power)
