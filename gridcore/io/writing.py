"""Writing result files atomically, and formatting CSV so that a spreadsheet takes no name for a formula."""

import json
import os
import re
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from gridcore.base.clock import iso_texts
from gridcore.errors import GridaheadError

#: What a file holds. A large one is given in parts, so that it is never in memory as a whole.
Content = str | bytes | Iterable[bytes]


def write_files(folder: Path, contents: Mapping[str, Content]) -> None:
    """Write files, given by name, into a folder. No existing file is replaced until all new ones are on the disk."""
    staged: dict[Path, Path] = {}
    try:
        for name, content in contents.items():
            target = folder / name
            target.parent.mkdir(parents=True, exist_ok=True)
            partial = target.with_name(f".{uuid.uuid4().hex}.partial")
            staged[partial] = target
            with partial.open("wb") as stream:
                parts = [content] if isinstance(content, str | bytes) else content
                for part in parts:
                    stream.write(part.encode() if isinstance(part, str) else part)
                stream.flush()
                os.fsync(stream.fileno())
        for partial, target in staged.items():
            partial.replace(target)
        if os.name == "posix":  # makes the new names outlast a power cut
            descriptor = os.open(folder, os.O_RDONLY)
            with suppress(OSError):
                os.fsync(descriptor)
            os.close(descriptor)
    except OSError as error:
        raise GridaheadError(f"cannot write to {folder}: {error.strerror}") from None
    finally:
        for partial in staged:
            partial.unlink(missing_ok=True)


def spreadsheet_text(name: str) -> str:
    """Return a name that a spreadsheet will not run as a formula."""
    return "'" + name if re.match(r"\s*[=+\-@]|[\t\r]", name) else name


def csv_text(table: pd.DataFrame) -> str:
    """Return a table's columns as CSV, with times in ISO 8601."""
    return b"".join(csv_parts([table])).decode()


def csv_parts(tables: Iterable[pd.DataFrame]) -> Iterator[bytes]:
    """Yield the bytes of one CSV file, part by part, from tables that have the same columns."""
    for number, table in enumerate(tables):
        if not number:
            yield ",".join(_cell(str(name)) for name in table).encode() + b"\n"
        rows = pc.binary_join_element_wise(*(_cells(column) for _, column in table.items()), ",")
        yield "".join(f"{row}\n" for row in rows.to_pylist()).encode()


def _cell(text: str) -> str:
    text = spreadsheet_text(text)
    return '"' + text.replace('"', '""') + '"' if re.search(r'[",;\t\r\n]', text) else text


def _cells(column: pd.Series) -> pa.Array:
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        return pa.array(iso_texts(pd.DatetimeIndex(column)).to_numpy(), pa.string())
    if pd.api.types.is_numeric_dtype(column):
        # Adding 0 turns -0.0 into 0.0.
        return pa.array(column.to_numpy() + 0, from_pandas=True).cast(pa.string()).fill_null("")
    codes, texts = pd.factorize(column)
    # A missing value has the code -1.
    return pa.array(["", *map(_cell, texts)], pa.string()).take(codes + 1)


def json_text(value: Mapping[str, Any]) -> str:
    return json.dumps(value, indent=2, ensure_ascii=False, allow_nan=False) + "\n"
