"""The history of a live plant: a CSV file with a row for each finished step, and the saving that it shows.

A row is what the simulator makes of that step's set-points and readings. Beside it the same step is simulated without
the batteries and under the self-consumption rule, each from a state of its own, so no call has to go over old steps.
"""

import io
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gridahead.operation.alternatives import alternative_steps, batteries, stored_energy
from gridahead.operation.tracking import LONGEST_WAIT, Replayer, with_given
from gridahead.point_in_time.timeline import HISTORY, Timeline
from gridcore.base.clock import parse_zone, time_text
from gridcore.cases.case import Case
from gridcore.cases.conditions import Conditions
from gridcore.control.interface import Plan
from gridcore.control.journal import Bookmark, Entry, Journal
from gridcore.control.state_file import Memory, restored_setpoints, restored_states, stored_states
from gridcore.devices.state import PlantState
from gridcore.errors import DataError, SettingsError
from gridcore.io.text import MEGABYTE, read_bytes
from gridcore.io.writing import csv_text, spreadsheet_text, write_together
from gridcore.simulation.simulator import Simulator, Step

#: The key of the plant's own state in a bookmark.
ACTUAL = "actual"
_ALTERNATIVES = ("no_battery", "rule")
#: The columns that follow those of a schedule. The first two are in every history.
_FIGURES = ("cost", "estimated", "buy_price", "stored", "stored_rule", "cost_no_battery", "cost_rule")
_MOST_BYTES = 1024 * MEGABYTE


class Saving(NamedTuple):
    """What the plant has saved against one alternative, in the case's currency."""

    amount: float
    #: How many steps that covers. Those in which the alternative breaks a limit are left out.
    steps: int


@dataclass(frozen=True, eq=False)
class History:
    """The steps that a live plant has finished."""

    #: The content of the file, by the steps' start times.
    table: pd.DataFrame

    @property
    def cost(self) -> float:
        return float(self.table["cost"].sum())

    @property
    def estimated_steps(self) -> int:
        """In how many steps a forecast stands in for a reading that never came."""
        return int(self.table["estimated"].sum())

    def step_savings(self, alternative: str) -> pd.Series:
        """Return the saving against "no_battery" or "rule" in each step in which it can be computed.

        Energy that the batteries have gained over the alternative's counts at the mean buy price. A measured charge
        that corrects the computed one is neither a gain nor a loss.
        """
        table = self._compared(alternative)
        gained = table["stored"] - (table["stored_rule"] if alternative == "rule" else 0)
        return table[f"cost_{alternative}"] - table["cost"] + gained * table["buy_price"].mean()

    @property
    def savings(self) -> dict[str, Saving]:
        """The saving so far against "no_battery" and "rule". One that cannot be computed is left out."""
        counts = {name: len(self._compared(name)) for name in _ALTERNATIVES}
        return {name: Saving(float(self.step_savings(name).sum()), count) for name, count in counts.items() if count}

    @property
    def summary(self) -> dict[str, Any]:
        savings = self.savings
        return {
            "steps": len(self.table),
            "estimated_steps": self.estimated_steps,
            "cost": self.cost,
            **{f"saving_{name}": savings[name].amount if name in savings else None for name in _ALTERNATIVES},
        }

    def _compared(self, alternative: str) -> pd.DataFrame:
        return self.table.reindex(columns=list(_FIGURES)).dropna(subset=f"cost_{alternative}")


def check_names(case: Case) -> None:
    """Raise a `SettingsError` if a device's column would be taken for another in a history."""
    if taken := [name for name in case.devices if name in ("time", *_FIGURES)]:
        raise SettingsError(f'history: "{taken[0]}" is the name of one of its columns; give that device another name')


def bookmarked(memory: Memory, start: pd.Timestamp, *, begins: bool) -> tuple[Journal, bool]:
    """Return a memory's journal, which is of the time `start`, and whether it has given up on steps that waited.

    If it `begins` a history, it gets a bookmark where it has none.
    """
    journal = memory.journal or Journal()
    bookmark = journal.history
    is_lost = bookmark is not None and not (start - HISTORY <= bookmark.time <= start and ACTUAL in bookmark.states)
    if bookmark is None or is_lost:
        bookmark = Bookmark(time=start.isoformat(), states={ACTUAL: stored_states(memory.devices)}) if begins else None
    return journal.model_copy(update={"history": bookmark}), is_lost


def update_history(
    path: Path, journal: Journal | None, timeline: Timeline, now: int, *, rewinds: bool = False
) -> tuple[History, Journal | None]:
    """Append the journal's steps whose readings have arrived by the row `now`, and return it with its bookmark moved.

    The file is replaced whole. Steps that it already has are not written again, so a call that was killed before it
    stored the journal can be repeated. If it `rewinds`, the rows from `now` on are removed.
    """
    case, time = timeline.case, timeline.times[now]
    content = read_bytes(path, _MOST_BYTES, DataError) if path.exists() else b""
    table = _parsed(content, path, case)
    rows, journal = _settled(journal, timeline, now) if journal else (_no_rows(case), None)
    if len(table) and table.index[-1] >= time:
        if not rewinds:
            raise DataError(
                f"{path} already reaches to {time_text(table.index[-1])}; use another file for this state, or if that "
                "time was a mistake, call once with rewind=true"
            )
        table = table[table.index < time]
        content = csv_text(table.reset_index()).encode()
        write_together({path: content}, is_locked=True)
    if len(table):
        rows = rows[rows.index > table.index[-1]]
    if len(rows):
        rows = rows.rename(columns=spreadsheet_text)
        has_all_columns = bool(content) and set(rows) <= set(table)
        table = pd.concat([table, rows]) if len(table) else rows
        if has_all_columns and len(table) > len(rows):
            added = csv_text(table[-len(rows) :].reset_index()).partition("\n")[2].encode()
            write_together({path: [content.rstrip(b"\r\n"), b"\n", added]}, is_locked=True)
        else:
            write_together({path: csv_text(table.reset_index())}, is_locked=True)
    return History(table), journal


