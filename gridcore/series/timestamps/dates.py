"""Parsing one column of timestamps, whether typed, numeric or written as text, into days and times of day."""

import datetime as dt
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from gridcore.base.arrays import Bools, Floats, Ints
from gridcore.base.clock import DAY, FIRST_YEAR, LAST_YEAR
from gridcore.errors import DataError
from gridcore.series.findings import Findings, UndecidedError
from gridcore.series.sheets.cells import SECOND, STAMP, DateFields, clock_nanoseconds, date_fields
from gridcore.series.sheets.numbers import plain_numbers
from gridcore.series.sheets.sheet import Column, Sheet
from gridcore.series.timestamps.zones import offset_minutes

_SPREADSHEET_EPOCH = 25569  # 1970-01-01 as a spreadsheet counts days
_ZEROED = bytes.maketrans(b"123456789", b"0" * 9)


@dataclass(frozen=True, eq=False)
class Dates:
    """The parts of a column's timestamps. Each array has an entry for every row of the sheet."""

    #: Whether the row has a timestamp. The other arrays mean nothing where it has none.
    valid: Bools
    #: It is 0 where the file names no year.
    year: Ints
    month: Ints
    day: Ints
    #: The time of day, in nanoseconds since midnight.
    clock: Ints
    #: Minutes ahead of UTC, where the file says so.
    offset: Floats | None = None
    #: A zone that the column's type names.
    zone: str | None = None
    #: Whether the cells name whole intervals, such as 00:00-00:15. The time is then the start.
    is_range: bool = False
    #: Whether the dates are written with dots, as in 31.01.2024.
    dotted: bool = False


def read_dates(sheet: Sheet, column: Column, findings: Findings) -> Dates | None:
    """Return a column's timestamps, or None if it holds numbers that cannot be dates."""
    if pa.types.is_timestamp(column.cells.type):
        return _typed(column)
    if column.kind == "number":
        return _numeric(plain_numbers(column), findings)
    return _written(sheet, column, findings)


def read_clocks(column: Column) -> Dates:
    """Return the times of day in a column without dates."""
    texts = pc.replace_substring_regex(column.texts, r"^(?:1899-12-3\d|1900-01-01|1970-01-01)[ T]", "")
    texts = pc.replace_substring_regex(texts, r"^(\d\d?)(?:\.(\d\d))?( ?[-–] ?\d.*)?$", r"\1:\2\3")
    parts = _parts(pc.replace_substring_regex(texts, r"^(\d\d?):( |-|–|$)", r"\1:00\2"))
    clock, offset, is_range = _times_of_day(parts)
    no_date = np.zeros(len(clock), dtype=int)
    valid = (clock >= 0) & _is_filled(parts["clock"]) & ~_is_filled(parts["date"])
    return Dates(valid, year=no_date, month=no_date, day=no_date, clock=clock, offset=offset, is_range=is_range)


def _of_moments(moments: np.ndarray, valid: Bools, offset: Floats | None, zone: str | None = None) -> Dates:
    days, months = moments.astype("M8[D]"), moments.astype("M8[M]")
    months_since_1970 = months.astype(int)
    return Dates(
        valid,
        year=months_since_1970 // 12 + 1970,
        month=months_since_1970 % 12 + 1,
        day=(days - months).astype(int) + 1,
        clock=(moments - days).astype("m8[ns]").astype(int),
        offset=offset,
        zone=zone,
    )


def _typed(column: Column) -> Dates:
    zone = column.cells.type.tz
    moments = np.array(column.cells.cast(pa.timestamp(column.cells.type.unit)))
    return _of_moments(moments, ~np.isnat(moments), np.zeros(len(moments)) if zone else None, zone)


