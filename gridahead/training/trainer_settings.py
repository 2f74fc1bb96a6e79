"""The `trainer.*` keys of agents and frequency controllers, which Lightning does not train."""

import datetime as dt
import math
from collections.abc import Mapping
from typing import Any, Literal

from pydantic import field_validator

from gridcore.base.accelerators import torch_device
from gridcore.base.clock import parse_duration
from gridcore.base.settings import Count, Settings
from rl.common.hardware import Hardware


class TrainerSettings(Settings):
    """Those of the `trainer.*` keys that apply to reinforcement learning."""

    max_epochs: Count = 30
    patience: Count = 30
    #: Seconds, counted from the start of the job.
    max_time: float = math.inf
    #: "auto" is the CPU here, since the networks are small and the environment runs there.
    accelerator: str = "auto"
    precision: Literal[32, "32", "32-true", "bf16", "bf16-mixed"] = 32
    devices: Literal[1, "auto"] = 1
    enable_progress_bar: bool = True
    logger: Any = None

    @property
    def hardware(self) -> Hardware:
        return Hardware(
            "cpu" if self.accelerator == "auto" else torch_device(self.accelerator), "bf16" in str(self.precision)
        )

    @field_validator("max_time", mode="before")
    @classmethod
    def _in_seconds(cls, value: Any) -> float:
        """Take a duration like 10min, or one of Lightning's forms."""
        if isinstance(value, str) and value.count(":") == 3:
            value = dict(zip(("days", "hours", "minutes", "seconds"), map(float, value.split(":")), strict=True))
        try:
            return (dt.timedelta(**value) if isinstance(value, Mapping) else parse_duration(value)).total_seconds()
        except TypeError:
            raise ValueError("must be a duration like 10min") from None
