"""Random batches of input windows with their outcomes, for training and validating a forecaster."""

from dataclasses import dataclass

import numpy as np
import torch
from torch.utils.data import Dataset

from forecasting.features.panel import Panel, take
from forecasting.features.windows import cut_windows
from forecasting.models.cnn_lstm import as_batch
from forecasting.training.batch import Batch
from gridcore.base.arrays import Bools, Ints

#: The share of training windows whose known inputs end early, so that the network learns to do without them.
_WITHOUT_KNOWN_SHARE = 0.04


@dataclass(frozen=True, eq=False)
class RandomWindows(Dataset[Batch]):
    """Batches whose targets lie in the panel's rows [first, stop). A batch depends on the seed and its number only.

    A batch holds the fields of `Windows`, and "actual": the outcomes (windows, leads) in shares of the peak, or NaN.
    """

    panel: Panel
    first: int
    stop: int
    batches: int
    batch_size: int
    #: How many lead times each window has.
    leads: int
    seed: tuple[int, ...]
    #: Whether to favour short lead times, and to hide some known inputs.
    training: bool
    #: The panel of every second batch, if that is another.
    augmented: Panel | None = None

    def __len__(self) -> int:
        return self.batches

    def __getitem__(self, number: int) -> Batch:
        random = np.random.default_rng([*self.seed, number])
        panel, size = self.augmented if self.augmented and number % 2 else self.panel, self.batch_size
        horizon = panel.layout.horizon_steps
        # Drawing too many and keeping those with something to learn spends no work on gaps and nights.
        issues = random.integers(self.first, self.stop, 12 * size)
        sites = random.integers(len(panel.peak), size=len(issues))
        is_usable = self._is_usable(panel, issues + random.integers(horizon, size=len(issues)), sites)
        kept = np.argsort(~is_usable, kind="stable")[:size]
        issues, sites = issues[kept], sites[kept]
        leads = random.integers(horizon, size=(size, 3 * self.leads))
        known_until = None
        if self.training:
            # The next steps are few but steer the plant, so a quarter of the leads is drawn near the present.
            leads[:, ::4] = (horizon + 1) ** random.random(leads[:, ::4].shape) - 1
            cut = random.random(size) < _WITHOUT_KNOWN_SHARE
            known_until = issues + np.where(cut, random.integers(-horizon, horizon, size).clip(0), horizon)
        order = np.argsort(~self._is_usable(panel, issues[:, None] + leads, sites[:, None]), axis=1, kind="stable")
        leads = np.take_along_axis(leads, order[:, : self.leads], axis=1)
        inside = issues[:, None] + leads < self.stop
        leads = np.where(inside, leads, 0)
        actual = np.where(inside, take(panel.values, issues[:, None] + leads, sites[:, None]), np.nan)
        return as_batch(cut_windows(panel, issues, sites, leads, known_until)) | {"actual": torch.from_numpy(actual)}

    def _is_usable(self, panel: Panel, rows: Ints, sites: Ints) -> Bools:
        """Return where a row lies in the period, has a reading, and is not in a PV plant's night."""
        inside = np.minimum(rows, self.stop - 1)
        is_measured = ~np.isnan(take(panel.values, inside, sites))
        return (rows < self.stop) & is_measured & ~panel.is_night(inside, sites)
