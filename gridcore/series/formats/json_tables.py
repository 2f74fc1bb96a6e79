"""Finding the table in a JSON document."""

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from gridcore.base.units import stated_unit
from gridcore.base.words import UNIT, says
from gridcore.errors import DataError
from gridcore.series.sheets.cells import kind_of
from gridcore.series.sheets.header import NoSeriesError
from gridcore.series.sheets.sheet import MOST_CELLS, MOST_COLUMNS


class JsonTable(NamedTuple):
    """A table that was found in a JSON document, with the units that the document states for its columns."""

    #: The names of the columns, or None for plain rows, which may have a header among them.
    names: Sequence[str] | None
    rows: Sequence[Sequence[Any]]
    units: Mapping[str, str]


def json_table(name: str, text: str) -> JsonTable:
    """Return the longest table in a JSON text, preferring those with times.

    It may lie at any depth, as a list of records, lists by column, a list of rows, or values keyed by time.
    """
    try:
        document = _parse(text)
        tables = list(_tables(document))
    except json.JSONDecodeError as error:
        raise DataError(f"{name}, line {error.lineno}: this is not JSON: {error.msg}") from None
    except RecursionError:
        raise DataError(f"{name} is nested too deeply") from None
    except ValueError as error:
        raise DataError(f"{name}: {error}") from None
    if not tables:
        raise NoSeriesError(f"{name} holds no table of times and numbers")
    names, rows, _ = max(tables, key=lambda table: (_has_times(table), len(table.rows)))
    units: dict[str, str] = {}
    for key, value in document.items() if isinstance(document, dict) else ():
        if says(key, UNIT):
            stated = value if isinstance(value, dict) else dict.fromkeys(names or (), value)
            units |= {column: unit for column, text in stated.items() if (unit := stated_unit(str(text)))}
    return JsonTable(names, rows, units)


def _parse(text: str) -> Any:
    """Parse one JSON document, or JSON Lines as a list."""
    try:
        return json.loads(text, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":
            raise
    lines = (line.strip().removesuffix(",") for line in text.split("\n"))
    return json.loads("[" + "\n".join(line and f"{line}," for line in lines).rstrip().removesuffix(",") + "]")


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    content: dict[str, Any] = {}
    for key, value in pairs:
        # A local clock repeats an hour. Padding keeps both rows, and is trimmed with the cell.
        while key in content:
            if not _is_time(key) or key.endswith("   "):
                raise ValueError(f'the key "{key.strip()}" is given twice')
            key += " "
        content[key] = value
    return content


def _is_time(key: str) -> bool:
    return kind_of(key) == "date" or (key.isdecimal() and len(key) >= 9)


def _has_times(table: JsonTable) -> bool:
    return any(_is_time(str(cell).partition(".")[0]) or _is_time(str(cell)) for row in table.rows[-1:] for cell in row)


def _is_plain(value: Any) -> bool:
    return not isinstance(value, dict | list)


def _tables(node: Any) -> Iterator[JsonTable]:
    """Yield everything in a JSON value that can be read as a table."""
    if isinstance(node, list) and node:
        if all(isinstance(item, list) for item in node):
            yield JsonTable(None, node, {})
        elif records := [item for item in node if isinstance(item, dict)]:
            yield _of_records([row for record in records for row in _flattened(record)])
    elif isinstance(node, dict) and node:
        values = list(node.values())
        lists = {key: value for key, value in node.items() if isinstance(value, list) and all(map(_is_plain, value))}
        if "columns" in lists and isinstance(rows := node.get("data") or node.get("values"), list):
            index = [[time] for time in lists.get("index", ())] or [[]] * len(rows)
            names = [str(name) for name in lists["columns"]]
            if "index" in lists:
                names.insert(0, "")
            yield JsonTable(
                names, [time + row for time, row in zip(index, rows, strict=True) if isinstance(row, list)], {}
            )
            return
        if all(map(_is_time, node)):
            by_time = (
                {"": time} | (entry if isinstance(entry, dict) else {"value": entry}) for time, entry in node.items()
            )
            yield _of_records([row for record in by_time for row in _flattened(record)])
            return
        if all(isinstance(value, dict) and value and all(map(_is_plain, value.values())) for value in values):
            keys = list(dict.fromkeys(key for value in values for key in value))
            if all(key.isdecimal() or _is_time(key) for key in keys):
                yield JsonTable(["", *node], [[key, *(value.get(key) for value in values)] for key in keys], {})
        length = max(map(len, lists.values()), default=0)
        columns = {key: value for key, value in lists.items() if len(value) > length / 2}
        if len(columns) > 1:
            if len(set(map(len, columns.values()))) > 1:
                raise ValueError(f"the lists {', '.join(columns)} differ in length")
            yield JsonTable(list(columns), list(zip(*columns.values(), strict=True)), {})
        for value in values:
            yield from _tables(value)


def _flattened(record: Mapping[str, Any], prefix: str = "") -> list[dict[str, Any]]:
    """Return a record's plain values under dotted names: one row, or a row for each record in a list inside it."""
    plain: dict[str, Any] = {}
    inner: list[dict[str, Any]] = []
    for key, value in record.items():
        if isinstance(value, dict):
            rows = _flattened(value, f"{prefix}{key}.")
            if len(rows) > 1:
                inner += rows
            else:
                plain |= rows[0]
        elif isinstance(value, list):
            items = (item if isinstance(item, dict) else _as_pair(item) for item in value)
            inner += [row for item in items if item for row in _flattened(item, prefix)]
        else:
            plain[prefix + key] = value
    return [plain | row for row in inner] or [plain]


def _as_pair(item: Any) -> dict[str, Any]:
    return dict(zip(("time", "value"), item, strict=True)) if isinstance(item, list) and len(item) == 2 else {}


def _of_records(records: Sequence[Mapping[str, Any]]) -> JsonTable:
    names = list(dict.fromkeys(key for record in records for key in record))
    if len(names) > MOST_COLUMNS or len(names) * len(records) > MOST_CELLS // 5:
        raise ValueError(f"{len(records):,} records with {len(names):,} different keys are beyond the limit")
    return JsonTable(names, [[record.get(name) for name in names] for record in records], {})
