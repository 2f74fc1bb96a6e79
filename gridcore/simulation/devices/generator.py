"""Generators and converters in the simulator: commitment, ramps and costs."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from gridcore.base.arrays import Bools, Floats
from gridcore.base.clock import HOUR
from gridcore.base.columns import Quantity
from gridcore.base.limits import UNLIMITED, clip
from gridcore.cases.case import Case
from gridcore.devices import Converter, GeneratorState, Unit, steps_left
from gridcore.devices.state import SetPoint
from gridcore.simulation.devices.base import (
    AdjustmentRange,
    BalancingPriority,
    DeviceModel,
    Outcome,
    Situation,
    register_model,
)


@register_model
class GeneratorModel(DeviceModel[Unit, GeneratorState]):
    """Units keep their minimum times and ramps whatever they are told, and take up errors within those limits."""

    kind = Unit
    order = 5
    band_priority = BalancingPriority.METER

    def __init__(self, case: Case) -> None:
        super().__init__(case)
        self.min_power = self.parameter("min_power")
        self.max_power = self.parameter("max_power")
        self.start_cost = self.parameter("start_cost")
        self.running_cost = self.parameter("running_cost")
        self.needs_commitment = self.parameter("needs_commitment") > 0
        self._quadratic = self.parameter("quadratic_cost")
        self._heat_ratio = self.parameter("heat_ratio")
        self._is_heat_led = self.parameter("heat_led") > 0
        #: The most by which the power may change in one step.
        self.ramp = self.parameter("ramp_per_hour") * self.step_h
        #: The most power at which a unit can start, or from which it can stop.
        self.switching = np.array([unit.switching_power(self.step_h) for unit in self.devices])
        self.min_up_h = np.array([unit.min_up / HOUR for unit in self.devices])
        self.min_down_h = np.array([unit.min_down / HOUR for unit in self.devices])

    def initial_state(self, device: Unit) -> GeneratorState:
        return GeneratorState()

    def setpoint(self, power: float, details: Mapping[str, float]) -> SetPoint:
        return SetPoint(
            power=power,
            on=details[Quantity.ON] > 0.5,
            cap=details.get("cap", math.inf),
            extracted=details.get("extracted", 0.0),
        )

    def input_factors(self, now: Situation[GeneratorState]) -> Floats | float:
        """Return the converters' `input_factor`, which is 1 unless the efficiency changes with time."""
        if "efficiency" not in now.values:
            return 1.0
        factors = np.ones(now.values["efficiency"].shape)
        for place, unit in enumerate(self.devices):
            if isinstance(unit, Converter):
                factors[:, place] = unit.input_factor({"efficiency": now.values["efficiency"][:, place]})
        return factors

    def stopping_caps(self, stop_in: Floats) -> Floats:
        """Return the most power that the units may make if they are to be off in `stop_in` steps."""
        with np.errstate(invalid="ignore"):  # no ramp limit, times no steps
            return np.fmax(self.switching + self.ramp * (stop_in - 1), self.switching)

    def operating_range(self, state: GeneratorState, wanted_on: Bools) -> tuple[Bools, Floats, Floats]:
        """Return whether the units run in the next step, and their lowest and highest power."""
        held = steps_left(np.where(state.on, self.min_up_h, self.min_down_h), state.hours, self.step_h) > 0
        too_high_to_stop = state.on & (state.power * (1 - 1e-5) > self.switching)
        on = np.where(held | too_high_to_stop, state.on, wanted_on)
        lowest = np.maximum(self.min_power, np.where(state.on, state.power - self.ramp, 0.0))
        highest = np.minimum(self.max_power, np.where(state.on, state.power + self.ramp, self.switching))
        return on, lowest * on, np.where(on, highest, 0.0)

    def next_state(self, state: GeneratorState, on: Bools, power: Floats) -> GeneratorState:
        """Return the batch of states after a step with this commitment and power."""
        hours = self.step_h + np.where(on == state.on, state.hours, 0.0)
        return GeneratorState.batch(on, power, hours)

    def offer(self, now: Situation[GeneratorState]) -> tuple[Floats, list[AdjustmentRange]]:
        _, lowest, highest = self.operating_range(now.state, now.setpoint.on)
        floor = lowest
        if self._is_heat_led.any():
            for_heat = now.values["heat_demand"] / np.where(self._is_heat_led, self._heat_ratio, np.nan)
            floor = np.minimum(np.fmax(lowest, for_heat), highest)
        power = clip(now.setpoint.power, floor, highest)
        highest = np.minimum(highest, UNLIMITED)
        cap = clip(now.setpoint.cap, power, highest)
        ranges = [
            AdjustmentRange(BalancingPriority.GENERATOR, cap - power, power - floor),
            AdjustmentRange(BalancingPriority.LATE_STOP, highest - cap, floor - lowest),
        ]
        return power, [*ranges, AdjustmentRange(BalancingPriority.LAST_RESORT, 0.0, lowest)]

    def settle(self, now: Situation[GeneratorState], power: Floats) -> Outcome[GeneratorState]:
        on, lowest, _ = self.operating_range(now.state, now.setpoint.on)
        made = np.maximum(power, lowest)
        hourly = made * (now.values["energy_cost"] + self._quadratic * made) + self.running_cost * on
        details: dict[str, Any] = {Quantity.ON: on.astype(int), **self.emitted(now, made)}
        if self._heat_ratio.any():
            heat = np.fmin(made * self._heat_ratio, np.maximum(now.values.get("heat_demand", np.nan), 0))
            hourly = hourly - heat * np.nan_to_num(now.values.get("heat_price", 0.0)).clip(min=0)
            details[Quantity.HEAT_SOLD] = np.where(self._heat_ratio > 0, heat, np.nan)
        cost = hourly * self.step_h + self.start_cost * (on & ~now.state.on)
        return Outcome(self.next_state(now.state, on, made), cost, details, spilled=made - power)
