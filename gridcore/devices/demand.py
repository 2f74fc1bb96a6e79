"""Demand that can be moved or called off: shiftable loads, appliances and interruptible contracts."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Annotated, Literal, NamedTuple, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from gridcore.base.arrays import Floats
from gridcore.base.clock import HOUR, day_ends, duration_text
from gridcore.base.day_types import HOLIDAY
from gridcore.base.settings import Duration, Limit, NonNegative, Positive, Share, Whole
from gridcore.devices.base import Device, PowerBounds, register_device
from gridcore.devices.generator import Switched
from gridcore.devices.load import Demand
from gridcore.devices.state import DeviceState
from gridcore.profiles.signals import Price, Signal
from gridcore.profiles.spans import WHOLE_DAY, Span, Spans, occurrences
from gridcore.profiles.time_of_use import MINUTE, ClockTime, Days


class TimeWindow(NamedTuple):
    """One of a shiftable load's time windows. Times are in steps from a timetable's first, and may be fractional."""

    start: float
    stop: float
    #: When the load usually starts.
    usual: float
    #: What the load draws in it, in the power unit times hours.
    energy: float
    #: Its whole steps on a day on which the clock does not change.
    steps: int


class ShiftableLoad(Demand):
    """A load that must receive a given energy in each of its time windows, and is free as to when."""

    timed = ("most", "need", "left", "unstarted", "distance")

    #: The weekdays on which it runs. By default, all.
    days: Days | None = None
    #: The weight of each hour that it runs away from its usual time. The case's `weights.discomfort` multiplies it.
    discomfort: NonNegative = 1.0

    @property
    def spans(self) -> tuple[Span, ...]:
        """Its daily time windows, on the local clock."""
        raise NotImplementedError

    @property
    def is_switched(self) -> bool:
        """Whether it is either at full power or off."""
        return False

    @property
    def is_unbroken(self) -> bool:
        """Whether a run that has begun must go on to its end."""
        return False

    @property
    def least_power(self) -> float:
        """The least power that it draws throughout a window."""
        return 0.0

    @property
    def drawn_energy(self) -> float:
        """The energy that it draws from the bus in one window."""
        raise NotImplementedError

    def most_power(self, step_h: float) -> float:
        """Return the most power that it draws in a step of `step_h` hours."""
        raise NotImplementedError

    def run_steps(self, step_h: float) -> int:
        """Return how many steps a window's energy takes at full power."""
        return math.ceil(self.drawn_energy / self.most_power(step_h) / step_h - 1e-9)

    def usual_minute(self, span: Span) -> int:
        """Return when it usually starts in a window, in minutes from the midnight before the window's start."""
        return span.start

    @model_validator(mode="after")
    def _check_days(self) -> Self:
        if HOLIDAY in (self.days or ()):
            raise ValueError("days are weekdays here, and holidays are not among them")
        return self

    def time_windows(self, times: pd.DatetimeIndex, step: pd.Timedelta) -> Iterator[TimeWindow]:
        """Yield its time windows that may reach into some consecutive steps."""
        for span in self.spans:
            delay = (self.usual_minute(span) - span.start) * MINUTE / step.value
            for start, stop in occurrences(span, times, step, self.days).tolist():
                yield TimeWindow(start, stop, start + delay, self.drawn_energy, span.whole_steps(step))

    def energy_at(self, time: pd.Timestamp | None, step: pd.Timedelta) -> float:
        """Return the energy that it draws in the window around the step at a time, if its windows differ."""
        return self.drawn_energy

    def timetable(self, times: pd.DatetimeIndex, step: pd.Timedelta) -> dict[str, Floats]:
        """Return these values for each step, which are 0 outside the windows.

        `most` is the most power. `need` is the window's energy, in its first step only. `left` is the number of the
        window's steps after this one. `unstarted` is the energy that is taken to be owed if no state is known.
        `distance` is the hours from the usual run.
        """
        table: dict[str, Floats] = {key: np.zeros(len(times)) for key in self.timed}
        step_h = step / HOUR
        most = self.most_power(step_h)
        for start, stop, usual, need, usual_steps in self.time_windows(times, step):
            first, last = math.ceil(start), math.floor(stop) - 1
            steps = np.arange(max(first, 0), min(last + 1, len(times)))
            away = np.maximum(usual - steps, steps + 1 - usual - math.ceil(need / most / step_h - 1e-9))
            fits = (last + 1 - steps) * most * step_h
            if self.spreads_out:  # so it also needs an hour more when the clock is set back
                per_step = need / usual_steps
                due, unstarted = per_step * (last + 1 - first), per_step * (last + 1 - steps)
            elif self.is_unbroken:
                due, unstarted = need, np.where(fits > need - 1e-9, need, 0.0)
            else:
                due, unstarted = need, np.minimum(need, fits)
            table["most"][steps] = most
            table["need"][steps] = np.where(steps == first, due, 0.0)
            table["left"][steps] = last - steps
            table["unstarted"][steps] = unstarted
            table["distance"][steps] = away.clip(min=0) * step_h
        return table

    @property
    def spreads_out(self) -> bool:
        """Whether it usually runs evenly through its window."""
        return False

    def power_bounds(self, values: Mapping[str, Floats], step_h: float) -> PowerBounds:
        return values["most"], 0.0


