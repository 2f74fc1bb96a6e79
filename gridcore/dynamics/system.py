"""A system's buses, lines and units. Powers are departures from the operating point in kW, and frequencies in Hz."""

import math
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self

import pandas as pd
from pydantic import Field, PlainValidator, model_validator

from gridcore.base.clock import HOUR, duration_text
from gridcore.base.settings import (
    Count,
    Duration,
    Limit,
    Name,
    Names,
    NonNegative,
    Number,
    Positive,
    PositiveShare,
    Settings,
    Share,
    validated,
)
from gridcore.errors import CaseError, listing, suggestion
from gridcore.io.bundled import named_file
from gridcore.io.yaml_file import read_yaml
from gridcore.networks.topology import parts

FORMAT = 1
MILLISECOND = pd.Timedelta(milliseconds=1).as_unit("ns")
MOST_STEPS = 1_000_000


class Channel(Settings):
    """How a bus's frequency reaches a controller."""

    delay: Duration = 0 * HOUR
    #: Each sample is later still, by up to this.
    jitter: Duration = 0 * HOUR
    #: The share of the samples that are lost.
    dropout: Annotated[Share, Field(lt=1)] = 0.0
    #: The standard deviation, in Hz.
    noise: NonNegative = 0.0


class Bus(Settings):
    #: Kinetic energy in kW s: H times the rating.
    inertia: Positive
    #: In kW per Hz.
    damping: NonNegative = 0.0


class Line(Settings):
    start: Name = Field(alias="from")
    end: Name = Field(alias="to")
    #: In kW per radian, and per Hz between its ends.
    stiffness: Positive
    damping: NonNegative = 0.0


class Unit(Settings):
    """It is told `order - kp * f - ki * integral of f`, within its limits, and follows that through its lags."""

    type: ClassVar[str]

    bus: Name
    kp: NonNegative = 0.0
    ki: NonNegative = 0.0
    dead_band: NonNegative = 0.0
    up: Limit = math.inf
    down: Limit = math.inf
    ramp_per_second: Limit = math.inf
    #: Per kWh of departure in either direction, and per kW squared and hour.
    cost: NonNegative = 0.0
    quadratic_cost: NonNegative = 0.0

    @property
    def lags(self) -> list[pd.Timedelta]:
        raise NotImplementedError

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.lags[-1]:
            raise ValueError("its power needs a lag above 0")
        return self


class Generator(Unit):
    """Its governor senses its own bus at once."""

    type = "generator"

    governor: Duration = 0 * HOUR
    turbine: Duration

    @property
    def lags(self) -> list[pd.Timedelta]:
        return [self.governor, self.turbine]


class Inverter(Unit):
    filter: Duration = 0 * HOUR
    lag: Duration
    channel: Channel = Channel()

    @property
    def lags(self) -> list[pd.Timedelta]:
        return [self.filter, self.lag]


class Pv(Inverter):
    """An event's PV share scales its gains and its limits."""

    type = "pv"


class Storage(Inverter):
    type = "storage"

    #: In kWh.
    capacity: Positive
    start_soc: Share = 0.5
    efficiency: PositiveShare = 1.0


UNIT_TYPES: dict[str, type[Unit]] = {kind.type: kind for kind in (Generator, Pv, Storage)}


def _unit(keys: Any) -> Unit:
    kind = keys.get("type") if isinstance(keys, Mapping) else None
    if not isinstance(kind, str) or kind not in UNIT_TYPES:
        raise ValueError(f'type "{kind}" is unknown; {suggestion(kind, UNIT_TYPES)}')
    try:
        return validated(UNIT_TYPES[kind], {key: value for key, value in keys.items() if key != "type"}, "", CaseError)
    except CaseError as error:
        raise ValueError(str(error)) from None


class Secondary(Settings):
    """A controller that sends orders to some units."""

    units: Names
    period: Duration
    bus: Name
    channel: Channel = Channel()
    #: What a second at 1 Hz from the nominal frequency counts as, beside the units' costs.
    deviation_cost: Positive = 1.0


