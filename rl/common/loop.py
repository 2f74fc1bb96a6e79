"""The loop of epochs that agents and frequency controllers share.

Stable-Baselines3 makes each update, and Lightning's Trainer runs them as its batches. So its callbacks, loggers,
profilers and limits work as they do for any other network.
"""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import ProgressBar
from stable_baselines3.common.base_class import BaseAlgorithm
from torch import Tensor

from gridcore.errors import DataError
from gridcore.training.progress import Progress, warn_of_stall
from gridcore.training.trainer import new_trainer, planned_batches
from rl.common.diagnostics import update
from rl.common.limits import TrainingLimits
from rl.common.state import Recorded, algorithm_state, restore_algorithm
from rl.common.vec_env import Batched

#: The KL divergence is measured in about so many of an epoch's updates.
_KL_SAMPLES = 20


@dataclass
class Decay:
    """A learning rate that falls linearly with the `progress` of training, which counts up to `most`."""

    initial: float
    most: float
    progress: float = 0.0

    def __call__(self, _: float) -> float:
        return self.initial * (1 - min(self.progress, self.most))


@dataclass
class Stages:
    """The validation of each stage of a training, and the weights of the best one."""

    #: Given a stage's name, returns the policy's present weights and their scores. The lowest "loss" is the best.
    evaluate: Callable[[str], tuple[Mapping[str, Tensor], dict[str, float]]]
    #: The name and the scores of each stage.
    history: list[tuple[str, dict[str, float]]] = field(default_factory=list)
    best: int = 0
    weights: Mapping[str, Tensor] = field(default_factory=dict)

    def validate(self, name: str) -> None:
        weights, scores = self.evaluate(name)
        lowest = self.history[self.best][1]["loss"] if self.history else math.nan
        if scores["loss"] < lowest or math.isnan(lowest):
            self.best = len(self.history)
            self.weights = {key: tensor.to("cpu", torch.float32, copy=True) for key, tensor in weights.items()}
        self.history.append((name, scores))

    @property
    def epochs_without_gain(self) -> int:
        return sum(name.startswith("epoch") for name, _ in self.history[self.best + 1 :])


