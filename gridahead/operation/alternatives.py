"""What some steps would have cost with the batteries at rest, or under the inverter's self-consumption rule.

No solver runs here: units, heat and all else that is not named do what they did in the schedule.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from gridcore.base.columns import Quantity
from gridcore.cases.case import Case
from gridcore.cases.conditions import Conditions
from gridcore.control.baselines import Idle, SelfConsumption, with_stores_at_rest
from gridcore.control.interface import Plan
from gridcore.devices import ShiftableLoad, Storage, StorageState
from gridcore.devices.state import PlantState, SetPoint
from gridcore.simulation.schedule import Schedule
from gridcore.simulation.simulator import Simulator, Step


def batteries(case: Case) -> dict[str, Storage]:
    """Return the stores of electricity, by name."""
    return {name: store for name, store in case.devices_of(Storage).items() if store.is_electric}


def stored_energy(case: Case, state: PlantState) -> float:
    """Return the energy in all batteries, in the power unit times hours."""
    return sum(StorageState.of(state, name).soc * store.capacity for name, store in batteries(case).items())


def alternative_steps(case: Case, name: str, state: PlantState, done: Plan) -> list[Step]:
    """Return what would have happened from `state` in place of a schedule's steps. The case must have a grid.

    With the `name` "rule" the batteries follow the meter, and with "no_battery" they rest. With "idle", appliances and
    cars also start as soon as they may.
    """
    assert case.grid is not None
    if name != "rule":
        resting = with_stores_at_rest(case).devices
        case = replace(case, devices={**case.devices, **{store: resting[store] for store in batteries(case)}})
    assert case.grid is not None
    simulator, controller = Simulator(case), (Idle if name == "idle" else SelfConsumption)(case)
    grid, steps = case.grid[0], []
    for index in range(len(done)):
        setpoints = controller.setpoints(done, index)
        step = simulator.step(state, done.conditions, index, setpoints)
        if case.grid[1].imbalance:  # it would have bought its own import ahead, and not the schedule's
            step = simulator.step(state, done.conditions, index, {**setpoints, grid: SetPoint(position=step.row[grid])})
        steps.append(step)
        state = step.state
    return steps


def alternative_costs(case: Case, state: PlantState, schedule: Schedule, expected: Conditions) -> dict[str, float]:
    """Return what a schedule's steps would cost as "idle" and under the "rule", where that compares fairly.

    Energy by which they end with more or less than the schedule, in batteries or in jobs' progress, counts at the mean
    buy price. Left out are an alternative that breaks a limit, an island, whose units would have to be committed anew,
    a mean over scenarios, whose cost is not that of the expected conditions, and a schedule that pays for imbalance,
    of which the alternatives would know nothing.
    """
    if case.grid is None or schedule.branches:
        return {}
    imports = schedule.table[case.grid[0]]
    imbalance = imports - schedule.table.get(Quantity.POSITION.of(case.grid[0]), imports)
    if imbalance.abs().max() > 1e-3 * imports.abs().max():
        return {}
    jobs = [name for name in case.devices_of(ShiftableLoad) if Quantity.OWED.of(name) in schedule.table]
    price, done = float(np.mean(expected.values[case.grid[0]]["buy_price"])), Plan.of(schedule, expected)

    def energy_in_hand(end: PlantState, last_row: Mapping[str, float]) -> float:
        return stored_energy(case, end) - sum(last_row[Quantity.OWED.of(name)] for name in jobs)

    in_hand = energy_in_hand(schedule.end_state, schedule.table.iloc[-1].to_dict())
    names: Sequence[str] = ("idle", "rule") if batteries(case) else ("idle",) if jobs else ()
    costs = {}
    for name in names:
        steps = alternative_steps(case, name, state, done)
        if not any(step.faults for step in steps):
            lacking = in_hand - energy_in_hand(steps[-1].state, steps[-1].row)
            costs[name] = sum(sum(step.costs) for step in steps) + price * lacking
    return costs
