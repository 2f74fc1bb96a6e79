"""Which lines to open at one moment, by DC flow: the program of a whole network, or of one area of it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, shortest_path

from gridcore.base.arrays import Bools, Floats, Ints
from gridcore.base.clock import HOUR
from gridcore.cases.case import Case
from gridcore.cases.conditions import Conditions
from gridcore.devices import Generator, Grid, Load, Renewable
from gridcore.errors import CaseError, InfeasibleError, listing, suggestion
from gridcore.networks import Network
from gridcore.networks.ptdf import dc_branches
from gridcore.simulation.simulator import Simulator
from optimization.formulation.devices import FORMULATIONS
from optimization.formulation.model import Model, Shape
from optimization.formulation.window import Risk, Tree, Window
from optimization.solvers.conic import Budget, ConicForm, NoSolutionError, SolverSettings
from optimization.solvers.mixed_integer import solve_mixed

#: In the model's money, so that no line is opened for nothing.
_OPENING = 1e-4


class Areas(NamedTuple):
    """The slack bus's is the first. A line between two belongs to the earlier one."""

    names: tuple[str, ...]
    of_bus: Ints

    @classmethod
    def of(cls, network: Network, given: Mapping[str, Sequence[str]] | int) -> "Areas":
        """A number grows so many areas around buses that are far apart."""
        graph = network.incidence(network.starts).T @ network.incidence(network.ends)
        if isinstance(given, int):
            if given > len(network.buses):
                raise CaseError(f"areas: {given} are more than the network's {len(network.buses)} buses")
            hops, centres = shortest_path(graph, directed=False, unweighted=True), [network.slack]
            while len(centres) < given:
                centres.append(int(hops[centres].min(axis=0).argmax()))
            return cls(tuple(str(number + 1) for number in range(given)), hops[centres].argmin(axis=0))
        of_bus = np.full(len(network.buses), -1)
        names = sorted(given, key=lambda name: network.slack not in map(network.bus_numbers.get, given[name]))
        for number, name in enumerate(names):
            for bus in given[name]:
                if bus not in network.bus_numbers:
                    raise CaseError(f'areas.{name}: there is no bus "{bus}"; {suggestion(bus, network.bus_numbers)}')
                if of_bus[network.bus_numbers[bus]] not in (-1, number):
                    raise CaseError(f'areas.{name}: bus "{bus}" is in another area too')
                of_bus[network.bus_numbers[bus]] = number
        if (of_bus < 0).any():
            raise CaseError(f"areas: bus {listing(np.array(network.buses)[of_bus < 0])} is in none")
        for number, name in enumerate(names):
            own = np.flatnonzero(of_bus == number)
            count, part = connected_components(graph[own][:, own], directed=False)
            if count != 1:
                apart = np.array(network.buses)[own[part != np.bincount(part, minlength=1).argmax()]]
                raise CaseError(
                    f'area "{name}" is cut off: its own lines do not reach bus {listing(apart)}; move those to another'
                )
        return cls(tuple(names), of_bus)

    def owners(self, network: Network) -> Ints:
        return np.minimum(self.of_bus[network.starts], self.of_bus[network.ends])


class Switched(NamedTuple):
    #: For an hour.
    cost: float
    is_open: Bools
    flows: Floats
    powers: dict[str, float]


class Moment:
    """A case in one step. Units may take any power in their range, and devices with a memory rest."""

    def __init__(self, case: Case, conditions: Conditions, areas: Areas, max_angle: float = np.pi / 2) -> None:
        if case.network is None:
            raise CaseError(f'"{case.name}" has no network to switch')
        forgotten = {"start_cost": 0, "ramp_per_hour": np.inf, "min_up": 0 * HOUR, "min_down": 0 * HOUR}
        forgotten |= {"peak_price": 0, "imbalance": None, "hub": None}
        devices = {
            name: own.model_copy(update={key: value for key, value in forgotten.items() if hasattr(own, key)})
            for name, own in case.devices.items()
            if isinstance(own, Grid | Load | Renewable | Generator) and not own.own_suffix
        }
        self.case = replace(case, devices=devices, step=HOUR, gas=None, switching=None, weights=type(case.weights)())
        values = {name: conditions[:1].values[name] for name in devices}
        self.window = Window(self.case, replace(conditions[:1], values=values), Simulator(self.case).initial_state())
        self.network, self.areas, self.max_angle = case.network, areas, max_angle

    def central(self, max_open: int, solver: SolverSettings, is_open: Bools | None = None) -> Switched:
        """Return the cheapest dispatch with at most so many lines open in each area, or with the given ones."""
        program = AreaProgram(self, None, max_open)
        form = program.form if is_open is None else program.form.fixed(program.openings, is_open)
        try:
            return program.result(solve_mixed(form, program.choices, Budget(solver), solver.gap).x)
        except NoSolutionError:
            raise InfeasibleError(f"no dispatch keeps the lines' ratings at {self.window.time(0)}") from None


