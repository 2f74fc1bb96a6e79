"""A user's own controller: what it is shown, and how the powers that it returns become set-points."""

import math
import traceback
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from gridcore.base.arrays import Floats
from gridcore.base.clock import time_text
from gridcore.base.columns import column_name
from gridcore.cases.case import Case
from gridcore.cases.conditions import Conditions
from gridcore.control.baselines import Idle
from gridcore.control.interface import Decision, Observation
from gridcore.devices import Appliance, Renewable, Storage, StorageState, Unit, Vehicle, VehicleState
from gridcore.devices.state import PlantState, SetPoint
from gridcore.errors import SettingsError, listing, suggestion
from gridcore.profiles.signals import Coefficient, Price
from gridcore.simulation.devices.demand import owed_at_start

#: The devices that take a power from a user's controller.
_STEERED = Storage | Renewable | Unit | Appliance | Vehicle
_NET_LOAD = "net_load"
T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class PlainObservation:
    """What a user's controller knows at the start of a step. All of it is a copy, in the case's units and time zone."""

    #: The start of the step.
    time: pd.Timestamp
    #: By the name of a store, or of a vehicle that is plugged in and has a capacity, its charge from 0 to 1.
    soc: dict[str, float]
    #: The columns of the series and `net_load` in the last weeks, as far as they have arrived. Gaps are NaN.
    readings: pd.DataFrame
    #: The median forecast of the same columns, from this step on.
    forecast: pd.DataFrame
    #: The grid's `buy_price` and `sell_price` in the same steps, with fees and tax, and other prices as `DEVICE.KEY`.
    prices: pd.DataFrame


