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
    #: The width of the policy's hidden layers.
    hidden: Count = 32
    #: At most so many real days are trained on, spread over the training period.
    days: Count = 150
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
    #: Days that are stepped side by side. An update follows when they end. By default 256, or 64 for a large case.
    batch_days: Count | None = None
    updates_per_epoch: Count = 4
    learning_rate: Positive = 1.5e-3
    #: Multiplies the noise on the actions in training.
    exploration: Positive = 1.0
    #: The discount factor for one step.
    gamma: PositiveShare = 1.0
    #: The lambda of generalised advantage estimation. By default 0.97 where the stores are large, and else 0.5.
    gae_lambda: Share | None = None
