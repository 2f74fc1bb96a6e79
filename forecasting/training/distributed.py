"""Training in several processes. Each runs the whole job, and the first writes the files."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import torch.distributed as dist

T = TypeVar("T")
R = TypeVar("R")

_is_sharing = ContextVar("is_sharing", default=False)


def rank_and_count() -> tuple[int, int]:
    """Return this process's rank and the number of processes, which is (0, 1) outside distributed training."""
    return (dist.get_rank(), dist.get_world_size()) if dist.is_available() and dist.is_initialized() else (0, 1)


@contextmanager
def sharing_work() -> Iterator[None]:
    """Let `gathered` divide its work among the processes. Every process must then make the same calls of it."""
    token = _is_sharing.set(True)
    try:
        yield
    finally:
        _is_sharing.reset(token)


def gathered(work: Callable[[T], R], parts: Sequence[T]) -> list[R]:
    """Return `work(part)` for all parts, in order. Within `sharing_work`, each process computes only some."""
    rank, count = rank_and_count() if _is_sharing.get() else (0, 1)
    results = [work(part) for part in parts[rank::count]]
    if count == 1:
        return results
    shares: list[Any] = [None] * count
    dist.all_gather_object(shares, results)
    return [shares[number % count][number // count] for number in range(len(parts))]
