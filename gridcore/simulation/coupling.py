"""How the simulator balances carriers that converters join.

A boiler that takes up an error in heat moves the gas, and a heat pump moves the electricity, so turns cannot be taken
one carrier at a time. A small linear program finds the least move from the set-points, in which later turns cost more.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gridcore.base.arrays import Floats, Ints
from gridcore.base.limits import UNLIMITED
from gridcore.cases.case import Case
from gridcore.devices import Coupler
from gridcore.devices.base import GRID, Port
from gridcore.errors import SolverError
from gridcore.simulation.devices import AdjustmentRange, BalancingPriority

Offer = tuple[Ints, Floats | float, list[AdjustmentRange]]

#: By turn. Each is above what any chain of moves in the earlier ones comes to.
_COSTS = np.array([1e-3, 1e-3, 1, 20, 60, 150, 400, 2000])
#: Of an input that a converter needs at its lowest, and does not get.
_STARVED = 1e5
#: A unit with several outputs moves after those with one.
_SEVERAL_OUTPUTS = 3.0
_ROUNDS = 8


class Coupled(NamedTuple):
    """Arrays have the shape (states, all devices), and hold 0 for those that have electricity alone."""

    #: In each device's own carrier.
    powers: Floats
    extracted: Floats
    unserved: Floats
    spilled: Floats
    #: By device and port, for each state.
    flows: dict[str, dict[Port, Floats]]
    electricity: Floats
    #: How much more electricity the converters could make.
    headroom: Floats


class Coupling:
    def __init__(self, case: Case) -> None:
        self._case, self._devices, self._number = case, list(case.devices.values()), case.balances.number
        self.is_coupled = np.array([own.ports != (GRID,) for own in self._devices])
        self._couplers = {place: own for place, own in enumerate(self._devices) if isinstance(own, Coupler)}
        self._polygons = {place: own.polygon for place, own in self._couplers.items() if own.polygon}
        self._is_coupler = np.isin(np.arange(len(self._devices)), list(self._couplers))
        self._weights = np.array([_SEVERAL_OUTPUTS if len(own.ports) > 2 else 1 for own in self._devices])
        self._ports = [(place, port) for place, own in self._couplers.items() for port in own.ports]
        self._is_inlet = np.array([port == self._couplers[place].inlet for place, port in self._ports], dtype=bool)
        self._own = np.zeros((len(case.balances.places), len(self._devices)))
        self._own[[self._number[own.port] for own in self._devices], np.arange(len(self._devices))] = 1

    def settle(self, offers: Sequence[Offer], extracted: Floats, running: Floats, losses: Floats) -> Coupled:
        """`extracted` and `running` are the converters' set-points and their commitment."""
        powers, rooms = np.zeros(extracted.shape), np.zeros((2, len(BalancingPriority), *extracted.shape))
        for places, power, offered in offers:
            powers[:, places] = power
            for turn, up, down in offered:
                rooms[0, turn][:, places] += np.minimum(up, UNLIMITED)
                rooms[1, turn][:, places] += np.minimum(down, UNLIMITED)
        rooms[:, BalancingPriority.LAST_RESORT, :, self._is_coupler] = 0
        highest = powers + rooms[0].sum(axis=0)
        states = range(len(powers))
        solved = [
            self._one(powers[s], extracted[s] * running[s], running[s], rooms[:, :, s], losses[s]) for s in states
        ]
        powers, extracted, slack = (np.array(each) for each in zip(*solved, strict=True))
        flows: list[dict[Port, Floats]] = [{own.port: powers[:, place]} for place, own in enumerate(self._devices)]
        for place, own in self._couplers.items():
            flows[place] = own.flows(powers[:, place], own.input_at(powers[:, place])[0], extracted[:, place])
        unserved, spilled = np.zeros(powers.shape), np.zeros(powers.shape)
        for (place, port), is_inlet, amount in zip(self._ports, self._is_inlet, slack.T, strict=True):
            (unserved if is_inlet else spilled)[:, place] += amount
            flows[place][port] = flows[place][port] + (amount if is_inlet else -amount)
        electricity = np.transpose([own.get(GRID, 0 * losses) for own in flows]) * self.is_coupled
        named = {name: own for name, own, kept in zip(self._case.devices, flows, self.is_coupled, strict=True) if kept}
        headroom = (highest - powers) @ (self._own[0] * self._is_coupler)
        return Coupled(powers * self.is_coupled, extracted, unserved, spilled, named, electricity, headroom)

    def _linearised(self, powers: Floats) -> tuple[Floats, Floats, Floats]:
        """Return what the balances get: a constant, and slopes in the powers and in what is extracted."""
        constant, by_power, by_extracted = np.zeros(len(self._own)), self._own * ~self._is_coupler, 0 * self._own
        for place, own in self._couplers.items():
            drawn, slope = own.input_at(powers[place])
            terms = own.flows(*np.array([[0, 1, 0], [drawn - slope * powers[place], slope, 0], [0, 0, 1]]))
            for port, (offset, first, second) in terms.items():
                constant[self._number[port]] += offset
                by_power[self._number[port], place] += first
                by_extracted[self._number[port], place] += second
        return constant, by_power, by_extracted

    def _one(
        self, ordered: Floats, wanted: Floats, running: Floats, rooms: Floats, losses: float
    ) -> tuple[Floats, Floats, Floats]:
        """Return the powers, what is extracted, and what each of the converters' ports misses."""
        size, drain = np.abs(ordered).max() or 1.0, losses * (np.arange(len(self._own)) == 0)
        constant, by_power, by_extracted = self._linearised(ordered)
        surplus = constant + by_power @ ordered + by_extracted @ wanted - drain
        active = [(place, own) for place, own in self._polygons.items() if running[place]]
        inside = [own.limits - own.sides @ (ordered[place], wanted[place]) for place, own in active]
        by_grid = rooms[int(surplus[0] > 0), : BalancingPriority.GENERATOR].sum(axis=0) @ self._own[0]
        errors = np.concatenate([np.abs(surplus[1:]), [abs(surplus[0]) - by_grid], *(-each for each in inside)])
        if errors.max() <= 1e-7 * size:
            return ordered, wanted, np.zeros(len(self._ports))

        from scipy.optimize import linprog

        sides, turns, devices = np.nonzero(rooms > 1e-12 * size)
        places = np.array([place for place, _ in active] * 2, dtype=int)
        count = len(devices) + len(places) + len(self._ports)
        moves, extracts, slacks = (
            np.zeros((len(ordered), count)),
            np.zeros((len(ordered), count)),
            np.zeros((len(surplus), count)),
        )
        moves[devices, np.arange(len(devices))] = 1 - 2 * sides
        extracts[places, len(devices) + np.arange(len(places))] = np.repeat([1, -1], len(active))
        own_slacks = np.arange(count - len(self._ports), count)
        slacks[[self._number[port] for _, port in self._ports], own_slacks] = 2.0 * self._is_inlet - 1
        costs = np.concatenate(
            [
                _COSTS[turns] * self._weights[devices],
                np.full(len(places), _COSTS[BalancingPriority.GENERATOR]),
                np.where(self._is_inlet, _STARVED, 2 * _COSTS[-1]),
            ]
        )
        upper = np.append(rooms[sides, turns, devices] / size, np.full(count - len(devices), np.inf))
        bounds = np.column_stack([np.zeros(count), np.where(upper > 1e9, np.inf, upper)])
        rows = np.vstack(
            [np.zeros((1, count)), *(own.sides @ [moves[place], extracts[place]] for place, own in active)]
        )
        limits = np.concatenate([[0], *inside]) / size
        for attempt in range(_ROUNDS):
            found = linprog(
                costs, rows, limits, by_power @ moves + by_extracted @ extracts + slacks, -surplus / size, bounds
            )
            if found.x is None:
                raise SolverError(f"the simulator could not balance the carriers: {found.message}")
            powers, extracted = ordered + size * moves @ found.x, wanted + size * extracts @ found.x
            assumed = constant + by_power @ powers
            constant, by_power, by_extracted = self._linearised(powers)
            if np.abs(constant + by_power @ powers - assumed).max() <= 1e-7 * size:
                break
            # A move has passed a bend in a part-load curve. If that goes on, the units with bends stay where they are.
            surplus = constant + by_power @ ordered + by_extracted @ wanted - drain
            if attempt == _ROUNDS - 2:
                bent = np.isin(devices, [place for place, own in self._couplers.items() if len(own.curve[0]) > 2])
                bounds[np.flatnonzero(bent)] = found.x[np.flatnonzero(bent), None]
        return powers, extracted, size * found.x[own_slacks]
