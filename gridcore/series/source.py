"""The `data.*` keys: where a series is, and what its file does not say."""

import codecs
from collections.abc import Mapping
from pathlib import PurePath
from typing import Annotated, Any, Literal

import pandas as pd
from pydantic import BeforeValidator, Field, field_validator

from gridcore.base.clock import DAY, FIRST_YEAR, LAST_YEAR, duration_text
from gridcore.base.day_types import Holidays
from gridcore.base.settings import ColumnName, ColumnNames, Duration, Name, OneOrMore, Settings, Zone
from gridcore.io.bundled import PREFIX

Kind = Literal["pv", "wind", "load", "price"]

_FORM_KEYS = {"timezone", "stamps", "dayfirst", "decimal", "encoding", "missing", "duplicates", "time", "sheet"}


class Source(Settings):
    path: Name | None = None
    #: In place of `path`, for callers in Python.
    frame: pd.DataFrame | None = Field(None, exclude=True)
    targets: ColumnNames = ()
    known: ColumnNames = ()
    kind: Kind | None = None
    holidays: Holidays = ()
    #: Latitude and longitude.
    coordinates: tuple[Annotated[float, Field(ge=-90, le=90)], Annotated[float, Field(ge=-180, le=180)]] | None = None
    timezone: Zone | None = None
    stamps: Literal["start", "end"] | None = None
    dayfirst: bool | None = None
    units: dict[ColumnName, str] = {}  # noqa: RUF012
    totals: ColumnNames | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    missing: Annotated[tuple[Annotated[str, BeforeValidator(str)], ...], OneOrMore] | None = None
    duplicates: Literal["first", "last"] | None = None
    step: Duration | None = None
    time: Name | None = None
    sheet: Name | None = None
    year: Annotated[int, Field(ge=FIRST_YEAR, le=LAST_YEAR)] | None = None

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

    @property
    def is_bundled(self) -> bool:
        return (self.path or "").startswith(PREFIX)

    @property
    def form(self) -> dict[str, Any]:
        """The keys that say how the file is written. A checkpoint keeps them for the next file of that kind."""
        keys = self.model_dump(mode="json", include=_FORM_KEYS, exclude_none=True)
        keys |= {"step": duration_text(self.step)} if self.step else {}
        return keys | ({"path": self.path} if self.is_bundled else {})
