"""The devices that supply, draw and store power."""

import math
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from pydantic import model_validator

from gridcore.arrays import Floats
from gridcore.clock import DAY, HOUR
from gridcore.devices.base import Device, Reach
from gridcore.settings import Duration, Limit, NonNegative, Positive, PositiveShare, Settings, Share
from gridcore.signals import Price, Signal


class Imbalance(Settings):
    short_price: Price
    long_price: Price


class Grid(Device):
    type = "grid"
    known_ahead = ("buy_price", "sell_price")

    buy_price: Price
    sell_price: Price = Price(value=0.0)
    max_import: Signal | None = None
    max_export: Signal | None = None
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


class Load(Device):
    type = "load"

    power: Signal
    shed_cost: Price | None = None
    power_factor: PositiveShare = 1.0
    leading: bool = False

    @property
    def reactive_ratio(self) -> float:
        return math.tan(math.acos(self.power_factor)) * (-1 if self.leading else 1)

    def reach(self, values: Mapping[str, Floats], step_h: float) -> Reach:
        return np.maximum(values["power"], 0), np.maximum(-values["power"], 0)


class Inverter(Device):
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
    wear_cost: NonNegative = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        for key in ("min_soc", "end_soc"):
            if (getattr(self, key) or 0) > self.max_soc:
                raise ValueError(f"{key} {getattr(self, key):g} is above max_soc {self.max_soc:g}")
        return self

    @property
    def day_end_soc(self) -> float:
        """The least charge at the end of each day."""
        return min(self.start_soc, self.max_soc) if self.end_soc is None else self.end_soc

    @property
    def most_power(self) -> float:
        return min(self.max_power, self.rating)

    def reach(self, values: Mapping[str, Floats], step_h: float) -> Reach:
        whole = self.capacity / step_h
        return min(self.most_power, whole / self.charge_efficiency), min(self.most_power, whole)


class Generator(Device):
    type = "generator"

    max_power: Limit = math.inf
    min_power: NonNegative = 0.0
    energy_cost: Price = Price(value=0.0)
    start_cost: NonNegative = 0.0
    #: For each hour that it is on.
    running_cost: NonNegative = 0.0
    min_up: Duration = 0 * HOUR
    min_down: Duration = 0 * HOUR
    ramp_per_hour: Limit = math.inf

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

    def steps_owed(self, on: bool, hours_held: float, step_h: float) -> int:
        """Return for how many more steps the unit must stay as it is."""
        least: pd.Timedelta = self.min_up if on else self.min_down
        return int(steps_left(least / HOUR, hours_held, step_h))


def steps_left(least_hours: Any, hours_held: Any, step_h: float) -> Floats:
    return np.ceil(np.maximum(least_hours - hours_held, 0) / step_h - 1e-9)
