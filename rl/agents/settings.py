"""The options of an agent and of its training."""

from typing import Annotated, Literal, get_args

from pydantic import Field

from gridcore.base.settings import Count, NonNegative, Positive, PositiveShare, Settings, Share

Algorithm = Literal["ppo", "a2c", "ddpg"]
NAMES = get_args(Algorithm)
Amount = Annotated[int, Field(ge=0, strict=True)]


class AgentSettings(Settings):
    """The keys under `model` for training a dispatch agent."""

    name: Algorithm = "ppo"
    #: What the agent decides: the terms of a merit order, or the value of stored energy. By default the second,
    #: on a site whose only devices are a grid, stores, renewables and loads.
    actions: Literal["merit_order", "storage_value"] | None = None
    #: The width of the policy's hidden layers.
    hidden: Count = 32
    #: At most so many real days are trained on: by default 150 that are spread over the training period, or for
    #: the value of stored energy its last 365.
    days: Count | None = None
    #: With a generator among the checkpoints, so many generated days for each real one.
    generated: Amount = 4
    #: So many of the real days are solved by the optimiser, and imitated first.
    warm_start_days: Amount = 32
    #: The share of training days on which a line trips.
    outages: Share = 0.5
    #: Also learn to keep the lines within their emergency ratings, whichever other one is lost.
    security: bool = False
    #: What a step with a violation counts as, in multiples of a mean step's cost.
    violation_cost: NonNegative = 0.5
    #: Days that are stepped side by side. An update follows when they end. By default 256, or 64 for a large case
    #: and for the value of stored energy.
    batch_days: Count | None = None
    #: By default 4, or 8 for the value of stored energy.
    updates_per_epoch: Count | None = None
    learning_rate: Positive = 1.5e-3
    #: Multiplies the noise on the actions in training.
    exploration: Positive = 1.0
    #: The discount factor for one step. By default 1 for a merit order, and else 0.8 for a whole day.
    gamma: PositiveShare | None = None
    #: The lambda of generalised advantage estimation. By default 0.97 where the stores are large, and else 0.5;
    #: for the value of stored energy, 0.9 for an hour.
    gae_lambda: Share | None = None

    @property
    def values_storage(self) -> bool:
        """Whether the agent decides the value of stored energy. One that was stored without `actions` does not."""
        return self.actions == "storage_value"
