"""Sizes of devices that a solve chooses, with what they cost."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from gridcore.cases.case import Case

HOURS_PER_YEAR = 8760


class Investment(NamedTuple):
    """A size that may lie between two bounds, in the unit of its key: kWh for a `capacity` in a case in kW."""

    device: str
    key: str
    lowest: float
    highest: float
    #: For each unit of the size and each year. A window pays its own share of a year.
    annual_cost: float


def at_largest(case: Case, investments: Sequence[Investment]) -> Case:
    """Return the case with each size at its upper bound.

    The formulation takes its scales, its bounds on powers and the limits of its binaries from that case.
    """
    devices = dict(case.devices)
    for investment in investments:
        devices[investment.device] = devices[investment.device].resized(investment.key, investment.highest)
    return replace(case, devices=devices)
