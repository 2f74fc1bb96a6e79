"""Batteries and other stores: capacity, efficiency, limits of charge, and wear."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from gridcore.base.arrays import Floats
from gridcore.base.clock import day_ends
from gridcore.base.limits import clip
from gridcore.base.settings import Limit, NonNegative, Positive, PositiveShare, Share
from gridcore.devices.base import Device, PowerBounds, refuse_first, register_device
from gridcore.devices.degradation import Layers
from gridcore.devices.inverter import InverterBased
from gridcore.devices.state import DeviceState, SetPoint
from gridcore.profiles.signals import Ratio, Signal, constant_or

PowerLimit = Annotated[float | Signal, constant_or(Signal, Limit)]
ChargeLimit = Annotated[float | Ratio, constant_or(Ratio, Share)]
#: The limits that may change with time, each with the value at which it does not bind.
NO_LIMITS = {"max_charge_power": math.inf, "max_discharge_power": math.inf, "min_soc": 0.0, "max_soc": 1.0}
_ROUNDING = 1e-9


@register_device
class Storage(InverterBased):
    """A battery or other store. Its power is positive for discharge, and measured at the bus or an inverter's DC side.

    Efficiencies are one way, in (0, 1]. Each state of charge, `soc`, is a share of the capacity.
    """

    type = "storage"
    known_ahead = ("min_soc", "max_soc")
    checked = tuple(NO_LIMITS)

    #: In the power unit times hours. A case leaves out a store in which it is 0.
    capacity: NonNegative
    #: For charge and discharge alike, in the power unit.
    max_power: Limit = math.inf
    #: Further limits for one direction each. Neither is negative.
    max_charge_power: PowerLimit = math.inf
    max_discharge_power: PowerLimit = math.inf
    #: Whether it may charge in a step in which the site imports, and discharge in one in which the site exports.
    charge_from_grid: bool = True
    discharge_to_grid: bool = True
    charge_efficiency: PositiveShare = 1.0
    discharge_efficiency: PositiveShare = 1.0
    #: They hold at the end of each step.
    min_soc: ChargeLimit = 0.0
    max_soc: ChargeLimit = 1.0
    start_soc: Share = 0.5
    #: The least state of charge at the end of each day. By default, it is `start_soc`.
    end_soc: Share | None = None
    #: The share of its charge that is lost in an hour.
    standing_loss: Annotated[Share, Field(lt=1)] = 0.0
    #: Per unit of energy that is discharged.
    wear_cost: NonNegative = 0.0
    #: How many cycles it lasts, by their depth of discharge as a share of the capacity.
    cycle_life: Annotated[dict[PositiveShare, Positive], Field(min_length=1, max_length=20)] | None = None
    #: The cost of the whole store, which those cycles use up.
    replacement_cost: Positive | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        for key, soc in (("min_soc", self.limit("min_soc")), ("end_soc", self.end_soc or 0)):
            if soc > self.limit("max_soc"):
                raise ValueError(f"{key} {soc:g} is above max_soc {self.max_soc:g}")
        for key, signal in self.signals.items():
            if isinstance(signal, Ratio) and signal.offset_bound > 1:
                raise ValueError(f"{key} is a share of the capacity, so it cannot be {signal.offset_bound:g}")
        for key in self.grid_bans:
            if not self.is_electric:
                raise ValueError(f"{key} does not apply to the carrier {self.carrier}")
        if (self.cycle_life is None) != (self.replacement_cost is None):
            raise ValueError("cycle_life and replacement_cost go together; give both")
        cycles = [count for _, count in sorted((self.cycle_life or {}).items())]
        if cycles != sorted(cycles, reverse=True):
            raise ValueError("cycle_life must not rise with the depth; write it like {0.2: 20000, 0.8: 4000}")
        return self

    def fit(self, devices: Mapping[str, Device], step: pd.Timedelta) -> list[str]:
        missed = {depth: 1 - count * self.layers.life_used(depth) for depth, count in (self.cycle_life or {}).items()}
        return [
            f"wear is taken {100 * share:.0f} % lower than cycle_life says at depth {depth:g}, to keep it convex"
            for depth, share in missed.items()
            if share > 0.005
        ]

    def check_values(self, values: Mapping[str, Floats], times: pd.DatetimeIndex) -> None:
        for key, row in values.items():
            refuse_first(row < 0, key, row, times, "and must not be negative")
            if key.endswith("_soc"):
                refuse_first(
                    row > 1 + _ROUNDING, key, row, times, "and must be at most 1; for per cent, add scale: 0.01"
                )
        lowest, highest = (self.limit(key, values) + np.zeros(len(times)) for key in ("min_soc", "max_soc"))
        refuse_first(lowest > highest + _ROUNDING, "min_soc", lowest, times, "which is above max_soc")
        if self.end_soc is not None and len(times) > 1:
            is_below = day_ends(times, times[1] - times[0]) & (highest + _ROUNDING < self.end_soc)
            refuse_first(is_below, "max_soc", highest, times, f"the day's last step, and end_soc is {self.end_soc:g}")

    def limit(self, key: str, values: Mapping[str, Any] | None = None) -> Any:
        """Return one of the limits in `NO_LIMITS`. One that changes with time is in `values`, or else does not bind."""
        if not isinstance(stated := getattr(self, key), Signal):
            return stated
        if not values or key not in values:
            return NO_LIMITS[key]
        return clip(values[key], 0.0, 1.0 if key.endswith("_soc") else math.inf)  # a forecast may lie outside

    def at(self, values: Mapping[str, Floats], step: int) -> Self:
        """Return the store with the limits of one step as constants."""
        fixed = {key: float(self.limit(key, values)[step]) for key in self.signals}
        return self.model_copy(update=fixed) if fixed else self

    @property
    def has_targets(self) -> bool:
        """Whether its `min_soc` or its `max_soc` changes with time."""
        return isinstance(self.min_soc, Signal) or isinstance(self.max_soc, Signal)

    @property
    def layers(self) -> Layers:
        """The slices of the capacity for wear by depth. Without a `cycle_life`, there is one, which does not wear."""
        return Layers.of(self.cycle_life) if self.cycle_life else Layers(np.ones(1), np.zeros(1))

    @property
    def layer_costs(self) -> Floats:
        """The cost of wear for each unit of energy that leaves a layer, of shape (layers,)."""
        return self.layers.slopes * (self.replacement_cost or 0) / self.capacity

    @property
    def day_end_soc(self) -> float:
        """The least state of charge at the end of each day, with the default filled in."""
        return min(self.start_soc, self.limit("max_soc")) if self.end_soc is None else self.end_soc

    def kept(self, hours: Any) -> Any:
        """Return the share of a charge that the standing loss leaves after this many hours."""
        return (1 - self.standing_loss) ** hours

    @property
    def most_power(self) -> float:
        """The lower of `max_power` and the inverter's rating."""
        return min(self.max_power, self.rating)

    def power_bounds(self, values: Mapping[str, Floats], step_h: float) -> PowerBounds:
        whole = self.capacity / step_h  # the power that moves the whole capacity in one step
        charge, discharge = min(self.most_power, whole / self.charge_efficiency), min(self.most_power, whole)
        return (
            np.minimum(charge, self.limit("max_charge_power", values)),
            np.minimum(discharge, self.limit("max_discharge_power", values)),
        )

    def resized(self, key: str, size: float) -> Self:
        """The `replacement_cost` grows with the capacity, so that wear costs the same for each unit of energy."""
        if key != "capacity" or self.replacement_cost is None:
            return super().resized(key, size)
        return self.model_copy(update={key: size, "replacement_cost": self.replacement_cost * size / self.capacity})

    def fallback_setpoint(self, *, grid_is_short: bool) -> SetPoint | None:
        """Return a set-point at which a battery follows the meter. A store of another carrier has none."""
        return SetPoint(hold_import=0.0) if self.is_electric else None


@dataclass(frozen=True)
class StorageState(DeviceState):
    """A store's state of charge."""

    outlasts_gaps = True

    #: As a share of the capacity.
    soc: Share

    def restored(self, keys: Mapping[str, Any], place: str) -> Self:
        """Ignore any layers, which are left from a time when the case had a `cycle_life`."""
        return replace(self, soc=LayeredState(self.soc).restored(keys, place).soc)


@dataclass(frozen=True)
class LayeredState(StorageState):
    """The state of every store in a case in which any has a `cycle_life`."""

    #: The share of the capacity that each of the `Layers` holds. They are made to add up to `soc` before use.
    layers: tuple[Share, ...] = ()

    def restored(self, keys: Mapping[str, Any], place: str) -> Self:
        """Keep the initial layers if the cycle-life curve no longer has as many as were stored."""
        found = DeviceState.restored(self, keys, place)
        return found if len(found.layers) == len(self.layers) else replace(found, layers=self.layers)
