"""Trains a forecaster's network with Lightning, and refits it on the validation period."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from forecasting.features.augmentation import augmented
from forecasting.features.panel import Panel
from forecasting.models.chronos import ChronosNetwork
from forecasting.models.cnn_lstm import QuantileNetwork
from forecasting.models.custom import CustomNetwork
from forecasting.models.settings import ChronosSettings, CnnLstmSettings, NetworkSettings
from forecasting.pipeline.batches import RandomWindows
from forecasting.probabilistic.quantiles import KNOTS
from forecasting.training.batch import Batch
from forecasting.training.loop import AveragingModule, fit
from forecasting.training.muon import Muon

_VALIDATION_BATCHES = 8
_VALIDATION_BATCH_SIZE = 512
_VALIDATION_LEADS = 12
#: The refit's learning rate and length, as shares of those of the first fit up to its best epoch.
_REFIT_RATE, _REFIT_LENGTH = 0.4, 0.3
#: The `trainer.*` keys that reach the refit. The others watch or count the first fit's epochs and validations.
_REFIT_OPTIONS = (
    *("accelerator", "devices", "num_nodes", "strategy", "plugins", "precision", "sync_batchnorm"),
    *("accumulate_grad_batches", "gradient_clip_val", "gradient_clip_algorithm", "limit_train_batches"),
    *("deterministic", "benchmark", "detect_anomaly", "enable_progress_bar", "max_time", "patience"),
)

Network = QuantileNetwork | CustomNetwork | ChronosNetwork


class SplitRows(NamedTuple):
    """Training is on the panel's rows from `first` to `validation`, and validation from there to `stop`."""

    first: int
    validation: int
    stop: int


class QuantileModule(AveragingModule[Network]):
    """Trains a quantile network on random windows of a panel, by minimising the pinball loss."""

    levels: Tensor

    def __init__(
        self, network: Network, settings: NetworkSettings | ChronosSettings, panel: Panel, rows: SplitRows, seed: int
    ) -> None:
        super().__init__(network, settings.batches_per_epoch, seed)
        self.settings, self.panel, self.rows = settings, panel, rows
        if isinstance(settings, CnnLstmSettings) and isinstance(self.network, QuantileNetwork):
            # Fine-tuning may change them.
            self.network.dropout, self.network.input_dropout = settings.dropout, settings.input_dropout
        self._validation: list[Batch] = []
        self.register_buffer("levels", torch.tensor(KNOTS))

    def loss(self, network: Callable[[Batch], Tensor], batch: Batch) -> Tensor:
        """Return the pinball loss in percent of the peak, over the targets that were measured."""
        measured = ~batch["actual"].isnan()
        error = batch["actual"].nan_to_num()[..., None] - network(batch)
        slope = (self.levels - (error < 0).to(error.dtype)) * measured[..., None]
        return 100 * (error * slope).mean() * measured.numel() / measured.sum().clamp(min=1)

    def start_from_trained(self) -> None:
        """Keep the weights that training starts from, unless an epoch validates better."""
        with torch.no_grad():
            self.best_loss = float(
                np.mean([float(self.loss(self.best, batch)) for batch in self._validation_batches()])
            )

    def train_dataloader(self) -> DataLoader[Batch]:
        seed, varied = (self.seed, 1 + self.steps, self.global_rank), None
        if isinstance(self.settings, CnnLstmSettings) and self.settings.augment:
            varied = augmented(self.panel, self.rows.first, self.rows.validation, np.random.default_rng(seed))
        windows = RandomWindows(
            self.panel,
            first=self.rows.first,
            stop=self.rows.validation,
            batches=self.settings.batches_per_epoch,
            batch_size=self.settings.batch_size,
            leads=self.settings.leads_per_window,
            seed=seed,
            training=True,
            augmented=varied,
        )
        return DataLoader(windows, batch_size=None)

    def val_dataloader(self) -> DataLoader[Batch]:
        batches = self._validation_batches()
        for_this_process = batches[self.global_rank % len(batches) :: self.trainer.world_size]
        return DataLoader(for_this_process, batch_size=None)  # type: ignore[arg-type]

    def _validation_batches(self) -> list[Batch]:
        if not self._validation:
            windows = RandomWindows(
                self.panel,
                first=self.rows.validation,
                stop=self.rows.stop,
                batches=_VALIDATION_BATCHES,
                batch_size=_VALIDATION_BATCH_SIZE,
                leads=_VALIDATION_LEADS,
                seed=(0, 0),
                training=False,
            )
            self._validation = [windows[number] for number in range(len(windows))]
        return self._validation

    def training_step(self, batch: Batch, index: int) -> Tensor:
        self.set_learning_rate(self.settings.learning_rate)
        loss = self.loss(self.network.members, batch)
        self.log("training_loss", loss, on_step=False, on_epoch=True, batch_size=1, sync_dist=True)
        return loss

    def validation_loss(self, batch: Batch) -> Tensor:
        return self.loss(self.averaged, batch)

    def new_optimizer(self) -> torch.optim.Optimizer:
        network, decay = self.network, self.settings.weight_decay or 0.0
        if not isinstance(network, QuantileNetwork) or getattr(self.settings, "optimizer", None) != "muon":
            return torch.optim.AdamW(network.parameters(), weight_decay=decay, fused=self.may_fuse)
        matrices = [network.context.weight, network.ahead.weight, network.body.weight]
        others = [weight for weight in network.parameters() if all(weight is not matrix for matrix in matrices)]
        return Muon(others, matrices, decay, fused=self.may_fuse)


def refit(module: QuantileModule, network: Network, options: Mapping[str, Any]) -> Network:
    """Return the network after a short, slower fit that includes the validation period, whose days are the latest."""
    settings = module.settings
    epochs = 1 + int(np.argmin(module.losses or [0]))
    batches = min(
        max(round(_REFIT_LENGTH * epochs * settings.batches_per_epoch), settings.batches_per_epoch), module.steps
    )
    settings = settings.model_copy(
        update={"learning_rate": _REFIT_RATE * settings.learning_rate, "batches_per_epoch": max(batches, 1)}
    )
    again = QuantileModule(
        network, settings, module.panel, module.rows._replace(validation=module.rows.stop), module.seed + 1
    )
    kept = {key: options[key] for key in _REFIT_OPTIONS if key in options}
    if isinstance(kept.get("limit_train_batches"), float):  # a share of an epoch, which `module.steps` has counted
        del kept["limit_train_batches"]
    return fit(again, kept | {"max_epochs": 1, "limit_val_batches": 0})
