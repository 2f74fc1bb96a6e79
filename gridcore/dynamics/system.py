"""The description of a power system for frequency studies: its buses, lines, units and secondary controller.

Powers are in kW and frequencies in Hz, both as deviations from the operating point. Voltage is not modelled.
"""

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
    """A communication link, over which samples of a bus's frequency reach a controller."""

    delay: Duration = 0 * HOUR
    #: Each sample is later still, by up to this.
    jitter: Duration = 0 * HOUR
    #: The share of the samples that are lost.
    dropout: Annotated[Share, Field(lt=1)] = 0.0
    #: The standard deviation of the measurement's error, in Hz.
    noise: NonNegative = 0.0


class DynamicBus(Settings):
    """A bus with a rotating mass, whose frequency follows the swing equation."""

    #: Kinetic energy in kW s: H times the rating.
    inertia: Positive
    #: By how much the load rises with the frequency, in kW per Hz.
    damping: NonNegative = 0.0


class DynamicLine(Settings):
    """A line whose flow is linear in the differences of angle and of frequency between its ends."""

    start: Name = Field(alias="from")
    end: Name = Field(alias="to")
    #: The synchronising coefficient, in kW per radian.
    stiffness: Positive
    #: In kW per Hz.
    damping: NonNegative = 0.0


class DynamicUnit(Settings):
    """A source of power that responds to the frequency.

    Its command is `setpoint - kp * f - ki * integral of f`, where `f` is the frequency's deviation beyond the dead
    band. The command is kept within the unit's limits, and its power follows it through first-order lags.
    """

    type: ClassVar[str]
    #: Whether it senses its bus's frequency at once, without a channel.
    has_governor: ClassVar[bool] = False
    #: Whether an event's PV share scales its gains and its limits.
    scales_with_pv_share: ClassVar[bool] = False
    #: Whether a state of charge limits its power.
    stores_energy: ClassVar[bool] = False

    bus: Name
    #: The droop gain in kW per Hz, and the integral gain in kW per Hz and second.
    kp: NonNegative = 0.0
    ki: NonNegative = 0.0
    #: In Hz, to either side.
    dead_band: NonNegative = 0.0
    #: How far its power can rise and fall, in kW.
    up: Limit = math.inf
    down: Limit = math.inf
    ramp_per_second: Limit = math.inf
    #: Per kWh of deviation in either direction, and per kW squared and hour.
    cost: NonNegative = 0.0
    quadratic_cost: NonNegative = 0.0

    @property
    def lags(self) -> list[pd.Timedelta]:
        """The time constants of the lags between its command and its power, in their order."""
        raise NotImplementedError

    @property
    def feedback_channel(self) -> Channel | None:
        """The channel whose samples its gains act on, if there is one."""
        return None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.lags[-1]:
            raise ValueError("its power needs a lag above 0")
        return self


class GeneratorUnit(DynamicUnit):
    """A synchronous generator, with the lags of a governor and a turbine. It senses its bus's frequency at once."""

    type = "generator"
    has_governor = True

    governor: Duration = 0 * HOUR
    turbine: Duration

    @property
    def lags(self) -> list[pd.Timedelta]:
        return [self.governor, self.turbine]


class InverterUnit(DynamicUnit):
    """An inverter, with the lags of a filter and of its power. It gets its bus's frequency over a channel."""

    filter: Duration = 0 * HOUR
    lag: Duration
    channel: Channel = Channel()

    @property
    def lags(self) -> list[pd.Timedelta]:
        return [self.filter, self.lag]

    @property
    def feedback_channel(self) -> Channel | None:
        return self.channel if self.kp or self.ki else None


class PvUnit(InverterUnit):
    """A PV plant. An event's PV share scales its gains and its limits."""

    type = "pv"
    scales_with_pv_share = True


class StorageUnit(InverterUnit):
    """A battery or other store, whose power is also limited by its state of charge."""

    type = "storage"
    stores_energy = True

    #: In kWh.
    capacity: Positive
    start_soc: Share = 0.5
    #: One way.
    efficiency: PositiveShare = 1.0


UNIT_TYPES: dict[str, type[DynamicUnit]] = {kind.type: kind for kind in (GeneratorUnit, PvUnit, StorageUnit)}


def _unit(keys: Any) -> DynamicUnit:
    kind = keys.get("type") if isinstance(keys, Mapping) else None
    if not isinstance(kind, str) or kind not in UNIT_TYPES:
        raise ValueError(f'type "{kind}" is unknown; {suggestion(kind, UNIT_TYPES)}')
    try:
        return validated(UNIT_TYPES[kind], {key: value for key, value in keys.items() if key != "type"}, "", CaseError)
    except CaseError as error:
        raise ValueError(str(error)) from None


class Secondary(Settings):
    """Secondary frequency control: once a `period`, it reads the frequency at `bus` and sends set-points to `units`."""

    units: Names
    period: Duration
    bus: Name
    channel: Channel = Channel()
    #: What a second at 1 Hz from the nominal frequency counts as, beside the units' costs.
    deviation_cost: Positive = 1.0


class EventRanges(Settings):
    """The ranges that random events are drawn from, uniformly."""

    duration: Duration = pd.Timedelta(seconds=10)
    #: How many load steps an event has, and the range of their sizes in kW.
    steps: Count = 1
    size: tuple[Number, Number] = (0.0, 100.0)
    pv_share: tuple[NonNegative, NonNegative] = (1.0, 1.0)
    #: If given, one delay is drawn for each event, and replaces that of every channel.
    delay: tuple[Duration, Duration] | None = None
    #: The standard deviation of a load that wanders, in kW, and its correlation time.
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
    """A checked power system for frequency studies. Its fields are the keys of a system file."""

    format: Count = FORMAT
    name: Name = "system"
    currency: str = "EUR"
    #: The nominal frequency, in Hz.
    frequency: Positive = 50.0
    #: Controllers are sampled at this step.
    step: Duration = 10 * MILLISECOND
    buses: Annotated[dict[Name, DynamicBus], Field(min_length=1)]
    lines: tuple[DynamicLine, ...] = ()
    units: Annotated[dict[Name, Annotated[DynamicUnit, PlainValidator(_unit)]], Field(min_length=1)]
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
        if secondary := self.secondary:
            places["secondary.bus"] = secondary.bus
            if unknown := [name for name in secondary.units if name not in self.units]:
                raise ValueError(f'secondary.units: there is no "{unknown[0]}"; {suggestion(unknown[0], self.units)}')
            if not secondary.units or len(set(secondary.units)) < len(secondary.units):
                raise ValueError("secondary.units must name one or more units, each once")
            if not secondary.period or secondary.period % self.step:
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
    def listeners(self) -> dict[str, DynamicUnit]:
        """The units that act on a frequency which reaches them over a channel: the inverters with a gain."""
        return {name: unit for name, unit in self.units.items() if unit.feedback_channel}

    @property
    def stores(self) -> list[str]:
        """The names of the units that have a state of charge."""
        return [name for name, unit in self.units.items() if unit.stores_energy]

    @property
    def channels(self) -> list[tuple[str, Channel]]:
        """The bus and the channel of each listener, and then of any secondary controller."""
        channels = [(unit.bus, unit.feedback_channel) for unit in self.units.values() if unit.feedback_channel]
        if self.secondary:
            channels.append((self.secondary.bus, self.secondary.channel))
        return channels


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