class CustomController:
    """Runs a user's object, whose `decide` takes a `PlainObservation` and returns powers by device.

    A power is positive where the device feeds. Devices that get none do as under `idle`: stores rest, appliances and
    cars start at once, nothing is curtailed, and all else follows the day-ahead plan.
    """

    def __init__(self, case: Case, name: str, user: Any, window: pd.Timedelta) -> None:
        self._case, self._name, self._user = case, name, user
        self._steps = max(window // case.step, 1)
        self._idle = Idle(case)
        self._steered = {name: device for name, device in case.devices.items() if isinstance(device, _STEERED)}
        self._stores = case.devices_of(Storage)
        self._cars = {name: car for name, car in case.devices_of(Vehicle).items() if car.capacity}
        self._factors = _column_factors(case)
        self._prices = _price_keys(case)
        #: The devices whose power has had a sign that they cannot follow.
        self._wrongly_signed: set[str] = set()

    def decide(self, seen: Observation) -> Decision:
        observation = self._observation(seen)
        time = observation.time
        powers = self._checked(call_user(self._name, time, self._user.decide, observation), time)
        setpoints = dict(self._idle.setpoints(seen.plan, 0))
        setpoints |= {name: SetPoint(reactive=setpoints[name].reactive) for name in self._stores}
        setpoints |= {name: self._setpoint(name, power, setpoints[name]) for name, power in powers.items()}
        return Decision(setpoints, self._sign_warnings(powers, time))

    def _observation(self, seen: Observation) -> PlainObservation:
        assert seen.past is not None
        information, past = seen.information(self._steps), seen.past()
        expected = information.expected
        medians = {column: fan[:, 1] for column, fan in information.fans.items()}
        prices = {label: expected.values[name][key] for label, (name, key) in self._prices.items()}
        return PlainObservation(
            time=expected.times[0],
            soc=self._socs(seen.state, expected),
            readings=self._series_table(past.columns, past.conditions),
            forecast=self._series_table(medians, expected),
            prices=_copied_table(prices, expected.times),
        )

    def _series_table(self, rates: Mapping[str, Floats], conditions: Conditions) -> pd.DataFrame:
        columns = {column: factor * rates[column] for column, factor in self._factors.items()}
        columns.setdefault(_NET_LOAD, self._case.net_load(conditions))
        return _copied_table(columns, conditions.times)

    def _socs(self, state: PlantState, expected: Conditions) -> dict[str, float]:
        socs = {name: float(StorageState.of(state, name).soc) for name in self._stores}
        for name, car in self._cars.items():
            timetable = {key: row[0] for key, row in expected.values[name].items()}
            if timetable["most"] > 0 and car.capacity:
                lacking = float(owed_at_start(VehicleState.of(state, name).owed, timetable))
                socs[name] = car.target_soc - lacking * car.efficiency / car.capacity
        return socs

    def _checked(self, answer: object, time: pd.Timestamp) -> dict[str, float]:
        """Return the user's answer as powers by device, or raise a `SettingsError` that says what is wrong with it."""
        if not isinstance(answer, Mapping | pd.Series):
            example = f'{{"{next(iter(self._steered))}": 0.0}}' if self._steered else "{}"
            raise user_fault(self._name, time, f"returned {answer!r:.60}; return powers by device, like {example}")
        powers = {}
        for name, value in answer.items():
            if not isinstance(name, str) or name not in self._case.devices:
                problem = f'named "{name}", which is no device of the case; {suggestion(name, self._steered)}'
                raise user_fault(self._name, time, problem)
            if name not in self._steered:
                others = f"it can steer {listing(self._steered)}" if self._steered else "no device of this case can"
                problem = f'named "{name}", a {self._case.devices[name].type}, which cannot be steered; {others}'
                raise user_fault(self._name, time, problem)
            numbers = finite_numbers(value)
            if numbers is None or numbers.size != 1:
                problem = f'returned {value!r:.60} for "{name}"; a power is one finite number, in '
                raise user_fault(self._name, time, problem + self._case.power_unit)
            powers[name] = numbers.item()
        return powers

    def _setpoint(self, name: str, power: float, unnamed: SetPoint) -> SetPoint:
        """Return the set-point for a device's power. `unnamed` is the one that it would have had without."""
        device = self._steered[name]
        if isinstance(device, Renewable):
            return replace(unnamed, cap=max(power, 0.0))
        if isinstance(device, Unit):
            # A unit without commitment stays ready at 0, to take up errors. The plan's cap is for a stop of the plan's.
            return replace(unnamed, power=power, on=power > 0 or not device.needs_commitment, cap=math.inf)
        return replace(unnamed, power=power, on=power < 0)

    def _sign_warnings(self, powers: Mapping[str, float], time: pd.Timestamp) -> dict[str, str]:
        """Return a warning the first time that a device which only feeds is told to draw, or the reverse."""
        wrong = [
            name for name, power in powers.items() if name not in self._wrongly_signed and self._is_wrong(name, power)
        ]
        if not wrong:
            return {}
        self._wrongly_signed.update(wrong)
        return {
            "wrong_sign": f"the power for {listing(wrong)} at {time_text(time)} has an impossible sign, and counts as "
            "0; a power is positive where a device feeds, and negative where it draws"
        }

    def _is_wrong(self, name: str, power: float) -> bool:
        device = self._steered[name]
        if isinstance(device, Renewable | Unit):
            return power < 0
        only_draws = isinstance(device, Appliance) or (isinstance(device, Vehicle) and not device.max_discharge_power)
        return only_draws and power > 0


def call_user(name: str, time: pd.Timestamp, function: Callable[[Any], T], argument: object) -> T:
    """Return what the function of a user's controller returns. Its exception becomes the cause of a `SettingsError`."""
    try:
        return function(argument)
    except Exception as error:
        raise user_fault(name, time, f"raised {exception_text(error)}") from error


def exception_text(error: Exception) -> str:
    """Return an exception from a user's code with its place there, since the command line prints no traceback."""
    text = f"{type(error).__name__}: {error}".removesuffix(": ")
    # The first frame is ours, which caught it. The last of the user's is in the file of the second.
    if not (frames := traceback.extract_tb(error.__traceback__)[1:]):
        return text
    last = [frame for frame in frames if frame.filename == frames[0].filename][-1]
    return f"{text} ({Path(last.filename).name}, line {last.lineno})"


def user_fault(name: str, time: pd.Timestamp, problem: str) -> SettingsError:
    """Return the error for what a user's controller did in the step that begins at `time`."""
    return SettingsError(f'at {time_text(time)}, controller "{name}" {problem}')


def finite_numbers(value: Any) -> Floats | None:
    """Return a number, a sequence, an array or a tensor as a flat array, or None unless it holds finite numbers."""
    try:
        # A tensor's `tolist` also works on a GPU and with gradients.
        array = np.asarray(value.tolist() if hasattr(value, "tolist") else value)
    except (RuntimeError, TypeError, ValueError):
        return None
    return array.astype(float).ravel() if array.dtype.kind in "fiu" and np.isfinite(array).all() else None


def _copied_table(columns: Mapping[str, Floats], times: pd.DatetimeIndex) -> pd.DataFrame:
    """Return a table that shares no memory with the arrays, which are views of the whole period."""
    values = np.array(list(columns.values()), dtype=float).reshape(len(columns), len(times))
    return pd.DataFrame(values.T, pd.DatetimeIndex(times.array.copy(), name="time"), list(columns))


def _column_factors(case: Case) -> dict[str, float]:
    """Return by column the factor from its rates to the case's units.

    A power is the sum over the devices that read the column, with their scales. A price is before fees and tax.
    """
    powers: dict[str, float] = {}
    others: dict[str, float] = {}
    for name, key, signal in case.signals():
        if signal.column and key == "power":
            powers[signal.column] = powers.get(signal.column, 0.0) + case.gains[name, key]
        elif signal.column:
            others.setdefault(signal.column, case.gains[name, key] / (1 + getattr(signal, "tax", 0.0)))
    return {column: (others | powers)[column] for column in case.columns}


def _price_keys(case: Case) -> dict[str, tuple[str, str]]:
    """Return the device and the key of each price of energy, by its column in `PlainObservation.prices`."""
    grid = case.grid[0] if case.grid else None
    return {
        key if name == grid else column_name(name, key): (name, key)
        for name, key, signal in case.signals()
        if isinstance(signal, Price) and not isinstance(signal, Coefficient)
    }
