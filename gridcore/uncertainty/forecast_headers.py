"""What each column of a table of forecasts holds, in the layouts of `forecast.csv`, NeuralForecast and Darts."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from gridcore.errors import DataError, listing, suggestion
from gridcore.series.findings import Findings
from gridcore.series.sheets.sheet import Column, Sheet

#: What really happened, and the numbers of the rows. Neither is ever taken as a forecast.
_NO_FORECASTS = ("y", "actual", "actuals", "observed", "target", "truth", "index", "lead", "horizon", "step", "")
#: NeuralForecast's endings for the parameters of a distribution.
_PARAMETER = r".+-(loc|scale|df|total_count|logits|probs|log_mu|(mu|std|lambda|weight)-\d+)"
_LAYOUT = "a forecast has the columns issued, time, series, and q0.5 or other quantiles"


class Labels(NamedTuple):
    """The columns that say what a row is about. All but the time may be missing."""

    time: Column
    issued: Column | None
    #: NeuralForecast's stamp of the last reading that a forecast has seen.
    cutoff: Column | None
    series: Column | None
    model: Column | None
    unit: Column | None


@dataclass
class ValueColumns:
    """The columns that hold one forecast."""

    point: Column | None = None
    #: By their level, between 0 and 1.
    quantiles: dict[float, Column] = field(default_factory=dict)
    samples: list[Column] = field(default_factory=list)

    @property
    def columns(self) -> list[Column]:
        """The samples if there are any, and else the quantiles by rising level."""
        return self.samples or [self.quantiles[level] for level in sorted(self.quantiles)]


def _bare(name: str) -> str:
    """Return a header without a unit or a zone, as in "time (UTC)" or "q0.5 [kW]"."""
    return re.sub(r"(?i)\s*[(\[].*[)\]]$|[ _]utc$", "", name.strip())


def find_labels(sheet: Sheet) -> Labels:
    """Return the columns that label a sheet's rows."""

    def named(*names: str) -> Column | None:
        found = [column for column in sheet.columns if re.sub(r"[ -]", "_", _bare(column.name).casefold()) in names]
        if len(found) > 1:
            raise DataError(f"{sheet.name} has the columns {listing([column.name for column in found])}; keep one")
        return next(iter(found), None)

    issued, cutoff = named("issued", "issued_at", "issue_time"), named("cutoff")
    dates = [column for column in sheet.columns if column.kind == "date" and column not in (issued, cutoff)]
    # Darts names the times as the user's index was named.
    time = named("time", "ds") or (dates[0] if len(dates) == 1 else None)
    if time is None:
        raise DataError(f'{sheet.name} has no column "time"; {_LAYOUT}')
    if not (issued or cutoff) and (others := [column.name for column in dates if column is not time]):
        raise DataError(
            f'{sheet.name} has no column "issued"; if "{others[0]}" says when each forecast was made, name it so, '
            "and else leave it out"
        )
    model = named("model") or named("run")  # as `evaluate` calls it
    model = model if model and model.kind == "text" else None
    return Labels(time, issued, cutoff, named("series", "unique_id"), model, named("unit"))


def _owner_and_level(name: str) -> tuple[str, float | None]:
    """Return the model or the series that a header names, and the level of its quantile if it is one."""
    name = _bare(name)
    if found := re.fullmatch(r"(?i)(?:(.+)_)?ql?(\d?[.,]\d+|\de-\d+)|()(0[.,]\d+)", name):
        return found[1] or "", float((found[2] or found[4]).replace(",", "."))
    if found := re.fullmatch(r"(?i)(?:(.+)_)?[pq](\d\d)", name):
        return found[1] or "", int(found[2]) / 100
    if found := re.fullmatch(r"(.+)-(lo|hi)-(\d+(?:\.\d*)?)", name):  # the ends of a central interval, in percent
        return found[1], round(0.5 + float(found[3]) / (200 if found[2] == "hi" else -200), 10)
    if found := re.fullmatch(r"(?i)(?:(.+)[-_])?median", name):
        return found[1] or "", 0.5
    return name, None


def _grouped(sheet: Sheet, labels: Labels, series: Collection[str]) -> dict[str, ValueColumns]:
    """Return the columns of numbers, by the model or the series that they name. That is "" for a header like q0.5."""
    groups: dict[str, ValueColumns] = {}
    for column in sheet.columns:
        if column in labels or column.kind == "date":
            continue
        is_series = column.name in series
        if not is_series and (sample := re.fullmatch(r"(.+)_s\d+", column.name)):
            groups.setdefault(sample[1], ValueColumns()).samples.append(column)
            continue
        owner, level = (column.name, None) if is_series else _owner_and_level(column.name)
        if level is None:
            is_other = owner.casefold() in _NO_FORECASTS or re.fullmatch(rf"Unnamed: \d+|{_PARAMETER}", owner)
            if not is_series and (is_other or column.kind != "number"):
                continue
        elif not 0 < level < 1:
            raise DataError(f'{sheet.name}: "{column.name}" is no quantile; levels lie between 0 and 1, like q0.9')
        elif owner not in series:  # a series' name may end in its unit, like "load (kW)"
            owner = next((name for name in series if column.name.startswith(f"{name}_q")), owner)
        group = groups.setdefault(owner, ValueColumns())
        if twin := group.point if level is None else group.quantiles.get(level):
            raise DataError(f'{sheet.name}: "{twin.name}" and "{column.name}" hold the same forecast; keep one')
        if level is None:
            group.point = column
        else:
            group.quantiles[level] = column
    return groups


def columns_by_series(sheet: Sheet, labels: Labels, series: Collection[str]) -> dict[str, ValueColumns]:
    """Return the forecasts of a table with columns for each series, as Darts writes it. `series` are the case's."""
    groups = _grouped(sheet, labels, series)
    for group in groups.values():
        # Beside its quantiles, a column with the series' own name may well hold the readings.
        if group.point and not group.quantiles:
            group.quantiles[0.5] = group.point
    if not groups:
        raise DataError(f"{sheet.name} has no column of forecasts; {_LAYOUT}")
    return groups


def columns_of_model(sheet: Sheet, labels: Labels, model: str | None, findings: Findings) -> ValueColumns:
    """Return the forecast of a table with rows for each series: that of its only model, or of the one that is named."""
    groups = _grouped(sheet, labels, ())
    if not groups:
        raise DataError(f"{sheet.name} has no column of forecasts, and y or actual is never taken as one; {_LAYOUT}")
    name = "" if "" in groups and model is None else chosen_model(sheet, [name for name in groups if name], model)
    group = groups[name]
    if group.point and 0.5 not in group.quantiles:
        group.quantiles[0.5] = group.point
    if name:
        findings.note(f'took "{name}" as the forecast')
    elif others := [other for other in groups if other]:
        findings.note(f"left out the columns {listing(others, 5)}")
    return group


def chosen_model(sheet: Sheet, models: Sequence[str], model: str | None) -> str:
    """Return `model` if it is among a table's models, or without it the only one."""
    if model is None and len(models) > 1:
        raise DataError(
            f"{sheet.name} holds the forecasts of {listing(models, 8)}; choose one, "
            f"like forecast={{path: FILE, model: {models[0]}}}"
        )
    if model is not None and model not in models:
        hint = suggestion(model, models) if models else "it names no model, so leave that key out"
        raise DataError(f'forecast.model: {sheet.name} has no model "{model}"; {hint}')
    return models[0] if model is None else model
