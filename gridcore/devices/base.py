"""What all devices have in common.

Power is in the case's `power_unit`, kW or MW, and positive where a device feeds. Energy is that unit times hours, and
prices are in the case's currency per unit of energy.
"""

from collections.abc import Mapping
from typing import Annotated, ClassVar, NamedTuple, Self, TypeVar

import pandas as pd
from pydantic import AfterValidator, model_validator

from gridcore.base.arrays import Bools, Floats
from gridcore.base.clock import time_text
from gridcore.base.columns import Quantity, column_name
from gridcore.base.settings import Name, Settings
from gridcore.devices.state import SetPoint
from gridcore.profiles.signals import Signal

#: The most power that a device can draw, and the most that it can feed. Neither is negative.
PowerBounds = tuple[Floats | float, Floats | float]

ELECTRICITY = "electricity"


def _carrier(name: str) -> str:
    if name.lower() in (ELECTRICITY, "electric", "power"):
        return ELECTRICITY
    if "." in name or name in set(Quantity):
        raise ValueError(f'"{name}" cannot name a carrier, since it would be misread in the columns of a schedule')
    return name


#: The name of a form of energy, such as electricity, heat or gas.
Carrier = Annotated[Name, AfterValidator(_carrier)]


class Port(NamedTuple):
    """The place where a device meets a carrier. Electricity has buses in place of nodes, so its node is empty."""

    carrier: str
    node: str

    @classmethod
    def of(cls, carrier: str, node: str | None) -> "Port":
        """Return a carrier's port at a node, which is `site` if none is given."""
        return cls(carrier, "" if carrier == ELECTRICITY else node or "site")


#: The one port of electricity.
GRID = Port.of(ELECTRICITY, None)


class Device(Settings):
    """The parameters of one device, as its entry in the case file gives them."""

    #: Its `type` in the case file. A base class has one if a single device model serves all its subclasses.
    type: ClassVar[str]
    #: The keys of the signals that are published before their time, and so need no forecast.
    known_ahead: ClassVar[tuple[str, ...]] = ()
    #: The keys of what `timetable` returns.
    timed: ClassVar[tuple[str, ...]] = ()
    #: The keys of the signals whose every value goes to `check_values` when the case is loaded.
    checked: ClassVar[tuple[str, ...]] = ()
    #: What a unit of its signal `power` adds to the net load: 1 for a load, and -1 for a renewable.
    load_sign: ClassVar[int] = 0

    #: Its bus in the power network.
    bus: Name | None = None
    #: The hub behind whose meter it is.
    hub: Name | None = None

    @property
    def port(self) -> Port:
        """The port at which its own power is counted. For a converter, that is the output."""
        return GRID

    @property
    def ports(self) -> tuple[Port, ...]:
        """All the ports at which it draws or feeds."""
        return (self.port,)

    @property
    def is_electric(self) -> bool:
        """Whether its own power is electricity."""
        return self.port == GRID

    @property
    def is_rigid(self) -> bool:
        """Whether a schedule leaves no choice about its power."""
        return False

    @property
    def grid_bans(self) -> list[str]:
        """Those of the keys `charge_from_grid` and `discharge_to_grid` that it has, and that are false."""
        return [key for key in ("charge_from_grid", "discharge_to_grid") if not getattr(self, key, True)]

    @model_validator(mode="after")
    def _check_grid_bans(self) -> Self:
        if self.hub and (keys := self.grid_bans):
            raise ValueError(f"{keys[0]} is about the grid's meter, and hub puts the device behind another; drop one")
        return self

    @property
    def own_suffix(self) -> str:
        """What follows the device's name in its `power_column`. Programs may rely on it."""
        return self.power_column("")

    def power_column(self, name: str) -> str:
        """Return the column of a schedule with the device's power in its own carrier.

        The column that is only its name holds what it feeds the bus, which is the same for an electric device.
        """
        return name if self.is_electric else column_name(name, self.port.carrier)

    @property
    def signals(self) -> dict[str, Signal]:
        """The parameters that may change with time, by key."""
        return {key: value for key, value in self if isinstance(value, Signal)}

    @property
    def reactive_ratio(self) -> float:
        """The reactive power that comes with each unit of its active power."""
        return 0.0

    @property
    def sets_reactive(self) -> bool:
        """Whether its reactive power has a set-point of its own."""
        return False

    def on_clock(self, zone: str) -> Self:
        """Return the device with its dates placed in the case's time zone. Raise a `ValueError` if one cannot be."""
        return self

    def fit(self, devices: Mapping[str, "Device"], step: pd.Timedelta) -> list[str]:
        """Raise a `ValueError` if it does not suit the case's other devices or its step, and return any notes."""
        return []

    def check_values(self, values: Mapping[str, Floats], times: pd.DatetimeIndex) -> None:
        """Raise a `ValueError` if its `checked` signals are impossible at any of these times. Gaps are NaN."""

    def timetable(self, times: pd.DatetimeIndex, step: pd.Timedelta) -> dict[str, Floats]:
        """Return the values that follow from the clock alone, each of shape (steps,). They are used like signals."""
        return {}

    def power_bounds(self, values: Mapping[str, Floats], step_h: float) -> PowerBounds:
        """Return the most power that the device can draw and the most that it can feed, given its signals by key."""
        raise NotImplementedError

    def reach(self, values: Mapping[str, Floats], step_h: float) -> PowerBounds:
        """Another name of `power_bounds`, which programs may rely on."""
        return self.power_bounds(values, step_h)

    def resized(self, key: str, size: float) -> Self:
        """Return the device with another value for one of its sizes, such as `capacity`."""
        return self.model_copy(update={key: size})

    def energy_price_range(self, values: Mapping[str, Floats], power: Floats) -> list[Floats]:
        """Return the prices at which the device can supply or take more energy, each of shape (steps,).

        `values` are its signals, and `power` is its planned electric power. Prices are per unit of energy.
        """
        return []

    def fallback_setpoint(self, *, grid_is_short: bool) -> SetPoint | None:
        """Return its set-point for a step for which no solver found a plan, or None if it needs none.

        `grid_is_short` says whether the demand may exceed the grid's import limit in that step.
        """
        return None


