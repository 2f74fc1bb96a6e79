"""What all devices have in common. Power is in the case's unit, and energy is that times hours."""

from collections.abc import Mapping
from typing import ClassVar

import pandas as pd

from gridcore.arrays import Floats
from gridcore.settings import Name, Settings
from gridcore.signals import Signal

Reach = tuple[Floats | float, Floats | float]


class Device(Settings):
    type: ClassVar[str]
    #: The signals whose columns are published before their time.
    known_ahead: ClassVar[tuple[str, ...]] = ()
    #: The keys of `timetable`.
    timed: ClassVar[tuple[str, ...]] = ()
    #: What a unit of its signal `power` adds to the net load.
    load_sign: ClassVar[int] = 0

    bus: Name | None = None

    @property
    def signals(self) -> dict[str, Signal]:
        """The parameters that may change with time, by key."""
        return {key: value for key, value in self if isinstance(value, Signal)}

    @property
    def reactive_ratio(self) -> float:
        """Reactive power per unit of active power."""
        return 0.0

    @property
    def sets_reactive(self) -> bool:
        """Whether its reactive power has a set-point of its own."""
        return False

    def fit(self, devices: Mapping[str, "Device"], step: pd.Timedelta) -> list[str]:
        """Raise a `ValueError` if it does not suit the case's other devices or its step, and return any notes."""
        return []

    def timetable(self, times: pd.DatetimeIndex, step: pd.Timedelta) -> dict[str, Floats]:
        """Return what the clock alone tells the device in each step. It is looked up like a signal."""
        return {}

    def reach(self, values: Mapping[str, Floats], step_h: float) -> Reach:
        """Return the most that the device can draw and the most that it can feed, given its signals' values."""
        raise NotImplementedError


class Account(Device):
    """It has no power of its own, and puts a price on what other devices do."""

    def reach(self, values: Mapping[str, Floats], step_h: float) -> Reach:
        return 0.0, 0.0
