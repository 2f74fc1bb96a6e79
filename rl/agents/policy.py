"""The policy: one small network for each kind of device, which all devices of that kind share."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor, nn

from gridcore.base.arrays import Floats
from gridcore.base.limits import clip
from rl.envs.observations import BOUND
from rl.envs.storage_value import LEVELS

#: By kind, its number of devices and the number of features for each device.
#: The near limits, an island's surplus and the month's peak count as kinds too.
Blocks = Mapping[str, tuple[int, int]]
#: The standard deviation of the noise on each kind's actions in training. A network's output is scaled by ten times it.
NOISE = {"generator": 0.08, "renewable": 0.25, "load": 0.08, "storage": 0.08, "limit": 0.06, "surplus": 0.08}
NOISE |= {"storage_value": 0.3, "peak": 0.02}
#: The kinds whose devices have more than one action.
_ACTIONS = {"storage_value": LEVELS}
#: A kind with at most so many devices gets a network of twice the width.
_FEW_DEVICES = 4


def split(features: Tensor, blocks: Blocks) -> tuple[Tensor, list[Tensor]]:
    """Split features of shape (states, features) into the plant's, and a (states, devices, features) for each kind."""
    widths = [devices * count for devices, count in blocks.values()]
    plant, *parts = features.split([features.shape[1] - sum(widths), *widths], dim=1)
    return plant, [part.reshape(len(part), *shape) for part, shape in zip(parts, blocks.values(), strict=True)]


class _Head(nn.Module):
    """One kind's network. It gives each device its actions from its features, its learned identity and the plant's."""

    def __init__(self, devices: int, features: int, plant_features: int, hidden: int, actions: int) -> None:
        super().__init__()
        if devices <= _FEW_DEVICES:
            hidden *= 2
        self.from_plant = nn.Linear(plant_features, hidden)
        self.identity = nn.Parameter(torch.zeros(devices, hidden))
        self.from_device = nn.Parameter(torch.randn(features, hidden) / max(features, 1) ** 0.5)
        self.middle = nn.Linear(hidden, hidden)
        # Both paths to the output start at 0, so that an untrained agent takes no action.
        by_action = (actions,) if actions > 1 else ()
        self.last = nn.Parameter(torch.zeros(hidden, *by_action))
        self.direct = nn.Parameter(torch.zeros(features, *by_action))

    def forward(self, plant: Tensor, devices: Tensor) -> Tensor:
        mixed = devices @ self.from_device + self.identity + self.from_plant(plant)[:, None]
        return (self.middle(mixed.relu()).relu() @ self.last + devices @ self.direct).flatten(1)


class Actor(nn.Module):
    """The deterministic policy, from `width` normalised features to actions. Before training, all its actions are 0.

    The normaliser's `mean` and `spread` are buffers, so they are saved with the weights.
    """

    mean: Tensor
    spread: Tensor

    def __init__(self, blocks: Blocks, width: int, hidden: int) -> None:
        super().__init__()
        self.blocks, self.hidden = dict(blocks), hidden
        self.plant_features = width - sum(devices * features for devices, features in blocks.values())
        self.heads = nn.ModuleDict(
            {
                kind: _Head(devices, features, self.plant_features, hidden, _ACTIONS.get(kind, 1))
                for kind, (devices, features) in blocks.items()
            }
        )
        self.register_buffer("mean", torch.zeros(width))
        self.register_buffer("spread", torch.ones(width))

    @property
    def noise(self) -> Floats:
        """The standard deviation of each action's noise in training."""
        counts = [devices * _ACTIONS.get(kind, 1) for kind, (devices, _) in self.blocks.items()]
        return np.repeat([NOISE[kind] for kind in self.blocks], counts)

    def fit_normaliser(self, samples: Floats) -> None:
        """Fit `mean` and `spread` to samples of shape (samples, features). The devices of a kind share theirs."""
        plant, parts = split(torch.from_numpy(samples), self.blocks)
        pooled = [plant[:, None], *(part for part in parts if part.numel())]
        self.mean = torch.cat([part.mean(dim=(0, 1)).repeat(part.shape[1]) for part in pooled])
        self.spread = torch.cat([part.std(dim=(0, 1), correction=0).repeat(part.shape[1]) for part in pooled])
        # A feature that seldom moves must not be cut off when it does.
        self.spread = self.spread.clamp(min=0.2)

    def normalised(self, features: Floats) -> Floats:
        return clip((features - self.mean.cpu().numpy()) / self.spread.cpu().numpy(), -BOUND, BOUND)

    def forward(self, features: Tensor) -> Tensor:
        plant, parts = split(features, self.blocks)
        pairs = zip(self.heads.items(), parts, strict=True)
        return torch.cat([10 * NOISE[kind] * head(plant, part) for (kind, head), part in pairs], dim=1)

    def act(self, features: Floats) -> Floats:
        """Return actions of shape (states, actions) for features that are not yet normalised."""
        with torch.inference_mode():
            return self(torch.from_numpy(self.normalised(features)).to(self.mean.device)).cpu().numpy()
