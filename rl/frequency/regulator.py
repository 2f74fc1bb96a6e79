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
from gridcore.errors import CheckpointError
from gridcore.io.checkpoint import checkpoint_bytes
from rl.frequency.environment import Scales, learned, secondary_of
from rl.frequency.settings import RegulatorSettings


def new_network(width: int, hidden: int, units: int) -> nn.Sequential:
    return nn.Sequential(
        nn.Linear(width, hidden), nn.ReLU(), nn.Linear(hidden, hidden), nn.ReLU(), nn.Linear(hidden, units), nn.Tanh()
    )


def wiring(system: System) -> dict[str, Any]:
    """Return what a controller's inputs and outputs mean. The rest of a system may change, to try it on another."""
    own, stores = secondary_of(system), [name for name, unit in system.units.items() if unit.type == "storage"]
    return {"secondary.units": list(own.units), "secondary.period": duration_text(own.period), "stores": stores}


@dataclass(frozen=True, eq=False)
class Regulator:
    kind: ClassVar[str] = "frequency controller"

    settings: RegulatorSettings
    scales: Scales
    network: nn.Sequential
    wiring: Mapping[str, Any]

    @classmethod
    def from_checkpoint(cls, content: Mapping[str, Any]) -> Self:
        settings, weights = RegulatorSettings(**content["settings"]), content["weights"]
        with torch.random.fork_rng(devices=[]):
            network = new_network(weights["0.weight"].shape[1], settings.hidden, len(weights["4.bias"]))
        network.load_state_dict(weights)
        return cls(settings, Scales(**content["scales"]), network.eval(), dict(content["wiring"]))

    def to_bytes(self) -> bytes:
        plain = {"settings": self.settings.model_dump(mode="json"), "scales": self.scales.model_dump(mode="json")}
        return checkpoint_bytes(
            self.kind, plain | {"weights": dict(self.network.state_dict()), "wiring": dict(self.wiring)}
        )

    def control(self, system: System) -> Control:
        """Return a controller for one simulation."""
        for key, value in wiring(system).items():
            if value != self.wiring[key]:
                raise CheckpointError(
                    f"the frequency controller is for another system: {key} is {value} here, and was {self.wiring[key]}"
                )
        return learned(self.scales, self._act)

    def _act(self, figures: Floats) -> Floats:
        with torch.inference_mode():
            return np.asarray(self.network(torch.from_numpy(figures)).numpy(), dtype=float)
