"""Trains the layer that adapts Chronos-2 to a user's series. The pretrained model runs once for each window."""

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch.utils.data import DataLoader

from forecasting.features.panel import Panel
from forecasting.features.windows import cut_windows
from forecasting.models.chronos import ChronosNetwork, base_of
from forecasting.models.cnn_lstm import as_batch
from forecasting.models.settings import ChronosSettings
from forecasting.pipeline.few_windows import Sample, training_windows, validation_windows
from forecasting.pipeline.fitting import QuantileModule, SplitRows
from forecasting.training.batch import Batch
from forecasting.training.loop import fit
from gridcore.base.clock import DAY, duration_text
from gridcore.errors import SettingsError

#: With less to train or to validate on, the layer would learn chance.
_LEAST_TRAINING, _LEAST_VALIDATION_WINDOWS = 14 * DAY, 3
#: The fields of a batch that the training reads and that have an axis of leads.
_BY_LEAD = ("ahead", "correction_scale", "pretrained", "patch", "actual")

log = logging.getLogger("gridahead")


def pinned(settings: ChronosSettings, horizon_steps: int, step: pd.Timedelta) -> ChronosSettings:
    """Return the settings with the place and the hash by which a checkpoint finds the same weights again."""
    base = base_of(settings)
    if horizon_steps > base.longest_horizon:
        raise SettingsError(
            f"horizon: this Chronos-2 forecasts at most {base.longest_horizon} steps, which is "
            f"{duration_text(base.longest_horizon * step)}; set a shorter horizon or a longer data.step"
        )
    return settings.model_copy(update={"pretrained": base.source, "sha256": base.digest})


class AdaptingModule(QuantileModule):
    """Trains on a fixed set of windows, whose pretrained forecasts are computed beforehand."""

    def __init__(
        self, network: ChronosNetwork, panel: Panel, rows: SplitRows, seed: int, training: Batch, validation: Batch
    ) -> None:
        super().__init__(network, network.settings, panel, rows, seed)
        self._training, self._validation = training, [validation]

    def train_dataloader(self) -> DataLoader[Batch]:
        random = np.random.default_rng([self.seed, self.steps, self.global_rank])
        count, horizon = self._training["actual"].shape
        batches = []
        for _ in range(self.settings.batches_per_epoch):
            windows = random.integers(count, size=self.settings.batch_size)
            leads = random.permutation(horizon)[: self.settings.leads_per_window]
            batch = {name: values[windows] for name, values in self._training.items()}
            batches.append(batch | {name: batch[name][:, leads] for name in _BY_LEAD})
        return DataLoader(batches, batch_size=None)  # type: ignore[arg-type]


def adapt(
    network: ChronosNetwork, panel: Panel, rows: SplitRows, seed: int, options: Mapping[str, Any]
) -> tuple[ChronosNetwork, tuple[float, ...]]:
    """Return the adapted network and its validation losses. It stays as it is unless an epoch validates better."""
    if not network.settings.finetune:
        return network, ()
    training = training_windows(panel, rows.first, rows.validation, network.settings.samples)
    validation = validation_windows(panel, rows.validation, rows.stop)
    is_short = (rows.validation - rows.first) * panel.layout.step < _LEAST_TRAINING
    if is_short or not len(training.issues) or len(validation.issues) < _LEAST_VALIDATION_WINDOWS:
        log.info("there are too few readings to adapt Chronos-2, so it is used as it is")
        return network, ()
    log.info("running Chronos-2 on %s windows to adapt it", len(training.issues) + len(validation.issues))
    batches = _batch(network, panel, training, rows.validation), _batch(network, panel, validation, rows.stop)
    module = AdaptingModule(network, panel, rows, seed, *batches)
    module.start_from_trained()
    before = module.best_loss
    adapted = fit(module, options)
    assert isinstance(adapted, ChronosNetwork)
    if module.best_loss < before:
        log.info("adapting lowered the validation loss by %.1f %%", 100 * (1 - module.best_loss / before))
    elif module.losses:
        log.info("adapting did not lower the validation loss, so Chronos-2 is used as it is")
    return adapted, tuple(module.losses)


def _batch(network: ChronosNetwork, panel: Panel, sample: Sample, stop: int) -> Batch:
    """Return the windows with their outcomes before the row `stop`."""
    leads = np.where(sample.rows < stop, sample.leads, 0)
    windows = panel, sample.issues, sample.sites, leads
    actual = torch.from_numpy(sample.outcomes(panel, stop))
    return as_batch(cut_windows(*windows)) | network.pretrained_inputs(*windows) | {"actual": actual}
