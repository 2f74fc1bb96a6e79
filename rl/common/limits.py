"""How long a learner may train, and on what hardware."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import torch

from rl.common.hardware import Hardware


@dataclass(frozen=True)
class TrainingLimits:
    """Training stops at whichever of these limits it reaches first. They are checked between epochs."""

    epochs: int
    #: How many epochs in a row may pass without a better validation score.
    patience: int
    #: Wall-clock time.
    seconds: float = math.inf
    hardware: Hardware = Hardware()  # noqa: RUF009
    #: Further arguments of Lightning's Trainer, such as its callbacks and loggers.
    lightning: Mapping[str, Any] = field(default_factory=dict)

    @property
    def options(self) -> dict[str, Any]:
        """`patience`, and all the arguments of Lightning's Trainer."""
        device = torch.device(self.hardware.device)
        return {
            "max_epochs": self.epochs,
            "patience": self.patience,
            "accelerator": device.type,
            "devices": 1 if device.index is None else [device.index],
            # Weights are copied during validation, and those copies must be ordinary tensors.
            "inference_mode": False,
            **self.lightning,
        }
