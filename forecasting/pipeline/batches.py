"""Random batches of windows, for fitting."""

from dataclasses import dataclass

import numpy as np
import torch
from torch.utils.data import Dataset

from forecasting.features.panel import Panel, take
from forecasting.features.windows import cut_windows
from forecasting.models.cnn_lstm import Batch, as_batch
from gridcore.base.arrays import Bools, Ints

_WITHOUT_KNOWN_SHARE = 0.04


@dataclass(frozen=True, eq=False)
class RandomWindows(Dataset[Batch]):
    """Batches whose targets lie in the rows [first, stop). A batch depends on the seed and its number only."""

    panel: Panel
    first: int
    stop: int
    batches: int
    batch_size: int
    leads: int
    seed: tuple[int, ...]
    training: bool

    def __len__(self) -> int:
        return self.batches

    def __getitem__(self, number: int) -> Batch:
        random = np.random.default_rng([*self.seed, number])
        panel, horizon, size = self.panel, self.panel.layout.horizon_steps, self.batch_size
        # Drawing too many and keeping those with something to learn spends no work on gaps and nights.
        issues = random.integers(self.first, self.stop, 12 * size)
        sites = random.integers(len(panel.peak), size=len(issues))
        kept = np.argsort(~self._teaches(issues + random.integers(horizon, size=len(issues)), sites), kind="stable")[
            :size
        ]
        issues, sites = issues[kept], sites[kept]
        leads = random.integers(horizon, size=(size, 3 * self.leads))
        known_until = None
        if self.training:
            # The next steps are few but steer the plant, so a quarter of the leads is drawn near the present.
            leads[:, ::4] = (horizon + 1) ** random.random(leads[:, ::4].shape) - 1
            cut = random.random(size) < _WITHOUT_KNOWN_SHARE
            known_until = issues + np.where(cut, random.integers(-horizon, horizon, size).clip(0), horizon)
        order = np.argsort(~self._teaches(issues[:, None] + leads, sites[:, None]), axis=1, kind="stable")
        leads = np.take_along_axis(leads, order[:, : self.leads], axis=1)
        inside = issues[:, None] + leads < self.stop
        leads = leads * inside
        actual = np.where(inside, take(panel.values, issues[:, None] + leads, sites[:, None]), np.nan)
        return as_batch(cut_windows(panel, issues, sites, leads, known_until)) | {"actual": torch.from_numpy(actual)}

    def _teaches(self, rows: Ints, sites: Ints) -> Bools:
        inside = np.minimum(rows, self.stop - 1)
        return (
            (rows < self.stop) & ~np.isnan(take(self.panel.values, inside, sites)) & ~self.panel.is_night(inside, sites)
        )
