"""Lets Ctrl-C through during a long solve. Python handles a signal only once a solver's own code has returned."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import TypeVar

T = TypeVar("T")

#: The name of the threads in which solvers run.
SOLVER_THREAD = "solver"
#: Seconds between looks for a signal, which does not end a wait on Windows, and for which a stopped solver is awaited.
_POLL_S, _GRACE_S = 0.1, 0.5


def interruptibly(solve: Callable[[], T], stop: Callable[[], object]) -> T:
    """Return what `solve` gives. On Ctrl-C, `stop` asks it to end, and it is left behind if it takes long to do so."""
    outcome: Future[T] = Future()

    def work() -> None:
        try:
            outcome.set_result(solve())
        except BaseException as error:
            outcome.set_exception(error)

    thread = threading.Thread(target=work, name=SOLVER_THREAD, daemon=True)
    try:
        thread.start()
        while not outcome.done():
            wait([outcome], _POLL_S)
    except BaseException:
        stop()
        wait([outcome], _GRACE_S)
        raise
    return outcome.result()
