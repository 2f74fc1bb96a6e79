"""How a window's steps fall into the billing periods of the grid's tariff, and what lies outside the window."""

from functools import cached_property

import numpy as np

from gridcore.base.arrays import Bools, Floats, Ints
from gridcore.devices import GridState
from gridcore.devices.billing import Flows
from gridcore.profiles.billing_periods import BillingPeriod
from optimization.formulation.window import Window


class Periods:
    """The periods of one kind that a window touches. A block belongs to the period of its first step.

    Arrays by step have the window's steps, and energy is in the case's unit.
    """

    def __init__(self, window: Window, period: BillingPeriod) -> None:
        assert window.case.grid is not None
        self._window, self._period, (self._grid, _) = window, period, window.case.grid
        conditions = window.step_conditions or window.conditions
        #: The case's own steps, without any flow, and the number of each one's period.
        self.fine = window.case.grid_flows(conditions, np.zeros(len(conditions)))
        self.fine_numbers = period.numbers(self.fine.values, self.fine.months)
        self._first_steps = window.blocks.first_steps if window.blocks else np.arange(window.steps)
        numbers, hours = self.fine_numbers[self._first_steps], np.broadcast_to(window.hours, window.steps)
        #: By step, the index of its period, and its length, which is 0 for a block that only fills up the count.
        self.index: Ints = np.cumsum(np.diff(numbers, prepend=numbers[0]) != 0)
        self.hours: Floats = np.where(hours >= window.case.step_h, hours, 0.0)
        self._firsts = np.flatnonzero(np.diff(self.index, prepend=-1))
        self._lasts = np.append(self._firsts[1:], np.count_nonzero(self.hours)) - 1
        #: By period, its number, and the month in which the window meets it.
        self.numbers, self.months = numbers[self._firsts], window.conditions.months[self._firsts]

    def __len__(self) -> int:
        return len(self.numbers)

    @cached_property
    def uses(self) -> Floats:
        """By period, how many windows like this one it has room for, from this one on."""
        uses = self._window.period_uses if self._period.length is None else {}
        return np.array([uses.get(number, 1.0) for number in self.numbers.tolist()])

    @property
    def state(self) -> GridState:
        return GridState.of(self._window.state, self._grid)

    def registers(self, period: int = 0) -> Floats:
        """Return the meter's registers as the steps before the window leave them for one of the periods."""
        return self._window.case.billing.at(self.state, self.fine, self._first_steps[self._firsts[period]])

    @cached_property
    def planned(self) -> Flows | None:
        """The import of a plan that guides the window, from the window's start to the plan's end."""
        plan = self._window.plan
        if plan is None or self._window.terminal.by != "plan":
            return None
        return self._window.case.grid_flows(plan.conditions, plan.columns[self._grid])

    @cached_property
    def later(self) -> Flows:
        """What that plan imports in the last period after the window's end. It may have no steps."""
        if self.planned is None:
            return self.fine.part(slice(0))
        later = self.planned.part(slice(len(self.fine.months), None))
        return later.part(self._period.numbers(later.values, later.months) == self.numbers[-1])

    def outside(self, before: Floats | float, after: Floats | float) -> Floats:
        """Return by period an amount that lies outside the window: `before` in the first, and `after` in the last."""
        amounts = np.zeros((len(self), *np.shape(before)))
        amounts[0] += before
        amounts[-1] += after
        return amounts

    def totals(self, by_step: Floats, how: np.ufunc = np.add) -> Floats:
        """Return each period's sum, or else minimum or maximum, of values that have steps along their first axis."""
        return how.reduceat(by_step, self._firsts)

    def at_ends(self, by_period: Floats | Bools) -> Floats:
        """Return by step each period's value in its last step, and 0 in the others."""
        by_step = np.zeros(self._window.steps)
        by_step[self._lasts] = by_period
        return by_step

    @cached_property
    def ends(self) -> Floats:
        """By step, 1 in the last of each period."""
        return self.at_ends(np.ones(len(self)))


def expected_import(window: Window) -> Floats:
    """Return the import around which what is not convex in the tariff is taken as linear.

    Unless the window has one, it is that of the plan or else the net load.
    """
    assert window.case.grid is not None
    if window.expected_import is not None:
        return window.expected_import
    net_load = window.case.net_load(window.conditions)
    if window.plan is None or not (planned := window.planned(window.case.grid[0])).any():
        return net_load
    return np.where(window.is_given, planned, net_load)


def tier_totals(window: Window, imports: Floats) -> Floats:
    """Return the energy with which each period of the tiers ends, if the window and all like it have this import."""
    billing = window.case.billing
    assert billing.grid.tiers is not None
    periods = Periods(window, billing.grid.tiers.period)
    return imported_outside(window, periods) + periods.uses * periods.totals(np.maximum(imports, 0) * periods.hours)


def imported_outside(window: Window, periods: Periods) -> Floats:
    """Return the energy that each period of the tiers imports before the window, or is planned to after it."""
    later = np.maximum(periods.later.power, 0).sum() * window.case.step_h
    return periods.outside(periods.registers()[window.case.billing.imported], later)


def expected_surcharge(window: Window) -> float:
    """Return a guess at what the grid's tiers add to the price of more energy: that of their fullest period."""
    if window.case.grid is None or (tiers := window.case.grid[1].tiers) is None:
        return 0.0
    return float(tiers.surcharge(tier_totals(window, expected_import(window)).max()))
