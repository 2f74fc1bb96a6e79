"""Opening the `data`, `case` and `scenarios` arguments of a verb, in any of the forms that they may take."""

import logging
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Protocol, TypeAlias

import pandas as pd

from forecasting.features.kinds import CaseSource, Role
from gridcore.base.clock import HOUR, parse_zone, steps_between
from gridcore.base.settings import validated
from gridcore.base.units import rate_factor
from gridcore.cases.case import Case
from gridcore.cases.loader import load_case
from gridcore.errors import CaseError, SettingsError
from gridcore.io.bundled import bundled_folder
from gridcore.io.yaml_file import read_yaml
from gridcore.series import SeriesTable, Source, read_series
from gridcore.uncertainty.scenario_file import ScenarioFile, read_scenarios

log = logging.getLogger("gridahead")

#: The `data.*` keys that tell a new model what to learn. The others say how a file is read.
LEARNING_KEYS = ("data.targets", "data.known", "data.kind", "data.holidays", "data.coordinates")


class HasTable(Protocol):
    """Anything that offers its rows as a `table`, as the result of `scenarios` does."""

    @property
    def table(self) -> pd.DataFrame: ...


#: The name of a bundled set, a path, a DataFrame, or a mapping of the `data.*` keys.
DataLike: TypeAlias = str | Path | pd.DataFrame | Mapping[str, Any]
#: The name of a bundled case, a YAML file, a mapping of its keys, or a loaded case.
CaseLike = Case | str | Path | Mapping[str, Any]
#: A file like `scenarios.csv`, such a DataFrame, or a result of `scenarios`.
ScenariosLike: TypeAlias = str | Path | pd.DataFrame | HasTable


def as_source(data: DataLike | None, **keys: Any) -> Source:
    """Return the settings for reading `data`. `keys` are further `data.*` keys, which win unless they are empty."""
    bundled = {path.stem: path for path in (bundled_folder("conf") / "data").glob("rts_*.yaml")}
    base = read_yaml(bundled[data]) if isinstance(data, str) and data in bundled else Source.expand(data)
    if not isinstance(base, Mapping | None):
        raise SettingsError(f"data: must be a path, a DataFrame or a mapping of keys, not {type(data).__name__}")
    source = validated(
        Source, {**(base or {}), **{key: value for key, value in keys.items() if value not in ((), None)}}, "data"
    )
    if source.is_bundled and source.targets and len(source.known) > len(source.targets):
        # Choosing some sites of a bundled set leaves the other sites' forecasts out too.
        known = tuple(column for column in source.known if column.removesuffix("_day_ahead") in source.targets)
        return source.model_copy(update={"known": known})
    return source


def without_kind(source: Source) -> Source:
    """Return the source for a trained model, whose own kinds of series decide which readings are checked."""
    return source.model_copy(update={"kind": None})


def unused_in_reading(source: Source) -> dict[str, str]:
    """Return the `data.*` keys that do not apply to a source's kind of file, each with the reason."""
    is_text = Path((source.path or "").lower()).suffix in (".csv", ".tsv", ".txt", ".json", ".parquet")
    return {"data.sheet": "only a workbook has sheets"} if is_text or source.frame is not None else {}


def like_training(source: Source, trained: Mapping[str, Any]) -> Source:
    """Return `source` with the keys that it leaves open taken from `trained`, a checkpoint's stored `data.*` keys."""
    if source.frame is not None:
        return source
    inherited = {key: value for key, value in trained.items() if getattr(source, key) is None}
    if source.path is None and "path" not in inherited:
        raise SettingsError("data.path is required: a checkpoint holds no readings")
    for key, value in inherited.items():
        log.info("assumed data.%s=%s, as in training", key, value)
    return as_source(dict(source) | inherited)


def open_table(source: Source, default_zone: str | None = None) -> SeriesTable:
    """Read a series, and log what the reader assumed or repaired."""
    table = read_series(source, default_zone=default_zone)
    for note in table.notes:
        log.info("%s: %s", table.name, note)
    return table


