"""The devices that act on a power network by moving in steps: switches, capacitor banks and tap changers."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from gridcore.base.arrays import Floats
from gridcore.base.clock import day_ends
from gridcore.base.settings import Count, Names, NonNegative, Positive, Share, Whole
from gridcore.devices.base import Device, PowerBounds, register_device
from gridcore.devices.state import DeviceState

_MOST_STEPS = 40


class Moving(Device):
    """A device without active power, whose moves are limited and cost money."""

    timed = ("day_end",)

    #: The most moves in a calendar day.
    max_moves: Annotated[Whole, Field(ge=0)] | None = None
    #: The cost of each move.
    move_cost: NonNegative = 0.0

    @property
    def daily_moves(self) -> float:
        """The most moves in a calendar day, which is infinite if there is no limit."""
        return math.inf if self.max_moves is None else self.max_moves

    def timetable(self, times: pd.DatetimeIndex, step: pd.Timedelta) -> dict[str, Floats]:
        return {"day_end": day_ends(times, step).astype(float)}

    def power_bounds(self, values: Mapping[str, Floats], step_h: float) -> PowerBounds:
        return 0.0, 0.0


@register_device
class Switches(Moving):
    """A feeder's switches, which together keep it radial. `max_moves` holds for each switch."""

    type = "switches"

    #: The lines that can be switched. By default, all can.
    lines: Names | None = None

    @property
    def is_rigid(self) -> bool:
        return True


class Stepped(Moving):
    """A device with whole positions from `lowest` to `highest`. Each step from one to the next is a move."""

    #: Its position before the first time step.
    start_step: Whole = 0

    @property
    def lowest(self) -> int:
        raise NotImplementedError

    @property
    def highest(self) -> int:
        raise NotImplementedError

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not 0 < self.highest - self.lowest <= _MOST_STEPS:
            raise ValueError(f"it has {self.highest - self.lowest} steps, and must have 1 to {_MOST_STEPS}")
        if not self.lowest <= self.start_step <= self.highest:
            raise ValueError(f"start_step {self.start_step} is not between {self.lowest} and {self.highest}")
        return self


@register_device
class Capacitor(Stepped):
    """A capacitor bank, whose position is the number of its steps that are on."""

    type = "capacitor"

    steps: Count = 1
    #: The reactive power of one step, in kvar or Mvar, whatever the voltage.
    step_power: Positive

    @property
    def lowest(self) -> int:
        return 0

    @property
    def highest(self) -> int:
        return self.steps

    @property
    def sets_reactive(self) -> bool:
        return True


@register_device
class TapChanger(Stepped):
    """An on-load tap changer, which sets the voltage of the slack bus."""

    type = "tap_changer"

    min_step: Whole = -5
    max_step: Whole = 5
    #: What each step adds to the voltage, as a share of the voltage at step 0.
    step_voltage: Positive = 0.01

    @model_validator(mode="after")
    def _check_range(self) -> Self:
        if (most := self.step_voltage * max(-self.min_step, self.max_step)) > 0.3:
            raise ValueError(f"its steps change the voltage by {most:.0%}; step_voltage is a share, like 0.0125")
        return self

    @property
    def lowest(self) -> int:
        return self.min_step

    @property
    def highest(self) -> int:
        return self.max_step

    def ratio(self, step: Floats) -> Floats:
        """Return the factor on the slack bus's voltage at a position."""
        return 1 + self.step_voltage * np.asarray(step)


@dataclass(frozen=True)
class SteppedState(DeviceState):
    """The position of a tap changer or a capacitor bank."""

    outlasts_gaps = True

    step: float = field(metadata={"stored_as": Whole})
    #: How many moves it has made so far on this calendar day.
    moves: Annotated[Whole, Field(ge=0)] = 0


@dataclass(frozen=True)
class SwitchState(DeviceState):
    """The positions of a feeder's switches."""

    outlasts_gaps = True

    #: For each switch, 1 if it is open.
    opened: tuple[Share, ...]
    #: For each switch, how many moves it has made so far on this calendar day.
    moves: tuple[Annotated[Whole, Field(ge=0)], ...]
