"""Merging blocks of readings onto one regular time grid. Times and steps are in nanoseconds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gridcore.base.arrays import Floats, Ints
from gridcore.base.clock import duration_text, parse_zone, time_text
from gridcore.base.units import parse_unit
from gridcore.errors import DataError
from gridcore.series.alignment.steps import spans
from gridcore.series.alignment.totals import amounts_between, is_running_total
from gridcore.series.findings import Findings, counted
from gridcore.series.shapes.block import ReadingBlock
from gridcore.series.sheets.sheet import MOST_CELLS
from gridcore.series.timestamps.zones import on_clock

MOST_STEPS = 20_000_000


@dataclass(frozen=True, eq=False)
class _Rows:
    """The rows of several blocks, sorted by time. `order` indexes the blocks' rows laid end to end."""

    blocks: Sequence[ReadingBlock]
    order: Ints
    times: Ints
    zone: str

    def place(self, position: int) -> str:
        row = int(self.order[position])
        for block in self.blocks:
            if row < len(block.rows):
                break
            row -= len(block.rows)
        return block.sheet.place(block.rows[row])

    def time(self, position: int) -> str:
        return time_text(pd.Timestamp(self.times[position], tz="UTC").tz_convert(parse_zone(self.zone)))

    def values(self, column: str) -> Floats:
        return np.concatenate([block.values[column] for block in self.blocks])[self.order]


def _sorted(blocks: Sequence[ReadingBlock], zone: str) -> _Rows:
    times = np.concatenate([block.times for block in blocks])
    order = np.argsort(times, kind="stable")
    return _Rows(blocks, order, times[order], zone)


def on_grid(
    blocks: Sequence[ReadingBlock], step: int, zone: str, at_ends: bool, units: Mapping[str, str], findings: Findings
) -> tuple[pd.DataFrame, dict[str, Floats]]:
    """Return a table with a row for each step, and the meter readings of the columns that are running totals.

    The table is indexed by the start of each step in `zone`. For a running total it holds the energy of each step. The
    blocks' times are in UTC, and `at_ends` says that they mark the ends of their intervals.
    """
    is_binned = findings.source.step is not None
    blocks = blocks if is_binned else _on_the_steps(blocks, step, zone, findings)
    holders: dict[str, list[ReadingBlock]] = {}
    for block in blocks:
        for column in block.values:
            holders.setdefault(column, []).append(block)
    everything = _sorted(blocks, zone)
    phase = _phase(everything, step, is_binned)
    # Columns that come from the same blocks share their rows, which are sorted only once.
    groups = {group: _sorted(group, zone) for group in dict.fromkeys(map(tuple, holders.values()))}
    intervals = {group: _intervals(rows, step, phase, at_ends, is_binned, findings) for group, rows in groups.items()}
    first = min(starts[0] for starts, _, _ in intervals.values())
    count = (max(starts[-1] + lengths[-1] for starts, lengths, _ in intervals.values()) - first) // step
    if count > MOST_STEPS or count * len(holders) > MOST_CELLS:
        raise DataError(
            f"{blocks[0].sheet.name}: {everything.time(0)} to {everything.time(-1)} in steps of "
            f"{duration_text(pd.Timedelta(step))} makes {count:,} rows of {counted(len(holders), 'column')}, and the "
            f"limits are {MOST_STEPS:,} rows and {MOST_CELLS:,} cells; set a longer data.step, or read fewer files"
        )
    table, totals = np.full((len(holders), count), np.nan), {}
    for target, column in zip(table, holders, strict=True):
        group = tuple(holders[column])
        rows = groups[group]
        starts, lengths, codes = intervals[group]
        values, unit = rows.values(column), parse_unit(units.get(column))
        if (np.diff(rows.times) == 0).any():
            values = _without_repeats(rows, column, values, findings)
        is_total = is_running_total(column, units.get(column), rows.times, values, findings)
        is_amount = is_total or (unit is not None and unit.dimension == "energy")
        if len(starts) < len(values):
            if is_total:
                how = "last" if at_ends else "first"
            elif is_amount:
                how = "sum"
            else:
                how = "mean"
            values = _merged(values, codes, len(starts), how)
        positions, parts = (starts - first) // step, lengths // step
        if is_total:
            totals[column] = np.full(count, np.nan)
            totals[column][positions + parts - 1 if at_ends else positions] = values
            values = amounts_between(column, starts, lengths, values, at_ends, findings)
        if (parts > 1).any():
            values = (values / parts if is_amount else values).repeat(parts)
            positions = positions.repeat(parts) + np.arange(parts.sum()) - (parts.cumsum() - parts).repeat(parts)
        target[positions] = values
    index = pd.DatetimeIndex((first + step * np.arange(count)).astype("M8[ns]"), tz="UTC", name="time")
    return pd.DataFrame(table.T, index.tz_convert(parse_zone(zone)), list(holders), copy=False), totals


