"""What a rule is. It serves all devices of its kind in many states at once, in arrays of shape (states, devices)."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from gridcore.base.arrays import Floats, Ints
from gridcore.cases.case import Case
from gridcore.cases.conditions import Conditions
from gridcore.devices import Device
from gridcore.devices.state import PlantState, SetPoint, Stacked, stacked

DeviceT = TypeVar("DeviceT", bound=Device)


class BalancingPriority(IntEnum):
    """The order in which devices take up forecast error. Those of one turn share it by their room."""

    METER = 0
    GRID = 1
    GENERATOR = 2
    STORAGE = 3
    CURTAILMENT = 4
    LATE_STOP = 5
    SHEDDING = 6
    LAST_RESORT = 7


class AdjustmentRange(NamedTuple):
    """How far devices can raise and lower their power in a turn."""

    turn: BalancingPriority
    up: Floats | float
    down: Floats | float


class Situation(NamedTuple):
    """The devices of one kind in one step. `state` and `setpoint` have arrays in their fields."""

    state: Any
    #: By key. A device without that signal has NaN.
    values: Mapping[str, Floats]
    setpoint: Any
    #: Of shape (states, 1).
    month: Ints


@dataclass
class Outcome:
    state: Any = None
    cost: Floats | float = 0.0
    #: The columns in a schedule, other than the power, by suffix. A device without that column has NaN.
    details: dict[str, Any] = field(default_factory=dict)
    #: Demand that went unmet although the load may not be shed.
    unserved: Floats | float = 0.0
    #: Power that was made and had nowhere to go.
    spilled: Floats | float = 0.0


class Books(NamedTuple):
    """What all devices did in a step, in arrays of shape (states, all devices)."""

    #: The signals by kind, before any tariff changed them.
    values: Mapping[str, Mapping[str, Floats]]
    #: Of electricity.
    powers: Floats
    #: For each state, the tonnes of all devices.
    emitted: Floats


class DeviceModel(Generic[DeviceT]):
    """Power is positive where it feeds the bus."""

    kind: ClassVar[type[Device]]

    def __init__(self, case: Case) -> None:
        own: dict[str, Any] = {name: each for name, each in case.devices.items() if isinstance(each, self.kind)}
        self.names, self.step_h = tuple(own), case.step_h
        self._tonnes = case.step_h * case.unit_mw
        self.devices: Sequence[DeviceT] = tuple(own.values())
        #: Where they are among the case's devices.
        self.places = np.flatnonzero([name in own for name in case.devices])
        self.signals = tuple(dict.fromkeys(key for each in self.devices for key in (*each.signals, *each.timed)))

    def each(self, key: str) -> Floats:
        """Return a parameter of every device. Those without it have 0."""
        return np.array([getattr(device, key, 0) for device in self.devices], dtype=float)

    def emitted(self, now: Situation, made: Floats) -> dict[str, Floats]:
        """Return the column of tonnes, if any of the devices has an emission factor."""
        factor = now.values.get("emission_factor")
        return {} if factor is None else {"emitted": factor * made * self._tonnes}

    def initial_state(self, device: DeviceT) -> Any:
        return None

    def pack_values(self, values: Mapping[str, Mapping[str, Floats]], steps: slice = slice(None)) -> dict[str, Floats]:
        """Return the devices' signals by key, with each step as a state."""

        def table(key: str) -> Floats:
            rows = [values[name].get(key) for name in self.names]
            blank = next(row for row in rows if row is not None)[steps] * math.nan
            return np.array([blank if row is None else row[steps] for row in rows]).T

        return {key: table(key) for key in self.signals}

    def follow(self, state: PlantState, conditions: Conditions, plan: Mapping[str, Floats]) -> dict[str, Floats]:
        """Return the columns of the devices if they follow a plan, and never have to take up an error."""
        values, own = self.pack_values(conditions.values), stacked([state[name] for name in self.names])
        planned = [
            {column.partition(".")[2]: row for column, row in plan.items() if column.partition(".")[0] == name}
            for name in self.names
        ]
        rows = []
        for step in range(len(conditions)):
            one = slice(step, step + 1)
            setpoints = [
                self.setpoint(each[""][step], {key: row[step] for key, row in each.items()}) for each in planned
            ]
            now = Situation(
                own, {key: row[one] for key, row in values.items()}, Stacked(setpoints), conditions.months[one, None]
            )
            outcome = self.settle(now, power := self.offer(now)[0] + np.zeros((1, len(self.names))))
            rows.append({"": power} | {f".{key}": row for key, row in outcome.details.items()})
            own = outcome.state
        tables = {key: np.concatenate([row[key] for row in rows]) for key in rows[0]}
        return {name + key: table[:, place] for key, table in tables.items() for place, name in enumerate(self.names)}

    def setpoint(self, power: float, details: Mapping[str, float]) -> SetPoint:
        """Return the set-point that carries out one device's row of a schedule."""
        raise NotImplementedError

    def offer(self, now: Situation) -> tuple[Floats | float, list[AdjustmentRange]]:
        """Return the power at the set-point, clipped to what is possible, and the room around it."""
        raise NotImplementedError

    def injections(self, now: Situation, power: Floats) -> Mapping[str, Floats]:
        """Return what else the devices do to the network at this power, by its suffix in a schedule."""
        return {}

    def settle(self, now: Situation, power: Floats) -> Outcome:
        raise NotImplementedError

    def energy_owed(self, state: Any) -> Floats | float:
        """Return the energy that must still be bought if a backtest ends in this state."""
        return 0.0

    def energy_deferred(self, state: Any) -> Floats | float:
        """Return the energy that is not yet due if a backtest ends in this state."""
        return 0.0


class AccountModel(DeviceModel[DeviceT]):
    """It is settled after all others."""

    def setpoint(self, power: float, details: Mapping[str, float]) -> SetPoint:
        return SetPoint()

    def offer(self, now: Situation) -> tuple[float, list[AdjustmentRange]]:
        return 0.0, []

    def account(self, now: Situation, books: Books) -> Outcome:
        raise NotImplementedError
