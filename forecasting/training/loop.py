"""The training loop that all networks share: a running average of the weights, early stopping, and resuming."""

import copy
import math
from collections.abc import Mapping
from typing import Any, Generic, Self, TypeVar

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor, nn

from forecasting.training.batch import Batch
from gridcore.errors import DataError
from gridcore.training.progress import Progress, warn_of_stall
from gridcore.training.trainer import FLOAT16_EPSILON, checked_options, new_trainer, planned_batches

_TRAINER_DEFAULTS = {"accelerator": "auto", "devices": 1, "max_epochs": 16, "patience": 4, "gradient_clip_val": 1.0}

NetworkT = TypeVar("NetworkT", bound=nn.Module)


class AveragingModule(pl.LightningModule, Generic[NetworkT]):
    """Trains a network, and keeps the running average of its weights that had the lowest validation loss.

    A subclass gives `new_optimizer`, the data loaders, `training_step` and `validation_loss`.
    """

    def __init__(self, network: NetworkT, batches_per_epoch: int, seed: int) -> None:
        super().__init__()
        self.batches_per_epoch, self.seed = batches_per_epoch, seed
        #: The optimizer moves `network`, `averaged` follows it, and `best` is the average that validated best.
        self.network = copy.deepcopy(network).train()
        self.averaged = copy.deepcopy(network).requires_grad_(False).eval()
        self.best = copy.deepcopy(self.averaged)
        #: The validation loss after each epoch.
        self.losses: list[float] = []
        self.best_loss = math.inf
        #: The batches and the epochs trained so far, including those before an interruption.
        self.steps = self.epochs = 0
        # `fit` sets the rest.
        self.steps_per_epoch = self.total_steps = 1
        #: The `total_steps` that the training began with, before any extension.
        self.first_total_steps = 1
        self.patience = 1
        self.progress: Progress | None = None
        self._resumed: Mapping[str, Any] | None = None

    def to(self, *arguments: Any, **keys: Any) -> Self:
        """Give half precision to `network` alone. In it, an average's small steps would be rounded away."""
        if keys.get("dtype") in (torch.float16, torch.bfloat16):
            self.network.to(dtype=keys.pop("dtype"))
        return super().to(*arguments, **keys) if arguments or keys else self

    def validation_loss(self, batch: Batch) -> Tensor | float:
        """Return the loss of `averaged` on a validation batch."""
        raise NotImplementedError

    def new_optimizer(self) -> torch.optim.Optimizer:
        raise NotImplementedError

    @property
    def may_fuse(self) -> bool:
        """Whether the optimizer may be fused. In mixed precision, Lightning cannot clip a fused one's gradients."""
        return "mixed" not in self.trainer.precision

    def configure_optimizers(self) -> torch.optim.Optimizer:
        optimizer = self.new_optimizer()
        if self.trainer.precision == "16-true":
            for group in optimizer.param_groups:
                group["eps"] = FLOAT16_EPSILON
        if self._resumed:
            # Only now have the weights their precision. The groups stay, since `fused` follows today's hardware.
            self.load_state_dict(self._resumed["weights"])
            optimizer.load_state_dict(optimizer.state_dict() | {"state": self._resumed["optimizer"]["state"]})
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
        self.steps, self.epochs = saved["steps"], saved["epochs"]
        self._resumed = saved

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
                if weight.requires_grad:
                    average.lerp_(weight.to(average.dtype), share)

    def _follow_buffers(self) -> None:
        """Give the average those buffers that training changes, such as a batch norm's statistics."""
        for average, buffer in zip(self.averaged.buffers(), self.network.buffers(), strict=True):
            if not torch.equal(average.to(buffer.dtype), buffer):
                average.copy_(buffer)

    def on_validation_start(self) -> None:
        self._follow_buffers()

    def validation_step(self, batch: Batch, index: int) -> None:
        # Lightning has set the default type and that of the batch to the training's, which the average may not share.
        default, dtype = torch.get_default_dtype(), next(self.averaged.parameters()).dtype
        torch.set_default_dtype(dtype)
        try:
            loss = self.validation_loss(
                {key: values.to(dtype) if values.is_floating_point() else values for key, values in batch.items()}
            )
        finally:
            torch.set_default_dtype(default)
        self.log("validation_loss", loss, prog_bar=True, batch_size=1, sync_dist=True)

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
        self.epochs += 1
        self._follow_buffers()
        if self.progress and self.trainer.is_global_zero:
            state = {"weights": dict(self.state_dict()), "optimizer": self.trainer.optimizers[0].state_dict()}
            counts = {"steps": self.steps, "epochs": self.epochs, "first_total_steps": self.first_total_steps}
            self.progress.save(state | counts | {"losses": self.losses, "best_loss": self.best_loss})


def trainer_options(options: Mapping[str, Any], defaults: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """Return `patience` and the arguments of Lightning's Trainer, checked and with our defaults."""
    return checked_options(options, {**_TRAINER_DEFAULTS, **(defaults or {})})


def fit(module: AveragingModule[NetworkT], options: Mapping[str, Any], progress: Progress | None = None) -> NetworkT:
    """Train, going on from any saved progress, and return the best network, on the CPU and in single precision.

    `options` are those that `trainer_options` returns.
    """
    module.patience, module.progress = options["patience"], progress
    if saved := progress.saved if progress else None:
        module.resume(saved)
    with new_trainer(options, module.epochs, module.steps) as trainer:
        module.steps_per_epoch, module.total_steps = planned_batches(trainer, options, module.batches_per_epoch)
        module.first_total_steps = min((saved or {}).get("first_total_steps", math.inf), module.total_steps)
        if module.epochs < options["max_epochs"] and module.steps < module.total_steps:
            if module.has_stalled:
                warn_of_stall(module.epochs)
            else:
                # On most processors oneDNN has no LSTM in half precision, and fails instead of falling back.
                with torch.backends.mkldnn.flags(enabled="16" not in trainer.precision, allow_tf32=None):
                    trainer.fit(module)
    network = module.best if module.losses else module.averaged
    if (module.losses and module.best_loss == math.inf) or not all(p.isfinite().all() for p in network.parameters()):
        advice = ", or raise trainer.precision" if "16" in trainer.precision else ""
        raise DataError(f"training diverged; lower model.learning_rate{advice}")
    # A refit or a fine-tuning is to move the same weights.
    for weight, trained in zip(network.parameters(), module.network.parameters(), strict=True):
        weight.requires_grad_(trained.requires_grad)
    return network.cpu().float().eval()
