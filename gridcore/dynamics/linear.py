"""The linear part of a system: swing, lines and lags. Its inputs are the units' commands and the buses' loads."""

import numpy as np
from scipy.linalg import expm

from gridcore.base.arrays import Floats
from gridcore.dynamics.system import System


class LinearModel:
    """The state holds each bus's frequency, then the angles against the first bus, then each unit's lags."""

    def __init__(self, system: System) -> None:
        numbers, count = {bus: number for number, bus in enumerate(system.buses)}, len(system.buses)
        lags = [[lag.total_seconds() for lag in unit.lags if lag] for unit in system.units.values()]
        ends = 2 * count - 1 + np.cumsum([len(own) for own in lags])
        #: Where the units' powers and their buses' frequencies are in the state.
        self.powers, self.unit_buses = ends - 1, np.array([numbers[unit.bus] for unit in system.units.values()])
        self.channel_buses = np.array([numbers[bus] for bus, _ in system.channels], dtype=int)
        self.lags = np.array([sum(own) for own in lags])
        self.masses = np.array([2 * bus.inertia / system.frequency for bus in system.buses.values()])
        self.by_state, self.by_input = np.zeros((ends[-1], ends[-1])), np.zeros((ends[-1], len(lags) + count))

        swing, angles = self.by_state[:count], slice(count, 2 * count - 1)
        swing[:, :count] = -np.diag([bus.damping for bus in system.buses.values()])
        for line in system.lines:
            across = np.eye(count)[numbers[line.start]] - np.eye(count)[numbers[line.end]]
            swing[:, :count] -= line.damping * np.outer(across, across)
            swing[:, angles] -= line.stiffness * np.outer(across, across[1:])
        swing[self.unit_buses, self.powers] = 1
        swing /= self.masses[:, None]
        self.by_input[:count, len(lags) :] = -np.diag(1 / self.masses)
        self.by_state[angles, :count] = 2 * np.pi * (np.eye(count)[1:] - np.eye(count)[0])
        for unit, (own, end) in enumerate(zip(lags, ends, strict=True)):
            first = end - len(own)
            self.by_input[first, unit] = 1 / own[0]
            for place, lag in enumerate(own, first):
                self.by_state[place, place] = -1 / lag
                self.by_state[place, place - 1] += (place > first) / lag


def sampled(by_state: Floats, by_input: Floats, seconds: float) -> tuple[Floats, Floats]:
    """Return the exact step of a linear model whose inputs are held."""
    states, inputs = by_input.shape
    whole = expm(seconds * np.block([[by_state, by_input], [np.zeros((inputs, states + inputs))]]))
    return whole[:states, :states], whole[:states, states:]