def _numeric(numbers: Floats, findings: Findings) -> Dates | None:
    """Read numbers as digits like 20240131, as a spreadsheet's day numbers or as Unix time, or return None."""
    valid = np.isfinite(numbers)
    if not valid.any():
        return None
    typical = float(np.median(numbers[valid]))
    numbers = np.where(valid, numbers, typical)
    for digits in (0, 2, 4, 6):  # 20240131, and that with hours, minutes and seconds
        if FIRST_YEAR < typical / 10 ** (4 + digits) < LAST_YEAR:
            date, time = np.divmod(numbers.clip(0, 1e15).astype(int), 10**digits)
            time = time * 10 ** (6 - digits)
            hour, minute, second = time // 10000, time // 100 % 100, time % 100
            month, day = date // 100 % 100, date % 100
            possible = (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31) & (hour <= 24) & (minute < 60)
            if (possible & (numbers % 1 == 0)).mean() > 0.9:
                clock = (3600 * hour + 60 * minute + second) * SECOND
                return Dates(valid & (hour <= 24) & (minute < 60), date // 10000, month, day, clock)
    if 20_000 < typical < 80_000:
        findings.note("took the times as a spreadsheet's day numbers")
        seconds, offset = (numbers - _SPREADSHEET_EPOCH) * 86400, None
    elif scales := [scale for scale in (1, 1e3, 1e6, 1e9) if 1e8 < typical / scale < 5e9]:
        findings.note("took the times as counts from 1970 in UTC")
        seconds, offset = numbers / scales[0], np.zeros(len(numbers))
    else:
        return None
    return _of_moments(seconds.clip(-1e12, 1e12).round().astype(int).astype("M8[s]"), valid, offset)


def _parts(texts: pa.Array) -> dict[str, pa.DictionaryArray]:
    """Return each group of `STAMP` for every text. It is empty where a text does not match.

    The match depends only on where the digits stand, so each arrangement of digits is matched once, which is fast.
    """
    validity, offsets, characters = texts.buffers()
    zeroed = pa.py_buffer(characters.to_pybytes().translate(_ZEROED) if characters else b"")
    shapes = pa.Array.from_buffers(
        texts.type, len(texts), [validity, offsets, zeroed], offset=texts.offset
    ).dictionary_encode()
    matches = [re.match(STAMP, shape[:200]) for shape in shapes.dictionary.to_pylist()]
    shape_of_row, parts = np.array(shapes.indices), {}
    for key in ("date", "clock", "zone", "rest"):
        spans, codes = np.unique(
            [match.span(key) if match else (-1, -1) for match in matches], axis=0, return_inverse=True
        )
        codes = codes.ravel()[shape_of_row]
        pieces = [
            pc.utf8_slice_codeunits(texts.filter(codes == code), start, start + 1 if key == "rest" else stop)
            if start >= 0
            else pa.repeat("", int((codes == code).sum()))
            for code, (start, stop) in enumerate(spans.tolist())
        ]
        parts[key] = pa.concat_arrays(pieces).dictionary_encode()
        if len(pieces) > 1:
            parts[key] = parts[key].take(np.argsort(np.argsort(codes, kind="stable"), kind="stable"))
    return parts


def _is_filled(part: pa.DictionaryArray) -> Bools:
    return np.array(pc.not_equal(part.dictionary, ""))[np.array(part.indices)]


def _times_of_day(parts: dict[str, pa.DictionaryArray]) -> tuple[Ints, Floats | None, bool]:
    """Return each row's time of day or -1, its offset, and whether the rows are ranges."""
    times = [clock_nanoseconds(text) for text in parts["clock"].dictionary.to_pylist()]
    clock = np.array([-1 if time is None else time for time in times], dtype=int)[np.array(parts["clock"].indices)]
    zones = parts["zone"].dictionary.to_pylist()
    # "00:00-01:00" ends a range if that end moves on from row to row, and is an offset otherwise.
    if sum(zone.startswith("-") for zone in zones) > 2:
        return clock, None, True
    offsets = np.array([offset_minutes(zone) for zone in zones], dtype=float)[np.array(parts["zone"].indices)]
    # Some portals name the zone only in the rows around a change of the clock.
    is_annotation = all(re.fullmatch(r"\(?[A-Z]{3,4}\)?|", zone) for zone in zones) and np.isnan(offsets).mean() > 0.5
    stated = None if is_annotation or np.isnan(offsets).all() else offsets
    return clock, stated, bool(_is_filled(parts["rest"]).mean() > 0.5)


def _written(sheet: Sheet, column: Column, findings: Findings) -> Dates:
    parts = _parts(column.texts)
    clock, offset, is_range = _times_of_day(parts)
    codes = np.array(parts["date"].indices)
    fields = [date_fields(text) if text else None for text in parts["date"].dictionary.to_pylist()]
    valid = np.array([date is not None for date in fields])[codes] & (clock >= 0)
    if (timed := _is_filled(parts["clock"])).mean() > 0.5:
        valid &= timed | ~_is_filled(parts["rest"])  # a range of days heads a total
    given = [date or DateFields(None, 1, 1, True) for date in fields]
    year = np.array([-1 if date.year is None else date.year for date in given])
    month = np.array([date.month for date in given])
    day = np.array([date.day for date in given])
    unordered = np.array([not date.ordered for date in given])
    dotted = any(date.dotted for date in given)
    if unordered.any():
        if _is_year_first(year[unordered], month[unordered], day[unordered]):
            findings.note("took the first two digits of each date as its year")
            year, month, day = np.where(unordered, (month, day, year), (year, month, day))
        elif _is_day_first(sheet, column, given, codes, findings):
            month, day = np.where(unordered, (day, month), (month, day))
    year = np.select([year < 0, year < 70, year < 100], [0, year + 2000, year + 1900], year)
    return Dates(valid, year[codes], month[codes], day[codes], clock, offset=offset, is_range=is_range, dotted=dotted)


def _is_year_first(last: Ints, first: Ints, middle: Ints) -> bool:
    """Return whether dates like 25-01-15 lie far closer together with the year first than with the year last."""
    if not ((last >= 1) & (last <= 31) & (middle <= 12)).all() or len(last) < 2:
        return False
    return bool(np.ptp(372 * first + 31 * middle + last) < 3 * len(last) and np.ptp(last) > np.ptp(first))


def _is_day_first(sheet: Sheet, column: Column, fields: Sequence[DateFields], codes: Ints, findings: Findings) -> bool:
    """Return whether dates have the day before the month.

    A number above 12 decides it. Failing that, `data.dayfirst` does, then an earlier file, and then dots in the dates.
    """

    def first_row(chosen: Sequence[bool]) -> int | None:
        rows = np.flatnonzero(np.array(chosen)[codes])
        return int(rows[0]) if len(rows) else None

    day_first = first_row([not date.ordered and date.month > 12 >= date.day for date in fields])
    month_first = first_row([not date.ordered and date.day > 12 >= date.month for date in fields])
    stated = findings.source.dayfirst
    if day_first is not None and month_first is not None:
        raise DataError(
            f'{sheet.place(day_first)}: "{column.text(day_first)}" has the day first, but "{column.text(month_first)}" '
            f"in line {sheet.lines[month_first]} has the month first; export the file again with one order"
        )
    if (shown := day_first if day_first is not None else month_first) is not None:
        if stated not in (None, day_first is not None):
            raise DataError(
                f'{sheet.place(shown)}: "{column.text(shown)}" contradicts data.dayfirst={str(stated).lower()}'
            )
        findings.dayfirst = day_first is not None
        return findings.dayfirst
    if (settled := findings.dayfirst if stated is None else stated) is not None:
        return settled
    unclear = first_row([not date.ordered and date.day != date.month for date in fields])
    if unclear is not None and not any(date.dotted for date in fields):
        raise UndecidedError(
            f'{sheet.place(unclear)}: "{column.text(unclear)}" may have the day or the month first, and no day in '
            "the file is above 12; set data.dayfirst=true or data.dayfirst=false"
        )
    if unclear is not None:
        findings.note("assumed data.dayfirst=true, as is the rule for dates with dots")
    return True


def midnights(sheet: Sheet, column: Column, dates: Dates, findings: Findings) -> tuple[Ints, Bools, bool]:
    """Return each row's local midnight in nanoseconds since 1970, whether it has one, and whether it is a typical year.

    A typical year names no year, or takes its months from different years. It is placed in one calendar year.
    """
    rows = np.flatnonzero(dates.valid)
    year, month, day = (part[rows].astype(int) for part in (dates.year, dates.month, dates.day))
    typical = not year.any() or _mixes_years(year, month, day)
    if typical:
        has_leap_day = bool(((month == 2) & (day == 29)).any())
        chosen = findings.source.year or (2024 if has_leap_day else 2023)
        kind = "its months are from different years" if year.any() else "it names no year"
        if findings.source.year is None:
            findings.note(f"assumed data.year={chosen}, since {kind}")
        into_january, back_to_december = np.diff(month) == -11, np.diff(month) == 11
        turns = np.cumsum(np.append(0, into_january.astype(int) - back_to_december))
        year = chosen + turns - turns.min()
    elif findings.source.year is not None:
        raise DataError(f"{sheet.name} names its own years, so data.year does not apply; it is for typical years")
    if (outside := (year < FIRST_YEAR) | (year > LAST_YEAR)).any():
        row = rows[outside.argmax()]
        fault = f'{sheet.place(row)}: "{column.text(row)}" lies outside the years {FIRST_YEAR} to {LAST_YEAR}'
        findings.bad_rows(fault, "correct or delete that row", int(outside.sum()), len(rows))
        rows, year, month, day = (part[~outside] for part in (rows, year, month, day))
    months = ((year - 1970) * 12 + month - 1).astype("M8[M]")
    days = months.astype("M8[D]") + (day - 1)
    if (impossible := (month < 1) | (month > 12) | (days.astype("M8[M]") != months)).any():
        at = impossible.argmax()
        fault = f"{sheet.place(rows[at])}: the calendar has no day {day[at]} in month {month[at]} of {year[at]}"
        findings.bad_rows(fault, "", int(impossible.sum()), len(rows))
        rows, days = rows[~impossible], days[~impossible]
    result, is_dated = np.zeros(len(dates.valid), dtype=int), np.zeros(len(dates.valid), dtype=bool)
    result[rows], is_dated[rows] = days.astype(int) * DAY.value, True
    return result, is_dated, typical


def _mixes_years(year: Ints, month: Ints, day: Ints) -> bool:
    """Return whether consecutive whole months come from different years, as in a typical meteorological year."""
    is_new_year = (np.diff(year) == 1) & (np.diff(month) == -11)
    changes = np.flatnonzero((np.diff(year) != 0) & ~is_new_year)
    if not len(changes) or (len(changes) == 1 and year[changes[0] + 1] > year[changes[0]]):  # that is a gap
        return False
    progress = np.diff(31 * month + day) % 372  # an end stamp may put the last row into January
    in_order = bool((progress <= 5).all() and progress.sum() <= 372 and day[0] == 1 and (len(year) - changes[0] > 20))
    return in_order and bool((day[changes + 1] == 1).all() and np.diff(month[changes[:-1]]).all())


def date_of(nanoseconds: int) -> dt.date:
    return pd.Timestamp(nanoseconds).date()
