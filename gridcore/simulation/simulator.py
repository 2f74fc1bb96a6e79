"""The one simulator: it applies set-points to what happens, checks the physics and keeps the bill."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd

from gridcore.base.arrays import Floats
from gridcore.base.columns import Quantity, column_name, split_column
from gridcore.cases.case import Case
from gridcore.cases.conditions import Conditions
from gridcore.cases.prices import ClosingPrices
from gridcore.devices import Coupler
from gridcore.devices.base import GRID
from gridcore.devices.ports import carrier_columns
from gridcore.devices.state import DeviceState, PlantState, SetPoint, SetPoints, unstacked
from gridcore.networks import INTACT, Flow
from gridcore.networks.gas import GasFlow, GasNetwork
from gridcore.simulation.physics import TOLERANCE, Physics, StatesByKind, ValuesByKind
from gridcore.simulation.schedule import Fault, Schedule, Violation


@dataclass(frozen=True, eq=False)
class Step:
    """What happened in one step."""

    #: At the step's end.
    state: PlantState
    #: The step's row of a schedule, by column.
    row: dict[str, float]
    #: For each device, in the case's currency.
    costs: list[float]
    #: For each bus, in per unit. None without a network.
    voltages: Floats | None
    #: The energy of demand that went unmet although it may not be shed.
    unserved: float
    #: How much more power could have been served without shedding any.
    headroom: float
    faults: list[Fault]


class Simulator:
    """Runs a case's `Physics` from one state at a time, with states, set-points and results by the device's name."""

    def __init__(self, case: Case, *, releases: bool = True) -> None:
        """Unless it `releases`, caps on renewables and shedding hold as given, and do not yield to the meter."""
        self.case = case
        self.physics = Physics(case, releases=releases)
        #: Each device's model, by the device's name.
        self.device_models = {name: self.physics.device_models[self.physics.kinds[name]] for name in case.devices}
        #: The conditions of the last step, with their packed values. The next step mostly has the same.
        self._packed: tuple[Conditions | None, ValuesByKind] = None, {}
        self._power_suffixes = {
            name: split_column(device.power_column(name))[1] for name, device in case.devices.items()
        }
        regions = {name: coupler.polygon for name, coupler in case.devices_of(Coupler).items()}
        #: For each converter with an operating region, the suffix of its second output's column.
        self._extracting = {
            name: "" if region.port == GRID else region.port.carrier for name, region in regions.items() if region
        }

    def initial_state(self) -> PlantState:
        """Return the state before the first step, as the case gives it."""
        states = {
            name: device_model.initial_state(self.case.devices[name])
            for name, device_model in self.device_models.items()
        }
        return {name: state for name, state in states.items() if state is not None}

    def setpoints(self, columns: Mapping[str, Floats], step: int) -> dict[str, SetPoint]:
        """Return the set-points that carry out one step of a schedule's columns."""
        details: dict[str, dict[str, float]] = {name: {} for name in self.device_models}
        for column, values in columns.items():
            name, suffix = split_column(column)
            details[name][suffix] = float(values[step])
        if units := self.physics.device_models.get("generator"):
            # A unit that is due to stop is capped, so that it can still ramp down in time.
            is_off = np.array([columns[Quantity.ON.of(name)][step + 1 :] for name in units.names]) < 0.5
            stop_in = np.where(is_off, np.arange(1, is_off.shape[1] + 1), np.inf).min(axis=1, initial=np.inf)
            for name, cap in zip(units.names, units.stopping_caps(stop_in).tolist(), strict=True):
                details[name]["cap"] = cap
        for name, carrier in self._extracting.items():
            details[name]["extracted"] = details[name][carrier]
        return {
            name: device_model.setpoint(details[name][self._power_suffixes[name]], details[name])
            for name, device_model in self.device_models.items()
        }

    def step(self, state: PlantState, conditions: Conditions, step: int, setpoints: SetPoints) -> Step:
        """Apply set-points to the step of the conditions with this index, from the state at its start."""
        physics, this_step = self.physics, slice(step, step + 1)
        if self._packed[0] is not conditions:
            self._packed = conditions, physics.pack_values(conditions.values)
        values = {
            kind: {key: table[this_step] for key, table in tables.items()} for kind, tables in self._packed[1].items()
        }
        done = physics.advance(
            physics.pack_state(state),
            values,
            physics.pack_setpoints(setpoints, lazily=True),
            conditions.months[this_step],
            conditions.outages[this_step],
        )
        names = list(self.device_models)
        row = dict(
            zip(physics.injections.columns if physics.injections else names, done.injections[0].tolist(), strict=True)
        )
        for name, flows in done.carried.items():
            row |= carrier_columns(
                name, self.case.devices[name], {port: float(flow[0]) for port, flow in flows.items()}
            )
        next_state: dict[str, DeviceState] = {}
        for kind, outcome in done.outcomes.items():
            kind_names = physics.device_models[kind].names
            if outcome.state is not None:
                next_state.update(zip(kind_names, unstacked(outcome.state), strict=True))
            for suffix, table in outcome.details.items():
                for column, value in zip(_detail_columns(kind_names, suffix), table[0].tolist(), strict=True):
                    if not math.isnan(value):
                        row[column] = value
        faults = []
        for place in (done.unserved[0] + done.spilled[0]).nonzero()[0]:
            name = names[place]
            unserved, spilled = float(done.unserved[0, place]), float(done.spilled[0, place])
            row[Quantity.SHED.of(name) if unserved else Quantity.CURTAILED.of(name)] = unserved or spilled
            problem = f'of "{name}" is not served' if unserved else f'from "{name}" has nowhere to go'
            faults.append(Fault("balance", f"{unserved or spilled:.4g} {self.case.power_unit} {problem}"))
        if done.flow:
            faults += network_faults(done.flow, 0)
        if self.case.gas and done.gas:
            faults += pressure_faults(self.case.gas, done.gas)
        return Step(
            state={name: next_state[name] for name in names if name in next_state},
            row=row,
            costs=done.costs[0].tolist(),
            voltages=None if done.flow is None else np.abs(done.flow.voltage[0]),
            unserved=float(done.unserved.sum()) * self.case.step_h,
            headroom=float(done.headroom[0]),
            faults=faults,
        )

    def replay(self, state: PlantState, conditions: Conditions, setpoints: Sequence[SetPoints]) -> Schedule:
        """Return the schedule that results from fixed set-points, given for every step of the conditions."""
        steps: list[Step] = []
        for index, step_setpoints in enumerate(setpoints):
            steps.append(self.step(steps[-1].state if steps else state, conditions, index, step_setpoints))
        return self.record(conditions.times, steps)

    def record(self, times: pd.DatetimeIndex, steps: Sequence[Step]) -> Schedule:
        """Return the schedule of steps that have been taken, which began at these times."""
        names, network = list(self.device_models), self.case.network
        table = pd.DataFrame([step.row for step in steps], index=times).fillna(0.0)
        voltages = None
        if network:
            by_name = np.array([step.voltages for step in steps])[:, list(network.bus_numbers.values())]
            voltages = pd.DataFrame(by_name, index=times, columns=list(network.bus_numbers))
        return Schedule(
            table=table[sorted(table, key=lambda column: names.index(split_column(column)[0]))],
            costs=pd.DataFrame([step.costs for step in steps], index=times, columns=names),
            voltages=voltages,
            violations=tuple(
                Violation(times[index], tuple(step.faults)) for index, step in enumerate(steps) if step.faults
            ),
            unserved_energy=sum(step.unserved for step in steps),
            headroom=np.array([step.headroom for step in steps]),
            end_state=steps[-1].state,
        )

    def closing_cost(self, state: PlantState, period: Conditions) -> float:
        """Return the `closing_costs` of one state."""
        return float(self.closing_costs(self.physics.pack_state(state), period)[0])

    def closing_costs(self, states: StatesByKind, period: Conditions) -> Floats:
        """Return each state's bill for the energy that is missing at the end of a period.

        A store's missing charge pays that period's highest price of its carrier, and what a shiftable load has left
        for later the lowest of electricity.
        """
        prices = closing_prices(self.case, period)
        bill = np.zeros(1)
        for kind, device_model in self.physics.device_models.items():
            missing = np.array([prices.missing.get(device.port, 0.0) for device in device_model.devices])
            owed, deferred = device_model.energy_owed(states[kind]), device_model.energy_deferred(states[kind])
            bill = bill + np.atleast_2d(missing * owed + prices.deferred * deferred).sum(axis=1)
        return bill


