"""Where each energy carrier, such as electricity, heat or gas, must balance, and the checks that it can."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gridcore.base.arrays import Floats
from gridcore.devices import Account, Coupler, Device, Grid, Renewable, Storage, Supply, Unit
from gridcore.devices.base import ELECTRICITY, GRID, Port, devices_of
from gridcore.errors import CaseError, listing, suggestion
from gridcore.networks.gas import GasNetwork


class Balances:
    """The power balances of a case, numbered from 0, which is that of electricity.

    Each node of another carrier has a balance of its own, but the nodes that a gas network's pipes join share one.
    """

    def __init__(self, devices: Mapping[str, Device], gas: GasNetwork | None) -> None:
        self._devices, self._gas = devices, gas
        ports = dict.fromkeys([GRID, *(port for device in devices.values() for port in device.ports)])
        first: dict[Any, Port] = {}
        for port in ports:
            first.setdefault(self._key(port), port)
        #: By the number of a balance, its first port.
        self.places = tuple(first.values())
        #: By port, the number of its balance.
        self.number = {port: list(first).index(self._key(port)) for port in ports}
        #: The carriers other than electricity.
        self.carriers = tuple(dict.fromkeys(port.carrier for port in self.places[1:]))

    def _key(self, port: Port) -> Any:
        """Return a value that is equal for the ports of one balance."""
        if self._gas is None or port.carrier != self._gas.carrier:
            return port
        if port.node not in self._gas.nodes:
            name = next(name for name, device in self._devices.items() if port in device.ports)
            hint = suggestion(port.node, self._gas.nodes)
            raise CaseError(f'devices.{name}.node: no pipe of the gas_network reaches "{port.node}"; {hint}')
        return int(self._gas.part[self._gas.nodes.index(port.node)])

    def text(self, number: int) -> str:
        """Return a balance's name for messages: its carrier, and its node if the carrier has several balances."""
        port = self.places[number]
        is_alone = sum(other.carrier == port.carrier for other in self.places) == 1
        return port.carrier if is_alone else f'{port.carrier} at "{port.node}"'

    def label(self, number: int) -> str:
        """Return a balance's name for columns and keys, such as `heat`, or `heat.town` if heat has several."""
        port = self.places[number]
        return port.carrier if self.text(number) == port.carrier else f"{port.carrier}.{port.node}"

    def at_gas_nodes(self, flows: Mapping[str, Mapping[Port, Any]], nothing: Any) -> list[Any]:
        """Return what the devices feed in all at each node of the gas network.

        `flows` are by device name and port, as arrays or as a solver's expressions. `nothing` is the zero of that type.
        """
        assert self._gas is not None
        ports = (Port(self._gas.carrier, node) for node in self._gas.nodes)
        return [sum((by_port[port] for by_port in flows.values() if port in by_port), nothing) for port in ports]

    def check(self, values: Mapping[str, Mapping[str, Floats]]) -> None:
        """Raise a `CaseError` if a device has no source, nothing takes a converter's output, or a loop gains energy.

        `values` has, by device and key, all values of the efficiencies that change with time.
        """
        if len(self.places) > 1:
            couplers = devices_of(self._devices, Coupler)
            self._check_sources(couplers)
            self._check_loops(couplers, values)

    def _check_sources(self, couplers: Mapping[str, Coupler]) -> None:
        accounts = devices_of(self._devices, Account)
        others = {
            name: device for name, device in self._devices.items() if name not in couplers and name not in accounts
        }
        producers = {*devices_of(others, Supply), *devices_of(others, Renewable), *devices_of(others, Unit)}
        fed = {self.number[others[name].port] for name in producers}
        if devices_of(others, Grid) or any(store.is_electric for store in devices_of(others, Storage).values()):
            fed.add(self.number[GRID])
        # Each pass follows every chain of couplers at least one link further.
        for _ in couplers:
            for coupler in couplers.values():
                if self.number[coupler.inlet] in fed:
                    fed |= {self.number[port] for port in coupler.ports}
        takers = {name: device.port for name, device in others.items() if name not in producers}
        takers |= {name: coupler.inlet for name, coupler in couplers.items()}
        # An inlet comes first, since what hangs on it then lacks a source too.
        for name, port in reversed(takers.items()):
            if (number := self.number[port]) not in fed:
                sources = [self.text(source) for source in sorted(fed)]
                raise CaseError(
                    f"devices.{name}: it needs {self.text(number)}, which has no source; add a supply or a converter. "
                    f"There are sources of {', '.join(sources) or 'nothing'}"
                )
        taken = {self.number[port] for port in takers.values()}
        for name, coupler in couplers.items():
            for port in coupler.ports:
                if self.number[port] not in taken and port.carrier != ELECTRICITY:
                    raise CaseError(
                        f"devices.{name}: nothing takes its {self.text(self.number[port])}; add a load or a vent"
                    )

    def _check_loops(self, couplers: Mapping[str, Coupler], values: Mapping[str, Mapping[str, Floats]]) -> None:
        """Raise if a loop of converters creates energy, with each at its best efficiency.

        A linear program looks for a mix of their operating points that takes from no balance and feeds at least one.
        """
        from scipy.optimize import linprog

        names, modes = list[str](), list[Floats]()
        for name, coupler in couplers.items():
            outputs, inputs = coupler.curve
            inputs = inputs * np.nanmin(coupler.input_factor(values.get(name, {})))
            points = coupler.polygon.corners if coupler.polygon else np.column_stack([outputs, 0 * outputs])[1:]
            for output, extracted in points:
                mode = np.zeros(len(self.places))
                for port, flow in coupler.flows(output, np.interp(output, outputs, inputs), extracted).items():
                    mode[self.number[port]] += flow
                names.append(name)
                modes.append(mode / (np.abs(mode).max() or 1))
        if not modes:
            return
        net = np.transpose(modes)
        # Maximise the surplus, with no balance short and shares that add up to at most 1.
        found = linprog(
            c=-net.sum(axis=0) + 1e-8, A_ub=np.vstack([-net, np.ones(len(modes))]), b_ub=[*np.zeros(len(net)), 1]
        )
        if found.fun < -1e-6:
            loop = dict.fromkeys(name for name, used in zip(names, found.x, strict=True) if used > 1e-9)
            raise CaseError(f"devices: the loop of {listing(loop)} creates energy; lower an efficiency")
