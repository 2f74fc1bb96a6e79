"""How near a dispatch is to the network's limits, and how the devices' powers move it towards them.

A limit's level is 1 where it binds. For a line it is the flow over the rating. For a bus it rises from 0 to 1 as the
voltage crosses the last 0.1 per unit before its bound.
"""

from typing import NamedTuple

import numpy as np

from gridcore.base.arrays import Bools, Floats, Ints
from gridcore.base.limits import UNLIMITED
from gridcore.networks import INTACT, Flow
from gridcore.networks.ptdf import DcFactors
from gridcore.simulation.physics import Physics

#: How many limits an agent watches, without and with N-1 security.
_WATCHED, _WATCHED_WITH_SECURITY = 6, 9
#: A line is checked against the loss of so many others: those that can shift the most onto it.
_CONTINGENCIES = 6
#: A voltage this far inside its limit, in per unit, has the level of an empty line.
_VOLTAGE_BAND = 0.1


class NearLimits(NamedTuple):
    """The network's limits that are nearest to binding in each state, linearised, with the nearest first."""

    #: Of shape (states, limits). 1 is at the limit.
    levels: Floats
    #: Of shape (states, limits, devices): by how much the levels rise with a unit of each device's power.
    slopes: Floats
    #: The levels less `slopes` times the powers, so that other powers have the levels `offsets + slopes @ powers`.
    offsets: Floats
    #: Whether a limit is a voltage's, or holds only after an outage.
    is_indirect: Bools

    @classmethod
    def none(cls, states: int, devices: int) -> "NearLimits":
        """Return no limits at all, as on a copper plate."""
        empty = np.zeros((states, 0))
        return cls(empty, np.zeros((states, 0, devices)), empty, empty.astype(bool))


class LimitMonitor:
    """Finds the line ratings and voltage bounds that a dispatch is nearest to.

    Parameters
    ----------
    places
        Where the devices that slopes are wanted for are among all of the case's.
    nudge
        A small power, with which the voltages' slopes are found by finite differences.
    security
        Also watch each line's emergency rating after the loss of another line.
    """

    def __init__(self, physics: Physics, places: Ints, nudge: float, *, security: bool) -> None:
        case, network = physics.case, physics.case.network
        assert network is not None
        devices = len(case.devices)
        self._network, self._places = network, places
        self._factors = DcFactors(network, case.injections.to_buses[:, :devices])

        self._buses = network.floating if network.schedules_reactive else network.floating[:0]
        powers = np.vstack([nudge * np.eye(devices)[places], np.zeros(devices)])
        voltages = np.abs(case.injections.flow(powers).voltage[:, self._buses])
        self._voltage_slopes = np.nan_to_num(voltages[:-1] - voltages[-1]).T / (nudge * _VOLTAGE_BAND)

        shifted = np.abs(self._factors.by_outage[:-1].T) * np.minimum(network.max_power, UNLIMITED)
        np.fill_diagonal(shifted, 0)
        per_line = _CONTINGENCIES if security and len(network.redundant) else 0
        #: Of shape (lines, contingencies): the outages that each line is checked against.
        self._contingencies = np.argsort(-shifted, axis=1)[:, :per_line]

        rated_lines = int(np.isfinite(network.max_power).sum())
        is_bounded = (network.min_voltage > 0) | np.isfinite(network.max_voltage)
        bounded_buses = int(is_bounded[self._buses].sum())
        #: How many limits `nearest` returns.
        self.watched = (
            min(_WATCHED_WITH_SECURITY, 2 * rated_lines + bounded_buses)
            if self._contingencies.size
            else min(_WATCHED, rated_lines + bounded_buses)
        )

    def _after_outages(self, carried: Floats, intact: Floats, outages: Ints) -> tuple[Floats, Floats, Ints]:
        """Return each line's level and DC flow after the outage that is worst for it, and that outage.

        `carried` is the magnitude of the present flows and `intact` the DC flows with every line in, both of shape
        (states, lines). The levels are 0 in a state that already has an outage.
        """
        contingencies, lines = self._contingencies, np.arange(len(self._contingencies))
        after = intact[..., None] + self._factors.by_outage[contingencies, lines[:, None]] * intact[:, contingencies]
        worst = np.abs(after).argmax(axis=2)
        after = np.take_along_axis(after, worst[..., None], axis=2)[..., 0]
        # What the AC flow carries beyond the DC flow is taken as reactive, and as unchanged by the outage.
        levels = np.sqrt(np.maximum(after**2 + carried**2 - intact**2, 0)) / self._network.emergency_power
        return np.where((outages == INTACT)[:, None], levels, 0.0), after, contingencies[lines, worst]

    def insecurity(self, powers: Floats, flow: Flow) -> Floats:
        """Return for each state by what share of its emergency rating the worst outage would overload a line.

        It is 0 unless security is asked for.
        """
        if not self._contingencies.size:
            return np.zeros(len(powers))
        levels = self._after_outages(flow.branch_power, self._factors.flows(powers), flow.outages)[0]
        return np.fmax(levels.max(axis=1) - 1, 0)

    def nearest(self, powers: Floats, outages: Ints, flow: Flow | None = None) -> NearLimits:
        """Return the limits that are nearest at `powers`, of shape (states, all devices).

        The levels come from the AC `flow`, or without one from a DC flow. The lines' slopes are always DC.
        """
        network, lines = self._network, len(self._network.branches)
        intact = self._factors.flows(powers)
        active, ratings = self._factors.without(intact, outages), network.ratings(outages)
        carried, voltage = np.abs(active), np.ones((len(powers), len(self._buses)))
        if flow:
            carried = np.where(flow.converged[:, None], flow.branch_power, carried)
            voltage = np.nan_to_num(np.abs(flow.voltage[:, self._buses]), nan=1.0)

        # The candidates stand side by side: the lines, with security the lines after an outage, and the voltages.
        levels, signs = carried / ratings, np.sign(active) / ratings
        lost = outages[:, None].repeat(lines, axis=1)
        if self._contingencies.size:
            levels_after, flows_after, worst_outages = self._after_outages(carried, intact, outages)
            levels = np.hstack([levels, levels_after])
            signs = np.hstack([signs, np.sign(flows_after) / network.emergency_power])
            lost = np.hstack([lost, worst_outages])
        flow_limits = levels.shape[1]
        above, below = voltage - network.max_voltage[self._buses], network.min_voltage[self._buses] - voltage
        excess = np.maximum(above, below)
        levels = np.hstack([levels, np.maximum(1 + excess / _VOLTAGE_BAND, 0)])
        signs = np.hstack([signs, np.where(np.isfinite(excess), np.where(above > below, 1.0, -1.0), 0.0)])

        states = np.arange(len(levels))[:, None]
        chosen = np.argsort(-levels, axis=1)[:, : self.watched]
        flow_limit = np.minimum(chosen, flow_limits - 1)
        slopes = self._factors.slopes(flow_limit % lines, lost[states, flow_limit], self._places)
        if len(self._buses):
            voltage_slopes = self._voltage_slopes[np.maximum(chosen - flow_limits, 0)]
            slopes = np.where((chosen < flow_limits)[..., None], slopes, voltage_slopes)
        levels, slopes = levels[states, chosen], slopes * signs[states, chosen][..., None]
        # The grid has two offers, but is not counted twice: it is at the slack bus, where its slope is 0.
        offsets = levels - (slopes @ powers[:, self._places, None])[..., 0]
        return NearLimits(levels, slopes, offsets, is_indirect=chosen >= lines)
