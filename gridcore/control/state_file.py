"""`state.json`: what daily operation carries from one call to the next.

The keys of a device's state and of a set-point, and their checks, come from `DeviceState` and `SetPoint`.
"""

import datetime as dt
import json
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
import pandas as pd
from pydantic import AwareDatetime, Field

from gridcore.base.clock import duration_text, steps_between
from gridcore.base.columns import Quantity, split_column
from gridcore.base.settings import Count, Duration, Number, Settings, validated
from gridcore.cases.case import Case
from gridcore.control.case_changes import Fingerprint, on_new_steps, published_prices, refitted
from gridcore.control.interface import Plan
from gridcore.control.journal import Journal, StoredKeys
from gridcore.devices.state import DeviceState, PlantState, SetPoint, SetPoints, stored_form
from gridcore.errors import StateError, listing
from gridcore.io.text import MEGABYTE, decode, read_bytes
from gridcore.series.table import resample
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
    #: The days whose plans are of an earlier case. They tell what the plant did and bought, and guide it no more.
    outdated: frozenset[dt.date] = frozenset()
    #: The recent steps up to `time`.
    journal: Journal | None = None
    #: Why the file's journal could not be used, if so. It is not stored.
    journal_fault: str | None = None

    @property
    def start(self) -> pd.Timestamp | None:
        """The moment that `devices` describes, which without a `time` is the first plan's start."""
        return self.time or min((plan.conditions.times[0] for plan in self.plans.values()), default=None)

    def end(self, case: Case) -> pd.Timestamp | None:
        """Return the end of the last step that has set-points or a plan."""
        ends = [plan.conditions.times[-1] + case.step for plan in self.plans.values()]
        return max([*ends, self.time + len(self.setpoints) * case.step] if self.time else ends, default=None)

    def with_plans(self, plans: Mapping[dt.date, Plan]) -> Self:
        """Return the memory with these plans, of which only the outdated ones that it already has stay so."""
        outdated = frozenset(day for day in self.outdated if plans.get(day) is self.plans[day])
        return replace(self, plans=plans, outdated=outdated)


_StoredSetPoint: Any = stored_form(SetPoint)


class _Plan(Settings):
    start: AwareDatetime
    schedule: Annotated[dict[str, list[Number]], Field(min_length=1)]
    expected: dict[str, dict[str, list[Number]]]
    #: By column, the prices that were out when the file was written.
    prices: dict[str, list[Number | None]] = {}  # noqa: RUF012
    outdated: bool = False


class _File(Settings):
    format: Count
    case: str | None = None
    power_unit: str | None = None
    step: Duration | None = None
    time: AwareDatetime | None = None
    devices: StoredKeys
    fingerprint: Fingerprint | None = None
    orders: tuple[dict[str, _StoredSetPoint], ...] = ()
    plans: tuple[_Plan, ...] = ()
    journal: Any = None


def stored_states(state: PlantState) -> StoredKeys:
    """Return a plant's state as the state file holds it, which has lists for tuples."""
    return {
        name: {key: list(value) if isinstance(value, tuple) else value for key, value in device.stored().items()}
        for name, device in state.items()
    }


def restored_states(keys: StoredKeys, simulator: Simulator) -> PlantState:
    """Return a plant's state from a journal's keys. A device that they lack, or no longer fit, starts afresh."""
    states = dict(simulator.initial_state())
    for name in states.keys() & keys.keys():
        with suppress(StateError):
            states[name] = _restored(simulator, name, states[name], states[name].still_applying(keys[name]))
    return states


def stored_setpoints(setpoints: SetPoints) -> StoredKeys:
    """Return one step's set-points as the state file holds them."""
    return {name: keys for name, setpoint in setpoints.items() if (keys := setpoint.stored())}


def restored_setpoints(keys: StoredKeys, place: str) -> SetPoints:
    """Return one step's set-points. A wrong key raises a `StateError` whose message begins with `place`."""
    return {
        name: SetPoint(**dict(validated(_StoredSetPoint, given, f"{place}.{name}", StateError)))
        for name, given in keys.items()
    }


def journal_lost(cause: object) -> str:
    """Return the warning about a journal that cannot be used."""
    return f"the state's journal is begun anew, so earlier readings can no longer correct the state: {cause}"


def read_state(path: Path, case: Case, since: pd.Timestamp | None = None) -> tuple[Memory, list[str]]:
    """Return what a state file holds for a case, and a phrase for each way in which that case has changed.

    A price in a series counts as changed if it is of a planned step from `since` on.
    """
    try:
        content = json.loads(decode(read_bytes(path, _MOST_BYTES, StateError)))
    except (ValueError, RecursionError) as error:
        raise StateError(f"{path} is damaged ({error}); restore it, or delete it to start from the case") from None
    if isinstance(content, dict) and isinstance(content.get("format"), int) and content["format"] > FORMAT:
        raise StateError(
            f"{path} has format {content['format']}, newer than this version reads ({FORMAT}); upgrade gridahead"
        )
    try:
        return _memory(validated(_File, content, error=StateError), case, since)
    except StateError as error:
        raise StateError(f"{path}: {error}; correct it, or delete it to start from the case") from None