class Carried(Device):
    """A device that may work on another carrier than electricity, such as a heat load or a gas store."""

    carrier: Carrier = ELECTRICITY
    #: Its node in that carrier's network. By default, that is the name of its hub, or else `site`.
    node: Name | None = None

    @model_validator(mode="after")
    def _check_carrier(self) -> Self:
        wrong = {"node"} if self.carrier == ELECTRICITY else {"power_factor", "leading", "max_apparent_power"}
        if given := sorted(wrong & self.model_fields_set):
            raise ValueError(f"{given[0]} does not apply to the carrier {self.carrier}")
        return self

    @property
    def port(self) -> Port:
        return Port.of(self.carrier, self.node or self.hub)


class Account(Device):
    """An entry among the devices that has no power, and puts a price on what the others do."""

    def power_bounds(self, values: Mapping[str, Floats], step_h: float) -> PowerBounds:
        return 0.0, 0.0


def refuse_first(is_wrong: Bools, key: str, values: Floats, times: pd.DatetimeIndex, problem: str) -> None:
    """Raise a `ValueError` that names a signal's first wrong value and its time, if it has one."""
    if is_wrong.any():
        step = int(is_wrong.argmax())
        raise ValueError(f"{key} is {values[step]:g} at {time_text(times[step])}, {problem}")


DeviceT = TypeVar("DeviceT", bound=Device)

#: The classes that `register_device` has seen, by their `type`.
REGISTERED: dict[str, type[Device]] = {}


def register_device(kind: type[DeviceT]) -> type[DeviceT]:
    """Decorate a class in this package, so that a case file can name it by its `type`."""
    if kind.type in REGISTERED:
        raise TypeError(
            f'{kind.__name__} has the type "{kind.type}", which is that of {REGISTERED[kind.type].__name__}'
        )
    REGISTERED[kind.type] = kind
    return kind


def devices_of(devices: Mapping[str, Device], kind: type[DeviceT]) -> dict[str, DeviceT]:
    """Return the devices of a class and of its subclasses, by name and in their order."""
    return {name: device for name, device in devices.items() if isinstance(device, kind)}
