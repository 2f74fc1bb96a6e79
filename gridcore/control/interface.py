"""What every controller is given at the start of a step, and what it returns."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, Self

import numpy as np
import pandas as pd

from gridcore.base.arrays import Floats
from gridcore.cases.conditions import Conditions, Ensemble
from gridcore.cases.prices import ClosingPrices
from gridcore.devices.state import PlantState, SetPoints
from gridcore.simulation.schedule import Schedule
from gridcore.uncertainty.scenarios import Draws, Sampling
from gridcore.uncertainty.spread import Spread, TrackRecord


@dataclass(frozen=True, eq=False)
class Plan:
    """What is left of the day-ahead schedules: their columns, and the conditions that they expected."""

    #: The columns of a schedule's table, each of shape (steps,).
    columns: Mapping[str, Floats]
    conditions: Conditions

    @classmethod
    def of(cls, schedule: Schedule, conditions: Conditions) -> Self:
        """Return the plan that a schedule is, given the conditions for which it was made."""
        return cls({name: column.to_numpy(dtype=float) for name, column in schedule.table.items()}, conditions)

    def __len__(self) -> int:
        return len(self.conditions)

    def __getitem__(self, steps: slice) -> Self:
        return type(self)({name: values[steps] for name, values in self.columns.items()}, self.conditions[steps])

    def followed_by(self, other: Self) -> Self:
        """Return this plan and then the next, with the columns that both have."""
        shared = [name for name in self.columns if name in other.columns]
        columns = {name: np.append(self.columns[name], other.columns[name]) for name in shared}
        return type(self)(columns, self.conditions.followed_by(other.conditions))


class Ending(NamedTuple):
    """When a backtest stops, and what it then bills."""

    #: The end of its last step.
    time: pd.Timestamp
    #: Returns the prices of missing charge and of energy that jobs have left for later, as far as they are known.
    closing_prices: Callable[[], ClosingPrices]


@dataclass(frozen=True, eq=False)
class InformationSet:
    """What is known about some coming steps."""

    #: The median forecast.
    expected: Conditions
    #: Returns scenarios, which are drawn only for those who ask.
    scenarios: Callable[[Sampling], Ensemble]
    #: Returns all the paths that are drawn, or None if nothing is uncertain.
    spread: Callable[[Draws], Spread | None]
    #: Returns the errors of at most that many earlier days, or None if nothing is uncertain.
    track_record: Callable[[int, Draws], TrackRecord | None]
    #: By a series' column, its forecast quantiles 0.1, 0.5 and 0.9, of shape (steps, 3).
    fans: Mapping[str, Floats] = field(default_factory=dict)
    #: Returns what is known at the same time about these steps and so many more, or as many as there are.
    extended: Callable[[int], "InformationSet"] | None = None
    #: None for a plant that goes on running.
    ending: Ending | None = None

    @classmethod
    def certain(cls, conditions: Conditions) -> Self:
        """Return the information that these conditions will hold, with no uncertainty."""
        return cls(
            expected=conditions,
            scenarios=lambda _: Ensemble.certain(conditions),
            spread=lambda _: None,
            track_record=lambda *_: None,
        )


class Readings(NamedTuple):
    """The latest steps as they were measured. What is missing, or has yet to arrive, is NaN."""

    #: By column of the series, its rates, of shape (steps,).
    columns: Mapping[str, Floats]
    conditions: Conditions


@dataclass(frozen=True, eq=False)
class Observation:
    """All that a controller may use at the start of a step."""

    state: PlantState
    #: The day-ahead plans from this step on.
    plan: Plan
    #: Returns what is known now about a given number of steps, from this one on. At the end of a
    #: backtest there may be fewer.
    information: Callable[[int], InformationSet]
    #: Returns the readings that have arrived. Only a backtest offers it.
    past: Callable[[], Readings] | None = None


@dataclass(frozen=True)
class Decision:
    """A controller's answer for one step."""

    setpoints: SetPoints
    #: The text of each warning, by its flag in `summary.json`, such as `solver_failed`.
    warnings: Mapping[str, str] = field(default_factory=dict)
    #: The columns of a schedule from this step on, if the controller made one.
    ahead: Mapping[str, Floats] | None = None
    #: Whether a shield has put these set-points in place of its controller's.
    shielded: bool = False
    #: Returns the set-points of the later steps that the controller looked at, in place of those of `ahead`.
    later: Callable[[], Sequence[SetPoints]] | None = None
    #: The plans from this step on, if the controller has revised them.
    plan: Plan | None = None
    #: Like `later`, from the state after this step, but solved for each single step of the median forecast.
    finer: Callable[[PlantState], Sequence[SetPoints]] | None = None


class Planner(Protocol):
    """Whatever makes day-ahead schedules."""

    def plan(self, information: InformationSet, state: PlantState, *, strict: bool) -> Schedule:
        """Return a day's schedule. If limits must be broken, raise if `strict`, or else break them least."""


class Controller(Protocol):
    """Whatever chooses the set-points step by step: a rule, an optimiser or a trained agent."""

    def decide(self, seen: Observation) -> Decision:
        """Return the set-points for the step that begins now."""
