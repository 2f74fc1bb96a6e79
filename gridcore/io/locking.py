"""A lock that lets one process at a time read and replace a file."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from gridcore.errors import GridaheadError

log = logging.getLogger("gridahead")

#: Without a limit, the calls from a crontab would pile up behind one that hangs.
LONGEST_WAIT_S = 600.0


@contextmanager
def locked(path: Path, wait_s: float = LONGEST_WAIT_S) -> Iterator[None]:
    """Hold the lock `NAME.lock` beside a file. The operating system frees it if the process is killed."""
    lock = FileLock(path.parent / f"{path.name}.lock")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire(timeout=0)
        except Timeout:
            log.info("waiting for another call that is using %s", path)
            lock.acquire(timeout=wait_s)
    except Timeout:
        raise GridaheadError(
            f"another call has been using {path} for over {wait_s:g} s; end it if it hangs, or set solver.time_limit"
        ) from None
    except OSError as error:
        raise GridaheadError(f"cannot write to {path.parent}: {error.strerror}") from None
    try:
        yield
    finally:
        lock.release()
