"""Writing result files atomically, and formatting CSV so that a spreadsheet takes no name for a formula."""

import errno
import json
import os
import re
import stat
import time
import uuid
import zlib
from collections.abc import Collection, Iterable, Iterator, Mapping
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

#: A file that is being written. The first eight digits stand for its target's name.
_PARTIAL = re.compile(r"\.([0-9a-f]{8})[0-9a-f]{24}\.partial")
#: A partial file that has not grown for so long was left by a process that was killed.
_ABANDONED_S = 3600
#: Windows refuses to replace a file that is open. A program that only reads it is done within these pauses.
_PAUSES_S = (0.05, 0.2, 0.5)


def write_files(folder: Path, contents: Mapping[str, Content]) -> None:
    """Write files, given by name, into a folder. No existing file is replaced until all new ones are on the disk."""
    write_together({folder / name: content for name, content in contents.items()})


def write_together(
    contents: Mapping[Path, Content], *, essential: Collection[Path] = (), is_locked: bool = False
) -> None:
    """Write files under temporary names, and then put them in place in their order, with the old ones' permissions.

    A file that cannot be replaced is an error. It keeps the later ones back only if it is `essential`. With
    `is_locked`, no other process can be writing these files, so what is left of them from a kill is removed at once.
    """
    folders = dict.fromkeys(target.parent for target in contents)
    staged: dict[Path, Path] = {}
    faults = []
    try:
        for folder in folders:
            _clear_partial_files(folder, {_tag(target) for target in contents if is_locked and target.parent == folder})
        for target, content in contents.items():
            staged[target] = target.with_name(f".{_tag(target)}{uuid.uuid4().hex[8:]}.partial")
            _stage(staged[target], target, content)
        for target, partial in staged.items():
            if fault := _put_in_place(partial, target):
                faults.append(fault)
                if target in essential:
                    break
        for folder in folders:
            _sync(folder)
    finally:
        for partial in staged.values():
            with suppress(OSError):
                partial.unlink()
    if faults:
        raise GridaheadError("\n".join(faults))


def _tag(target: Path) -> str:
    return f"{zlib.crc32(os.fsencode(target.name)):08x}"


def _clear_partial_files(folder: Path, tags: Collection[str]) -> None:
    """Remove the partial files that are abandoned, or have one of these tags."""
    with suppress(OSError):
        for path in folder.glob(".*.partial"):
            with suppress(OSError):
                found = _PARTIAL.fullmatch(path.name)
                if found and (found[1] in tags or time.time() - path.stat().st_mtime > _ABANDONED_S):
                    path.unlink()


def _stage(partial: Path, target: Path, content: Content) -> None:
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as stream:
            if os.name == "posix" and target.is_file():  # before any content, which may be private
                old = target.stat()
                for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
                    with suppress(OSError):  # only root may give a file away
                        os.chown(partial, owner, group)
                with suppress(OSError):  # a memory card's file system has no permissions
                    partial.chmod(stat.S_IMODE(old.st_mode))
            for part in [content] if isinstance(content, str | bytes) else content:
                stream.write(part.encode() if isinstance(part, str) else part)
            stream.flush()
            os.fsync(stream.fileno())
    except OSError as error:
        raise GridaheadError(f"cannot write to {target.parent}: {error.strerror} ({target.name})") from None


def _put_in_place(partial: Path, target: Path) -> str | None:
    """Rename a partial file, and return a message if that fails."""
    for pause_s in (0, *_PAUSES_S):
        time.sleep(pause_s)
        try:
            partial.replace(target)
        except OSError as error:
            fault = f"cannot replace {target}: {error.strerror}"
            if not isinstance(error, PermissionError) and error.errno != errno.EBUSY:
                return fault
        else:
            return None
    return f"{fault}; if a spreadsheet or another program holds it open, close it there"


def _sync(folder: Path) -> None:
    """Make a folder's new names outlast a power cut."""
    if os.name == "posix":
        with suppress(OSError):
            descriptor = os.open(folder, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)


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