#: By kind, the keys that an appliance needs, and those that it may also have.
_APPLIANCE_KEYS = {
    "uninterruptible": ({"duration"}, {"usual_start", "discomfort"}),
    "interruptible": ({"duration"}, {"usual_start", "discomfort"}),
    "flexible": ({"energy"}, {"min_power", "discomfort"}),
    "fixed": (set[str](), set[str]()),
}


@register_device
class Appliance(ShiftableLoad):
    """A household or industrial appliance that runs within time windows.

    In each window, the kind `uninterruptible` runs once for its `duration`, and `interruptible` is on for that long in
    all. `flexible` draws its `energy` at between `min_power` and `power`, and `fixed` is on throughout.
    """

    type = "appliance"

    kind: Literal["uninterruptible", "interruptible", "flexible", "fixed"]
    #: What it draws while it is on, in the power unit.
    power: Positive
    window: Spans = WHOLE_DAY
    duration: Duration | None = None
    #: The clock time at which it would start by habit. By default, that is the window's start.
    usual_start: ClockTime | None = None
    min_power: NonNegative = 0.0
    #: For each window, in the power unit times hours.
    energy: Positive | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        needed, optional = _APPLIANCE_KEYS[self.kind]
        if missing := sorted(needed - self.model_fields_set):
            raise ValueError(f"{missing[0]} is required, since its kind is {self.kind}")
        others = {key for keys in _APPLIANCE_KEYS.values() for key in keys[0] | keys[1]} - needed - optional
        if given := sorted(others & self.model_fields_set):
            raise ValueError(f"{given[0]} does not apply to the kind {self.kind}")
        if self.duration is not None and not self.duration:
            raise ValueError("duration must be above 0")
        if self.min_power > self.power:
            raise ValueError(f"min_power {self.min_power:g} is above power {self.power:g}")
        if self.usual_start is not None and not any(self._holds_usual(span) for span in self.window):
            raise ValueError("usual_start lies outside its window")
        return self

    def fit(self, devices: Mapping[str, Device], step: pd.Timedelta) -> list[str]:
        if self.kind == "fixed":
            return []
        for span in self.window:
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
        """Return its power. A run that ends within a step has its energy spread over its whole steps."""
        if not self.duration:
            return self.power
        return self.drawn_energy / (math.ceil(self.duration / HOUR / step_h - 1e-9) * step_h)

    def _holds_usual(self, span: Span) -> bool:
        return self.usual_start is not None and (self.usual_start - span.start) % 1440 < span.stop - span.start

    def usual_minute(self, span: Span) -> int:
        if self.usual_start is None or not self._holds_usual(span):
            return span.start
        return span.start + (self.usual_start - span.start) % 1440

    def timetable(self, times: pd.DatetimeIndex, step: pd.Timedelta) -> dict[str, Floats]:
        if self.kind != "fixed":
            return super().timetable(times, step)
        # Each step is a window of its own, which leaves no choice.
        power = np.zeros(len(times))
        for span in self.window:
            for start, stop in occurrences(span, times, step, self.days).tolist():
                steps = np.arange(max(math.floor(start), 0), min(math.ceil(stop), len(times)))
                power[steps] += self.power * (np.minimum(steps + 1, stop) - np.maximum(steps, start))
        return dict.fromkeys(self.timed, 0 * power) | {"most": power, "need": power * (step / HOUR)}


