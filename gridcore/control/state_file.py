"""`state.json`: what daily operation carries from one call to the next.

The keys of a device's state and of a set-point, and their checks, come from `DeviceState` and `SetPoint`.
"""

import datetime as dt
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import AwareDatetime, Field

from gridcore.base.clock import duration_text, parse_zone, steps_between
from gridcore.base.columns import Quantity, split_column
from gridcore.base.settings import Count, Duration, Number, Settings, validated
from gridcore.cases.case import Case
from gridcore.control.interface import Plan
from gridcore.devices.state import PlantState, SetPoint, SetPoints, stored_form
from gridcore.errors import StateError, listing
from gridcore.io.text import MEGABYTE, decode, read_bytes
from gridcore.io.writing import json_text
from gridcore.simulation.simulator import Simulator

FORMAT = 1
_MOST_BYTES = 256 * MEGABYTE
#: The columns that a plan may lack.
_OPTIONAL = (Quantity.SHED, Quantity.CURTAILED, Quantity.EMITTED, Quantity.REACTIVE, Quantity.HEAT_SOLD)


@dataclass(frozen=True, eq=False)
class Memory:
    """The content of a state file: the devices' states, and the set-points and plans that were last given out."""

    devices: PlantState
    #: The moment that `devices` describes. None before the first replanning.
    time: pd.Timestamp | None = None
    #: The set-points for each step from `time` on. The file calls them `orders`.
    setpoints: Sequence[SetPoints] = ()
    #: The day-ahead plans, by their day.
    plans: Mapping[dt.date, Plan] = field(default_factory=dict)
    #: The stored keys of the steps that are not yet in a history, if one is kept.
    journal: Mapping[str, Any] | None = None


_StoredSetPoint: Any = stored_form(SetPoint)


class _Plan(Settings):
    start: AwareDatetime
    schedule: Annotated[dict[str, list[Number]], Field(min_length=1)]
    expected: dict[str, dict[str, list[Number]]]


class _File(Settings):
    format: Count
    case: str | None = None
    power_unit: str | None = None
    step: Duration | None = None
    time: AwareDatetime | None = None
    devices: dict[str, dict[str, Any]]
    orders: tuple[dict[str, _StoredSetPoint], ...] = ()
    plans: tuple[_Plan, ...] = ()
    journal: dict[str, Any] | None = None


def read_state(path: Path, case: Case) -> tuple[Memory, list[str]]:
    """Return what a state file holds for a case, and warnings about what no longer fits that case."""
    try:
        content = json.loads(decode(read_bytes(path, _MOST_BYTES, StateError)))
    except (ValueError, RecursionError) as error:
        raise StateError(f"{path} is damaged ({error}); restore it, or delete it to start from the case") from None
    if isinstance(content, dict) and isinstance(content.get("format"), int) and content["format"] > FORMAT:
        raise StateError(
            f"{path} has format {content['format']}, newer than this version reads ({FORMAT}); upgrade gridahead"
        )
    try:
        return _memory(validated(_File, content, error=StateError), case)
    except StateError as error:
        raise StateError(f"{path}: {error}; correct it, or delete it to start from the case") from None


def _memory(saved: _File, case: Case) -> tuple[Memory, list[str]]:
    if saved.case not in (None, case.name) or saved.power_unit not in (None, case.power_unit):
        raise StateError(
            f'it is of the case "{saved.case}" in {saved.power_unit}, and this is "{case.name}" in {case.power_unit}'
        )
    simulator = Simulator(case)
    devices = dict(simulator.initial_state())
    if unknown := [name for name in saved.devices if name not in devices]:
        raise StateError(f"it holds a state for {listing(unknown)}, and the case has no such device")
    warnings = [f'"{name}" is new, and starts as the case says' for name in devices if name not in saved.devices]
    for name, keys in saved.devices.items():
        devices[name] = devices[name].restored(keys, f"devices.{name}")
        simulator.device_models[name].check_restored(name, devices[name])
    time = saved.time and pd.Timestamp(saved.time).tz_convert(parse_zone(case.timezone)).as_unit("ns")
    setpoints = [{name: SetPoint(**dict(setpoint)) for name, setpoint in step.items()} for step in saved.orders]
    plans = [_plan(plan, case) for plan in saved.plans]
    if saved.step not in (None, case.step) or None in plans:
        warnings.append("the case has changed, so the stored plans and set-points are dropped")
        return Memory(devices, time, journal=saved.journal), warnings
    by_day = {plan.conditions.times[0].date(): plan for plan in plans if plan}
    return Memory(devices, time, setpoints, by_day, saved.journal), warnings


def _plan(saved: _Plan, case: Case) -> Plan | None:
    """Return a stored plan, or None if the case's devices or steps are no longer its own."""
    start = pd.Timestamp(saved.start).tz_convert(parse_zone(case.timezone))
    times = steps_between(start, case.day_steps(start.date())[-1] + case.step, case.step)
    fixed = case.fixed_conditions(times)
    rows = [*saved.schedule.values(), *(row for signals in saved.expected.values() for row in signals.values())]
    stored_keys = {name: set(signals) for name, signals in saved.expected.items()}
    same_signals = stored_keys == {name: set(signals) for name, signals in fixed.values.items()}
    simulator = Simulator(case)
    columns = simulator.step(simulator.initial_state(), fixed, 0, {}).row.keys()
    needed = {column for column in columns if split_column(column)[1] not in _OPTIONAL}
    is_foreign = any(split_column(column)[0] not in case.devices for column in saved.schedule)
    if not same_signals or is_foreign or needed - saved.schedule.keys() or any(len(row) != len(times) for row in rows):
        return None
    values = {name: {key: np.array(row) for key, row in signals.items()} for name, signals in saved.expected.items()}
    return Plan({name: np.array(row) for name, row in saved.schedule.items()}, replace(fixed, values=values))


def state_text(memory: Memory, case: Case) -> str:
    """Return the JSON text of a state file."""
    plans = [
        {
            "start": plan.conditions.times[0].isoformat(),
            "schedule": {name: row.tolist() for name, row in plan.columns.items()},
            "expected": {
                name: {key: row.tolist() for key, row in signals.items()}
                for name, signals in plan.conditions.values.items()
            },
        }
        for _, plan in sorted(memory.plans.items())
    ]
    return json_text(
        {
            "format": FORMAT,
            "case": case.name,
            "power_unit": case.power_unit,
            "step": duration_text(case.step),
            "time": memory.time and memory.time.isoformat(),
            "devices": {name: state.stored() for name, state in memory.devices.items()},
            "orders": [
                {name: keys for name, setpoint in step.items() if (keys := setpoint.stored())}
                for step in memory.setpoints
            ],
            "plans": plans,
            **({"journal": memory.journal} if memory.journal else {}),
        }
    )
