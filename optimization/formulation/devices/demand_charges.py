"""The grid's demand charges in the program: each period's import above the peak that is already paid for."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from gridcore.base.arrays import Bools, Floats
from gridcore.base.columns import column_name
from gridcore.devices.billing import Gauge
from gridcore.profiles.billing_periods import month_count
from optimization.formulation.devices.totals import pay_anyway, per_window, period_totals
from optimization.formulation.model import Model
from optimization.formulation.periods import Periods
from optimization.formulation.products import product
from optimization.formulation.window import Window


class _Peaks:
    """One demand charge in one window, in the case's units. Arrays by period are filled up to `count` entries."""

    def __init__(self, window: Window, gauge: Gauge, count: int = 0) -> None:
        self._window, self._gauge, self.periods = window, gauge, Periods(window, gauge.charge.period)
        self._count = count
        self._weights = self.periods.fine.values.get(gauge.key, 1.0) + 0 * self.periods.fine.power

    def _filled(self, by_period: Any, filler: float = 0.0) -> Floats:
        return np.append(by_period, np.full(self._count - len(by_period), filler))

    @property
    def uses(self) -> Floats:
        return self._filled(self.periods.uses, 1.0)

    @property
    def members(self) -> Floats:
        """Of shape (steps, periods): 1 where a step is in a period."""
        return (self.periods.index[:, None] == np.arange(self._count)).astype(float)

    @cached_property
    def _billed(self) -> Floats:
        """By period, the power that is billed whatever the window does."""
        periods = self.periods
        return np.array(
            [self._gauge.billed(periods.registers(index), month) for index, month in enumerate(periods.months)]
        )

    @cached_property
    def paid(self) -> Floats:
        """By period, the mean import that adds no charge: what is billed anyway, or what a guiding plan has."""
        periods, paid = self.periods, self._billed
        if (planned := periods.planned) is not None:
            numbers = self._gauge.charge.period.numbers(planned.values, planned.months)
            means = self._gauge.means(periods.registers(), planned)
            paid = np.maximum(paid, np.where(periods.numbers[:, None] == numbers, means, 0).max(axis=1))
        return self._filled(paid)

    @property
    def floors_due(self) -> float:
        """What a ratchet costs in the months that begin within the window."""
        return self._gauge.charge.price * float(self._billed @ (self.periods.months != self.periods.state.month))

    def floor_shares(self, lag: int) -> Floats:
        """Return by month the share of the peak `lag` of the window's months before it that a ratchet bills."""
        ratchet, months = self._gauge.charge.ratchet, self.periods.months
        assert ratchet is not None
        is_near = month_count(months[lag:]) - month_count(months[:-lag]) <= ratchet.months
        shares = ratchet.share * is_near * self._gauge.months_in_season[months[lag:] % 100]
        return np.append(shares, np.zeros(self._count - lag - len(shares)))

    def _by_block(self, fine: Floats, how: np.ufunc) -> Floats:
        blocks = self._window.blocks
        return blocks.reduced(how, fine) * (self.periods.hours > 0) if blocks else fine

    @cached_property
    def intervals(self) -> Periods:
        assert self._gauge.charge.interval is not None
        return Periods(self._window, self._gauge.charge.interval)

    @cached_property
    def _is_averaged(self) -> Floats:
        """For each of the case's steps, 1 if it is in the interval with which its block begins."""
        blocks = self._window.blocks
        if self._gauge.mean is None or blocks is None:
            return np.full(len(self._weights), float(self._gauge.mean is not None))
        numbers = self.intervals.fine_numbers
        return (numbers == blocks.spread(numbers[blocks.first_steps])).astype(float)

    @property
    def interval_weights(self) -> Floats:
        """By step, its share in the mean of its interval."""
        return self._by_block(self._weights * self._is_averaged, np.add)

    @property
    def counts_in_full(self) -> Floats:
        """By step, 1 if its own import is a peak: where each step is an interval, or a block holds several."""
        return self._by_block((self._weights > 0) * (1 - self._is_averaged), np.maximum)

    @property
    def is_in_hours(self) -> Bools:
        return self._by_block(self._weights, np.maximum) > 0

    @property
    def mean_so_far(self) -> float:
        """What the steps before the window add to the mean of the first interval."""
        return float(self.periods.registers()[self._gauge.mean])

    @property
    def means_outside(self) -> Floats:
        """In each interval's last step, what the steps outside the window add to its mean."""
        later = self.intervals.later
        after = np.maximum(later.power, 0) @ later.values[self._gauge.key]
        return self.intervals.at_ends(self.intervals.outside(self.mean_so_far, after))

    def up_to(self, level: Floats, imports: Floats) -> Floats:
        """Return some imports, each with an even share of the room that their interval leaves below a level."""
        intervals, weights, imports = self.intervals, self.interval_weights, np.maximum(imports, 0)
        means = intervals.totals(weights * imports) + intervals.outside(self.mean_so_far, 0.0)
        shares = np.maximum(intervals.totals(weights), 1e-9)
        return imports + np.maximum(level - means[intervals.index], 0) / shares[intervals.index]


