"""A tariff to which loads respond, after He et al. (2024), doi:10.1109/ACCESS.2024.3419226."""

from collections.abc import Mapping
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from pydantic import model_validator

from gridcore.base.arrays import Floats
from gridcore.base.settings import (
    Name,
    Names,
    NonNegative,
    Number,
    Positive,
    PositiveShare,
)
from gridcore.devices.base import Account, Device, devices_of, register_device
from gridcore.devices.load import Load
from gridcore.errors import listing, suggestion
from gridcore.profiles.signals import Price
from gridcore.profiles.spans import WHOLE_DAY, Spans, clock_text, covered_minutes, minutes_of
from gridcore.profiles.time_of_use import MINUTE

#: The keys that only a tariff without a given `price` may have.
DESIGN_KEYS = ("design", "min_price", "max_price", "max_bill", "max_change", "keep_energy", "swing_weight")


@register_device
class Tariff(Account):
    """A retail tariff whose prices change its loads' demand, by their price elasticities.

    Its prices are given, or are designed together with the dispatch. All are per unit of energy.
    """

    type = "tariff"
    #: The number of a step's period, and of the block that shares its price.
    timed = ("period", "block")
    known_ahead = ("base_price", "price")

    #: The loads that respond to it. By default, all electric loads do.
    loads: Names | None = None
    #: What the loads paid when they were measured.
    base_price: Price
    #: The clock times of each period, such as peak and valley. Together they cover the day once.
    periods: dict[Name, Spans] = {"day": WHOLE_DAY}  # noqa: RUF012
    #: The relative change in demand for a relative change in price: one number for all periods, or by the period of the
    #: demand and then by that of the price.
    elasticity: Number | dict[Name, dict[Name, Number]]
    #: The tariff's prices, if they are given.
    price: Price | None = None
    #: Whether a price is chosen for each hour or for each period, between `min_price` and `max_price`.
    design: Literal["hourly", "periods"] | None = None
    min_price: NonNegative | None = None
    max_price: Positive | None = None
    #: The most that the customers pay, as a share of their bill at the base price.
    max_bill: Positive | None = None
    #: The share of the day's energy by which demand may change, counting both directions.
    max_change: PositiveShare | None = None
    #: Whether the day's energy must stay the same.
    keep_energy: bool = False
    #: The weight, in money, of each unit of power between the day's highest and lowest demand.
    swing_weight: NonNegative = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.price is not None:
            if given := sorted(self.model_fields_set & set(DESIGN_KEYS)):
                raise ValueError(f"{given[0]} is for a tariff that is designed, and this one has a price")
        elif self.design is None or self.min_price is None or self.max_price is None:
            raise ValueError("give a price, or else design, min_price and max_price")
        elif self.min_price > self.max_price:
            raise ValueError(f"min_price {self.min_price:g} is above max_price {self.max_price:g}")
        counts = covered_minutes(tuple(span for spans in self.periods.values() for span in spans) or WHOLE_DAY)
        if not self.periods or (counts != 1).any():
            minute = int((counts != 1).argmax())
            raise ValueError(f"periods must cover each time once, and {counts[minute]} cover {clock_text(minute)}")
        self._check_elasticities()
        return self

    def _check_elasticities(self) -> None:
        if isinstance(self.elasticity, dict):
            named = {*self.elasticity, *(name for row in self.elasticity.values() for name in row)}
            if unknown := sorted(named - self.periods.keys()):
                name = unknown[0]
                raise ValueError(f'elasticity: there is no period "{name}"; {suggestion(name, self.periods)}')
        matrix, names = self.elasticities, np.array(list(self.periods))
        if (rising := np.diag(matrix) >= 0).any():
            raise ValueError(
                f"elasticity: that of {listing(names[rising])} to its own price must be below 0, or the problem is "
                "not convex"
            )
        values, vectors = np.linalg.eigh(matrix + matrix.T)
        if values[-1] >= 0:
            raise ValueError(
                f"elasticity: those between {listing(names[np.abs(vectors[:, -1]) > 0.1])} outweigh their own, so "
                "that higher prices raise demand and the problem is not convex; lower them"
            )

    def fit(self, devices: Mapping[str, Device], step: pd.Timedelta) -> list[str]:
        loads = _electric_loads(devices)
        if unknown := sorted(set(self.loads or ()) - set(loads)):
            raise ValueError(f'loads: there is no load of electricity "{unknown[0]}"; {suggestion(unknown[0], loads)}')
        if not (customers := set(self.customers(devices))):
            raise ValueError("the case has no load to respond to it")
        for name, other in devices_of(devices, Tariff).items():
            if other is not self and (both := customers & set(other.customers(devices))):
                raise ValueError(f'{listing(sorted(both))} are also under "{name}"; list the loads of each')
        for name, spans in self.periods.items():
            if any(minute * MINUTE % step.value for span in spans for minute in span):
                raise ValueError(f'periods: "{name}" begins or ends within a step; use a shorter step')
        return []

    def customers(self, devices: Mapping[str, Device]) -> list[str]:
        """Return the names of the loads that respond to it."""
        return list(self.loads or _electric_loads(devices))

    @property
    def elasticities(self) -> Floats:
        """The matrix of elasticities, with a row for the period of the demand and a column for that of the price."""
        if not isinstance(given := self.elasticity, dict):
            return given * np.eye(len(self.periods))
        return np.array([[given.get(row, {}).get(column, 0.0) for column in self.periods] for row in self.periods])

    @property
    def blocks(self) -> int:
        """How many prices a day's design has."""
        return len(self.periods) if self.design == "periods" else 24

    def timetable(self, times: pd.DatetimeIndex, step: pd.Timedelta) -> dict[str, Floats]:
        by_minute = np.argmax([covered_minutes(spans) for spans in self.periods.values()], axis=0)
        minutes = minutes_of(times)
        period = by_minute[minutes].astype(float)
        return {"period": period, "block": period if self.design == "periods" else (minutes // 60).astype(float)}

    def response_matrix(self, values: Mapping[str, Floats], step_h: float) -> Floats:
        """Return each step's relative change in demand for one in each step's price, of shape (steps, steps).

        A cross elasticity is divided among the steps of its period, or else a general rise would raise demand.
        """
        period, matrix = values["period"].round().astype(int), self.elasticities
        steps = np.array([covered_minutes(spans).sum() for spans in self.periods.values()]) / 60 / step_h
        cross = (matrix - np.diag(np.diag(matrix))) / steps
        return cross[period][:, period] + np.diag(np.diag(matrix)[period])

    def widest_change(self, values: Mapping[str, Floats]) -> Floats:
        """Return the largest share by which each step's price can differ from the base price."""
        ends: list[Any] = [values["price"]] if self.price else [self.min_price, self.max_price]
        return np.max([np.abs(end / values["base_price"] - 1) for end in ends], axis=0)


def _electric_loads(devices: Mapping[str, Device]) -> list[str]:
    return [name for name, load in devices_of(devices, Load).items() if load.is_electric]
