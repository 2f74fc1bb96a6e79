"""Feeder reconfiguration: which switches to open in each hour, given the powers of the devices.

Every candidate is a radial topology (a tree), and is priced by an AC power flow of every step. A small mixed-integer
program then picks one for each hour, within the moves that the switches have left. The objectives, losses and even
loading, are those of Luo et al. (2024), doi:10.3389/fenrg.2024.1361559.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gridcore.base.arrays import Bools, Floats, Ints
from gridcore.devices import SwitchState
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
    """A plan for a feeder's switches."""

    #: The open branches in each step.
    opened: tuple[Opened, ...]
    #: Whether no other plan is cheaper for the same powers of the devices.
    is_proven: bool


class Reconfiguration:
    """The search for a feeder's cheapest topology in each hour.

    Parameters
    ----------
    tree
        The scenarios that were solved, with their weights. Elsewhere in this class, a tree is a radial topology.
    columns
        For each scenario, the columns of its schedule. They hold the devices' powers, which stay fixed.
    budget
        The time that the search may take.
    """

    def __init__(self, tree: Tree, columns: Sequence[Mapping[str, Floats]], budget: Budget) -> None:
        case, first = tree.first.case, tree.first
        assert case.switching is not None and case.switch_device is not None
        self._case, self._switching, self._tree = case, case.switching, tree
        self._name, self._device = case.switch_device
        self._budget = budget
        self._injections = np.concatenate(
            [np.transpose([scenario[name] for name in case.injections.columns]) for scenario in columns]
        )
        #: The first step of each clock hour.
        self._starts = np.flatnonzero(np.diff(minutes_of(first.conditions.times) // 60, prepend=-1))
        self._costs: dict[Opened, Floats] = {}
        prices = np.full(len(self._injections), first.price_level)
        if case.grid:
            grid = case.grid[0]
            prices = np.concatenate(
                [
                    np.where(scenario[grid] < 0, window[grid]["sell_price"], window[grid]["buy_price"])
                    for window, scenario in zip(tree.windows, columns, strict=True)
                ]
            )
        self._loss_prices = np.maximum(prices, 0) + case.weights.losses + _LOSSES_TIE * first.price_level

    def cost(self, opened: Opened) -> Floats:
        """Return a tree's expected cost of losses, loading and violations in each hour, in the case's currency."""
        if opened not in self._costs:
            first = self._tree.first
            flow = self._case.injections.flow(self._injections, opened=opened, tolerance=1e-8)
            squared_loading = ((flow.branch_power / flow.ratings) ** 2).sum(axis=1)
            hourly = self._loss_prices * flow.losses + self._case.weights.loading * squared_loading
            excess = 10 * np.maximum(flow.voltage_excess - 1e-6, 0) + np.maximum(flow.overload - 1e-5, 0)
            fine = VIOLATION_PRICE * first.price_scale.highest * first.base_power
            hourly = np.where(flow.converged, hourly + fine * excess, 10 * fine).reshape(-1, first.steps)
            self._costs[opened] = np.add.reduceat(self._tree.weights @ hourly, self._starts) * self._case.step_h
        return self._costs[opened]

    def _descend(self, opened: Opened, hours: slice) -> Opened:
        """Return the tree at which branch exchanges, from `opened` on, no longer lower the cost of some hours."""
        while True:
            if not self._budget.left:
                raise self._budget.exhausted()
            best = min((opened, *self._switching.neighbours(opened)), key=lambda tree: self.cost(tree)[hours].sum())
            if best == opened:
                return best
            opened = best

    def search(self) -> Topology:
        """Return the cheapest plan among all trees if they are few, and else among those met by branch exchange."""
        budget, state = self._budget, SwitchState.of(self._tree.first.state, self._name)
        now: Opened = tuple(self._switching.switches[np.array(state.opened) > 0.5].tolist())
        all_trees = self._switching.all_trees(_ALL_TREES)
        hours = len(self._starts)
        # An ordered set of the trees that stay candidates in every hour.
        favourites = {now: None, self._descend(now, slice(None)): None}
        if all_trees is None:
            latest = list(favourites)[-1]
            for length in (6, 1):
                for first in range(0, hours, length):
                    latest = self._descend(latest, slice(first, first + length))
                    favourites[latest] = None
        trees = all_trees or list(self._costs)
        costs = np.array([self.cost(tree) for tree in trees])
        moves_left = np.minimum(self._device.daily_moves - np.array(state.moves), hours)
        # A tree that loses more in one hour than staying does all day is in no best plan.
        excess = costs - costs.min(axis=0)
        is_useful = excess <= excess[trees.index(now)].sum()
        ranks = excess.argsort(axis=0).argsort(axis=0)
        is_kept = is_useful & (ranks < (_ALL_TREES // 4 if all_trees else _TREES_PER_HOUR))
        is_kept[[trees.index(tree) for tree in favourites]] = True
        chosen, gap = self._choose(trees, excess, is_kept, np.array(state.opened), moves_left)
        steps = np.diff([*self._starts, self._tree.first.steps])
        is_proven = all_trees is not None and not (is_useful & ~is_kept).any() and gap <= budget.settings.gap
        return Topology(tuple(trees[index] for index in np.repeat(chosen, steps)), is_proven)

    def _choose(
        self, trees: list[Opened], costs: Floats, is_kept: Bools, open_now: Floats, moves_left: Floats
    ) -> tuple[Ints, float]:
        """Return the index of each hour's tree, and the solver's relative gap.

        `costs` and `is_kept` have the shape (trees, hours), and `open_now` and `moves_left` (switches,). The program
        has a binary for each kept pair of an hour and a tree, and then a move for each hour and switch.
        """
        hour, number = np.nonzero(is_kept.T)
        hours, switches, pairs = costs.shape[1], len(open_now), len(hour)
        is_open = np.array([~self._switching.closed(tree)[self._switching.switches] for tree in trees])
        pair, switch = np.nonzero(is_open[number])
        opened = sparse.csr_array(
            (np.ones(len(pair)), (hour[pair] * switches + switch, pair)), (hours * switches, pairs)
        )
        moves = sparse.eye_array(hours * switches, format="csr")
        change = (moves - sparse.eye_array(hours * switches, k=-switches)) @ opened
        before = np.pad(open_now, (0, (hours - 1) * switches))
        one_per_hour = sparse.csr_array((np.ones(pairs), (hour, np.arange(pairs))))
        total_moves = sparse.hstack([sparse.eye_array(switches)] * hours)
        matrix = sparse.block_array(
            [[one_per_hour, None], [change, -moves], [-change, -moves], [None, total_moves]], format="csc"
        )
        scale = float(np.median(costs[is_kept])) or 1.0
        cost = np.append(costs[number, hour] / scale, np.full(hours * switches, self._device.move_cost / scale + 1e-5))
        bound = np.concatenate([np.ones(hours), before, -before, moves_left])
        form = ConicForm(cost, matrix, bound, equalities=hours, inequalities=matrix.shape[0] - hours, cones=())
        answer = solve_linear(form, self._budget, np.arange(pairs), self._budget.settings.gap)
        return number[answer.x[:pairs] > 0.5], answer.gap
