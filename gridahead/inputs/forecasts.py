"""Opening the `forecast` argument of a verb: a word such as "perfect", or forecasts that were made elsewhere."""

import logging
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol, TypeAlias

import numpy as np
import pandas as pd

from gridahead.inputs.loading import HasTable
from gridcore.base.settings import validated
from gridcore.cases.case import Case
from gridcore.errors import DataError, SettingsError, suggestion
from gridcore.series import Source
from gridcore.uncertainty.forecast_file import Tables, read_forecast
from gridcore.uncertainty.outside import OutsideForecast

log = logging.getLogger("gridahead")

#: The keys of `forecast` as a mapping. All but `model` are those of `data`.
_KEYS = (
    *("path", "model", "timezone", "stamps", "step", "units", "duplicates"),
    *("dayfirst", "decimal", "encoding", "missing", "sheet"),
)


class TimeSeries(Protocol):
    """A series of Darts."""

    def to_dataframe(self, *, suppress_warnings: bool) -> Any: ...


#: "perfect" or "naive"; a file, a DataFrame, a result of `forecast` or a series of Darts; a list of those; or a
#: mapping with one of them as its `path`, and keys on how to read it.
ForecastLike: TypeAlias = str | Path | pd.DataFrame | HasTable | TimeSeries | Sequence[Any] | Mapping[str, Any]


def split_forecast(forecast: ForecastLike | None, key: str = "forecast") -> tuple[str | None, ForecastLike | None]:
    """Return the word that `forecast` is, or else its tables. The other is None. `key` is its name in messages.

    A text is a word unless it looks like a path or names a file, so that a misspelt word is not taken for a file.
    """
    if forecast is None:
        return None, None
    if isinstance(forecast, str):
        is_word = re.fullmatch(r"[\w -]{0,100}", forecast) is not None
        if forecast in ("perfect", "naive") or (is_word and not Path(forecast).is_file()):
            return forecast, None
    tables, _ = _tables_and_keys(forecast, key)
    if not tables:
        raise SettingsError(f"{key}: the list is empty")
    return None, forecast


def open_forecast(forecast: ForecastLike | OutsideForecast | None, case: Case) -> OutsideForecast | None:
    """Read the tables that `split_forecast` returned, unless they are read already, and log what was assumed."""
    if forecast is None or isinstance(forecast, OutsideForecast):
        return forecast
    items, keys = _tables_and_keys(forecast, "forecast")
    model = keys.pop("model", None)
    paths = [str(item) for item in items if isinstance(item, str | Path)]
    tables = [Tables(validated(Source, {**keys, "path": path}, "forecast")) for path in paths]
    # A backtest of another library can give thousands of small tables. Those that are alike are read as one.
    alike: dict[tuple[Any, ...], list[pd.DataFrame]] = {}
    for frame in (_frame(item) for item in items if not isinstance(item, str | Path)):
        alike.setdefault((*frame.columns, *frame.index.names, str(frame.index.dtype)), []).append(frame)
    for frames in alike.values():
        parts = np.arange(len(frames)).repeat([len(frame) for frame in frames])
        tables.append(Tables(validated(Source, {**keys, "frame": pd.concat(frames)}, "forecast"), parts))
    name = paths[0] if len(paths) == len(items) == 1 else "the forecast table"
    try:
        outside = read_forecast(name, tables, case, None if model is None else str(model))
    except DataError as error:
        raise DataError(_with_its_keys(str(error))) from None
    for note in outside.notes:
        log.info("%s: %s", name, _with_its_keys(note))
    return outside


def _with_its_keys(text: str) -> str:
    """Return a message of the reader with `forecast.decimal` for `data.decimal`, and so on."""
    return re.sub(rf"(?<![\w/.-])data\.({'|'.join(_KEYS)})\b", r"forecast.\1", text)


def _tables_and_keys(forecast: Any, key: str) -> tuple[list[Any], dict[str, Any]]:
    """Return the tables of a `forecast` as a flat list, and the keys on how to read them."""
    keys = dict(forecast) if isinstance(forecast, Mapping) else {"path": forecast}
    if unknown := [str(name) for name in keys if name not in _KEYS]:
        raise SettingsError(f'{key}: unknown key "{unknown[0]}"; {suggestion(unknown[0], _KEYS)}')
    if keys.get("path") is None:
        raise SettingsError(f"{key}.path is required, like {key}.path=forecast.csv")
    return list(_flattened(keys.pop("path"), key)), keys


def _flattened(item: Any, key: str) -> Iterator[Any]:
    if isinstance(item, str | Path | pd.DataFrame | pd.Series) or hasattr(item, "to_dataframe"):
        yield item
    elif isinstance(item, Sequence) and not isinstance(item, bytes):
        for member in item:
            yield from _flattened(member, key)
    elif isinstance(table := getattr(item, "table", None), pd.DataFrame):
        yield table
    else:
        raise SettingsError(f"{key}: must be perfect, naive, a file or a DataFrame, not {type(item).__name__}")


def _frame(item: pd.DataFrame | pd.Series | TimeSeries) -> pd.DataFrame:
    if isinstance(item, pd.Series):
        return item.to_frame("value" if item.name is None else item.name)
    return item if isinstance(item, pd.DataFrame) else item.to_dataframe(suppress_warnings=True)
