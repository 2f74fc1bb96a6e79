"""Converting the times on a file's clock to UTC, across changes to and from summer time. All are in nanoseconds."""

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd

from gridcore.base.arrays import Bools, Ints
from gridcore.base.clock import DAY, HOUR, duration_text, parse_zone
from gridcore.errors import DataError
from gridcore.series.alignment.steps import snapped, spans
from gridcore.series.findings import Findings, counted
from gridcore.series.shapes.block import ReadingBlock
from gridcore.series.sheets.cells import SECOND
from gridcore.series.timestamps.zones import COMMON_ZONES, moments_on, standard_time, zone_of_offsets

#: Stands for a local time that the clock skips.
_NEVER = pd.NaT.value


def universal_times(block: ReadingBlock) -> Ints:
    """Return a block's times in UTC if its timestamps carry offsets, and otherwise as they are."""
    offset = block.stamps.offset
    return block.times if offset is None else block.times - offset[block.rows].astype(int) * 60 * SECOND


def place_in_time(block: ReadingBlock, step: int, findings: Findings) -> tuple[ReadingBlock, str, bool]:
    """Return the block with its times in UTC, the zone to show it in, and whether the times mark interval ends.

    Offsets in the timestamps come first, then a zone that the file names, and then that of the user or the case.
    """
    if (np.diff(block.times) < 0).sum() > (np.diff(block.times) > 0).sum():
        block = block.taken(slice(None, None, -1))
        findings.note("turned the rows round, since the newest came first")
    stamps, source = block.stamps, findings.source
    times = universal_times(block)
    side = stamps.side
    if source.step is None:
        moved, usual_error = snapped(times, step)
        if (count := int((moved != times).sum())) and usual_error in (-SECOND, -60 * SECOND):
            side = side or "end"  # as in 00:14:59
        if count:
            furthest = duration_text(pd.Timedelta(int(np.abs(moved - times).max())))
            findings.note(f"moved {counted(count, 'stamp')} onto the steps, by at most {furthest}")
        times = moved
    at_ends = side != "interval" and (source.stamps or side) == "end"
    if source.stamps == "end" and side == "interval":
        findings.note("the file names whole intervals, so data.stamps does not apply")
    elif source.stamps is None and side == "end":
        findings.note("assumed data.stamps=end, as the file shows")
    elif source.stamps is None and side is None and not source.is_bundled:
        from_first_end = step < DAY.value and times[0] % DAY.value == step and times[-1] % DAY.value == 0
        doubt = ", although the times run from one step after midnight to midnight, as end stamps do"
        findings.note("assumed data.stamps=start" + (doubt if from_first_end else ""))

    if stamps.offset is not None:
        shown = (
            stamps.zone if stamps.zone and _is_zone(stamps.zone) else zone_of_offsets(times, stamps.offset[block.rows])
        )
        if not findings.zone and shown != stamps.zone and not shown.startswith("UTC"):
            findings.note(f"assumed data.timezone={shown}, which has the file's offsets")
        return replace(block, times=times), findings.zone or shown, at_ends

    block = replace(block, times=times)
    if stamps.zone and stamps.zone != source.timezone:
        # Where the user's zone is left to try, skipping rows must not make the header's fit.
        trial = replace(findings, source=source.model_copy(update={"bad_rows": None})) if source.timezone else findings
        try:
            placed = _on_zone(block, step, stamps.zone, at_ends, trial, is_stated=False)
        except DataError:
            if source.timezone is None:
                raise
            findings.note(f"the header names {stamps.zone}, but the times do not follow that clock")
        else:
            findings.note(f"read the times as {stamps.zone}, as the file says")
            return placed, findings.zone or stamps.zone, at_ends
    zone = findings.zone or "UTC"
    if source.timezone is None:
        findings.note(f"assumed data.timezone={zone}")
    return _on_zone(block, step, zone, at_ends, findings, is_stated=source.timezone is not None), zone, at_ends


def _is_zone(name: str) -> bool:
    try:
        return bool(parse_zone(name))
    except ValueError:
        return False


