"""How far a scheduler looks ahead, in how much detail, and how it values what lies beyond."""

import datetime as dt
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from gridcore.base.clock import DAY, HOUR, midnight
from gridcore.cases.case import Case
from gridcore.cases.conditions import Conditions
from gridcore.control.interface import Ending
from gridcore.profiles.billing_periods import MONTH, YEAR
from optimization.formulation.blocks import Resolution
from optimization.formulation.window import TerminalValue

#: The scenarios of a case with one store and one renewable. More gain next to nothing.
MOST_PATHS = 20
#: Sizes count each device that can be scheduled, and each bus. The first is the sum over all scenarios.
_WORK, _MEDIUM, _LARGE = 60, 25, 60


class Effort(NamedTuple):
    """How much work a case gets at each step. A larger one has fewer scenarios and coarser far steps."""

    paths: int
    resolutions: tuple[Resolution, ...]
    #: By how many steps a plan looks past its last midnight.
    overlap: int
    #: Whether searching for a commitment takes too long to do it again intraday, or on scenarios.
    is_large: bool

    @classmethod
    def of(cls, case: Case) -> Self:
        size = 1 + sum(not device.is_rigid for device in case.devices.values())
        size += len(case.network.buses) if case.network else 0
        size += len(case.gas.nodes) if case.gas else 0
        hours: tuple[tuple[int, int], ...] = (2, 1), (24, 3)
        if size > _LARGE:
            hours = (2, 1), (4, 4)
        elif case.network:
            hours = (2, 1), (8, 2), (24, 4)
        resolutions = tuple(Resolution(lead * HOUR, length * HOUR) for lead, length in hours)
        # The search for a topology knows one day's moves.
        overlap = 0 if case.switching else (6 * HOUR if size > _MEDIUM else DAY) // case.step
        return cls(int(np.clip(_WORK // size, 1, MOST_PATHS)), resolutions, overlap, size > _LARGE)


def terminal_value(case: Case, conditions: Conditions, ending: Ending | None) -> TerminalValue:
    """Return the closing bill for a window that ends a backtest, and else the window's own prices."""
    if ending is not None and conditions.times[-1] + case.step >= ending.time:
        return TerminalValue("bill", daily_cycle=False, closing_prices=ending.closing_prices())
    return TerminalValue("prices", daily_cycle=False)


def period_uses(case: Case, conditions: Conditions, ending: Ending | None) -> dict[int, float]:
    """Return, for each month and year of a window, how often its part of the window fits into what is left of it."""
    if not (case.grid and case.billing.spans_months):
        return {}
    uses = {}
    for period in (MONTH, YEAR):
        found = np.unique(period.numbers({}, conditions.months), return_index=True, return_counts=True)
        for number, first, count in zip(*(row.tolist() for row in found), strict=True):
            year, month = divmod(number, 100) if period == MONTH else (number, 12)
            end: pd.Timestamp = midnight(dt.date(year + month // 12, month % 12 + 1, 1), case.timezone)
            left = (min(end, ending.time) if ending else end) - conditions.times[first]
            # What a peak gains comes back once a day at most.
            uses[number] = max(left / max(count * case.step, DAY), 1.0)
    return uses


def tariff_breaks(case: Case) -> set[int]:
    """Return the minutes of the day at which the hours of a demand charge begin or end."""
    charges = case.grid[1].demand_charges if case.grid else ()
    return {minute % 1440 for charge in charges if charge.has_hours for minute in (charge.start, charge.stop)}
