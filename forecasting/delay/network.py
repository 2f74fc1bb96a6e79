"""A recurrent network that sets the weights of a linear predictor, sample by sample.

The correction is a weighted sum of the signal's recent changes. So it is 0 on a flat signal, and as exact for a small
event as for a large one.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from forecasting.delay.settings import DelaySettings
from gridcore.base.arrays import Floats

#: In samples. The gate reads the fourth and the last.
LAGS = np.array([1, 2, 3, 5, 8, 12, 18, 30])
#: The level, and the sine and cosine of the time of day and of twice that.
CONTEXT = 5


def changes(samples: Floats, stamps: Floats, earlier: Floats, earlier_stamps: Floats) -> Floats:
    """Return the change per step over each lag, along the last axis. Stamps are in steps, and may repeat."""
    return (samples[..., None] - earlier) / np.maximum(stamps[..., None] - earlier_stamps, 0.5)


def lagged(values: Floats, slope: float = 0.0) -> Floats:
    """Return (..., steps, lags). Before the first step, values go on from it at this slope."""
    rows = np.arange(values.shape[-1])[:, None] - LAGS
    return values[..., np.maximum(rows, 0)] + slope * np.minimum(rows, 0)


class DelayNetwork(nn.Module):
    """Inputs have the shape (signals, steps, ...). Changes are in typical ones, and ages in the longest delay."""

    def __init__(self, settings: DelaySettings, *, has_context: bool) -> None:
        super().__init__()
        self.cell, width = None, 0
        if settings.cell != "linear":
            kind, width = nn.LSTM if settings.cell == "lstm" else nn.RNN, settings.hidden
            self.cell = kind(len(LAGS) + 2 + CONTEXT * has_context, width, batch_first=True)
        last = nn.Linear(2 * settings.hidden, len(LAGS) + 1)
        self.head = nn.Sequential(nn.Linear(width + 1, 2 * settings.hidden), nn.Tanh(), last)
        self.has_context = has_context
        nn.init.zeros_(last.weight)
        nn.init.zeros_(last.bias)

    def forward(self, slopes: Tensor, extras: Tensor, leads: Tensor, memory: Any = None) -> tuple[Tensor, Any]:
        """Return the mean change per step over each of `leads`, of shape (signals, steps, leads), and the memory.

        `extras` are the age, its growth since the step before, and any context.
        """
        given = 2 * leads[..., None] - 1
        if self.cell is not None:
            hidden, memory = self.cell(torch.cat([torch.asinh(slopes), extras], dim=2), memory)
            given = torch.cat([hidden[:, :, None].expand(*leads.shape, -1), given], dim=3)
        weights = self.head(given)
        return (weights[..., :-1] * slopes[:, :, None]).sum(dim=3) + self.has_context * weights[..., -1], memory
