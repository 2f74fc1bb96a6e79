"""Parameters of a device that may change with time: a constant, a column of a series, or a tariff."""

import datetime as dt
from collections.abc import Mapping
from itertools import pairwise
from typing import Annotated, Any, Self

import numpy as np
import pandas as pd
from pydantic import BeforeValidator, TypeAdapter, WrapValidator, model_validator

from gridcore.base.arrays import Floats
from gridcore.base.clock import nanoseconds
from gridcore.base.day_types import HOLIDAY, Holidays, day_types
from gridcore.base.settings import ColumnName, Number, Settings, Share
from gridcore.profiles.distributions import Distribution
from gridcore.profiles.time_of_use import MINUTE, ClockTime, Period, moments_within

#: The highest plausible carbon intensity in kg per kWh, several times that of lignite.
MOST_INTENSITY = 5.0


class Signal(Settings):
    """A time-varying parameter, such as a load's power: `scale` times either a column or a constant `value`.

    In each step it equals `gain` times the column, plus `offset`. As a short form, a text names the column and a number
    is the value.
    """

    column: ColumnName | None = None
    value: Number | None = None
    scale: Number = 1.0
    #: A column with the user's own forecast of `column`.
    forecast: ColumnName | None = None
    #: How the column scatters around its forecast, for scenarios without a history of errors.
    distribution: Distribution | None = None

    @classmethod
    def expand(cls, value: Any) -> Any:
        if isinstance(value, str):
            return {"column": value}
        return {"value": value} if isinstance(value, int | float) else value

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.column is not None) == self.has_stated_values:
            raise ValueError("give either a column or a value")
        if self.forecast is not None and self.column in (None, self.forecast):
            raise ValueError("forecast names a second column, which forecasts the one in column")
        if self.distribution and not self.column:
            raise ValueError("a distribution scatters a column; put the profile into one, and list it under known")
        return self

    @property
    def has_stated_values(self) -> bool:
        """Whether the signal's values are written in the case, and so need no column."""
        return self.value is not None

    @property
    def gain(self) -> float:
        """The factor by which the column is multiplied."""
        return self.scale

    def offset(self, times: pd.DatetimeIndex, step: pd.Timedelta) -> Floats:
        """Return the part of the signal that does not depend on the column, of shape (steps,)."""
        return np.full(len(times), self.scale * (self.value or 0.0))


def _percent(value: Any) -> Any:
    return float(value.strip()[:-1]) / 100 if isinstance(value, str) and value.strip().endswith("%") else value


