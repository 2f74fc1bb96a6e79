"""`train model=sac`: trains a secondary frequency controller, and compares it with a tuned PI on unseen events."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from gridahead.report.dynamics import regulator_page
from gridahead.results.trained_regulator import TrainedRegulator
from gridahead.training.trainer_settings import training_limits
from gridcore.dynamics import Events, System, draw_events, held_out, simulate
from gridcore.dynamics.simulation import Control
from gridcore.training.progress import progress_in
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
    system: System,
    settings: RegulatorSettings,
    *,
    trainer: Mapping[str, Any],
    seed: int,
    folder: Path | None,
    resume: bool | None,
) -> TrainedRegulator:
    """Train a controller, and score it on the test events beside a tuned PI and no secondary control at all."""
    limits, shows_progress = training_limits(trainer, _EPOCHS)

    def scored(stage: str, objective: float) -> None:
        if shows_progress:
            log.info("%s: %.4g %s an event in validation", stage, objective, system.currency)

    progress = progress_in(folder, resume, limits.options, (system, settings, seed))
    model, losses = fit_regulator(system, settings, limits, seed, scored, progress)
    generations = 1 if trainer.get("fast_dev_run") else _TUNING_GENERATIONS
    log.info("tuning a PI controller to compare it with")
    # Each makes a controller for one simulation of so many events.
    controls = {
        settings.name: lambda _: model.control(system),
        "pi": tuned(system, validation_events(system), proportional_integral, generations),
        "none": lambda _: lambda simulation: simulation.setpoints,
    }
    events = unseen_events(system, _TEST_EVENTS)
    test = pd.DataFrame({name: figures(system, events, make(len(events))) for name, make in controls.items()}).T
    traces = {name: simulate(system, events[:1], control=controls[name](1)) for name in (settings.name, "pi")}
    return TrainedRegulator(model, system, losses, test, traces, render=regulator_page)
