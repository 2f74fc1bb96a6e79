"""The connection to the public grid, with its tariff."""

import datetime as dt
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, model_validator

from gridcore.base.arrays import Floats
from gridcore.base.clock import DAY, HOUR
from gridcore.base.settings import Duration, NonNegative, Settings
from gridcore.devices.base import Device, PowerBounds, register_device
from gridcore.devices.state import DeviceState
from gridcore.profiles.signals import Coefficient, Intensity, Price, Signal


class Imbalance(Settings):
    """The prices, per unit of energy, for the difference between the real flow and the day-ahead position."""

    #: What import above the position costs.
    short_price: Price
    #: What import below the position earns.
    long_price: Price


@register_device
class Grid(Device):
    """The connection to the public grid. Its power is positive for import.

    Prices are per unit of energy, and the limits are positive powers.
    """

    type = "grid"
    known_ahead = ("buy_price", "sell_price", "quadratic_cost")

    buy_price: Price
    sell_price: Price = Price(value=0.0)
    max_import: Signal | None = None
    max_export: Signal | None = None
    #: A cost per hour, which is multiplied by the square of the import.
    quadratic_cost: Coefficient | None = None
    #: Of imported energy, in t/MWh.
    emission_factor: Intensity | None = None
    #: The demand charge, per unit of each calendar month's highest import.
    peak_price: NonNegative = 0.0
    #: How long before midnight the next day's plan is fixed.
    day_ahead_lead: Duration = 0 * HOUR
    #: With it, the planned flow is a position that is traded a day ahead.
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

    def power_bounds(self, values: Mapping[str, Any], step_h: float) -> PowerBounds:
        most_export = np.maximum(values.get("max_export", math.inf), 0)
        most_import = np.maximum(values.get("max_import", math.inf), 0)
        return most_export, most_import

    @property
    def is_rigid(self) -> bool:
        return True

    def energy_price_range(self, values: Mapping[str, Floats], power: Floats) -> list[Floats]:
        """Return what more import costs, and what less import saves or more export earns."""
        short, long = self.marginal_prices(values)
        rise = 2 * values.get("quadratic_cost", 0) * np.maximum(power, 0)
        return [short + rise, np.where(rise > 0, np.minimum(short, values["buy_price"]) + rise, long)]

    def marginal_prices(self, values: Mapping[str, Any]) -> tuple[Any, Any]:
        """Return what unplanned import costs and what unplanned export earns, as planners count them.

        They take imbalance prices as no better than the day-ahead ones, so that no plan speculates on them. The bill
        has the prices as they are stated.
        """
        buy, sell = values["buy_price"], values["sell_price"]
        if self.imbalance is None:
            return buy, sell
        return (
            np.maximum(values["short_price"], np.maximum(buy, sell)),
            np.minimum(values["long_price"], np.minimum(buy, sell)),
        )


def _month_number(text: Any) -> int:
    date = dt.datetime.strptime(str(text), "%Y-%m")
    return 100 * date.year + date.month


@dataclass(frozen=True)
class GridState(DeviceState):
    """The month's highest import so far, on which the `peak_price` has been paid."""

    outlasts_gaps = True

    #: The calendar month, as 202011, or 0 before the first step. The state file has it as "2020-11".
    month: Annotated[int, BeforeValidator(_month_number)] = 0
    #: In the power unit.
    peak: NonNegative = 0.0

    def stored(self) -> dict[str, Any]:
        month = f"{self.month // 100}-{self.month % 100:02d}" if self.month else None
        return super().stored() | {"month": month}

    def updated_by(self, actual: Self) -> Self:
        """Keep a peak that has already happened in the same month."""
        return replace(self, peak=max(actual.peak, self.peak)) if actual.month == self.month else self
