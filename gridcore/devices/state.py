"""What devices remember from one step to the next, and what they are told to do."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class GridState:
    #: The calendar month, as 202011, and its highest import so far.
    month: int = 0
    peak: float = 0.0


@dataclass(frozen=True)
class StorageState:
    soc: float


@dataclass(frozen=True)
class LayeredState(StorageState):
    #: The share of the capacity that each of the `Layers` holds. They are made to add up to `soc` before use.
    layers: tuple[float, ...]


@dataclass(frozen=True)
class GeneratorState:
    on: bool = False
    power: float = 0.0
    #: How long the unit has been on, or off.
    hours: float = math.inf


@dataclass(frozen=True)
class SteppedState:
    step: float
    #: So far on this calendar day.
    moves: int = 0


@dataclass(frozen=True)
class SwitchState:
    #: For each switch: 1 if it is open, and its moves so far on this calendar day.
    opened: tuple[float, ...]
    moves: tuple[int, ...]


@dataclass(frozen=True)
class ShiftableLoadState:
    #: The energy that the open window still needs. It is infinite until a step has been seen.
    owed: float = math.inf


@dataclass(frozen=True)
class CallState:
    on: bool = False
    #: How long the call, or the rest, has lasted.
    hours: float = math.inf
    #: So far on this calendar day, like the next.
    calls: int = 0
    hours_today: float = 0.0


@dataclass(frozen=True)
class MarketState:
    #: So far in this period.
    volume: float = 0.0


@dataclass(frozen=True)
class ResponseState:
    #: So far on this calendar day: the energy that is paid for, and the shifted energy that has yet to return.
    volume: float = 0.0
    owed: float = 0.0


#: The state of each device that has one, by name.
PlantState = Mapping[str, Any]


@dataclass(frozen=True)
class SetPoint:
    """One device's order for one step, fixed before that step's readings. A device reads the fields that apply."""

    power: float = 0.0
    on: bool = False
    #: The most that a renewable may make. A unit goes above it only to serve load, since it is due to stop.
    cap: float = math.inf
    shed: float = 0.0
    position: float = 0.0
    #: A store that follows the meter works to hold the import at this value, starting from `power`.
    hold_import: float | None = None
    reactive: float = 0.0
    #: A tap changer or a capacitor without one stays where it is.
    step: float | None = None
    #: A tariff's price, and the share by which the whole day's prices change its loads in this step.
    price: float | None = None
    response: float = 0.0
    #: A converter's second output, within its region.
    extracted: float = 0.0
    #: For each switch, 1 if it is to be open. Without any, they stay as they are.
    opened: tuple[float, ...] = ()


SetPoints = Mapping[str, SetPoint]


class Stacked:
    """Some devices' states or set-points as one, whose fields have the shape (1, devices). None is NaN.

    A field is made when it is first read, since a rule reads few of them.
    """

    def __init__(self, items: Sequence[Any]) -> None:
        self._items = items

    def __getattr__(self, key: str) -> Any:
        if key.startswith("_"):
            raise AttributeError(key)
        field = vars(self)[key] = np.array(
            [[getattr(item, key) for item in self._items]], dtype=_DTYPES.get(key, float)
        )
        return field

    def whole(self) -> Any:
        """Return all fields in the items' own class."""
        return type(self._items[0])(*(getattr(self, key) for key in vars(self._items[0])))


def stacked(items: Sequence[Any]) -> Any:
    return None if items[0] is None else Stacked(items).whole()


def unstacked(batch: Any) -> list[Any]:
    """Return each device's part of a batch's first state. A field that holds no array keeps its default."""
    fields = {key: field[0].tolist() for key, field in vars(batch).items() if isinstance(field, np.ndarray)}
    for key in fields.keys() & {"hold_import", "step", "price"}:
        fields[key] = [None if math.isnan(each) else each for each in fields[key]]
    return [
        type(batch)(
            **{key: tuple(each) if isinstance(each, list) else each for key, each in zip(fields, own, strict=True)}
        )
        for own in zip(*fields.values(), strict=True)
    ]


_DTYPES = {"on": bool, "month": int, "moves": int, "calls": int}
