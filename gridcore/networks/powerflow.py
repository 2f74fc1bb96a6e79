"""AC power flow for many states of one network at once, each with at most one branch out."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gridcore.base.arrays import Bools, Complexes, Floats, Ints
from gridcore.networks.model import INTACT, Network

#: The default tolerance on the last step of the iteration, in radians and per unit of voltage.
EXACT = 1e-10
_SHARED_ITERATIONS = 50
_NEWTON_ITERATIONS = 40
_WILD_ITERATIONS = 6
_DENSE_BUSES = 300
#: States times buses that are iterated together. More would leave the processor's cache.
_BLOCK = 20_000
#: From this size of a block on, a sparse product pays for its overhead.
_SPARSE_BLOCK = 2000

#: Takes the losses of a slice of the states, and returns their bus injections once the devices cover those losses.
Cover = Callable[[Floats, slice], Complexes]


@dataclass(frozen=True, eq=False)
class Flow:
    """The solution of an AC power flow for several states. A state that did not converge holds NaN.

    Powers are in the case's power unit.
    """

    network: Network
    #: The branch that is out in each state, or `INTACT`.
    outages: Ints
    #: The complex bus voltages in per unit, of shape (states, buses).
    voltage: Complexes
    #: The active power lost in all branches and shunts, of shape (states,).
    losses: Floats
    #: The apparent power of each branch at the end where it is larger, of shape (states, branches).
    branch_power: Floats
    #: The active power that enters each branch at its start and at its end, of shape (2, states, branches).
    entering: Floats
    converged: Bools

    @cached_property
    def ratings(self) -> Floats:
        """The branch ratings that apply in each state, of shape (states, branches)."""
        return self.network.ratings(self.outages)

    @cached_property
    def overload(self) -> Floats:
        """For each state, the highest branch loading minus 1. It is positive if a branch is above its rating."""
        return (self.branch_power / self.ratings).max(axis=1) - 1

    @cached_property
    def voltage_excess(self) -> Floats:
        """For each state, how far the worst voltage is outside its limits, in per unit. It is negative inside them."""
        size = np.abs(self.voltage)
        return np.maximum(self.network.min_voltage - size, size - self.network.max_voltage).max(axis=1)


class PowerFlow:
    """An AC power flow solver for one network, by the Newton-Raphson method in polar form.

    All states first share the Jacobian of the unloaded network, factorised once, so that an iteration is two matrix
    products. An outage changes 4 by 4 of its entries, which the Woodbury identity allows for. The few states that do
    not converge in this way are solved one by one with full Newton steps.
    """

    def __init__(self, network: Network) -> None:
        self.network = network
        series, ratio = 1 / network.impedance, network.ratio
        #: Of shape (2, 2, branches): the currents into a branch's start and end, per voltage at each.
        self._ports = np.array(
            [
                [(series + network.start_shunt) / np.abs(ratio) ** 2, -series / ratio.conj()],
                [-series / ratio, series + network.end_shunt],
            ]
        )
        self._ends = np.array([network.starts, network.ends])
        self._free, self._floating = np.delete(np.arange(len(network.buses)), network.slack), network.floating
        #: Voltages with no load and no shunts, which carry the transformers' ratios and phase shifts.
        self.unloaded = unloaded_voltages(network)
        self._start = (
            np.where(np.isnan(network.held_voltage), 1, network.held_voltage / np.abs(self.unloaded)) * self.unloaded
        )
        self._admittance = self._admittance_without(INTACT)
        self._sparse_admittance = sparse.csr_array(self._admittance)
        self._shared_solve = splu(sparse.csc_array(self._jacobian(self._admittance, self._start))).solve
        if len(network.buses) <= _DENSE_BUSES:
            # Mismatches are exact, so a step in single precision costs no accuracy.
            inverse = self._shared_solve(np.eye(len(self._free) + len(self._floating))).astype(np.float32)
            self._shared_solve = partial(_in_single_precision, inverse)

    def solve(
        self,
        injection: Complexes,
        outages: Ints | None = None,
        *,
        slack_ratio: Floats | None = None,
        cover: Cover | None = None,
        tolerance: float = EXACT,
    ) -> Flow:
        """Return the voltages and flows of each state.

        Parameters
        ----------
        injection
            The complex power injected at each bus, of shape (states, buses). The slack bus's entry is ignored.
        outages
            The branch that is out in each state, or `INTACT`. No outage may split the network.
        slack_ratio
            A factor on the slack bus's voltage in each state, such as a tap changer's ratio.
        cover
            Updates the injections in each iteration, so that devices cover the losses in place of the slack bus.
        """
        outages = np.full(len(injection), INTACT) if outages is None else outages
        start = np.repeat(self._start[:, None], len(outages), axis=1)
        if slack_ratio is not None:
            start[np.append(self._floating, self.network.slack)] *= slack_ratio
        voltage, converged = np.empty_like(start), np.empty(len(outages), dtype=bool)
        branch_count = len(self.network.branches)
        entering = np.empty((2, branch_count, len(outages)))
        squares = np.empty((branch_count, len(outages)))
        iterate = partial(self._iterate, start, injection, outages, cover, tolerance)
        size = _BLOCK // len(start) + 1
        for first in range(0, len(outages), size):
            block = slice(first, first + size)
            with np.errstate(all="ignore"):
                voltage[:, block], converged[block] = iterate(block, is_shared=True)
                for state in first + np.flatnonzero(~converged[block]):
                    one = slice(state, state + 1)
                    found, converged[one] = iterate(one, is_shared=False)
                    voltage[:, one] = found if converged[state] else np.nan
            sent = self._sent(voltage[:, block], outages[block])
            entering[..., block] = sent.real
            squares[:, block] = (sent.real**2 + sent.imag**2).max(axis=0)
        losses = entering.sum(axis=(0, 1)) + self.network.shunt.real @ (voltage.real**2 + voltage.imag**2)
        return Flow(
            network=self.network,
            outages=outages,
            voltage=voltage.T,
            losses=losses,
            branch_power=np.sqrt(squares).T,
            entering=entering.swapaxes(1, 2),
            converged=converged,
        )

    def _sent(self, voltage: Complexes, outages: Ints) -> Complexes:
        """Return the complex power that enters each branch at its start and its end, of shape (2, branches, states)."""
        at_ends = voltage[self._ends]
        sent = at_ends * np.conj(self._ports[:, 0, :, None] * at_ends[0] + self._ports[:, 1, :, None] * at_ends[1])
        tripped = np.flatnonzero(outages != INTACT)
        sent[:, outages[tripped], tripped] *= 0
        return sent

    def _iterate(
        self,
        start: Complexes,
        injection: Complexes,
        outages: Ints,
        cover: Cover | None,
        tolerance: float,
        states: slice,
        *,
        is_shared: bool,
    ) -> tuple[Complexes, Bools]:
        """Return the voltages of some states, of shape (buses, states), and whether each state converged.

        With `is_shared` they use the shared Jacobian. Otherwise `states` is a single state, which takes Newton steps.
        """
        free, floating = self._free, self._floating
        power, outages = injection[states].T, outages[states]
        reactive = self.network.reactive[floating, None]
        shared = self._sparse_admittance if power.size > _SPARSE_BLOCK else self._admittance
        admittance = shared if is_shared else self._admittance_without(outages[0])
        tripped = np.flatnonzero(is_shared & (outages != INTACT))
        ends, ports = self._ends[:, outages[tripped]], self._ports[..., outages[tripped]]
        voltage = start[:, states]
        magnitude, turn = np.abs(voltage[floating]), np.ones_like(voltage)
        earlier: tuple[Floats, Floats] | None = None
        for iteration in range(_SHARED_ITERATIONS if is_shared else _NEWTON_ITERATIONS):
            current = admittance @ voltage
            if len(tripped):
                for side in (0, 1):
                    current[ends[side], tripped] -= (ports[side] * voltage[ends, tripped]).sum(axis=0)
            fed = voltage * np.conj(current)
            if cover and iteration:
                power = cover(np.fmin(fed.real.sum(axis=0), 1e30), states).T
            mismatch = power - fed
            mismatch = np.concatenate([mismatch.real[free], mismatch.imag[floating] + reactive])
            if is_shared:
                change = self._shared_change(mismatch, tripped, outages[tripped])
            else:
                try:
                    change = self._newton_step(admittance, voltage[:, 0], mismatch)
                except (RuntimeError, np.linalg.LinAlgError):  # singular: past the point of voltage collapse
                    return voltage, np.array([False])
            size, step = np.abs(change).max(axis=0), change
            if is_shared and earlier:  # Anderson's acceleration, with a memory of one step
                growth = change - earlier[0]
                weight = np.einsum("us,us->s", growth, change) / (np.einsum("us,us->s", growth, growth) + 1e-300)
                step = change - weight * (growth + earlier[1])
            earlier = change, step
            # (1 + jx/2) / (1 - jx/2) rotates by very nearly the angle x, at a fraction of the cost of exp(jx).
            half = step[: len(free)] / 2
            inverse = 2 / (1 + half * half)
            turn.real[free], turn.imag[free] = inverse - 1, half * inverse
            voltage = voltage * turn
            voltage[floating] *= 1 + step[len(free) :] / magnitude
            magnitude += step[len(free) :]
            # Near a solution, a Newton step is never as large as a radian or a unit of voltage.
            diverging_size = 1e3 if iteration < _WILD_ITERATIONS else 1
            if iteration and not ((size > tolerance) & (size < diverging_size)).any():
                break
        return voltage, (size <= tolerance) & (magnitude > 0).all(axis=0)

    def _shared_change(self, mismatch: Floats, tripped: Ints, branches: Ints) -> Floats:
        """Return the step on the shared Jacobian, corrected for the outage of `branches` in the states `tripped`."""
        change = self._shared_solve(mismatch)
        if len(tripped):
            places, updates = self._outage_updates[0][branches], self._outage_updates[1][branches]
            extra = np.zeros((len(change) + 1, len(tripped)))  # the last row takes what is no unknown
            columns = np.arange(len(tripped))[:, None]
            extra[places, columns] = (updates @ change[places, tripped[:, None]][..., None])[..., 0]
            change[:, tripped] += self._shared_solve(extra[:-1])
        return change

    @cached_property
    def _outage_updates(self) -> tuple[Ints, Floats]:
        """For each branch, the indices of the four unknowns at its ends (-1 if held), and its Woodbury correction."""
        numbers = np.full((2, len(self.network.buses)), -1)
        numbers[0, self._free] = np.arange(len(self._free))
        numbers[1, self._floating] = len(self._free) + np.arange(len(self._floating))
        places = numbers[:, self._ends].reshape(4, -1).T
        volts, ports = self._start[self._ends].T, self._ports.transpose(2, 0, 1)
        cross = volts[:, :, None] * np.conj(ports * volts[:, None])
        diagonal = cross.sum(axis=2)[:, :, None] * np.eye(2)
        slopes = np.concatenate([1j * (diagonal - cross), (diagonal + cross) / np.abs(volts)[:, None]], axis=2)
        is_unknown = places >= 0
        removed = np.concatenate([slopes.real, slopes.imag], axis=1) * is_unknown[:, :, None] * is_unknown[:, None]
        inverse = self._shared_solve(np.eye(len(self._free) + len(self._floating)))[places[:, :, None], places[:, None]]
        return places, np.linalg.pinv(np.eye(4) - removed @ inverse) @ removed

    def _admittance_without(self, outage: int) -> Any:
        """Return the admittance matrix, which for a small network is dense."""
        ports = self._ports * (np.arange(len(self.network.branches)) != outage)
        rows, columns = np.broadcast_arrays(self._ends[:, None], self._ends[None])
        branches = sparse.csr_array((ports.ravel(), (rows.ravel(), columns.ravel())), (len(self._start),) * 2)
        whole = branches + sparse.diags_array(self.network.shunt)
        return whole.toarray() if len(self._start) <= _DENSE_BUSES else whole

    def _newton_step(self, admittance: Any, voltage: Complexes, mismatch: Floats) -> Floats:
        jacobian = self._jacobian(admittance, voltage)
        return splu(jacobian).solve(mismatch) if sparse.issparse(jacobian) else np.linalg.solve(jacobian, mismatch)

    def _jacobian(self, admittance: Any, voltage: Complexes) -> Any:
        free, floating, is_sparse = self._free, self._floating, sparse.issparse(admittance)
        cross = (admittance * voltage).conj() * voltage[:, None]
        power = voltage * np.conj(admittance @ voltage)
        diagonal = sparse.diags_array(power) if is_sparse else np.diag(power)
        by_angle, by_magnitude = 1j * (diagonal - cross), (diagonal + cross) * (1 / np.abs(voltage))
        if is_sparse:
            by_angle, by_magnitude = by_angle.tocsr(), by_magnitude.tocsr()
        by_angle, by_magnitude = by_angle[:, free], by_magnitude[:, floating]
        blocks = [
            [by_angle.real[free], by_magnitude.real[free]],
            [by_angle.imag[floating], by_magnitude.imag[floating]],
        ]
        return sparse.block_array(blocks, format="csc") if is_sparse else np.block(blocks)


def _in_single_precision(matrix: Floats, columns: Floats) -> Floats:
    return (matrix @ columns.astype(np.float32)).astype(float)


def unloaded_voltages(network: Network) -> Complexes:
    """Return the complex bus voltages without load or shunts, which only the transformers' ratios determine.

    Their logarithms are a least-squares fit to those ratios. In a radial network the fit is exact.
    """
    across = network.incidence(network.starts) - network.incidence(network.ends)
    free = np.delete(np.arange(len(network.buses)), network.slack)
    weighted = across[:, free].T @ sparse.diags_array(1 / np.abs(network.impedance))
    logarithm = np.zeros(len(network.buses), dtype=complex)
    logarithm[free] = splu((weighted @ across[:, free]).astype(complex).tocsc()).solve(weighted @ np.log(network.ratio))
    return np.exp(logarithm) * network.held_voltage[network.slack]
