"""The options of a learned frequency controller."""

from typing import Literal

from gridcore.base.settings import Count, NonNegative, Positive, PositiveShare, Settings

NAMES = ("sac", "td3")


class RegulatorSettings(Settings):
    """The keys under `model` for training a secondary frequency controller."""

    name: Literal["sac", "td3"] = "sac"
    #: The exponent of the replay priorities, which favour unusual steps. 0 draws all alike.
    priority: NonNegative = 1.0
    #: The width of the two hidden layers.
    hidden: Count = 64
    #: Events that are stepped side by side. One update follows each step.
    events: Count = 16
    updates_per_epoch: Count = 1500
    batch_size: Count = 256
    learning_rate: Positive = 2e-3
    #: The discount factor for one period of the controller.
    gamma: PositiveShare = 0.8
