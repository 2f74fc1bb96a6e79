"""The base class and the value types of everything that a user configures, and the messages for invalid values."""

import unicodedata
from collections.abc import Mapping
from pathlib import PurePath
from typing import Annotated, Any, TypeVar

import pandas as pd
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    ValidationError,
    model_validator,
)

from gridcore.base.clock import parse_duration, parse_zone
from gridcore.errors import GridaheadError, SettingsError, suggestion


def _no_boolean(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError(f"must be a number, not {str(value).lower()}")
    return value


def _as_name(value: object) -> object:
    return str(value) if isinstance(value, int) and not isinstance(value, bool) else value


def _as_list(value: object) -> object:
    return [value] if isinstance(value, str | int | float | Mapping | PurePath | pd.DataFrame | pd.Series) else value


def _known_zone(name: str) -> str:
    parse_zone(name)
    return name


#: Lets a single value stand for a list of one.
OneOrMore = BeforeValidator(_as_list)
Number = Annotated[float, BeforeValidator(_no_boolean), Field(allow_inf_nan=False)]
NonNegative = Annotated[Number, Field(ge=0)]
Positive = Annotated[Number, Field(gt=0)]
Share = Annotated[Number, Field(ge=0, le=1)]
PositiveShare = Annotated[Number, Field(gt=0, le=1)]
#: A non-negative bound which, unlike a `Number`, may be infinite.
Limit = Annotated[float, BeforeValidator(_no_boolean), Field(ge=0)]
Whole = Annotated[int, BeforeValidator(_no_boolean)]
Count = Annotated[int, BeforeValidator(_no_boolean), Field(ge=1)]
Seed = Annotated[int, BeforeValidator(_no_boolean), Field(ge=0, lt=2**63)]
Name = Annotated[str, BeforeValidator(_as_name), Field(min_length=1)]
Names = Annotated[tuple[Name, ...], OneOrMore]
#: A name in Unicode's composed form, since an accent can be typed in two ways that look the same.
ColumnName = Annotated[Name, AfterValidator(lambda name: unicodedata.normalize("NFC", name))]
ColumnNames = Annotated[tuple[ColumnName, ...], OneOrMore]
Duration = Annotated[pd.Timedelta, PlainValidator(parse_duration)]
Zone = Annotated[str, AfterValidator(_known_zone)]


class Settings(BaseModel):
    """A frozen set of options. Unknown keys are errors, and an empty value counts as omitted."""

    model_config = ConfigDict(extra="forbid", frozen=True, arbitrary_types_allowed=True)

    @classmethod
    def expand(cls, value: Any) -> Any:
        """Return the mapping of keys that a short form stands for. Subclasses that have a short form override this."""
        return value

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, value: Any) -> Any:
        value = cls.expand(value)
        if not isinstance(value, Mapping):
            return value
        keys = [field.alias or name for name, field in cls.model_fields.items()]
        if unknown := [key for key in value if key not in keys]:
            raise ValueError("; ".join(f'unknown key "{key}"; {suggestion(key, keys)}' for key in unknown))
        return {key: item for key, item in value.items() if item is not None}


SettingsT = TypeVar("SettingsT", bound=Settings)


def validated(
    kind: type[SettingsT], value: Any, place: str = "", error: type[GridaheadError] = SettingsError
) -> SettingsT:
    """Return `value` as `kind`, or raise `error` with a line for each fault, its key prefixed by `place`."""
    try:
        return kind.model_validate({} if value is None else value)
    except ValidationError as faults:
        raise error("\n".join(_describe(fault, place) for fault in faults.errors()[:10])) from None


def _describe(fault: Mapping[str, Any], place: str) -> str:
    key = ".".join(str(part) for part in (place, *fault["loc"]) if part != "")
    if fault["type"] == "missing":
        return f"{key} is required"
    if fault["type"] == "value_error":
        message = fault["msg"].removeprefix("Value error, ")
    else:
        wanted = "must be a mapping of keys" if fault["type"] == "model_type" else fault["msg"]
        message = f"{wanted.replace('Input should', 'must')}, not {fault['input']!r:.60}"
    return f"{key}: {message}" if key else message
