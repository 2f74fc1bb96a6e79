"""Devices' power over time, as planned or as it happened."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from gridcore.base.arrays import Floats
from gridcore.devices.state import PlantState


class Fault(NamedTuple):
    kind: Literal["balance", "voltage", "line", "flow", "pressure"]
    description: str


@dataclass(frozen=True)
class Violation:
    time: pd.Timestamp
    faults: tuple[Fault, ...]

    @property
    def description(self) -> str:
        return "; ".join(fault.description for fault in self.faults)


@dataclass(frozen=True, eq=False)
class Assurance:
    """What a plan guarantees beyond its expected day."""

    #: Whether the plant can give all that was asked for.
    holds: bool
    #: Entries of `summary.json`.
    figures: Mapping[str, Any]
    #: The same commitment on other days, such as `worst_case`.
    cases: Mapping[str, "Schedule"] = field(default_factory=dict)
    #: The headroom that was asked for in each step.
    reserve: Floats | None = None
    #: By axis, the past errors that a set was fitted to, and its vertices.
    samples: pd.DataFrame | None = None
    vertices: pd.DataFrame | None = None


@dataclass(frozen=True, eq=False)
class Schedule:
    #: A column per device, positive where it feeds the bus, and details such as `NAME.soc`.
    table: pd.DataFrame
    #: Money per step and device.
    costs: pd.DataFrame
    #: Per unit, with a column per bus; None without a network.
    voltages: pd.DataFrame | None
    #: At most one per step.
    violations: tuple[Violation, ...]
    unserved_energy: float
    #: For each step, how much more demand could be served without shedding any.
    headroom: Floats
    end_state: PlantState
    status: str = "optimal"
    gap: float = 0.0
    #: The most money by which taking quadratic costs in straight pieces can have missed the cheapest schedule.
    piecewise_error: float = 0.0
    warnings: tuple[str, ...] = ()
    #: Under scenarios, the weight and the schedule of each. The fields above are then their means.
    branches: tuple[tuple[float, "Schedule"], ...] = ()
    assurance: Assurance | None = None

    @property
    def cost(self) -> float:
        return float(self.costs.to_numpy().sum())

    @property
    def emissions(self) -> float | None:
        """In tonnes, of the devices that have an emission factor."""
        columns = [column for column in self.table if column.endswith(".emitted")]
        return float(self.table[columns].to_numpy().sum()) if columns else None


def mean_schedule(schedules: Sequence[Schedule], weights: Floats) -> Schedule:
    """Return the weighted mean. A step counts as violated if it is in any scenario."""
    first = schedules[0]
    if len(schedules) == 1:
        return first

    def mean(values: Any) -> Any:
        # Taken from the first, so that a decision that all share stays exactly as it is.
        return values[0] + sum(weight * (value - values[0]) for weight, value in zip(weights, values, strict=True))

    def mean_state(states: Sequence[Any]) -> Any:
        varying = [key for key, value in vars(states[0]).items() if any(vars(each)[key] != value for each in states)]
        if {"on", "hours"} & {*varying}:  # a unit that runs in only some scenarios has no mean state
            return states[int(weights.argmax())]
        means = {key: mean(np.array([vars(each)[key] for each in states], dtype=float)).tolist() for key in varying}
        return replace(states[0], **{key: tuple(own) if key == "layers" else own for key, own in means.items()})

    devices = list(first.costs)
    columns = dict.fromkeys(column for each in schedules for column in each.table)
    ordered = sorted(columns, key=lambda column: devices.index(column.partition(".")[0]))
    likeliest_last = (schedules[index] for index in np.argsort(weights))
    violations = {violation.time: violation for each in likeliest_last for violation in each.violations}
    return Schedule(
        table=mean([each.table.reindex(columns=ordered, fill_value=0.0) for each in schedules]),
        costs=mean([each.costs for each in schedules]),
        voltages=None if first.voltages is None else mean([each.voltages for each in schedules]),
        violations=tuple(violations[time] for time in sorted(violations)),
        unserved_energy=float(mean([each.unserved_energy for each in schedules])),
        headroom=mean([each.headroom for each in schedules]),
        end_state={name: mean_state([each.end_state[name] for each in schedules]) for name in first.end_state},
        branches=tuple(zip(weights.tolist(), schedules, strict=True)),
    )