def _memory(saved: _File, case: Case, since: pd.Timestamp | None) -> tuple[Memory, list[str]]:
    if saved.case not in (None, case.name) or saved.power_unit not in (None, case.power_unit):
        raise StateError(
            f'it is of the case "{saved.case}" in {saved.power_unit}, and this is "{case.name}" in {case.power_unit}'
        )
    simulator, step = Simulator(case), saved.step or case.step
    time = saved.time and case.step_start(saved.time)
    fingerprint = Fingerprint.of(case, time)
    devices, gone, changes = _devices(saved, simulator, fingerprint, time)
    if step != case.step:
        changes.append(f"the step was {duration_text(step)}")
    setpoints: Sequence[SetPoints] = [
        {name: SetPoint(**dict(keys)) for name, keys in given.items() if name in case.devices and name not in gone}
        for given in saved.orders
    ]
    if saved.time and time and (step != case.step or time != saved.time):
        setpoints = on_new_steps(case, setpoints, step, saved.time - time)
    found = [(stored, *_plan(stored, step, simulator, devices, gone)) for stored in saved.plans]
    if not changes and not all(fits or stored.outdated for stored, _, fits in found):
        changes.append("the plans are not of its devices")
    is_same_plant = saved.fingerprint is None or fingerprint.has_physics_of(saved.fingerprint)
    memory = _with_journal(Memory(devices, time, setpoints), saved, case, None if is_same_plant else gone)
    revised = [
        column for stored, plan, fits in found if plan and fits for column in _revised(stored, plan, case, since)
    ]
    changes += [f"the prices in {listing(dict.fromkeys(revised))} changed"] if revised else []
    plans = {plan.conditions.times[0].date(): (stored, plan) for stored, plan, _ in found if plan}
    outdated = frozenset(day for day, (stored, _) in plans.items() if changes or stored.outdated)
    return replace(memory, plans={day: plan for day, (_, plan) in plans.items()}, outdated=outdated), changes


def _restored(simulator: Simulator, name: str, initial: DeviceState, keys: Mapping[str, Any]) -> DeviceState:
    state = initial.restored(keys, f"devices.{name}")
    simulator.device_models[name].check_restored(name, state)
    return state


def _devices(
    saved: _File, simulator: Simulator, new: Fingerprint, time: pd.Timestamp | None
) -> tuple[PlantState, set[str], list[str]]:
    """Return the devices' states, the names whose stored state and set-points no longer apply, and the changes."""
    case, devices, old = simulator.case, dict(simulator.initial_state()), saved.fingerprint
    unknown = [name for name in saved.devices if name not in devices]
    # In what was written by hand, an unknown name is more likely a typing error than a device that has gone.
    if typed := [name for name in unknown if (name not in old.devices if old else saved.step is None)]:
        raise StateError(f"it holds a state for {listing(typed)}, and the case has no such device")
    marks = old.devices if old else {}
    changes = new.changes_since(old) if old else [f"{listing(unknown)} removed"] if unknown else []
    gone = {name for name in marks if name not in new.devices or marks[name].type != new.devices[name].type}
    for name in [name for name in devices if name in saved.devices and name not in gone]:
        is_changed = name in marks and marks[name].physics != new.devices[name].physics
        keys: Mapping[str, Any] = saved.devices[name]
        if name in marks and marks[name].checksum != new.devices[name].checksum:
            keys = devices[name].still_applying(keys)
        try:
            devices[name] = _restored(simulator, name, devices[name], keys)
        except StateError:
            # Only what the case decides can have ceased to fit, as a feeder's switches can. A wrong key is an error.
            devices[name].restored(keys, f"devices.{name}")
            if not changes:
                raise
            gone.add(name)
        if is_changed:
            devices[name] = refitted(
                case, name, devices[name], marks[name], time, was_in_window=_in_window(saved, name)
            )
    if fresh := [name for name in devices if name not in saved.devices or name in gone]:
        changes.append(f"{listing(fresh)} started as the case says")
    return devices, gone | set(unknown), changes


def _in_window(saved: _File, name: str) -> bool:
    """Return whether a job's window was open at the file's time, as it is taken to be if no plan tells."""
    for plan in saved.plans if saved.time and saved.step else ():
        assert saved.time is not None and saved.step is not None
        most, index = plan.expected.get(name, {}).get("most", []), (saved.time - plan.start) // saved.step
        if 0 <= index < len(most):
            return most[index] > 0
    return True


