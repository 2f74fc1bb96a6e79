"""The grid's `meter`: the billing periods so far, as the user's export of the measured import has them."""

import datetime as dt

import numpy as np
import pandas as pd

from gridcore.base.arrays import Bools, Floats
from gridcore.base.clock import HOUR, duration_text, midnight, steps_between, time_text
from gridcore.cases.case import Case
from gridcore.devices import GridState, Renewable
from gridcore.devices.billing import Flows
from gridcore.devices.state import PlantState
from gridcore.profiles.billing_periods import month_count
from gridcore.series.screening import SUSPECT_READINGS, Screening, without

#: The flag of a result whose billing periods so far lack readings.
METER_INCOMPLETE = "meter_incomplete"
#: Up to so much time without readings needs no warning.
_LONGEST_UNNAMED = 2 * HOUR


class Meter:
    """The readings of a case's `meter`, without those that are suspect at the time `known_at` or as they arrive.

    Powers are in the case's unit and positive for import. Each method's `now` is the time by which readings count.
    """

    def __init__(self, case: Case, known_at: pd.Timestamp | None) -> None:
        assert case.grid is not None and case.grid[1].meter is not None
        self._case, (self._name, self._grid), self._column = case, case.grid, case.grid[1].meter
        self._table = table = case.table_of(self._column)
        self._delay = case.delay_of(self._column)
        self._screening = None
        if self._column in table.checked:
            self._screening = Screening(table, self._column, known_at and known_at - self._delay)
            self._table = without(table, {self._column: self._screening})
        self._span = table.span(self._column) if table.frame[self._column].notna().any() else (table.start,) * 2

    def spans(self, times: pd.DatetimeIndex, now: pd.Timestamp) -> Bools:
        """Return for consecutive steps whether they are within the export, and their readings can have arrived."""
        return self._is_due(times, now) & (times >= self._span[0]) & (times + self._case.step <= self._span[1])

    def _is_due(self, times: pd.DatetimeIndex, now: pd.Timestamp) -> Bools:
        return self._table.available_at(times, self._case.step) + self._delay.value <= now.value

    def imports(self, times: pd.DatetimeIndex, now: pd.Timestamp) -> Floats:
        """Return the import in consecutive steps, with NaN where there is no reading to go by."""
        rates = self._table.rates(self._column, times, self._case.step)
        return np.where(self._is_due(times, now), self._case.gains[self._name, "meter"] * rates, np.nan)

    def state_at(self, time: pd.Timestamp, now: pd.Timestamp, state: PlantState) -> PlantState:
        """Return a plant's state at a time, with the grid's from the readings before then as far as they reach."""
        times = self._steps_before(time)
        stored, flows = GridState.of(state, self._name), self._flows(times, np.nan_to_num(self.imports(times, now)))
        return {**state, self._name: self._case.billing.metered(stored, flows, self.spans(times, now))}

    def warnings(self, time: pd.Timestamp, now: pd.Timestamp) -> dict[str, str]:
        """Return by flag what the readings lack of the billing periods up to a time."""
        case, times = self._case, self._steps_before(time)
        imports = self.imports(times, now)
        counts = case.billing.counted_steps(self._flows(times, imports)) & self._is_due(times, now)
        texts = []
        if (lacking := counts & np.isnan(imports)).sum() * case.step > _LONGEST_UNNAMED:
            texts.append(
                f"has no reading for {duration_text(int(lacking.sum()) * case.step)} of the billing periods so far, "
                f"first at {time_text(times[lacking.argmax()])}; that time counts as without any flow"
            )
        for key in ("buy_price", "sell_price") if self._grid.netting else ():
            column = self._grid.signals[key].column
            if column and np.isnan(case.table_of(column).rates(column, times, case.step)[counts]).any():
                texts.append(f'is netted at a {key} that "{column}" lacks for some steps, where its mean stands in')
        if self._grid.netting and case.devices_of(Renewable) and not (self._table.readings(self._column) < 0).any():
            texts.append("is never negative, so netting sees no export; make it with sums, as import less export")
        return {METER_INCOMPLETE: f'the meter "{self._column}" {", and it ".join(texts)}'} if texts else {}

    def suspects(self, time: pd.Timestamp) -> dict[tuple[str, str], str]:
        """Return by flag and column the warning about the readings before a time that are left out."""
        if self._screening and (found := self._screening.suspects(self._start(time), time)):
            return {(SUSPECT_READINGS, self._column): self._screening.warning(found, "the bill so far leaves that out")}
        return {}

    def _start(self, time: pd.Timestamp) -> pd.Timestamp:
        """Return the start of the earliest month that can bear on the bill at a time."""
        last = self._case.local_time(time - self._case.step)
        year, month = divmod(month_count(100 * last.year + last.month) - self._case.billing.months_back, 12)
        return midnight(dt.date(year, month + 1, 1), self._case.timezone)

    def _steps_before(self, time: pd.Timestamp) -> pd.DatetimeIndex:
        step, time = self._case.step, self._case.local_time(time)
        return steps_between(time - (time - self._start(time)) // step * step, time, step)

    def _flows(self, times: pd.DatetimeIndex, imports: Floats) -> Flows:
        values = self._grid.timetable(times, self._case.step)
        if self._grid.netting:
            values |= {key: self._prices(key, times) for key in ("buy_price", "sell_price")}
        return Flows(imports, values, (100 * times.year + times.month).to_numpy())

    def _prices(self, key: str, times: pd.DatetimeIndex) -> Floats:
        """Return one of the grid's prices. Where its column has no value, the mean of its others stands in."""
        case, signal = self._case, self._grid.signals[key]
        prices = signal.offset(times, case.step)
        if signal.column is None:
            return prices
        table = case.table_of(signal.column)
        rates = table.rates(signal.column, times, case.step)
        known = rates[~np.isnan(rates)]
        return prices + case.gains[self._name, key] * np.nan_to_num(rates, nan=known.mean() if len(known) else 0.0)
