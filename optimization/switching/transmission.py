"""Optimal transmission switching in one step, by DC power flow: the program of a whole network, or of one area."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, shortest_path

from gridcore.base.arrays import Bools, Floats, Ints
from gridcore.base.clock import HOUR
from gridcore.cases.case import Case, Weights
from gridcore.cases.conditions import Conditions
from gridcore.devices import Generator, Grid, Load, Renewable
from gridcore.devices.grid import FURTHER_CHARGES
from gridcore.errors import CaseError, InfeasibleError, listing, suggestion
from gridcore.networks import Network
from gridcore.networks.ptdf import dc_branches
from gridcore.simulation.simulator import Simulator
from optimization.formulation.devices import FORMULATIONS
from optimization.formulation.model import Model
from optimization.formulation.shape import Shape
from optimization.formulation.window import Risk, Tree, Window
from optimization.solvers.conic import Budget, ConicForm, NoSolutionError, SolverSettings
from optimization.solvers.mixed_integer import solve_mixed

#: The cost of opening a line, in the model's scaled money. It keeps lines closed where opening gains nothing.
_OPENING = 1e-4


class Areas(NamedTuple):
    """A partition of a network's buses into control areas. The area of the slack bus is the first."""

    names: tuple[str, ...]
    #: The index of each bus's area.
    of_bus: Ints

    @classmethod
    def of(cls, network: Network, given: Mapping[str, Sequence[str]] | int) -> "Areas":
        """Return the areas, given the buses of each by name, or a number of areas to grow around far-apart buses.

        Named areas must hold every bus once, and each must be connected by its own lines.
        """
        graph = network.incidence(network.starts).T @ network.incidence(network.ends)
        if isinstance(given, int):
            if given > len(network.buses):
                raise CaseError(f"areas: {given} are more than the network's {len(network.buses)} buses")
            hops = shortest_path(graph, directed=False, unweighted=True)
            centres = [network.slack]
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
            members = np.flatnonzero(of_bus == number)
            count, part = connected_components(graph[members][:, members], directed=False)
            if count != 1:
                apart = np.array(network.buses)[members[part != np.bincount(part, minlength=1).argmax()]]
                raise CaseError(
                    f'area "{name}" is cut off: its own lines do not reach bus {listing(apart)}; move those to another'
                )
        return cls(tuple(names), of_bus)

    def owners(self, network: Network) -> Ints:
        """Return the index of each branch's area. A tie line belongs to the earlier of its two areas."""
        return np.minimum(self.of_bus[network.starts], self.of_bus[network.ends])


class SwitchedDispatch(NamedTuple):
    """A dispatch with the lines that are open in it. Powers are in the case's unit."""

    #: The cost of an hour, in the case's currency.
    cost: float
    #: For each branch of the network.
    is_open: Bools
    #: The flow on each branch, from its start to its end.
    flows: Floats
    #: What each device feeds its bus, by name.
    powers: dict[str, float]


class SwitchingProblem:
    """A case reduced to the first step of some conditions, for choosing the lines to open.

    Only the grid and the electric loads, renewables and generators take part. Generators lose their ramps, start costs
    and minimum times. `max_angle` bounds each bus's voltage angle, in radians.
    """

    def __init__(self, case: Case, conditions: Conditions, areas: Areas, max_angle: float = np.pi / 2) -> None:
        if case.network is None:
            raise CaseError(f'"{case.name}" has no network to switch')
        relaxed = {"start_cost": 0, "ramp_per_hour": np.inf, "min_up": 0 * HOUR, "min_down": 0 * HOUR}
        relaxed |= {key: Grid.model_fields[key].default for key in (*FURTHER_CHARGES, "imbalance", "hub")}
        taking_part = {name for kind in (Grid, Load, Renewable, Generator) for name in case.devices_of(kind)}
        devices = {
            name: device.model_copy(update={key: value for key, value in relaxed.items() if hasattr(device, key)})
            for name, device in case.devices.items()
            if name in taking_part and device.is_electric
        }
        self.case = replace(case, devices=devices, step=HOUR, gas=None, switching=None, weights=Weights())
        values = {name: conditions[:1].values[name] for name in devices}
        self.window = Window(self.case, replace(conditions[:1], values=values), Simulator(self.case).initial_state())
        self.network, self.areas, self.max_angle = case.network, areas, max_angle

    def central(self, max_open: int, solver: SolverSettings, is_open: Bools | None = None) -> SwitchedDispatch:
        """Solve the whole network at once, with at most `max_open` lines open in each area. `is_open` fixes them."""
        program = AreaProgram(self, None, max_open)
        form = program.form if is_open is None else program.form.fixed(program.openings, is_open)
        try:
            return program.result(solve_mixed(form, program.choices, Budget(solver), solver.gap).x)
        except NoSolutionError:
            raise InfeasibleError(f"no dispatch keeps the lines' ratings at {self.window.time(0)}") from None


