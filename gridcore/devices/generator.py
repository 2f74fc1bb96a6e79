"""The devices that supply, draw and store power."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Self

import numpy as np
import pandas as pd
from pydantic import Field, ValidationError, model_validator

from gridcore.base.arrays import Floats
from gridcore.base.clock import DAY, HOUR
from gridcore.base.settings import Duration, Limit, NonNegative, Positive, PositiveShare, Settings, Share
from gridcore.devices.base import Carried, Device, Reach
from gridcore.devices.degradation import Layers
from gridcore.profiles.signals import Coefficient, Intensity, Price, Signal


class Imbalance(Settings):
    short_price: Price
    long_price: Price


class Grid(Device):
    type = "grid"
    known_ahead = ("buy_price", "sell_price", "quadratic_cost")

    buy_price: Price
    sell_price: Price = Price(value=0.0)
    max_import: Signal | None = None
    max_export: Signal | None = None
    #: Per hour, times the square of the import.
    quadratic_cost: Coefficient | None = None
    emission_factor: Intensity | None = None
    peak_price: NonNegative = 0.0
    day_ahead_lead: Duration = 0 * HOUR
    imbalance: Imbalance | None = None

    @classmethod
    def expand(cls, value: Any) -> Any:
        if not isinstance(value, Mapping):
            return value
        return {key: None if key.startswith("max_") and item == math.inf else item for key, item in value.items()}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.day_ahead_lead > DAY:
            raise ValueError("day_ahead_lead may be at most 24h")
        for key in ("max_import", "max_export"):
            if (limit := self.signals.get(key)) and limit.scale * (limit.value or 0) < 0:
                raise ValueError(f"{key} must not be negative")
        return self

    @property
    def signals(self) -> dict[str, Signal]:
        return super().signals | dict(self.imbalance or ())

    def reach(self, values: Mapping[str, Any], step_h: float) -> Reach:
        export, imported = (np.maximum(values.get(key, math.inf), 0) for key in ("max_export", "max_import"))
        return export, imported

    def marginal_prices(self, values: Mapping[str, Any]) -> tuple[Any, Any]:
        """Return what unplanned import costs and what unplanned export earns.

        Imbalance prices count as no better than the day-ahead ones, so that speculation never pays.
        """
        buy, sell = values["buy_price"], values["sell_price"]
        if self.imbalance is None:
            return buy, sell
        return (
            np.maximum(values["short_price"], np.maximum(buy, sell)),
            np.minimum(values["long_price"], np.minimum(buy, sell)),
        )


class Demand(Device):
    power_factor: PositiveShare = 1.0
    leading: bool = False

    @property
    def reactive_ratio(self) -> float:
        return math.tan(math.acos(self.power_factor)) * (-1 if self.leading else 1)


class Load(Demand, Carried):
    type = "load"
    load_sign = 1

    power: Signal
    shed_cost: Price | None = None

    def reach(self, values: Mapping[str, Floats], step_h: float) -> Reach:
        return np.maximum(values["power"], 0), np.maximum(-values["power"], 0)


class Inverter(Carried):
    """With a rating, it also gives or takes the reactive power that its active power leaves room for."""

    max_apparent_power: Positive | None = None

    @property
    def rating(self) -> float:
        return self.max_apparent_power or math.inf

    @property
    def sets_reactive(self) -> bool:
        return self.max_apparent_power is not None


class Renewable(Inverter):
    type = "renewable"
    load_sign = -1

    power: Signal

    def reach(self, values: Mapping[str, Floats], step_h: float) -> Reach:
        return np.maximum(-values["power"], 0), np.maximum(values["power"], 0)


class Storage(Inverter):
    type = "storage"

    capacity: Positive
    max_power: Limit = math.inf
    charge_efficiency: PositiveShare = 1.0
    discharge_efficiency: PositiveShare = 1.0
    min_soc: Share = 0.0
    max_soc: Share = 1.0
    start_soc: Share = 0.5
    end_soc: Share | None = None
    #: The share of its charge that is lost in an hour.
    standing_loss: Annotated[Share, Field(lt=1)] = 0.0
    wear_cost: NonNegative = 0.0
    #: By depth of discharge, how many cycles it lasts.
    cycle_life: Annotated[dict[PositiveShare, Positive], Field(min_length=1, max_length=20)] | None = None
    replacement_cost: Positive | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        for key in ("min_soc", "end_soc"):
            if (getattr(self, key) or 0) > self.max_soc:
                raise ValueError(f"{key} {getattr(self, key):g} is above max_soc {self.max_soc:g}")
        if (self.cycle_life is None) != (self.replacement_cost is None):
            raise ValueError("cycle_life and replacement_cost go together; give both")
        cycles = [count for _, count in sorted((self.cycle_life or {}).items())]
        if cycles != sorted(cycles, reverse=True):
            raise ValueError("cycle_life must not rise with the depth; write it like {0.2: 20000, 0.8: 4000}")
        return self

    def fit(self, devices: Mapping[str, Device], step: pd.Timedelta) -> list[str]:
        missed = {depth: 1 - count * self.layers.life_used(depth) for depth, count in (self.cycle_life or {}).items()}
        return [
            f"wear is taken {100 * share:.0f} % lower than cycle_life says at depth {depth:g}, to keep it convex"
            for depth, share in missed.items()
            if share > 0.005
        ]

    @property
    def layers(self) -> Layers:
        """Without a `cycle_life`, there is one, which does not wear."""
        return Layers.of(self.cycle_life) if self.cycle_life else Layers(np.ones(1), np.zeros(1))

    @property
    def layer_costs(self) -> Floats:
        """For each unit of energy that leaves a layer."""
        return self.layers.slopes * (self.replacement_cost or 0) / self.capacity

    @property
    def day_end_soc(self) -> float:
        """The least charge at the end of each day."""
        return min(self.start_soc, self.max_soc) if self.end_soc is None else self.end_soc

    def kept(self, hours: Any) -> Any:
        """Return the share of a charge that is left after so long."""
        return (1 - self.standing_loss) ** hours

    @property
    def most_power(self) -> float:
        return min(self.max_power, self.rating)

    def reach(self, values: Mapping[str, Floats], step_h: float) -> Reach:
        whole = self.capacity / step_h
        return min(self.most_power, whole / self.charge_efficiency), min(self.most_power, whole)


class Switched(Device):
    """Once it is on or off, it stays so for a time."""

    @property
    def least_times(self) -> tuple[pd.Timedelta, pd.Timedelta]:
        """Off, and on."""
        raise NotImplementedError

    def steps_owed(self, on: bool, hours_held: float, step_h: float) -> int:
        """Return for how many more steps it must stay as it is."""
        return int(steps_left(self.least_times[bool(on)] / HOUR, hours_held, step_h))


class Fuel(Settings):
    """The price is per unit of fuel, such as a cubic metre, and the heating value is that unit's energy."""

    price: NonNegative
    heating_value: Positive = 1.0
    efficiency: PositiveShare
    #: The share of the fuel's energy that becomes neither power nor heat to sell. By default, all that is left.
    heat_loss: Share | None = None


