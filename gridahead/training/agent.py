"""`train model=ppo`: trains an agent that dispatches a case."""

import datetime as dt
import logging
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from forecasting.features.split import SplitSettings, choose_split
from gridahead.inputs.checkpoints import Checkpoints, Models, match_models
from gridahead.report.agents import agent_page
from gridahead.results.trained_agent import TrainedAgent
from gridahead.training.episodes import Day, Past, spread
from gridahead.training.loggers import build_loggers
from gridahead.training.trainer_settings import TrainerSettings
from gridcore.base.clock import DAY, midnight, parse_zone
from gridcore.base.settings import validated
from gridcore.cases.case import Case
from gridcore.control.interface import Planner
from gridcore.errors import CaseError, DataError, SettingsError
from rl.agents.agent import Agent, describe
from rl.agents.settings import AgentSettings
from rl.agents.training import Fitted, Lessons, Score, fit_agent, judge
from rl.common.limits import TrainingLimits
from rl.envs.environment import Episodes, interface_for
from rl.envs.gym import Task

_HELD_OUT_DAYS = 31

log = logging.getLogger("gridahead")


class AgentTrainer:
    """A case's days by period, prepared once for any number of agents."""

    def __init__(
        self, case: Case, models: Models, split: SplitSettings, days: int, held_out: int = _HELD_OUT_DAYS
    ) -> None:
        if not case.columns:
            raise CaseError(f'case "{case.name}" has no series for an agent to learn from')
        starts, ends = zip(*(case.table_of(column).span(column) for column in case.columns), strict=True)
        start, end = (moment.tz_convert(parse_zone(case.timezone)) for moment in (max(starts), min(ends)))
        self.case, self.split, self._models = case, choose_split(split, start, end, case.timezone, DAY), models
        self.past = Past(case, start.date(), (end.date() - start.date()).days + 1, models)
        self.training = self._period("training", start, self.split.validation, days)
        validation = self._period("validation", self.split.validation, self.split.test, held_out)
        self._validation, self._lessons = self.past.episodes(validation), dict[tuple[Any, ...], Lessons]()

    def _period(
        self, name: str, start: pd.Timestamp, stop: pd.Timestamp, most: int, planner: Planner | None = None
    ) -> list[Day]:
        """A day that a boundary cuts belongs to the later period."""
        dates = [
            date for date in self.past.dates if start < midnight(date + dt.timedelta(1), self.case.timezone) <= stop
        ]
        log.info("planning and forecasting %s %s days", min(most, len(dates)), name)
        if not (days := self.past.days(spread(dates[1:] if name == "training" else dates, most), planner)):
            raise DataError(
                f"too little data: the {name} period has no day of 24 hours without long gaps and with readings before "
                "it; give more data, or move the split"
            )
        return days

    def test_days(self, most: int = _HELD_OUT_DAYS, planner: Planner | None = None) -> list[Day]:
        return self._period("test", self.split.test, self.split.end, most, planner)

    def task(self, settings: AgentSettings, seed: int) -> Task:
        real = self.past.episodes(self.training)
        made = self.past.generated(self.training, settings.generated, seed)
        episodes = Episodes.joined([real, self.past.episodes(made)]) if made else real
        interface = interface_for(self.case, real, security=settings.security)
        return Task(interface, episodes, outages=settings.outages, violation_cost=settings.violation_cost)

    def lessons(self, settings: AgentSettings, seed: int) -> Lessons | None:
        if not (days := spread(self.training, settings.warm_start_days)):
            return None
        if (key := (len(days), settings.outages, settings.security, seed)) not in self._lessons:
            log.info("solving %s days for the warm start", len(days))
            self._lessons[key] = self.past.lessons(days, outages=key[1], security=key[2], seed=seed)
        return self._lessons[key]

    def fit(
        self,
        task: Task,
        lessons: Lessons | None,
        settings: AgentSettings,
        limits: TrainingLimits,
        seed: int,
        **more: Any,
    ) -> Fitted:
        return fit_agent(task, self._validation, lessons, settings, limits, seed, **more)

    def agent(self, task: Task, settings: AgentSettings, fitted: Fitted) -> Agent:
        ends = [self.split.test, *(each.fitted[1] for each in self._models.generators if settings.generated)]
        plant, forecast = describe(self.case), self.past.provider.forecast_columns
        return Agent(
            settings,
            task.interface.scales,
            fitted.actor,
            self.case.name,
            plant,
            forecast,
            (self.split.start, max(ends)),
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
) -> TrainedAgent:
    """Train on the first period, choose the weights on the second and judge on the third."""
    started, options = time.monotonic(), validated(TrainerSettings, trainer, "trainer")
    hardware = options.hardware
    loggers, models = build_loggers(options.logger, folder), usable_models(case, checkpoints)
    agent_trainer = AgentTrainer(case, models, split, settings.days)
    if models.days_in_sample([agent_trainer.split.test.date()], case.timezone):
        log.warning("a checkpoint was fitted on the test period, so the agent's scores there are too good")
    test_days, lessons, task = (
        agent_trainer.past.episodes(agent_trainer.test_days()),
        agent_trainer.lessons(settings, seed),
        agent_trainer.task(settings, seed),
    )
    for warning in agent_trainer.past.provider.warnings.values():
        log.warning("%s", warning)
    stages: list[str] = []

    def scored(stage: str, score: Score) -> None:
        for logger in loggers:
            logger.log_metrics({f"validation_{key}": value for key, value in score._asdict().items()}, len(stages))
            logger.save()
        stages.append(stage)
        if options.enable_progress_bar:
            log.info(
                "%s: %s %s and %s violations in validation",
                stage,
                f"{score.cost:,.0f}",
                case.currency,
                score.violations,
            )

    limits = TrainingLimits(
        options.max_epochs, options.patience, max(options.max_time - (time.monotonic() - started), 1e-3), hardware
    )
    fitted = agent_trainer.fit(task, lessons, settings, limits, seed, scored=scored)
    test, can_trip = {}, case.network is not None and len(case.network.redundant) > 0
    for name, actor in (("agent", fitted.actor), ("untrained", None)):
        test[name] = judge(task, test_days, actor, outages=[False])
        test |= {f"{name} with outages": judge(task, test_days, actor, outages=[True])} if can_trip else {}
    days = len(agent_trainer.training), len(task.episodes) - len(agent_trainer.training)
    return TrainedAgent(
        agent_trainer.agent(task, settings, fitted), case, agent_trainer.split, fitted, test, days, render=agent_page
    )


def usable_models(case: Case, checkpoints: Checkpoints) -> Models:
    if (models := match_models(case, checkpoints)).agent:
        raise SettingsError("checkpoints: an agent takes forecasters and generators here, and cannot be fine-tuned")
    return models
