"""A table's suspect readings: setting them aside for forecasts, and saying so. `suspects` has the check itself."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from gridcore.base.arrays import Bools
from gridcore.base.clock import duration_text, parse_zone, time_text
from gridcore.series.suspects import LONGEST_DOUBT, Fault, Suspect, find_suspects, set_aside
from gridcore.series.table import SeriesTable

#: The flags of a result whose forecasts do without some readings, and of one whose costs include them.
SUSPECT_READINGS, SUSPECT_BILL = "suspect_readings", "suspect_bill"
_MOST_NAMED = 3


class Screening:
    """The check of one column of a table, for decisions that are made at the time `known_at` or later.

    The readings that have ended by `known_at` are judged together, in hindsight: a stuck stretch is then set aside from
    its first row. Each later reading is judged as it arrives.

    Attributes
    ----------
    is_set_aside
        For each row of the table, whether forecasts and plans do without its reading.
    """

    def __init__(self, table: SeriesTable, column: str, known_at: pd.Timestamp | None = None) -> None:
        self._table, self._column, self._values = table, column, table.readings(column)
        count, step = len(self._values), table.step
        known = 0 if known_at is None else min(max((known_at - table.start) // step, 0), count)
        suspects = find_suspects(self._values, step)
        self.is_set_aside: Bools = set_aside(suspects, count, step, in_hindsight=False)
        # The last reading may be overdue, which does not end a stretch.
        known = int(np.flatnonzero(~np.isnan(self._values[:known])).max(initial=-1)) + 1
        so_far = suspects if known == count else find_suspects(self._values[:known], step)
        self.is_set_aside[:known] = set_aside(so_far, known, step, in_hindsight=True)
        self._all, self._so_far = (
            [suspect for suspect in found if suspect.fault is not Fault.CLEARED] for found in (suspects, so_far)
        )

    def suspects(
        self, start: pd.Timestamp | None = None, stop: pd.Timestamp | None = None, *, so_far: bool = False
    ) -> list[Suspect]:
        """Return the suspect stretches that reach into a period. `so_far` keeps to what is known at `known_at`."""
        return [
            suspect
            for suspect in (self._so_far if so_far else self._all)
            if (start is None or self.time(suspect.stop) > start) and (stop is None or self.time(suspect.first) < stop)
        ]

    def time(self, row: int) -> pd.Timestamp:
        """Return when a row of the table begins."""
        return (self._table.start + row * self._table.step).tz_convert(parse_zone(self._table.zone))

    def described(self, suspects: Sequence[Suspect]) -> str:
        """Return a clause that names the column, and the time and the fault of the latest of these stretches."""
        clauses = [self._clause(suspect) for suspect in suspects[-_MOST_NAMED:]]
        if earlier := len(suspects) - len(clauses):
            first = time_text(self.time(suspects[0].first))
            clauses.append(f"has {earlier:,} more suspect stretch{'es' * (earlier > 1)} from {first} on")
        return f'"{self._column}" {", and ".join(clauses)}'

    def warning(self, suspects: Sequence[Suspect], consequence: str = "forecasts and plans leave that out") -> str:
        """Return the sentence about these stretches, with what was done about them and a way out."""
        if any(one.fault.is_flat and (one.stop - one.first) * self._table.step > LONGEST_DOUBT for one in suspects):
            consequence += f", but believe a flat stretch that goes on after {duration_text(LONGEST_DOUBT)}"
        return (
            f"{self.described(suspects)}; {consequence}. Correct {self._table.name}, or set check: false for that "
            "series if it is right"
        )

    def _clause(self, suspect: Suspect) -> str:
        values = self._values[suspect.first : suspect.stop]
        furthest = f"{values[np.nanargmax(np.abs(values))]:.6g}"
        start, stop = time_text(self.time(suspect.first)), time_text(self.time(suspect.stop))
        when = f"at {start}" if len(values) == 1 else f"from {start} to {stop}"
        record = f"after at most {suspect.record:.4g}"
        match suspect.fault:
            case Fault.SPIKE:
                return f"spikes to {furthest} {when}, {record}"
            case Fault.STUCK:
                return f"is stuck at {furthest} {when}"
            case Fault.DEAD | Fault.IDLE if not np.nan_to_num(values).any():
                return f"is dead, at 0, {when}"
            case Fault.DEAD | Fault.IDLE:
                return f"is dead or in another unit {when}: it stays within {furthest}, {record}"
            case _:
                return f"seems to be in another unit {when}: it reaches {furthest}, {record}"


def without(table: SeriesTable, screenings: Mapping[str, Screening]) -> SeriesTable:
    """Return the table with gaps for the readings that the screenings of its columns set aside.

    Those columns count as checked no more: what is left of them would be judged against another past.
    """
    masks = {column: one.is_set_aside for column, one in screenings.items() if column in table.frame}
    frame = table.frame
    if faulty := {column: mask for column, mask in masks.items() if mask.any()}:
        frame = frame.copy()
        for column, mask in faulty.items():
            frame[column] = frame[column].mask(mask)
    return replace(table, frame=frame, checked=table.checked - masks.keys())


def screened(
    table: SeriesTable,
    columns: Iterable[str],
    known_at: pd.Timestamp | None,
    since: pd.Timestamp | None = None,
    *,
    so_far: bool = False,
) -> SeriesTable:
    """Return the table without the suspect readings of those `columns` that are checked, and with warnings of them.

    The warnings are about the time from `since` on and, with `so_far`, only up to `known_at`.
    """
    screenings = {column: Screening(table, column, known_at) for column in columns if column in table.checked}
    warnings = {
        (SUSPECT_READINGS, column): screening.warning(suspects, "the model leaves that out")
        for column, screening in screenings.items()
        if (suspects := screening.suspects(since, so_far=so_far))
    }
    return replace(without(table, screenings), warnings={**table.warnings, **warnings})