def charge_peaks(model: Model, net: cp.Expression, imported: cp.Expression | None) -> dict[str, cp.Expression]:
    """Pay every demand charge, and return the levels that scenarios share, by their suffix in a solution's columns.

    `imported` is at least `net` and 0. Only charges that are not plain need it.
    """
    levels = {
        _level_key(number): _charge(model, gauge, net, imported)
        for number, gauge in enumerate(model.case.billing.gauges)
    }
    return levels if model.shape.shares_peaks else {}


def _level_key(number: int) -> str:
    return f"peak_level_{number}"


def _charge(model: Model, gauge: Gauge, net: cp.Expression, imported: cp.Expression | None) -> cp.Expression:
    """Pay one demand charge, and return by step the mean import that adds nothing to the peak that is expected.

    Where a new peak also serves the rest of its period, the scenarios share a level, whose price is divided among the
    windows that use it. Only what a scenario imports above that costs the whole price. This is the bound
    E[max] <= level + n E[excess] on the highest of n windows' peaks, divided by n.
    """
    count, charge = model.shape.months, gauge.charge
    peaks = per_window(lambda w: _Peaks(w, gauge, count))
    new_peaks = model.variable(0, shape=count)
    members = model.data(lambda w: peaks(w).members, (model.steps, count))
    level = model.power(lambda w: peaks(w).paid[peaks(w).periods.index])
    if model.shape.shares_peaks:
        raised = model.variable(0, shape=count)
        model.decide_ahead(raised)
        level = level + members @ raised
        # At one use both cost the same. The level should take it then, since set-points keep to that.
        model.pay(model.price(lambda w: charge.price / np.maximum(peaks(w).uses, 1.001), count) @ raised)

    means = [net] if charge.is_plain else []
    if not charge.is_plain and (gauge.mean is None or model.shape.has_blocks):
        means.append(product(model.data(lambda w: peaks(w).counts_in_full), imported))
    if imported is not None and gauge.mean is not None:
        inside = period_totals(model, imported, lambda w: peaks(w).interval_weights, lambda w: peaks(w).intervals.ends)
        means.append(inside + model.power(lambda w: peaks(w).means_outside))
    model.require(*(mean <= level + members @ new_peaks for mean in means))
    model.pay(model.price(lambda w: charge.price, count) @ new_peaks)

    if charge.ratchet:
        highest = model.variable(0, shape=count)
        model.require(*(mean <= members @ highest for mean in means))
        billed = model.power(lambda w: peaks(w).paid, count) + new_peaks
        for lag in range(1, min(count, charge.ratchet.months + 1)):
            shares = model.data(lambda w, lag=lag: peaks(w).floor_shares(lag), count - lag)  # type: ignore[misc]
            model.require(cp.multiply(shares, highest[:-lag]) <= billed[lag:])
        pay_anyway(model, lambda w: peaks(w).floors_due)
    return level


def import_limits(window: Window, columns: Mapping[str, Floats]) -> Floats:
    """Return the import that holds the levels in a solution's columns, by step. Outside all hours it is infinite."""
    assert window.case.grid is not None
    name, limits = window.case.grid[0], np.full(window.steps, np.inf)
    for number, gauge in enumerate(window.case.billing.gauges):
        peaks, level = _Peaks(window, gauge), columns[column_name(name, _level_key(number))]
        if gauge.mean is not None:
            level = peaks.up_to(level, columns[name])
        limits = np.minimum(limits, np.where(peaks.is_in_hours, level, np.inf))
    return limits