def _parsed(content: bytes, path: Path, case: Case) -> pd.DataFrame:
    """Return a history's rows. Any other file is a `DataError`, so that it is never written to."""
    if not content.strip():
        return _no_rows(case)
    try:
        table = pd.read_csv(io.BytesIO(content), dtype={"time": str})
        if table.columns[0] != "time" or not {"cost", "estimated"} <= set(table):
            raise ValueError("it lacks the columns time, cost and estimated")
        times = pd.DatetimeIndex(pd.to_datetime(table.pop("time"), format="%Y-%m-%dT%H:%M:%S%z", utc=True))
        if times.hasnans or not (times.is_monotonic_increasing and times.is_unique):
            raise ValueError("its times are not in order")
        return table.astype(float).set_axis(times.tz_convert(parse_zone(case.timezone)).as_unit("ns"))
    except ValueError as error:
        reason = str(error).strip().splitlines()[0].split(". You might")[0]
        raise DataError(f"{path} is not a history that gridahead wrote ({reason}); name another file") from None


def _no_rows(case: Case) -> pd.DataFrame:
    times = pd.DatetimeIndex([], tz=parse_zone(case.timezone), name="time")
    return pd.DataFrame(index=times, columns=list(_FIGURES[:2]), dtype=float)


def _settled(journal: Journal, timeline: Timeline, now: int) -> tuple[pd.DataFrame, Journal]:
    """Return the rows of the steps that need wait no longer, and the journal with its bookmark after them."""
    case, bookmark, moment = timeline.case, journal.history, int(timeline.moments[now])
    # A reading that is missing before a later one is a gap, and is not waited for.
    read = min((int(timeline.yesterday[column].last_row(moment)) + 1 for column in case.uncertain), default=now)
    stop = timeline.times[max(read, now - LONGEST_WAIT // case.step)]
    if bookmark is None or stop <= bookmark.time:
        return _no_rows(case), journal
    replayer, tables = Replayer(case), []
    states = {run: restored_states(keys, replayer.simulator) for run, keys in bookmark.states.items()}
    steps = [
        step for step in journal.entries(pd.Timestamp(bookmark.time), stop, case.step) if step[1].orders is not None
    ]
    # Consecutive steps lie equally far from their places in the list.
    for _, group in groupby(enumerate(steps), lambda placed: placed[1][0] - placed[0] * case.step):
        times, entries = zip(*(step for _, step in group), strict=True)
        # The history keeps its own peak, since the rows that it has have paid for that.
        meter = {case.grid[0]: states[ACTUAL][case.grid[0]]} if case.grid else {}
        states[ACTUAL] = {**replayer.state_within(journal, times[0]), **meter}
        rows, states = _simulated(case, states, entries, replayer.conditions(times[0], entries))
        tables.append(rows.assign(estimated=[float(bool(entry.estimates)) for entry in entries]))
    moved = Bookmark(time=stop.isoformat(), states={run: stored_states(plant) for run, plant in states.items()})
    return pd.concat(tables) if tables else _no_rows(case), journal.model_copy(update={"history": moved})


def _simulated(
    case: Case, states: Mapping[str, PlantState], entries: Sequence[Entry], readings: Conditions
) -> tuple[pd.DataFrame, dict[str, PlantState]]:
    """Return the history's rows for consecutive steps, and the states that they leave."""
    simulator, state = Simulator(case), states[ACTUAL]
    steps: list[Step] = []
    stored = []
    for index, entry in enumerate(entries):
        steps.append(simulator.step(state, readings, index, restored_setpoints(entry.orders or {}, "journal")))
        stored.append(stored_energy(case, steps[-1].state) - stored_energy(case, state))
        state = with_given(steps[-1].state, entry.given)
    schedule = simulator.record(readings.times, steps)
    rows, ends = schedule.table.assign(cost=schedule.costs.sum(axis=1), estimated=0.0), {ACTUAL: state}
    # What an alternative would have bought ahead is not known, and on an island it would need other units.
    if case.grid and not case.grid[1].imbalance and batteries(case):
        rows = rows.assign(buy_price=readings.values[case.grid[0]]["buy_price"], stored=stored)
        for name in _ALTERNATIVES:
            # Only its batteries and its meter differ from the plant's.
            kept = {device: states.get(name, states[ACTUAL])[device] for device in (case.grid[0], *batteries(case))}
            begun = {**states[ACTUAL], **kept}
            others = alternative_steps(case, name, begun, Plan.of(schedule, readings))
            rows[f"cost_{name}"] = [math.nan if step.faults else sum(step.costs) for step in others]
            ends[name] = {**state, **{device: others[-1].state[device] for device in kept}}
            if name == "rule":
                path = [begun, *(step.state for step in others)]
                rows["stored_rule"] = np.diff([stored_energy(case, plant) for plant in path])
    return rows.rename_axis("time"), ends
