"""Keeping a live plant's state in line with its readings, also when they come late or are corrected.

The state is what the simulator makes of the set-points that were given out and the readings. The state file's journal
holds both for the recent steps, which are simulated again from the first one whose readings have changed.
"""

import math
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gridahead.point_in_time.arrivals import Arrivals
from gridahead.point_in_time.forecasts import ForecastProvider
from gridcore.base.clock import DAY, midnight, steps_between
from gridcore.cases.case import Case
from gridcore.cases.conditions import Conditions
from gridcore.control.baselines import with_stores_at_rest
from gridcore.control.journal import Entry, Journal, Page, StoredKeys
from gridcore.control.state_file import (
    Memory,
    journal_lost,
    restored_setpoints,
    restored_states,
    stored_setpoints,
    stored_states,
)
from gridcore.devices import GridState, Unit
from gridcore.devices.billing import RegisterState
from gridcore.devices.state import PlantState
from gridcore.errors import StateError
from gridcore.simulation.simulator import Simulator

#: For so long a reading can still change the state. Where the bill goes by the month, so can any of the month.
LONGEST_WAIT = 7 * DAY
#: A change is simulated from the start of its page. Shorter pages take less time for that, and more room.
_PAGE_STEPS = 24


class Replayer:
    """Simulates the steps of a journal."""

    def __init__(self, case: Case) -> None:
        self.case, self.simulator = case, Simulator(case)
        self._initial = self.simulator.initial_state()
        loads = {column for column, gain in case.net_load_gains.items() if gain > 0}
        self._awaited = loads or set(case.columns) - case.price_columns

    @cached_property
    def _resting(self) -> Simulator:
        return Simulator(with_stores_at_rest(self.case))

    def times(self, start: Any, count: int) -> pd.DatetimeIndex:
        """Return the starts of some steps, on the case's clock."""
        first = self.case.local_time(start)
        return steps_between(first, first + count * self.case.step, self.case.step)

    def conditions(self, start: Any, entries: Sequence[Entry]) -> Conditions:
        """Return the conditions of consecutive entries. A column that they are too old to have is 0."""
        values = [entry.estimates | entry.readings for entry in entries]
        columns = {column: np.array([step.get(column, 0.0) for step in values]) for column in self.case.columns}
        return self.case.with_columns(self.case.fixed_conditions(self.times(start, len(entries))), columns)

    def is_read(self, entry: Entry) -> bool:
        """Return whether a step has its loads' readings. A dead meter on the roof must not hide the month's peak."""
        return self._awaited.isdisjoint(entry.estimates)

    def after_a_pause(self, state: PlantState) -> PlantState:
        """Return what is still true of a state after a time that is not simulated."""
        return {name: old if old.outlasts_gaps else self._initial[name] for name, old in state.items()}

    def played(
        self, state: PlantState, page: Page, *, corrected: Sequence[int] = (), counts_estimates: bool = False
    ) -> tuple[Page, PlantState]:
        """Return a page as it turns out from `state`, and the state at its end.

        Peaks come only from steps that have their readings, unless it `counts_estimates`. The case of an outdated
        page is no longer at hand, so its imports stand, other than in the steps that are `corrected`.
        """
        case, begun, entries = self.case, stored_states(state), []
        conditions = self.conditions(page.time, page.entries)
        off = {name: self._initial[name] for name in case.devices_of(Unit)}
        for index, entry in enumerate(page.entries):
            if entry.orders is None:  # nobody knows what the units did, so no minimum time is held against them
                step = self._resting.step({**state, **off}, conditions, index, {})
                after = {**step.state, **off}
            else:
                step = self.simulator.step(state, conditions, index, restored_setpoints(entry.orders, "journal"))
                after = dict(step.state)
            imported = entry.imported
            if case.grid:
                name = case.grid[0]
                imported = imported if page.outdated and index not in corrected else step.row[name]
                is_metered = entry.metered is not None and case.grid[1].meter is not None
                flow = entry.metered if is_metered else imported
                measured = flow if is_metered or counts_estimates or self.is_read(entry) else 0.0
                values, month = (
                    {key: row[index] for key, row in conditions.values[name].items()},
                    conditions.months[index],
                )
                registers, _ = case.billing.settled(GridState.of(state, name), values, month, flow, measured)
                after[name] = case.billing.state(registers, month)
            entries.append(entry.model_copy(update={"imported": imported}))
            state = with_given(after, entry.given)
        return page.model_copy(update={"devices": begun, "entries": tuple(entries)}), state

    def state_within(self, journal: Journal, time: pd.Timestamp) -> PlantState:
        """Return the state at the start or the end of one of a journal's steps."""
        page = journal.pages[bisect_right([page.time for page in journal.pages], time) - 1]
        state, entries = (
            restored_states(page.devices, self.simulator),
            page.entries[: (time - page.time) // self.case.step],
        )
        return self.played(state, page.model_copy(update={"entries": entries}))[1] if entries else state

    def rewound(self, memory: Memory, time: pd.Timestamp) -> Memory:
        """Return a memory without all that it has from `time` on, with the state that its journal has for then."""
        case, journal = self.case, memory.journal or Journal()
        pages = [page for page in journal.pages if page.time < time]
        if not pages:
            first = restored_states(journal.pages[0].devices, self.simulator) if journal.pages else memory.devices
            is_exact = bool(journal.pages) and journal.pages[0].time == time
            return Memory(first if is_exact else self.after_a_pause(first), time)
        pages[-1] = pages[-1].model_copy(update={"entries": pages[-1].entries[: (time - pages[-1].time) // case.step]})
        end = case.local_time(pages[-1].end(case.step))
        state, bookmark = self.state_within(journal, end), journal.history
        if bookmark and bookmark.time > end:
            bookmark = None
        return Memory(state, end, journal=Journal(pages=tuple(pages), devices=stored_states(state), history=bookmark))


class Tracker(Replayer):
    """Carries a memory forward on what is known at the start of the timeline's row `now`."""

    def __init__(self, provider: ForecastProvider, now: int) -> None:
        super().__init__(provider.timeline.case)
        self._arrivals, self._timeline = Arrivals(provider, now), provider.timeline
        self._now = provider.timeline.times[now]
        #: The text of each warning so far, by its flag in `summary.json`.
        self.warnings: dict[str, str] = {}

    def followed(self, memory: Memory, time: pd.Timestamp, soc: Mapping[str, float]) -> Memory:
        """Return the memory of a time that is not before its own, with the charges that were measured then."""
        case, start = self.case, min(memory.start or time, time)
        try:
            journal, state = self._corrected(memory.journal or Journal(), memory.devices, time)
        except StateError as error:
            self.warnings["journal_lost"] = journal_lost(error)
            journal, state = Journal(), memory.devices
        pages = list(journal.pages)
        added, state = self._steps(replace(memory, devices=state), start, time)
        for page in added:
            last = pages[-1] if pages else None
            is_open = last and not last.outdated and last.end(case.step) == page.time
            if last and is_open and len(last.entries) + len(page.entries) <= _PAGE_STEPS:
                pages[-1] = last.model_copy(update={"entries": last.entries + page.entries})
            else:
                pages.append(page)
        measured = {name: {"soc": charge} for name, charge in soc.items()}
        state = with_given(state, measured)
        kept = self._still_needed(journal.model_copy(update={"pages": tuple(pages)}), start, time)
        journal = journal.model_copy(update={"pages": kept, "devices": stored_states(state)}).with_given(measured)
        return replace(
            memory.with_plans({day: plan for day, plan in memory.plans.items() if day >= time.date()}),
            devices=state,
            time=time,
            setpoints=memory.setpoints[(time - start) // case.step :],
            journal=journal,
        )

    def state_at(self, time: pd.Timestamp, memory: Memory) -> PlantState:
        """Return the state that is expected at a time, with forecasts where readings have yet to arrive."""
        return self._steps(memory, memory.start or time, time, counts_estimates=True)[1]

    def metered(self, state: PlantState, time: pd.Timestamp) -> PlantState:
        """Return a state that no journal leads up to, with the billing periods so far from the grid's `meter`."""
        meter, grid = self._timeline.meter, self.case.grid
        if meter and grid and not GridState.of(state, grid[0]).month:  # else the state stands in for what it lacks
            self.warnings |= meter.warnings(time, self._now)
        return self._timeline.metered(state, time, self._now)

    def _reach(self, time: pd.Timestamp) -> pd.Timestamp:
        """Return the time from which readings still bear on the state at `time`."""
        case, start = self.case, time - LONGEST_WAIT // self.case.step * self.case.step
        if case.grid and case.billing.spans_months:
            return min(start, midnight(time.date().replace(day=1), case.timezone))
        return start

    def _still_needed(self, journal: Journal, last_call: pd.Timestamp, time: pd.Timestamp) -> tuple[Page, ...]:
        """Return the pages that a reading can still change, that a history lacks, or that a rewind may go back to."""
        step, reach = self.case.step, self._reach(time)
        reach = min(reach, pd.Timestamp(journal.history.time)) if journal.history else reach
        # A mistyped date is given away by its lack of readings, and by the jump from the call before.
        read = (page for page in reversed(journal.pages) if any(map(self.is_read, page.entries)))
        trusted = min(last_call, next((self.case.local_time(page.end(step)) for page in read), last_call))
        earliest, latest = self._reach(trusted), trusted + LONGEST_WAIT
        return tuple(
            page for page in journal.pages if (end := page.end(step)) > reach or (end > earliest and page.time < latest)
        )

    def _corrected(self, journal: Journal, state: PlantState, time: pd.Timestamp) -> tuple[Journal, PlantState]:
        """Return a journal and the state at its end, with the readings as they are now."""
        step, reach, pages = self.case.step, self._reach(time), list(journal.pages)
        first = next((number for number, page in enumerate(pages) if page.end(step) > reach), len(pages))
        corrections = self._corrections(pages[first:]) if pages[first:] else []
        replayed = self._new_start(pages[first]) if pages[first:] else None
        for number, corrected in enumerate(corrections, first):
            page = pages[number]
            if replayed is None and not corrected:
                continue
            if replayed is None:
                replayed = restored_states(page.devices, self.simulator)
            elif number > first and pages[number - 1].end(step) != page.time:
                replayed = self.after_a_pause(replayed)
            entries = tuple(corrected.get(index, entry) for index, entry in enumerate(page.entries))
            page = page.model_copy(update={"entries": entries})
            pages[number], replayed = self.played(replayed, page, corrected=list(corrected))
        return journal.model_copy(update={"pages": tuple(pages)}), state if replayed is None else replayed

    def _new_start(self, page: Page) -> PlantState | None:
        """Return the state at a page's start if the `meter`, or a change of the tariff, gives the grid another."""
        if self.case.grid is None or not (
            self._timeline.meter or isinstance(self._initial[self.case.grid[0]], RegisterState)
        ):
            return None
        name, stored = self.case.grid[0], restored_states(page.devices, self.simulator)
        state = self._timeline.metered(stored, self.case.local_time(page.time), self._now)
        return None if _is_close(state[name].stored(), page.devices.get(name)) else state

    def _corrections(self, pages: Sequence[Page]) -> list[dict[int, Entry]]:
        """Return for each page, by their index, the entries whose readings have come, changed or been taken back."""
        case, start = self.case, pd.Timestamp(pages[0].time)
        times = self.times(start, (pages[-1].end(case.step) - start) // case.step)
        firsts = [(page.time - start) // case.step for page in pages]
        places = {
            first + index: (number, index)
            for number, (page, first) in enumerate(zip(pages, firsts, strict=True))
            for index in range(len(page.entries))
        }
        rows, entries = np.array(list(places)), [entry for page in pages for entry in page.entries]
        readings, corrections = self._arrivals.readings(times), [dict[int, Entry]() for _ in pages]
        for column, values in readings.items():
            old, new = np.array([entry.readings.get(column, np.nan) for entry in entries]), values[rows]
            is_used = np.array([column in entry.readings or column in entry.estimates for entry in entries])
            # A file that holds only the last days, or is cut short, takes no reading back.
            since, until = case.table_of(column).span(column)
            is_held = ((times >= since) & (times + case.step <= until))[rows] & self._arrivals.is_due(column, times)[
                rows
            ]
            is_taken_back = is_held & np.isnan(new) & ~np.isnan(old)
            has_changed = is_used & ~np.isnan(new) & ~np.isclose(new, old, rtol=1e-9, atol=0)
            estimates = values
            if is_taken_back.any():
                unread = np.isin(np.arange(len(times)), rows[is_taken_back])
                estimates = self._arrivals.completed(times, {column: np.where(unread, np.nan, 0.0)})[column]
            for place in np.flatnonzero(has_changed | is_taken_back):
                number, index = places[rows[place]]
                entry = corrections[number].get(index, entries[place])
                keys = {"readings": dict(entry.readings), "estimates": dict(entry.estimates)}
                gains, loses = ("readings", "estimates") if has_changed[place] else ("estimates", "readings")
                keys[gains][column] = float((values if has_changed[place] else estimates)[rows[place]])
                keys[loses].pop(column, None)
                corrections[number][index] = entry.model_copy(update=keys)
        if meter := self._timeline.meter:
            old, new = (
                np.array([entry.metered for entry in entries], dtype=float),
                meter.imports(times, self._now)[rows],
            )
            counts = ~np.isnan(new) | meter.spans(times, self._now)[rows]
            for place in np.flatnonzero(counts & ~np.isclose(new, old, rtol=1e-9, atol=0, equal_nan=True)):
                number, index = places[rows[place]]
                entry = corrections[number].get(index, entries[place])
                corrections[number][index] = entry.model_copy(update={"metered": _or_none(new[place])})
        return corrections

    def _steps(
        self, memory: Memory, start: pd.Timestamp, stop: pd.Timestamp, *, counts_estimates: bool = False
    ) -> tuple[list[Page], PlantState]:
        """Return the pages from a memory's start up to `stop`, and the state then.

        Of a long time without set-points, only the part is simulated whose readings bear on that state.
        """
        state, pages = memory.devices, list[Page]()
        if not (memory.journal and memory.journal.pages):
            state = self.metered(state, start)
        ordered, resumed = min(max(memory.end(self.case) or start, start), stop), self._reach(stop)
        for first, last in [(start, stop)] if resumed <= ordered else [(start, ordered), (resumed, stop)]:
            if first >= last:
                continue
            state = state if first == start else self.metered(self.after_a_pause(state), first)
            times = steps_between(first, last, self.case.step)
            for number, entries in enumerate(_batches(self._entries(memory, times))):
                page = Page(time=times[number * _PAGE_STEPS].isoformat(), devices={}, entries=entries)
                page, state = self.played(state, page, counts_estimates=counts_estimates)
                pages.append(page)
        if any(entry.orders is None for page in pages for entry in page.entries):
            self.warnings["state_old"] = (
                "the state has no set-points for some of the time since it was written; stores are taken to have "
                "rested then, units to have been off, and jobs to have run only where they could wait no longer"
            )
        return pages, state

    def _entries(self, memory: Memory, times: pd.DatetimeIndex) -> list[Entry]:
        """Return consecutive steps with their readings, and with a memory's set-points and after them its plans'."""
        step, orders = self.case.step, dict[int, StoredKeys]()
        for plan in memory.plans.values():
            first = (plan.conditions.times[0] - times[0]) // step
            for index in range(max(-first, 0), min(len(times) - first, len(plan))):
                orders[first + index] = stored_setpoints(self.simulator.setpoints(plan.columns, index))
        if memory.time is not None:
            first = (memory.time - times[0]) // step
            for index in range(max(-first, 0), min(len(times) - first, len(memory.setpoints))):
                orders[first + index] = stored_setpoints(memory.setpoints[index])
        readings = self._arrivals.readings(times)
        columns = {column: values.tolist() for column, values in self._arrivals.completed(times, readings).items()}
        is_unread = {column: np.isnan(values).tolist() for column, values in readings.items()}
        meter = self._timeline.meter
        metered = meter.imports(times, self._now) if meter else np.full(len(times), np.nan)
        return [
            Entry(
                metered=_or_none(metered[index]),
                orders=orders.get(index),
                readings={column: values[index] for column, values in columns.items() if not is_unread[column][index]},
                estimates={column: values[index] for column, values in columns.items() if is_unread[column][index]},
            )
            for index in range(len(times))
        ]


def _or_none(value: float) -> float | None:
    return None if math.isnan(value) else float(value)


def _is_close(new: Any, old: Any) -> bool:
    """Return whether two stored values are the same, but for the rounding of sums."""
    if isinstance(new, Mapping) and isinstance(old, Mapping):
        return new.keys() == old.keys() and all(_is_close(value, old[key]) for key, value in new.items())
    are_numbers = isinstance(new, float) and isinstance(old, float)
    return math.isclose(new, old, rel_tol=1e-9) if are_numbers else bool(new == old)


def _batches(entries: Sequence[Entry]) -> list[tuple[Entry, ...]]:
    return [tuple(entries[first : first + _PAGE_STEPS]) for first in range(0, len(entries), _PAGE_STEPS)]


def with_given(state: PlantState, given: Mapping[str, Mapping[str, Any]]) -> PlantState:
    """Return a plant's state with some keys, such as a measured `soc`, in place of the computed ones."""
    return {
        name: computed.restored(computed.stored() | dict(computed.still_applying(given[name])), f"journal.{name}")
        if name in given
        else computed
        for name, computed in state.items()
    }