def _on_zone(
    block: ReadingBlock, step: int, zone: str, at_ends: bool, findings: Findings, *, is_stated: bool
) -> ReadingBlock:
    """Return the block with its times converted from a zone's clock to UTC.

    Unless the user stated the zone, a skipped or repeated hour that suggests another zone is refused.
    """
    wall = block.times
    standard = standard_time(zone, pd.Timestamp(wall[len(wall) // 2]).year)
    first, last = moments_on(wall, zone)
    if (block.stamps.typical or HOUR.value % step) and np.ptp((wall - first)[first != _NEVER]):
        # A typical year knows no summer time, and steps above an hour do not fit its change.
        findings.note(f"kept the clock on standard time, {standard}, all year")
        zone = standard
        first, last = moments_on(wall, standard)
    empty = np.logical_and.reduce([np.isnan(values) for values in block.values.values()])
    moments = _resolved(block, wall, first, last)
    if at_ends:
        # Some meters write an interval's end on the clock of its start: 02:00 and then 03:15 in spring.
        other = _resolved(block, wall - step, *moments_on(wall - step, zone))
        other = np.where(other == _NEVER, _NEVER, other + step)
        moments = min(moments, other, key=lambda candidate: _irregularities(candidate, empty, step))
    if (skipped := moments == _NEVER).any():
        blank = empty | (block.stamps.padded & np.logical_and.reduce([values == 0 for values in block.values.values()]))
        if (real := skipped & ~blank).any():
            row = int(real.argmax())
            fault = (
                f"{block.sheet.place(block.rows[row])}: the clock in {zone} skips {pd.Timestamp(wall[row])}, "
                "but the file has a reading then. If it keeps standard time all year, "
                f"set data.timezone={standard}; if its stamps mark ends, set data.stamps=end"
            )
            findings.bad_rows(fault, "", int(real.sum()), len(wall), "left out meanwhile")
        if count := int((skipped & blank).sum()):
            findings.note(f"left out {counted(count, 'blank row')} in the hour that the clock skips")
    if not is_stated:
        _refuse_jumps(block.taken(~skipped & ~empty), moments[~skipped & ~empty], step, zone, findings)
    return replace(block, times=moments).taken(~skipped) if skipped.any() else replace(block, times=moments)


def _resolved(block: ReadingBlock, wall: Ints, first: Ints, last: Ints) -> Ints:
    """Return the moments, with the hour that the clock repeats told apart by the order of the rows."""
    moments, repeated = first.copy(), np.flatnonzero(first != last)
    for day in np.unique(wall[repeated] // DAY.value):
        rows = repeated[wall[repeated] // DAY.value == day]
        has_fallen = np.maximum.accumulate(np.append(False, np.diff(wall[rows]) <= 0))
        for time in np.unique(wall[rows]):
            same = rows[wall[rows] == time]
            if len(same) == 1:
                later = has_fallen[wall[rows] == time]
            elif len(same) == 2:
                later = np.array([False, True])
            else:  # some rows are also given twice
                readings = np.nan_to_num([values[same] for values in block.values.values()])
                later = (readings != readings[:, :1]).any(axis=0)
                later[-1] |= not later.any()
            moments[same[later]] = last[same[later]]
    return moments


def _irregularities(moments: Ints, empty: Bools, step: int) -> int:
    """Return how many readings fall in a skipped hour, plus how many distances differ from the step."""
    return int(((moments == _NEVER) & ~empty).sum() + (np.diff(np.sort(moments[moments != _NEVER])) != step).sum())


def _refuse_jumps(block: ReadingBlock, moments: Ints, step: int, zone: str, findings: Findings) -> None:
    """Refuse a skipped or a repeated hour at a time when some common zone changes its clock."""
    order = np.argsort(moments, kind="stable")
    wall, distances = block.times[order], np.diff(moments[order])
    at_night = (wall[:-1] + step + HOUR.value) % DAY.value <= 5 * HOUR.value
    is_gap = distances == step + HOUR.value
    if is_gap.any():
        distinct = np.append(distances > 0, True)
        is_gap[np.flatnonzero(distinct[:-1])] &= (spans(moments[order][distinct], step) == step)[:-1]
    # Rows that are all given twice are no repeated hour.
    is_repeat = (distances == 0) & ((distances == 0).mean() < 0.2 if len(distances) else False)
    for suspect, verb, shifts in ((is_gap, "skips", (step,)), (is_repeat, "repeats", (0, -step))):
        if not len(rows := np.flatnonzero(suspect & at_night)):
            continue
        for candidate, shift in product(COMMON_ZONES, shifts):  # an end stamp belongs to the step before it
            first, last = moments_on(wall[rows] + shift, candidate)
            if (explained := first == _NEVER if verb == "skips" else first != last).any():
                row = rows[explained.argmax()]
                change = wall[row] + step if verb == "skips" else wall[row]
                fault = (
                    f"{block.sheet.place(block.rows[order[row + 1]])}: the clock {verb} an hour at "
                    f"{pd.Timestamp(change)}, which {zone} does not. Set "
                    f"data.timezone to the file's zone, like {candidate}, or to {zone} if the readings are at fault"
                )
                findings.bad_rows(fault, "", 1, len(wall), f"read as {zone} meanwhile")
                break
