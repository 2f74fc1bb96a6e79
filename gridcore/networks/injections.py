"""The mapping from the columns of a schedule to the power injected at each bus, and on to the AC power flow."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from gridcore.base.arrays import Complexes, Floats, Ints
from gridcore.base.columns import Quantity, split_column
from gridcore.devices import Device, TapChanger
from gridcore.devices.base import devices_of
from gridcore.networks import Flow, Network, PowerFlow
from gridcore.networks.switching import Opened, Switching

_KEPT_TREES = 32


class Injections:
    """The quantities by which devices act on a network, as one vector.

    It holds every device's active power, then the reactive set-points, and last the tap changer's ratio if there is
    one. Arrays of `values` have the shape (states, len(columns)). They may also hold the active powers alone, in which
    case the reactive set-points are 0 and the ratio is 1.
    """

    def __init__(self, network: Network, devices: Mapping[str, Device], switching: Switching | None = None) -> None:
        # The complex power that one unit of each column injects.
        shares = {name: complex(1, device.reactive_ratio) for name, device in devices.items()}
        shares |= {Quantity.REACTIVE.of(name): 1j for name, device in devices.items() if device.sets_reactive}
        shares |= {Quantity.RATIO.of(name): 0j for name in devices_of(devices, TapChanger)}
        #: The columns of a schedule that hold the quantities.
        self.columns = list(shares)
        self.has_tap = Quantity.RATIO.is_in(self.columns[-1])
        named = [devices[split_column(column)[0]].bus for column in self.columns]
        #: The number of the bus at which each quantity acts.
        self.buses = buses = np.array([network.slack if bus is None else network.bus_numbers[bus] for bus in named])
        #: Turns the quantities into the complex power injected at each bus. Its shape is (buses, len(columns)).
        self.to_buses = sparse.csr_array(network.incidence(buses).T.multiply(np.array(list(shares.values()))))
        # With real and imaginary parts side by side, one real matrix product gives the complex injections.
        self._side_by_side = np.ascontiguousarray(self.to_buses.T.toarray()).view(float)
        self.power_flow = PowerFlow(network)
        self._switching = switching
        self._tree_flows: dict[Opened, PowerFlow] = {}

    def _tree_flow(self, opened: Opened) -> PowerFlow:
        assert self._switching is not None
        if opened not in self._tree_flows:
            if len(self._tree_flows) >= _KEPT_TREES:
                self._tree_flows.clear()
            self._tree_flows[opened] = PowerFlow(self._switching.network.of_branches(self._switching.closed(opened)))
        return self._tree_flows[opened]

    def injection(self, values: Floats) -> Complexes:
        """Return the complex power injected at each bus, of shape (states, buses)."""
        return (values @ self._side_by_side[: values.shape[1]]).view(complex)

    def flow(self, values: Floats, outages: Ints | None = None, opened: Opened | None = None, **options: Any) -> Flow:
        """Solve the AC power flow for each row of `values`.

        `outages` has the branch that is out in each state, or `INTACT`. `opened` has the open branches of a feeder with
        switches. `options` are passed to `PowerFlow.solve`.
        """
        ratio = values[:, -1] if self.has_tap and values.shape[1] == len(self.columns) else None
        power_flow = self.power_flow if opened is None else self._tree_flow(opened)
        return power_flow.solve(self.injection(values), outages, slack_ratio=ratio, **options)
