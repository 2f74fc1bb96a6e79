"""Dispatchable generators, and the commitment that they share with converters."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd
from pydantic import ValidationError, model_validator

from gridcore.base.arrays import Floats
from gridcore.base.clock import HOUR
from gridcore.base.settings import (
    Duration,
    Limit,
    NonNegative,
    Positive,
    PositiveShare,
    Settings,
    Share,
)
from gridcore.devices.base import Device, PowerBounds, register_device
from gridcore.devices.state import DeviceState, SetPoint
from gridcore.profiles.signals import Intensity, Price, Signal


class Switched(Device):
    """A device that is on or off, and must stay so for a minimum time."""

    @property
    def least_times(self) -> tuple[pd.Timedelta, pd.Timedelta]:
        """The minimum time off, and the minimum time on."""
        raise NotImplementedError

    def steps_owed(self, on: bool, hours_held: float, step_h: float) -> int:
        """Return for how many more steps it must stay on, or off, after it has been so for `hours_held`."""
        return int(steps_left(self.least_times[bool(on)] / HOUR, hours_held, step_h))


class Fuel(Settings):
    """A generator's fuel, from which its energy cost and its heat follow."""

    #: Per unit of fuel, such as a cubic metre.
    price: NonNegative
    #: The energy in one unit of fuel, in the power unit times hours.
    heating_value: Positive = 1.0
    #: The share of the fuel's energy that becomes electricity.
    efficiency: PositiveShare
    #: The share of the fuel's energy that becomes neither power nor heat to sell. By default, all that is left.
    heat_loss: Share | None = None


class Unit(Switched):
    """What generators and converters share: commitment, ramps and costs. Powers are those of the output."""

    type = "generator"

    max_power: Limit = math.inf
    #: The least power while it is on.
    min_power: NonNegative = 0.0
    #: Per unit of energy that it makes.
    energy_cost: Price = Price(value=0.0)
    #: A cost per hour, which is multiplied by the square of the power.
    quadratic_cost: NonNegative = 0.0
    #: The cost of each start.
    start_cost: NonNegative = 0.0
    #: The cost of each hour that it is on.
    running_cost: NonNegative = 0.0
    #: The minimum time on, and with `min_down` the minimum time off.
    min_up: Duration = 0 * HOUR
    min_down: Duration = 0 * HOUR
    #: The most by which its power may rise or fall in an hour.
    ramp_per_hour: Limit = math.inf
    #: Of its output, in t/MWh.
    emission_factor: Intensity | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.min_power > self.max_power:
            raise ValueError(f"min_power {self.min_power:g} is above max_power {self.max_power:g}")
        return self

    def power_bounds(self, values: Mapping[str, Floats], step_h: float) -> PowerBounds:
        return 0.0, self.max_power

    @property
    def needs_commitment(self) -> bool:
        """Whether being on is a decision. A unit that runs at no cost stays on, to take up forecast error."""
        return bool(self.min_power or self.start_cost or self.running_cost)

    def switching_power(self, step_h: float) -> float:
        """Return the most power that the unit can start at or stop from."""
        return max(self.min_power, self.ramp_per_hour * step_h)

    @property
    def least_times(self) -> tuple[pd.Timedelta, pd.Timedelta]:
        return self.min_down, self.min_up


@register_device
class Generator(Unit):
    """A dispatchable generator of electricity, which may also sell its heat."""

    known_ahead = ("heat_price",)

    #: If it is given, `energy_cost` and `heat_ratio` are worked out from it.
    fuel: Fuel | None = None
    #: The heat that comes with each unit of power. It is sold, up to any `heat_demand`.
    heat_ratio: NonNegative = 0.0
    #: What each unit of heat energy earns.
    heat_price: Price | None = None
    #: The most heat that can be sold, in the power unit.
    heat_demand: Signal | None = None
    #: Whether it must cover the `heat_demand`, as far as its `max_power` reaches.
    heat_led: bool = False

    @classmethod
    def expand(cls, value: Any) -> Any:
        if not isinstance(value, Mapping) or value.get("fuel") is None:
            return value
        if given := [key for key in ("energy_cost", "heat_ratio") if value.get(key) is not None]:
            raise ValueError(f"fuel stands for {given[0]}; give one or the other")
        try:
            fuel = Fuel.model_validate(value["fuel"])
        except ValidationError:  # it is reported at its own key
            return value
        if (heat := 0.0 if fuel.heat_loss is None else 1 - fuel.efficiency - fuel.heat_loss) < 0:
            raise ValueError("fuel.efficiency and fuel.heat_loss add up to more than 1")
        cost = fuel.price / fuel.heating_value / fuel.efficiency
        return {**value, "energy_cost": cost, "heat_ratio": heat / fuel.efficiency}

    @model_validator(mode="after")
    def _check_heat(self) -> Self:
        if (self.heat_price or self.heat_demand) and not self.heat_ratio:
            raise ValueError("it makes no heat to sell; give it a heat_ratio, or its fuel a heat_loss")
        if self.heat_led and not self.heat_demand:
            raise ValueError("heat_led needs a heat_demand to follow")
        return self

    def energy_price_range(self, values: Mapping[str, Floats], power: Floats) -> list[Floats]:
        """Return its marginal cost, without and with the income from its heat."""
        cost = values["energy_cost"] + 2 * self.quadratic_cost * power
        return [cost, cost - self.heat_ratio * values.get("heat_price", 0)]

    def fallback_setpoint(self, *, grid_is_short: bool) -> SetPoint | None:
        return SetPoint(on=grid_is_short)


@dataclass(frozen=True)
class GeneratorState(DeviceState):
    """The commitment and the output of a generator or a converter in the last step."""

    discrete_fields = ("on", "hours")

    on: bool = field(default=False, metadata={"required": True})
    #: In the power unit.
    power: NonNegative = 0.0
    #: For how many hours the unit has been on, or off.
    hours: Limit = math.inf


def steps_left(least_hours: Any, hours_held: Any, step_h: float) -> Floats:
    """Return how many more whole steps it takes until `hours_held` reaches `least_hours`."""
    return np.ceil(np.maximum(least_hours - hours_held, 0) / step_h - 1e-9)
