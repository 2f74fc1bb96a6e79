"""Holds a user's series against what a forecaster was trained on, mends what can be mended, and says so.

Every verb that runs a forecaster does so through `CheckedInputs`.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from forecasting.features.known_inputs import LONGEST_BRIDGE, Scale, Stretch, bridged, mend, unfamiliar
from forecasting.features.schema import Layout, Target
from forecasting.probabilistic.outages import chance_of_staying_off, days_off, with_chance_of_nothing
from forecasting.probabilistic.quantiles import KNOTS
from gridcore.base.arrays import Floats, Ints
from gridcore.base.clock import DAY, HOUR, duration_text, parse_zone, time_text
from gridcore.base.units import rate_factor
from gridcore.base.words import says
from gridcore.series import SeriesTable
from gridcore.uncertainty.forecast import Forecast

if TYPE_CHECKING:
    from forecasting.pipeline.forecaster import Forecaster

#: By flag and column, a sentence for the user.
Warnings = dict[tuple[str, str], str]

_TEMPERATURE_WORDS = frozenset({"temp", "temperature", "temperatur", "temperatura", "temperatuur", "tamb", "tair"})
#: An outside forecast of a target is odd at so many times the target's highest reading.
_ABOVE_THE_RECORD = 2.5
#: A forecast reads a known input this far back.
_KNOWN_HISTORY = 8 * DAY


class CheckedInputs:
    """A forecaster's columns in a user's tables, as they were read, with what is odd about them.

    `table_of` returns the table that holds a column, and `start` is the time of the first forecast.
    """

    def __init__(self, layout: Layout, table_of: Callable[[str], SeriesTable], start: pd.Timestamp) -> None:
        self._layout = layout
        self._columns = {name: _Column(table_of(name), name, layout) for name in layout.target_names}
        #: By target and row, how many readings have come before that row.
        self._counts: dict[str, Ints] = {}
        #: By row, for how many days a plant has been off after it. Only plants that are ever off have an entry.
        self._days_off: dict[str, Floats] = {}
        for target in layout.targets if layout.history else ():
            column = self._columns[target.name]
            rates = column.rates()
            self._counts[target.name] = np.append(0, np.cumsum(~np.isnan(rates))).astype(np.int32)
            if (days := days_off(rates / target.peak, column.table.step, target.kind)).any():
                self._days_off[target.name] = days
        self._known: dict[str, _KnownColumn] = {}
        for known in layout.known:
            by_site = zip(layout.targets, known.columns, known.mean, known.deviation, strict=True)
            for target, name, mean, deviation in by_site:
                if name and name not in self._known and not known.across:
                    scale = Scale(mean, deviation)
                    if known.is_forecast:
                        scale = self._scale_of_forecast(scale, target, start)
                    self._known[name] = _KnownColumn(table_of(name), name, layout, scale, target.kind == "wind")

    def _scale_of_forecast(self, trained: Scale, target: Target, start: pd.Timestamp) -> Scale:
        """Return what to expect of an outside forecast of a target, whose readings may be of another order by now."""
        column = self._columns[target.name]
        sizes = np.abs(column.rates()[: column.row(start)])
        sizes = sizes[sizes > 0]
        growth = float(np.quantile(sizes, 0.95)) / target.peak if len(sizes) else 1
        growth = 1 if 0.05 < growth < 2 else growth
        highest = float(sizes.max(initial=growth * target.peak))
        return Scale(growth * trained.mean, growth * trained.deviation, _ABOVE_THE_RECORD * highest)

    def mended(self, table: SeriesTable) -> SeriesTable:
        """Return a table of the same rows as it was read with, with the known inputs that it holds mended."""
        columns = {
            name: known.mended
            for name, known in self._known.items()
            if known.mended is not None and name in table.frame and table.frame.index.equals(known.table.frame.index)
        }
        if not columns:
            return table
        frame = table.frame.copy()
        frame[list(columns)] = np.column_stack(list(columns.values()))
        return replace(table, frame=frame)

    def forecast(
        self, forecaster: "Forecaster", table: SeriesTable, issued: pd.DatetimeIndex, levels: Sequence[float]
    ) -> Forecast:
        """Return the forecaster's quantiles from the mended table, allowing for plants that are off."""
        table = self.mended(table)
        forecast = forecaster.forecast(table, issued, levels)
        is_off = [any(self._off_for(name, moment) for name in self._days_off) for moment in issued]
        if any(is_off):
            # The levels that were asked for may be too few to read others from.
            finer = sorted({*KNOTS, *levels})
            working = forecaster.forecast(table, issued[is_off], finer).quantiles
            for issue, quantiles in zip(np.flatnonzero(is_off), working, strict=True):
                for site, name in enumerate(forecast.series):
                    mixed = self.with_outage(name, issued[issue], quantiles[site], finer)
                    forecast.quantiles[issue, site] = mixed[:, [finer.index(level) for level in levels]]
        return forecast

    def with_outage(self, name: str, now: pd.Timestamp, quantiles: Floats, levels: Sequence[float]) -> Floats:
        """Return a target's quantiles (steps, levels) with the chance that it stays off, if it is off by `now`."""
        days = self._off_for(name, now)
        return with_chance_of_nothing(quantiles, levels, chance_of_staying_off(days)) if days else quantiles

    def _off_for(self, name: str, now: pd.Timestamp) -> float:
        """Return for how many days a plant has been off by `now`, or 0."""
        if name not in self._days_off or not (row := self._columns[name].row(now)):
            return 0
        return float(self._days_off[name][row - 1])

    def warnings(self, issued: pd.Timestamp) -> Warnings:
        """Return all that bears on one forecast over the whole horizon."""
        found = self.known_warnings(issued, issued + self._layout.horizon_steps * self._layout.step)
        for name in self._columns:
            found |= self.history_warnings(name, issued)
        return found

    def known_warnings(self, start: pd.Timestamp, stop: pd.Timestamp) -> Warnings:
        """Return the warnings of the known inputs' values and gaps, for forecasts of [start, stop)."""
        gaps = {("input_missing", name): known.gap_warning(start, stop) for name, known in self._known.items()}
        return self.value_warnings(start, stop) | {key: text for key, text in gaps.items() if text}

    def value_warnings(self, start: pd.Timestamp, stop: pd.Timestamp) -> Warnings:
        """Return the warnings of known inputs that are unlike the training's, for forecasts of [start, stop)."""
        texts = {name: known.value_warning(start, stop) for name, known in self._known.items()}
        return {("input_out_of_range", name): text for name, text in texts.items() if text}

    def history_warnings(self, name: str, now: pd.Timestamp) -> Warnings:
        """Return the warning of a target whose readings up to `now` are stale, too few, or show that it is off."""
        if not self._layout.history:
            return {}
        column, counts = self._columns[name], self._counts[name]
        row, step = column.row(now), column.table.step
        after_last = int(counts.searchsorted(counts[row]))
        if counts[row] and now.value - column.moment(after_last) >= DAY.value:
            since = column.time_text(after_last)
            return {("stale_readings", name): f'"{name}" has no reading since {since}, so earlier days stand in'}
        if int(counts[row]) * step.value < DAY.value:
            held = f"only {duration_text(int(counts[row]) * step)} of readings" if counts[row] else "no reading"
            instead = "a typical day of the training stands in" if self._layout.typical_days else "its forecast is poor"
            text = f'"{name}" has {held} before {time_text(now)}, so {instead}; give two weeks or more'
            return {("short_history", name): text}
        if days := self._off_for(name, now):
            text = (
                f'"{name}" has given nothing for {days:.0f} days before {time_text(now)}, so its forecaster gives it a '
                f"chance of {100 * chance_of_staying_off(days):.0f} % to stay off. If only the meter is dead, leave "
                f"those readings empty in {column.table.name}"
            )
            return {("plant_off", name): text}
        return {}


