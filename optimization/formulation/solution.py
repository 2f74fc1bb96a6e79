"""What a solve of a plant's program gives, in the case's units."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridcore.base.arrays import Floats
from gridcore.errors import SolverError


@dataclass(frozen=True, eq=False)
class Solution:
    """The decisions of one solve, with its status, its marginal prices and any limits that it had to break."""

    #: For each scenario, the decisions, named like the columns of a schedule.
    columns: tuple[dict[str, Floats], ...]
    #: The scenarios' weights.
    weights: Floats
    status: str
    gap: float
    #: For each scenario, the first limit that had to be broken, in words.
    violations: tuple[str | None, ...]
    #: The first wish that could not be met in any scenario, in words.
    warning: str | None
    #: Whether the relaxation invented losses, so that the answer is only known to be the best nearby.
    tightened: bool
    #: How far the network's losses may be from those that the program allowed for.
    loss_error: float
    #: In money, the least that the objective can be.
    bound: float
    #: In money, what the first scenario's objective holds beside its cost.
    preferences: float
    #: The most money that straight pieces for quadratic costs can have lost.
    piecewise_error: float
    #: By device and key, the sizes that were chosen.
    sizes: Mapping[tuple[str, str], float]
    #: Works out `scenario_prices`, which few callers need. It is None if the solver gave no duals.
    find_prices: Callable[[], Floats] | None

    @cached_property
    def scenario_prices(self) -> Floats:
        """Of shape (scenarios, buses, steps): what a unit more of electric energy would cost, with integers fixed.

        Without a network there is one bus. On a mesh the prices hold congestion, but no marginal losses.
        """
        if self.find_prices is None:
            raise SolverError("there are no marginal prices, since the time ran out before the last linear solve")
        return self.find_prices()

    @property
    def prices(self) -> Floats:
        """Of shape (buses, steps): the expected marginal prices."""
        return np.tensordot(self.weights, self.scenario_prices, axes=1)
