"""The reader of time series, which turns files as they were exported into one table on a regular time grid.

It works in stages. `formats` opens each file as `sheets` of cells, `timestamps` finds the time of each row, `shapes`
turns each sheet into blocks of readings, and `alignment` puts all blocks on one grid.
"""

import glob
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from gridcore.base.clock import DAY, HOUR, duration_text
from gridcore.base.units import is_price, parse_unit, stated_unit
from gridcore.errors import DataError, listing, suggestion
from gridcore.io.bundled import locate
from gridcore.io.text import read_bytes, too_large
from gridcore.series.alignment.grid import on_grid
from gridcore.series.alignment.shift import shifted
from gridcore.series.alignment.steps import find_step
from gridcore.series.alignment.strays import without_strays
from gridcore.series.alignment.utc import place_in_time, universal_times
from gridcore.series.findings import Findings, UndecidedError, counted
from gridcore.series.formats.detect import MOST_BYTES, read_sheets, sheet_of_frame
from gridcore.series.shapes.block import ReadingBlock
from gridcore.series.shapes.reshape import read_blocks
from gridcore.series.sheets.sheet import Sheet
from gridcore.series.source import Source
from gridcore.series.sums import with_sums
from gridcore.series.table import SeriesTable


def read_series(
    source: Source, *, folder: Path = Path(), default_zone: str | None = None, others: Sequence[SeriesTable] = ()
) -> SeriesTable:
    """Return the numeric columns of a file, of a glob of files or of a DataFrame, on a regular time grid.

    A relative path starts at `folder`. `default_zone` applies to local times if neither `source` nor the file names a
    time zone. The source's `sums` may take columns from the `others`.
    """
    findings = Findings(source, default_zone)
    return table_of_sheets(source.path or "the DataFrame", open_sheets(source, folder, findings), findings, others)


def table_of_sheets(
    name: str, sheets: Iterable[Sheet], findings: Findings, others: Sequence[SeriesTable] = ()
) -> SeriesTable:
    """Return the readings of sheets that are already open as one table. `name` stands for them in messages."""
    source, blocks = findings.source, without_strays(_blocks(sheets, findings), findings)
    pa.default_memory_pool().release_unused()
    step = _step(name, blocks, findings)
    placed, zones, sides = zip(*(place_in_time(block, step, findings) for block in blocks), strict=True)
    if len(set(sides)) > 1:
        raise DataError(
            f"{name}: some files have stamps at the start and some at the end; set data.stamps, or list them apart"
        )
    placed = tuple(block for block in placed if len(block.times))
    if not placed:
        raise DataError(f"{name} has no reading")
    # A file of winter shows only the offset of its zone.
    zone = next((zone for zone in zones if not zone.startswith("UTC")), zones[0])
    units = _units(placed, source)
    frame, totals = on_grid(placed, step, zone, sides[0], units, findings)
    for column in totals.keys() - units.keys():
        frame[column] /= step / HOUR.value  # a column without a unit is a power
    notes = tuple(findings.notes)
    table = SeriesTable(name, frame, pd.Timedelta(step), zone, units, notes, totals, warnings=findings.warnings(name))
    table = shifted(table, source.shift_days, findings.default_zone) if source.shift_days else table
    table = with_sums(table, source.sums or {}, others)
    checked = _checked_columns(list(table.frame), table.units, source)
    table.require([*source.targets, *source.known, *source.units, *(source.totals or ()), *sorted(checked)])
    return replace(table, checked=checked)


def open_sheets(source: Source, folder: Path, findings: Findings) -> Iterator[Sheet]:
    """Yield the sheets of the source's DataFrame, or of every file that its path matches."""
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
        beside = [entry.name for entry in path.parent.iterdir()] if path.parent.is_dir() else []
    except (OSError, ValueError) as error:
        raise DataError(f"cannot read {pattern}: {getattr(error, 'strerror', error)}") from None
    if not (found := [match for match in found if match.is_file()]):
        hint = suggestion(path.name, beside)
        raise DataError(f"there is no file {path}" + (f"; {hint}" if hint.endswith("?") else ""))
    return found


def _blocks(sheets: Iterable[Sheet], findings: Findings) -> list[ReadingBlock]:
    """Return the blocks of all sheets. An ambiguous sheet is read again last, when the others may have settled it."""
    outcomes: list[list[ReadingBlock] | Sheet] = []
    for sheet in sheets:
        try:
            outcomes.append(read_blocks(sheet, findings))
        except UndecidedError:
            outcomes.append(sheet)
    blocks = []
    for outcome in outcomes:
        blocks += read_blocks(outcome, findings) if isinstance(outcome, Sheet) else outcome
    return blocks


def _step(name: str, blocks: Sequence[ReadingBlock], findings: Findings) -> int:
    """Return the table's step in nanoseconds: the one that the user states, or else the finest of the blocks."""
    if findings.source.step is not None:
        return findings.source.step.value
    steps = [find_step(universal_times(block)) for block in blocks if len(block.times) > 3]
    step = min(filter(None, steps), default=None) or find_step(
        np.concatenate([universal_times(block) for block in blocks])
    )
    if step is None:
        raise DataError(f"{name} has only one time, which shows no step; set data.step")
    if step > DAY.value or step < 1e9:
        raise DataError(
            f"{name} has steps of {duration_text(pd.Timedelta(step))}, and steps from 1s to 24h are read; "
            + ("export it in finer steps" if step > DAY.value else "set data.step to average the readings")
        )
    return step


def _checked_columns(columns: Sequence[str], units: Mapping[str, str], source: Source) -> frozenset[str]:
    """Return the columns to check for suspect readings. By default all but prices, and none of the bundled data."""
    if isinstance(source.check, tuple):
        return frozenset(source.check)
    if source.check is False or (source.check is None and source.is_bundled) or source.kind == "price":
        return frozenset()
    return frozenset(column for column in columns if not is_price(column, units.get(column)))


def _units(blocks: Sequence[ReadingBlock], source: Source) -> dict[str, str]:
    """Return the unit of each column that has one. Those that the user states replace those in the files."""
    for column, unit in source.units.items():
        if not stated_unit(unit):
            raise DataError(
                f'data.units: "{unit}" for "{column}" is no known unit; use W, kW or MW, their hours like kWh, or a '
                "price like EUR/MWh or ct/kWh"
            )
    units: dict[str, str] = {}
    for block in blocks:
        for column, unit in block.units.items():
            earlier = units.setdefault(column, unit)
            if earlier != unit and (parse_unit(unit) is None or parse_unit(unit) != parse_unit(earlier)):
                raise DataError(
                    f'{block.sheet.name}: "{column}" has the units {listing([earlier, unit])} in different files'
                )
    return units | {column: stated_unit(unit) or unit for column, unit in source.units.items()}
