"""N-1 contingency screening: an AC power flow for the loss of each branch that leaves the network connected."""

from typing import NamedTuple

import numpy as np

from gridcore.base.arrays import Bools, Floats, Ints
from gridcore.networks import INTACT
from gridcore.networks.injections import Injections
from gridcore.simulation.physics import breaks_limits

_TOLERANCE_PU = 1e-6
_STATES_AT_ONCE = 500


class Screen(NamedTuple):
    """The result of an N-1 screening: which branch outages violate a limit, in which steps."""

    #: The branches that were taken out, one at a time.
    branches: Ints
    #: The steps that were screened: those in which no branch was out already.
    steps: Ints
    #: Whether a limit is violated or the power flow has no solution, of shape (len(steps), len(branches)).
    breaks: Bools

    @property
    def insecure_steps(self) -> int:
        """The number of steps in which some outage violates a limit."""
        return int(self.breaks.any(axis=1).sum())


def screen(injections: Injections, values: Floats, outages: Ints) -> Screen:
    """Screen every step of a schedule against the loss of each redundant branch.

    The devices keep their set-points, and the slack bus takes the change in losses.

    Parameters
    ----------
    values
        The schedule's columns `injections.columns`, of shape (steps, injections).
    outages
        The branch that is already out in each step, or `INTACT`.
    """
    branches = injections.power_flow.network.redundant
    steps = np.flatnonzero(outages == INTACT)
    values = values[steps]
    breaks = np.zeros((len(steps), len(branches)), dtype=bool)
    for first in range(0, breaks.size, _STATES_AT_ONCE):
        step, branch = np.divmod(np.arange(first, min(first + _STATES_AT_ONCE, breaks.size)), len(branches))
        flow = injections.flow(values[step], branches[branch], tolerance=_TOLERANCE_PU)
        breaks[step, branch] = breaks_limits(flow)
    return Screen(branches, steps, breaks)