class Unit(Switched):
    """What generators and converters share: they are committed, and ramp."""

    type = "generator"

    max_power: Limit = math.inf
    min_power: NonNegative = 0.0
    energy_cost: Price = Price(value=0.0)
    #: Per hour, times the square of the power.
    quadratic_cost: NonNegative = 0.0
    start_cost: NonNegative = 0.0
    #: For each hour that it is on.
    running_cost: NonNegative = 0.0
    min_up: Duration = 0 * HOUR
    min_down: Duration = 0 * HOUR
    ramp_per_hour: Limit = math.inf
    emission_factor: Intensity | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.min_power > self.max_power:
            raise ValueError(f"min_power {self.min_power:g} is above max_power {self.max_power:g}")
        return self

    def reach(self, values: Mapping[str, Floats], step_h: float) -> Reach:
        return 0.0, self.max_power

    @property
    def needs_commitment(self) -> bool:
        """A unit that costs nothing to keep running stays on, so that it can take up forecast error."""
        return bool(self.min_power or self.start_cost or self.running_cost)

    def switching_power(self, step_h: float) -> float:
        """Return the most that the unit can start at or stop from."""
        return max(self.min_power, self.ramp_per_hour * step_h)

    @property
    def least_times(self) -> tuple[pd.Timedelta, pd.Timedelta]:
        return self.min_down, self.min_up


class Generator(Unit):
    known_ahead = ("heat_price",)

    #: Stands for `energy_cost` and `heat_ratio`.
    fuel: Fuel | None = None
    #: The heat that comes with each unit of power. It is sold, up to any `heat_demand`.
    heat_ratio: NonNegative = 0.0
    heat_price: Price | None = None
    heat_demand: Signal | None = None
    #: It must cover the `heat_demand`, as far as its `max_power` reaches.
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


def steps_left(least_hours: Any, hours_held: Any, step_h: float) -> Floats:
    return np.ceil(np.maximum(least_hours - hours_held, 0) / step_h - 1e-9)