class AreaProgram:
    """The mixed-integer program of one area, or of the whole network if `area` is None.

    It has the area's devices and lines. Of a neighbour it has only the boundary values: the flow on each tie line,
    and the angle at the tie's far end, which is the one in the later area.
    """

    def __init__(self, problem: SwitchingProblem, area: int | None, max_open: int) -> None:
        self._problem = problem
        case, network, window = problem.case, problem.network, problem.window
        of_bus, owners = problem.areas.of_bus, problem.areas.owners(network)
        is_in_area = (of_bus == area) | (area is None)
        self.lines = lines = np.flatnonzero((owners == area) | (area is None))
        shape = Shape(
            steps=1,
            base_power=window.base_power,
            soft=False,
            uncertain=False,
            committed=False,
            secure=False,
        )
        self._model = model = Model(case, shape)
        buses = dict(zip(case.devices, case.injections.buses.tolist(), strict=False))
        self._terminals = {
            name: FORMULATIONS[type(device)](model, name, device)
            for name, device in case.devices.items()
            if is_in_area[buses[name]]
        }
        across = network.incidence(network.starts) - network.incidence(network.ends)
        susceptance, shifted = (power / window.base_power for power in dc_branches(network))
        most = np.minimum(network.max_power, 2 * window.demand[0] + window.supply[0]) / window.base_power
        self._flows = flows = model.variable(-most, most, len(most))
        angles = model.variable(-problem.max_angle, problem.max_angle, len(of_bus))
        opened = model.binary(len(lines))
        fed = sum(
            (terminal.power * (np.arange(len(of_bus)) == buses[name]) for name, terminal in self._terminals.items()),
            0 * angles,
        )
        # A closed line's flow follows the angles. An open one carries nothing, and a big M frees its angles.
        flow_error = (cp.multiply(susceptance, across @ angles) + shifted - flows)[lines]
        big_m = cp.multiply((2 * problem.max_angle * np.abs(susceptance) + np.abs(shifted))[lines], opened)
        capacity = cp.multiply(most[lines], 1 - opened)
        model.require(
            (fed - across.T @ flows)[is_in_area] == 0,
            flow_error <= big_m,
            -flow_error <= big_m,
            flows[lines] <= capacity,
            -flows[lines] <= capacity,
        )
        model.require(*(cp.sum(opened[owners[lines] == owner]) <= max_open for owner in np.unique(owners[lines])))
        if is_in_area[network.slack]:
            model.require(angles[network.slack] == 0)
        model.pay(_OPENING * cp.sum(opened))
        self._keep_connected(opened, np.where(is_in_area, np.arange(len(of_bus)), -1 - of_bus))
        self.form, self.choices, *_ = model.compile(Tree((window,), np.ones(1), Risk()))
        self.openings = model.columns(opened)
        ties = np.flatnonzero(of_bus[network.starts] != of_bus[network.ends])
        far = np.where(of_bus[network.starts] > of_bus[network.ends], network.starts, network.ends)[ties]
        self._boundary = np.append(model.columns(flows)[ties], model.columns(angles)[far])
        #: The power that a unit of each boundary value stands for. The ties' flows come first, and then their angles.
        self.scales = np.append(np.ones(len(ties)), np.abs(susceptance[ties]))
        #: For each boundary value, 1 if the area owns the tie, -1 if it is at the far end, and else 0.
        self.sides = np.tile(1.0 * (owners[ties] == area) - (of_bus[far] == area), 2)

    def _keep_connected(self, opened: cp.Variable, nodes: Ints) -> None:
        """Forbid islands: one node must send a unit of a fictitious flow to every other over closed lines.

        `nodes` gives each bus's node. A later area keeps itself connected, and so counts as one node.
        """
        network, model = self._problem.network, self._model
        if not len(self.lines):
            return
        named, ends = np.unique(nodes[[network.starts[self.lines], network.ends[self.lines]]], return_inverse=True)
        ends, count = ends.reshape(2, -1), len(self.lines)
        across = sparse.csr_array((np.repeat([1.0, -1.0], count), (ends.ravel(), np.tile(np.arange(count), 2))))
        sent = model.variable(-len(named) * (1 - opened), len(named) * (1 - opened), count)
        model.require(across[1:] @ sent == 1)

    def boundary(self, x: Floats) -> Floats:
        """Return the boundary values in a solution `x`, as shares of the base power. Those of other ties are 0."""
        return x[self._boundary] * self.scales * (self.sides != 0)

    def priced(self, prices: Floats, centres: Floats) -> tuple[ConicForm, Ints]:
        """Return the program with further variables, and their indices.

        Each is one of the area's boundary values less its entry in `centres`, and costs its entry in `prices`.
        """
        shared = np.flatnonzero(self.sides)
        count, width = len(shared), len(self.form.cost)
        places = width + np.arange(count)
        entries = np.append(self.scales[shared], -np.ones(count))
        rows, columns = np.tile(np.arange(count), 2), np.append(self._boundary[shared], places)
        matrix = sparse.csr_array((entries, (rows, columns)), (count, width + count))
        form = self.form.with_rows(matrix, centres[shared], equal=True)
        form.cost[places] = prices[shared]
        return form, places

    def result(self, x: Floats) -> SwitchedDispatch:
        """Return the dispatch in a solution `x`, in the case's units and without any penalty in its cost."""
        window, size = self._problem.window, len(self.form.cost)
        self._model.adopt(x, 0)
        is_open = np.zeros(len(self._problem.network.branches), dtype=bool)
        is_open[self.lines] = x[self.openings] > 0.5
        cost = self.form.cost @ x[:size] - self._model.tie_costs(x) - _OPENING * is_open.sum()
        powers = {
            name: float(terminal.power.value[0]) * window.base_power for name, terminal in self._terminals.items()
        }
        return SwitchedDispatch(
            cost=float(cost) * window.base_power * window.price_level,
            is_open=is_open,
            flows=self._flows.value * window.base_power,
            powers=powers,
        )