class _Column:
    """One column of a table, as rates in the unit of a model's training."""

    def __init__(self, table: SeriesTable, name: str, layout: Layout) -> None:
        self.table, self.name = table, name
        self.factor = layout.unit_factor(table, name) * rate_factor(table.units.get(name), table.step / HOUR)
        self._start, self._step, self._length = table.start.value, table.step.value, len(table.frame)

    def rates(self) -> Floats:
        return self.table.readings(self.name) * self.factor

    def row(self, moment: pd.Timestamp) -> int:
        """Return how many rows have ended by a time."""
        return min(max((moment.value - self._start) // self._step, 0), self._length)

    def moment(self, row: int) -> int:
        return self._start + row * self._step

    def time_text(self, row: int) -> str:
        return time_text(pd.Timestamp(self.moment(row), tz="UTC").tz_convert(parse_zone(self.table.zone)))

    def rows(self, start: pd.Timestamp, stop: pd.Timestamp) -> range:
        """Return the rows that overlap a period. They may lie outside the table."""
        return range((start.value - self._start) // self._step, -((self._start - stop.value) // self._step))


class _KnownColumn(_Column):
    """A known input, with the stretches that were mended.

    Attributes
    ----------
    mended
        Its values in the table's unit, or None if they need no mending.
    """

    def __init__(self, table: SeriesTable, name: str, layout: Layout, scale: Scale, serves_wind: bool) -> None:
        super().__init__(table, name, layout)
        self._scale, self._layout = scale, layout
        self._stretches: list[Stretch] = []
        self._unfamiliar_rows: Ints = np.zeros(0, dtype=int)
        values = given = self.rates()
        self._is_gap = np.isnan(given)
        if name not in layout.holiday_columns:
            if name in table.checked:
                is_temperature = says(name, _TEMPERATURE_WORDS)
                values, self._stretches = mend(
                    values, table.step, scale, is_temperature=is_temperature, may_rest=serves_wind
                )
                self._unfamiliar_rows = np.flatnonzero(unfamiliar(values, table.step, scale))
            values = bridged(values, table.step)
        self.mended = None if np.array_equal(values, given, equal_nan=True) else values / self.factor

    def gap_warning(self, start: pd.Timestamp, stop: pd.Timestamp) -> str | None:
        """Return the sentence about the gaps in a period, if it has any that the model would notice."""
        rows = self.rows(start, stop)
        if rows.start >= 0 and rows.stop <= self._length and not self._is_gap[rows.start : rows.stop].any():
            return None
        step = max(self._layout.step, self.table.step)
        times = pd.date_range(start, stop, freq=step, inclusive="left")
        is_missing = np.isnan(self.table.rates(self.name, times, step))
        if not is_missing.any():
            return None
        is_open = is_missing
        if self.mended is not None:
            table = replace(self.table, frame=pd.DataFrame({self.name: self.mended}, self.table.frame.index))
            is_open = is_missing & np.isnan(table.rates(self.name, times, step))
        if is_open.any():
            return f'"{self.name}" has no value at {time_text(times[is_open.argmax()])}, so its forecaster does without'
        longest = duration_text(LONGEST_BRIDGE)
        return (
            f'"{self.name}" has no value at {time_text(times[is_missing.argmax()])}; gaps up to {longest} are bridged'
        )

    def value_warning(self, start: pd.Timestamp, stop: pd.Timestamp) -> str | None:
        """Return the sentence about the values that forecasts of a period read, if they are unlike the training's."""
        if not self._stretches and not len(self._unfamiliar_rows):
            return None
        read = self.rows(start - _KNOWN_HISTORY, stop)
        stretches = [one for one in self._stretches if one.first < read.stop and one.stop > read.start]
        odd = self._unfamiliar_rows[slice(*np.searchsorted(self._unfamiliar_rows, [self.row(start), self.row(stop)]))]
        if stretches:
            first, end, read_as = stretches[-1]
            done = f"it was taken to be {read_as}, and converted" if read_as else "its forecaster does without that"
            done += f". It has {len(stretches) - 1} more such stretches before" * (len(stretches) > 1)
            way_out = f"Correct {self.table.name}, or set check: false for that series if it is right"
        elif len(odd):
            first, end = int(odd[0]), int(odd[-1]) + 1
            done = "its forecaster has not learnt what that does"
            way_out = "Check its unit, or train on a period with such values"
        else:
            return None
        values = self.rates()[first:end]
        furthest = values[np.nanargmax(self._scale.distance(values))] / self.factor
        mean, deviation = self._scale.mean / self.factor, self._scale.deviation / self.factor
        return (
            f'"{self.name}" reaches {furthest:.6g} between {self.time_text(first)} and {self.time_text(end)}, against '
            f"{mean:.3g} ± {deviation:.3g} in training; {done}. {way_out}"
        )
