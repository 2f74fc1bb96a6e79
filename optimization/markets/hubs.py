"""Energy hubs on a feeder: their schedules without coordination, their export potential, and the cost of lower losses.

After Jiang et al. (2021), doi:10.1109/ACCESS.2021.3051351.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from gridcore.base.arrays import Bools, Floats
from gridcore.base.columns import Quantity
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

#: A multiple of the case's price level that outweighs every other cost.
_OVERRIDING = 100.0
_HALVINGS = 20


class Potential(NamedTuple):
    """The most net export of each hub, in the case's power unit. Each table has the shape (steps, hubs)."""

    #: What the hub's devices can sustain if export is wanted in all steps.
    devices: pd.DataFrame
    #: The same within the network's limits, while the other hubs keep their schedules.
    alone: pd.DataFrame
    #: If all hubs go the same share of the way from their schedules to `alone`, as far as the limits allow.
    together: pd.DataFrame


class Hubs:
    """The schedules that can be made for one known day of a case with energy hubs on a radial network."""

    def __init__(self, case: Case, conditions: Conditions, solver: SolverSettings) -> None:
        self._case, self._conditions, self._solver = case, conditions, solver
        self.names = list(case.devices_of(Hub))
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
        voltage_devices = self._case.devices_of(Stepped)
        members = {
            name: device for name, device in devices.items() if device.hub == hub and name not in voltage_devices
        }
        members |= {
            name: tariff
            for name, tariff in self._case.devices_of(Tariff).items()
            if members.keys() >= set(tariff.customers(devices))
        }
        # The hub's meter prices the exchange, so the grid is free. Its empty name cannot clash with a device's.
        members |= {hub: devices[hub].model_copy(update={"trade_price": None}), "": Grid(buy_price=Price(value=0.0))}
        free = dict.fromkeys(("buy_price", "sell_price"), np.zeros(len(self._conditions)))
        values = {name: self._conditions.values.get(name, free) for name in members}
        if price is not None:
            values[hub] = {key: row + price for key, row in free.items()}
        case = replace(
            self._case, devices=members, network=None, weights=self._case.weights.model_copy(update={"losses": 0})
        )
        return self._plan(case, replace(self._conditions, values=values))

    def uncoordinated(self, rest: Schedule) -> Schedule:
        """Return what happens on the network if each hub does as it would alone, and all else as in `rest`."""
        devices = {
            name: device.model_copy(update={"trade_price": None}) if name in self.names else device
            for name, device in self._case.devices.items()
        }
        simulator = Simulator(replace(self._case, devices=devices))
        tables = [self.alone(hub).table for hub in self.names]
        columns = {name: row.to_numpy() for table in (rest.table, *tables) for name, row in table.items() if name}
        setpoints = [simulator.setpoints(columns, step) for step in range(len(self._conditions))]
        return simulator.replay(simulator.initial_state(), self._conditions, setpoints)

    def losses(self, schedule: Schedule) -> float:
        """Return the energy that the network loses over a schedule, in the power unit times hours."""
        return float(schedule.table[list(self._case.devices)].to_numpy().sum()) * self._case.step_h

    @property
    def _overriding_price(self) -> float:
        return _OVERRIDING * Window(self._case, self._conditions, {}).price_scale.highest

    def front(self, points: int) -> list[Schedule]:
        """Return the Pareto front of cost and losses: the cheapest schedules under evenly spaced caps on losses."""
        weights = self._case.weights.model_copy(update={"losses": self._overriding_price})
        cheapest, least_losses = self._plan(self._case), self._plan(replace(self._case, weights=weights))
        caps = np.linspace(self.losses(cheapest), self.losses(least_losses), points)[1:-1]
        return [cheapest, *(self._plan(replace(self._case, max_losses=cap)) for cap in caps), least_losses]

    def potential(self, schedule: Schedule) -> Potential:
        """Return how much each hub could export in each step, starting from a schedule and checked by AC flow."""
        injections, table = self._case.injections, schedule.table
        scheduled = table[[Quantity.EXPORT.of(hub) for hub in self.names]].to_numpy()
        most = np.transpose(
            [self.alone(hub, self._overriding_price).table[Quantity.EXPORT.of(hub)] for hub in self.names]
        )
        places = [injections.columns.index(hub) for hub in self.names]
        headroom = np.maximum(most - scheduled, 0)

        def keeps_limits(extra: Floats) -> Bools:
            values = table[injections.columns].to_numpy(copy=True)
            values[:, places] += extra
            return ~breaks_limits(injections.flow(values))

        def largest(extra: Floats) -> Floats:
            return extra * _bisected(lambda share: keeps_limits(extra * share[:, None]), len(table))[:, None]

        def by_hub(exports: Floats) -> pd.DataFrame:
            return pd.DataFrame(exports, table.index, self.names)

        extra_alone = np.asarray(sum(largest(headroom * one_hub) for one_hub in np.eye(len(self.names))))
        return Potential(
            devices=by_hub(most),
            alone=by_hub(np.minimum(scheduled + extra_alone, most)),
            together=by_hub(np.minimum(scheduled + largest(extra_alone), most)),
        )


def _bisected(holds: Callable[[Floats], Bools], count: int) -> Floats:
    """Return the largest share in [0, 1] at which each of `count` conditions holds. All are bisected at once."""
    share = holds(np.ones(count)).astype(float)
    for halving in range(1, _HALVINGS):
        share = np.minimum(share + holds(np.minimum(share + 0.5**halving, 1)) * 0.5**halving, 1)
    return share
