"""Two-stage robust optimisation by column-and-constraint generation, over a finite list of scenarios.

A master problem decides for the scenarios found so far, and the decision's worst scenario is then added to them.
After Zeng and Zhao (2013), doi:10.1016/j.orl.2013.05.003.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, TypeVar

from optimization.solvers.conic import TimeLimitError

DecisionT = TypeVar("DecisionT")


class Recourse(NamedTuple):
    """The second-stage outcome of a decision in one scenario. The greater tuple is the worse outcome."""

    #: 0 if the scenario is feasible. Otherwise it grows with the distance from feasibility.
    violation: float
    cost: float


@dataclass
class Search(Generic[DecisionT]):
    """The best first-stage decision found, with the bounds on its worst-case cost."""

    decision: DecisionT
    #: The index of the decision's worst scenario. None if the time ran out before all were tried.
    worst: int | None = None
    #: The outcome in that scenario. If it is feasible, its cost is the upper bound.
    recourse: Recourse = Recourse(math.inf, math.inf)  # noqa: RUF009
    #: The lower bound after each master problem. No decision has a cheaper worst case.
    lower_bounds: list[float] = field(default_factory=list)
    timed_out: bool = False

    @property
    def gap(self) -> float:
        """The distance between the bounds, as a share of the upper one. It is infinite without a feasible decision."""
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
    """Search for the decision whose worst scenario costs least.

    If either function raises a `TimeLimitError` after the first master problem, the best decision so far is returned.

    Parameters
    ----------
    scenarios
        The number of scenarios.
    first
        The indices of those in the first master problem.
    master
        Returns the best decision for some scenarios, and a lower bound on its worst-case cost.
    recourse
        Returns the outcome of a decision in one scenario.
    gap
        The relative gap between the bounds at which the search stops.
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
