"""Demand that can be moved or called off: appliances, vehicles and interruptible contracts."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated, Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from gridcore.base.arrays import Floats
from gridcore.base.clock import HOUR, day_ends, duration_text
from gridcore.base.day_types import HOLIDAY
from gridcore.base.settings import (
    Duration,
    Limit,
    NonNegative,
    Positive,
    PositiveShare,
    Share,
    Whole,
)
from gridcore.devices.base import Device, PowerBounds, register_device
from gridcore.devices.generator import Switched
from gridcore.devices.load import Demand
from gridcore.devices.state import DeviceState
from gridcore.profiles.signals import Price, Signal
from gridcore.profiles.spans import WHOLE_DAY, Span, Spans, occurrences
from gridcore.profiles.time_of_use import MINUTE, ClockTime, Days


class ShiftableLoad(Demand):
    """It needs an amount of energy in each of its windows."""

    type = "job"
    #: The most power in a step; the energy that falls due in it; the steps of the window after it; what is taken
    #: to be owed if nothing is known; and the hours from the usual time.
    timed = ("most", "need", "left", "unstarted", "distance")

    days: Days | None = None
    #: What each hour away from the usual time weighs.
    discomfort: NonNegative = 1.0

    @property
    def spans(self) -> tuple[Span, ...]:
        raise NotImplementedError

    @property
    def is_switched(self) -> bool:
        """Whether it is either on or off."""
        return False

    @property
    def is_unbroken(self) -> bool:
        return False

    @property
    def least_power(self) -> float:
        return 0.0

    @property
    def drawn_energy(self) -> float:
        """In one window."""
        raise NotImplementedError

    def most_power(self, step_h: float) -> float:
        raise NotImplementedError

    def run_steps(self, step_h: float) -> int:
        """Return how many steps a window's energy takes at full power."""
        return math.ceil(self.drawn_energy / self.most_power(step_h) / step_h - 1e-9)

    def usual_minute(self, span: Span) -> int:
        return span.start

    @model_validator(mode="after")
    def _check_days(self) -> Self:
        if HOLIDAY in (self.days or ()):
            raise ValueError("days are weekdays here, and holidays are not among them")
        return self

    def timetable(self, times: pd.DatetimeIndex, step: pd.Timedelta) -> dict[str, Floats]:
        table: dict[str, Floats] = {key: np.zeros(len(times)) for key in self.timed}
        step_h = step / HOUR
        most, need = self.most_power(step_h), self.drawn_energy
        for span in self.spans:
            for start, stop in occurrences(span, times, step, self.days).tolist():
                first, last = math.ceil(start), math.floor(stop) - 1
                own = np.arange(max(first, 0), min(last + 1, len(times)))
                usual = start + (self.usual_minute(span) - span.start) * MINUTE / step.value
                away = np.maximum(usual - own, own + 1 - usual - self.run_steps(step_h))
                fits = (last + 1 - own) * most * step_h
                if self.spreads_out:  # so it also needs an hour more when the clock is set back
                    per_step = need / span.whole_steps(step)
                    due, unstarted = per_step * (last + 1 - first), per_step * (last + 1 - own)
                else:
                    due, unstarted = need, need * (fits > need - 1e-9) if self.is_unbroken else np.minimum(need, fits)
                rows = most, due * (own == first), last - own, unstarted, away.clip(min=0) * step_h
                for key, row in zip(self.timed, rows, strict=True):
                    table[key][own] = row
        return table

    @property
    def spreads_out(self) -> bool:
        """Whether it usually runs evenly through its window."""
        return False

    def power_bounds(self, values: Mapping[str, Floats], step_h: float) -> PowerBounds:
        return values["most"], 0.0


_APPLIANCE_KEYS = {
    "uninterruptible": ({"duration"}, {"usual_start", "discomfort"}),
    "interruptible": ({"duration"}, {"usual_start", "discomfort"}),
    "flexible": ({"energy"}, {"min_power", "discomfort"}),
    "fixed": (set[str](), set[str]()),
}


