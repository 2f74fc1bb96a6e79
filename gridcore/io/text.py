"""Reading a user's file as bytes and as text, with a limit on its size."""

import codecs
import gzip
import io
import zlib
from collections.abc import Callable
from pathlib import Path

from gridcore.errors import GridaheadError
from gridcore.io.digests import record_digest

MEGABYTE = 2**20
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _as_cp1252(error: UnicodeError) -> tuple[str, int]:
    """Decode as cp1252 only the bytes that are not UTF-8, since a file that was joined or edited may hold both."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", errors="replace"), error.end


codecs.register_error("gridahead_cp1252", _as_cp1252)


def too_large(name: object, limit: int, error: type[GridaheadError], state: str = "") -> GridaheadError:
    """Return the error for a file above `limit` bytes. `state` ends the message, as in " when unpacked"."""
    return error(f"{name} is larger than the limit of {limit // MEGABYTE} MB{state}")


def read_bytes(path: Path, limit: int, error: type[GridaheadError]) -> bytes:
    """Return a file's content, unpacked if it is gzipped. Neither form may exceed `limit` bytes."""
    try:
        if path.stat().st_size > limit:
            raise too_large(path, limit, error)
        with path.open("rb") as stream:
            # Pipes and devices state no size, so they are measured as they are read.
            content = bytearray()
            while chunk := stream.read(4 * MEGABYTE):
                content += chunk
                if len(content) > limit:
                    raise too_large(path, limit, error)
    except (OSError, ValueError) as fault:
        raise error(f"cannot read {path}: {getattr(fault, 'strerror', fault)}") from None
    record_digest(path, content)
    if not content.startswith(b"\x1f\x8b"):
        return bytes(content)
    try:
        with gzip.open(io.BytesIO(content)) as packed:
            if packed.seek(limit + 1) > limit:  # seeking unpacks without keeping anything
                raise too_large(path, limit, error, " when unpacked")
        return gzip.decompress(content)
    except (OSError, EOFError, zlib.error):
        raise error(f"{path} is a damaged or incomplete gzip file; fetch it again") from None


def decode(content: bytes, encoding: str | None = None, note: Callable[[str], object] = lambda text: None) -> str:
    """Return a file's text, with every line ending in a line feed.

    A byte order mark takes precedence over `encoding`. Without either, the text is read as UTF-16 if it is full of zero
    bytes, and else as UTF-8 with cp1252 for invalid bytes, which is reported to `note`. Raises `UnicodeError` if the
    content does not fit its mark or `encoding`.
    """
    start = content[:2000]
    marked = next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)
    if not marked and not encoding and start.count(0) > len(start) / 4:
        marked = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(marked or encoding or "utf-8")
    except UnicodeDecodeError:
        if marked or encoding:
            raise
        text = content.decode("utf-8", errors="gridahead_cp1252")
        note("assumed data.encoding=cp1252, since the file is not UTF-8")
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
