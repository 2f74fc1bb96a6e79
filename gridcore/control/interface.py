"""What every controller sees and does, and the two that need no solver."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Protocol, Self

import numpy as np

from gridcore.base.arrays import Floats
from gridcore.cases.conditions import Conditions, Ensemble
from gridcore.devices.state import PlantState, SetPoints
from gridcore.simulation.schedule import Schedule
from gridcore.uncertainty.scenarios import Draws, Sampling
from gridcore.uncertainty.spread import Spread, TrackRecord


@dataclass(frozen=True, eq=False)
class Plan:
    """What is left of the day-ahead schedules: their columns, and the conditions that they expected."""

    columns: Mapping[str, Floats]
    conditions: Conditions

    @classmethod
    def of(cls, schedule: Schedule, conditions: Conditions) -> Self:
        return cls({name: column.to_numpy(dtype=float) for name, column in schedule.table.items()}, conditions)

    def __len__(self) -> int:
        return len(self.conditions)

    def __getitem__(self, steps: slice) -> Self:
        return type(self)({name: values[steps] for name, values in self.columns.items()}, self.conditions[steps])

    def followed_by(self, other: Self) -> Self:
        shared = [name for name in self.columns if name in other.columns]
        columns = {name: np.append(self.columns[name], other.columns[name]) for name in shared}
        return type(self)(columns, self.conditions.followed_by(other.conditions))


@dataclass(frozen=True, eq=False)
class InformationSet:
    """What is known about some coming steps."""

    #: The median.
    expected: Conditions
    #: Returns scenarios, which are drawn only for those who ask.
    scenarios: Callable[[Sampling], Ensemble]
    #: Returns all the paths that are drawn, or None if nothing is uncertain.
    spread: Callable[[Draws], Spread | None]
    #: Returns the errors of up to so many earlier days, or None if nothing is uncertain.
    track_record: Callable[[int, Draws], TrackRecord | None]
    #: By column, its quantiles 0.1, 0.5 and 0.9, of shape (steps, 3).
    fans: Mapping[str, Floats] = field(default_factory=dict)

    @classmethod
    def certain(cls, conditions: Conditions) -> Self:
        return cls(conditions, lambda _: Ensemble.certain(conditions), lambda _: None, lambda *_: None)


@dataclass(frozen=True, eq=False)
class Observation:
    """All that a controller may use at the start of a step."""

    state: PlantState
    #: From this step on.
    plan: Plan
    #: Returns what is known now about so many steps.
    information: Callable[[int], InformationSet]


@dataclass(frozen=True)
class Decision:
    setpoints: SetPoints
    #: By their flags.
    warnings: Mapping[str, str] = field(default_factory=dict)
    #: The columns of a schedule from this step on, if the controller made one.
    ahead: Mapping[str, Floats] | None = None
    #: A shield has put these orders in place of its controller's.
    shielded: bool = False


class Planner(Protocol):
    def plan(self, information: InformationSet, state: PlantState, *, strict: bool) -> Schedule:
        """Return a day's schedule. If limits must be broken, raise if `strict`, or else break them least."""


class Controller(Protocol):
    def decide(self, seen: Observation) -> Decision:
        """Return the set-points for the step that begins now."""