@register_device
class Appliance(ShiftableLoad):
    type = "appliance"

    kind: Literal["uninterruptible", "interruptible", "flexible", "fixed"]
    power: Positive
    window: Spans = WHOLE_DAY
    duration: Duration | None = None
    usual_start: ClockTime | None = None
    min_power: NonNegative = 0.0
    energy: Positive | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        needed, optional = _APPLIANCE_KEYS[self.kind]
        for key in needed - self.model_fields_set:
            raise ValueError(f"{key} is required, since its kind is {self.kind}")
        others = {key for keys in _APPLIANCE_KEYS.values() for key in keys[0] | keys[1]} - needed - optional
        for key in sorted(others & self.model_fields_set):
            raise ValueError(f"{key} does not apply to the kind {self.kind}")
        if self.duration is not None and not self.duration:
            raise ValueError("duration must be above 0")
        if self.min_power > self.power:
            raise ValueError(f"min_power {self.min_power:g} is above power {self.power:g}")
        if self.usual_start is not None and not any(self._holds_usual(span) for span in self.window):
            raise ValueError("usual_start lies outside its window")
        return self

    def fit(self, devices: Mapping[str, Device], step: pd.Timedelta) -> list[str]:
        for span in self.window if self.kind != "fixed" else ():
            length = span.whole_steps(step) * step
            holds = f"its window {span} holds {duration_text(length)} in whole steps of {duration_text(step)}"
            if self.duration and self.duration > length:
                raise ValueError(f"{holds}, and it runs for {duration_text(self.duration)}; widen the window")
            lowest, highest = (power * (length / HOUR) for power in (self.min_power, self.power))
            if self.energy and not lowest - 1e-9 <= self.energy <= highest + 1e-9:
                raise ValueError(
                    f"{holds}, in which it takes {lowest:g} to {highest:g}, and not energy {self.energy:g}"
                )
        return []

    @property
    def spans(self) -> tuple[Span, ...]:
        return self.window

    @property
    def is_switched(self) -> bool:
        return self.duration is not None

    @property
    def is_unbroken(self) -> bool:
        return self.kind == "uninterruptible"

    @property
    def spreads_out(self) -> bool:
        return self.kind == "flexible"

    @property
    def least_power(self) -> float:
        return self.min_power

    @property
    def drawn_energy(self) -> float:
        return self.power * (self.duration / HOUR) if self.duration else self.energy or 0.0

    def most_power(self, step_h: float) -> float:
        """A run that ends within a step has its energy spread over its whole steps."""
        if not self.duration:
            return self.power
        return self.drawn_energy / (math.ceil(self.duration / HOUR / step_h - 1e-9) * step_h)

    def _holds_usual(self, span: Span) -> bool:
        return self.usual_start is not None and (self.usual_start - span.start) % 1440 < span.stop - span.start

    def usual_minute(self, span: Span) -> int:
        return span.start + ((self.usual_start or 0) - span.start) % 1440 * self._holds_usual(span)

    def timetable(self, times: pd.DatetimeIndex, step: pd.Timedelta) -> dict[str, Floats]:
        if self.kind != "fixed":
            return super().timetable(times, step)
        # Each step is a window of its own, which leaves no choice.
        power = np.zeros(len(times))
        for span in self.window:
            for start, stop in occurrences(span, times, step, self.days).tolist():
                own = np.arange(max(math.floor(start), 0), min(math.ceil(stop), len(times)))
                power[own] += self.power * (np.minimum(own + 1, stop) - np.maximum(own, start))
        return dict.fromkeys(self.timed, 0 * power) | {"most": power, "need": power * (step / HOUR)}


@register_device
class Vehicle(ShiftableLoad):
    type = "vehicle"

    arrival: ClockTime
    departure: ClockTime
    #: What its battery must gain in each stay.
    energy: Positive
    max_power: Positive
    efficiency: PositiveShare = 1.0
    discomfort: NonNegative = 0.0

    def fit(self, devices: Mapping[str, Device], step: pd.Timedelta) -> list[str]:
        stay = self.spans[0]
        if (most := stay.whole_steps(step) * (step / HOUR) * self.max_power * self.efficiency) < self.energy - 1e-9:
            raise ValueError(
                f"it cannot be charged in time: in its stay {stay} it gains at most {most:.4g} of its energy "
                f"{self.energy:g}; raise max_power, or let it stay longer"
            )
        return []

    @property
    def spans(self) -> tuple[Span, ...]:
        return (Span.between(self.arrival, self.departure),)

    @property
    def drawn_energy(self) -> float:
        return self.energy / self.efficiency

    def most_power(self, step_h: float) -> float:
        return self.max_power


