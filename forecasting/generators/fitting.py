"""Trains the network of a day generator with Lightning."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from forecasting.generators.frame import Basis
from forecasting.generators.generator import DayLayout, Network, new_network
from forecasting.generators.losses import moment_loss, scoring_loss
from forecasting.generators.seasons import calendar_classes, class_weights
from forecasting.generators.settings import GeneratorSettings
from forecasting.generators.timegan import JOINT_FROM
from forecasting.scenarios.days import Days, DayTypes
from forecasting.training.batch import Batch
from forecasting.training.loop import AveragingModule, fit
from gridcore.training.progress import progress_in

TRAINER_DEFAULTS = {"max_epochs": 20, "patience": 10}
_VALIDATION_SAMPLES = 512


class GeneratorModule(AveragingModule[Network]):
    """Trains a TimeGAN or a TimeVAE. Half of a batch is learnt as new days, and half as days that follow forecasts."""

    def __init__(
        self, network: Network, settings: GeneratorSettings, training: Batch, validation: Batch, seed: int
    ) -> None:
        super().__init__(network, settings.batches_per_epoch, seed)
        self.settings, self._training, self._validation = settings, training, validation

    def new_optimizer(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(self.network.parameters(), betas=(0.8, 0.99), weight_decay=0.05, fused=self.may_fuse)

    @property
    def has_stalled(self) -> bool:
        """Whether to stop early, which must wait until TimeGAN's joint phase has run for `patience` epochs."""
        earliest = JOINT_FROM * self.first_total_steps + self.patience * self.steps_per_epoch
        return super().has_stalled and self.steps > earliest

    def train_dataloader(self) -> DataLoader[Batch]:
        size = self.batches_per_epoch, self.settings.batch_size
        random = np.random.default_rng([self.seed, self.steps, self.global_rank])
        chosen = random.integers(len(self._training["actual"]), size=size)
        batches = [{key: values[days] for key, values in self._training.items()} for days in chosen]
        return DataLoader(batches, batch_size=None)  # type: ignore[arg-type]

    def val_dataloader(self) -> DataLoader[Batch]:
        whole = {"days": self._training["actual"], "groups": self._training["groups"], **self._validation}
        return DataLoader([whole], batch_size=None)  # type: ignore[arg-type]

    def training_step(self, batch: Batch, index: int) -> Tensor:
        self.set_learning_rate(self.settings.learning_rate)
        frame = self.network.frame
        half = len(batch["actual"]) // 2
        halves = (
            frame.new_days(batch["groups"][:half]),
            frame.following(batch["forecast"][half:], batch["spreads"][half:]),
        )
        basis = Basis(*map(torch.cat, zip(*halves, strict=True)))
        # A training that is extended does not return to an earlier phase.
        losses = self.network.losses(batch["actual"], basis, (self.steps + 0.5) / self.first_total_steps)
        self.log_dict(losses, on_step=False, on_epoch=True, batch_size=1, sync_dist=True)
        return torch.stack(list(losses.values())).sum()

    def validation_loss(self, batch: Batch) -> Tensor:
        """Score paths for the validation days. New days must resemble the training days, which have every season."""
        torch.manual_seed(0)
        frame = self.averaged.frame
        repeats = math.ceil(_VALIDATION_SAMPLES / len(batch["actual"]))
        basis = frame.following(batch["forecast"], batch["spreads"]).repeated(repeats)
        outcomes = self.averaged(basis), self.averaged(basis), batch["actual"].repeat(repeats, 1, 1)
        loss = scoring_loss(*(frame.departures(days, basis) for days in outcomes))
        new = frame.new_days(batch["groups"]).repeated(math.ceil(_VALIDATION_SAMPLES / len(batch["groups"])))
        return loss + moment_loss(self.averaged(new), batch["days"])


def fit_generator(
    layout: DayLayout,
    settings: GeneratorSettings,
    days: tuple[Days, Days],
    types: DayTypes,
    *,
    options: Mapping[str, Any],
    seed: int,
    folder: Path | None,
    resume: bool | None,
) -> tuple[Network, tuple[float, ...]]:
    """Return the network that validated best, and the validation loss after each epoch.

    `days` holds the training and the validation days. `options` are the trainer's. Progress is saved in `folder`, and
    `resume` says whether to go on from it.
    """

    def scaled(period: Days) -> dict[str, Tensor]:
        return {
            "actual": torch.tensor(period.actual / layout.peaks, dtype=torch.float32),
            "spreads": torch.tensor(period.spreads / layout.peaks, dtype=torch.float32),
            "forecast": torch.tensor(period.forecast / layout.peaks, dtype=torch.float32),
        }

    training, validation = map(scaled, days)
    training["groups"] = torch.from_numpy(calendar_classes(days[0].dates) * types.count + types.of(days[0].actual))
    has_weekends = any(target.kind not in ("pv", "wind") for target in layout.targets)
    weights = torch.from_numpy(class_weights(days[0].dates, has_weekends=has_weekends))
    arrays = [values.numpy() for values in (*training.values(), *validation.values())]
    progress = progress_in(folder, resume, options, (layout, settings, seed), *arrays)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        network = new_network(settings, layout, types.count)
        network.frame.measure(training["actual"], training["forecast"], training["groups"], weights)
        module = GeneratorModule(network, settings, training, validation, seed)
        return fit(module, options, progress), tuple(module.losses)
