"""The base of the device models, which say how devices behave in the simulator.

One model serves all devices of its kind, in many states of the plant at once. Its arrays have the shape
(states, devices), or broadcast to it. Power is in the case's unit and positive where it feeds, energy is that unit
times hours, and costs are in the case's currency.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, ClassVar, Generic, NamedTuple

import numpy as np
from typing_extensions import TypeVar

from gridcore.base.arrays import Floats, Ints
from gridcore.base.columns import Quantity, column_name, split_column
from gridcore.cases.case import Case
from gridcore.cases.conditions import Conditions
from gridcore.devices import Device
from gridcore.devices.state import DeviceState, PlantState, SetPoint, Stacked, stacked

DeviceT = TypeVar("DeviceT", bound=Device)
#: It is None for a device without state.
StateT = TypeVar("StateT", bound=DeviceState | None, default=Any)


class BalancingPriority(IntEnum):
    """The order in which devices take up forecast error. Those of one priority share it by their ranges."""

    #: Devices that follow the meter.
    METER = 0
    #: Renewables that follow the meter, since exporting costs money.
    METER_CURTAILMENT = 1
    GRID = 2
    GENERATOR = 3
    #: Stores at a set-point and shiftable loads. Loads that were to be shed are also served again here.
    STORAGE = 4
    CURTAILMENT = 5
    #: The grid above the import at which its set-point holds the peak.
    PEAK = 6
    #: Units that go above the cap from which they could stop on time, or below the heat that they should supply.
    LATE_STOP = 7
    SHEDDING = 8
    #: Demand goes unserved, or power is spilled. Either is a violation.
    LAST_RESORT = 9


class AdjustmentRange(NamedTuple):
    """By how much devices can raise and lower their power at one priority. Neither amount is negative."""

    priority: BalancingPriority
    up: Floats | float
    down: Floats | float


#: What one device model offers: its devices' indices in the case, their powers, and their ranges.
Offer = tuple[Ints, Floats | float, list[AdjustmentRange]]


class Withheld(NamedTuple):
    """The power that caps or shedding hold back, and that may be released if the step's readings allow it."""

    #: It is never negative.
    amount: Floats
    #: 1 if releasing it feeds more, and -1 if it draws more.
    direction: int
    #: The price of energy at which releasing it neither gains nor loses.
    price: Floats


class Situation(NamedTuple, Generic[StateT]):
    """What the devices of one kind face in one step."""

    #: At the step's start, as a batch: each field holds an array.
    state: StateT
    #: Their signals and timetables, by key. A device without that signal has NaN.
    values: Mapping[str, Floats]
    #: A batch with the fields of `SetPoint`.
    setpoint: Any
    #: The calendar month, as 202011, of shape (states, 1).
    month: Ints


@dataclass
class Outcome(Generic[StateT]):
    """What one step did to the devices of one kind."""

    #: At the step's end, as a batch.
    state: StateT | None = None
    #: For the whole step.
    cost: Floats | float = 0.0
    #: The columns in a schedule, other than the power, by suffix. A device without that column has NaN.
    details: dict[str, Any] = field(default_factory=dict)
    #: The power of demand that went unmet although the load may not be shed.
    unserved: Floats | float = 0.0
    #: Power that was made and had nowhere to go.
    spilled: Floats | float = 0.0


class PlantTotals(NamedTuple):
    """What all devices did in a step, from which the accounts are settled."""

    #: The signals by kind and key, before any tariff changed them.
    values: Mapping[str, Mapping[str, Floats]]
    #: The electric power, of shape (states, all devices).
    powers: Floats
    #: The tonnes that all devices emitted, of shape (states,).
    emitted: Floats


