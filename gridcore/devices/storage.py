"""Batteries and other stores: capacity, efficiency, limits of charge, and wear."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from gridcore.base.arrays import Floats
from gridcore.base.settings import Limit, NonNegative, Positive, PositiveShare, Share
from gridcore.devices.base import Device, PowerBounds, register_device
from gridcore.devices.degradation import Layers
from gridcore.devices.inverter import InverterBased
from gridcore.devices.state import DeviceState, SetPoint


@register_device
class Storage(InverterBased):
    """A battery or other store. Its power is measured at the bus, and is positive for discharge.

    Efficiencies are one way, in (0, 1]. Each state of charge, `soc`, is a share of the capacity.
    """

    type = "storage"

    #: In the power unit times hours.
    capacity: Positive
    #: For charge and discharge alike, in the power unit.
    max_power: Limit = math.inf
    charge_efficiency: PositiveShare = 1.0
    discharge_efficiency: PositiveShare = 1.0
    min_soc: Share = 0.0
    max_soc: Share = 1.0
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
        for key in ("min_soc", "end_soc"):
            if (getattr(self, key) or 0) > self.max_soc:
                raise ValueError(f"{key} {getattr(self, key):g} is above max_soc {self.max_soc:g}")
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
        return min(self.start_soc, self.max_soc) if self.end_soc is None else self.end_soc

    def kept(self, hours: Any) -> Any:
        """Return the share of a charge that the standing loss leaves after this many hours."""
        return (1 - self.standing_loss) ** hours

    @property
    def most_power(self) -> float:
        """The lower of `max_power` and the inverter's rating."""
        return min(self.max_power, self.rating)

    def power_bounds(self, values: Mapping[str, Floats], step_h: float) -> PowerBounds:
        whole = self.capacity / step_h  # the power that moves the whole capacity in one step
        return min(self.most_power, whole / self.charge_efficiency), min(self.most_power, whole)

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
