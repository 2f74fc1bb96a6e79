"""The N-1 screen: an AC power flow for the loss of every branch that cuts no bus off."""

from typing import NamedTuple

import numpy as np

from gridcore.base.arrays import Bools, Floats, Ints
from gridcore.networks import INTACT
from gridcore.networks.injections import Injections
from gridcore.simulation.physics import breaks_limits

_TOLERANCE_PU = 1e-6
_STATES_AT_ONCE = 500


class Screen(NamedTuple):
    #: The branches that were taken out, one at a time.
    branches: Ints
    #: The steps that were screened: those in which no branch was out already.
    steps: Ints
    #: Of shape (those steps, those branches): whether a limit is then broken, or the flow has no solution.
    breaks: Bools

    @property
    def insecure_steps(self) -> int:
        return int(self.breaks.any(axis=1).sum())


def screen(injections: Injections, values: Floats, outages: Ints) -> Screen:
    """`values` has the shape (steps, levers). They stay as they are, and the slack bus takes the change in losses."""
    branches, steps = injections.power_flow.network.redundant, np.flatnonzero(outages == INTACT)
    values, breaks = values[steps], np.zeros((len(steps), len(branches)), dtype=bool)
    for first in range(0, breaks.size, _STATES_AT_ONCE):
        step, branch = np.divmod(np.arange(first, min(first + _STATES_AT_ONCE, breaks.size)), len(branches))
        flow = injections.flow(values[step], branches[branch], tolerance=_TOLERANCE_PU)
        breaks[step, branch] = breaks_limits(flow)
    return Screen(branches, steps, breaks)
