"""A feeder's open switches for each hour, given what its devices do.

Every candidate is a tree, and is priced by an AC power flow of every step. A small program then picks one for each
hour within the switches' moves. The aims are those of Luo et al. (2024), doi:10.3389/fenrg.2024.1361559.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from gridcore.base.arrays import Floats
from gridcore.networks.switching import Opened
from gridcore.profiles.spans import minutes_of
from optimization.formulation.model import VIOLATION_PRICE
from optimization.formulation.window import Tree
from optimization.solvers.conic import Budget, ConicForm, solve_linear

#: Up to so many trees, all are tried.
_ALL_TREES = 1000
_TREES_PER_HOUR = 40
#: In units of the price level. It settles ties in favour of lower losses, and then of fewer moves.
_LOSSES_TIE = 1e-3


class Topology(NamedTuple):
    opened: tuple[Opened, ...]
    #: Whether no other is cheaper for the same powers of the devices.
    is_proven: bool


class Reconfiguration:
    def __init__(self, tree: Tree, columns: Sequence[Mapping[str, Floats]], budget: Budget) -> None:
        """`columns` are each scenario's answer."""
        case, first = tree.first.case, tree.first
        assert case.switching is not None and case.switch_device is not None
        self._case, self._switching, self._tree = case, case.switching, tree
        (self._name, self._device), self._budget = case.switch_device, budget
        self._injections = np.concatenate(
            [np.transpose([own[name] for name in case.injections.columns]) for own in columns]
        )
        self._starts = np.flatnonzero(np.diff(minutes_of(first.conditions.times) // 60, prepend=-1))
        self._costs: dict[Opened, Floats] = {}
        prices = np.full(len(self._injections), first.price_level)
        if case.grid:
            name = case.grid[0]
            pairs = zip(tree.windows, columns, strict=True)
            prices = np.concatenate(
                [np.where(own[name] < 0, w[name]["sell_price"], w[name]["buy_price"]) for w, own in pairs]
            )
        self._loss_prices = np.maximum(prices, 0) + case.weights.losses + _LOSSES_TIE * first.price_level

    def cost(self, opened: Opened) -> Floats:
        """Return what a tree adds to the objective in each hour."""
        if opened not in self._costs:
            first, flow = self._tree.first, self._case.injections.flow(self._injections, opened=opened, tolerance=1e-8)
            hourly = self._loss_prices * flow.losses + self._case.weights.loading * (
                (flow.branch_power / flow.ratings) ** 2
            ).sum(axis=1)
            excess = 10 * np.maximum(flow.voltage_excess - 1e-6, 0) + np.maximum(flow.overload - 1e-5, 0)
            fine = VIOLATION_PRICE * first.price_level * first.base_power
            hourly = np.where(flow.converged, hourly + fine * excess, 10 * fine).reshape(-1, first.steps)
            self._costs[opened] = np.add.reduceat(self._tree.weights @ hourly, self._starts) * self._case.step_h
        return self._costs[opened]

    def _descend(self, opened: Opened, hours: slice) -> Opened:
        """Exchange branches while that lowers the cost of some hours."""
        while True:
            if not self._budget.left:
                raise self._budget.exhausted()
            best = min((opened, *self._switching.neighbours(opened)), key=lambda each: self.cost(each)[hours].sum())
            if best == opened:
                return best
            opened = best

    def search(self) -> Topology:
        budget, state = self._budget, self._tree.first.state[self._name]
        now: Opened = tuple(self._switching.switches[np.array(state.opened) > 0.5].tolist())
        every, hours = self._switching.all_trees(_ALL_TREES), len(self._starts)
        favourites = {now: None, self._descend(now, slice(None)): None}
        if every is None:
            latest = list(favourites)[-1]
            for length in (6, 1):
                for first in range(0, hours, length):
                    favourites[latest := self._descend(latest, slice(first, first + length))] = None
        trees = every or list(self._costs)
        costs = np.array([self.cost(each) for each in trees])
        left = np.minimum(self._device.daily_moves - np.array(state.moves), hours)
        # A tree that loses more in one hour than staying does all day is in no best plan.
        excess = costs - costs.min(axis=0)
        is_useful = excess <= excess[trees.index(now)].sum()
        is_kept = is_useful & (excess.argsort(axis=0).argsort(axis=0) < (_ALL_TREES // 4 if every else _TREES_PER_HOUR))
        is_kept[[trees.index(each) for each in favourites]] = True
        chosen, gap = self._choose(trees, excess, is_kept, np.array(state.opened), left, budget)
        steps = np.diff([*self._starts, self._tree.first.steps])
        is_proven = every is not None and not (is_useful & ~is_kept).any() and gap <= budget.settings.gap
        return Topology(tuple(trees[each] for each in np.repeat(chosen, steps)), is_proven)

    def _choose(
        self, trees: list[Opened], costs: Floats, is_kept: Any, now: Floats, left: Floats, budget: Budget
    ) -> tuple[Any, float]:
        """Return each hour's tree, and the gap. The variables are the pairs of the two, and then the moves."""
        hour, number = np.nonzero(is_kept.T)
        hours, switches, pairs = costs.shape[1], len(now), len(hour)
        is_open = np.array([~self._switching.closed(each)[self._switching.switches] for each in trees])
        pair, switch = np.nonzero(is_open[number])
        opened = sparse.csr_array(
            (np.ones(len(pair)), (hour[pair] * switches + switch, pair)), (hours * switches, pairs)
        )
        moves = sparse.eye_array(hours * switches, format="csr")
        change, before = (
            (moves - sparse.eye_array(hours * switches, k=-switches)) @ opened,
            np.pad(now, (0, (hours - 1) * switches)),
        )
        one_each = sparse.csr_array((np.ones(pairs), (hour, np.arange(pairs))))
        in_all = sparse.hstack([sparse.eye_array(switches)] * hours)
        matrix = sparse.block_array(
            [[one_each, None], [change, -moves], [-change, -moves], [None, in_all]], format="csc"
        )
        scale = float(np.median(costs[is_kept])) or 1.0
        cost = np.append(costs[number, hour] / scale, np.full(hours * switches, self._device.move_cost / scale + 1e-5))
        form = ConicForm(
            cost, matrix, np.concatenate([np.ones(hours), before, -before, left]), hours, matrix.shape[0] - hours, ()
        )
        answer = solve_linear(form, budget, np.arange(pairs), budget.settings.gap)
        return number[answer.x[:pairs] > 0.5], answer.gap
