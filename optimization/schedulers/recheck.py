"""Checking a solver's answer against the physics, by replaying it in the simulator."""

from collections.abc import Mapping, Sequence

import numpy as np

from gridcore.base.arrays import Floats
from gridcore.base.clock import time_text
from gridcore.cases.case import Case
from gridcore.errors import InfeasibleError, SolverError
from gridcore.simulation.schedule import Fault, Schedule
from optimization.formulation.window import Window

#: How far, in units of the base power, the simulator may find a device from where the solver put it.
_AGREEMENT = 2e-3


def needs_recheck(case: Case) -> bool:
    """Return whether the simulator knows more than the program.

    On one bus of electricity, the constraints that every answer is checked against are the physics.
    """
    return bool(case.network or case.balances.carriers)


def avoidable_fault(case: Case, faults: Sequence[Fault]) -> Fault | None:
    """Return the first fault that the program should have prevented."""
    excused = () if case.network is None or case.network.schedules_reactive else ("voltage", "line")
    return next((fault for fault in faults if fault.kind not in excused), None)


def recheck(window: Window, columns: Mapping[str, Floats], schedule: Schedule, loss_error: float) -> None:
    """Raise if the replayed `schedule` breaks a limit, or departs from the solver's `columns`."""
    case = window.case
    for violation in schedule.violations:
        if fault := avoidable_fault(case, violation.faults):
            if fault.kind == "flow" and case.network and not case.network.is_radial:
                raise InfeasibleError(
                    f"there is no schedule: the AC power flow has no solution at {time_text(violation.time)}; "
                    "check that the network's impedances and the power_unit fit the load"
                )
            raise SolverError(
                f"the solver's schedule failed the recheck at {time_text(violation.time)}: {fault.description}"
            )
    for name, device in case.devices.items():
        column = device.power_column(name)
        difference = np.abs(schedule.table[column].to_numpy() - columns[column][: len(schedule.table)])
        if difference.max() > _AGREEMENT * window.base_power + 2 * loss_error:
            raise SolverError(
                f'the solver\'s schedule failed the recheck at {window.time(int(difference.argmax()))}: "{name}" '
                f"is {difference.max():.4g} {case.power_unit} from where the physics puts it"
            )
