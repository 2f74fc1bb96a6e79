"""The check of a meter's readings for spikes, changes of unit, and stuck or dead stretches.

It is causal: whether a reading is doubted when it arrives depends on no later one. It knows no units, and measures
everything against the series' own past. Durations are counted in readings, so a gap lengthens nothing.
"""

from collections.abc import Iterator
from enum import StrEnum
from typing import NamedTuple

import numpy as np
import pandas as pd

from gridcore.base.arrays import Bools, Floats, Ints
from gridcore.base.clock import DAY, HOUR

#: A spike is this many times the record. Ten times is a peak that a site may really have.
_SPIKE = 20
#: This many times the record are enough for an error code, for a jump by about 1,000, and for a spike to go on.
_HIGH = 3
_THOUSANDFOLD = (500, 2000)
#: What meters send for an error: full registers and rows of nines, also with a decimal point put in.
_CODES = np.outer(
    [2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31, 2**32 - 1, 999, 9999, 99999, 999999], [1, 0.1, 0.01, 0.001]
).ravel()
#: High readings are in another unit if they reach this many times the median of the week before.
_OTHER_UNIT = 100
#: A reading below this share of the record is as good as 0, or in another unit.
_QUIET = 1 / 500
#: Below this share of the record, a device is on standby or a wind farm in a calm.
_STANDBY = 0.01
#: High readings that come for the fifth time in two weeks are real.
_RECURRENCES, _RECURRENCE_DAYS = 4, 14
#: A series varies if its value changes so many times a day.
_LEAST_CHANGES = 6
#: For so many days a flat stretch shows that others of its length are normal.
_MEMORY_DAYS = 56
#: A flat stretch that lasts longer is taken as it is read, since nothing better is left to forecast from.
LONGEST_DOUBT = 7 * DAY


class Fault(StrEnum):
    """What is wrong with a stretch of readings."""

    SPIKE = "spike"
    #: About 1,000 times too high, as when W are sent for kW, or too low.
    UNIT_UP = "unit_up"
    UNIT_DOWN = "unit_down"
    #: One value other than 0, in a series that used to vary.
    STUCK = "stuck"
    #: 0, in a series that never was.
    DEAD = "dead"
    #: At or near 0 for far longer than usual, in a series that often is, such as PV.
    IDLE = "idle"
    #: None after all: readings that looked like a spike, and then lasted or recurred as new equipment does; or a
    #: rest of some days that others like it followed, as with a charger.
    CLEARED = "cleared"

    @property
    def is_flat(self) -> bool:
        return self in (Fault.UNIT_DOWN, Fault.STUCK, Fault.DEAD, Fault.IDLE)


class Suspect(NamedTuple):
    """The rows [first, stop) of a series, which are not believed."""

    fault: Fault
    first: int
    #: The row whose reading gave the fault away. It may be `stop` or later, for a spike among the first readings.
    noticed: int
    stop: int
    #: The largest magnitude that was believed before.
    record: float


def find_suspects(values: Floats, step: pd.Timedelta) -> list[Suspect]:
    """Return the suspect stretches of a series at regular steps, in the order of time. Gaps are NaN."""
    rows = np.flatnonzero(~np.isnan(values))
    scan = _HighScan(np.abs(values[rows]), step)
    found = _in_rows(scan.suspects, rows, len(values))
    believed = np.ones(len(rows), dtype=bool)
    for suspect in scan.suspects:
        believed[suspect.noticed : suspect.stop] = False
    rows = rows[believed]
    found += _in_rows(list(_flat_stretches(values[rows], scan.records[believed], step)), rows, len(values))
    return sorted(found, key=lambda suspect: suspect.first)


