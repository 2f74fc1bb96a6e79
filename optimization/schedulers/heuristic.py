"""A scheduler whose on-and-off appliances are timed by a population search, or left at their usual times."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from gridcore.base.arrays import Bools, Floats
from gridcore.base.columns import Quantity
from gridcore.base.settings import Count, Seed
from gridcore.cases.conditions import Conditions
from gridcore.control.baselines import SelfConsumption
from gridcore.control.interface import InformationSet
from gridcore.devices import Appliance, Grid
from gridcore.devices.state import PlantState
from gridcore.simulation.physics import ByKind
from gridcore.simulation.schedule import Schedule
from optimization.schedulers.deterministic import Scheduler, SchedulerSettings
from optimization.solvers.conic import UNKNOWN_GAP
from optimization.solvers.metaheuristics import Method, search


class HeuristicSettings(SchedulerSettings):
    """The settings of `controller=heuristic`. The search prices `population` times `iterations` timetables."""

    name: Literal["heuristic"] = "heuristic"
    #: A population search, or "usual" to leave the appliances at their usual times.
    method: Method | Literal["usual"] = "hgwdo"
    population: Annotated[Count, Field(ge=2, le=10_000)] = 10
    iterations: Count = 100
    seed: Seed = 0


class HeuristicScheduler(Scheduler):
    """Times the on-and-off appliances by a population search, and schedules all else exactly around that timetable.

    A point of the search gives each appliance a priority for each step, and the appliance runs where that is highest.
    It is there to be compared with the exact schedule.
    """

    _settings: HeuristicSettings

    def plan(self, information: InformationSet, state: PlantState, *, strict: bool) -> Schedule:
        """Return the day-ahead schedule. It is the exact one if the case has no on-and-off appliance."""
        expected, settings = information.expected, self._settings
        exact = super().plan(information, state, strict=strict)
        loads = {name: load for name, load in self._case.devices_of(Appliance).items() if load.is_switched}
        if not loads:
            return exact
        plan = self._first_stage(exact, expected)
        baseline = SelfConsumption(self._case)
        physics = self._simulator.physics
        setpoints = [physics.pack_setpoints(baseline.setpoints(plan, step)) for step in range(len(plan))]

        def timetables(points: Floats) -> dict[str, Bools]:
            priorities = points.reshape(len(points), len(loads), len(expected))
            return {
                name: self._timetable(load, expected.values[name], priorities[:, index])
                for index, (name, load) in enumerate(loads.items())
            }

        def cost(points: Floats) -> Floats:
            return self._costs(timetables(points), setpoints, expected, state)

        if settings.method == "usual":
            best = -np.concatenate([expected.values[name]["distance"] for name in loads])
        else:
            best = search(
                cost,
                size=len(loads) * len(expected),
                method=settings.method,
                population=settings.population,
                iterations=settings.iterations,
                seed=settings.seed,
            )
        chosen = {Quantity.ON.of(name): on[0].astype(float) for name, on in timetables(best[None]).items()}
        schedule = self._on(expected, state, replace(plan, columns={**plan.columns, **chosen}))
        return replace(schedule, status="heuristic", gap=UNKNOWN_GAP)

    def _timetable(self, load: Appliance, values: Mapping[str, Floats], priorities: Floats) -> Bools:
        """Return when a load is on, of shape (points, steps), given its signals and priorities of that shape.

        In each of its time windows it takes the steps, or the unbroken run, with the highest priority.
        """
        on = np.zeros(priorities.shape, dtype=bool)
        length = load.run_steps(self._case.step_h)
        opens_window = values["need"] > 0
        opens_window[0] |= values["most"][0] > 0  # a window may be open since the day before
        for first in np.flatnonzero(opens_window).tolist():
            in_window = priorities[:, first : first + round(values["left"][first]) + 1]
            steps = np.argsort(-in_window, axis=1, kind="stable")[:, :length]
            if load.is_unbroken and in_window.shape[1] >= length:
                runs = np.lib.stride_tricks.sliding_window_view(in_window, length, axis=1).sum(axis=2)
                steps = runs.argmax(axis=1)[:, None] + np.arange(length)
            np.put_along_axis(on, first + steps, True, axis=1)
        return on

    def _costs(
        self, timetables: dict[str, Bools], baseline: list[ByKind], expected: Conditions, state: PlantState
    ) -> Floats:
        """Return each point's simulated cost plus the terms of the case's `weights`, of shape (points,).

        `timetables` have the shape (points, steps). All other devices follow `baseline`, which has the packed
        set-points of each step, and in which stores follow the meter.
        """
        case, physics = self._case, self._simulator.physics
        count = len(next(iter(timetables.values())))
        loads = physics.device_models[Appliance.type]

        def repeated(batch: Any) -> Any:
            """Return packed states or set-points once for each point. Devices without a state have None."""
            return batch and type(batch)(*(field.repeat(count, axis=0) for field in vars(batch).values()))

        states: ByKind = {kind: repeated(batch) for kind, batch in physics.pack_state(state).items()}
        values = physics.pack_values(expected.values)
        distances = values[Appliance.type]["distance"]
        discomfort = (
            case.weights.discomfort * loads.parameter("discomfort") / np.maximum(loads.parameter("drawn_energy"), 1e-9)
        )
        costs, peak = np.zeros(count), np.zeros(count)
        for step in range(len(expected)):
            setpoints = {kind: repeated(batch) for kind, batch in baseline[step].items()}
            for name, on in timetables.items():
                setpoints[Appliance.type].on[:, loads.names.index(name)] = on[:, step]
            rows = np.full(count, step)
            step_values = {kind: {key: table[rows] for key, table in tables.items()} for kind, tables in values.items()}
            result = physics.advance(states, step_values, setpoints, expected.months[rows], expected.outages[rows])
            states = result.state
            costs = costs + result.costs.sum(axis=1) + case.weights.emissions * result.emitted
            # The power of a load is negative, so this adds its discomfort.
            costs -= result.powers[:, loads.places] @ (discomfort * distances[step]) * case.step_h
            if case.grid:
                peak = np.maximum(peak, result.powers[:, physics.device_models[Grid.type].places[0]])
        return costs + case.weights.peak * peak + self._simulator.closing_costs(states, expected)
