"""The one reader: files, then sheets, then runs of timed values, then one table."""

import glob
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from gridcore.base.clock import DAY, HOUR, duration_text
from gridcore.base.units import parse_unit, stated_unit
from gridcore.errors import DataError, listing, suggestion
from gridcore.io.bundled import locate
from gridcore.io.text import read_bytes, too_large
from gridcore.series.alignment.grid import on_grid
from gridcore.series.alignment.steps import find_step
from gridcore.series.alignment.utc import place_in_time, universal_times
from gridcore.series.findings import Findings, UndecidedError, counted
from gridcore.series.formats.detect import MOST_BYTES, read_sheets, sheet_of_frame
from gridcore.series.shapes.reshape import read_runs
from gridcore.series.shapes.run import Run
from gridcore.series.sheets.sheet import Sheet
from gridcore.series.source import Source
from gridcore.series.table import SeriesTable


def read_series(source: Source, *, folder: Path = Path(), default_zone: str | None = None) -> SeriesTable:
    """Return the numeric columns of a file, of a glob of files or of a DataFrame, on a regular grid."""
    findings = Findings(source, default_zone)
    return table_of_sheets(source.path or "the DataFrame", open_sheets(source, folder, findings), findings)


def table_of_sheets(name: str, sheets: Iterable[Sheet], findings: Findings) -> SeriesTable:
    source, runs = findings.source, _runs(sheets, findings)
    pa.default_memory_pool().release_unused()
    step = _step(name, runs, findings)
    placed, zones, sides = zip(*(place_in_time(run, step, findings) for run in runs), strict=True)
    if len(set(sides)) > 1:
        raise DataError(
            f"{name}: some files have stamps at the start and some at the end; set data.stamps, or list them apart"
        )
    placed = tuple(run for run in placed if len(run.times))
    if not placed:
        raise DataError(f"{name} has no reading")
    # A file of winter shows only the offset of its zone.
    zone = next((zone for zone in zones if not zone.startswith("UTC")), zones[0])
    units = _units(placed, source)
    frame, totals = on_grid(placed, step, zone, sides[0], units, findings)
    for column in totals.keys() - units.keys():
        frame[column] /= step / HOUR.value  # a column without a unit is a power
    table = SeriesTable(name, frame, pd.Timedelta(step), zone, units, tuple(findings.notes), totals)
    table.require([*source.targets, *source.known, *source.units, *(source.totals or ())])
    return table


def open_sheets(source: Source, folder: Path, findings: Findings) -> Iterator[Sheet]:
    if source.frame is not None:
        yield sheet_of_frame("the DataFrame", source.frame)
        return
    if source.path is None:
        raise DataError("no series is given; set data.path")
    paths, size = _matching_files(source.path, folder), 0
    if len(paths) > 1:
        findings.note(f"joined {counted(len(paths), 'file')}")
    for path in paths:
        content = read_bytes(path, MOST_BYTES, DataError)
        if (size := size + len(content)) > MOST_BYTES:
            raise too_large(source.path, MOST_BYTES, DataError, " in all")
        sheets = read_sheets(source.path if paths == [locate(source.path, folder)] else path.name, content, findings)
        del content
        yield from sheets


def _matching_files(pattern: str, folder: Path) -> list[Path]:
    path = locate(pattern, folder)
    try:
        if path.is_dir():
            raise DataError(f"{pattern} is a folder; name its files, like {Path(pattern) / '*.csv'}")
        if path.exists():
            return [path]
        escaped = locate(pattern, Path(glob.escape(str(folder))))
        found = sorted(Path(name) for name in glob.glob(str(escaped)) if not Path(name).name.startswith("~$"))  # noqa: PTH207
        beside = [each.name for each in path.parent.iterdir()] if path.parent.is_dir() else []
    except (OSError, ValueError) as error:
        raise DataError(f"cannot read {pattern}: {getattr(error, 'strerror', error)}") from None
    if not (found := [each for each in found if each.is_file()]):
        hint = suggestion(path.name, beside)
        raise DataError(f"there is no file {path}" + (f"; {hint}" if hint.endswith("?") else ""))
    return found


def _runs(sheets: Iterable[Sheet], findings: Findings) -> list[Run]:
    outcomes: list[list[Run] | Sheet] = []
    for sheet in sheets:
        try:
            outcomes.append(read_runs(sheet, findings))
        except UndecidedError:
            outcomes.append(sheet)
    return [run for each in outcomes for run in (read_runs(each, findings) if isinstance(each, Sheet) else each)]


def _step(name: str, runs: Sequence[Run], findings: Findings) -> int:
    if findings.source.step is not None:
        return findings.source.step.value
    steps = [find_step(universal_times(run)) for run in runs if len(run.times) > 3]
    step = min(filter(None, steps), default=None) or find_step(np.concatenate([universal_times(run) for run in runs]))
    if step is None:
        raise DataError(f"{name} has only one time, which shows no step; set data.step")
    if step > DAY.value or step < 1e9:
        raise DataError(
            f"{name} has steps of {duration_text(pd.Timedelta(step))}, and steps from 1s to 24h are read; "
            + ("export it in finer steps" if step > DAY.value else "set data.step to average the readings")
        )
    return step


def _units(runs: Sequence[Run], source: Source) -> dict[str, str]:
    for column, unit in source.units.items():
        if not stated_unit(unit):
            raise DataError(
                f'data.units: "{unit}" for "{column}" is no known unit; use W, kW or MW, their hours like kWh, or a '
                "price like EUR/MWh or ct/kWh"
            )
    units: dict[str, str] = {}
    for run in runs:
        for column, unit in run.units.items():
            earlier = units.setdefault(column, unit)
            if earlier != unit and (parse_unit(unit) is None or parse_unit(unit) != parse_unit(earlier)):
                raise DataError(
                    f'{run.sheet.name}: "{column}" has the units {listing([earlier, unit])} in different files'
                )
    return units | {column: stated_unit(unit) or unit for column, unit in source.units.items()}
