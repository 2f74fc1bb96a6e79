"""The one simulator: it applies set-points to what happens, checks the physics and keeps the bill."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gridcore.base.arrays import Floats
from gridcore.cases.case import Case
from gridcore.cases.conditions import Conditions
from gridcore.devices import Coupler
from gridcore.devices.base import GRID
from gridcore.devices.ports import carrier_columns
from gridcore.devices.state import PlantState, SetPoint, SetPoints, unstacked
from gridcore.networks import INTACT, Flow
from gridcore.networks.gas import GasFlow, GasNetwork
from gridcore.simulation.physics import TOLERANCE, ByKind, Physics
from gridcore.simulation.schedule import Fault, Schedule, Violation


@dataclass(frozen=True, eq=False)
class Step:
    """What happened in one step."""

    state: PlantState
    row: dict[str, float]
    costs: list[float]
    voltages: Floats | None
    unserved: float
    headroom: float
    faults: list[Fault]


class Simulator:
    """`Physics` for one state at a time, with everything under its name."""

    def __init__(self, case: Case) -> None:
        self.case, self.physics = case, Physics(case)
        self.device_models = {name: self.physics.device_models[self.physics.kinds[name]] for name in case.devices}
        self._packed: tuple[Conditions | None, ByKind] = None, {}
        self._own = {name: device.own_suffix.removeprefix(".") for name, device in case.devices.items()}
        regions = {name: own.polygon for name, own in case.devices.items() if isinstance(own, Coupler)}
        self._extracting = {
            name: "" if region.port == GRID else region.port.carrier for name, region in regions.items() if region
        }

    def initial_state(self) -> PlantState:
        states = {
            name: device_model.initial_state(self.case.devices[name])
            for name, device_model in self.device_models.items()
        }
        return {name: state for name, state in states.items() if state is not None}

    def setpoints(self, columns: Mapping[str, Floats], step: int) -> dict[str, SetPoint]:
        """Return the set-points that carry out one step of a schedule's columns."""
        details: dict[str, dict[str, float]] = {name: {} for name in self.device_models}
        for column, values in columns.items():
            name, _, suffix = column.partition(".")
            details[name][suffix] = float(values[step])
        if units := self.physics.device_models.get("generator"):
            is_off = np.array([columns[f"{name}.on"][step + 1 :] for name in units.names]) < 0.5
            stop_in = np.where(is_off, np.arange(1, is_off.shape[1] + 1), np.inf).min(axis=1, initial=np.inf)
            for name, cap in zip(units.names, units.stopping_caps(stop_in).tolist(), strict=True):
                details[name]["cap"] = cap
        for name, carrier in self._extracting.items():
            details[name]["extracted"] = details[name][carrier]
        return {
            name: device_model.setpoint(details[name][self._own[name]], details[name])
            for name, device_model in self.device_models.items()
        }

    def step(self, state: PlantState, conditions: Conditions, step: int, setpoints: SetPoints) -> Step:
        """Apply set-points to one step of the conditions."""
        physics, one, names, unit = self.physics, slice(step, step + 1), list(self.device_models), self.case.power_unit
        if self._packed[0] is not conditions:
            self._packed = conditions, physics.pack_values(conditions.values)
        values = {kind: {key: table[one] for key, table in own.items()} for kind, own in self._packed[1].items()}
        months, outages = conditions.months, conditions.outages
        done = physics.advance(
            physics.pack_state(state), values, physics.pack_setpoints(setpoints, lazily=True), months[one], outages[one]
        )
        row = dict(
            zip(physics.injections.columns if physics.injections else names, done.injections[0].tolist(), strict=True)
        )
        for name, flows in done.carried.items():
            row |= carrier_columns(name, self.case.devices[name], {port: float(own[0]) for port, own in flows.items()})
        next_state, faults = dict[str, object](), []
        for kind, outcome in done.outcomes.items():
            own = physics.device_models[kind].names
            if outcome.state is not None:
                next_state.update(zip(own, unstacked(outcome.state), strict=True))
            for suffix, table in outcome.details.items():
                pairs = zip(own, table[0].tolist(), strict=True)
                row |= {f"{name}.{suffix}": value for name, value in pairs if not math.isnan(value)}
        for place in (done.unserved[0] + done.spilled[0]).nonzero()[0]:
            name, unserved, spilled = names[place], float(done.unserved[0, place]), float(done.spilled[0, place])
            row[f"{name}.shed" if unserved else f"{name}.curtailed"] = unserved or spilled
            problem = f'of "{name}" is not served' if unserved else f'from "{name}" has nowhere to go'
            faults.append(Fault("balance", f"{unserved or spilled:.4g} {unit} {problem}"))
        voltages = None if done.flow is None else np.abs(done.flow.voltage[0])
        faults += network_faults(done.flow, 0) if done.flow else []
        faults += pressure_faults(self.case.gas, done.gas) if self.case.gas and done.gas else []
        in_order = {name: next_state[name] for name in names if name in next_state}
        unserved = float(done.unserved.sum()) * self.case.step_h
        return Step(in_order, row, done.costs[0].tolist(), voltages, unserved, float(done.headroom[0]), faults)

    def replay(self, state: PlantState, conditions: Conditions, setpoints: Sequence[SetPoints]) -> Schedule:
        """Return what set-points for every step of the conditions lead to."""
        steps: list[Step] = []
        for index, step_setpoints in enumerate(setpoints):
            steps.append(self.step(steps[-1].state if steps else state, conditions, index, step_setpoints))
        return self.record(conditions.times, steps)

    def record(self, times: pd.DatetimeIndex, steps: Sequence[Step]) -> Schedule:
        names, network = list(self.device_models), self.case.network
        table = pd.DataFrame([step.row for step in steps], index=times).fillna(0.0)
        voltages = None
        if network:
            by_name = np.array([step.voltages for step in steps])[:, list(network.bus_numbers.values())]
            voltages = pd.DataFrame(by_name, index=times, columns=list(network.bus_numbers))
        return Schedule(
            table=table[sorted(table, key=lambda column: names.index(column.partition(".")[0]))],
            costs=pd.DataFrame([step.costs for step in steps], index=times, columns=names),
            voltages=voltages,
            violations=tuple(Violation(times[i], tuple(s.faults)) for i, s in enumerate(steps) if s.faults),
            unserved_energy=sum(step.unserved for step in steps),
            headroom=np.array([step.headroom for step in steps]),
            end_state=steps[-1].state,
        )

    def closing_cost(self, state: PlantState, period: Conditions) -> float:
        return float(self.closing_costs(self.physics.pack_state(state), period)[0])

    def closing_costs(self, states: ByKind, period: Conditions) -> Floats:
        """Return each state's bill for what is missing at the end of a period.

        Charge pays that period's dearest energy, and what a job has left for later its cheapest.
        """
        bought = [own["buy_price"] for own in period.values.values() if "buy_price" in own]
        made = [own["energy_cost"] for own in period.values.values() if "energy_cost" in own and not self.case.grid]
        prices = np.array(bought + made or [np.zeros(1)])
        return sum(
            np.atleast_2d(
                prices.max() * device_model.energy_owed(states[kind])
                + prices.min() * device_model.energy_deferred(states[kind])
            ).sum(axis=1)
            for kind, device_model in self.physics.device_models.items()
        ) + np.zeros(1)