#: The share of the rest that has been shed, summed up to a share of the response time.
_CURVE_INTEGRALS = {"line": lambda u: u**2 / 2, "convex": lambda u: u**2 - u**3 / 3, "concave": lambda u: u**3 / 3}


@register_device
class Interruptible(Demand, Switched):
    """A load under a contract, after He et al. (2024), doi:10.1109/ACCESS.2024.3419226. It is `on` while called."""

    type = "interruptible"
    timed = ("day_end",)
    known_ahead = ("base_price",)
    load_sign = 1

    power: Signal
    base_price: Price
    instant_share: Share = 1.0
    response_time: Duration = 0 * HOUR
    curve: Literal["line", "convex", "concave"] = "line"
    reference_factor: NonNegative = 1.6
    reference_time: Duration = 2 * HOUR
    #: In a calendar day, like the next.
    max_calls: Annotated[Whole, Field(ge=0)] | None = None
    max_daily_time: Duration | None = None
    min_duration: Duration = 0 * HOUR
    max_duration: Duration | None = None
    min_rest: Duration = 0 * HOUR

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.response_time > self.reference_time or not self.reference_time:
            raise ValueError("reference_time must be above 0 and at least response_time, or the pay would be negative")
        return self

    def fit(self, devices: Mapping[str, Device], step: pd.Timedelta) -> list[str]:
        shortest = max(-(-self.min_duration // step), 1) * step
        for key in ("max_duration", "max_daily_time"):
            if (longest := getattr(self, key)) is not None and longest < shortest:
                raise ValueError(f"{key} is below the shortest call, which takes {duration_text(shortest)}")
        return []

    @property
    def pay_factor(self) -> float:
        late = 1 - self.response_time / self.reference_time
        return self.reference_factor * (self.instant_share + (1 - self.instant_share) * late)

    @property
    def least_times(self) -> tuple[pd.Timedelta, pd.Timedelta]:
        return self.min_rest, self.min_duration

    def most_steps(self, step: pd.Timedelta) -> tuple[float, float]:
        """Return for how many steps it may be called on end, and in a day."""
        on_end, in_a_day = (math.inf if x is None else x // step for x in (self.max_duration, self.max_daily_time))
        return on_end, in_a_day

    def lags(self, step_h: float) -> Floats:
        """Return the mean share that is still drawn in each of the first steps of a call."""
        if not self.response_time or self.instant_share == 1:
            return np.zeros(0)
        steps = self.response_time / HOUR / step_h
        edges = np.minimum(np.arange(math.ceil(steps - 1e-9) + 1) / steps, 1)
        return (1 - self.instant_share) * steps * np.diff(edges - _CURVE_INTEGRALS[self.curve](edges))

    def timetable(self, times: pd.DatetimeIndex, step: pd.Timedelta) -> dict[str, Floats]:
        return {"day_end": day_ends(times, step).astype(float)}

    def power_bounds(self, values: Mapping[str, Floats], step_h: float) -> PowerBounds:
        return np.maximum(values["power"], 0), 0.0


@dataclass(frozen=True)
class ShiftableLoadState(DeviceState):
    """How far an appliance or a vehicle has come in its open time window."""

    #: The energy that it still needs in that window. Infinity means unknown, as before the first step.
    owed: Limit = math.inf


@dataclass(frozen=True)
class CallState(DeviceState):
    """Whether an interruptible load is called, and how much of its contract's daily limits is used."""

    discrete_fields = ("on", "hours")

    on: bool = field(default=False, metadata={"required": True})
    #: For how many hours the call, or the rest, has lasted.
    hours: Limit = math.inf
    #: How many calls have begun so far on this calendar day.
    calls: Annotated[Whole, Field(ge=0)] = 0
    #: For how many hours it has been called so far on this calendar day.
    hours_today: NonNegative = 0.0
