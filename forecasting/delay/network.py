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

#: The spans, in samples, over which a signal's changes are taken. The gate reads the fourth and the last.
LAGS = np.array([1, 2, 3, 5, 8, 12, 18, 30])
#: The number of inputs that slow readings add: the level, and two sines and cosines of the time of day.
CONTEXT = 5


def changes(samples: Floats, stamps: Floats, earlier: Floats, earlier_stamps: Floats) -> Floats:
    """Return the change per step since each earlier sample, of shape (..., lags).

    A stamp is the time at which a sample was measured, in steps. Stamps repeat where a sample is held.
    """
    return (samples[..., None] - earlier) / np.maximum(stamps[..., None] - earlier_stamps, 0.5)


def lagged(values: Floats, slope: float = 0.0) -> Floats:
    """Return the values at each of `LAGS` before each step, of shape (..., steps, lags).

    Before the first step, they are extrapolated from it at `slope` per step.
    """
    rows = np.arange(values.shape[-1])[:, None] - LAGS
    return values[..., np.maximum(rows, 0)] + slope * np.minimum(rows, 0)


class DelayNetwork(nn.Module):
    """An LSTM, a plain RNN or no recurrent cell, with a head that weighs a signal's recent changes.

    Changes are in units of the signal's typical change in a step. Ages and leads are shares of the longest delay.
    """

    def __init__(self, settings: DelaySettings, *, has_context: bool) -> None:
        super().__init__()
        self.cell, width = None, 0
        if settings.cell != "linear":
            kind = nn.LSTM if settings.cell == "lstm" else nn.RNN
            width = settings.hidden
            inputs = len(LAGS) + 2 + (CONTEXT if has_context else 0)  # the 2 are the age and its growth
            self.cell = kind(inputs, width, batch_first=True)
        last = nn.Linear(2 * settings.hidden, len(LAGS) + 1)
        self.head = nn.Sequential(nn.Linear(width + 1, 2 * settings.hidden), nn.Tanh(), last)
        self.has_context = has_context
        nn.init.zeros_(last.weight)
        nn.init.zeros_(last.bias)

    def forward(self, slopes: Tensor, extras: Tensor, leads: Tensor, memory: Any = None) -> tuple[Tensor, Any]:
        """Return the mean change per step over each of `leads`, as (signals, steps, leads), and the cell's state.

        `slopes` has the shape (signals, steps, lags). `extras` holds the age, its growth since the step before, and any
        context. `memory` is the state that the last call returned.
        """
        given = 2 * leads[..., None] - 1
        if self.cell is not None:
            hidden, memory = self.cell(torch.cat([torch.asinh(slopes), extras], dim=2), memory)
            given = torch.cat([hidden[:, :, None].expand(*leads.shape, -1), given], dim=3)
        weights = self.head(given)
        change = (weights[..., :-1] * slopes[:, :, None]).sum(dim=3)
        if self.has_context:  # the time of day may foretell a change that the recent samples do not show
            change = change + weights[..., -1]
        return change, memory
