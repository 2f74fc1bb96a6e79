"""Mixed-integer linear and cone programs.

A pair that excludes each other, such as charge and discharge, gets a binary only once the relaxation uses both.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import count

import numpy as np
from scipy import sparse

from gridcore.base.arrays import Bools, Floats, Ints
from optimization.solvers.conic import (
    Answer,
    Budget,
    ConicForm,
    NoSolutionError,
    TimeLimitError,
    solve_convex,
    solve_linear,
)
from optimization.solvers.rounding import DiscreteSteps

_ZERO = 1e-5
#: For so many searches, only the pairs that have overlapped get a binary. After that, all do.
_SELECTIVE_ROUNDS = 2
#: How often `_parted` solves at most, and the share of the time that a search leaves for that.
_PARTING_ROUNDS, _TIME_TO_PART = 4, 0.05
#: The thresholds and sides for `Choices.rounded`, in the order in which they are tried.
_ROUNDINGS = ((0.5, 0), (_ZERO, 0), (0.5, -1), (_ZERO, -1), (_ZERO, 1))


@dataclass(frozen=True, eq=False)
class Choices:
    """The variables that must be 0 or 1, and the pairs of which at most one may be above 0."""

    #: Like `pairs` and `fines`, it holds columns of the program.
    binaries: Ints
    #: Of shape (2, pairs).
    pairs: Ints
    #: Of shape (3, pairs): the two upper limits, and 1 for a pair that every search must guard.
    limits: Floats
    #: The variables that pay for violations of soft constraints.
    fines: Ints
    #: The groups of binaries that each stand for the position of a tap changer or a capacitor.
    discrete_steps: tuple[DiscreteSteps, ...] = ()
    #: A search takes its gap as a share of this, where the objective is smaller. 0 is for none.
    scale: float = 0.0

    def overlapping(self, x: Floats) -> Bools:
        """Return for each pair whether both of its variables are above 0."""
        return x[self.pairs].min(axis=0) > _ZERO

    def rounded(self, x: Floats, threshold: float, side: int) -> Bools:
        """Return the binaries of a relaxed answer, rounded up where they are above a threshold.

        Those of discrete steps are rounded together, to the `side` that `DiscreteSteps.positions` takes.
        """
        made = x > threshold
        for steps in self.discrete_steps:
            made[steps.columns] = np.arange(len(steps.columns))[:, None] < steps.positions(x, side)
        return made[self.binaries]

    def are_made(self, x: Floats) -> bool:
        """Return whether an answer's binaries are whole, and none of its pairs overlaps."""
        fractions = np.abs(x[self.binaries] - x[self.binaries].round())
        return not self.overlapping(x).any() and not (fractions > _ZERO).any()


def solve_mixed(form: ConicForm, choices: Choices, budget: Budget, gap: float, relaxed: Answer | None = None) -> Answer:
    """Solve a program with its discrete choices, to within a relative `gap`.

    `relaxed` is the answer of `solve_convex`, if it is at hand. No search is needed if that has made the choices.
    """
    answer = relaxed or solve_convex(form, budget)
    tolerance = gap * choices.scale
    # Fines dwarf the money, which a relative gap would then no longer see.
    fines = float(form.cost[choices.fines] @ answer.x[choices.fines])
    gap *= min(max(abs(1 - fines / (answer.objective or 1)), 0.01), 1)
    guarded = choices.limits[2] > 0
    for attempt in count():
        if choices.are_made(answer.x) or (attempt and guarded.all()):
            break
        parted = _parted(form, choices, answer, budget) if tolerance or answer.timed_out else None
        if parted and (answer.timed_out or parted.objective - parted.bound <= tolerance):
            return parted
        # Overlap tends to move to the next step once it is barred, so after a few rounds it is barred everywhere.
        guarded |= choices.overlapping(answer.x) if attempt < _SELECTIVE_ROUNDS else True
        pairs = choices.pairs[:, guarded]
        with_modes = _with_modes(form, pairs, choices.limits[:, guarded])
        binaries = np.concatenate([choices.binaries, np.arange(len(form.cost), len(with_modes.cost))])
        if form.cones:
            modes = answer.x[pairs[0]] > answer.x[pairs[1]]
            guesses = [np.append(choices.rounded(answer.x, threshold, side), modes) for threshold, side in _ROUNDINGS]
            answer = _outer_approximation(with_modes, binaries, answer, guesses, budget, gap)
        else:
            with budget.keeping(0.0 if guarded.all() else _TIME_TO_PART):
                answer = solve_linear(with_modes, budget, binaries, gap, tolerance=tolerance)
            # Within the gap, a search may leave the continuous part slightly wasteful.
            with suppress(NoSolutionError, TimeLimitError):
                polished = solve_linear(with_modes.fixed(binaries, answer.x[binaries] > 0.5), budget)
                answer = replace(answer, x=polished.x, objective=polished.objective, duals=polished.duals)
        answer = replace(answer, x=answer.x[: len(form.cost)])
    return answer