#: By curve, the integral of the share of the slow part that has been shed, up to a share `u` of the response time.
_CURVE_INTEGRALS = {"line": lambda u: u**2 / 2, "convex": lambda u: u**2 - u**3 / 3, "concave": lambda u: u**3 / 3}


@register_device
class Interruptible(Demand, Switched):
    """A load that is paid to drop when it is called. It counts as `on` during a call.

    After He et al. (2024), doi:10.1109/ACCESS.2024.3419226.
    """

    type = "interruptible"
    timed = ("day_end",)
    known_ahead = ("base_price",)
    load_sign = 1

    #: What it draws when it is not called, in the power unit.
    power: Signal
    #: A call pays this price per unit of energy on the whole power, times `pay_factor`.
    base_price: Price
    #: The share of the power that drops at once. The rest takes the `response_time`.
    instant_share: Share = 1.0
    response_time: Duration = 0 * HOUR
    #: How the rest drops: evenly, quickly at first (`convex`), or slowly at first (`concave`).
    curve: Literal["line", "convex", "concave"] = "line"
    #: The `pay_factor` of a load that drops at once.
    reference_factor: NonNegative = 1.6
    #: The response time at which the slow part would earn nothing.
    reference_time: Duration = 2 * HOUR
    #: The most calls in a calendar day.
    max_calls: Annotated[Whole, Field(ge=0)] | None = None
    #: The longest time for which it is called in a calendar day.
    max_daily_time: Duration | None = None
    #: The shortest call, and with `max_duration` the longest.
    min_duration: Duration = 0 * HOUR
    max_duration: Duration | None = None
    #: The shortest time between two calls.
    min_rest: Duration = 0 * HOUR

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.response_time > self.reference_time or not self.reference_time:
            raise ValueError("reference_time must be above 0 and at least response_time, or the pay would be negative")
        return self

    def fit(self, devices: Mapping[str, Device], step: pd.Timedelta) -> list[str]:
        shortest = max(math.ceil(self.min_duration / step), 1) * step
        for key in ("max_duration", "max_daily_time"):
            if (longest := getattr(self, key)) is not None and longest < shortest:
                raise ValueError(f"{key} is below the shortest call, which takes {duration_text(shortest)}")
        return []

    @property
    def pay_factor(self) -> float:
        """The multiple of the base price that a call pays. A slower response earns less."""
        late = 1 - self.response_time / self.reference_time
        return self.reference_factor * (self.instant_share + (1 - self.instant_share) * late)

    @property
    def least_times(self) -> tuple[pd.Timedelta, pd.Timedelta]:
        return self.min_rest, self.min_duration

    def most_steps(self, step: pd.Timedelta) -> tuple[float, float]:
        """Return for how many steps it may be called in one call, and in a day."""
        in_a_call = math.inf if self.max_duration is None else self.max_duration // step
        in_a_day = math.inf if self.max_daily_time is None else self.max_daily_time // step
        return in_a_call, in_a_day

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
