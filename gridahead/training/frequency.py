"""`train model=sac`: trains a secondary frequency controller, and compares it with a tuned PI on unseen events."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from gridahead.report.dynamics import regulator_page
from gridahead.results.trained_regulator import TrainedRegulator
from gridahead.training.loggers import build_loggers
from gridahead.training.trainer_settings import TrainerSettings
from gridcore.base.settings import validated
from gridcore.dynamics import Events, System, draw_events, held_out, simulate
from gridcore.dynamics.simulation import Control
from rl.common.limits import TrainingLimits
from rl.frequency.classical import proportional_integral, tuned
from rl.frequency.environment import score
from rl.frequency.settings import RegulatorSettings
from rl.frequency.training import fit_regulator, validation_events

_TEST_EVENTS = 200
_TUNING_GENERATIONS = 40
_EPOCHS = 20

log = logging.getLogger("gridahead")


def unseen_events(system: System, count: int) -> Events:
    """Return test events, which no controller is trained or tuned on."""
    return draw_events(system, count, held_out("test"))


def figures(system: System, events: Events, control: Control) -> dict[str, float]:
    """Return the means of a controller's `EventScores` over the events, with the deviations in mHz."""
    scores = score(system, events, control)
    return {
        "deviation_mhz": float(1e3 * scores.deviation.mean()),
        "largest_mhz": float(1e3 * scores.largest.mean()),
        "cost": float(scores.cost.mean()),
        "objective": float(scores.objective.mean()),
    }


def train_regulator(
    system: System, settings: RegulatorSettings, *, trainer: Mapping[str, Any], seed: int, folder: Path | None
) -> TrainedRegulator:
    """Train a controller, and score it on the test events beside a tuned PI and no secondary control at all."""
    options = validated(TrainerSettings, {"max_epochs": _EPOCHS, **trainer}, "trainer")
    loggers = build_loggers(options.logger, folder)
    objectives: list[float] = []

    def scored(objective: float) -> None:
        for logger in loggers:
            logger.log_metrics({"validation_loss": objective}, len(objectives))
            logger.save()
        objectives.append(objective)
        if options.enable_progress_bar:
            log.info("epoch %s: %.4g %s an event in validation", len(objectives), objective, system.currency)

    limits = TrainingLimits(options.max_epochs, options.patience, options.max_time, options.hardware)
    model, losses = fit_regulator(system, settings, limits, seed, scored)
    log.info("tuning a PI controller to compare it with")
    # Each makes a controller for one simulation of so many events.
    controls = {
        settings.name: lambda _: model.control(system),
        "pi": tuned(system, validation_events(system), proportional_integral, _TUNING_GENERATIONS),
        "none": lambda _: lambda simulation: simulation.setpoints,
    }
    events = unseen_events(system, _TEST_EVENTS)
    test = pd.DataFrame({name: figures(system, events, make(len(events))) for name, make in controls.items()}).T
    traces = {name: simulate(system, events[:1], control=controls[name](1)) for name in (settings.name, "pi")}
    return TrainedRegulator(model, system, losses, test, traces, render=regulator_page)
