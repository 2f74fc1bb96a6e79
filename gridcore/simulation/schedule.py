"""Devices' power over time, as planned or as it happened."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from gridcore.base.arrays import Floats
from gridcore.base.columns import Quantity, split_column
from gridcore.devices.state import DeviceState, PlantState


class Fault(NamedTuple):
    """One limit that is broken in a step. The kind `flow` means that the power flow has no solution."""

    kind: Literal["balance", "voltage", "line", "flow", "pressure"]
    description: str


@dataclass(frozen=True)
class Violation:
    """All the limits that are broken in the step that begins at `time`."""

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
    #: The schedules of the same commitment under other conditions, by a name such as `worst_case`.
    cases: Mapping[str, "Schedule"] = field(default_factory=dict)
    #: The headroom that was asked for in each step, in the power unit.
    reserve: Floats | None = None
    #: The same for the other carriers that have any, by the `label` of their balance.
    other_reserves: Mapping[str, Floats] = field(default_factory=dict)
    #: The past errors that an uncertainty set was fitted to, and the set's vertices, with a column for each axis.
    samples: pd.DataFrame | None = None
    vertices: pd.DataFrame | None = None


@dataclass(frozen=True, eq=False)
class Schedule:
    """What every device does in each step, and what that costs. All tables are indexed by the steps' start times."""

    #: A column per device with its power, positive where it feeds the bus, and details such as `NAME.soc`.
    table: pd.DataFrame
    #: In the case's currency, with a column per device.
    costs: pd.DataFrame
    #: Per unit, with a column per bus; None without a network.
    voltages: pd.DataFrame | None
    #: At most one per step.
    violations: tuple[Violation, ...]
    #: The demand that went unmet although it may not be shed, in the power unit times hours.
    unserved_energy: float
    #: For each step, how much more power could be served without shedding any.
    headroom: Floats
    end_state: PlantState
    #: How the search for it ended, such as `optimal` or `time_limit`.
    status: str = "optimal"
    #: The solver's relative optimality gap.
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
        """The tonnes emitted by the devices that have an emission factor, or None if none has."""
        columns = [column for column in self.table if Quantity.EMITTED.is_in(column)]
        return float(self.table[columns].to_numpy().sum()) if columns else None


def mean_schedule(schedules: Sequence[Schedule], weights: Floats) -> Schedule:
    """Return the mean of the scenarios' schedules, by their weights. A step is violated if it is in any scenario."""
    first = schedules[0]
    if len(schedules) == 1:
        return first

    def mean(values: Any) -> Any:
        # Taken from the first, so that a decision that all share stays exactly as it is.
        return values[0] + sum(weight * (value - values[0]) for weight, value in zip(weights, values, strict=True))

    def mean_state(states: Sequence[DeviceState]) -> DeviceState:
        varying = [key for key, value in vars(states[0]).items() if any(vars(state)[key] != value for state in states)]
        if set(varying) & set(states[0].discrete_fields):
            return states[int(weights.argmax())]
        means: dict[str, Any] = {}
        for key in varying:
            value = mean(np.array([vars(state)[key] for state in states], dtype=float)).tolist()
            means[key] = tuple(value) if isinstance(value, list) else value
        return replace(states[0], **means)

    devices = list(first.costs)
    columns = dict.fromkeys(column for schedule in schedules for column in schedule.table)
    ordered = sorted(columns, key=lambda column: devices.index(split_column(column)[0]))
    likeliest_last = (schedules[index] for index in np.argsort(weights))
    violations = {violation.time: violation for schedule in likeliest_last for violation in schedule.violations}
    return Schedule(
        table=mean([schedule.table.reindex(columns=ordered, fill_value=0.0) for schedule in schedules]),
        costs=mean([schedule.costs for schedule in schedules]),
        voltages=None if first.voltages is None else mean([schedule.voltages for schedule in schedules]),
        violations=tuple(violations[time] for time in sorted(violations)),
        unserved_energy=float(mean([schedule.unserved_energy for schedule in schedules])),
        headroom=mean([schedule.headroom for schedule in schedules]),
        end_state={name: mean_state([schedule.end_state[name] for schedule in schedules]) for name in first.end_state},
        branches=tuple(zip(weights.tolist(), schedules, strict=True)),
    )
