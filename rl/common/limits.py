"""How long a learner may train, and on what hardware."""

import math
from dataclasses import dataclass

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
