"""Time and memory of reductions, and of a day-ahead plan for `feeder14` as its scenarios grow.

python benchmarks/scenario_scale.py [PV.ckpt WIND.ckpt LOAD.ckpt]
"""

import datetime as dt
import resource
import sys
import time

import numpy as np
import pandas as pd
from scipy.spatial.distance import pdist

import gridahead
from forecasting.scenarios.reduction import reduce_scenarios
from gridahead.inputs.checkpoints import match_models
from gridahead.point_in_time.scenarios import ScenarioProvider
from gridahead.point_in_time.timeline import Timeline
from gridcore.simulation.simulator import Simulator
from gridcore.uncertainty.scenarios import Scenarios
from optimization.schedulers.stochastic import StochasticScheduler, StochasticSettings
from optimization.solvers.conic import SolverSettings


def reductions(count: int) -> None:
    values = np.random.default_rng(0).standard_normal((count, 3, 96)).cumsum(axis=2)
    drawn = Scenarios.equally_likely(pd.date_range("2020", periods=96, freq="15min"), ("a", "b", "c"), values)
    started = time.perf_counter()
    pdist(values[:3000].reshape(3000, -1))
    peer = (time.perf_counter() - started) * (count / 3000) ** 2
    for method in ("forward", "backward", "kmedoids"):
        started = time.perf_counter()
        kept = reduce_scenarios(drawn, 7, np.ones(3), method)
        spent = time.perf_counter() - started
        print(f"{count} to 7, {method}: {spent:.2f} s, {spent / peer:.2f} of pdist; distance {kept.distance:.1f}")
    print(f"peak memory so far: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB", flush=True)


def plans(checkpoints: list[object]) -> None:
    case = gridahead.load_case("feeder14")
    timeline, state = Timeline(case, dt.date(2020, 11, 2), 3), Simulator(case).initial_state()
    provider = ScenarioProvider(timeline, "trained", match_models(case, checkpoints))
    for keep in (2, 20):
        for day in timeline.days:
            scheduler = StochasticScheduler(case, StochasticSettings(keep=keep), SolverSettings())
            information = provider.look(timeline.row(case.planning_time(day)), *timeline.day_rows(day), day_ahead=True)
            started = time.perf_counter()
            gap = scheduler.plan(information, state, strict=True).gap
            spent, solver = time.perf_counter() - started, scheduler.solver_seconds
            print(f"{keep} scenarios, {day}: {spent:.1f} s, {spent - solver:.1f} s outside the solver; gap {gap:.3%}")


def main() -> None:
    reductions(3000)
    reductions(10_000)
    plans(sys.argv[1:] or [gridahead.train(f"rts_{kind}") for kind in ("pv", "wind", "load")])


if __name__ == "__main__":
    main()