class DeviceModel(Generic[DeviceT, StateT]):
    """The behaviour of all of a case's devices of one kind.

    In each step the simulator asks every model for an `offer`, balances the plant within the offered ranges, and has
    the models `settle` the powers that result.
    """

    #: The class of its devices, with its subclasses.
    kind: ClassVar[type[Device]]
    #: When its devices follow the meter within a set-point's band. None if they cannot.
    band_priority: ClassVar[BalancingPriority | None] = None
    #: Models with a lower number run first. Sums of floats follow that order, so changing it changes last digits.
    order: ClassVar[int] = 100
    is_account: ClassVar[bool] = False
    #: Whether what its devices can do depends on the loads' demand, beside their own signals.
    depends_on_loads: ClassVar[bool] = False

    def __init__(self, case: Case) -> None:
        devices: Mapping[str, Any] = case.devices_of(self.kind)
        self.names = tuple(devices)
        self.devices: Sequence[DeviceT] = tuple(devices.values())
        self.step_h = case.step_h
        #: Their indices among the case's devices.
        self.places = np.flatnonzero([name in devices for name in case.devices])
        #: The keys of a situation's `values`.
        self.signals = tuple(dict.fromkeys(key for device in self.devices for key in (*device.signals, *device.timed)))
        self._step_mwh = case.step_h * case.unit_mw

    def parameter(self, key: str) -> Floats:
        """Return an attribute of every device, of shape (devices,). It is 0 where there is none, and NaN for None."""
        return np.array([getattr(device, key, 0) for device in self.devices], dtype=float)

    def emitted(self, now: Situation[StateT], made: Floats) -> dict[str, Floats]:
        """Return the detail with the tonnes that the power `made` emits, if any device has an emission factor."""
        factor = now.values.get("emission_factor")
        return {} if factor is None else {Quantity.EMITTED: factor * made * self._step_mwh}

    def initial_state(self, device: DeviceT) -> StateT | None:
        """Return one device's state before the first step, or None if it has no state."""
        return None

    def check_restored(self, name: str, state: StateT) -> None:
        """Raise a `StateError` if one device's state from a state file does not suit the rest of the case."""

    def pack_values(self, values: Mapping[str, Mapping[str, Floats]], steps: slice = slice(None)) -> dict[str, Floats]:
        """Return the devices' signals by key, each of shape (steps, devices), from the signals of all devices."""

        def table(key: str) -> Floats:
            rows = [values[name].get(key) for name in self.names]
            blank = next(row for row in rows if row is not None)[steps] * math.nan
            return np.array([blank if row is None else row[steps] for row in rows]).T

        return {key: table(key) for key in self.signals}

    def values_under(self, conditions: Conditions, plan: Mapping[str, Floats]) -> dict[str, Floats]:
        """Return the `values` of each step's situation while a plan is followed."""
        return self.pack_values(conditions.values)

    def follow(self, state: PlantState, conditions: Conditions, plan: Mapping[str, Floats]) -> dict[str, Floats]:
        """Return the devices' columns if they follow those of a plan, and never have to take up an error."""
        values = self.values_under(conditions, plan)
        batch = stacked([state[name] for name in self.names])
        planned: dict[str, dict[str, Floats]] = {name: {} for name in self.names}
        for column, row in plan.items():
            name, suffix = split_column(column)
            if name in planned:
                planned[name][suffix] = row
        rows = []
        for step in range(len(conditions)):
            this_step = slice(step, step + 1)
            setpoints = [
                self.setpoint(columns[""][step], {suffix: row[step] for suffix, row in columns.items()})
                for columns in planned.values()
            ]
            step_values = {key: table[this_step] for key, table in values.items()}
            now = Situation(batch, step_values, Stacked(setpoints), conditions.months[this_step, None])
            power = self.offer(now)[0] + np.zeros((1, len(self.names)))
            outcome = self.settle(now, power)
            rows.append({"": power} | outcome.details)
            batch = outcome.state
        tables = {suffix: np.concatenate([row[suffix] for row in rows]) for suffix in rows[0]}
        return {
            column_name(name, suffix): table[:, place]
            for suffix, table in tables.items()
            for place, name in enumerate(self.names)
        }

    def setpoint(self, power: float, details: Mapping[str, float]) -> SetPoint:
        """Return the set-point that carries out one device's power, and its other columns by suffix, in one step."""
        raise NotImplementedError

    def offer(self, now: Situation[StateT]) -> tuple[Floats | float, list[AdjustmentRange]]:
        """Return the power at the set-point, clipped to what is possible, and the ranges in which it may be moved."""
        raise NotImplementedError

    def within_bands(
        self, now: Situation[StateT], power: Floats, ranges: list[AdjustmentRange]
    ) -> list[AdjustmentRange]:
        """Return an offer's ranges, in which the part of the first that lies within a band follows the meter."""
        if self.band_priority is None:
            return ranges
        first, *others = ranges
        up = np.fmin(np.fmax(now.setpoint.max_power - power, 0), first.up)  # no band is NaN, and gives 0
        down = np.fmin(np.fmax(power - now.setpoint.min_power, 0), first.down)
        rest = AdjustmentRange(first.priority, first.up - up, first.down - down)
        return [AdjustmentRange(self.band_priority, up, down), rest, *others]

    def withheld(self, now: Situation[StateT]) -> Withheld | None:
        """Return what the set-points hold back, if anything. `offer` is then given the value "released" of that."""
        return None

    def fallen_back(self, now: Situation[StateT], power: Floats) -> Situation[StateT] | None:
        """Return the situation in which the plant is to be balanced again, if a device cannot run at this power."""
        return None

    def injections(self, now: Situation[StateT], power: Floats) -> Mapping[str, Floats]:
        """Return what else the devices do to the network at this power, such as reactive power, by suffix."""
        return {}

    def settle(self, now: Situation[StateT], power: Floats) -> Outcome[StateT]:
        """Return the next state and the cost, given the power at which the plant is balanced."""
        raise NotImplementedError

    def energy_owed(self, state: StateT) -> Floats | float:
        """Return the energy that must still be bought if a backtest ends in this batch of states."""
        return 0.0

    def energy_deferred(self, state: StateT) -> Floats | float:
        """Return the energy that is needed, but not yet due, if a backtest ends in this batch of states."""
        return 0.0


class AccountModel(DeviceModel[DeviceT, StateT]):
    """The model of an account, which has no power. It is settled after all other devices, from what they did."""

    is_account = True

    def setpoint(self, power: float, details: Mapping[str, float]) -> SetPoint:
        return SetPoint()

    def offer(self, now: Situation[StateT]) -> tuple[float, list[AdjustmentRange]]:
        return 0.0, []

    def account(self, now: Situation[StateT], totals: PlantTotals) -> Outcome[StateT]:
        """Return the next state and the cost. The simulator calls this in place of `settle`."""
        raise NotImplementedError


#: The classes that `register_model` has seen, in the order in which they run.
DEVICE_MODELS: list[type[DeviceModel[Any, Any]]] = []

ModelT = TypeVar("ModelT", bound=DeviceModel[Any, Any])


def register_model(model: type[ModelT]) -> type[ModelT]:
    """Decorate a device model, so that the simulator uses it for the devices of its `kind`."""
    DEVICE_MODELS.append(model)
    DEVICE_MODELS.sort(key=lambda known: (known.is_account, known.order, known.kind.type))
    return model
