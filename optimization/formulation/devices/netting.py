"""Netting in the program: import and export cancel within a period, and the rest has its direction's mean price.

With the import I, the export E and the mean buy price p of I, a period that imports more than it exports costs
(I - E) p. Where prices vary within it, p depends on the flows, and the cost is not convex. It is then taken as linear
around an expected import: each unit of a step's import also costs (1 - E / I) (its price - p). Likewise for export.

Where nothing is expected, what cancels does so at the lowest buy price and the highest sell price. That never costs
less than the bill and, unless selling pays more than buying, never more than the bill without netting.
"""

import cvxpy as cp
import numpy as np

from gridcore.base.arrays import Floats
from gridcore.devices.billing import netted_amounts, netted_cost
from optimization.formulation.devices.totals import Bend, pay_anyway, pay_bend, per_window, period_totals
from optimization.formulation.model import Model
from optimization.formulation.periods import Periods, expected_import
from optimization.formulation.window import DRAW, FEED, Window

#: In units of the base power, and as a share of the price level. Below it, a difference is rounding.
_NEGLIGIBLE = 1e-6
#: Of import and of export in a bill.
_SIGNS = np.array([1.0, -1.0])


class NettedWindow:
    """The periods of netting in one window, in the case's units. Pairs are for import and for export.

    Where a period has room for n windows like this one, an nth of what lies outside the window counts.
    """

    def __init__(self, window: Window) -> None:
        assert window.case.grid is not None
        (self._name, grid), self._window = window.case.grid, window
        assert grid.netting is not None
        self.periods = periods = Periods(window, grid.netting)
        before = periods.registers()[window.case.billing.netted]
        after = netted_amounts(periods.later.power * window.case.step_h, periods.later.values).sum(axis=0)
        self._outside = periods.outside(before, after) / periods.uses[:, None]
        self._paid = float(netted_cost(before)) / periods.uses[0]
        self._prices = np.column_stack([window[self._name]["buy_price"], window[self._name]["sell_price"]])

        self._expected = expected_import(window)
        energies, money = np.hsplit(self.amounts(self._expected), 2)
        has_flow = energies > _NEGLIGIBLE * window.base_power
        if window.expected_import is None and window.plan is None:
            has_flow[:] = False
        #: Of shape (periods, 2): the mean prices, and the share of each direction's energy that does not cancel.
        self._means = np.where(has_flow, money / np.maximum(energies, 1e-300), self._best_prices)
        self._shares = has_flow * np.maximum(1 - energies[:, ::-1] / np.maximum(energies, 1e-300), 0)
        self._shares[~has_flow.any(axis=1)] = 1
        self._imports_more = energies[:, 0] >= energies[:, 1]

    @property
    def _best_prices(self) -> Floats:
        """Of shape (periods, 2): the lowest buy price and the highest sell price."""
        return self.periods.totals(self._prices * _SIGNS, np.minimum) * _SIGNS

    def amounts(self, imports: Floats) -> Floats:
        """Return the registers of netting with which each period ends, of shape (periods, 4)."""
        return self._outside + self.periods.totals(
            netted_amounts(imports * self.periods.hours, self._window[self._name])
        )

    @property
    def _deviations(self) -> Floats:
        """Of shape (steps, 2): how far each step's prices are above their period's means."""
        deviations = (self._prices - self._means[self.periods.index]) * (self.periods.hours[:, None] > 0)
        return deviations * (np.abs(deviations) > _NEGLIGIBLE * self._window.price_level)

    @property
    def is_exact(self) -> bool:
        """Whether no mean price depends on the flows."""
        energies, money = np.hsplit(self._outside, 2)
        return not self._deviations.any() and np.allclose(money, self._means * energies, rtol=_NEGLIGIBLE)

    @property
    def net_outside(self) -> Floats:
        """In each period's last step, its import less its export outside the window."""
        return self.periods.at_ends(self._outside[:, 0] - self._outside[:, 1])

    @property
    def by_period(self) -> Bend:
        """The cost of each period's import less its export, in its last step."""
        at, bounds = self.periods, self._window.power_bounds[self._name]
        most_above = np.maximum(at.at_ends(at.totals(bounds[FEED] * at.hours)) + self.net_outside, 0)
        most_below = np.maximum(at.at_ends(at.totals(bounds[DRAW] * at.hours)) - self.net_outside, 0)
        buy, sell = map(at.at_ends, self._means.T)
        return Bend(buy, sell, most_above, most_below, at.at_ends(self._imports_more))

    @property
    def by_step(self) -> Bend:
        """The cost of each step's power, for how it moves the mean price."""
        buy, sell = (self._deviations * self._shares[self.periods.index] * self.periods.hours[:, None]).T
        bounds = self._window.power_bounds[self._name]
        # A step without a flow is given the direction that would pay.
        is_import = np.where(
            np.abs(self._expected) > _NEGLIGIBLE * self._window.base_power, self._expected > 0, buy < 0
        )
        return Bend(buy, sell, bounds[FEED], bounds[DRAW], is_import).convex()

    @property
    def fixed(self) -> float:
        """The cost that no flow in the window changes, less what the steps before it have paid."""
        moved = self._shares * (self._outside[:, 2:] - self._means * self._outside[:, :2])
        return float((moved @ _SIGNS).sum()) - self._paid

    def error(self, imports: Floats) -> float:
        """Return by how much money the bill of an import is above its cost in the program."""
        amounts, by_step = self.amounts(imports), self.by_step
        net = amounts[:, 0] - amounts[:, 1]
        counted = net @ np.where(net > 0, *self._means.T) + imports @ np.where(
            imports > 0, by_step.above, by_step.below
        )
        return float(netted_cost(amounts).sum() - self._paid - counted - self.fixed)


def charge_netted(model: Model, net: cp.Expression) -> None:
    """Pay for the grid's energy by the period."""
    netted = per_window(NettedWindow)
    total = period_totals(model, net, lambda w: netted(w).periods.hours, lambda w: netted(w).periods.ends)
    pay_bend(model, total + model.power(lambda w: netted(w).net_outside), lambda w: netted(w).by_period)
    pay_bend(model, net, lambda w: netted(w).by_step)
    pay_anyway(model, lambda w: netted(w).fixed)
