"""Where each carrier must balance, and the checks that it can."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gridcore.base.arrays import Floats
from gridcore.devices import Account, Coupler, Device, Renewable, Supply, Unit
from gridcore.devices.base import ELECTRICITY, GRID, Port
from gridcore.errors import CaseError, listing, suggestion
from gridcore.networks.gas import GasNetwork


class Balances:
    """Each node of a carrier has one. The nodes that gas pipes join share theirs, and electricity's is the first."""

    def __init__(self, devices: Mapping[str, Device], gas: GasNetwork | None) -> None:
        self._devices, self._gas = devices, gas
        ports = dict.fromkeys([GRID, *(port for own in devices.values() for port in own.ports)])
        first: dict[Any, Port] = {}
        for port in ports:
            first.setdefault(self._key(port), port)
        #: A port of each balance.
        self.places = tuple(first.values())
        self.number = {port: list(first).index(self._key(port)) for port in ports}
        self.carriers = tuple(dict.fromkeys(port.carrier for port in self.places[1:]))

    def _key(self, port: Port) -> Any:
        if self._gas is None or port.carrier != self._gas.carrier:
            return port
        if port.node not in self._gas.nodes:
            name = next(name for name, own in self._devices.items() if port in own.ports)
            hint = suggestion(port.node, self._gas.nodes)
            raise CaseError(f'devices.{name}.node: no pipe of the gas_network reaches "{port.node}"; {hint}')
        return int(self._gas.part[self._gas.nodes.index(port.node)])

    def text(self, number: int) -> str:
        port = self.places[number]
        is_alone = sum(other.carrier == port.carrier for other in self.places) == 1
        return port.carrier if is_alone else f'{port.carrier} at "{port.node}"'

    def at_gas_nodes(self, flows: Mapping[str, Mapping[Port, Any]], nothing: Any) -> list[Any]:
        """Return the sum of the devices' flows at each node of the gas network."""
        assert self._gas is not None
        ports = (Port(self._gas.carrier, node) for node in self._gas.nodes)
        return [sum((own[port] for own in flows.values() if port in own), nothing) for port in ports]

    def check(self) -> None:
        if len(self.places) > 1:
            couplers = {name: own for name, own in self._devices.items() if isinstance(own, Coupler)}
            self._check_sources(couplers)
            self._check_loops(couplers)

    def _check_sources(self, couplers: Mapping[str, Coupler]) -> None:
        others = {name: own for name, own in self._devices.items() if not isinstance(own, Coupler | Account)}
        fed = {self.number[own.port] for own in others.values() if isinstance(own, Supply | Renewable | Unit)}
        fed |= {0 for own in others.values() if own.port == GRID and own.type in ("grid", "storage")}
        for own in [*couplers.values()] * len(couplers):
            if self.number[own.inlet] in fed:
                fed |= {self.number[port] for port in own.ports}
        takers = {n: own.port for n, own in others.items() if not isinstance(own, Supply | Renewable | Unit)}
        takers |= {name: own.inlet for name, own in couplers.items()}
        # An inlet comes first, since what hangs on it then lacks a source too.
        for name, port in reversed(takers.items()):
            if (number := self.number[port]) not in fed:
                sources = [self.text(each) for each in sorted(fed)]
                raise CaseError(
                    f"devices.{name}: it needs {self.text(number)}, which has no source; add a supply or a converter. "
                    f"There are sources of {', '.join(sources) or 'nothing'}"
                )
        taken = {self.number[port] for port in takers.values()}
        for name, own in couplers.items():
            for port in own.ports:
                if self.number[port] not in taken and port.carrier != ELECTRICITY:
                    raise CaseError(
                        f"devices.{name}: nothing takes its {self.text(self.number[port])}; add a load or a vent"
                    )

    def _check_loops(self, couplers: Mapping[str, Coupler]) -> None:
        """Look for a mix of operating points that needs nothing and has something left over."""
        from scipy.optimize import linprog

        names, modes = list[str](), list[Floats]()
        for name, own in couplers.items():
            outputs, inputs = own.curve
            points = own.polygon.corners if own.polygon else np.column_stack([outputs, 0 * outputs])[1:]
            for output, extracted in points:
                mode = np.zeros(len(self.places))
                for port, flow in own.flows(output, np.interp(output, outputs, inputs), extracted).items():
                    mode[self.number[port]] += flow
                names.append(name)
                modes.append(mode / (np.abs(mode).max() or 1))
        if not modes:
            return
        net = np.transpose(modes)
        found = linprog(-net.sum(axis=0) + 1e-8, np.vstack([-net, np.ones(len(modes))]), [*np.zeros(len(net)), 1])
        if found.fun < -1e-6:
            loop = dict.fromkeys(name for name, used in zip(names, found.x, strict=True) if used > 1e-9)
            raise CaseError(f"devices: the loop of {listing(loop)} creates energy; lower an efficiency")
