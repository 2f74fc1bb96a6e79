"""Moving a series by whole days on the local clock, to lay one year's prices over another year's readings."""

from dataclasses import replace

import numpy as np
import pandas as pd

from gridcore.base.arrays import Ints
from gridcore.base.clock import DAY, FIRST_YEAR, HOUR, LAST_YEAR, parse_zone, time_text
from gridcore.errors import DataError
from gridcore.series.findings import counted
from gridcore.series.table import SeriesTable
from gridcore.series.timestamps.zones import moments_on, on_clock

#: No clock changes by more than this.
_LARGEST_CHANGE = 2 * HOUR


def shifted(table: SeriesTable, days: int, default_zone: str | None = None) -> SeriesTable:
    """Return the table so many days later, with each reading at the clock time that it had.

    The clock is that of the table's zone or, if that is a fixed offset such as UTC, of `default_zone`. Steps that do
    not divide an hour cannot follow a clock's change, and move by days of 24 hours. Running totals become the energy
    of each step, since a meter's count no longer adds up once an hour is repeated or left out.
    """
    first_year, last_year = (time.year + days / 365.25 for time in (table.start, table.end))
    if first_year < FIRST_YEAR or last_year > LAST_YEAR:
        raise DataError(f"data.shift moves {table.name} outside the years {FIRST_YEAR} to {LAST_YEAR}; shorten it")
    zone = table.zone if parse_zone(table.zone).utcoffset(None) is None else default_zone or table.zone
    follows_clock = not HOUR % table.step
    step, count = table.step.value, len(table.frame)
    margin = _LARGEST_CHANGE.value // step if follows_clock else 0
    rows = np.arange(-margin, count + margin)
    moments = table.start.value + days * DAY.value + step * rows
    if follows_clock:
        rows = (_origins(moments, days, zone) - table.start.value) // step
    is_held = (rows >= 0) & (rows < count)
    if not is_held.any():
        raise DataError(f"data.shift moves all of {table.name} into an hour that the clock skips; choose another")
    span = slice(int(is_held.argmax()), len(rows) - int(is_held[::-1].argmax()))
    values = table.frame.to_numpy()[rows[span].clip(0, count - 1)]
    values[~is_held[span]] = np.nan
    index = pd.DatetimeIndex(moments[span].astype("M8[ns]"), tz="UTC", name="time").tz_convert(table.frame.index.tz)

    clock = f" by the clock of {zone}" if follows_clock else ""
    direction = "later" if days > 0 else "earlier"
    notes = [f"moved the stamps {counted(abs(days), 'day')} {direction}{clock}, to begin at {time_text(index[0])}"]
    used = len(np.unique(rows[is_held]))
    changes = {"used {} twice": int(is_held.sum()) - used, "left out {}": count - used}
    if done := [text.format(counted(number, "row")) for text, number in changes.items() if number]:
        notes.append(f"{' and '.join(done)} where the clock changes")
    if days % 7:
        notes.append("the shift is no whole number of weeks, so the weekdays change")
    frame = pd.DataFrame(values, index, table.frame.columns, copy=False)
    return replace(table, frame=frame, notes=(*table.notes, *notes), totals={})


def _origins(moments: Ints, days: int, zone: str) -> Ints:
    """Return the moments at which the zone's clock showed the same time so many days before, in nanoseconds of UTC.

    Of an hour that it showed twice, the first is taken, unless it shows it for the second time now too. For an hour
    that it skipped, the hour before is taken.
    """
    clock_times = on_clock(moments, zone)
    is_repeat = moments != moments_on(clock_times, zone)[0]
    earlier = clock_times - days * DAY.value
    first, last = moments_on(earlier, zone)
    origins = np.where(is_repeat, last, first)
    if (is_skipped := origins == pd.NaT.value).any():
        # On the offset that holds after the change, a skipped time falls just before it.
        day_after = earlier[is_skipped] + DAY.value
        origins[is_skipped] = earlier[is_skipped] - (on_clock(day_after, zone) - day_after)
    return origins
