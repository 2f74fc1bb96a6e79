"""`train model=ppo`: trains an agent that dispatches a case."""

import datetime as dt
import logging
import time
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from forecasting.features.split import SplitSettings, choose_split
from gridahead.inputs.checkpoints import Checkpoints, Models, Trust, match_models
from gridahead.report.agents import agent_page
from gridahead.results.trained_agent import TrainedAgent
from gridahead.training.episodes import Day, Past, spread
from gridahead.training.site_days import SitePast
from gridahead.training.trainer_settings import training_limits
from gridcore.base.clock import DAY, midnight, parse_zone
from gridcore.cases.case import Case
from gridcore.control.interface import Planner
from gridcore.errors import CaseError, DataError, SettingsError
from gridcore.training.progress import progress_in
from rl.agents.agent import Agent
from rl.agents.settings import AgentSettings
from rl.agents.training import Fitted, Lessons, Score, fit_agent, judge
from rl.common.limits import TrainingLimits
from rl.envs.consecutive import ValueTask
from rl.envs.description import describe
from rl.envs.environment import Episodes, interface_for
from rl.envs.gym import Task
from rl.envs.lookahead import map_arrays
from rl.envs.observations import Interface
from rl.envs.storage_value import ValueInterface, obstacle_to_valuing

_HELD_OUT_DAYS = 31
_EPOCHS = 30
#: The default of `model.days`, for a merit order and for the value of stored energy.
_DAYS, _CONSECUTIVE_DAYS = 150, 365
#: Under `fast_dev_run`, no period has more days than this.
_TRIAL_DAYS = 2

log = logging.getLogger("gridahead")


class AgentTrainer:
    """A case's training, validation and test days, planned and forecast once for any number of agents.

    Parameters
    ----------
    models
        The forecasters, and any scenario generators that add days.
    days, held_out
        The most training days and the most validation days. They are spread evenly over their periods.
    values_storage
        Whether the agents decide the value of stored energy. Their days then follow one another.
    """

    def __init__(
        self,
        case: Case,
        models: Models,
        split: SplitSettings,
        days: int,
        held_out: int = _HELD_OUT_DAYS,
        *,
        values_storage: bool = False,
    ) -> None:
        if not case.columns:
            raise CaseError(f'case "{case.name}" has no series for an agent to learn from')
        starts, ends = zip(*(case.table_of(column).span(column) for column in case.columns), strict=True)
        start, end = (moment.tz_convert(parse_zone(case.timezone)) for moment in (max(starts), min(ends)))
        self.case, self._models = case, models
        self.split = choose_split(split, start, end, case.timezone, DAY)
        kind = SitePast if values_storage else Past
        self.past = kind(case, start.date(), (end.date() - start.date()).days + 1, models)
        self.training = self._period("training", start, self.split.validation, days)
        validation = self._period("validation", self.split.validation, self.split.test, held_out)
        self._validation = self.past.episodes(validation)
        self._lessons: dict[tuple[int, float, bool, int], Lessons] = {}

    def _period(
        self, name: str, start: pd.Timestamp, stop: pd.Timestamp, most: int, planner: Planner | None = None
    ) -> list[Day]:
        """Return at most so many days of a period. A day that a boundary cuts belongs to the later period."""
        dates = [
            date for date in self.past.dates if start < midnight(date + dt.timedelta(1), self.case.timezone) <= stop
        ]
        log.info("planning and forecasting %s %s days", min(most, len(dates)), name)
        dates = self.past.chosen(dates[1:] if name == "training" else dates, most, latest=name == "training")
        if not (days := self.past.days(dates, planner)):
            raise DataError(
                f"too little data: the {name} period has no day of 24 hours without long gaps and with readings before "
                "it; give more data, or move the split"
            )
        return days

    def test_days(self, most: int = _HELD_OUT_DAYS, planner: Planner | None = None) -> list[Day]:
        """Return days of the test period, planned by `planner` if one is given."""
        return self._period("test", self.split.test, self.split.end, most, planner)

    def _episodes(self, settings: AgentSettings, seed: int) -> tuple[Interface, Episodes[Any]]:
        """Return the interface with the real training days' scales, and those days followed by any generated ones."""
        real = self.past.episodes(self.training)
        generated = self.past.generated(self.training, settings.generated, seed)
        episodes = Episodes.joined([real, self.past.episodes(generated)]) if generated else real
        return interface_for(self.case, real, security=settings.security), episodes

    def task(self, settings: AgentSettings, seed: int) -> Task:
        """Return the task of an agent that adjusts a merit order."""
        return Task(*self._episodes(settings, seed), outages=settings.outages, violation_cost=settings.violation_cost)

    def value_task(self, settings: AgentSettings, seed: int) -> ValueTask:
        """Return the task of an agent that values stored energy, which also has the real days rescaled."""
        assert isinstance(self.past, SitePast)
        interface, episodes = self._episodes(settings, seed)
        episodes = Episodes.joined([episodes, self.past.episodes(self.past.rescaled(self.training))])
        valuing = ValueInterface(interface.physics, interface.scales)
        return ValueTask(valuing, episodes, violation_cost=settings.violation_cost)

    def lessons(self, settings: AgentSettings, seed: int) -> Lessons | None:
        """Return the optimiser's demonstrations for the warm start, or None if the settings ask for none."""
        if isinstance(self.past, SitePast) or not (days := spread(self.training, settings.warm_start_days)):
            return None
        key = len(days), settings.outages, settings.security, seed
        if key not in self._lessons:
            log.info("solving %s days for the warm start", len(days))
            self._lessons[key] = self.past.lessons(
                days, outages=settings.outages, security=settings.security, seed=seed
            )
        return self._lessons[key]

    def fit(
        self,
        task: Task | ValueTask,
        lessons: Lessons | None,
        settings: AgentSettings,
        limits: TrainingLimits,
        seed: int,
        **more: Any,
    ) -> Fitted:
        """Call `fit_agent` with this case's validation days."""
        return fit_agent(task, self._validation, lessons, settings, limits, seed, **more)

    def inputs(self, task: Task | ValueTask) -> list[Any]:
        """Return the plant, and the arrays of all days that an agent learns from or is validated on."""
        found: list[Any] = [describe(self.case)]
        for episodes in (task.episodes, self._validation):
            map_arrays(found.append, episodes)
        return found

    def agent(self, task: Task | ValueTask, settings: AgentSettings, fitted: Fitted) -> Agent:
        """Return a fitted actor with all else that its checkpoint holds."""
        ends = [self.split.test]
        if settings.generated:  # the agent has then learned from whatever the generators saw
            ends += [generator.fitted[1] for generator in self._models.generators]
        return Agent(
            settings=settings,
            scales=task.interface.scales,
            actor=fitted.actor,
            case_name=self.case.name,
            plant=describe(self.case),
            forecast=self.past.provider.forecast_columns,
            fitted=(self.split.start, max(ends)),
        )


