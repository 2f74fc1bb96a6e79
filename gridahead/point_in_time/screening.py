"""The check of a case's measured columns, and the case as forecasts see it, without its suspect readings."""

from dataclasses import replace

import pandas as pd

from gridcore.base.clock import HOUR
from gridcore.cases.case import Case
from gridcore.series.screening import SUSPECT_BILL, SUSPECT_READINGS, Screening, without
from gridcore.series.suspects import Suspect


class CaseScreening:
    """The suspect readings of a case, for decisions that are made at the time `known_at` or later.

    Prices are not checked, since theirs are real spikes. A column that is known ahead is the user's own statement, so
    it is used as it is, and only its spikes and changes of unit are named.

    Attributes
    ----------
    believed
        The case, with gaps in its series for the readings that are set aside.
    """

    def __init__(self, case: Case, known_at: pd.Timestamp | None = None) -> None:
        self._case = case
        arrived = None if known_at is None else known_at - case.measurement_delay
        self._screenings = {
            column: Screening(case.table_of(column), column, None if column in case.known else arrived)
            for column in case.columns
            if column in case.table_of(column).checked and column not in case.price_columns
        }
        self._measured = {column: one for column, one in self._screenings.items() if column not in case.known}
        tables = tuple(replace(without(table, self._measured), checked=frozenset()) for table in case.tables)
        self.believed = replace(case, tables=tables) if self._screenings else case

    def longest(self, start: pd.Timestamp, stop: pd.Timestamp) -> pd.Timedelta:
        """Return the length, up to `stop`, of the longest suspect stretch that reaches into a period."""
        lengths = [
            min(screening.time(suspect.stop), stop) - screening.time(suspect.first)
            for screening in self._measured.values()
            for suspect in screening.suspects(start, stop)
        ]
        return max(lengths, default=0 * HOUR)

    def warnings(self, start: pd.Timestamp, stop: pd.Timestamp, *, so_far: bool) -> dict[tuple[str, str], str]:
        """Return the warnings about the series in a period, by flag and column. `so_far` ends it at `known_at`."""
        warnings = {key: text for table in self._case.tables for key, text in table.warnings.items()}
        for column, screening in self._screenings.items():
            if column in self._measured:
                if suspects := screening.suspects(start, stop, so_far=so_far):
                    warnings[SUSPECT_READINGS, column] = screening.warning(suspects)
            elif suspects := self._suspects(column, start, stop):
                used = "it is known ahead, so plans and costs take it as it is"
                warnings[SUSPECT_READINGS, column] = screening.warning(suspects, used)
        return warnings

    def bill_warnings(self, periods: list[tuple[pd.Timestamp, pd.Timestamp]]) -> dict[tuple[str, str], str]:
        """Return the warnings for costs that are worked out from these periods' readings, by flag and column."""
        warnings = {}
        for column, screening in self._screenings.items():
            candidates = self._suspects(column, periods[0][0], periods[-1][1])
            spans = {suspect: (screening.time(suspect.first), screening.time(suspect.stop)) for suspect in candidates}
            billed = [one for one, (first, end) in spans.items() if any(first < b and end > a for a, b in periods)]
            if billed:
                warnings[SUSPECT_BILL, column] = f"the bill contains suspect readings: {screening.described(billed)}"
        return warnings

    def _suspects(self, column: str, start: pd.Timestamp, stop: pd.Timestamp) -> list[Suspect]:
        suspects = self._screenings[column].suspects(start, stop)
        return [suspect for suspect in suspects if column in self._measured or not suspect.fault.is_flat]