def pressure_faults(gas: GasNetwork, flow: GasFlow) -> list[Fault]:
    """Return the lowest pressure in a flow's first state, if it is below its limit."""
    shortfall = gas.shortfall(flow)[0]
    if shortfall[node := int(shortfall.argmax())] <= TOLERANCE:
        return []
    where = f'gas node "{gas.nodes[node]}" is at {flow.pressures[0, node]:.4g} bar'
    return [Fault("pressure", f"{where}, below min_pressure {gas.min_pressure[node]:g}")]


def network_faults(flow: Flow, state: int) -> list[Fault]:
    """Return the worst breach of each kind of network limit in one state of a flow."""
    if not flow.converged[state]:
        return [Fault("flow", "the power flow has no solution")]
    network, faults, voltage = flow.network, [], np.abs(flow.voltage[state])
    for excess, limits, side in (
        (network.min_voltage - voltage, network.min_voltage, "below min_voltage"),
        (voltage - network.max_voltage, network.max_voltage, "above max_voltage"),
    ):
        if excess[bus := int(excess.argmax())] > TOLERANCE / 5:
            where = f'bus "{network.buses[bus]}" is at {voltage[bus]:.4f} per unit'
            faults.append(Fault("voltage", f"{where}, {side} {limits[bus]:g}"))
    if flow.overload[state] > TOLERANCE:
        branch, out = int((flow.branch_power[state] / flow.ratings[state]).argmax()), flow.outages[state]
        carried, limit = flow.branch_power[state, branch], flow.ratings[state, branch]
        rating = f"max_power {limit:g}"
        if out != INTACT:
            rating = f'emergency_power {limit:g} while "{network.branches[out]}" is out'
        name = network.branches[branch]
        faults.append(Fault("line", f'line "{name}" carries {carried:.5g}, {carried - limit:.4g} above its {rating}'))
    return faults
