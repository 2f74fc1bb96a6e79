"""Electric vehicles: their stays at the charger, their battery, and the limits of the charger."""

import datetime as dt
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Annotated, Any, Self

import pandas as pd
from pydantic import PlainValidator, model_validator

from gridcore.base.arrays import Floats
from gridcore.base.clock import HOUR, midnight, parse_moment, time_text
from gridcore.base.settings import NonNegative, OneOrMore, Positive, PositiveShare, Settings, Share
from gridcore.devices.base import Device, PowerBounds, register_device
from gridcore.devices.demand import ShiftableLoad, ShiftableLoadState, TimeWindow
from gridcore.errors import SettingsError
from gridcore.profiles.spans import Span
from gridcore.profiles.time_of_use import ClockTime


def _date_and_time(value: object) -> pd.Timestamp:
    try:
        return pd.Timestamp(value if isinstance(value, dt.date) else dt.datetime.fromisoformat(str(value)))
    except ValueError:
        raise ValueError(f'"{value}" is not a date and a time; write it like "2025-01-17 18:00"') from None


_DateAndTime = Annotated[pd.Timestamp, PlainValidator(_date_and_time)]


class Stay(Settings):
    """A dated period in which a vehicle is plugged in. A time without an offset is on the case's clock."""

    arrival: _DateAndTime
    departure: _DateAndTime
    #: What its battery must gain. By default, the vehicle's `energy`.
    energy: NonNegative | None = None

    def whole_steps(self, step: pd.Timedelta) -> int:
        """Return how many steps lie wholly inside it, with steps counted from midnight."""
        first = midnight(self.arrival.date(), str(self.arrival.tz))
        return max((self.departure - first) // step + (first - self.arrival) // step, 0)


@register_device
class Vehicle(ShiftableLoad):
    """An electric vehicle, which must be charged by the end of each stay and may feed back in between.

    It comes every day from `arrival` to `departure`, or for its dated `stays`. Energy is in the power unit times hours,
    powers are measured at the bus, and each state of charge, `soc`, is a share of the `capacity`.
    """

    type = "vehicle"

    arrival: ClockTime | None = None
    departure: ClockTime | None = None
    stays: Annotated[tuple[Stay, ...], OneOrMore] | None = None
    #: What its battery must gain in each stay, unless its charge is measured.
    energy: NonNegative | None = None
    #: The most that it draws.
    max_power: Positive
    #: It draws this or more, or nothing. Only a step in which it gets full can have a lower mean.
    min_power: NonNegative = 0.0
    #: The share of the drawn energy that reaches its battery.
    efficiency: PositiveShare = 1.0
    discomfort: NonNegative = 0.0
    capacity: Positive | None = None
    #: The charge with which it leaves, and above which it is never charged.
    target_soc: PositiveShare = 1.0
    #: It is never discharged below this. If it arrives with less, it is charged to this at once.
    min_soc: Share = 0.0
    max_discharge_power: NonNegative = 0.0
    #: Whether it may feed in a step in which the site exports.
    discharge_to_grid: bool = True
    #: The share of the energy from its battery that reaches the bus. By default, `efficiency`.
    discharge_efficiency: PositiveShare | None = None
    #: Per unit of energy that it feeds.
    wear_cost: NonNegative = 0.0

    @model_validator(mode="after")
    def _check_times(self) -> Self:
        if self.stays is not None:
            if given := [key for key in ("arrival", "departure", "days") if getattr(self, key) is not None]:
                raise ValueError(f"stays and {given[0]} exclude each other; give dated stays, or one for every day")
        elif missing := [key for key in ("arrival", "departure") if getattr(self, key) is None]:
            raise ValueError(f"{missing[0]} is required, unless it has dated stays")
        return self

    @model_validator(mode="after")
    def _check_battery(self) -> Self:
        if self.min_power > self.max_power:
            raise ValueError(f"min_power {self.min_power:g} is above max_power {self.max_power:g}")
        if self.min_soc > self.target_soc:
            raise ValueError(f"min_soc {self.min_soc:g} is above target_soc {self.target_soc:g}")
        fields = type(self).model_fields
        for key in ("target_soc", "min_soc", "max_discharge_power"):
            if self.capacity is None and getattr(self, key) != fields[key].default:
                raise ValueError(f"{key} needs the capacity of its battery; give that too")
        for key, energy in self._energies.items():
            if energy is None and self.capacity is None:
                raise ValueError(f"{key} is required, unless it has a capacity and its charge is measured")
            if energy and self.capacity and energy > self.capacity * self.target_soc + 1e-9:
                raise ValueError(
                    f"{key} {energy:g} is more than its capacity {self.capacity:g} holds at target_soc "
                    f"{self.target_soc:g}"
                )
        return self

    @property
    def _energies(self) -> dict[str, float | None]:
        """What it must gain in each of its stays, by the key that states it."""
        if self.stays is None:
            return {"energy": self.energy}
        return {
            f"stays.{number}.energy": self.energy if stay.energy is None else stay.energy
            for number, stay in enumerate(self.stays)
        }

    def on_clock(self, zone: str) -> Self:
        if not self.stays:
            return self
        stays = []
        for number, stay in enumerate(self.stays):
            key = f"stays.{number}"
            try:
                ends = {end: parse_moment(getattr(stay, end), zone, f"{key}.{end}") for end in ("arrival", "departure")}
            except SettingsError as error:
                raise ValueError(str(error)) from None
            if ends["departure"] <= ends["arrival"]:
                arrival, departure = map(time_text, ends.values())
                raise ValueError(f"{key}.departure {departure} is not after {key}.arrival {arrival}")
            stays.append(stay.model_copy(update=ends))
        for (earlier, first), (later, second) in pairwise(sorted(enumerate(stays), key=lambda item: item[1].arrival)):
            if second.arrival < first.departure:
                raise ValueError(
                    f"its stays overlap: stays.{later}.arrival {time_text(second.arrival)} is before "
                    f"stays.{earlier}.departure {time_text(first.departure)}"
                )
        return self.model_copy(update={"stays": tuple(stays)})

    def fit(self, devices: Mapping[str, Device], step: pd.Timedelta) -> list[str]:
        lengths = [(str(span), span.whole_steps(step)) for span in self.spans]
        lengths += [(f"from {time_text(stay.arrival)}", stay.whole_steps(step)) for stay in self.stays or ()]
        for (key, energy), (when, steps) in zip(self._energies.items(), lengths, strict=True):
            if (most := steps * (step / HOUR) * self.max_power * self.efficiency) < (energy or 0) - 1e-9:
                raise ValueError(
                    f"it cannot be charged in time: in its stay {when} it gains at most {most:.4g} of its {key} "
                    f"{energy:g}; raise max_power, or let it stay longer"
                )
        if None in self._energies.values():
            return ["assumed that it arrives at its target_soc where no energy is stated and no charge is measured"]
        return []

    @property
    def spans(self) -> tuple[Span, ...]:
        return () if self.arrival is None or self.departure is None else (Span.between(self.arrival, self.departure),)

    def time_windows(self, times: pd.DatetimeIndex, step: pd.Timedelta) -> Iterator[TimeWindow]:
        if self.stays is None:
            need = (self.energy or 0.0) / self.efficiency
            yield from (window._replace(energy=need) for window in super().time_windows(times, step))
            return
        first = times[0].value
        for stay, energy in zip(self.stays, self._energies.values(), strict=True):
            start, stop = ((end.value - first) / step.value for end in (stay.arrival, stay.departure))
            if stop > 0 and start < len(times):
                steps = math.floor(stop) - math.ceil(start)
                yield TimeWindow(start, stop, start, (energy or 0.0) / self.efficiency, steps)

    @property
    def drawn_energy(self) -> float:
        """The energy that it draws in the stay that needs the most. Where none needs any, a size that is above 0."""
        most = max((energy or 0.0 for energy in self._energies.values()), default=0.0)
        return most / self.efficiency or self.energy_from(0.0) or self.max_power

    def energy_at(self, time: pd.Timestamp | None, step: pd.Timedelta) -> float:
        if self.stays is None:
            return (self.energy or 0.0) / self.efficiency
        # A stay that begins in this step has had nothing yet, and is not what a state at that time is about.
        windows = self.time_windows(pd.DatetimeIndex([time]), step) if time else ()
        return sum(window.energy for window in windows if window.start <= -1)

    def energy_from(self, soc: float) -> float:
        """Return the energy that it draws from a state of charge to `target_soc`. It is negative above that."""
        return (self.target_soc - soc) * (self.capacity or 0.0) / self.efficiency

    @property
    def round_trip(self) -> float:
        """The energy that it can feed for each unit that it has drawn."""
        return self.efficiency * (self.discharge_efficiency or self.efficiency)

    def most_power(self, step_h: float) -> float:
        return self.max_power

    def power_bounds(self, values: Mapping[str, Floats], step_h: float) -> PowerBounds:
        most = values["most"]
        return most, most * (self.max_discharge_power / self.max_power) if self.max_discharge_power else 0.0


@dataclass(frozen=True)
class VehicleState(ShiftableLoadState):
    """How far a vehicle has come in its stay."""

    #: Its charge, from a measurement until its next departure. It then decides what is owed.
    soc: Share | None = None

    def stored(self) -> dict[str, Any]:
        return {key: value for key, value in super().stored().items() if key != "soc" or value is not None}
