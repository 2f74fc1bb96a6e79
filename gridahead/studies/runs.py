"""The runs that studies make of a case."""

from collections.abc import Mapping
from typing import Any

from gridahead.dispatching import Dispatch
from gridahead.operation import DayPlan, Operation, operate
from gridahead.prospects import Prospects
from gridahead.timeline import Timeline
from gridcore.case import Case
from gridcore.case_file import build_case
from gridcore.case_keys import Draft
from gridcore.clock import Moment, parse_day
from gridcore.conditions import Conditions
from gridcore.settings import validated
from optimization.scheduler import DeterministicSettings, Scheduler
from optimization.solvers import SolverSettings


def on_one_bus(draft: Draft) -> Case:
    """Return a case without its network."""
    devices = {name: {"bus": None} for name in draft.content.get("devices", {})}
    return build_case(draft.with_devices(devices).changed(network=None))


def actual_day(case: Case, day: Moment, days: int = 1) -> Conditions:
    timeline = Timeline(case, parse_day(day, case.timezone), days)
    return Prospects(timeline, "perfect").expected(timeline.first, timeline.first, timeline.stop)


def carried_out(planned: Dispatch, real: Case, believed: Case, solver: Mapping[str, Any]) -> Operation:
    """Operate a planned day. The controller sees the coming hours exactly, and may believe in another case."""
    outlooks = Prospects(Timeline(real, planned.day, 1), "perfect")
    controller = Scheduler(believed, DeterministicSettings(), validated(SolverSettings, solver, "solver"))
    plans = {planned.day: DayPlan(planned.schedule, planned.expected, {})}
    return operate(outlooks, actual_day(real, planned.day), plans, controller)
