"""How DC flows move with the buses' powers, and when a branch is lost."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gridcore.base.arrays import Floats, Ints
from gridcore.networks.model import Network
from gridcore.networks.powerflow import unloaded_voltages


def dc_branches(network: Network) -> tuple[Floats, Floats]:
    """Return each branch's flow for a radian across it, and the flow that its phase shift adds."""
    # A branch without reactance would carry any flow at no angle.
    reactance = np.where(network.impedance.imag == 0, np.abs(network.impedance), network.impedance.imag)
    susceptance, unloaded = 1 / (reactance * np.abs(network.ratio)), unloaded_voltages(network)
    return susceptance, -np.angle(network.ratio * unloaded[network.ends] / unloaded[network.starts]) * susceptance


class DcFactors:
    def __init__(self, network: Network, to_buses: sparse.sparray) -> None:
        """`to_buses` turns the devices' powers into the buses'. The slack bus takes what is left over."""
        across = network.incidence(network.starts) - network.incidence(network.ends)
        susceptance, shifted = dc_branches(network)
        free = np.delete(np.arange(len(network.buses)), network.slack)
        by_angle = sparse.diags_array(susceptance) @ across[:, free]
        by_bus = np.zeros(across.shape)
        by_bus[:, free] = splu((across[:, free].T @ by_angle).tocsc()).solve(by_angle.T.toarray()).T
        #: Of shape (branches, devices).
        self.by_device: Floats = by_bus @ to_buses.real
        transfers = by_bus @ across.T
        self._circulating = shifted - transfers @ shifted
        #: For each lost branch, the share of its flow that every branch takes over. The last row is for `INTACT`.
        self.by_outage: Floats = np.zeros((len(shifted) + 1, len(shifted)))
        lost = network.redundant
        self.by_outage[lost] = transfers[:, lost].T / (1 - transfers[lost, lost, None])
        self.by_outage[lost, lost] = -1

    def flows(self, powers: Floats) -> Floats:
        """Return (states, branches) in the intact network, for powers of shape (states, devices)."""
        return powers @ self.by_device.T + self._circulating

    def without(self, flows: Floats, outages: Ints) -> Floats:
        """Return what each state's flows become when it loses its branch."""
        return flows + self.by_outage[outages] * flows[np.arange(len(flows)), outages, None]

    def slopes(self, branches: Ints, outages: Ints, devices: Ints | slice = slice(None)) -> Floats:
        """Return how these branches' flows move with each device, along a new last axis, while others are out."""
        by_device = self.by_device[:, devices]
        return by_device[branches] + self.by_outage[outages, branches, None] * by_device[outages]
