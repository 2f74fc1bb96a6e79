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
from gridcore.settings import validated
from optimization.scheduler import DeterministicSettings, Scheduler
from optimization.solvers import SolverSettings


def on_one_bus(draft: Draft) -> Case:
    """Return a case without its network."""
    devices = {name: {"bus": None} for name in draft.content.get("devices", {})}
    return build_case(draft.with_devices(devices).changed(network=None))


def carried_out(planned: Dispatch, real: Case, believed: Case, solver: Mapping[str, Any]) -> Operation:
    """Operate a planned day. The controller sees the coming hours exactly, and may believe in another case."""
    timeline = Timeline(real, planned.day, 1)
    outlooks = Prospects(timeline, "perfect")
    controller = Scheduler(believed, DeterministicSettings(), validated(SolverSettings, solver, "solver"))
    plans = {planned.day: DayPlan(planned.schedule, planned.expected, {})}
    return operate(outlooks, outlooks.expected(timeline.first, timeline.first, timeline.stop), plans, controller)
