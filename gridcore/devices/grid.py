"""The connection to the public grid, with its tariff."""

import datetime as dt
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any, Self

import numpy as np
import pandas as pd
from pydantic import BeforeValidator, model_validator

from gridcore.base.arrays import Floats
from gridcore.base.clock import DAY, HOUR, duration_text
from gridcore.base.settings import ColumnName, Duration, NonNegative, OneOrMore, Settings
from gridcore.devices.base import Device, PowerBounds, register_device
from gridcore.devices.charges import ALL_HOURS, DemandCharge, NettingPeriod, Tiers
from gridcore.devices.state import DeviceState
from gridcore.profiles.billing_periods import CALENDAR_DAY, BillingPeriod
from gridcore.profiles.signals import Coefficient, Intensity, Price, Signal

#: The key of the timetable with each step's share of its calendar day.
DAY_SHARE = "share of the day"
#: The keys that `buy_price` and `sell_price` leave out of a bill. A study that leaves money aside removes them.
FURTHER_CHARGES = ("peak_price", "demand_charges", "standing_charge", "tiers", "netting", "meter")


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
    #: The simplest demand charge, per unit of each calendar month's highest import.
    peak_price: NonNegative = 0.0
    demand_charges: Annotated[tuple[DemandCharge, ...], OneOrMore] = ()
    #: Per calendar day.
    standing_charge: NonNegative = 0.0
    tiers: Tiers | None = None
    #: The period within which import and export cancel. What is left has the mean price of its direction's flows.
    netting: NettingPeriod | None = None
    #: The column of the measured import, negative for export, from which the billing periods so far are taken.
    meter: ColumnName | None = None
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
        if self.netting and self.imbalance:
            raise ValueError("netting cancels the flows of different steps, and imbalance settles each; leave one out")
        return self

    def fit(self, devices: Mapping[str, Device], step: pd.Timedelta) -> list[str]:
        notes, steps = [], f"steps of {duration_text(step)}"
        for number, charge in enumerate(self.demand_charges):
            key = f"demand_charges.{number}"
            if charge.interval and charge.interval.length:
                charge.interval.check_step(step, f"{key}.interval")
                if charge.interval.length < step:
                    notes.append(f"{key}: {steps} hide the peaks over {charge.interval.name}, which may be higher")
            if charge.days is not None and self.buy_price.holidays and not charge.holidays:
                notes.append(f"{key} has no holidays of its own, so it takes each day as its weekday")
        if self.netting:
            self.netting.check_step(step, "netting")
            if behind := [name for name, device in devices.items() if device.hub]:
                raise ValueError(f"netting is for one meter, and {behind[0]}.hub names another; leave one out")
            if self.netting.length and self.netting.length <= step:
                notes.append(f"netting over {self.netting.name} changes nothing at {steps}")
        return notes

    @property
    def charges(self) -> tuple[DemandCharge, ...]:
        """All its demand charges, beginning with any `peak_price`."""
        if not self.peak_price:
            return self.demand_charges
        return DemandCharge.model_validate({"price": self.peak_price}), *self.demand_charges

    @property
    def surcharges(self) -> tuple[float, float]:
        """The least and the most that its tiers add to the buy price. 0 lies between the two."""
        return (self.tiers.lowest, self.tiers.highest) if self.tiers else (0.0, 0.0)

    @property
    def timetable_keys(self) -> tuple[str, ...]:
        """The keys of its `timetable`, which depend on its tariff."""
        keys = [period.key for period in self._intervals] + [charge.key for charge in self._weighted]
        return tuple(dict.fromkeys(keys + [DAY_SHARE] * bool(self.standing_charge)))

    @property
    def _intervals(self) -> list[BillingPeriod]:
        periods = [*(charge.interval for charge in self.demand_charges), self.tiers and self.tiers.period, self.netting]
        return [period for period in periods if period and period.length is not None]

    @property
    def _weighted(self) -> list[DemandCharge]:
        return [charge for charge in self.demand_charges if charge.name != ALL_HOURS]

    def timetable(self, times: pd.DatetimeIndex, step: pd.Timedelta) -> dict[str, Floats]:
        table = {period.key: period.bounds(times)[0].astype(float) for period in self._intervals}
        table |= {charge.key: charge.weights(times, step) for charge in self._weighted}
        if self.standing_charge:
            start, stop = CALENDAR_DAY.bounds(times)
            table[DAY_SHARE] = step.total_seconds() / (stop - start)
        return table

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
        prices = [short + rise, np.where(rise > 0, np.minimum(short, values["buy_price"]) + rise, long)]
        if self.tiers:
            prices += [values["buy_price"] + self.tiers.lowest, prices[0] + self.tiers.highest]
        return prices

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
    """The month's highest import so far, on which the `peak_price` has been paid. `billing` may extend it."""

    outlasts_gaps = True

    #: The calendar month, as 202011, or 0 before the first step. The state file has it as "2020-11".
    month: Annotated[int, BeforeValidator(_month_number)] = 0
    #: In the power unit.
    peak: NonNegative = 0.0

    def stored(self) -> dict[str, Any]:
        month = f"{self.month // 100}-{self.month % 100:02d}" if self.month else None
        return super().stored() | {"month": month}

    def still_applying(self, keys: Mapping[str, Any]) -> Mapping[str, Any]:
        return {key: value for key, value in keys.items() if key != "registers"}

    def updated_by(self, actual: Self) -> Self:
        """Keep a peak that has already happened in the same month."""
        return replace(self, peak=max(actual.peak, self.peak)) if actual.month == self.month else self
