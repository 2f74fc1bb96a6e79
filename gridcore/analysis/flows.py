"""The flows on a network that go with a schedule."""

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
    """Arrays end in the shape (steps, branches)."""

    #: With any branches that are open.
    network: Network
    closed: Bools
    #: The active power that enters each branch at its start, and at its end.
    entering: Floats
    apparent: Floats
    #: Of shape (steps, buses): the active power that shunts draw.
    drawn: Floats

    @property
    def losses(self) -> Floats:
        return self.entering.sum(axis=(0, 2)) + self.drawn.sum(axis=1)

    @property
    def loading(self) -> Floats:
        return self.apparent / self.network.max_power


def ac_flows(case: Case, table: pd.DataFrame) -> Flows:
    """A step without a solution holds NaN."""
    assert case.network is not None
    network = case.switching.network if case.switching else case.network
    closed, outages = np.ones((len(table), len(network.branches)), dtype=bool), case.outages_in(table.index)
    if case.switching:
        closed[:, case.switching.switches] = table[case.switch_columns].to_numpy() < 0.5
    values, entering, apparent = (
        table[case.injections.columns].to_numpy(),
        np.zeros((2, *closed.shape)),
        np.zeros(closed.shape),
    )
    drawn = np.zeros((len(table), len(network.buses)))
    trees, numbers = np.unique(closed, axis=0, return_inverse=True) if case.switching else (closed[:1], 0 * outages)
    for number, tree in enumerate(trees):
        steps, opened = np.flatnonzero(numbers == number), tuple(np.flatnonzero(~tree).tolist())
        for batch in np.array_split(steps, -(-len(steps) // _BATCH)):
            flow = case.injections.flow(values[batch], outages[batch], opened=opened if case.switching else None)
            entering[:, batch[:, None], tree], apparent[batch[:, None], tree] = flow.entering, flow.branch_power
            drawn[batch] = network.shunt.real * np.abs(flow.voltage) ** 2
    closed[outages >= 0, outages[outages >= 0]] = False
    return Flows(network, closed, entering, apparent, drawn)


def dc_flows(case: Case, table: pd.DataFrame) -> Flows:
    """Return lossless flows on the network as it is built."""
    assert case.network is not None
    active = DcFactors(case.network, case.injections.to_buses).flows(table[case.injections.columns].to_numpy())
    nothing = np.zeros((len(table), len(case.network.buses)))
    return Flows(case.network, np.ones(active.shape, dtype=bool), np.array([active, -active]), np.abs(active), nothing)
