"""All that devices do to a network, as one vector: their powers, their reactive set-points and a tap's ratio."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from gridcore.base.arrays import Complexes, Floats, Ints
from gridcore.devices import Device, TapChanger
from gridcore.networks import Flow, Network, PowerFlow
from gridcore.networks.switching import Opened, Switching

_KEPT_TREES = 32


class Injections:
    """Their values have the shape (states, levers). Given the powers alone, the others are at rest."""

    def __init__(self, network: Network, devices: Mapping[str, Device], switching: Switching | None = None) -> None:
        shares = {name: complex(1, own.reactive_ratio) for name, own in devices.items()}
        shares |= {f"{name}.reactive": 1j for name, own in devices.items() if own.sets_reactive}
        shares |= {f"{name}.ratio": 0j for name, own in devices.items() if isinstance(own, TapChanger)}
        #: Their names in a schedule. A tap's is the last.
        self.columns = list(shares)
        self.has_tap = self.columns[-1].endswith(".ratio")
        named = [devices[each.partition(".")[0]].bus for each in shares]
        #: Where each acts.
        self.buses = buses = np.array([network.slack if bus is None else network.bus_numbers[bus] for bus in named])
        #: Turns them into the complex power that each bus is fed.
        self.to_buses = sparse.csr_array(network.incidence(buses).T.multiply(np.array(list(shares.values()))))
        self._side_by_side = np.ascontiguousarray(self.to_buses.T.toarray()).view(float)
        self.power_flow, self._switching = PowerFlow(network), switching
        self._tree_flows: dict[Opened, PowerFlow] = {}

    def _tree_flow(self, opened: Opened) -> PowerFlow:
        assert self._switching is not None
        if opened not in self._tree_flows:
            if len(self._tree_flows) >= _KEPT_TREES:
                self._tree_flows.clear()
            self._tree_flows[opened] = PowerFlow(self._switching.network.of_branches(self._switching.closed(opened)))
        return self._tree_flows[opened]

    def injection(self, values: Floats) -> Complexes:
        return (values @ self._side_by_side[: values.shape[1]]).view(complex)

    def flow(self, values: Floats, outages: Ints | None = None, opened: Opened | None = None, **options: Any) -> Flow:
        """`opened` are the branches of the case's `Switching` that are open. The options are `PowerFlow.solve`'s."""
        ratio = values[:, -1] if self.has_tap and values.shape[1] == len(self.columns) else None
        return (self.power_flow if opened is None else self._tree_flow(opened)).solve(
            self.injection(values), outages, slack_ratio=ratio, **options
        )
