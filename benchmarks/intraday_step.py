"""The time of one intraday step on `feeder14`, and how much of it is spent inside the solver."""

import datetime as dt
import time

import numpy as np

from gridahead.operation.rolling import operate
from gridahead.point_in_time.scenarios import ScenarioProvider
from gridahead.point_in_time.timeline import Timeline
from gridcore.cases.loader import load_case
from gridcore.control.interface import Decision, Observation
from optimization.schedulers.deterministic import DeterministicSettings, Scheduler
from optimization.solvers.conic import SolverSettings


class TimedScheduler(Scheduler):
    """Times the steps that look a whole window ahead."""

    def __init__(self, *arguments: object) -> None:
        super().__init__(*arguments)
        self.timings: list[tuple[float, float]] = []

    def decide(self, seen: Observation) -> Decision:
        started, in_solver = time.perf_counter(), self.solver_seconds
        decision = super().decide(seen)
        if len(seen.plan) >= 16:
            self.timings.append((time.perf_counter() - started, self.solver_seconds - in_solver))
        return decision


def main() -> None:
    case = load_case("feeder14")
    timeline = Timeline(case, dt.date(2020, 11, 2), 3)
    actual = ScenarioProvider(timeline, "perfect").expected(timeline.first, timeline.first, timeline.stop)
    scheduler = TimedScheduler(case, DeterministicSettings(), SolverSettings())
    operate(ScenarioProvider(timeline, "naive"), actual, scheduler, scheduler)
    total, in_solver = 1e3 * np.array(scheduler.timings[1:]).mean(axis=0)  # the first step compiles the program
    print(f"{len(scheduler.timings) - 1} steps of 14 buses by 16 intervals")
    print(f"{total:.1f} ms a step, {in_solver:.1f} ms ({100 * in_solver / total:.0f} %) of it inside Clarabel")


if __name__ == "__main__":
    main()
