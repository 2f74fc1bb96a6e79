"""What devices carry from one step to the next, and the set-points that controllers give them.

The simulator also works on batches. A batch is a state or a set-point whose fields hold arrays of shape
(states, devices) in place of numbers, with one more axis for a tuple, and NaN for None.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import MISSING, asdict, dataclass, field, fields, replace
from functools import cache
from types import NoneType
from typing import Any, ClassVar, Self, TypeVar, get_args, get_type_hints

import numpy as np
from pydantic import create_model

from gridcore.base.settings import Number, Settings, Share, Whole, validated
from gridcore.errors import StateError


@dataclass(frozen=True)
class DeviceState:
    """The base of the frozen dataclasses that hold a device's state between two steps.

    The fields are the keys of the state file, and their annotations are its checks: see `stored_form`.
    """

    #: Whether the state is still true after a time without set-points. If not, the device then starts afresh.
    outlasts_gaps: ClassVar[bool] = False
    #: The fields that have no mean. If scenarios differ in one, the likeliest scenario's state stands for all.
    discrete_fields: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def of(cls, states: Mapping[str, "DeviceState | None"], name: str) -> Self:
        """Return one device's state with its type, as in `StorageState.of(plant_state, "battery").soc`."""
        state = states[name]
        if not isinstance(state, cls):
            raise TypeError(f'the state of "{name}" is a {type(state).__name__}, and not a {cls.__name__}')
        return state

    @classmethod
    def batch(cls, *arrays: Any) -> Self:
        """Return a batch of states from an array for each field, in the fields' order."""
        return cls(*arrays)

    def stored(self) -> dict[str, Any]:
        """Return the keys that the state file holds. JSON has no infinity, so None stands for it."""
        return {key: None if value == math.inf else value for key, value in asdict(self).items()}

    def restored(self, keys: Mapping[str, Any], place: str) -> Self:
        """Return the state that a state file's keys describe, in place of this initial one.

        A wrong key raises a `StateError` whose message begins with `place`.
        """
        kind: type = type(self)
        return replace(self, **dict(validated(stored_form(kind), keys, place, StateError)))

    def still_applying(self, keys: Mapping[str, Any]) -> Mapping[str, Any]:
        """Return the stored keys of an earlier case, without those about parts that the device no longer has."""
        return keys

    def updated_by(self, actual: Self) -> Self:
        """Return this planned state of a later time, with what the actual state has already settled."""
        return self


#: The state of each device that has one, by name. `DeviceState.of` returns an entry with its type.
PlantState = Mapping[str, DeviceState]


@dataclass(frozen=True)
class SetPoint:
    """What one device is told for one step, before that step's readings. A device reads the fields that apply to it.

    Powers are in the case's power unit. Every field needs a default, since the state file leaves out those that have
    theirs. The annotations are that file's checks: see `stored_form`.
    """

    #: In the device's own carrier, and positive where it feeds. The grid's is the import that was planned.
    power: Number = 0.0
    #: Whether a unit is committed, an appliance runs, or an interruptible load is called.
    on: bool = False
    #: The most power that a renewable may make, unless the meter has room for more. A unit that is due to stop goes
    #: above it only to serve load.
    cap: float = math.inf
    #: The power that a load sheds unless the meter has room for it, or that demand response cuts.
    shed: Number = 0.0
    #: The grid's import that was bought day-ahead.
    position: Number = 0.0
    #: The import that the meter is to be held at. A store that has one works for it with all its power, starting from
    #: `power`. The grid's is the target of all devices that have a band.
    hold_import: Number | None = None
    #: The reactive power that an inverter feeds.
    reactive: Number = 0.0
    #: The position of a tap changer or a capacitor bank. Without one, it stays where it is.
    step: float | None = field(default=None, metadata={"stored_as": Whole | None})
    #: A tariff's price per unit of energy. Without one, the base price holds.
    price: Number | None = None
    #: The share by which a tariff's prices over the whole day change its loads in this step.
    response: Number = 0.0
    #: The power of a converter's second output, within its operating region.
    extracted: Number = 0.0
    #: For each switch, 1 if it is to be open. Without any, they stay as they are.
    opened: tuple[Share, ...] = ()
    #: The band: the lowest and the highest `power` that a device takes to hold the meter at the grid's target.
    min_power: Number | None = None
    max_power: Number | None = None
    #: The grid's import above which devices leave their bands, to keep a month's peak down.
    max_import: Number | None = None
    #: The least and the most charge with which a store ends the step, where a later limit asks for that.
    min_soc: Number | None = None
    max_soc: Number | None = None

    def stored(self) -> dict[str, Any]:
        """Return the keys that the state file holds, which are the fields that differ from their defaults."""
        return {key: value for key, value in vars(self).items() if value != getattr(SetPoint, key)}