def open_case(case: CaseLike, *, live: bool = False) -> Case:
    """Load a case unless it is loaded already, and log what was assumed. A `live` one goes on past bad rows."""
    if isinstance(case, Case):
        return case
    loaded = load_case(case, live=live)
    for note in loaded.notes:
        log.info("%s", note)
    return loaded


def open_scenarios(given: ScenariosLike | None, case: Case, days: Iterable[pd.DatetimeIndex]) -> ScenarioFile | None:
    """Read a user's scenarios, if any are given, and check that they cover the steps of each of `days`."""
    if given is None:
        return None
    table = given if isinstance(given, str | Path | pd.DataFrame) else getattr(given, "table", None)
    if not isinstance(table, str | Path | pd.DataFrame):
        raise SettingsError("scenarios: must be a file, a DataFrame or a result of scenarios")
    if isinstance(table, str) and table.isdigit() and not Path(table).exists():
        raise SettingsError(f"scenarios names a file; for so many scenarios, set controller.keep={table}")
    scenario_file = read_scenarios(table, case)
    for note in scenario_file.notes:
        log.info("%s: %s", scenario_file.name, note)
    for steps in days:
        scenario_file.require(steps, case.step)
    return scenario_file


def table_of_case(case: Case, source: Source) -> tuple[SeriesTable, Source]:
    """Return a case's uncertain columns and known inputs as one table to train on, and a source that names both.

    The table has the coarsest step of the case and of the uncertain columns. Values keep the units of their files.
    """
    targets = source.targets or case.uncertain
    if not targets:
        raise CaseError(f'case "{case.name}" has no uncertain column to forecast')
    day_ahead = [f"{target}_day_ahead" for target in targets if case.table_of(target).name.startswith("bundled:")]
    present = [column for column in day_ahead if any(column in table.frame for table in case.tables)]
    supplied_forecasts = [case.own_forecasts[target][0] for target in targets if target in case.own_forecasts]
    offered = (*sorted(case.known - set(case.columns)), *present, *supplied_forecasts)
    # A forecaster looks further ahead than a price with a time of publication is known.
    known = source.known or tuple(column for column in offered if column not in case.publication_minutes)
    if early := [column for column in known if column in case.publication_minutes]:
        raise SettingsError(f'data.known: a model would see "{early[0]}" before it is published; leave it out')
    tables = {column: case.table_of(column) for column in (*targets, *known)}
    step = max(case.step, *(tables[target].step for target in targets))
    coarsest = max((tables[target] for target in targets), key=lambda table: table.step)
    start = min(tables[target].start for target in targets).tz_convert(parse_zone(case.timezone))
    anchor = coarsest.start if coarsest.step == step else case.day_steps(start.date())[0]
    times = steps_between(start + (anchor - start) % step, max(table.end for table in tables.values()), step)
    units = {column: table.units[column] for column, table in tables.items() if column in table.units}
    columns = {
        column: table.rates(column, times, step) / rate_factor(units.get(column), step / HOUR)
        for column, table in tables.items()
    }
    names = ", ".join(dict.fromkeys(table.name for table in tables.values()))
    joined = SeriesTable(
        names,
        pd.DataFrame(columns, index=times),
        step,
        case.timezone,
        units,
        checked=frozenset(c for c, table in tables.items() if c in table.checked and c not in case.price_columns),
        warnings={key: text for table in tables.values() for key, text in table.warnings.items()},
    )
    keys = {"path": names, "targets": targets, "known": tuple(dict.fromkeys(known))}
    return joined, CaseSource(frame=None, roles=_roles(case)).model_copy(update=dict(source) | keys)


def _roles(case: Case) -> dict[str, Role]:
    """Return what each column is to the devices that read it, where they all agree."""
    found: dict[str, set[Role | None]] = {}
    for name, key, signal in case.signals():
        if signal.column:
            sign = case.devices[name].load_sign if key == "power" and case.gains[name, key] > 0 else 0
            role: Role | None = "load" if sign > 0 or key == "heat_demand" else "renewable" if sign < 0 else None
            found.setdefault(signal.column, set()).add("price" if signal.column in case.price_columns else role)
    return {column: role for column, (role, *others) in found.items() if role and not others}
