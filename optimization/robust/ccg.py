"""Column-and-constraint generation over a list of scenarios.

After Zeng and Zhao (2013), doi:10.1016/j.orl.2013.05.003.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, TypeVar

from optimization.solvers.conic import TimeLimitError

DecisionT = TypeVar("DecisionT")


class Recourse(NamedTuple):
    """Of two, the greater is the worse."""

    #: 0 if it is feasible, and else more the further it is from that.
    violation: float
    cost: float


@dataclass
class Search(Generic[DecisionT]):
    decision: DecisionT
    #: The decision's worst scenario. None if the time ran out before all were tried.
    worst: int | None = None
    recourse: Recourse = Recourse(math.inf, math.inf)  # noqa: RUF009
    #: After each master problem. No decision has a cheaper worst case.
    lower_bounds: list[float] = field(default_factory=list)
    timed_out: bool = False

    @property
    def gap(self) -> float:
        if self.recourse.violation:
            return math.inf
        excess = self.recourse.cost - self.lower_bounds[-1]
        return 0.0 if excess <= 1e-9 else excess / max(abs(self.recourse.cost), 1e-9)


def minimise_worst(
    scenarios: int,
    first: Sequence[int],
    master: Callable[[Sequence[int]], tuple[DecisionT, float]],
    recourse: Callable[[DecisionT, int], Recourse],
    gap: float,
) -> Search[DecisionT]:
    """Return the decision with the best worst case.

    `master` gives the best for some scenarios, and a bound on its cost. Either function may run out of time.
    """
    chosen = list(first)
    decision, bound = master(chosen)
    search = Search(decision, lower_bounds=[bound])
    try:
        while True:
            outcomes = [recourse(decision, scenario) for scenario in range(scenarios)]
            worst = max(range(scenarios), key=outcomes.__getitem__)
            if outcomes[worst] < search.recourse:
                search.decision, search.worst, search.recourse = decision, worst, outcomes[worst]
            if search.gap <= gap or worst in chosen:
                return search
            chosen.append(worst)
            decision, bound = master(chosen)
            search.lower_bounds.append(max(bound, search.lower_bounds[-1]))
            if search.gap <= gap:
                return search
    except TimeLimitError:
        search.timed_out = True
        return search
