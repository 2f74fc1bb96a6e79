"""A trained dispatch agent and its checkpoint."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import pandas as pd
import torch

from gridcore.cases.case import Case
from gridcore.io.checkpoint import checkpoint_bytes
from rl.agents.policy import Actor
from rl.agents.settings import AgentSettings
from rl.envs.actions import Scales
from rl.envs.description import Description, differences, summarised


@dataclass(frozen=True, eq=False)
class Agent:
    """A trained policy for the intraday dispatch of one case, with all that is needed to run it."""

    kind: ClassVar[str] = "agent"

    settings: AgentSettings
    scales: Scales
    actor: Actor
    case_name: str
    #: The parameters of the case that it was trained for, as `describe` returns them.
    plant: Description
    #: The columns that had a forecaster in training.
    forecast: tuple[str, ...]
    #: From the start of the training period to the end of the validation period.
    fitted: tuple[pd.Timestamp, pd.Timestamp]

    def __repr__(self) -> str:
        return f'<Agent: {self.settings.name} for the case "{self.case_name}", fitted up to {self.fitted[1].date()}>'

    @classmethod
    def from_checkpoint(cls, content: Mapping[str, Any]) -> Self:
        """Return the agent whose checkpoint has this content."""
        settings = AgentSettings(**content["settings"])
        blocks = {kind: (devices, features) for kind, devices, features in content["blocks"]}
        # Building a network draws random weights, which must not move the caller's generator.
        with torch.random.fork_rng(devices=[]):
            actor = Actor(blocks, len(content["weights"]["mean"]), settings.hidden)
        actor.load_state_dict(content["weights"])
        first, last = map(pd.Timestamp, content["fitted"])
        return cls(
            settings=settings,
            scales=Scales(**content["scales"]),
            actor=actor.eval(),
            case_name=content["case"],
            plant={part: dict(parameters) for part, parameters in content["plant"].items()},
            forecast=tuple(content["forecast"]),
            fitted=(first, last),
        )

    def to_bytes(self) -> bytes:
        """Return the checkpoint file's content."""
        content = {
            "settings": self.settings.model_dump(mode="json"),
            "scales": self.scales.model_dump(mode="json"),
            "blocks": [[kind, *shape] for kind, shape in self.actor.blocks.items()],
            "weights": dict(self.actor.state_dict()),
            "case": self.case_name,
            "plant": self.plant,
            "forecast": list(self.forecast),
            "fitted": [moment.isoformat() for moment in self.fitted],
        }
        return checkpoint_bytes(self.kind, content)

    def differences(self, case: Case) -> str:
        """Return in words how a case differs from the one that the agent was trained for, or "" if it does not."""
        return summarised(differences(self.plant, case))
