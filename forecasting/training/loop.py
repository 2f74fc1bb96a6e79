"""The training loop that all networks share: a running average of the weights, early stopping, and resuming."""

import copy
import inspect
import logging
import math
import os
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Generic, TypeVar

import numpy as np
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import RichProgressBar
from pytorch_lightning.utilities.exceptions import MisconfigurationException
from torch import nn

from forecasting.training.batch import Batch
from forecasting.training.resume import Progress
from gridcore.base.accelerators import torch_device
from gridcore.errors import DataError, SettingsError, suggestion

_TRAINER_DEFAULTS = {"accelerator": "auto", "devices": 1, "max_epochs": 16, "patience": 4, "gradient_clip_val": 1.0}

NetworkT = TypeVar("NetworkT", bound=nn.Module)


class AveragingModule(pl.LightningModule, Generic[NetworkT]):
    """Trains a network, and keeps the running average of its weights that had the lowest validation loss.

    A subclass gives `new_optimizer`, the data loaders, `training_step`, and a `validation_step` that logs the loss of
    `averaged` as "validation_loss".
    """

    def __init__(self, network: NetworkT, batches_per_epoch: int, seed: int) -> None:
        super().__init__()
        self.batches_per_epoch, self.seed = batches_per_epoch, seed
        #: The optimizer moves `network`, `averaged` follows it, and `best` is the average that validated best.
        self.network = copy.deepcopy(network).requires_grad_(True).train()
        self.averaged = copy.deepcopy(network).requires_grad_(False).eval()
        self.best = copy.deepcopy(self.averaged)
        #: The validation loss after each epoch.
        self.losses: list[float] = []
        self.best_loss = math.inf
        #: The batches trained on so far, including those before an interruption.
        self.steps = 0
        # `fit` sets these three.
        self.total_steps = 1
        self.patience = 1
        self.progress: Progress | None = None
        self._optimizer_state: dict[str, Any] | None = None

    def new_optimizer(self) -> torch.optim.Optimizer:
        raise NotImplementedError

    @property
    def may_fuse(self) -> bool:
        """Whether the optimizer may be fused. In mixed precision, Lightning cannot clip a fused one's gradients."""
        return "mixed" not in self.trainer.precision

    def configure_optimizers(self) -> torch.optim.Optimizer:
        optimizer = self.new_optimizer()
        if self._optimizer_state:
            optimizer.load_state_dict(self._optimizer_state)
        return optimizer

    def set_learning_rate(self, highest: float) -> None:
        """Set this step's learning rate, which rises over 50 steps and falls linearly to 3 % of `highest`."""
        rate = min((self.steps + 1) / min(50, self.total_steps), max(1 - self.steps / self.total_steps, 0.03))
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = rate * highest

    def resume(self, saved: Mapping[str, Any]) -> None:
        """Restore the state that `on_train_epoch_end` saved."""
        self.load_state_dict(saved["weights"])
        self.losses = list(saved["losses"])
        self.best_loss = saved["best_loss"]
        self.steps = saved["steps"]
        self._optimizer_state = saved["optimizer"]

    @property
    def has_stalled(self) -> bool:
        """Whether the last `patience` validation losses were all above the best one."""
        return len(self.losses) >= self.patience and min(self.losses[-self.patience :]) > self.best_loss

    def on_train_batch_start(self, batch: Batch, batch_idx: int) -> None:
        # Each batch draws from a seed of its own, so that a resumed run repeats one that was not interrupted.
        seed = int(np.random.default_rng([self.seed, self.steps, self.global_rank]).integers(2**63))
        # Seeding every kind of device records a stack trace, which takes milliseconds.
        (torch.default_generator if self.device.type == "cpu" else torch).manual_seed(seed)

    def on_train_batch_end(self, outputs: Any, batch: Batch, batch_idx: int) -> None:
        self.steps += 1
        # Lightning's WeightAveraging would give other weights: it starts from the first update and not from the
        # initial weights, and it counts optimizer steps, not batches. It also resumes only from its own checkpoints.
        share = max(1 / (1 + self.steps / 5), 0.003)
        with torch.no_grad():
            for average, weight in zip(self.averaged.parameters(), self.network.parameters(), strict=True):
                average.lerp_(weight, share)

    def on_validation_end(self) -> None:
        if self.trainer.sanity_checking:
            return
        loss = float(self.trainer.callback_metrics["validation_loss"])
        self.losses.append(loss)
        if loss < self.best_loss:
            self.best_loss = loss
            self.best.load_state_dict(self.averaged.state_dict())
        # Lightning's EarlyStopping would stop at other epochs: it counts a tie with the best loss as no progress, and
        # it cannot wait for a generator's last phase, which overrides `has_stalled`.
        self.trainer.should_stop |= self.has_stalled or not math.isfinite(loss)

    def on_train_epoch_end(self) -> None:
        if self.progress and self.trainer.is_global_zero:
            state = {"weights": dict(self.state_dict()), "optimizer": self.trainer.optimizers[0].state_dict()}
            self.progress.save(state | {"losses": self.losses, "best_loss": self.best_loss, "steps": self.steps})


