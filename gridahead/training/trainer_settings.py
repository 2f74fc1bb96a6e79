"""The `trainer.*` keys of agents and frequency controllers, whose updates are those of Stable-Baselines3."""

import datetime as dt
import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, field_validator

from gridcore.base.accelerators import torch_device
from gridcore.base.settings import Count, Settings, validated
from gridcore.errors import SettingsError
from gridcore.training.trainer import checked_options
from rl.common.hardware import Hardware, Precision
from rl.common.limits import TrainingLimits

_SHORT_PRECISIONS = {"64": "64-true", "32": "32-true", "16": "16-mixed", "bf16": "bf16-mixed"}
#: Arguments of Lightning's Trainer that cannot apply, and why.
_REFUSED = {
    **dict.fromkeys(
        ("gradient_clip_val", "gradient_clip_algorithm", "accumulate_grad_batches", "plugins"),
        "the algorithm takes its own gradient steps",
    ),
    **dict.fromkeys(("strategy", "num_nodes", "sync_batchnorm"), "an agent learns in one process"),
}
#: The values of those keys that ask for nothing.
_NEUTRAL = {"accumulate_grad_batches": 1, "strategy": "auto", "num_nodes": 1, "sync_batchnorm": False}


class TrainerSettings(Settings):
    """The `trainer.*` keys that reinforcement learning reads itself. The others go to Lightning as they are."""

    #: `training_limits` replaces this default with that of its caller.
    max_epochs: Count = 30
    #: How many epochs in a row may pass without a better validation score.
    patience: Count = 30
    #: Wall-clock time, counted from the start of the job.
    max_time: dt.timedelta | None = None
    #: "auto" is the CPU here, since the networks are small and the environment runs there.
    accelerator: str = "auto"
    precision: Annotated[Precision, BeforeValidator(lambda name: _SHORT_PRECISIONS.get(str(name), name))] = "32-true"
    #: One device, or a list with the number of one GPU.
    devices: Literal[1, "auto"] | tuple[int] = 1
    #: A line of text for each epoch.
    enable_progress_bar: bool = True
    logger: Any = False

    @property
    def hardware(self) -> Hardware:
        has_number = isinstance(self.devices, tuple)
        device = "cpu" if self.accelerator == "auto" and not has_number else torch_device(self.accelerator)
        if isinstance(self.devices, tuple):
            if device == "cpu":
                raise SettingsError("trainer.devices: a list names a GPU, and this is a CPU; leave it out")
            device = f"{device}:{self.devices[0]}"
        return Hardware(device, self.precision)

    @field_validator("devices", mode="before")
    @classmethod
    def _one_device(cls, value: Any) -> Any:
        if value not in (1, "auto") and not (isinstance(value, list | tuple) and len(value) == 1):
            raise ValueError(f"an agent learns on one device, so give 1 or a list like [0], not {value!r}")
        return value


def training_limits(trainer: Mapping[str, Any], max_epochs: int) -> tuple[TrainingLimits, bool]:
    """Return the limits that the `trainer.*` keys set, and whether progress is shown. `max_epochs` is the default."""
    given = checked_options(trainer, {"max_epochs": max_epochs, "patience": 30, "accelerator": "auto"})
    given = {key: value for key, value in given.items() if (key, value) not in _NEUTRAL.items()}
    if refused := [key for key in given if key in _REFUSED]:
        raise SettingsError(f"trainer.{refused[0]} cannot apply, since {_REFUSED[refused[0]]}; leave it out")
    settings_keys = {key: given.pop(key) for key in TrainerSettings.model_fields if key in given}
    settings = validated(TrainerSettings, settings_keys, "trainer")
    seconds = math.inf if settings.max_time is None else settings.max_time.total_seconds()
    limits = TrainingLimits(
        settings.max_epochs, settings.patience, seconds, settings.hardware, given | {"logger": settings.logger}
    )
    return limits, settings.enable_progress_bar
