"""The `data.*` keys of a config, which say where a time series is and how to read it."""

import codecs
import re
from collections.abc import Mapping
from pathlib import PurePath
from typing import Annotated, Any, Literal

import pandas as pd
from pydantic import BeforeValidator, Field, StrictBool, field_validator

from gridcore.base.clock import DAY, FIRST_YEAR, LAST_YEAR, duration_text
from gridcore.base.day_types import Holidays
from gridcore.base.settings import ColumnName, ColumnNames, Duration, Name, Number, OneOrMore, Settings, Zone
from gridcore.io.bundled import PREFIX

Kind = Literal["pv", "wind", "load", "price"]

_FORM_KEYS = {"timezone", "stamps", "dayfirst", "decimal", "encoding", "missing", "duplicates", "time", "sheet"}
_FORM_KEYS |= {"bad_rows", "check", "sums"}
#: A year is 52 weeks, so that a shift keeps the weekdays.
_DAYS_IN = {"y": 364, "year": 364, "w": 7, "week": 7, "d": 1, "day": 1}


def _days_of(shift: str) -> int:
    """Return the days of a shift such as "2y", "-3w" or "1y1w"."""
    text, part = shift.lower().replace(" ", ""), r"([0-9]{1,6})(?:(year|week|day)s?|([ywd]))"
    if text != "0" and not re.fullmatch(f"[+-]?(?:{part})+", text):
        raise ValueError(
            f'"{shift}" is not a whole number of years, weeks or days; write it like 2y, 3w or -1d. '
            "For stamps that are off by hours, set timezone or stamps"
        )
    days = sum(int(count) * _DAYS_IN[word or letter] for count, word, letter in re.findall(part, text))
    return -days if text.startswith("-") else days


class Source(Settings):
    """Where a time series comes from, and what its file does not say about itself.

    The reader infers the keys on a file's form that are left out, and notes what it assumed. docs/series.md has each
    key's default.
    """

    #: A file, a glob of files, or a bundled file such as `bundled:rts_gmlc.parquet`.
    path: Name | None = None
    #: A table in place of `path`, for callers in Python.
    frame: pd.DataFrame | None = Field(None, exclude=True)
    #: The columns to forecast.
    targets: ColumnNames = ()
    #: The columns that are available ahead of their time, such as weather forecasts.
    known: ColumnNames = ()
    #: What the targets measure.
    kind: Kind | None = None
    holidays: Holidays = ()
    #: The site's latitude and longitude, in degrees.
    coordinates: tuple[Annotated[float, Field(ge=-90, le=90)], Annotated[float, Field(ge=-180, le=180)]] | None = None
    timezone: Zone | None = None
    #: Whether a timestamp marks the start or the end of its interval.
    stamps: Literal["start", "end"] | None = None
    #: Whether a date such as 01/02/2024 has the day first.
    dayfirst: bool | None = None
    #: The unit of each column, such as kWh or EUR/MWh.
    units: dict[ColumnName, str] = {}  # noqa: RUF012
    #: The columns that are running meter totals.
    totals: ColumnNames | None = None
    #: Further columns, each as the factors of the columns that it adds up.
    sums: dict[ColumnName, Annotated[dict[ColumnName, Number], Field(min_length=1)]] | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    #: Further words or codes that stand for a missing reading, such as -9999.
    missing: Annotated[tuple[Annotated[str, BeforeValidator(str)], ...], OneOrMore] | None = None
    #: Which reading to keep where one time has two different values.
    duplicates: Literal["first", "last"] | None = None
    #: What a row that cannot be read or placed leads to. By default an error, except in a live call.
    bad_rows: Literal["refuse", "skip"] | None = None
    #: Whether readings are checked for spikes, stuck and dead stretches and changes of unit, or in which columns.
    check: StrictBool | ColumnNames | None = None
    #: The step into which readings are averaged, and energies added up.
    step: Duration | None = None
    #: The name of the column of times.
    time: Name | None = None
    #: The name of the worksheet in a workbook.
    sheet: Name | None = None
    #: The calendar year in which a typical year is placed.
    year: Annotated[int, Field(ge=FIRST_YEAR, le=LAST_YEAR)] | None = None
    #: How much later the stamps are moved on the local clock, in years of 52 weeks, weeks or days, such as "2y".
    shift: Annotated[str, BeforeValidator(str)] | None = None

    @classmethod
    def expand(cls, value: Any) -> Any:
        if isinstance(value, str | PurePath | pd.DataFrame | pd.Series):
            value = {"path": value}
        if not isinstance(value, Mapping):
            return value
        keys = dict(value)
        if isinstance(keys.get("path"), PurePath):
            keys["path"] = str(keys["path"])
        elif isinstance(keys.get("path"), pd.DataFrame | pd.Series):
            keys["frame"] = keys.pop("path")
        if isinstance(series := keys.get("frame"), pd.Series):
            keys["frame"] = series.to_frame("value" if series.name is None else series.name)
        return keys

    @field_validator("encoding")
    @classmethod
    def _is_text_encoding(cls, name: str) -> str:
        try:
            b"0000".decode(name, errors="ignore")
        except (LookupError, ValueError):
            raise ValueError(f'"{name}" is not an encoding; use one like utf-8, cp1250 or gbk') from None
        return codecs.lookup(name).name

    @field_validator("step")
    @classmethod
    def _divides_a_day(cls, step: pd.Timedelta) -> pd.Timedelta:
        if step < pd.Timedelta(seconds=1) or DAY % step:
            raise ValueError("must be at least 1s and divide a day")
        return step

    @field_validator("shift")
    @classmethod
    def _is_whole_days(cls, shift: str) -> str:
        _days_of(shift)
        return shift

    @property
    def shift_days(self) -> int:
        """`shift` in days. It is negative for earlier."""
        return _days_of(self.shift or "0")

    @property
    def is_bundled(self) -> bool:
        return (self.path or "").startswith(PREFIX)

    @property
    def form(self) -> dict[str, Any]:
        """The keys that say how the file is written. A checkpoint keeps them for the next file of that kind."""
        keys = self.model_dump(mode="json", include=_FORM_KEYS, exclude_none=True)
        keys |= {"step": duration_text(self.step)} if self.step else {}
        return keys | ({"path": self.path} if self.is_bundled else {})
