"""The branch flows that a schedule causes, by AC or DC power flow."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from gridcore.base.arrays import Bools, Floats
from gridcore.cases.case import Case
from gridcore.networks import Network
from gridcore.networks.ptdf import DcFactors

#: Steps that are solved at once, which bounds the memory that a long schedule takes.
_BATCH = 512


class Flows(NamedTuple):
    """The flows on a network in each step of a schedule, in the case's power unit."""

    #: The network, including any branches that are open.
    network: Network
    #: Whether each branch is in service, of shape (steps, branches).
    closed: Bools
    #: The active power that enters each branch at its start and at its end, of shape (2, steps, branches).
    entering: Floats
    #: The apparent power of each branch at the end where it is larger, of shape (steps, branches).
    apparent: Floats
    #: The active power that the buses' shunts draw, of shape (steps, buses).
    drawn: Floats

    @property
    def losses(self) -> Floats:
        """The active power lost in all branches and shunts, of shape (steps,)."""
        return self.entering.sum(axis=(0, 2)) + self.drawn.sum(axis=1)

    @property
    def loading(self) -> Floats:
        """Each branch's apparent power as a share of its normal rating, of shape (steps, branches)."""
        return self.apparent / self.network.max_power


def ac_flows(case: Case, table: pd.DataFrame) -> Flows:
    """Return the AC flows for a schedule's table, with its outages and switching. A step with no solution is NaN."""
    assert case.network is not None
    network = case.switching.network if case.switching else case.network
    outages = case.outages_in(table.index)
    closed = np.ones((len(table), len(network.branches)), dtype=bool)
    if case.switching:
        closed[:, case.switching.switches] = table[case.switch_columns].to_numpy() < 0.5
    values = table[case.injections.columns].to_numpy()
    entering = np.zeros((2, *closed.shape))
    apparent = np.zeros(closed.shape)
    drawn = np.zeros((len(table), len(network.buses)))
    # Steps with the same switch states share one admittance matrix, so they are solved together.
    if case.switching:
        topologies, topology_of_step = np.unique(closed, axis=0, return_inverse=True)
    else:
        topologies, topology_of_step = closed[:1], np.zeros(len(table), dtype=int)
    for number, in_service in enumerate(topologies):
        steps = np.flatnonzero(topology_of_step == number)
        opened = tuple(np.flatnonzero(~in_service).tolist())
        for batch in np.array_split(steps, -(-len(steps) // _BATCH)):
            flow = case.injections.flow(values[batch], outages[batch], opened=opened if case.switching else None)
            entering[:, batch[:, None], in_service] = flow.entering
            apparent[batch[:, None], in_service] = flow.branch_power
            drawn[batch] = network.shunt.real * np.abs(flow.voltage) ** 2
    closed[outages >= 0, outages[outages >= 0]] = False
    return Flows(network, closed, entering, apparent, drawn)


def dc_flows(case: Case, table: pd.DataFrame) -> Flows:
    """Return the lossless DC flows for a schedule's table, on the network as built, without outages or switching."""
    assert case.network is not None
    active = DcFactors(case.network, case.injections.to_buses).flows(table[case.injections.columns].to_numpy())
    return Flows(
        network=case.network,
        closed=np.ones(active.shape, dtype=bool),
        entering=np.array([active, -active]),
        apparent=np.abs(active),
        drawn=np.zeros((len(table), len(case.network.buses))),
    )