def _with_journal(memory: Memory, saved: _File, case: Case, gone: Collection[str] | None) -> Memory:
    """Return the memory with the file's journal, if that leads up to it. `gone` is None for the same plant."""
    if saved.journal is None:
        return memory
    try:
        journal = validated(Journal, saved.journal, "journal", StateError)
        if saved.step != case.step or memory.time != saved.time:
            raise StateError("it is not of this case's steps")
        starts = [*(page.time for page in journal.pages), memory.time]
        ends = [page.end(case.step) for page in journal.pages]
        is_in_order = memory.time and all(end <= start for end, start in zip(ends, starts[1:], strict=True) if start)
        if ends and not (is_in_order and ends[-1] == memory.time):
            raise StateError("it does not lead up to the state's time")
    except StateError as error:
        return replace(memory, journal_fault=str(error))
    states = stored_states(memory.devices)
    edited = {name for name in states if saved.devices.get(name) != journal.devices.get(name)}
    if gone is not None:
        # Steps of an earlier case can no longer be simulated as they were, so a correction changes only the peak.
        journal, edited = journal.outdated(gone), edited | (states.keys() - {case.grid and case.grid[0]})
    return replace(memory, journal=journal.with_given({name: states[name] for name in states if name in edited}))


def _plan(
    saved: _Plan, step: pd.Timedelta, simulator: Simulator, state: PlantState, gone: Collection[str]
) -> tuple[Plan | None, bool]:
    """Return a stored plan on the case's steps and devices, and whether those are its own.

    In a plan that does not fit, a new device does nothing. There is no plan if its rows differ in length.
    """
    case = simulator.case
    rows = [*saved.schedule.values(), *(row for signals in saved.expected.values() for row in signals.values())]
    if not rows[0] or any(len(row) != len(rows[0]) for row in rows):
        return None, False
    start = case.step_start(saved.start)
    times = steps_between(start, case.day_steps(start.date())[-1] + case.step, case.step)
    fixed = case.fixed_conditions(times)
    stored_keys = {name: set(signals) for name, signals in saved.expected.items()}
    same_signals = stored_keys == {name: set(signals) for name, signals in fixed.values.items()}
    idle = simulator.step(state, fixed, 0, {}).row
    needed = {column for column in idle if split_column(column)[1] not in _OPTIONAL}
    kept = case.devices.keys() - set(gone)
    columns = {column: np.array(row) for column, row in saved.schedule.items() if split_column(column)[0] in kept}
    same_steps = step == case.step and len(rows[0]) == len(times)
    if same_signals and same_steps and len(columns) == len(saved.schedule) and needed <= columns.keys():
        values = {name: {key: np.array(row) for key, row in keys.items()} for name, keys in saved.expected.items()}
        return Plan(columns, replace(fixed, values=values)), True
    offset = (start - saved.start).value
    held = ((offset + np.arange(len(times)) * case.step.value) // step.value).clip(0, len(rows[0]) - 1)
    fitted = {column: row[held] for column, row in columns.items()}
    for column, row in columns.items():
        if Quantity.POSITION.is_in(column):  # the energy that was bought stays the same
            means = resample(row, 0, step.value, offset, case.step.value, len(times))
            fitted[column] = np.where(np.isnan(means), fitted[column], means)
    added = {column: np.full(len(times), idle[column]) for column in idle if not Quantity.POSITION.is_in(column)}
    return Plan(added | fitted, fixed), False


def _revised(saved: _Plan, plan: Plan, case: Case, since: pd.Timestamp | None) -> list[str]:
    """Return the columns in which a price that was out for a plan's steps now has another value."""
    times, columns = plan.conditions.times, []
    for column, new in published_prices(case, times, times[-1]).items():
        if len(old := np.array(saved.prices.get(column, []), dtype=float)) == len(times):
            differs = ~np.isclose(old, new, rtol=1e-9, atol=0) & ~np.isnan(old + new)
            columns += [column] if differs[times >= (since or times[0])].any() else []
    return columns


def state_text(memory: Memory, case: Case) -> str:
    """Return the JSON text of a state file. What a user may want to read or edit comes first."""
    plans = [
        {
            "start": plan.conditions.times[0].isoformat(),
            "schedule": {name: row.tolist() for name, row in plan.columns.items()},
            "expected": {
                name: {key: row.tolist() for key, row in signals.items()}
                for name, signals in plan.conditions.values.items()
            },
            "prices": {
                column: np.where(np.isnan(row), None, row).tolist()  # type: ignore[call-overload]
                for column, row in published_prices(
                    case, plan.conditions.times, memory.time or case.planning_time(day)
                ).items()
            },
            "outdated": day in memory.outdated,
        }
        for day, plan in sorted(memory.plans.items())
    ]
    head = {
        "format": FORMAT,
        "case": case.name,
        "power_unit": case.power_unit,
        "step": duration_text(case.step),
        "time": memory.time and memory.time.isoformat(),
        "devices": stored_states(memory.devices),
    }
    bulk = {
        "fingerprint": Fingerprint.of(case, memory.time).model_dump(exclude_defaults=True),
        "orders": [stored_setpoints(step) for step in memory.setpoints],
        "plans": plans,
        **({"journal": memory.journal.model_dump(mode="json", exclude_defaults=True)} if memory.journal else {}),
    }
    # Indented, a month's journal would be three times as large, and far slower to write.
    lines = [json.dumps(head, indent=2, ensure_ascii=False, allow_nan=False).removesuffix("\n}")]
    lines += [f'  "{key}": {json.dumps(value, separators=(",", ":"), allow_nan=False)}' for key, value in bulk.items()]
    return ",\n".join(lines) + "\n}\n"