def _on_the_steps(blocks: Sequence[ReadingBlock], step: int, zone: str, findings: Findings) -> Sequence[ReadingBlock]:
    """Return the blocks without the rows that lie between the steps which most rows keep, or refuse those."""
    rows = _sorted(blocks, zone)
    phase = _phase(rows, step, is_binned=False)
    if not (is_off := (rows.times - phase) % step != 0).any():
        return blocks
    at, length = int(is_off.argmax()), duration_text(pd.Timedelta(step))
    advice = f"set data.step={length if step >= 60e9 else '15min'} to average the readings within each step"
    findings.bad_rows(
        f"{rows.place(at)}: {rows.time(at)} is not on the steps of {length} that most rows keep",
        advice,
        int(is_off.sum()),
        len(is_off),
        f"left out, unless you {advice}",
    )
    kept = [block.taken((block.times - phase) % step == 0) for block in blocks]
    return [block for block in kept if len(block.times)]


def _phase(rows: _Rows, step: int, is_binned: bool) -> int:
    """Return the grid's offset from whole steps in UTC: that of most rows, or of the local clock if they are binned."""
    if is_binned:
        return int((rows.times[:1] - on_clock(rows.times[:1], rows.zone))[0] % step)
    residues, counts = np.unique(rows.times % step, return_counts=True)
    return int(residues[counts.argmax()])


def _intervals(
    rows: _Rows, step: int, phase: int, at_ends: bool, is_binned: bool, findings: Findings
) -> tuple[Ints, Ints, Ints]:
    """Return the starts and lengths of the intervals that have rows, and each row's interval."""
    past = (rows.times - phase) % step
    marks = rows.times + (-past % step if at_ends else -past)
    is_new = np.append(True, np.diff(marks) > 0)
    if repeats := int((np.diff(rows.times) == 0).sum()):
        findings.note(f"merged {counted(repeats, 'row')} whose time was given before")
    if is_binned and (~is_new).sum() > repeats:
        findings.note("averaged the readings within each step, and added up energies")
    marks = marks[is_new]
    lengths = spans(-marks[::-1], step)[::-1] if at_ends else spans(marks, step)
    if (longer := lengths > step).any():
        coarse = duration_text(pd.Timedelta(int(lengths.max())))
        findings.note(
            f"{counted(longer.sum(), 'row')} span up to {coarse}; energies were divided, and other values held"
        )
    starts = marks - lengths if at_ends else marks
    return starts, lengths, np.cumsum(is_new) - 1


def _without_repeats(rows: _Rows, column: str, values: Floats, findings: Findings) -> Floats:
    """Return the values with one left for each time, and NaN for the others."""
    present = np.flatnonzero(~np.isnan(values))
    repeats, choice = np.diff(rows.times[present]) == 0, findings.source.duplicates
    differs = repeats & ~np.isclose(values[present[1:]], values[present[:-1]], rtol=1e-9, atol=0)
    if differs.any() and choice is None:
        before, after = present[differs.argmax() :][:2]
        fault = (
            f'{rows.place(after)}: "{column}" is {values[after]:g} at {rows.time(after)}, but {values[before]:g} in '
            f"{rows.place(before)}"
        )
        advice = (
            "if a local clock repeats that hour, set data.timezone; otherwise set data.duplicates=first or "
            "data.duplicates=last"
        )
        findings.bad_rows(fault, advice, int(differs.sum()), len(present), "the later row counts")
        choice = "last"
    values[present[:-1][repeats] if choice == "last" else present[1:][repeats]] = np.nan
    return values


def _merged(values: Floats, codes: Ints, count: int, how: str) -> Floats:
    """Return one value for each of `count` intervals, aggregated by `how`. `codes` has each row's interval."""
    groups = pd.Series(values).groupby(codes)
    return (groups.sum(min_count=1) if how == "sum" else groups.agg(how)).reindex(range(count)).to_numpy()
