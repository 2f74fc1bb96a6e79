"""Who pays for what: hubs' meters, carbon and certificates, and pay for demand response.

The stepped prices are those of Cai et al. (2024), doi:10.3389/fenrg.2024.1361919.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from gridcore.base.arrays import Floats
from gridcore.base.clock import HOUR, day_ends
from gridcore.base.settings import Count, NonNegative, Number, Positive, Settings, Share
from gridcore.devices.base import GRID, Account, Device, PowerBounds, devices_of, register_device
from gridcore.devices.carriers import Coupler
from gridcore.devices.generator import Unit
from gridcore.devices.grid import Grid
from gridcore.devices.load import Demand
from gridcore.devices.renewable import Renewable
from gridcore.devices.state import DeviceState
from gridcore.profiles.signals import Price
from gridcore.profiles.spans import WHOLE_DAY, Spans, covered_minutes, minutes_of
from gridcore.profiles.time_of_use import MINUTE


@register_device
class Hub(Account):
    """An energy hub: a meter with its own electricity prices, for the devices that name it as their `hub`."""

    type = "hub"
    known_ahead = ("buy_price", "sell_price", "trade_price")

    #: What its net import costs, per unit of energy.
    buy_price: Price
    #: What its net export earns, per unit of energy.
    sell_price: Price = Price(value=0.0)
    #: What other hubs pay it per unit of energy. Without one, it does not trade with them.
    trade_price: Price | None = None

    def fit(self, devices: Mapping[str, Device], step: pd.Timedelta) -> list[str]:
        if not any(devices.get(str(device.hub)) is self for device in devices.values()):
            raise ValueError("no device belongs to it; give each of its devices the key hub")
        if any(grid.imbalance for grid in devices_of(devices, Grid).values()):
            raise ValueError("hubs pay their own tariffs, so the grid cannot also have an imbalance")
        return []


class Stairs(Settings):
    """A stepped price, which rises by `growth` times `price` with each `step_size`. The last step has no end."""

    #: Per unit of the amount, on the first step.
    price: NonNegative
    growth: NonNegative = 0.0
    step_size: Positive | None = None
    steps: Annotated[Count, Field(le=12)] = 5

    @classmethod
    def expand(cls, value: Any) -> Any:
        return {"price": value} if isinstance(value, int | float) else value

    @model_validator(mode="after")
    def _check_stairs(self) -> Self:
        if self.growth and not self.step_size:
            raise ValueError("growth needs a step_size")
        return self

    @property
    def factors(self) -> Floats:
        """Each step's price as a multiple of `price`."""
        return 1 + self.growth * np.arange(self.steps if self.growth else 1)

    def filled(self, amount: Any) -> Floats:
        """Return, along a new last axis, how much of an amount lies on each step."""
        sizes = np.append(np.full(len(self.factors) - 1, self.step_size or 0.0), np.inf)
        return np.clip(np.asarray(amount)[..., None] - (self.step_size or 0) * np.arange(len(sizes)), 0, sizes)

    def cost(self, amount: Any) -> Floats:
        """Return the cost of an amount, which is 0 for a negative one."""
        return self.price * self.filled(amount) @ self.factors


class Market(Account, Stairs):
    """A market that is settled per period: what is short is bought, and what is left is sold, at stepped prices."""

    type = "market"
    #: Whether a time step ends a period, and the share of a period that it makes up.
    timed = ("period_end", "share")

    #: The first step's price for what is sold. By default, it is `price`.
    sell_price: NonNegative | None = None
    period: Literal["hour", "day"] = "day"

    @property
    def selling_price(self) -> float:
        """The `sell_price`, with its default filled in."""
        return self.price if self.sell_price is None else self.sell_price

    def bill(self, volume: Any) -> Floats:
        """Return a period's cost for a volume, which is positive if it is short and negative if it is left over."""
        return self.cost(volume) - self.selling_price * self.filled(-volume) @ self.factors

    def fit(self, devices: Mapping[str, Device], step: pd.Timedelta) -> list[str]:
        if self.period == "hour" and HOUR % step:
            raise ValueError("its period is an hour, which the case's step does not divide")
        return []

    def timetable(self, times: pd.DatetimeIndex, step: pd.Timedelta) -> dict[str, Floats]:
        ends = day_ends(times, step) if self.period == "day" else minutes_of(times + step) % 60 == 0
        share = step / HOUR / (24 if self.period == "day" else 1)
        return {"period_end": ends.astype(float), "share": np.full(len(times), share)}

    def terms(self, devices: Mapping[str, Device], unit_mw: float) -> tuple[float, Floats, float]:
        """Return the coefficients of the volume.

        They are what it gains for each tonne that is emitted, for each unit of electric energy that a device feeds, of
        shape (devices,), and for each whole period. `unit_mw` is the case's power unit in MW.
        """
        raise NotImplementedError


