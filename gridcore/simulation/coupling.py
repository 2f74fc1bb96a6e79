"""How the simulator balances carriers that converters join.

A boiler that takes up an error in heat moves the gas, and a heat pump moves the electricity, so the carriers cannot
be balanced one at a time. A small linear program finds the least move from the set-points, in which the later
balancing priorities cost more.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gridcore.base.arrays import Floats
from gridcore.base.limits import UNLIMITED, clip
from gridcore.cases.case import Case
from gridcore.devices import Coupler, Grid
from gridcore.devices.base import GRID, Port
from gridcore.errors import SolverError
from gridcore.simulation.devices import BalancingPriority, Offer

#: The cost of a move, by priority. Each is above what any chain of moves at the earlier ones comes to.
_COSTS = np.array([1e-3, 0.03, 1e-3, 1, 20, 60, 100, 150, 400, 2000])
#: What it costs instead to move the grid away from a target that devices hold by following the meter.
_OFF_TARGET = 0.1
#: The cost of input that a converter needs at its lowest power, and does not get.
_STARVED = 1e5
#: A unit with several outputs moves after those with one.
_SEVERAL_OUTPUTS = 3.0
_ROUNDS = 8


class Converters(NamedTuple):
    """What holds for the converters in a step, beside their offers. Arrays have the shape (states, all devices)."""

    #: The second output that is asked of those with an operating region.
    extracted: Floats
    #: 1 for those that are on.
    running: Floats
    #: Each one's `input_factor`.
    factors: Floats


class Coupled(NamedTuple):
    """The balanced powers of the devices that have another carrier than electricity.

    Powers are in the case's power unit, whatever the carrier. A "state" is one of the plants in a batch. Unless noted,
    arrays have the shape (states, all devices), and hold 0 for the other devices.
    """

    #: In each device's own carrier.
    powers: Floats
    #: The second output of converters with an operating region.
    extracted: Floats
    #: The input that converters lack.
    unserved: Floats
    #: The output of converters that has nowhere to go.
    spilled: Floats
    #: By device and port, the power that is fed, of shape (states,). It is negative at a converter's inlet.
    flows: dict[str, dict[Port, Floats]]
    #: The electric power that each device feeds. It is negative for one that draws, such as a heat pump.
    electricity: Floats
    #: Of shape (states,), how much more electric power the converters could make.
    headroom: Floats


class Coupling:
    """Balances every node of every carrier together. Balance 0 is that of electricity."""

    def __init__(self, case: Case) -> None:
        self._case = case
        self._devices = list(case.devices.values())
        self._number = case.balances.number
        #: For each device, whether it has another carrier than electricity.
        self.is_coupled = np.array([device.ports != (GRID,) for device in self._devices])
        couplers = case.devices_of(Coupler)
        self._couplers = {place: couplers[name] for place, name in enumerate(case.devices) if name in couplers}
        self._polygons = {place: coupler.polygon for place, coupler in self._couplers.items() if coupler.polygon}
        self._is_coupler = np.isin(np.arange(len(self._devices)), list(self._couplers))
        self._weights = np.array([_SEVERAL_OUTPUTS if len(device.ports) > 2 else 1 for device in self._devices])
        self._ports = [(place, port) for place, coupler in self._couplers.items() for port in coupler.ports]
        self._is_inlet = np.array([port == self._couplers[place].inlet for place, port in self._ports], dtype=bool)
        #: Of shape (balances, devices), 1 at the balance that a device's own power feeds.
        self._feeds = np.zeros((len(case.balances.places), len(self._devices)))
        self._feeds[[self._number[device.port] for device in self._devices], np.arange(len(self._devices))] = 1

    def settle(self, offers: Sequence[Offer], converters: Converters, losses: Floats, target: Floats | None) -> Coupled:
        """Return the powers at which all carriers balance.

        `losses` are those of the power network, and `target` is the import at which bands hold the meter, if there is
        one. Both have the shape (states,).
        """
        extracted, running, factors = converters
        powers = np.zeros(extracted.shape)
        ranges = np.zeros((2, len(BalancingPriority), *extracted.shape))  # up, and then down
        for places, power, offered in offers:
            powers[:, places] = power
            for priority, up, down in offered:
                ranges[0, priority][:, places] += np.minimum(up, UNLIMITED)
                ranges[1, priority][:, places] += np.minimum(down, UNLIMITED)
        ranges[:, BalancingPriority.LAST_RESORT, :, self._is_coupler] = 0
        highest = powers + ranges[0].sum(axis=0)
        follows_meter = target is not None and bool(ranges[:, BalancingPriority.METER, :, self.is_coupled].any())
        if target is not None and follows_meter:  # the grid then starts at the target
            (grid,) = np.flatnonzero([name in self._case.devices_of(Grid) for name in self._case.devices])
            powers[:, grid] = clip(
                target, -ranges[1, BalancingPriority.GRID, :, grid], ranges[0, BalancingPriority.GRID, :, grid]
            )
            ranges[:, BalancingPriority.GRID, :, grid] += [-powers[:, grid], powers[:, grid]]
        solved = [
            self._settle_one(
                powers[row],
                Converters(extracted[row] * running[row], running[row], factors[row]),
                ranges[:, :, row],
                losses[row],
                follows_meter,
            )
            for row in range(len(powers))
        ]
        powers, extracted, slack = (np.array(by_state) for by_state in zip(*solved, strict=True))
        flows: list[dict[Port, Floats]] = [
            {device.port: powers[:, place]} for place, device in enumerate(self._devices)
        ]
        for place, coupler in self._couplers.items():
            drawn, _ = coupler.input_at(powers[:, place], factors[:, place])
            flows[place] = coupler.flows(powers[:, place], drawn, extracted[:, place])
        unserved, spilled = np.zeros(powers.shape), np.zeros(powers.shape)
        for (place, port), is_inlet, amount in zip(self._ports, self._is_inlet, slack.T, strict=True):
            (unserved if is_inlet else spilled)[:, place] += amount
            flows[place][port] = flows[place][port] + (amount if is_inlet else -amount)
        electricity = np.transpose([by_port.get(GRID, 0 * losses) for by_port in flows]) * self.is_coupled
        named = {name: flows[place] for place, name in enumerate(self._case.devices) if self.is_coupled[place]}
        headroom = (highest - powers) @ (self._feeds[0] * self._is_coupler)
        return Coupled(
            powers=powers * self.is_coupled,
            extracted=extracted,
            unserved=unserved,
            spilled=spilled,
            flows=named,
            electricity=electricity,
            headroom=headroom,
        )

    def _linearised(self, powers: Floats, factors: Floats) -> tuple[Floats, Floats, Floats]:
        """Return what the balances get near these powers: a constant, and slopes in the powers and second outputs."""
        constant = np.zeros(len(self._feeds))
        by_power = self._feeds * ~self._is_coupler
        by_extracted = np.zeros(self._feeds.shape)
        for place, coupler in self._couplers.items():
            drawn, slope = coupler.input_at(powers[place], factors[place])
            # The flows are linear in the output, its input and the second output, so they carry the three terms along.
            terms = coupler.flows(*np.array([[0, 1, 0], [drawn - slope * powers[place], slope, 0], [0, 0, 1]]))
            for port, (offset, first, second) in terms.items():
                constant[self._number[port]] += offset
                by_power[self._number[port], place] += first
                by_extracted[self._number[port], place] += second
        return constant, by_power, by_extracted

    def _settle_one(
        self, set_powers: Floats, converters: Converters, ranges: Floats, losses: float, follows_meter: bool
    ) -> tuple[Floats, Floats, Floats]:
        """Return one state's powers, second outputs, and the power that each of the converters' ports misses."""
        wanted, running, factors = converters
        size = np.abs(set_powers).max() or 1.0
        drain = np.zeros(len(self._feeds))
        drain[0] = losses
        constant, by_power, by_extracted = self._linearised(set_powers, factors)
        surplus = constant + by_power @ set_powers + by_extracted @ wanted - drain
        active = [(place, region) for place, region in self._polygons.items() if running[place]]
        inside = [region.limits - region.sides @ (set_powers[place], wanted[place]) for place, region in active]
        by_grid = ranges[int(surplus[0] > 0), : BalancingPriority.GENERATOR].sum(axis=0) @ self._feeds[0]
        by_grid = 0.0 if follows_meter else by_grid
        errors = np.concatenate([np.abs(surplus[1:]), [abs(surplus[0]) - by_grid], *(-margin for margin in inside)])
        if errors.max() <= 1e-7 * size:
            return set_powers, wanted, np.zeros(len(self._ports))

        from scipy.optimize import linprog

        # The variables are a move within each range, each second output's move up and down, and a slack at each port.
        sides, priorities, devices = np.nonzero(ranges > 1e-12 * size)
        places = np.array([place for place, _ in active] * 2, dtype=int)
        count = len(devices) + len(places) + len(self._ports)
        moves = np.zeros((len(set_powers), count))
        extracts = np.zeros((len(set_powers), count))
        slacks = np.zeros((len(surplus), count))
        moves[devices, np.arange(len(devices))] = 1 - 2 * sides
        extracts[places, len(devices) + np.arange(len(places))] = np.repeat([1, -1], len(active))
        slack_variables = np.arange(count - len(self._ports), count)
        slacks[[self._number[port] for _, port in self._ports], slack_variables] = 2.0 * self._is_inlet - 1
        is_off_target = follows_meter & (priorities == BalancingPriority.GRID) & ~self.is_coupled[devices]
        costs = np.concatenate(
            [
                np.where(is_off_target, _OFF_TARGET, _COSTS[priorities] * self._weights[devices]),
                np.full(len(places), _COSTS[BalancingPriority.GENERATOR]),
                np.where(self._is_inlet, _STARVED, 2 * _COSTS[-1]),
            ]
        )
        upper = np.append(ranges[sides, priorities, devices] / size, np.full(count - len(devices), np.inf))
        bounds = np.column_stack([np.zeros(count), np.where(upper > 1e9, np.inf, upper)])
        rows = np.vstack(
            [np.zeros((1, count)), *(region.sides @ [moves[place], extracts[place]] for place, region in active)]
        )
        limits = np.concatenate([[0], *inside]) / size
        for attempt in range(_ROUNDS):
            balances = by_power @ moves + by_extracted @ extracts + slacks
            found = linprog(costs, A_ub=rows, b_ub=limits, A_eq=balances, b_eq=-surplus / size, bounds=bounds)
            if found.x is None:
                raise SolverError(f"the simulator could not balance the carriers: {found.message}")
            powers, extracted = set_powers + size * moves @ found.x, wanted + size * extracts @ found.x
            assumed = constant + by_power @ powers
            constant, by_power, by_extracted = self._linearised(powers, factors)
            if np.abs(constant + by_power @ powers - assumed).max() <= 1e-7 * size:
                break
            # A move has passed a bend in a part-load curve. If that goes on, the units with bends stay where they are.
            surplus = constant + by_power @ set_powers + by_extracted @ wanted - drain
            if attempt == _ROUNDS - 2:
                bent = np.isin(devices, [place for place, unit in self._couplers.items() if len(unit.curve[0]) > 2])
                bounds[np.flatnonzero(bent)] = found.x[np.flatnonzero(bent), None]
        return powers, extracted, size * found.x[slack_variables]
