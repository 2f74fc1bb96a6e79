"""How near a dispatch is to the network's limits."""

from typing import NamedTuple

import numpy as np

from gridcore.base.arrays import Bools, Floats, Ints
from gridcore.base.limits import UNLIMITED
from gridcore.networks import INTACT, Flow
from gridcore.networks.ptdf import DcFactors
from gridcore.simulation.physics import Physics

_WATCHED = 6
#: A line is checked against the loss of so many others: those that can shift the most onto it.
_THREATS = 6
#: A voltage this far inside its limit counts like an empty line.
_VOLTAGE_BAND = 0.1


class Stress(NamedTuple):
    """The limits that are nearest in each state, the nearest first."""

    #: Of shape (states, limits). 1 is at the limit.
    levels: Floats
    #: Of shape (states, limits, devices): how the levels rise with the devices' powers.
    slopes: Floats
    #: The levels, less `slopes` times those powers.
    offsets: Floats
    #: Whether a limit is a voltage's, or holds only after an outage.
    is_indirect: Bools

    @classmethod
    def none(cls, states: int, devices: int) -> "Stress":
        empty = np.zeros((states, 0))
        return cls(empty, np.zeros((states, 0, devices)), empty, empty > 0)


class Gauge:
    def __init__(self, physics: Physics, places: Ints, nudge: float, *, security: bool) -> None:
        """`places` are those of the devices that move, and `nudge` is a small power."""
        network, case = physics.case.network, physics.case
        assert network is not None
        to_buses = case.injections.to_buses[:, : len(case.devices)]
        self._network, self._places, self._factors = network, places, DcFactors(network, to_buses)
        self._buses = network.floating if network.schedules_reactive else network.floating[:0]
        powers = np.vstack([nudge * np.eye(len(case.devices))[places], np.zeros(len(case.devices))])
        voltages = np.abs(case.injections.flow(powers).voltage[:, self._buses])
        self._by_voltage = np.nan_to_num(voltages[:-1] - voltages[-1]).T / (nudge * _VOLTAGE_BAND)
        shifted = np.abs(self._factors.by_outage[:-1].T) * np.minimum(network.max_power, UNLIMITED)
        np.fill_diagonal(shifted, 0)
        self._threats = np.argsort(-shifted, axis=1)[:, : _THREATS if security and len(network.redundant) else 0]
        limited = np.isfinite(network.max_power).sum() * (1 + bool(self._threats.size))
        bounded = (network.min_voltage > 0) | np.isfinite(network.max_voltage)
        self.watched = min(
            _WATCHED + _WATCHED // 2 * bool(self._threats.size), int(limited + bounded[self._buses].sum())
        )

    def _after_outages(self, carried: Floats, intact: Floats, outages: Ints) -> tuple[Floats, Floats, Ints]:
        """Return each line's level and DC flow after the outage that is worst for it, and that outage."""
        lines = np.arange(len(self._threats))
        after = intact[..., None] + self._factors.by_outage[self._threats, lines[:, None]] * intact[:, self._threats]
        worst = np.abs(after).argmax(axis=2)
        after = np.take_along_axis(after, worst[..., None], axis=2)[..., 0]
        levels = np.sqrt(np.maximum(after**2 + carried**2 - intact**2, 0)) / self._network.emergency_power
        return levels * (outages == INTACT)[:, None], after, self._threats[lines, worst]

    def insecurity(self, powers: Floats, flow: Flow) -> Floats:
        """Return by what share of its rating an outage would overload a line, if security is asked for."""
        if not self._threats.size:
            return np.zeros(len(powers))
        levels = self._after_outages(flow.branch_power, self._factors.flows(powers), flow.outages)[0]
        return np.fmax(levels.max(axis=1) - 1, 0)

    def stress(self, powers: Floats, outages: Ints, flow: Flow | None = None) -> Stress:
        """Return the limits that all devices' `powers` are nearest to: by their AC flow, or without one by DC flow."""
        network, intact, count = self._network, self._factors.flows(powers), len(self._network.branches)
        active, ratings = self._factors.without(intact, outages), network.ratings(outages)
        carried, voltage = np.abs(active), np.ones((len(powers), len(self._buses)))
        if flow:
            carried = np.where(flow.converged[:, None], flow.branch_power, carried)
            voltage = np.nan_to_num(np.abs(flow.voltage[:, self._buses]), nan=1.0)
        levels, signs, lost = carried / ratings, np.sign(active) / ratings, outages[:, None].repeat(count, axis=1)
        if self._threats.size:
            threatened, after, threats = self._after_outages(carried, intact, outages)
            levels, lost = np.hstack([levels, threatened]), np.hstack([lost, threats])
            signs = np.hstack([signs, np.sign(after) / network.emergency_power])
        lines = levels.shape[1]
        above, below = voltage - network.max_voltage[self._buses], network.min_voltage[self._buses] - voltage
        levels = np.hstack([levels, np.maximum(1 + np.maximum(above, below) / _VOLTAGE_BAND, 0)])
        signs = np.hstack([signs, np.where(above > below, 1.0, -1.0) * np.isfinite(np.maximum(above, below))])

        states, nearest = np.arange(len(levels))[:, None], np.argsort(-levels, axis=1)[:, : self.watched]
        line = np.minimum(nearest, lines - 1)
        slopes = self._factors.slopes(line % count, lost[states, line], self._places)
        if len(self._buses):
            slopes = np.where((nearest < lines)[..., None], slopes, self._by_voltage[np.maximum(nearest - lines, 0)])
        levels, slopes = levels[states, nearest], slopes * signs[states, nearest][..., None]
        # A device with two offers is at the slack bus, where its slope is 0.
        return Stress(levels, slopes, levels - (slopes @ powers[:, self._places, None])[..., 0], nearest >= count)
