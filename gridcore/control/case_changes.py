"""How a state file notices that its case has changed, and what of it then still applies."""

import hashlib
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pydantic import BaseModel

from gridcore.base.arrays import Floats
from gridcore.base.clock import DAY
from gridcore.base.settings import Number, Settings
from gridcore.cases.case import Case
from gridcore.devices import GeneratorState, ShiftableLoad, ShiftableLoadState, Storage, Unit, VehicleState
from gridcore.devices.grid import FURTHER_CHARGES
from gridcore.devices.state import DeviceState, SetPoint, SetPoints
from gridcore.errors import listing
from gridcore.profiles.signals import Price

#: By its key in a case file, each attribute of a `Case` that bears on a plan, other than the devices and the step.
_PARTS = {
    "timezone": "timezone",
    "network": "network",
    "network.outages": "outages",
    "gas_network": "gas",
    "weights": "weights",
    "unserved_price": "stated_unserved_price",
}
#: The endings of the keys that change a bill, and not what given set-points lead to.
_MONEY = ("_price", "_cost", "imbalance", *FURTHER_CHARGES)


class DeviceMark(Settings):
    """What a state file remembers of a device's parameters."""

    type: str
    #: Checksums of all of them, and of those that are no prices or costs.
    checksum: str
    physics: str
    #: What an appliance or a vehicle draws in each of its windows, or in the dated stay at the state's time.
    energy: Number | None = None


class Fingerprint(Settings):
    """Checksums of a case's parts. New readings leave them as they are."""

    devices: dict[str, DeviceMark]
    parts: dict[str, str]

    @classmethod
    def of(cls, case: Case, time: pd.Timestamp | None = None) -> "Fingerprint":
        """Return a case's fingerprint for a state at some time."""
        jobs = case.devices_of(ShiftableLoad)
        devices = {
            name: DeviceMark(
                type=device.type,
                checksum=_checksum(device),
                physics=_checksum({key: item for key, item in _plain(device).items() if not key.endswith(_MONEY)}),
                energy=jobs[name].energy_at(time, case.step) if name in jobs else None,
            )
            for name, device in case.devices.items()
        }
        return cls(devices=devices, parts={key: _checksum(getattr(case, part)) for key, part in _PARTS.items()})

    def has_physics_of(self, other: "Fingerprint") -> bool:
        """Return whether two cases differ at most in prices and costs."""
        physics, other_physics = ({name: mark.physics for name, mark in case.devices.items()} for case in (self, other))
        return physics == other_physics and all(
            self.parts[key] == other.parts.get(key) for key in ("network", "gas_network")
        )

    def changes_since(self, old: "Fingerprint") -> list[str]:
        """Return a phrase for each kind of difference from an earlier case."""
        both = [name for name in self.devices if name in old.devices]
        groups = {
            "added": [name for name in self.devices if name not in old.devices],
            "removed": [name for name in old.devices if name not in self.devices],
            "changed": [name for name in both if self.devices[name] != old.devices[name]]
            + [key for key, checksum in self.parts.items() if old.parts.get(key, checksum) != checksum],
        }
        return [f"{listing(names)} {verb}" for verb, names in groups.items() if names]


def _checksum(value: Any) -> str:
    return hashlib.sha256(json.dumps(_plain(value), sort_keys=True).encode()).hexdigest()[:12]


def _plain(value: Any) -> Any:
    """Return a value as JSON's types, in a form that is the same in every process and on every machine."""
    if isinstance(value, BaseModel):  # without defaults, so that a key that a later version adds is no change
        defaults = {
            key: field.get_default(call_default_factory=True) for key, field in type(value).model_fields.items()
        }
        return {key: _plain(getattr(value, key)) for key, default in defaults.items() if getattr(value, key) != default}
    if is_dataclass(value):
        return {key.name: _plain(getattr(value, key.name)) for key in fields(value) if not key.name.startswith("_")}
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, set | frozenset):
        return sorted(map(str, value))
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(item) for item in value]
    if isinstance(value, float | complex):
        return f"{value:.10g}"
    return str(value)


def published_prices(case: Case, times: pd.DatetimeIndex, moment: pd.Timestamp) -> dict[str, Floats]:
    """Return by column the prices of consecutive steps that are out at a moment. The others are NaN."""
    signals = (signal for *_, signal in case.signals() if isinstance(signal, Price))
    prices = {}
    for column in dict.fromkeys(signal.column for signal in signals if signal.column):
        minute = case.publication_minutes.get(column)
        if minute is not None or column in case.known:
            prices[column] = case.table_of(column).rates(column, times, case.step)
        if minute is not None:
            last_day = moment.date() + DAY * int(60 * moment.hour + moment.minute >= minute)
            prices[column] = np.where(times.date <= last_day, prices[column], np.nan)
    return prices


def refitted(
    case: Case, name: str, state: DeviceState, old: DeviceMark, time: pd.Timestamp | None, *, was_in_window: bool
) -> DeviceState:
    """Return a changed device's state at a time within its new parameters.

    A job `was_in_window` if its old one was open.
    """
    device = case.devices[name]
    if isinstance(device, Unit) and isinstance(state, GeneratorState):
        return replace(state, power=min(state.power, device.max_power))
    if not (isinstance(device, ShiftableLoad) and isinstance(state, ShiftableLoadState)):
        return state
    if isinstance(state, VehicleState) and was_in_window and time:
        has_left = not device.timetable(pd.DatetimeIndex([time]), case.step)["most"].any()
        state = replace(state, soc=None) if has_left else state
    if not (was_in_window or state.owed):  # its new window may be open already
        return replace(state, owed=math.inf)
    return replace(state, owed=max(state.owed + device.energy_at(time, case.step) - (old.energy or 0.0), 0.0))


def on_new_steps(
    case: Case, setpoints: Sequence[SetPoints], old_step: pd.Timedelta, late: pd.Timedelta
) -> list[SetPoints]:
    """Return set-points for the case's steps from those for steps of another length, which begin `late` in the first.

    A new step takes the set-points that held at its start, with the mean of the powers that it covers.
    """
    stores, result = case.devices_of(Storage), list[SetPoints]()
    part = pd.Timedelta(math.gcd(old_step.value, case.step.value, late.value))
    by_part = [step for step in setpoints for _ in range(old_step // part)]
    count = case.step // part
    for first in range(-(late // part), len(by_part) - count + 1, count):
        covered = by_part[max(first, 0) : first + count]
        merged = {}
        for name in dict.fromkeys(name for step in covered for name in step):
            given = [step.get(name, SetPoint()) for step in covered]
            # A store's state already holds what it did before the set-points begin.
            share = 1 / (count if name in stores else len(given))
            powers = {key: [getattr(one, key) for one in given] for key in ("power", "min_power", "max_power")}
            means: dict[str, Any] = {key: share * sum(values) for key, values in powers.items() if None not in values}
            merged[name] = replace(given[0], **means)
        result.append(merged)
    return result
