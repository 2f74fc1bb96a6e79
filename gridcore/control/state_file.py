"""`state.json`: what daily operation carries from one call to the next."""

import datetime as dt
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import AwareDatetime, BeforeValidator, Field

from gridcore.base.clock import duration_text, parse_zone, steps_between
from gridcore.base.settings import Count, Duration, Limit, NonNegative, Number, Settings, Share, Whole, validated
from gridcore.cases.case import Case
from gridcore.control.interface import Plan
from gridcore.devices.state import (
    CallState,
    GeneratorState,
    GridState,
    LayeredState,
    MarketState,
    PlantState,
    ResponseState,
    SetPoint,
    SetPoints,
    ShiftableLoadState,
    SteppedState,
    StorageState,
    SwitchState,
)
from gridcore.errors import StateError, listing
from gridcore.io.text import MEGABYTE, decode, read_bytes
from gridcore.io.writing import json_text
from gridcore.simulation.devices.voltage import SwitchesModel
from gridcore.simulation.simulator import Simulator

FORMAT = 1
_MOST_BYTES = 256 * MEGABYTE
#: The columns that a plan may lack.
_OPTIONAL = (".shed", ".curtailed", ".emitted", ".reactive", ".heat_sold")


@dataclass(frozen=True, eq=False)
class Memory:
    devices: PlantState
    #: The moment that `devices` describes. None before the first replanning.
    time: pd.Timestamp | None = None
    #: What was ordered for each step from `time` on.
    setpoints: Sequence[SetPoints] = ()
    plans: Mapping[dt.date, Plan] = field(default_factory=dict)


def _month_number(text: Any) -> int:
    date = dt.datetime.strptime(str(text), "%Y-%m")
    return 100 * date.year + date.month


class _Grid(Settings):
    month: Annotated[int, BeforeValidator(_month_number)] = 0
    peak: NonNegative = 0.0


class _Storage(Settings):
    soc: Share
    layers: tuple[Share, ...] = ()


class _Job(Settings):
    owed: Limit = math.inf


class _Volume(Settings):
    volume: Number = 0.0


class _Response(_Volume):
    owed: Number = 0.0


class _Switches(Settings):
    opened: tuple[Share, ...]
    moves: tuple[Annotated[Whole, Field(ge=0)], ...]


class _Call(Settings):
    on: bool
    hours: Limit = math.inf
    calls: Annotated[Whole, Field(ge=0)] = 0
    hours_today: NonNegative = 0.0


class _Generator(Settings):
    on: bool
    power: NonNegative = 0.0
    hours: Limit = math.inf


class _Stepped(Settings):
    step: Whole
    moves: Annotated[Whole, Field(ge=0)] = 0


class _Order(Settings):
    power: Number = 0.0
    on: bool = False
    cap: float = math.inf
    shed: Number = 0.0
    position: Number = 0.0
    hold_import: Number | None = None
    reactive: Number = 0.0
    step: Whole | None = None
    price: Number | None = None
    response: Number = 0.0
    extracted: Number = 0.0
    opened: tuple[Share, ...] = ()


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
    orders: tuple[dict[str, _Order], ...] = ()
    plans: tuple[_Plan, ...] = ()


_FORMS: dict[type, type[Settings]] = {
    GridState: _Grid,
    StorageState: _Storage,
    LayeredState: _Storage,
    ShiftableLoadState: _Job,
    CallState: _Call,
    SwitchState: _Switches,
    MarketState: _Volume,
    ResponseState: _Response,
    GeneratorState: _Generator,
    SteppedState: _Stepped,
}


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
    devices, zone = dict(Simulator(case).initial_state()), parse_zone(case.timezone)
    if unknown := [name for name in saved.devices if name not in devices]:
        raise StateError(f"it holds a state for {listing(unknown)}, and the case has no such device")
    warnings = [f'"{name}" is new, and starts as the case says' for name in devices if name not in saved.devices]
    for name, keys in saved.devices.items():
        start = devices[name]
        found = dict(validated(_FORMS[type(start)], keys, f"devices.{name}", StateError))
        if len(found.get("layers", ())) != len(getattr(start, "layers", ())):  # the cycle-life curve has changed
            del found["layers"]
        if isinstance(start, SwitchState) and not SwitchesModel(case).fits(found["opened"], found["moves"]):
            raise StateError(f'the switches of "{name}" are not those of the case, or do not leave it radial')
        devices[name] = replace(start, **{key: found[key] for key in vars(start) if key in found})
    time = saved.time and pd.Timestamp(saved.time).tz_convert(zone).as_unit("ns")
    setpoints = [{name: SetPoint(**dict(setpoint)) for name, setpoint in step.items()} for step in saved.orders]
    plans = [_plan(each, case) for each in saved.plans]
    if saved.step not in (None, case.step) or None in plans:
        warnings.append("the case has changed, so the stored plans and set-points are dropped")
        return Memory(devices, time), warnings
    return Memory(devices, time, setpoints, {plan.conditions.times[0].date(): plan for plan in plans if plan}), warnings


def _plan(saved: _Plan, case: Case) -> Plan | None:
    """Return a stored plan, or None if the case's devices or steps are no longer its own."""
    start = pd.Timestamp(saved.start).tz_convert(parse_zone(case.timezone))
    times = steps_between(start, case.day_steps(start.date())[-1] + case.step, case.step)
    fixed = case.fixed_conditions(times)
    rows = [*saved.schedule.values(), *(row for own in saved.expected.values() for row in own.values())]
    same_signals = {n: set(own) for n, own in saved.expected.items()} == {
        n: set(own) for n, own in fixed.values.items()
    }
    simulator = Simulator(case)
    columns = simulator.step(simulator.initial_state(), fixed, 0, {}).row.keys()
    needed = {column for column in columns if not column.endswith(_OPTIONAL)}
    is_foreign = any(column.partition(".")[0] not in case.devices for column in saved.schedule)
    if not same_signals or is_foreign or needed - saved.schedule.keys() or any(len(row) != len(times) for row in rows):
        return None
    values = {name: {key: np.array(row) for key, row in own.items()} for name, own in saved.expected.items()}
    return Plan({name: np.array(row) for name, row in saved.schedule.items()}, replace(fixed, values=values))


def state_text(memory: Memory, case: Case) -> str:
    def device(state: Any) -> dict[str, Any]:
        keys = {key: None if value == math.inf else value for key, value in asdict(state).items()}
        if isinstance(state, GridState):
            keys["month"] = f"{state.month // 100}-{state.month % 100:02d}" if state.month else None
        return keys

    def setpoint(set_point: SetPoint) -> dict[str, Any]:
        return {key: value for key, value in asdict(set_point).items() if value != getattr(SetPoint, key)}

    plans = [
        {
            "start": plan.conditions.times[0].isoformat(),
            "schedule": {name: row.tolist() for name, row in plan.columns.items()},
            "expected": {
                n: {key: row.tolist() for key, row in own.items()} for n, own in plan.conditions.values.items()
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
            "devices": {name: device(state) for name, state in memory.devices.items()},
            "orders": [
                {name: own for name, each in step.items() if (own := setpoint(each))} for step in memory.setpoints
            ],
            "plans": plans,
        }
    )
