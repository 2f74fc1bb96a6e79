"""What hubs would do alone, how much they can export, and what lower losses cost. After Jiang et al. (2021),
doi:10.1109/ACCESS.2021.3051351.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from gridcore.base.arrays import Floats
from gridcore.cases.case import Case
from gridcore.cases.conditions import Conditions
from gridcore.control.interface import InformationSet
from gridcore.devices import Grid, Hub, Stepped, Tariff
from gridcore.errors import CaseError
from gridcore.profiles.signals import Price
from gridcore.simulation.physics import breaks_limits
from gridcore.simulation.schedule import Schedule
from gridcore.simulation.simulator import Simulator
from optimization.formulation.window import Window
from optimization.schedulers.deterministic import DeterministicSettings, Scheduler
from optimization.solvers.conic import SolverSettings

#: In units of the price level: so high that all else gives way to it.
_OVERRIDING = 100.0
_HALVINGS = 20


class Potential(NamedTuple):
    """Each hub's net export, by step."""

    #: What its devices can keep up, if all steps ask for it.
    devices: pd.DataFrame
    #: Within the network's limits too, while the other hubs keep their schedules.
    alone: pd.DataFrame
    #: If all go the same share of the way from their schedules to `alone`, as far as the limits allow.
    together: pd.DataFrame


class Hubs:
    """A day of a case with hubs."""

    def __init__(self, case: Case, conditions: Conditions, solver: SolverSettings) -> None:
        self._case, self._conditions, self._solver = case, conditions, solver
        self.names = [name for name, own in case.devices.items() if isinstance(own, Hub)]
        if not self.names or case.network is None or not case.network.is_radial or case.gas:
            raise CaseError(f'this needs hubs on a radial network without a gas_network, and "{case.name}" is not that')

    def _plan(self, case: Case, conditions: Conditions | None = None) -> Schedule:
        scheduler = Scheduler(case, DeterministicSettings(), self._solver)
        return scheduler.plan(
            InformationSet.certain(conditions or self._conditions), Simulator(case).initial_state(), strict=True
        )

    def alone(self, hub: str, price: float | None = None) -> Schedule:
        """Return a hub's best schedule with no network and no partners. `price` replaces those of its meter."""
        devices = self._case.devices
        own = {n: each for n, each in devices.items() if each.hub == hub and not isinstance(each, Stepped)}
        own |= {
            n: each
            for n, each in devices.items()
            if isinstance(each, Tariff) and own.keys() >= {*each.customers(devices)}
        }
        # No device has an empty name.
        own |= {hub: devices[hub].model_copy(update={"trade_price": None}), "": Grid(buy_price=Price(value=0.0))}
        free = dict.fromkeys(("buy_price", "sell_price"), np.zeros(len(self._conditions)))
        values = {name: self._conditions.values.get(name, free) for name in own}
        if price is not None:
            values[hub] = {key: row + price for key, row in free.items()}
        case = replace(
            self._case, devices=own, network=None, weights=self._case.weights.model_copy(update={"losses": 0})
        )
        return self._plan(case, replace(self._conditions, values=values))

    def uncoordinated(self, rest: Schedule) -> Schedule:
        """Return what happens on the network if each hub does as it would alone, and all else as in `rest`."""
        devices = {
            n: own.model_copy(update={"trade_price": None}) if n in self.names else own
            for n, own in self._case.devices.items()
        }
        simulator, tables = (
            Simulator(replace(self._case, devices=devices)),
            [self.alone(hub).table for hub in self.names],
        )
        columns = {name: row.to_numpy() for table in (rest.table, *tables) for name, row in table.items() if name}
        setpoints = [simulator.setpoints(columns, step) for step in range(len(self._conditions))]
        return simulator.replay(simulator.initial_state(), self._conditions, setpoints)

    def losses(self, schedule: Schedule) -> float:
        return float(schedule.table[list(self._case.devices)].to_numpy().sum()) * self._case.step_h

    @property
    def _overriding_price(self) -> float:
        return _OVERRIDING * Window(self._case, self._conditions, {}).price_level

    def front(self, points: int) -> list[Schedule]:
        """Return the cheapest schedules under evenly falling caps on the losses, down to the least there can be."""
        weights = self._case.weights.model_copy(update={"losses": self._overriding_price})
        cheapest, leanest = self._plan(self._case), self._plan(replace(self._case, weights=weights))
        caps = np.linspace(self.losses(cheapest), self.losses(leanest), points)[1:-1]
        return [cheapest, *(self._plan(replace(self._case, max_losses=cap)) for cap in caps), leanest]

    def potential(self, schedule: Schedule) -> Potential:
        injections, table = self._case.injections, schedule.table
        scheduled = table[[f"{hub}.export" for hub in self.names]].to_numpy()
        most = np.transpose([self.alone(hub, self._overriding_price).table[f"{hub}.export"] for hub in self.names])
        places, more = [injections.columns.index(hub) for hub in self.names], np.maximum(most - scheduled, 0)

        def keeps_limits(extra: Floats) -> Floats:
            values = table[injections.columns].to_numpy(copy=True)
            values[:, places] += extra
            return 1.0 * ~breaks_limits(injections.flow(values))

        def largest(extra: Floats) -> Floats:
            return extra * _bisected(lambda share: keeps_limits(extra * share[:, None]), len(table))[:, None]

        alone = sum(largest(more * only) for only in np.eye(len(self.names)))
        found = (most, np.minimum(scheduled + alone, most), np.minimum(scheduled + largest(np.asarray(alone)), most))
        return Potential(*(pd.DataFrame(each, table.index, self.names) for each in found))


def _bisected(holds: Callable[[Floats], Floats], count: int) -> Floats:
    """Return the largest shares at which something still holds."""
    share = holds(np.ones(count))
    for halving in range(1, _HALVINGS):
        share = np.minimum(share + holds(np.minimum(share + 0.5**halving, 1)) * 0.5**halving, 1)
    return share
