"""Ways to prepare and operate a case that several studies share."""

from collections.abc import Mapping
from typing import Any

from gridahead.operation.rolling import DayPlan, Operation, operate
from gridahead.point_in_time.scenarios import ScenarioProvider
from gridahead.point_in_time.timeline import Timeline
from gridahead.results.dispatch import Dispatch
from gridcore.base.clock import Moment, parse_day
from gridcore.base.settings import validated
from gridcore.cases.case import Case
from gridcore.cases.conditions import Conditions
from gridcore.cases.loader import build_case
from gridcore.cases.overlay import Draft
from optimization.schedulers.deterministic import DeterministicSettings, Scheduler
from optimization.solvers.conic import SolverSettings


def on_one_bus(draft: Draft) -> Case:
    """Return a case without its network."""
    devices = {name: {"bus": None} for name in draft.content.get("devices", {})}
    return build_case(draft.with_devices(devices).changed(network=None))


def actual_day(case: Case, day: Moment, days: int = 1) -> Conditions:
    """Return the conditions that really occurred, from the start of a day on."""
    timeline = Timeline(case, parse_day(day, case.timezone), days)
    return ScenarioProvider(timeline, "perfect").expected(timeline.first, timeline.first, timeline.stop)


def carried_out(planned: Dispatch, real: Case, believed: Case, solver: Mapping[str, Any]) -> Operation:
    """Operate a planned day on the case `real`, replanning at each step with a perfect forecast.

    The scheduler's model is the case `believed`, which may differ from the real one.
    """
    provider = ScenarioProvider(Timeline(real, planned.day, 1), "perfect")
    controller = Scheduler(believed, DeterministicSettings(), validated(SolverSettings, solver, "solver"))
    plans = {planned.day: DayPlan(planned.schedule, planned.expected, {})}
    return operate(provider, actual_day(real, planned.day), plans, controller)
