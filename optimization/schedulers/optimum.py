"""`optimum`: the cheapest way through a whole period with every value known, under the backtest's own bill."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from gridcore.base.arrays import Ints
from gridcore.cases.case import Case
from gridcore.cases.conditions import Conditions, Ensemble
from gridcore.control.interface import Ending
from gridcore.devices import DemandResponse, Renewable, Storage, Tariff
from gridcore.devices.state import PlantState
from gridcore.simulation.schedule import Schedule
from gridcore.simulation.simulator import closing_prices
from optimization.formulation.devices.grid import buy_price_discount
from optimization.formulation.shape import Shape
from optimization.formulation.window import Tree
from optimization.schedulers.deterministic import Scheduler
from optimization.schedulers.horizon import Effort, period_uses, terminal_value

#: The most work of one solve, in devices times steps of a linear program: a year of quarter hours of 8 devices.
_MOST_WORK = 300_000
#: How many times the work a step is with a network or opposite flows to bar, and how many devices a bus counts as.
_HARDER, _PER_BUS = 50, 3
#: The most discrete decisions that one solve settles. A search takes far more than twice as long for twice as many.
_MOST_BINARIES = 250


class WholePeriod(NamedTuple):
    """The optimum's schedule, as the simulator carried it out."""

    schedule: Schedule
    #: The days that each of the overlapping windows settled. None if the period was one program.
    window_days: int | None


class Optimum(Scheduler):
    """Solves a period at once or, where that is too large, in windows of whole days that overlap."""

    def over(self, actual: Conditions, state: PlantState, day_done: Callable[[], object] = lambda: None) -> WholePeriod:
        """Return the schedule from `state` through all of `actual`, which are whole days."""
        case, overlap = self._case, Effort.of(self._case).overlap
        ending = Ending(actual.times[-1] + case.step, lambda: closing_prices(case, actual))
        edges: Ints = np.append(0, np.flatnonzero(actual.day_ends) + 1)
        days, total = self._days_at_once(actual, state, edges), len(edges) - 1
        parts = []
        for first in range(0, total, days):
            start, stop = edges[first], edges[min(first + days, total)]
            conditions = actual[start : stop + overlap]
            tree = Tree.of(
                case,
                Ensemble.certain(conditions),
                state,
                terminal=terminal_value(case, conditions, ending),
                period_uses=period_uses(case, conditions, ending) if stop + overlap < len(actual) else {},
            )
            parts.append(self._schedule(tree, self._solve(tree), strict=False, steps=stop - start))
            state = parts[-1].end_state
            for _ in range(min(days, total - first)):
                day_done()
        return WholePeriod(_joined(parts), days if days < total else None)

    def _days_at_once(self, actual: Conditions, state: PlantState, edges: Ints) -> int:
        case = self._case
        if case.switching or Effort.of(case).is_large:
            return 1
        size = len(case.devices) + (_PER_BUS * len(case.network.buses) if case.network else 0)
        first_day = Tree.of(case, Ensemble.certain(actual[: edges[1]]), state)
        is_hard = bool(case.network or case.gas or case.devices_of(Tariff) or case.devices_of(DemandResponse))
        is_hard = is_hard or _needs_modes(case)
        daily_binaries = self._program(Shape.of(first_day), 0.0).binary_count
        hard_steps = len(actual) if is_hard else 0
        if case.grid and not is_hard:  # these need a binary to keep opposite flows apart
            buy, sell = actual.values[case.grid[0]]["buy_price"], actual.values[case.grid[0]]["sell_price"]
            grid = case.grid[1]
            buy = buy + grid.surcharges[0]
            has_own_discount = grid.surcharges[0] != buy_price_discount(case)
            hard_steps = int(((sell > buy) | (buy < 0) | has_own_discount).sum())
            daily_binaries += grid.tiers.falls if grid.tiers and grid.tiers.period.length else 0
        work = size * (len(actual) + (_HARDER - 1) * hard_steps)
        days = int((len(edges) - 1) * _MOST_WORK / work)
        return max(min(days, _MOST_BINARIES // daily_binaries) if daily_binaries else days, 1)


def _needs_modes(case: Case) -> bool:
    """Return whether any step may need a binary to keep two flows apart, whatever the grid's prices are."""
    plants = case.devices_of(Renewable)
    if any(plant.curtail_cost for plant in plants.values()):  # it then pays to burn a surplus in losses
        return True
    flexible = [name for name, device in case.devices.items() if not device.is_rigid and name not in plants]
    return len(flexible) > 1 and any(store.grid_bans for store in case.devices_of(Storage).values())


def _joined(parts: list[Schedule]) -> Schedule:
    """Return consecutive schedules as one."""
    last = parts[-1]
    return replace(
        last,
        table=pd.concat([part.table for part in parts]).fillna(0.0),
        costs=pd.concat([part.costs for part in parts]),
        voltages=None if last.voltages is None else pd.concat([part.voltages for part in parts]),
        violations=tuple(violation for part in parts for violation in part.violations),
        unserved_energy=sum(part.unserved_energy for part in parts),
        headroom=np.concatenate([part.headroom for part in parts]),
        status=next((part.status for part in parts if part.status != "optimal"), "optimal"),
        gap=max(part.gap for part in parts),
        piecewise_error=sum(part.piecewise_error for part in parts),
        warnings=tuple(dict.fromkeys(text for part in parts for text in part.warnings)),
    )