@register_device
class Carbon(Market):
    """A market for emission allowances. Its volumes are in tonnes of carbon dioxide."""

    type = "carbon"

    #: The tonnes that are free in each period.
    quota: NonNegative = 0.0
    #: The tonnes that are free for each MWh of electricity from generators and converters.
    quota_factor: Annotated[NonNegative, Field(le=5)] = 0.0

    def fit(self, devices: Mapping[str, Device], step: pd.Timedelta) -> list[str]:
        if not any("emission_factor" in device.signals for device in devices.values()):
            raise ValueError("nothing emits; give the grid, a supply or a generator an emission_factor")
        return super().fit(devices, step)

    def terms(self, devices: Mapping[str, Device], unit_mw: float) -> tuple[float, Floats, float]:
        units = devices_of(devices, Unit)
        makes_electricity = [name in units and units[name].is_electric for name in devices]
        return 1.0, -self.quota_factor * unit_mw * np.array(makes_electricity), -self.quota


@register_device
class Certificates(Market):
    """A market for green certificates. Its volumes are energy, and a renewable earns one for each unit it feeds."""

    type = "certificates"

    #: The share of the electricity that loads and converters draw for which certificates are needed.
    share: Share

    def terms(self, devices: Mapping[str, Device], unit_mw: float) -> tuple[float, Floats, float]:
        converters = [name for name, unit in devices_of(devices, Coupler).items() if unit.inlet == GRID]
        consumers, renewables = {*devices_of(devices, Demand), *converters}, devices_of(devices, Renewable)
        # What a consumer feeds is negative, so its term adds to the volume.
        by_energy = [-self.share if name in consumers else -float(name in renewables) for name in devices]
        return 0.0, np.array(by_energy), 0.0


@register_device
class DemandResponse(Demand):
    """A paid change to the demand at its bus. Its power is positive while demand is cut or shifted away.

    What is shifted returns on the same day outside its `hours`, and is paid for once. It takes away no more than the
    electric loads at its bus, and behind its meter, draw.
    """

    type = "demand_response"
    timed = ("day_end", "open")

    #: The clock times in which demand may be cut or shifted away.
    hours: Spans = WHOLE_DAY
    #: The most power that is cut, and never returns.
    max_cut: NonNegative = 0.0
    #: The most power that is shifted away.
    max_shift: NonNegative = 0.0
    #: The most power at which shifted energy returns. By default, it is `max_shift`.
    max_return: NonNegative | None = None
    #: The stepped price for a day's energy that is cut or shifted.
    pay: Stairs
    #: The customers' cost per hour, which is multiplied by the square of their response.
    discomfort: NonNegative = 0.0
    #: Who decides the amount: the schedule, or the customers as in `customers_choice`.
    chosen_by: Literal["operator", "customers"] = "operator"

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.max_cut and not self.max_shift:
            raise ValueError("give max_cut or max_shift")
        if self.max_shift and self.open_hours == 24:
            raise ValueError("shifted energy returns outside its hours, so give hours, like 10:00-22:00")
        return self

    def fit(self, devices: Mapping[str, Device], step: pd.Timedelta) -> list[str]:
        if any(minute * MINUTE % step.value for span in self.hours for minute in span):
            raise ValueError("its hours begin or end within a step; use a shorter step")
        return []

    @property
    def open_hours(self) -> float:
        """The length of its `hours` in a day, in hours."""
        return covered_minutes(self.hours).sum() / 60

    @property
    def most_return(self) -> float:
        """The `max_return`, with its default filled in."""
        return self.max_shift if self.max_return is None else self.max_return

    def customers_choice(self) -> tuple[float, float]:
        """Return the powers of the cut and the shift that give the most pay less discomfort.

        Shifting loses no energy, so it comes first. The objective is not concave, but it is on each step of the price,
        so their peaks and the two ends are compared.
        """
        hours = self.open_hours
        shift = min(self.max_shift, self.most_return * (24 - hours) / hours)
        peaks = self.pay.price * self.pay.factors / (2 * self.discomfort) if self.discomfort else [math.inf]
        options = np.clip([0, *peaks, math.inf], 0, shift + self.max_cut)
        best = float(options[np.argmax(self.pay.cost(hours * options) - self.discomfort * hours * options**2)])
        return max(best - shift, 0.0), min(best, shift)

    def timetable(self, times: pd.DatetimeIndex, step: pd.Timedelta) -> dict[str, Floats]:
        is_open = covered_minutes(self.hours)[minutes_of(times)]
        return {"day_end": day_ends(times, step).astype(float), "open": is_open.astype(float)}

    def power_bounds(self, values: Mapping[str, Floats], step_h: float) -> PowerBounds:
        return self.most_return * (1 - values["open"]), (self.max_cut + self.max_shift) * values["open"]


@dataclass(frozen=True)
class MarketState(DeviceState):
    """The open balance of a carbon or certificate market."""

    #: What is short so far in this period, in the market's unit. It is negative if some is left over.
    volume: Number = 0.0


@dataclass(frozen=True)
class ResponseState(DeviceState):
    """What demand response has given so far on this calendar day."""

    #: The energy that has been cut or shifted, and is paid for.
    volume: Number = 0.0
    #: The shifted energy that has yet to return.
    owed: Number = 0.0
    #: The energy that was to be shifted but was not drawn. So much less returns than the set-points say.
    undrawn: Number = 0.0
