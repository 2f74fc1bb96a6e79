"""The hashes of the files that a run reads, by which a later one can tell that its data are the same."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_digests: ContextVar[dict[Path, str] | None] = ContextVar("digests", default=None)


@contextmanager
def recording_digests() -> Iterator[dict[Path, str]]:
    """Yield a mapping that gains the SHA-256 of each file that is read within this context."""
    digests: dict[Path, str] = {}
    token = _digests.set(digests)
    try:
        yield digests
    finally:
        _digests.reset(token)


def record_digest(path: Path, content: bytes | bytearray) -> None:
    """Note the hash of a file's content as it was first read, if hashes are being recorded."""
    if (digests := _digests.get()) is not None and path not in digests:
        digests[path] = hashlib.sha256(content).hexdigest()