class AreaProgram:
    """It knows its own devices and lines, and of a neighbour only the ties' flows and the angles at their ends."""

    def __init__(self, moment: Moment, area: int | None, max_open: int) -> None:
        case, network, window, of_bus = moment.case, moment.network, moment.window, moment.areas.of_bus
        self._moment, owners = moment, moment.areas.owners(network)
        is_own = (of_bus == area) | (area is None)
        self.lines = lines = np.flatnonzero((owners == area) | (area is None))
        self._model = model = Model(case, Shape(1, window.base_power, *[False] * 5))
        buses = dict(zip(case.devices, case.injections.buses.tolist(), strict=False))
        self._terminals = {
            name: FORMULATIONS[type(own)](model, name, own) for name, own in case.devices.items() if is_own[buses[name]]
        }
        across = network.incidence(network.starts) - network.incidence(network.ends)
        susceptance, shifted = (each / window.base_power for each in dc_branches(network))
        most = np.minimum(network.max_power, 2 * window.demand[0] + window.supply[0]) / window.base_power
        self._flows = flows = model.variable(-most, most, len(most))
        angles, opened = model.variable(-moment.max_angle, moment.max_angle, len(of_bus)), model.binary(len(lines))
        fed = sum(
            (own.power * (np.arange(len(of_bus)) == buses[name]) for name, own in self._terminals.items()), 0 * angles
        )
        missed = (cp.multiply(susceptance, across @ angles) + shifted - flows)[lines]
        widest = cp.multiply((2 * moment.max_angle * np.abs(susceptance) + np.abs(shifted))[lines], opened)
        carried = cp.multiply(most[lines], 1 - opened)
        model.require(
            (fed - across.T @ flows)[is_own] == 0,
            missed <= widest,
            -missed <= widest,
            flows[lines] <= carried,
            -flows[lines] <= carried,
        )
        model.require(*(cp.sum(opened[owners[lines] == each]) <= max_open for each in np.unique(owners[lines])))
        if is_own[network.slack]:
            model.require(angles[network.slack] == 0)
        model.pay(_OPENING * cp.sum(opened))
        self._keep_joined(opened, np.where(is_own, np.arange(len(of_bus)), -1 - of_bus), max_open)
        self.form, self.choices = model.compile(Tree((window,), np.ones(1), Risk()))
        self.openings = model.columns(opened)
        ties = np.flatnonzero(of_bus[network.starts] != of_bus[network.ends])
        far = np.where(of_bus[network.starts] > of_bus[network.ends], network.starts, network.ends)[ties]
        self._boundary = np.append(model.columns(flows)[ties], model.columns(angles)[far])
        #: For each boundary value, the flows on all ties and then their far angles: the power that a unit of it stands
        #: for.
        self.scales = np.append(np.ones(len(ties)), np.abs(susceptance[ties]))
        #: 1 where the area owns the tie, -1 where it is at the far end, and 0 where it has no part in it.
        self.sides = np.tile(1.0 * (owners[ties] == area) - (of_bus[far] == area), 2)

    def _keep_joined(self, opened: cp.Variable, nodes: Ints, max_open: int) -> None:
        """One node sends a unit to each other over closed lines. A later area, which stays joined, is one node."""
        network, model = self._moment.network, self._model
        if not len(self.lines):
            return
        named, ends = np.unique(nodes[[network.starts[self.lines], network.ends[self.lines]]], return_inverse=True)
        ends, count = ends.reshape(2, -1), len(self.lines)
        across = sparse.csr_array((np.repeat([1.0, -1.0], count), (ends.ravel(), np.tile(np.arange(count), 2))))
        sent = model.variable(-len(named) * (1 - opened), len(named) * (1 - opened), count)
        model.require(across[1:] @ sent == 1)

    def boundary(self, x: Floats) -> Floats:
        return x[self._boundary] * self.scales * (self.sides != 0)

    def priced(self, prices: Floats, centres: Floats) -> tuple[ConicForm, Ints]:
        """Return the program with a variable for each boundary value's distance from a centre, and their places."""
        own = np.flatnonzero(self.sides)
        places, count = len(self.form.cost) + np.arange(len(own)), np.arange(len(own))
        entries = (
            np.append(self.scales[own], -np.ones(len(own))),
            (np.tile(count, 2), np.append(self._boundary[own], places)),
        )
        form = self.form.with_rows(
            sparse.csr_array(entries, (len(own), len(self.form.cost) + len(own))), centres[own], equal=True
        )
        form.cost[places] = prices[own]
        return form, places

    def result(self, x: Floats) -> Switched:
        window, is_open, size = (
            self._moment.window,
            np.zeros(len(self._moment.network.branches), dtype=bool),
            len(self.form.cost),
        )
        self._model.adopt(x, 0)
        is_open[self.lines] = x[self.openings] > 0.5
        cost = self.form.cost @ x[:size] - self._model.tie_costs(x) - _OPENING * is_open.sum()
        powers = {name: float(own.power.value[0]) * window.base_power for name, own in self._terminals.items()}
        return Switched(
            float(cost) * window.base_power * window.price_level, is_open, self._flows.value * window.base_power, powers
        )