class EventRanges(Settings):
    """What events are drawn from, evenly."""

    duration: Duration = pd.Timedelta(seconds=10)
    #: How many load steps an event has, and their sizes.
    steps: Count = 1
    size: tuple[Number, Number] = (0.0, 100.0)
    pv_share: tuple[NonNegative, NonNegative] = (1.0, 1.0)
    #: In place of the channels' own, and the same for all.
    delay: tuple[Duration, Duration] | None = None
    #: The standard deviation of a load that wanders, and for how long it keeps its value.
    wander: NonNegative = 0.0
    wander_time: Duration = pd.Timedelta(seconds=2)

    @model_validator(mode="after")
    def _check(self) -> Self:
        for key in ("size", "pv_share", "delay"):
            if (ends := getattr(self, key)) and ends[0] > ends[1]:
                raise ValueError(f"{key} is a range, with its lower end first")
        if not self.wander_time:
            raise ValueError("wander_time must be above 0")
        return self


class System(Settings):
    format: Count = FORMAT
    name: Name = "system"
    currency: str = "EUR"
    frequency: Positive = 50.0
    #: Controllers are sampled at this step.
    step: Duration = 10 * MILLISECOND
    buses: Annotated[dict[Name, Bus], Field(min_length=1)]
    lines: tuple[Line, ...] = ()
    units: Annotated[dict[Name, Annotated[Unit, PlainValidator(_unit)]], Field(min_length=1)]
    secondary: Secondary | None = None
    events: EventRanges = EventRanges()

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.format > FORMAT:
            raise ValueError(f"format {self.format} is newer than this version reads ({FORMAT}); upgrade gridahead")
        if not self.step or not 10 <= self.events.duration / self.step <= MOST_STEPS:
            raise ValueError(f"events.duration must be from 10 to {MOST_STEPS:,} times the step")
        places = {f"units.{name}.bus": unit.bus for name, unit in self.units.items()}
        for number, line in enumerate(self.lines):
            places |= {f"lines.{number}.from": line.start, f"lines.{number}.to": line.end}
        if own := self.secondary:
            places["secondary.bus"] = own.bus
            if unknown := [name for name in own.units if name not in self.units]:
                raise ValueError(f'secondary.units: there is no "{unknown[0]}"; {suggestion(unknown[0], self.units)}')
            if not own.units or len(set(own.units)) < len(own.units):
                raise ValueError("secondary.units must name one or more units, each once")
            if not own.period or own.period % self.step:
                raise ValueError(f"secondary.period must be a multiple of the step, {duration_text(self.step)}")
        for place, bus in places.items():
            if bus not in self.buses:
                raise ValueError(f'{place}: there is no bus "{bus}"; {suggestion(bus, self.buses)}')
        part = parts(list(self.buses), [(line.start, line.end) for line in self.lines])
        if apart := [bus for bus in self.buses if part[bus]]:
            raise ValueError(f'no line joins bus {listing(apart)} to bus "{next(iter(self.buses))}"')
        return self

    @property
    def step_s(self) -> float:
        return self.step.value / 1e9

    @cached_property
    def listeners(self) -> dict[str, Inverter]:
        """The inverters that act on the frequency."""
        return {name: own for name, own in self.units.items() if isinstance(own, Inverter) and (own.kp or own.ki)}

    @property
    def channels(self) -> list[tuple[str, Channel]]:
        """The bus and the channel of each listener, and then of any secondary controller."""
        return [(own.bus, own.channel) for own in [*self.listeners.values(), self.secondary] if own]


SystemLike = System | str | Path | Mapping[str, Any]


def load_system(system: SystemLike) -> System:
    """Return a checked system, from a bundled name, a YAML file or a mapping of its keys."""
    if isinstance(system, System | Mapping):
        return validated(System, system, error=CaseError)
    path = named_file("system", system)
    content = read_yaml(path)
    try:
        return validated(
            System, {"name": path.stem, **content} if isinstance(content, Mapping) else content, "", CaseError
        )
    except CaseError as error:
        raise CaseError(f"{path.name}: {error}") from None