def train_agent(
    case: Case,
    settings: AgentSettings,
    *,
    split: SplitSettings,
    checkpoints: Checkpoints,
    trainer: Mapping[str, Any],
    seed: int,
    folder: Path | None,
    resume: bool | None,
) -> TrainedAgent:
    """Train an agent on the training period, choose its weights on the validation period, and score it on the test."""
    started = time.monotonic()
    limits, shows_progress = training_limits(trainer, _EPOCHS)
    models = usable_models(case, checkpoints)
    settings = _with_actions(settings, case)
    most, held_out = settings.days or (_CONSECUTIVE_DAYS if settings.values_storage else _DAYS), _HELD_OUT_DAYS
    if trainer.get("fast_dev_run"):
        most, held_out = min(most, _TRIAL_DAYS), _TRIAL_DAYS
    agent_trainer = AgentTrainer(case, models, split, most, held_out, values_storage=settings.values_storage)
    if models.days_in_sample([agent_trainer.split.test.date()], case.timezone):
        log.warning("a checkpoint was fitted on the test period, so the agent's scores there are too good")
    test_days = agent_trainer.past.episodes(agent_trainer.test_days(held_out))
    task = (agent_trainer.value_task if settings.values_storage else agent_trainer.task)(settings, seed)
    progress = progress_in(folder, resume, limits.options, (settings, seed), *agent_trainer.inputs(task))
    lessons = None if progress and progress.saved else agent_trainer.lessons(settings, seed)
    for warning in agent_trainer.past.provider.warnings.values():
        log.warning("%s", warning)

    def scored(stage: str, score: Score) -> None:
        if shows_progress:
            log.info(
                "%s: %s %s and %s violations in validation",
                stage,
                f"{score.cost:,.0f}",
                case.currency,
                score.violations,
            )

    limits = replace(limits, seconds=max(limits.seconds - (time.monotonic() - started), 1e-3))
    fitted = agent_trainer.fit(task, lessons, settings, limits, seed, scored=scored, progress=progress)
    test: dict[str, Score] = {}
    can_trip = case.network is not None and len(case.network.redundant) > 0
    for name, actor in (("agent", fitted.actor), ("untrained", None)):
        test[name] = judge(task, test_days, actor, outages=[False])
        if can_trip:
            test[f"{name} with outages"] = judge(task, test_days, actor, outages=[True])
    days = len(agent_trainer.training), len(task.episodes) - len(agent_trainer.training)
    return TrainedAgent(
        agent_trainer.agent(task, settings, fitted), case, agent_trainer.split, fitted, test, days, render=agent_page
    )


def _with_actions(settings: AgentSettings, case: Case) -> AgentSettings:
    """Return the settings with `actions` filled in. A key that only a merit order has chooses that."""
    given = [
        key for key in ("warm_start_days", "security") if key in settings.model_fields_set and getattr(settings, key)
    ]
    obstacle = obstacle_to_valuing(case)
    if settings.values_storage and obstacle:
        raise SettingsError(
            f'model.actions: storage_value is for stores behind one meter, and case "{case.name}" has {obstacle}; '
            "use merit_order"
        )
    if settings.values_storage and given:
        raise SettingsError(f"model.{given[0]} is a key of actions=merit_order; leave it out")
    actions = settings.actions or ("merit_order" if obstacle or given else "storage_value")
    return settings.model_copy(update={"actions": actions})


def usable_models(case: Case, checkpoints: Checkpoints, trust: Trust = ()) -> Models:
    """Return the checkpoints' models for a case. An agent among them raises a `SettingsError`."""
    if (models := match_models(case, checkpoints, trust)).agent:
        raise SettingsError("checkpoints: an agent takes forecasters and generators here, and cannot be fine-tuned")
    return models
