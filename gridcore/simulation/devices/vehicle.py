"""Electric vehicles in the simulator.

Here a power is positive where a vehicle draws, and its charge is counted as the energy that it must still draw to reach
its `target_soc`. That is what it lacks, and it is negative above the target.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from gridcore.base.arrays import Bools, Floats
from gridcore.base.columns import Quantity
from gridcore.base.limits import clip
from gridcore.cases.case import Case
from gridcore.devices import Vehicle, VehicleState
from gridcore.devices.state import SetPoint
from gridcore.simulation.devices.base import (
    AdjustmentRange,
    BalancingPriority,
    DeviceModel,
    Outcome,
    Situation,
    register_model,
)
from gridcore.simulation.devices.demand import ROUNDING, owed_at_start

#: The share by which a charger may be below its `min_power` before it stops. A network's losses blur that limit.
_LEEWAY = 0.01


class _Limits(NamedTuple):
    """What the vehicles can do in a step."""

    #: The energy that they lack at its start.
    lacking: Floats
    #: The least mean power that still lets them finish, and the most that they can take.
    due: Floats
    highest: Floats
    #: The least power at which they charge at all.
    least: Floats


def _stopped(now: Situation[VehicleState]) -> Bools:
    """Return which chargers have stopped in this step, since they could not get their `min_power`."""
    return np.asarray(now.values.get("stopped", 0.0) > 0)


@register_model
class VehicleModel(DeviceModel[Vehicle, VehicleState]):
    """Whatever it is told, a vehicle charges once it could otherwise not finish, and never discharges that far."""

    kind = Vehicle
    order = 9
    band_priority = BalancingPriority.METER

    def __init__(self, case: Case) -> None:
        super().__init__(case)
        self._min_power, self._max_power = self.parameter("min_power"), self.parameter("max_power")
        self._most_fed, self._round_trip = self.parameter("max_discharge_power"), self.parameter("round_trip")
        self._target_soc, self._wear_cost = self.parameter("target_soc"), self.parameter("wear_cost")
        #: The energy that is drawn for the whole capacity. It is NaN without one.
        self._whole = self.parameter("capacity") / self.parameter("efficiency")
        self._at_min_soc = np.array([car.energy_from(car.min_soc) for car in self.devices])
        self._negligible = ROUNDING * self.parameter("drawn_energy")
        self._has_capacity = ~np.isnan(self._whole)
        # These spare a case the work for the keys that none of its vehicles has.
        self._any_capacity, self._any_feeds = bool(self._has_capacity.any()), bool(self._most_fed.any())
        self._any_min_power = bool(self._min_power.any())

    def initial_state(self, device: Vehicle) -> VehicleState:
        return VehicleState()

    def setpoint(self, power: float, details: Mapping[str, float]) -> SetPoint:
        return SetPoint(power=power)

    def _limits(self, now: Situation[VehicleState]) -> _Limits:
        lacking, most = owed_at_start(now.state.owed, now.values), now.values["most"]
        if self._any_capacity:
            measured = (self._target_soc - np.asarray(now.state.soc)) * self._whole
            lacking = np.where(np.isnan(measured) | (most == 0), lacking, measured)
        highest = clip(lacking / self.step_h, 0.0, most)
        due = clip(lacking / self.step_h - now.values["left"] * most, 0.0, highest)
        return _Limits(lacking, due, highest, np.minimum(self._min_power, highest) if self._any_min_power else due)

    def offer(self, now: Situation[VehicleState]) -> tuple[Floats, list[AdjustmentRange]]:
        lacking, due, highest, least = self._limits(now)
        wanted, forced = -now.setpoint.power, due
        if self._any_min_power:
            # What is left at full power may be too little for a step at `min_power`, so some more is left for that.
            is_cut = wanted > highest * (1 + ROUNDING)
            wanted = np.where(is_cut, self._steady_range(lacking, highest, highest, may_fall=True)[1], wanted)
            wanted = np.where(wanted > least / 2, np.maximum(wanted, least), np.minimum(wanted, 0.0))
            is_on = ~_stopped(now)
            forced = np.where(due > self._negligible, np.maximum(due, least), due) * is_on
            highest = highest * is_on
        lowest = forced
        if self._any_feeds:
            most = now.values["most"]
            room = np.minimum(self._at_min_soc, now.values["left"] * most * self.step_h) - lacking
            most_fed = np.fmin(self._most_fed, now.values.get("max_discharge_power", np.nan))  # a ban may lower it
            lowest = forced - clip(room * self._round_trip / self.step_h, 0.0, most_fed * (most > 0))
        drawn = clip(wanted, lowest, highest)
        return -drawn, [
            AdjustmentRange(BalancingPriority.STORAGE, drawn - lowest, highest - drawn),
            AdjustmentRange(BalancingPriority.LAST_RESORT, forced, 0.0),
        ]

    def _steady_range(
        self, lacking: Floats, drawn: Floats, highest: Floats, *, may_fall: bool = False
    ) -> tuple[Floats, Floats]:
        """Return the powers around `drawn` at which a charger stays on, and whole steps can deliver the rest.

        So many steps deliver between that many times `min_power` and `max_power`. From some count on, those ranges
        overlap. The range holds `drawn`, unless that `may_fall` to a power that leaves such a rest.
        """
        least, most, needed = self._min_power, self._max_power, lacking / self.step_h
        count = np.ceil((needed - drawn) / most - ROUNDING)
        overlapping = np.maximum(np.ceil(least / np.maximum(most - least, 1e-9) - ROUNDING), 1)
        is_free = (self._most_fed > 0) | (least == 0)  # discharging can make any rest fit
        low = np.where(is_free | (count >= overlapping), least, np.maximum(needed - count * most, least))
        high = np.where(is_free, highest, np.minimum(needed - np.minimum(count, overlapping) * least, highest))
        return np.minimum(low, drawn), np.where(may_fall & (high >= least), high, np.maximum(high, drawn))

    def within_bands(
        self, now: Situation[VehicleState], power: Floats, ranges: list[AdjustmentRange]
    ) -> list[AdjustmentRange]:
        """A charger with a `min_power` follows the meter only while it is on, and is not switched by it."""
        banded, first, *others = super().within_bands(now, power, ranges)
        if not self._any_min_power:
            return [banded, first, *others]
        limits, drawn = self._limits(now), -power
        low, high = self._steady_range(limits.lacking, drawn, limits.highest)
        has_gap, is_on = self._min_power > 0, drawn > 0
        up = np.where(has_gap & is_on, np.minimum(banded.up, drawn - low), banded.up)
        down = np.where(has_gap, np.minimum(banded.down, np.where(is_on, high, 0.0) - drawn), banded.down)
        rest = first._replace(up=first.up + banded.up - up, down=first.down + banded.down - down)
        return [banded._replace(up=up, down=down), rest, *others]

    def fallen_back(self, now: Situation[VehicleState], power: Floats) -> Situation[VehicleState] | None:
        """Stop a charger that the balance has put below its `min_power`: one at a time, since another may then run."""
        if not self._any_min_power:
            return None
        stopped = _stopped(now)
        is_low = (-power > self._negligible) & (-power < self._limits(now).least * (1 - _LEEWAY)) & ~stopped
        if not is_low.any():
            return None
        stopped = stopped | (is_low & (is_low.cumsum(axis=1) == 1))
        return now._replace(values={**now.values, "stopped": stopped.astype(float)})

    def settle(self, now: Situation[VehicleState], power: Floats) -> Outcome[VehicleState]:
        lacking, due, _, _ = self._limits(now)
        drawn, is_leaving = -power, now.values["left"] < 0.5
        # What goes unserved is not owed again. A battery of known size stays that much emptier, until it leaves.
        counted = np.where(self._has_capacity, drawn, np.maximum(drawn, due))
        cost: Floats | float = 0.0
        unserved = counted - drawn
        if self._any_feeds:
            counted = np.where(counted < 0, counted / self._round_trip, counted)
            cost = self._wear_cost * self.step_h * np.maximum(power, 0.0)
        lacking = lacking - counted * self.step_h
        owed = lacking * (lacking > self._negligible)
        missed = owed * is_leaving
        rest = owed - missed
        details: dict[str, Any] = {Quantity.OWED: rest}
        measured = rest * np.nan
        if self._any_capacity:
            is_here, before = now.values["most"] > 0, np.asarray(now.state.soc)
            soc = clip(self._target_soc - lacking / self._whole, 0.0, 1.0)
            details[Quantity.SOC] = soc * is_here
            measured = np.where(is_here, np.where(is_leaving | np.isnan(before), np.nan, soc), before)
        return Outcome(VehicleState.batch(rest, measured), cost, details, unserved + missed / self.step_h)

    def energy_deferred(self, state: VehicleState) -> Floats:
        return np.nan_to_num(np.asarray(state.owed), posinf=0.0)
