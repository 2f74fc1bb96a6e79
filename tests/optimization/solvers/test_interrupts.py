"""Ctrl-C during a solve."""

import _thread
import signal
import threading

import numpy as np
import pytest
from scipy import sparse

from optimization.solvers import conic
from optimization.solvers.conic import Budget, ConicForm, SolverSettings, solve_convex, solve_linear
from optimization.solvers.interrupts import SOLVER_THREAD, interruptibly


@pytest.fixture(autouse=True)
def heeded_ctrl_c():
    """A process that a shell starts in the background ignores Ctrl-C."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def solver_threads():
    return [thread for thread in threading.enumerate() if thread.name == SOLVER_THREAD]


def test_an_answer_and_an_error_come_back_from_the_solvers_thread():
    assert interruptibly(lambda: 3, print) == 3
    with pytest.raises(MemoryError):
        interruptibly(lambda: np.zeros(10**18, dtype=np.int8), print)


def test_a_solver_that_does_not_stop_is_left_behind():
    asked, released = threading.Event(), threading.Event()

    def solve():
        _thread.interrupt_main()
        released.wait(60)

    with pytest.raises(KeyboardInterrupt):
        interruptibly(solve, asked.set)
    assert asked.is_set()
    assert solver_threads()
    released.set()


def test_ctrl_c_ends_a_search_that_would_take_days():
    """Seven random sums of 60 binaries must each be half their total."""
    rows = np.random.default_rng(0).integers(0, 100, (7, 60)).astype(float)
    form = ConicForm(np.ones(60), sparse.csc_array(rows), rows.sum(axis=1) // 2, 7, 0, ())
    budget = Budget(SolverSettings(time_limit=300))
    threading.Timer(0.3, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        solve_linear(form, budget, np.arange(60))
    for thread in solver_threads():
        thread.join()
    assert budget.left > 0


def test_a_cone_program_has_the_same_answer_in_a_thread(monkeypatch):
    monkeypatch.setattr(conic, "_LONG_SOLVE", 0)
    form = ConicForm(np.ones(1), sparse.csc_array([[-1.0], [0], [0]]), np.array([0.0, 3, 4]), 0, 0, (3,))
    assert solve_convex(form, Budget(SolverSettings())).x == pytest.approx([5])
