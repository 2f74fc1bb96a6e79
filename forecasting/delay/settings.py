"""The `model.*` keys of a delay compensator."""

from typing import Literal

from gridcore.base.settings import Count, Positive, Settings

NAME = "delay_lstm"
TRAINER_DEFAULTS = {"max_epochs": 16, "patience": 8}


class DelaySettings(Settings):
    """The network, the gate and the training of a delay compensator."""

    name: Literal["delay_lstm"] = "delay_lstm"
    #: "linear" has no memory: its weights depend on the delay alone.
    cell: Literal["lstm", "rnn", "linear"] = "lstm"
    hidden: Count = 48
    #: Whether to compensate only during an event. By default, it is on if the signal is a grid frequency.
    gate: bool | None = None
    #: The gate opens above the first rate of change and closes below the second, in the signal's unit per second.
    gate_on: Positive = 0.5
    gate_off: Positive = 0.005
    #: How many events are simulated before each epoch, with the compensator so far in the control loop.
    events: Count = 192
    batch_size: Count = 32
    batches_per_epoch: Count = 100
    learning_rate: Positive = 0.01