#: The set-points of one step, by the device's name. A device without one gets `SetPoint()`.
SetPoints = Mapping[str, SetPoint]


@cache
def stored_form(kind: type[Any]) -> type[Settings]:
    """Return the model that checks the keys of a state class, or of `SetPoint`, in a state file.

    A key has the annotation and the default of its field. The field's metadata may replace the annotation with
    `stored_as`, and may make the key `required` although the field has a default.
    """
    annotations = get_type_hints(kind, include_extras=True)
    keys: dict[str, Any] = {}
    for key in fields(kind):
        is_required = key.default is MISSING or key.metadata.get("required")
        keys[key.name] = key.metadata.get("stored_as", annotations[key.name]), ... if is_required else key.default
    return create_model(f"Stored{kind.__name__}", __base__=Settings, **keys)


@cache
def _dtypes(kind: type[Any]) -> dict[str, type]:
    """Return the type of each field's array in a batch."""
    dtypes: dict[str, type] = {}
    for key, annotation in get_type_hints(kind).items():
        if annotation is bool:
            dtypes[key] = bool
        elif annotation == tuple[str, ...]:
            dtypes[key] = object
        else:
            dtypes[key] = int if annotation in (int, tuple[int, ...]) else float
    return dtypes


@cache
def _optional_fields(kind: type[Any]) -> frozenset[str]:
    return frozenset(key for key, annotation in get_type_hints(kind).items() if NoneType in get_args(annotation))


class Stacked:
    """Some devices' states or set-points as a batch of shape (1, devices).

    A field's array is made when it is first read, since a device model reads few of them.
    """

    def __init__(self, items: Sequence[Any]) -> None:
        self._items = items

    def __getattr__(self, key: str) -> Any:
        if key.startswith("_"):
            raise AttributeError(key)
        kind: type = type(self._items[0])
        array = vars(self)[key] = np.array([[getattr(item, key) for item in self._items]], dtype=_dtypes(kind)[key])
        return array

    def whole(self) -> Any:
        """Return the batch with all its fields, as an object of the items' class."""
        return type(self._items[0])(*(getattr(self, key) for key in vars(self._items[0])))


ItemT = TypeVar("ItemT", bound=DeviceState | SetPoint)


def stacked(items: Sequence[Any]) -> Any:
    """Return some devices' states or set-points as a batch of shape (1, devices), or None if they have no state."""
    return None if items[0] is None else Stacked(items).whole()


def unstacked(batch: ItemT) -> list[ItemT]:
    """Return each device's part of a batch's first state. A field that holds no array keeps its default."""
    kind: type = type(batch)
    rows = {key: array[0].tolist() for key, array in vars(batch).items() if isinstance(array, np.ndarray)}
    for key in rows.keys() & _optional_fields(kind):
        rows[key] = [None if math.isnan(value) else value for value in rows[key]]
    return [
        kind(
            **{key: tuple(value) if isinstance(value, list) else value for key, value in zip(rows, values, strict=True)}
        )
        for values in zip(*rows.values(), strict=True)
    ]