class ReinforcementModule(pl.LightningModule):
    """Trains an algorithm's policy. A batch is one update, on `steps_per_update` new steps of all episodes together."""

    def __init__(
        self,
        algorithm: BaseAlgorithm,
        env: Batched,
        stages: Stages,
        decay: Decay,
        *,
        steps_per_update: int,
        updates_per_epoch: int,
    ) -> None:
        super().__init__()
        self.algorithm, self.policy, self.stages = algorithm, algorithm.policy, stages
        self._env, self._decay = Recorded(env), decay
        algorithm.set_env(self._env)
        self._steps_per_update, self._updates_per_epoch = steps_per_update, updates_per_epoch
        #: The updates so far, including those before an interruption.
        self.steps = 0
        #: The figures of each update since the last validation.
        self._figures: dict[str, list[float]] = defaultdict(list)

    def fit(self, limits: TrainingLimits, started: float, progress: Progress | None) -> None:
        """Train, going on from any saved progress. The time limit counts from `started`, on `time.monotonic`."""
        self._limits, self._started, self._progress = limits, started, progress
        saved = progress.saved if progress else None
        epochs, self.steps = (saved["epochs"], saved["steps"]) if saved else (0, 0)
        options = limits.options
        options["enable_progress_bar"] = any(
            isinstance(callback, ProgressBar) for callback in options.get("callbacks", ())
        )
        with new_trainer(options, epochs, self.steps) as trainer, limits.hardware.computing(self.policy):
            self._total_steps = planned_batches(trainer, options, self._updates_per_epoch)[1]
            if saved:
                restore_algorithm(self.algorithm, self._env, saved["algorithm"])
                self.stages.history, self.stages.best, self.stages.weights = saved["stages"]
            for part in self.policy.modules():
                if optimizer := getattr(part, "optimizer", None):
                    limits.hardware.adapt(optimizer)
            if epochs < limits.epochs and self.steps < self._total_steps:
                if self._has_stalled:
                    warn_of_stall(epochs)
                else:
                    trainer.fit(self)
        if not self.stages.history:  # a resumed training whose validation was turned off
            self.stages.validate(f"epoch {epochs}")

    @property
    def _has_stalled(self) -> bool:
        return self.stages.epochs_without_gain >= self._limits.patience

    @property
    def _share_of_time(self) -> float:
        return (time.monotonic() - self._started) / self._limits.seconds

    def train_dataloader(self) -> list[int]:
        # Not a DataLoader, which would draw from the random generator that the policy explores with.
        return list(range(self._updates_per_epoch))

    def val_dataloader(self) -> list[int]:
        return [0]

    def configure_optimizers(self) -> torch.optim.Optimizer:
        """Show callbacks the actor's optimizer."""
        return getattr(self.policy, "actor", self.policy).optimizer

    def optimizer_step(self, epoch: int, batch_idx: int, optimizer: Any, optimizer_closure: Any = None) -> None:
        """Run `training_step` and no more, since the algorithm steps its optimizers itself."""
        optimizer_closure()

    def on_train_start(self) -> None:
        for number in range(len(self.stages.history)) if not self.steps else ():
            self._write_to_loggers(number, {})

    def on_train_epoch_start(self) -> None:
        self._decay.progress = max(self.steps / self._total_steps, self._share_of_time)
        if self._limits.lightning.get("overfit_batches"):  # every epoch meets the same episodes
            self._env.seed(self.algorithm.seed)
            self.algorithm.set_env(self._env, force_reset=True)

    def training_step(self, batch: int, index: int) -> None:
        measures_kl = index % math.ceil(self._updates_per_epoch / _KL_SAMPLES) == 0
        try:
            figures = update(self.algorithm, self._steps_per_update, measures_kl=measures_kl)
        except ValueError:  # torch refuses a distribution around NaN
            self._require_finite_weights()
            raise
        for name, value in figures.items():
            self._figures[name].append(value)
        self.steps += 1

    def validation_step(self, batch: int, index: int) -> None:
        if not self.trainer.sanity_checking:
            self._require_finite_weights()
            self._validate()

    def _validate(self) -> None:
        self.stages.validate(f"epoch {self.current_epoch + 1}")
        self._figures["reward"] = self._env.rewards
        means = {name: float(np.mean(values)) for name, values in self._figures.items()}
        self._figures.clear()
        self._env.rewards.clear()
        figures = self._write_to_loggers(len(self.stages.history) - 1, means | {"epoch": self.current_epoch})
        # For callbacks to monitor.
        self.log_dict({name: float(figures[name]) for name in figures.keys() - {"epoch"}}, logger=False, batch_size=1)

    def on_train_epoch_end(self) -> None:
        epochs = self.current_epoch + 1
        self.trainer.should_stop |= self._has_stalled or self._share_of_time >= 1
        if self._progress:
            stages = [self.stages.history, self.stages.best, self.stages.weights]
            state = algorithm_state(self.algorithm, self._env)
            self._progress.save({"epochs": epochs, "steps": self.steps, "stages": stages, "algorithm": state})

    def on_train_end(self) -> None:
        if self._figures:  # the last epochs were not validated, and they may be the best
            self._require_finite_weights()
            self.stages.validate(f"epoch {self.current_epoch}")

    def _require_finite_weights(self) -> None:
        if not all(weight.isfinite().all() for weight in self.policy.parameters()):
            raise DataError("training diverged; lower model.learning_rate, or raise trainer.precision") from None

    def _write_to_loggers(self, stage: int, more: Mapping[str, float]) -> dict[str, float]:
        """Log and return a stage's row: its validation scores, and `more`."""
        figures = {f"validation_{key}": value for key, value in self.stages.history[stage][1].items()} | dict(more)
        for logger in self.loggers:
            logger.log_metrics(figures, stage)
            logger.save()
        return figures
