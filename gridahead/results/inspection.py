"""The result of `inspect`: a file's series as they were read, and the faults in them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from gridahead.display.charts import BLUE, MOST_PANELS, add_line, clock, label, panels, shown_text
from gridahead.display.page import Page, Section
from gridahead.results.base import BLANK, Files, Result
from gridcore.base.clock import duration_text, time_text
from gridcore.base.units import parse_unit
from gridcore.errors import listing
from gridcore.io.writing import csv_text, json_text
from gridcore.series import SeriesTable
from gridcore.series.findings import counted
from gridcore.series.quality import Quality, Stretches, check_column
from gridcore.series.screening import SUSPECT_READINGS, Screening

#: A longer series is plotted by the extremes of this many stretches.
_MOST_STRETCHES = 2500


@dataclass(frozen=True, eq=False)
class Inspection(Result):
    """A file's series as the reader understood them, with their gaps, stuck readings and outliers."""

    series: SeriesTable
    report = None

    @property
    def table(self) -> pd.DataFrame:
        """The content of `clean.csv`, by time. Columns keep their units, and running totals are as they were read."""
        frame = self.series.frame.copy()
        for column, readings in self.series.totals.items():
            frame[column] = readings
        return frame

    @cached_property
    def _quality(self) -> dict[str, Quality]:
        return {column: check_column(self.series, column) for column in self.series.frame}

    @cached_property
    def _screenings(self) -> dict[str, Screening]:
        series = self.series
        return {column: Screening(series, column, series.end) for column in series.frame if column in series.checked}

    @property
    def flags(self) -> tuple[str, ...]:
        """Short codes of the `warnings`, for programs to test."""
        return tuple(dict.fromkeys(flag for flag, _ in self._warnings))

    @property
    def warnings(self) -> tuple[str, ...]:
        """Sentences on the rows that were skipped, and on the readings that the other verbs would not believe."""
        return tuple(self._warnings.values())

    @property
    def _warnings(self) -> dict[tuple[str, str], str]:
        return dict(self.series.warnings) | {
            (SUSPECT_READINGS, column): screening.warning(suspects, "forecasts and plans would leave that out")
            for column, screening in self._screenings.items()
            if (suspects := screening.suspects())
        }

    @property
    def headline(self) -> str:
        series = self.series
        return (
            f"{series.name}: {counted(len(series.frame), 'interval')} of {duration_text(series.step)}, from "
            f"{time_text(series.start)} to {time_text(series.end)}, in the zone {series.zone}"
        )

    @property
    def details(self) -> str:
        lines = []
        for name, column in self.table.items():
            about = f"{counted(column.count(), 'value')}, {column.min():.6g} to {column.max():.6g}"
            lines.append(f"{name}: {self._measure(name)}; {about if column.count() else 'empty'}")
            lines += [f"  {fault}" for fault in self._faults(name)] if column.count() else []
        if not any(line.startswith("  ") for line in lines):
            lines.append("No gaps, stuck readings or outliers.")
        if self.warnings:
            lines += ["", "Warnings:", *(f"  {warning}" for warning in self.warnings)]
        if self.series.notes:
            lines += ["", "Assumed or repaired:", *(f"  {note}" for note in self.series.notes)]
        return "\n" + "\n".join(lines) + "\n"

    @property
    def summary(self) -> dict[str, Any]:
        """The content of `summary.json`."""
        series = self.series
        columns = {
            name: {
                "unit": series.units.get(name),
                "running_total": name in series.totals,
                "missing": int(quality.gaps.lengths.sum()),
                "gaps": len(quality.gaps),
                "stuck": int(quality.stuck.lengths.sum()),
                "outliers": len(quality.outliers),
                "suspect": self._suspect_stretches(name),
            }
            for name, quality in self._quality.items()
        }
        span = {"start": series.start.isoformat(), "end": series.end.isoformat(), "intervals": len(series.frame)}
        return span | {
            "step": duration_text(series.step),
            "timezone": series.zone,
            "columns": columns,
            "notes": series.notes,
            "flags": list(self.flags),
            "warnings": list(self.warnings),
        }

    def files(self) -> Files:
        return {"clean.csv": csv_text(self.table.reset_index()), "summary.json": json_text(self.summary)}

    def _page(self) -> Page:
        frame = self.table
        table = [["Column", "Measure", "Values", "Lowest", "Highest", "Faults"]]
        for name, column in frame.items():
            has_values = column.count() > 0
            extremes = [f"{value:.6g}" if has_values else BLANK for value in (column.min(), column.max())]
            faults = "; ".join(self._faults(name)) if has_values else "empty"
            table.append([name, self._measure(name), f"{column.count():,}", *extremes, faults or "none"])
        notes = f"Assumed or repaired: {listing(self.series.notes, 5)}." if self.series.notes else ""
        section = Section("Readings", f"{notes} {shown_text(frame.shape[1])}", self._readings_chart(frame), table)
        return Page("inspect", self.headline, [], [section], self.warnings)

    def _readings_chart(self, frame: pd.DataFrame) -> go.Figure:
        names, units = list(frame)[:MOST_PANELS], self.series.units
        titles = [label(name) + (f", {label(units[name])}" if name in units else "") for name in names]
        figure = panels(titles, [120] * len(names))
        for row, name in enumerate(names, start=1):
            shown = _thinned(frame[name])
            add_line(figure, row, clock(shown.index), shown, label(name), BLUE, line={"width": 1}, showlegend=False)
        return figure

    def _suspect_stretches(self, column: str) -> list[dict[str, str]]:
        """Return the fault of each of a column's suspect stretches, when it begins, and when it ends."""
        if (screening := self._screenings.get(column)) is None:
            return []
        return [
            {"fault": str(fault), "from": screening.time(first).isoformat(), "to": screening.time(stop).isoformat()}
            for fault, first, _, stop, _ in screening.suspects()
        ]

    def _measure(self, column: str) -> str:
        """Say what a column measures, and in which unit."""
        unit = self.series.units.get(column)
        if column in self.series.totals:
            return f"running total in {unit or 'the units of the case'}"
        if unit is None:
            return "no unit, so a case takes it in its own"
        parsed = parse_unit(unit)
        if not parsed:
            return unit
        return f"{'energy per interval' if parsed.dimension == 'energy' else parsed.dimension} in {unit}"

    def _faults(self, column: str) -> list[str]:
        """Return a line each on a column's gaps, stuck readings and outliers, if it has any."""
        quality = self._quality[column]
        values = self.series.readings(column)
        faults = []
        if len(quality.gaps):
            missing = counted(quality.gaps.lengths.sum(), "interval")
            faults.append(f"{counted(len(quality.gaps), 'gap')} of {missing} in all, {self._longest(quality.gaps)}")
        if len(quality.stuck):
            value = values[quality.stuck.firsts[quality.stuck.lengths.argmax()]]
            faults.append(f"stuck {counted(len(quality.stuck), 'time')}, {self._longest(quality.stuck)} at {value:.6g}")
        if len(quality.outliers):
            furthest = f"{values[quality.outliers[0]]:.6g} at {self._time(quality.outliers[0])}"
            faults.append(f"{counted(len(quality.outliers), 'outlier')}, left as read; the furthest is {furthest}")
        return faults

    def _longest(self, stretches: Stretches) -> str:
        """Say how long the longest of the stretches is, and when it begins."""
        at = int(np.argmax(stretches.lengths))
        length = duration_text(stretches.lengths[at] * self.series.step)
        return f"at most {length}, from {self._time(stretches.firsts[at])}"

    def _time(self, row: int) -> str:
        return time_text(self.series.frame.index[row])


def _thinned(readings: pd.Series) -> pd.Series:
    """Return the lowest, the highest and the first missing reading of each stretch, so that spikes and gaps show."""
    if len(readings) <= 2 * _MOST_STRETCHES:
        return readings
    values = readings.reset_index(drop=True)
    stretch = pd.Series(values.index * _MOST_STRETCHES // len(values))
    present = values.dropna().groupby(stretch)
    first_missing = stretch[values.isna()].drop_duplicates().index
    return readings.iloc[sorted({*present.idxmin(), *present.idxmax(), *first_missing})]
