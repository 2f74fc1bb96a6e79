"""A trained frequency controller and its checkpoint."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import nn

from gridcore.base.arrays import Floats
from gridcore.base.clock import duration_text
from gridcore.dynamics import System
from gridcore.dynamics.simulation import Control
from gridcore.errors import CheckpointError, listing
from gridcore.io.checkpoint import checkpoint_bytes
from rl.frequency.environment import FrequencyScales, learned, secondary_of
from rl.frequency.settings import RegulatorSettings


def new_network(width: int, hidden: int, units: int) -> nn.Sequential:
    """Return an untrained policy from `width` features to an action between -1 and 1 for each unit."""
    return nn.Sequential(
        nn.Linear(width, hidden), nn.ReLU(), nn.Linear(hidden, hidden), nn.ReLU(), nn.Linear(hidden, units), nn.Tanh()
    )


def wiring(system: System) -> dict[str, Any]:
    """Return what a controller's inputs and outputs mean. The rest of a system may change, to try it on another."""
    secondary = secondary_of(system)
    return {
        "secondary.units": list(secondary.units),
        "secondary.period": duration_text(secondary.period),
        "stores": system.stores,
    }


@dataclass(frozen=True, eq=False)
class Regulator:
    """A trained secondary frequency controller. `control` puts it in a system's loop."""

    kind: ClassVar[str] = "frequency controller"

    settings: RegulatorSettings
    scales: FrequencyScales
    network: nn.Sequential
    #: The units, the period and the stores that it was trained with, which a system must share.
    wiring: Mapping[str, Any]

    def __repr__(self) -> str:
        return f"<Regulator: {self.settings.name} for {listing(self.wiring['secondary.units'], 3)}>"

    @classmethod
    def from_checkpoint(cls, content: Mapping[str, Any]) -> Self:
        """Return the controller whose checkpoint has this content."""
        settings, weights = RegulatorSettings(**content["settings"]), content["weights"]
        with torch.random.fork_rng(devices=[]):
            network = new_network(weights["0.weight"].shape[1], settings.hidden, len(weights["4.bias"]))
        network.load_state_dict(weights)
        return cls(settings, FrequencyScales(**content["scales"]), network.eval(), dict(content["wiring"]))

    def to_bytes(self) -> bytes:
        """Return the checkpoint file's content."""
        content = {
            "settings": self.settings.model_dump(mode="json"),
            "scales": self.scales.model_dump(mode="json"),
            "weights": dict(self.network.state_dict()),
            "wiring": dict(self.wiring),
        }
        return checkpoint_bytes(self.kind, content)

    def control(self, system: System) -> Control:
        """Return a controller for one simulation, or raise a `CheckpointError` if the system's wiring differs."""
        for key, value in wiring(system).items():
            if value != self.wiring[key]:
                raise CheckpointError(
                    f"the frequency controller is for another system: {key} is {value} here, and was {self.wiring[key]}"
                )
        return learned(self.scales, self._act)

    def _act(self, features: Floats) -> Floats:
        with torch.inference_mode():
            return np.asarray(self.network(torch.from_numpy(features)).numpy(), dtype=float)
