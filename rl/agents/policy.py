"""The policy: one small network for each kind of device, which all devices of that kind share."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor, nn

from gridcore.base.arrays import Floats
from gridcore.base.limits import clip
from rl.envs.observations import BOUND

#: For each kind, its number of devices and of figures for each.
Blocks = Mapping[str, tuple[int, int]]
#: The noise on each kind's actions in training. A network's output is in ten times that.
NOISE = {"generator": 0.08, "renewable": 0.25, "load": 0.08, "storage": 0.08, "limit": 0.06, "surplus": 0.08}
_FEW_DEVICES = 4


def split(figures: Tensor, blocks: Blocks) -> tuple[Tensor, list[Tensor]]:
    """Return the plant's figures, and (states, devices, figures) for each kind."""
    widths = [devices * count for devices, count in blocks.values()]
    plant, *parts = figures.split([figures.shape[1] - sum(widths), *widths], dim=1)
    return plant, [part.reshape(len(part), *shape) for part, shape in zip(parts, blocks.values(), strict=True)]


class _Head(nn.Module):
    def __init__(self, devices: int, figures: int, plant_figures: int, hidden: int) -> None:
        super().__init__()
        hidden *= 2 if devices <= _FEW_DEVICES else 1
        self.from_plant, self.identity = nn.Linear(plant_figures, hidden), nn.Parameter(torch.zeros(devices, hidden))
        self.from_device = nn.Parameter(torch.randn(figures, hidden) / max(figures, 1) ** 0.5)
        self.middle, self.last = nn.Linear(hidden, hidden), nn.Parameter(torch.zeros(hidden))
        self.direct = nn.Parameter(torch.zeros(figures))

    def forward(self, plant: Tensor, devices: Tensor) -> Tensor:
        mixed = devices @ self.from_device + self.identity + self.from_plant(plant)[:, None]
        return self.middle(mixed.relu()).relu() @ self.last + devices @ self.direct


class Actor(nn.Module):
    """From normalised figures to actions. It holds its normaliser, and begins by taking no action."""

    mean: Tensor
    spread: Tensor

    def __init__(self, blocks: Blocks, width: int, hidden: int) -> None:
        super().__init__()
        self.blocks, self.plant_figures = dict(blocks), width - sum(each * count for each, count in blocks.values())
        self.hidden = hidden
        self.heads = nn.ModuleDict({kind: _Head(*own, self.plant_figures, hidden) for kind, own in blocks.items()})
        self.register_buffer("mean", torch.zeros(width))
        self.register_buffer("spread", torch.ones(width))

    @property
    def noise(self) -> Floats:
        return np.repeat([NOISE[kind] for kind in self.blocks], [devices for devices, _ in self.blocks.values()])

    def fit_normaliser(self, samples: Floats) -> None:
        """Devices of a kind share their scales, like their weights."""
        plant, parts = split(torch.from_numpy(samples), self.blocks)
        pooled = [plant[:, None], *(part for part in parts if part.numel())]
        self.mean = torch.cat([each.mean(dim=(0, 1)).repeat(each.shape[1]) for each in pooled])
        self.spread = torch.cat([each.std(dim=(0, 1), correction=0).repeat(each.shape[1]) for each in pooled])
        # A figure that seldom moves must not be cut off when it does.
        self.spread = self.spread.clamp(min=0.2)

    def normalised(self, figures: Floats) -> Floats:
        return clip((figures - self.mean.cpu().numpy()) / self.spread.cpu().numpy(), -BOUND, BOUND)

    def forward(self, figures: Tensor) -> Tensor:
        plant, parts = split(figures, self.blocks)
        pairs = zip(self.heads.items(), parts, strict=True)
        return torch.cat([10 * NOISE[kind] * head(plant, part) for (kind, head), part in pairs], dim=1)

    def act(self, figures: Floats) -> Floats:
        with torch.inference_mode():
            return self(torch.from_numpy(self.normalised(figures)).to(self.mean.device)).cpu().numpy()