def _parted(form: ConicForm, choices: Choices, answer: Answer, budget: Budget) -> Answer | None:
    """Return an answer without overlaps that is near one with some, if the binaries are whole and that finds any.

    The smaller of each pair that is in use is held at 0 and the program is solved again, until no pair overlaps.
    """
    whole, closed, found = answer.x[choices.binaries].round(), np.zeros(0, dtype=int), answer
    if (np.abs(answer.x[choices.binaries] - whole) > _ZERO).any():
        return None
    for _ in range(_PARTING_ROUNDS):
        values = found.x[choices.pairs]
        smaller = np.where(values[0] < values[1], *choices.pairs)
        closed = np.union1d(closed, smaller[values.max(axis=0) > _ZERO])
        try:
            found = solve_convex(form.fixed(np.append(choices.binaries, closed), np.append(whole, 0 * closed)), budget)
        except (NoSolutionError, TimeLimitError):
            return None
        if not choices.overlapping(found.x).any():
            return replace(found, bound=answer.bound, timed_out=answer.timed_out)
    return None


def _with_modes(form: ConicForm, pairs: Ints, limits: Floats) -> ConicForm:
    """Return the form with a new variable per pair: 1 allows the first of the pair, and 0 the second."""
    size, columns = pairs.shape[1], len(form.cost)
    rows = np.tile(np.arange(2 * size), 2)
    modes = np.tile(columns + np.arange(size), 2)
    entries = np.concatenate([np.ones(2 * size), -limits[0], limits[1]])
    matrix = sparse.csr_array((entries, (rows, np.append(pairs.ravel(), modes))), shape=(2 * size, columns + size))
    return form.with_rows(matrix, np.append(np.zeros(size), limits[1]))


def _outer_approximation(
    form: ConicForm, binaries: Ints, earlier: Answer, guesses: list[Bools], budget: Budget, gap: float
) -> Answer:
    """Solve a mixed-integer cone program: HiGHS chooses among tangents to the cones, and Clarabel prices each choice.

    Rounding the earlier answer, whose bound holds here too, is tried first and is usually within the gap.
    """
    bound, directions = earlier.bound, [earlier.cone_duals]
    tried: set[bytes] = set()
    best: Answer | None = None

    def price(choice: Bools) -> None:
        """Solve with the binaries fixed, and keep the cones' duals for new tangents."""
        nonlocal best
        if choice.tobytes() not in tried:
            tried.add(choice.tobytes())
            with suppress(NoSolutionError):
                answer = solve_convex(form.fixed(binaries, choice), budget)
                directions.append(answer.cone_duals)
                best = answer if best is None or answer.objective < best.objective else best

    def close_enough() -> bool:
        return best is not None and replace(best, bound=bound).gap <= gap

    master, timed_out = form.without_cones(), False
    try:
        for guess in guesses:
            if not close_enough():
                price(guess)
        while not close_enough():
            while directions:
                master = master.with_rows(*_tangents(form, directions.pop()))
            # With few binaries beside a large network, HiGHS's heuristics take ten times as long as its search.
            proposal = solve_linear(master, budget, binaries, gap / 2, heuristics=False)
            bound, choice = max(bound, proposal.bound), proposal.x[binaries] > 0.5
            exhausted = choice.tobytes() in tried and form.residual(proposal.x) < _ZERO
            if exhausted or (best is not None and (choice == (best.x[binaries] > 0.5)).all()):
                best = best or replace(proposal, cone_duals=earlier.cone_duals)
                break
            directions.append(-(form.bound - form.matrix @ proposal.x)[form.linear_rows :])
            price(choice)
    except TimeLimitError:
        if best is None:
            raise
        timed_out = True
    assert best is not None
    return replace(best, bound=bound, timed_out=timed_out)


def _tangents(form: ConicForm, directions: Floats | None) -> tuple[sparse.csr_array, Floats]:
    """Return one valid inequality per cone (t, u): t + u @ d >= 0, for the unit vector d of `directions`."""
    assert directions is not None
    starts, cone = form.cone_starts, np.repeat(np.arange(len(form.cones)), form.cones)
    weights = directions.copy()
    weights[starts] = 0
    weights /= np.maximum(np.sqrt(np.add.reduceat(weights**2, starts)), 1e-300)[cone]
    weights[starts] = 1
    combine = sparse.csr_array((weights, (cone, np.arange(len(cone)))))
    return combine @ form.matrix[form.linear_rows :], combine @ form.bound[form.linear_rows :]
