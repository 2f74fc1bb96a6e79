"""DC power flow by power transfer distribution factors (PTDF) and line outage distribution factors (LODF)."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gridcore.base.arrays import Floats, Ints
from gridcore.networks.model import Network
from gridcore.networks.powerflow import unloaded_voltages


def dc_branches(network: Network) -> tuple[Floats, Floats]:
    """Return each branch's susceptance, as power per radian across it, and the flow that its phase shift adds."""
    # A branch without reactance would carry any flow at no angle.
    reactance = np.where(network.impedance.imag == 0, np.abs(network.impedance), network.impedance.imag)
    susceptance = 1 / (reactance * np.abs(network.ratio))
    unloaded = unloaded_voltages(network)
    return susceptance, -np.angle(network.ratio * unloaded[network.ends] / unloaded[network.starts]) * susceptance


class DcFactors:
    """The PTDF and LODF of a network. A flow is positive from a branch's start to its end.

    `to_buses`, of shape (buses, devices), turns the devices' powers into bus injections. The slack bus takes any
    imbalance.
    """

    def __init__(self, network: Network, to_buses: sparse.sparray) -> None:
        across = network.incidence(network.starts) - network.incidence(network.ends)
        susceptance, shifted = dc_branches(network)
        free = np.delete(np.arange(len(network.buses)), network.slack)
        by_angle = sparse.diags_array(susceptance) @ across[:, free]
        by_bus = np.zeros(across.shape)
        by_bus[:, free] = splu((across[:, free].T @ by_angle).tocsc()).solve(by_angle.T.toarray()).T
        #: The PTDF: each branch's flow per unit of each device's power, of shape (branches, devices).
        self.by_device: Floats = by_bus @ to_buses.real
        transfers = by_bus @ across.T
        self._circulating = shifted - transfers @ shifted
        #: The LODF: row k has the share of lost branch k's flow that each branch takes. The last is for `INTACT`.
        self.by_outage: Floats = np.zeros((len(shifted) + 1, len(shifted)))
        lost = network.redundant
        self.by_outage[lost] = transfers[:, lost].T / (1 - transfers[lost, lost, None])
        self.by_outage[lost, lost] = -1

    def flows(self, powers: Floats) -> Floats:
        """Return the intact network's flows, of shape (states, branches), for powers of shape (states, devices)."""
        return powers @ self.by_device.T + self._circulating

    def without(self, flows: Floats, outages: Ints) -> Floats:
        """Return the flows, of shape (states, branches), after each state loses its branch in `outages`."""
        return flows + self.by_outage[outages] * flows[np.arange(len(flows)), outages, None]

    def slopes(self, branches: Ints, outages: Ints, devices: Ints | slice = slice(None)) -> Floats:
        """Return the PTDF of `branches` while the matching `outages` are out, with the devices on a new last axis."""
        by_device = self.by_device[:, devices]
        return by_device[branches] + self.by_outage[outages, branches, None] * by_device[outages]
