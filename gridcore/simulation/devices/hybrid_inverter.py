"""Hybrid inverters in the simulator: their DC sides as the bus sees them, with clipping and losses."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gridcore.base.arrays import Floats
from gridcore.base.columns import Quantity
from gridcore.base.limits import UNLIMITED, clip
from gridcore.cases.case import Case
from gridcore.devices import Inverter
from gridcore.devices.state import SetPoint
from gridcore.simulation.devices.base import (
    AdjustmentRange,
    BalancingPriority,
    DeviceModel,
    Offer,
    Outcome,
    Situation,
    register_model,
)


class DcSides(NamedTuple):
    """What the devices behind the inverters offer. Other devices have 0."""

    #: At their set-points, of shape (states, all devices).
    powers: Floats
    #: Of shape (2, priorities, states, all devices): how far they can move up, and down.
    ranges: Floats


@register_model
class InverterModel(DeviceModel[Inverter, None]):
    """While the plant is balanced, each inverter offers the AC power of its whole DC side in its devices' place.

    A DC side that is beyond the rating gives way in the order of the balancing priorities. So a battery takes what
    would be clipped, and PV is curtailed only after that.
    """

    kind = Inverter

    def __init__(self, case: Case) -> None:
        super().__init__(case)
        self._efficiency = self.parameter("efficiency")
        self._lowest, self._highest = np.transpose([inverter.dc_limits for inverter in self.devices])
        #: Of shape (all devices, inverters): 1 where a device is behind one.
        self.members = np.array([[name in one.devices for one in self.devices] for name in case.devices], dtype=float)
        self._is_behind = self.members.sum(axis=1) > 0

    def setpoint(self, power: float, details: Mapping[str, float]) -> SetPoint:
        return SetPoint()

    def offer(self, now: Situation[None]) -> tuple[float, list[AdjustmentRange]]:
        return 0.0, []

    def _to_ac(self, dc: Floats) -> Floats:
        dc = clip(dc, self._lowest, self._highest)
        return np.where(dc > 0, dc * self._efficiency, dc / self._efficiency)

    def at_the_bus(self, offers: Sequence[Offer], states: int) -> tuple[list[Offer], DcSides]:
        """Return the offers with the inverters' in place of their devices', and what those devices had offered."""
        powers = np.zeros((states, len(self.members)))
        ranges = np.zeros((2, len(BalancingPriority), *powers.shape))
        others: list[Offer] = []
        for places, power, offered in offers:
            if places is self.places:
                continue
            if (is_behind := self._is_behind[places]).any():
                powers[:, places] = power * is_behind
                for priority, *spans in offered:
                    for side, span in enumerate(spans):
                        ranges[side, priority][:, places] += np.where(is_behind, np.minimum(span, UNLIMITED), 0.0)
                power = np.where(is_behind, 0.0, power)
                offered = [
                    AdjustmentRange(priority, *(np.where(is_behind, 0.0, span) for span in spans))
                    for priority, *spans in offered
                ]
            others.append((places, power, offered))
        net, reach = powers @ self.members, (ranges @ self.members).cumsum(axis=1)
        start = self._to_ac(net)
        ups = np.diff(self._to_ac(net + reach[0]), axis=0, prepend=start[None])
        downs = -np.diff(self._to_ac(net - reach[1]), axis=0, prepend=start[None])
        used = np.flatnonzero((ups + downs).any(axis=(1, 2))).tolist()
        joint = [AdjustmentRange(BalancingPriority(number), ups[number], downs[number]) for number in used]
        return [*others, (self.places, start, joint)], DcSides(powers, ranges)

    def by_device(self, balanced: Floats, sides: DcSides) -> Floats:
        """Return all devices' powers with the DC sides filled in, from those in which inverters have their AC power."""
        ac = balanced[:, self.places]
        dc = np.where(ac > 0, ac / self._efficiency, ac * self._efficiency)
        powers, move = balanced + sides.powers, dc - sides.powers @ self.members
        for sign, ranges in zip((1, -1), sides.ranges, strict=True):
            totals = ranges @ self.members
            before = np.concatenate([0 * totals[:1], totals[:-1].cumsum(axis=0)])
            shares = clip(sign * move - before, 0.0, totals) / np.maximum(totals, 1e-300)
            powers += sign * (ranges * (shares @ self.members.T)).sum(axis=0)
        powers[:, self.places] = ac - dc
        return powers

    def within_rating(self, changes: Floats, direction: int, sides: DcSides) -> Floats:
        """Return how much of some devices' changes of power, all in one direction, their inverters have room for."""
        room = direction * ((self._highest if direction > 0 else self._lowest) - sides.powers @ self.members)
        asked = changes @ self.members
        shares = clip(room - 1e-6 * self._highest, 0.0, asked) / np.maximum(asked, 1e-300)
        return np.where(self._is_behind, changes * (shares @ self.members.T), changes)

    def ac_per_dc(self, balanced: Floats) -> Floats:
        """Return by how much the power at the bus changes with each device's, of shape (states, all devices)."""
        slopes = np.where(balanced[:, self.places] >= 0, self._efficiency, 1 / self._efficiency)
        return np.where(self._is_behind, slopes @ self.members.T, 1.0)

    def settle(self, now: Situation[None], power: Floats) -> Outcome[None]:
        return Outcome(details={Quantity.DELIVERED: now.values["dc"] + power})