def set_aside(suspects: list[Suspect], count: int, step: pd.Timedelta, *, in_hindsight: bool) -> Bools:
    """Return which of a series' `count` rows forecasts do without.

    As readings arrive, that is each stretch from where it was noticed. `in_hindsight`, from the end of the series, it
    is each stretch from its first row, and none that was cleared.
    """
    chosen = np.zeros(count, dtype=bool)
    for fault, first, noticed, stop, _ in suspects:
        if in_hindsight and fault is Fault.CLEARED:
            continue
        # What is idle for months, such as the heating in summer, is real even once that is over.
        is_over = in_hindsight and stop < count and fault is not Fault.IDLE
        until = min(stop, first + LONGEST_DOUBT // step) if fault.is_flat and not is_over else stop
        chosen[first if in_hindsight else noticed : until] = True
    return chosen


def _in_rows(suspects: list[Suspect], rows: Ints, count: int) -> list[Suspect]:
    """Return stretches that were found in some `rows` of a series, in the numbers of all its `count` rows."""
    numbers = np.append(rows, count)
    return [
        Suspect(fault, int(numbers[first]), int(numbers[noticed]), int(numbers[stop - 1]) + 1, float(record))
        for fault, first, noticed, stop, record in suspects
    ]


def _steps(duration: pd.Timedelta, step: pd.Timedelta, least: int = 1) -> int:
    return max(duration // step, least)


def _is_code(sizes: Floats) -> Bools:
    return (np.abs(sizes[:, None] / _CODES - 1) < 1e-7).any(axis=1)


class _HighScan:
    """Goes through a series' magnitudes, and finds those that lie far above its record.

    The record takes a reading in after a day. Otherwise PV in W would climb to any height at dawn, step by step.

    Attributes
    ----------
    suspects
        The spikes and the stretches in a smaller unit.
    records
        For each reading, the record that it was held against.
    """

    def __init__(self, sizes: Floats, step: pd.Timedelta) -> None:
        self._sizes = sizes
        self._day = _steps(DAY, step)
        #: After so many high readings in a row they are in another unit, or else real.
        self._unit_after, self._real_after = _steps(2 * HOUR, step, 3), _steps(6 * HOUR, step, 3)
        #: The magnitudes, with 0 for those that are not believed.
        self._believed = sizes.copy()
        #: The recent spikes that new equipment would explain, by their place in `suspects`.
        self._plausible: list[int] = []
        self.suspects: list[Suspect] = []
        self.records = np.zeros(len(sizes))

        row = counted = self._learn(_steps(DAY, step, 12))
        self._record = float(self._believed[:row].max(initial=0))
        while row < len(sizes):
            if (aged := row - self._day) > counted:
                self._record, counted = max(self._record, float(self._believed[counted:aged].max())), aged
            record, stop = self._record, min(row + self._day, len(sizes))
            if (high := self._first_high(row, stop)) is not None:
                stop = self._follow(high)
            self.records[row:stop], row = record, stop

    def _learn(self, count: int) -> int:
        """Judge the first `count` readings other than 0, which have no record before them. Return the next row."""
        nonzero = np.flatnonzero(self._sizes)[:count]
        stop = int(nonzero[-1]) + 1 if len(nonzero) == count else len(self._sizes)
        sizes = self._sizes[nonzero]
        is_code = _is_code(sizes)
        before = np.maximum.accumulate(np.append(0, sizes * ~is_code))[:-1]
        at_once = is_code & (before > 0) & (sizes > _SPIKE * before)
        self._believed[nonzero[at_once]] = 0
        self.records[:stop] = np.maximum.accumulate(self._believed[:stop])
        # One or two wild readings would otherwise be the record, and hide all later ones.
        usual = np.sort(sizes[~is_code])[-3] if (~is_code).sum() >= 6 else np.inf
        for index in np.flatnonzero(at_once | (sizes > np.where(is_code, _SPIKE, _OTHER_UNIT) * usual)):
            row = int(nonzero[index])
            noticed, record = (row, before[index]) if at_once[index] else (stop, usual)
            self.suspects.append(Suspect(Fault.SPIKE, row, noticed, row + 1, record))
            self._believed[row] = 0
        return stop

    def _first_high(self, start: int, stop: int) -> int | None:
        """Return the first of these rows whose reading is too high, if there is one."""
        rows = start + np.flatnonzero(self._sizes[start:stop] > _HIGH * self._record)
        if not len(rows):
            return None
        sizes, before = self._sizes[rows], self._sizes[rows - 1]
        if sizes[0] > _SPIKE * self._record:
            return int(rows[0])
        jumps = (sizes >= _THOUSANDFOLD[0] * before) & (sizes <= _THOUSANDFOLD[1] * before)
        # A device that starts from standby jumps too.
        jumps &= before > _STANDBY * self._record
        is_high = (sizes > _SPIKE * self._record) | jumps | _is_code(sizes)
        return int(rows[is_high.argmax()]) if is_high.any() else None

    def _follow(self, row: int) -> int:
        """Settle the high readings that begin at a row, and return the row after them."""
        sizes, record = self._sizes, self._record
        run = sizes[row : row + self._real_after]
        if _is_code(run[:1])[0]:
            return self._doubt(Fault.SPIKE, row, row, row + _leading(sizes[row : row + self._day] == sizes[row]))
        if self._recurs(row):
            return row + 1
        run = run[: _leading(run > _HIGH * record)]
        week = self._believed[max(row - 7 * self._day, 0) : row]
        week = np.sort(week[week > 0]) if week.any() else np.array([record])
        low, median, high = week[(len(week) * np.array([0.1, 0.5, 0.9])).astype(int)]
        is_thousandfold = run.max() >= _OTHER_UNIT * median
        if is_thousandfold and len(run) >= self._unit_after:
            fault, stop = Fault.UNIT_UP, self._end_of_unit(row + len(run), week[0])
        elif len(run) == self._real_after:
            fault, stop = Fault.CLEARED, row + len(run)
        else:
            fault, stop = Fault.SPIKE, row + len(run)
        # A meter that has only seen standby says nothing about what its device draws.
        if fault is not Fault.CLEARED and (not is_thousandfold or high <= 1.25 * low):
            self._plausible.append(len(self.suspects))
        earlier = self._believed[max(row - self._day, 0) : row][::-1]
        return self._doubt(fault, row - _leading(earlier > record) * (fault is Fault.UNIT_UP), row, stop)

    def _doubt(self, fault: Fault, first: int, noticed: int, stop: int) -> int:
        self.suspects.append(Suspect(fault, first, noticed, stop, self._record))
        if fault is Fault.CLEARED:
            self._record = float(self._sizes[first:stop].max())
        else:
            self._believed[first:stop] = 0
        return stop

    def _recurs(self, row: int) -> bool:
        """Return whether a high reading is like enough recent ones to be real. If so, they are cleared too."""
        since = row - _RECURRENCE_DAYS * self._day
        self._plausible = [index for index in self._plausible if self.suspects[index].stop > since]
        if len(self._plausible) < _RECURRENCES:
            return False
        recent = self._plausible[-_RECURRENCES:]
        highest = min(self._sizes[self.suspects[index].first : self.suspects[index].stop].max() for index in recent)
        if self._sizes[row] > _HIGH * highest:
            return False
        for index in recent:
            suspect = self.suspects[index]
            if self._sizes[suspect.first : suspect.stop].max() <= _HIGH * highest:
                self.suspects[index] = suspect._replace(fault=Fault.CLEARED)
        self._record, self._plausible = max(self._record, float(highest)), []
        return True

    def _end_of_unit(self, row: int, lowest: float) -> int:
        """Return where a smaller unit ends: at a reading that only fits the old one, or a day after the last high.

        The reading before `row` is high, and `lowest` is the least that the series used to show, other than 0.
        """
        while len(sizes := self._sizes[row : row + self._day]):
            is_high = sizes > _HIGH * self._record
            is_back = (sizes > 0) & (sizes < _OTHER_UNIT * lowest) & ~is_high
            if is_back.any():
                return row + int(is_back.argmax())
            if not is_high.any():
                return row + len(sizes)
            row += int(np.flatnonzero(is_high)[-1]) + 1
        return row


def _leading(chosen: Bools) -> int:
    """Return how many entries are true before the first that is not."""
    return len(chosen) if chosen.all() else int(chosen.argmin())


def _idles(values: Floats, record: float) -> bool:
    """Return whether a series comes close to 0 now and then, so that some hours at 0 mean nothing."""
    return bool(np.mean(np.abs(values) <= _STANDBY * record) > 0.02)


def _flat_stretches(values: Floats, records: Floats, step: pd.Timedelta) -> Iterator[Suspect]:
    """Yield the stretches in which a series holds one value, or stays near 0, for far longer than it has done."""
    day, hour, brief = _steps(DAY, step), _steps(HOUR, step), _steps(6 * HOUR, step, 6)
    held = np.where(np.abs(values) <= _QUIET * records, 0, values)
    firsts = np.flatnonzero(np.diff(held, prepend=np.nan))
    lengths = np.diff(firsts, append=len(held))
    # Only these runs can be suspect, or show that others are normal.
    is_long = lengths > hour
    starts, lengths = firsts[is_long], lengths[is_long]
    levels, is_suspect = held[starts], np.zeros(len(starts), dtype=bool)
    for index in np.flatnonzero((lengths >= brief) & (starts >= 2 * day) & (records[starts] > 0)):
        first, length, level = int(starts[index]), int(lengths[index]), levels[index]
        memory = slice(int(np.searchsorted(starts[:index] + lengths[:index], first - _MEMORY_DAYS * day)), index)
        # A value that was held before is a setting or a limit, even if that was doubted then.
        is_alike = (levels[memory] == level) | ((levels[memory] != 0) & (level != 0) & ~is_suspect[memory])
        longest = int(lengths[memory][is_alike].max(initial=0))
        week = max(first - 7 * day, 0)
        changes = np.searchsorted(firsts, first) - np.searchsorted(firsts, week)
        varies = changes >= min(_LEAST_CHANGES, day / 2) * (first - week) / day
        if level != 0:
            fault, least = Fault.STUCK, max(brief, 2 * longest + 1) if varies else np.inf
        elif longest or (values[first] == 0 and not varies) or _idles(values[week:first], records[first]):
            fault, least = Fault.IDLE, max(brief, 2 * day, 2 * longest + 1)
        else:
            fault, least = Fault.DEAD if values[first] == 0 else Fault.UNIT_DOWN, brief
        if length >= least:
            is_suspect[index] = True
            if fault is Fault.IDLE and length <= LONGEST_DOUBT // step:
                later = slice(index + 1, int(np.searchsorted(starts, first + _MEMORY_DAYS * day)))
                rests = (levels[later] == 0) & (lengths[later] >= max(length / 3, 1.5 * day))
                fault = Fault.CLEARED if rests.sum() >= _RECURRENCES else fault
            yield Suspect(fault, first, first + int(least) - 1, first + length, records[first])
