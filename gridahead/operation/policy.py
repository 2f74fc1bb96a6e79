"""A function that was trained on `gridahead.environment`, and the way back to the environment that it knows.

An environment scales its features and actions by the magnitudes of its own days. A backtest must scale them alike, so
each environment leaves a `Scaling`: on its observation space, which Stable-Baselines3 saves with a model, and in a
list of this process.
"""

import datetime as dt
import logging
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from gridahead.operation.custom import OutsideAgent
from gridcore.base.settings import Settings
from gridcore.cases.case import Case
from gridcore.control.custom import call_user, finite_numbers, user_fault
from gridcore.control.interface import Decision, Observation
from gridcore.errors import SettingsError, listing
from rl.envs.actions import Scales
from rl.envs.description import LISTED_DIFFERENCES, describe, differences, summarised
from rl.envs.translator import Translator

#: The attribute of an observation space that holds its `Scaling`, as plain values so that it loads anywhere.
_ATTRIBUTE = "gridahead_scaling"
WAY_OUT = "give the one that it was trained on, as in gridahead.policy(function, environment=env)"

log = logging.getLogger("gridahead")


class Scaling(Settings):
    """The scales of one environment, with the plant and the days that they come from."""

    scales: Scales
    case_name: str
    #: As `describe` returns it.
    plant: dict[str, dict[str, Any]]
    first_day: dt.date
    days: int
    #: By column, the sum of its rates over those days. It tells apart cases that differ only in their series.
    totals: dict[str, float]
    #: The columns that had a forecaster.
    forecast: tuple[str, ...]

    @classmethod
    def of(cls, case: Case, first_day: dt.date, days: int, scales: Scales, forecast: Sequence[str]) -> Self:
        return cls(
            scales=scales,
            case_name=case.name,
            plant=describe(case),
            first_day=first_day,
            days=days,
            totals=_totals(case, first_day, days),
            forecast=tuple(forecast),
        )

    @property
    def last_day(self) -> dt.date:
        return self.first_day + dt.timedelta(self.days - 1)

    @property
    def text(self) -> str:
        """The environment's case and days, for messages."""
        return f'"{self.case_name}" from {self.first_day} to {self.last_day}'

    def is_of(self, case: Case) -> bool:
        """Return whether the environment was made of this very plant and these series."""
        return not differences(self.plant, case) and self.totals == _totals(case, self.first_day, self.days)


def _totals(case: Case, first_day: dt.date, days: int) -> dict[str, float]:
    steps = case.day_steps(first_day, days)
    return {column: float(np.nansum(case.table_of(column).rates(column, steps, case.step))) for column in case.columns}


#: Those of the environments that this process has made.
_made: list[Scaling] = []


def remember(scaling: Scaling, observation_space: Any) -> None:
    """Keep a new environment's scaling where `gridahead.policy` finds it."""
    setattr(observation_space, _ATTRIBUTE, scaling.model_dump())
    if scaling not in _made:
        _made.append(scaling)


def remembered() -> tuple[Scaling, ...]:
    """Return the scalings of the environments that this process has made, the first one first."""
    return tuple(_made)


def scaling_of(holder: object) -> Scaling | None:
    """Return the scaling on the observation space of an environment or a model, if it has one."""
    keys = getattr(getattr(holder, "observation_space", None), _ATTRIBUTE, None)
    return Scaling(**keys) if isinstance(keys, Mapping) else None


@dataclass(frozen=True, eq=False)
class Policy(OutsideAgent):
    """A function from an environment's observation to its action, for the `controllers` of a backtest."""

    name: str
    function: Callable[[Any], Any]
    #: Those of the environments that it may have been trained on.
    scalings: tuple[Scaling, ...]

    def __repr__(self) -> str:
        return f"Policy({self.name!r})"

    def check(self, case: Case, name: str) -> None:
        self.scaling_for(case, name)

    def controller(self, case: Case, name: str, forecast: Collection[str]) -> "PolicyController":
        return PolicyController(case, name, self, forecast)

    def scaling_for(self, case: Case, name: str) -> tuple[Scaling, bool]:
        """Return the scaling to use on a case, and whether others were possible. Raise if there is no telling."""
        fitting = [
            scaling
            for scaling in self.scalings
            if not any(difference.is_structural for difference in differences(scaling.plant, case))
        ]
        if not fitting:
            latest = self.scalings[-1]
            raise SettingsError(
                f'policy "{name}" has an environment of another case, "{latest.case_name}": '
                f"{summarised(differences(latest.plant, case))}. Train it on an environment of this case"
            )
        closest = [scaling for scaling in fitting if scaling.is_of(case)] or fitting
        if len({_meaning(scaling) for scaling in closest}) > 1:
            texts = [scaling.text for scaling in closest]
            raise SettingsError(
                f'policy "{name}" may belong to any of {len(texts)} environments, which scale their observations '
                f"differently ({'; '.join(texts[:3])}{'; ...' * (len(texts) > 3)}); {WAY_OUT}"
            )
        return closest[0], any(_meaning(scaling) != _meaning(closest[0]) for scaling in fitting)


def _meaning(scaling: Scaling) -> tuple[Scales, tuple[str, ...]]:
    """Return what features and actions depend on: the scales, and the order of the devices."""
    return scaling.scales, tuple(scaling.plant)


class PolicyController:
    """Takes a backtest's steps with a `Policy`, which sees and acts as in its environment."""

    def __init__(self, case: Case, name: str, policy: Policy, forecast: Collection[str]) -> None:
        self._name, self._function = name, policy.function
        self._scaling, is_guess = policy.scaling_for(case, name)
        scaling = self._scaling
        log.info('"%s" is scaled as in the environment of %s', name, scaling.text)
        self._translator = Translator(case, scaling.plant, scaling.scales, security=False)
        self._warnings = {}
        if is_guess:
            self._warnings["environment_assumed"] = (
                f"of several environments, it is scaled as in that of {scaling.text}; to be sure, {WAY_OUT}"
            )
        if found := differences(scaling.plant, case):
            self._warnings["agent_transferred"] = (
                f'its environment is of another case, "{scaling.case_name}": {summarised(found, LISTED_DIFFERENCES)}'
            )
        if lacking := [column for column in scaling.forecast if column in case.uncertain and column not in forecast]:
            self._warnings["agent_mismatch"] = (
                f"its environment had a forecaster for {listing(lacking, 3)}; give the same checkpoints"
            )

    def decide(self, seen: Observation) -> Decision:
        time, observation = seen.plan.conditions.times[0], self._translator.observe(seen)
        answer = call_user(self._name, time, self._function, observation.features[0].copy())
        count = self._translator.interface.actions
        # Stable-Baselines3 returns the action with the state of a recurrent network, which is None for any other.
        is_pair = isinstance(answer, tuple) and len(answer) == 2 and not _are_numbers(answer)
        actions = finite_numbers(answer[0] if is_pair else answer)
        if actions is None or actions.size != count:
            problem = f"returned {answer!r:.60}; an action of this case is an array of {count} finite number"
            raise user_fault(self._name, time, problem + "s" * (count > 1))
        warnings = dict(self._warnings)
        if time.date() <= self._scaling.last_day:
            warnings["in_sample"] = (
                f"its environment has days up to {self._scaling.last_day}, so its result until then is too good"
            )
        return Decision(self._translator.setpoints(observation, actions[None]), warnings)


def _are_numbers(items: tuple[Any, ...]) -> bool:
    return all(isinstance(item, int | float | np.number) for item in items)