def closing_prices(case: Case, period: Conditions) -> ClosingPrices:
    """Return the prices at which a backtest settles what is open at the end of a period."""
    return case.energy_prices(period).closing()


@lru_cache(maxsize=1024)
def _detail_columns(names: tuple[str, ...], suffix: str) -> tuple[str, ...]:
    """Return some devices' columns with one suffix. Every step needs them, so they are built once."""
    return tuple(column_name(name, suffix) for name in names)


def pressure_faults(gas: GasNetwork, flow: GasFlow) -> list[Fault]:
    """Return a fault for the gas node that is furthest below its pressure limit in a flow's first state, if any is."""
    shortfall = gas.shortfall(flow)[0]
    if shortfall[node := int(shortfall.argmax())] <= TOLERANCE:
        return []
    where = f'gas node "{gas.nodes[node]}" is at {flow.pressures[0, node]:.4g} bar'
    return [Fault("pressure", f"{where}, below min_pressure {gas.min_pressure[node]:g}")]


def network_faults(flow: Flow, state: int) -> list[Fault]:
    """Return the worst violation of each kind of network limit in one state of a flow."""
    if not flow.converged[state]:
        return [Fault("flow", "the power flow has no solution")]
    network, voltage = flow.network, np.abs(flow.voltage[state])
    faults = []
    for excess, limits, side in (
        (network.min_voltage - voltage, network.min_voltage, "below min_voltage"),
        (voltage - network.max_voltage, network.max_voltage, "above max_voltage"),
    ):
        if excess[bus := int(excess.argmax())] > TOLERANCE / 5:
            where = f'bus "{network.buses[bus]}" is at {voltage[bus]:.4f} per unit'
            faults.append(Fault("voltage", f"{where}, {side} {limits[bus]:g}"))
    if flow.overload[state] > TOLERANCE:
        branch = int((flow.branch_power[state] / flow.ratings[state]).argmax())
        out = flow.outages[state]
        carried, limit = flow.branch_power[state, branch], flow.ratings[state, branch]
        rating = f"max_power {limit:g}"
        if out != INTACT:
            rating = f'emergency_power {limit:g} while "{network.branches[out]}" is out'
        name = network.branches[branch]
        faults.append(Fault("line", f'line "{name}" carries {carried:.5g}, {carried - limit:.4g} above its {rating}'))
    return faults
