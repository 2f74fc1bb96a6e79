"""The options of a learned frequency controller."""

from typing import Literal

from gridcore.base.settings import Count, NonNegative, Positive, PositiveShare, Settings

NAMES = ("sac", "td3")


class RegulatorSettings(Settings):
    name: Literal["sac", "td3"] = "sac"
    #: How much more often unusual steps are replayed. 0 draws all alike.
    priority: NonNegative = 1.0
    hidden: Count = 64
    #: Events that are stepped side by side. One update follows each step.
    events: Count = 16
    updates_per_epoch: Count = 1500
    batch_size: Count = 256
    learning_rate: Positive = 2e-3
    gamma: PositiveShare = 0.8
