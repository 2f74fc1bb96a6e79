"""A scheduler whose on-and-off appliances are timed by a population search, or left at their usual times."""

from dataclasses import replace
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from gridcore.base.arrays import Bools, Floats
from gridcore.base.settings import Count, Seed
from gridcore.cases.conditions import Conditions
from gridcore.control.baselines import SelfConsumption
from gridcore.control.interface import InformationSet
from gridcore.devices import ShiftableLoad
from gridcore.devices.state import PlantState
from gridcore.simulation.physics import ByKind
from gridcore.simulation.schedule import Schedule
from optimization.schedulers.deterministic import Scheduler, SchedulerSettings
from optimization.solvers.conic import UNKNOWN_GAP
from optimization.solvers.metaheuristics import Method, search


class HeuristicSettings(SchedulerSettings):
    name: Literal["heuristic"] = "heuristic"
    method: Method | Literal["usual"] = "hgwdo"
    population: Annotated[Count, Field(ge=2, le=10_000)] = 10
    iterations: Count = 100
    seed: Seed = 0


class HeuristicScheduler(Scheduler):
    """Everything else is scheduled exactly around that timetable."""

    _settings: HeuristicSettings

    def plan(self, information: InformationSet, state: PlantState, *, strict: bool) -> Schedule:
        expected, own = information.expected, self._settings
        exact = super().plan(information, state, strict=strict)
        jobs = {
            name: job for name, job in self._case.devices.items() if isinstance(job, ShiftableLoad) and job.is_switched
        }
        if not jobs:
            return exact
        plan, rule = self._first_stage(exact, expected), SelfConsumption(self._case)
        setpoints = [self._simulator.physics.pack_setpoints(rule.setpoints(plan, step)) for step in range(len(plan))]

        def timetables(points: Floats) -> dict[str, Bools]:
            liking = points.reshape(len(points), len(jobs), len(expected))
            return {name: self._timetable(name, expected, liking[:, place]) for place, name in enumerate(jobs)}

        def cost(points: Floats) -> Floats:
            return self._costs(timetables(points), setpoints, expected, state)

        best = -np.concatenate([expected.values[name]["distance"] for name in jobs])
        if own.method != "usual":
            best = search(cost, len(best), own.method, own.population, own.iterations, own.seed)
        chosen = {f"{name}.on": on[0].astype(float) for name, on in timetables(best[None]).items()}
        schedule = self._on(expected, state, replace(plan, columns={**plan.columns, **chosen}))
        return replace(schedule, status="heuristic", gap=UNKNOWN_GAP)

    def _timetable(self, name: str, expected: Conditions, liking: Floats) -> Bools:
        """Return (points, steps): in each window, the steps or the unbroken run that a point likes best."""
        job: Any = self._case.devices[name]
        values, on, length = expected.values[name], np.zeros(liking.shape, dtype=bool), job.run_steps(self._case.step_h)
        opens = (values["need"] > 0) | ((np.arange(len(expected)) == 0) & (values["most"] > 0))
        for first in np.flatnonzero(opens).tolist():
            own = liking[:, first : first + round(values["left"][first]) + 1]
            steps = np.argsort(-own, axis=1, kind="stable")[:, :length]
            if job.is_unbroken and own.shape[1] >= length:
                runs = np.lib.stride_tricks.sliding_window_view(own, length, axis=1).sum(axis=2)
                steps = runs.argmax(axis=1)[:, None] + np.arange(length)
            np.put_along_axis(on, first + steps, True, axis=1)
        return on

    def _costs(
        self, timetables: dict[str, Bools], others: list[ByKind], expected: Conditions, state: PlantState
    ) -> Floats:
        """Return what the simulator makes of each timetable, with the weights, while stores follow the meter."""
        case, physics = self._case, self._simulator.physics
        count, jobs = len(next(iter(timetables.values()))), physics.device_models["job"]

        def repeated(batch: Any) -> Any:
            return batch and type(batch)(*(field.repeat(count, axis=0) for field in vars(batch).values()))

        now: ByKind = {kind: repeated(own) for kind, own in physics.pack_state(state).items()}
        values, costs, peak = physics.pack_values(expected.values), np.zeros(count), np.zeros(count)
        discomfort = case.weights.discomfort * jobs.each("discomfort") / np.maximum(jobs.each("drawn_energy"), 1e-9)
        for step in range(len(expected)):
            setpoints = {kind: repeated(own) for kind, own in others[step].items()}
            for name, on in timetables.items():
                setpoints["job"].on[:, jobs.names.index(name)] = on[:, step]
            rows = np.full(count, step)
            seen = {kind: {key: table[rows] for key, table in own.items()} for kind, own in values.items()}
            done = physics.advance(now, seen, setpoints, expected.months[rows], expected.outages[rows])
            now, costs = done.state, costs + done.costs.sum(axis=1) + case.weights.emissions * done.emitted
            costs -= done.powers[:, jobs.places] @ (discomfort * values["job"]["distance"][step]) * case.step_h
            if case.grid:
                peak = np.maximum(peak, done.powers[:, physics.device_models["grid"].places[0]])
        return costs + case.weights.peak * peak + self._simulator.closing_costs(now, expected)