class Price(Signal):
    """A price per unit of energy: (`scale` times the base, plus `fees`) times (1 + `tax`).

    The base is the column, or else the first of `periods` that covers a time, or else `value`.
    """

    #: The time-of-use periods, in order of precedence.
    periods: tuple[Period, ...] = ()
    holidays: Holidays = ()
    #: Added to the base before tax. They may have periods, but no column.
    fees: "Price | None" = None
    tax: Annotated[Share, BeforeValidator(_percent)] = 0.0
    #: The local time on the day before from which each day's values of the column are known.
    published: ClockTime | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.column and self.periods:
            raise ValueError("periods replace a value, not a column; to add them to the column, put them under fees")
        super()._check()  # type: ignore[operator]
        if self.published is not None and not self.column:
            raise ValueError("published is about a column; a value or a tariff sheet is always known")
        if self.fees and self.fees.column:
            raise ValueError("fees are a number or have periods, and cannot be a column")
        if not self.holidays and any(HOLIDAY in (period.days or ()) for period in self.periods):
            raise ValueError("a period names holidays, so say which they are, like holidays: DE-BY")
        if self.periods and self.value is None:
            self._check_complete()
        return self

    def _check_complete(self) -> None:
        """Raise a `ValueError` unless some period covers every time of every type of day, on every date."""
        year = dt.timedelta(366)
        changes = self._changes
        starts = (
            [changes[0] - year, *changes, changes[-1] + year] if changes else [dt.date(2024, 1, 1), dt.date(2025, 1, 1)]
        )
        edges = np.unique([0, *(minute % 1440 for period in self.periods for minute in (period.start, period.stop))])
        day_names = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun", *(["holiday"] if self.holidays else [])]
        for start, stop in pairwise(starts):
            periods = [period for period in self.periods if period.is_valid_on(start)]
            dates = f" before {stop}" if start == starts[0] else f" from {start} on"
            days = nanoseconds(pd.date_range(start, min(stop, start + year), inclusive="left"))
            times = pd.to_datetime((days[:, None] + edges * MINUTE).ravel(), utc=True)
            for day, name in enumerate(day_names):
                covered = np.zeros(len(times), dtype=bool)
                for period in periods:
                    covered |= period.covers(times, np.full(len(times), day))
                if not covered.all():
                    first = times[covered.argmin()]
                    when = f"{first:%H:%M} on a {name} in {first:%B}" if periods else "the days"
                    raise ValueError(
                        f"no period covers {when}{dates if changes else ''}; add one, or a value for all other times"
                    )

    @property
    def _changes(self) -> list[dt.date]:
        """The days with which a period begins or ceases to be valid, in order."""
        begun = {period.valid_from for period in self.periods if period.valid_from}
        return sorted(begun | {period.valid_to + dt.timedelta(1) for period in self.periods if period.valid_to})

    @property
    def is_dated(self) -> bool:
        """Whether its `offset` changes on some date, so that no one year shows all of it."""
        return bool(self._changes) or bool(self.fees and self.fees.is_dated)

    @property
    def offset_bound(self) -> float:
        """A value that `offset` never exceeds."""
        base = max(self.scale * price for price in (self.value or 0.0, *(period.price for period in self.periods)))
        return (base + (self.fees.offset_bound if self.fees else 0.0)) * (1 + self.tax)

    @property
    def has_stated_values(self) -> bool:
        return self.value is not None or bool(self.periods)

    @property
    def gain(self) -> float:
        return self.scale * (1 + self.tax)

    def offset(self, times: pd.DatetimeIndex, step: pd.Timedelta) -> Floats:
        base = self.scale * self._by_period(times, step) if self.periods else super().offset(times, step)
        return (base + (self.fees.offset(times, step) if self.fees else 0.0)) * (1 + self.tax)

    def _by_period(self, times: pd.DatetimeIndex, step: pd.Timedelta) -> Floats:
        # A period may begin inside a step, which then pays the mean.
        local = moments_within(times, step, self.periods)
        days = day_types(local, self.holidays)
        covered = [period.covers(local, days) for period in self.periods]
        prices = np.select(covered, [period.price for period in self.periods], self.value or 0.0)
        return prices.reshape(len(times), -1).mean(axis=1)


class Coefficient(Price):
    """A non-negative signal that is written like a price, but is no price per unit of energy.

    Its column is therefore not converted to a price in the case's unit.
    """

    @model_validator(mode="after")
    def _check_sign(self) -> Self:
        if min(self.scale, self.value or 0, *(period.price for period in self.periods)) < 0:
            raise ValueError("must not be negative")
        return self


class Intensity(Coefficient):
    """A carbon intensity, in kg of carbon dioxide per kWh, which is also t per MWh."""

    @model_validator(mode="after")
    def _check_size(self) -> Self:
        if self.scale * max([self.value or 0, *(period.price for period in self.periods)]) > MOST_INTENSITY:
            raise ValueError("is in kg per kWh, like 0.4; divide a figure in g per kWh by 1000")
        return self


class Ratio(Coefficient):
    """A signal without a unit, such as a state of charge or an efficiency. A column in % is divided by 100."""


def constant_or(kind: type[Signal], constant: Any, curve: Any = None) -> WrapValidator:
    """Return the validator of a key that is a number of the type `constant`, or else a signal of this `kind`.

    With the type of a `curve`, it may also be a mapping from numbers. An error speaks only of the form that was given.
    """
    as_constant, as_curve = TypeAdapter(constant), TypeAdapter(curve or kind)

    def validate(value: Any, _: Any) -> Any:
        if isinstance(value, Mapping) and all(map(_is_number, value)):
            return as_curve.validate_python(value)
        if isinstance(value, Mapping | Signal) or (isinstance(value, str) and not _is_number(value)):
            return kind.model_validate(value)
        return as_constant.validate_python(value)

    return WrapValidator(validate)


def _is_number(value: Any) -> bool:
    try:
        float(value)
    except (TypeError, ValueError):
        return False
    return True