def trainer_options(options: Mapping[str, Any], defaults: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """Return `patience` and the arguments of Lightning's Trainer, checked and with our defaults."""
    given = {key: value for key, value in options.items() if value is not None}
    arguments = {**_TRAINER_DEFAULTS, **(defaults or {}), **given}
    accepted = ["patience", *inspect.signature(pl.Trainer).parameters]
    if unknown := [key for key in arguments if key not in accepted]:
        key = unknown[0]
        raise SettingsError(f'trainer: unknown key "{key}"; {suggestion(key, accepted)}')
    for key in ("max_epochs", "patience"):
        if not isinstance(count := arguments[key], int) or count < 1:
            raise SettingsError(f"trainer.{key}: must be a whole number of at least 1, not {count!r}")
    if isinstance(arguments["accelerator"], str):
        torch_device(arguments["accelerator"])
    return arguments


def fit(module: AveragingModule[NetworkT], options: Mapping[str, Any], progress: Progress | None = None) -> NetworkT:
    """Train, going on from any saved progress, and return the best network on the CPU.

    `options` are those that `trainer_options` returns.
    """
    arguments = dict(options)
    per_epoch = module.batches_per_epoch
    module.patience = arguments.pop("patience")
    module.progress = progress
    most_steps = arguments.get("max_steps", -1)
    module.total_steps = (
        most_steps if isinstance(most_steps, int) and most_steps > 0 else arguments["max_epochs"] * per_epoch
    )
    if progress and (saved := progress.load()):
        module.resume(saved)
        arguments["max_epochs"] -= math.ceil(module.steps / per_epoch)
        if "max_steps" in arguments:
            arguments["max_steps"] = module.total_steps - module.steps
    if module.steps < module.total_steps and not module.has_stalled:
        with _quiet_lightning():
            trainer = _trainer(arguments)
            try:
                # On most processors oneDNN has no LSTM in half precision, and fails instead of falling back.
                with torch.backends.mkldnn.flags(enabled="16" not in trainer.precision, allow_tf32=None):
                    trainer.fit(module)
            except SystemExit:
                if trainer.interrupted:  # Lightning turns Ctrl-C into an exit
                    raise KeyboardInterrupt from None
                raise
    network = module.best if module.losses else module.averaged
    if (module.losses and module.best_loss == math.inf) or not all(p.isfinite().all() for p in network.parameters()):
        raise DataError("training diverged; lower model.learning_rate")
    return network.cpu().eval()


def _trainer(arguments: dict[str, Any]) -> pl.Trainer:
    callbacks = list(arguments.pop("callbacks", ()))
    if arguments.get("enable_progress_bar", True):
        callbacks.append(RichProgressBar(refresh_rate=10, console_kwargs={"stderr": True}))
    fixed = {"logger": False, "enable_checkpointing": False, "enable_model_summary": False, "num_sanity_val_steps": 0}
    # Each process draws different batches.
    fixed["use_distributed_sampler"] = False
    is_distributed = arguments["devices"] not in (1, "1", "auto", -1) or arguments.get("num_nodes", 1) > 1
    if arguments.get("strategy") == "ddp" or (is_distributed and arguments.get("strategy", "auto") == "auto"):
        arguments["strategy"] = "ddp_find_unused_parameters_true"  # a generator's parts learn in different phases
    if "spawn" in str(arguments.get("strategy")) or "fork" in str(arguments.get("strategy")):
        raise SettingsError("trainer.strategy: the processes must outlive the fit to share the scoring, so use ddp")
    if arguments.get("num_nodes", 1) == 1 and sys.platform == "linux":
        os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
    try:
        return pl.Trainer(
            **{**fixed, "log_every_n_steps": 1, **arguments}, callbacks=callbacks, reload_dataloaders_every_n_epochs=1
        )
    except (MisconfigurationException, TypeError, ValueError, RuntimeError) as error:
        raise SettingsError(f"trainer: {error}") from None


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Hide Lightning's tips, and its advice on loader workers, which batches cut from memory do not need."""
    logger = logging.getLogger("pytorch_lightning")
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings(
                "ignore", message=".*(does not have many workers|LeafSpec|in eval mode|find_unused_parameters).*"
            )
            yield
    finally:
        logger.setLevel(level)
