"""The linear part of a system: swing, lines and lags. Its inputs are the units' commands and the buses' loads."""

import numpy as np
from scipy.linalg import expm

from gridcore.base.arrays import Floats
from gridcore.dynamics.system import System


class LinearModel:
    """The state-space model `dx/dt = by_state @ x + by_input @ u` of a system, with time in seconds.

    The state `x` holds each bus's frequency deviation in Hz, then the other buses' angles against the first in radians,
    then the output of each unit's lags in kW. The input `u` holds each unit's command and then each bus's load, in kW.
    """

    def __init__(self, system: System) -> None:
        numbers = {bus: number for number, bus in enumerate(system.buses)}
        count = len(system.buses)
        lags = [[lag.total_seconds() for lag in unit.lags if lag] for unit in system.units.values()]
        ends = 2 * count - 1 + np.cumsum([len(unit_lags) for unit_lags in lags])
        #: Where the units' powers and their buses' frequencies are in the state.
        self.powers = ends - 1
        self.unit_buses = np.array([numbers[unit.bus] for unit in system.units.values()])
        #: Where the frequency that each of `System.channels` carries is in the state.
        self.channel_buses = np.array([numbers[bus] for bus, _ in system.channels], dtype=int)
        #: The sum of each unit's time constants, in seconds.
        self.lags = np.array([sum(unit_lags) for unit_lags in lags])
        #: Each bus's coefficient in the swing equation, in kW s per Hz.
        self.masses = np.array([2 * bus.inertia / system.frequency for bus in system.buses.values()])
        self.by_state = np.zeros((ends[-1], ends[-1]))
        self.by_input = np.zeros((ends[-1], len(lags) + count))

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
        for unit, (unit_lags, end) in enumerate(zip(lags, ends, strict=True)):
            first = end - len(unit_lags)
            self.by_input[first, unit] = 1 / unit_lags[0]
            for place, lag in enumerate(unit_lags, first):
                self.by_state[place, place] = -1 / lag
                if place > first:
                    self.by_state[place, place - 1] = 1 / lag


def sampled(by_state: Floats, by_input: Floats, seconds: float) -> tuple[Floats, Floats]:
    """Return the state and input matrices for one step of a linear model. They are exact for a zero-order hold."""
    states, inputs = by_input.shape
    whole = expm(seconds * np.block([[by_state, by_input], [np.zeros((inputs, states + inputs))]]))
    return whole[:states, :states], whole[:states, states:]
