"""Chronos-2 as a forecaster: its inputs, and a small layer that adapts its quantiles to the user's series."""

import os

import numpy as np
import torch
from torch import Tensor, nn

from forecasting.features.panel import Panel
from forecasting.models.cnn_lstm import in_shares_of_peak
from forecasting.models.pretrained import MissingExtraError, Output, Pretrained, load_pretrained
from forecasting.models.settings import ChronosSettings
from forecasting.probabilistic.quantiles import KNOT_SCORES, KNOTS, MEDIAN
from forecasting.training.batch import Batch
from gridcore.base.arrays import Floats, Ints
from gridcore.base.clock import DAY
from gridcore.errors import CheckpointError

#: Every panel holds this much before its first forecast, and before those of the calibration.
LONGEST_CONTEXT = 36 * DAY
#: The environment variable with a folder that stands in for the place which a checkpoint names.
FOLDER_VARIABLE = "GRIDAHEAD_CHRONOS"
_LOW, _HIGH = KNOTS.index(0.1), KNOTS.index(0.9)
_HIDDEN, _DROPOUT = 32, 0.3


def base_of(settings: ChronosSettings) -> Pretrained:
    """Return the pretrained model that the settings name. If they have a `sha256`, it must be that very model."""
    if settings.sha256 is None:
        try:
            return load_pretrained(settings.pretrained)
        except CheckpointError as error:
            raise CheckpointError(f"model.pretrained: {error}") from None
    source = os.environ.get(FOLDER_VARIABLE) or settings.pretrained
    advice = f"set the environment variable {FOLDER_VARIABLE} to a folder with a copy of {settings.pretrained}"
    try:
        base = load_pretrained(source)
    except CheckpointError as error:
        raise error if isinstance(error, MissingExtraError) else CheckpointError(f"{error}; {advice}") from None
    if base.digest != settings.sha256:
        raise CheckpointError(
            f"the weights in {source} are not those that it was trained with; {advice} as it was then, or train again"
        )
    return base


def series_of(panel: Panel, issue: int, site: int, context: int) -> tuple[Floats, Floats] | None:
    """Return a window's past and future, each (rows, steps), or None if the site has no reading in `context` steps.

    The first row is the site's readings. The others are its known inputs and, for a load with holidays, the days off.
    """
    layout = panel.layout
    if panel.needs_stand_ins(np.array([issue]), np.array([site]))[0]:
        panel = panel.completed
    first = max(issue - min(context, LONGEST_CONTEXT // layout.step), 0)
    measured = np.flatnonzero(~np.isnan(panel.readings[first:issue, site]))
    if not len(measured):
        return None
    first += int(measured[0])
    rows = slice(first, issue + layout.horizon_steps)
    # Means over neighbours have no sums. They are left out, since each row costs as much as a forecast.
    known = [table.values[rows, site % table.values.shape[1]] for table in panel.known if table.sums is not None]
    known = [column for column in known if not np.isnan(column[: issue - first]).all()]
    if layout.holidays and panel.is_weekly[site]:
        known.append(panel.day_off[rows])
    values = np.full((1 + len(known), rows.stop - first), np.nan, dtype=np.float32)
    values[0, : issue - first] = panel.readings[first:issue, site]
    for row, column in zip(values[1:], known, strict=True):
        row[: len(column)] = column
    return values[:, : issue - first].copy(), values[:, issue - first :].copy()


class ChronosNetwork(nn.Module):
    """Turns the pretrained model's quantiles into ours. Its weights are those of the adapting layer alone.

    That layer sees the model's last state and a window's features, such as the calendar and the sun. It starts as no
    change at all, and is absent without `finetune`.
    """

    def __init__(self, settings: ChronosSettings, example: Batch) -> None:
        super().__init__()
        self.settings = settings
        width = base_of(settings).width
        if settings.finetune:
            self.features = nn.Linear(example["ahead"].shape[2] + 2, _HIDDEN)
            self.state = nn.Sequential(nn.Dropout(_DROPOUT), nn.Linear(width, _HIDDEN, bias=False))
            self.change = nn.Linear(_HIDDEN, len(KNOTS))
            nn.init.zeros_(self.change.weight)
            nn.init.zeros_(self.change.bias)

    def pretrained_inputs(self, panel: Panel, issues: Ints, sites: Ints, leads: Ints) -> dict[str, Tensor]:
        """Run the pretrained model, and return the fields that a batch needs besides those of `Windows`.

        They are "pretrained", its quantiles (windows, leads, knots) in shares of the peak; "states", of shape
        (windows, patches, width); and "patch", the patch of each lead.
        """
        base, steps = base_of(self.settings), panel.layout.horizon_steps
        outputs = []
        for issue, site in zip(issues.tolist(), sites.tolist(), strict=True):
            if series := series_of(panel, issue, site, min(self.settings.context, base.longest_context)):
                outputs.append(base.forecast(*series))
            else:  # all that is known of the site is its mean and deviation in training
                usual = np.tile(panel.mean[site] + panel.deviation[site] * KNOT_SCORES, (steps, 1))
                outputs.append(Output(usual, np.zeros((-(-steps // base.patch), base.width), dtype=np.float32)))
        quantiles, states = map(np.array, zip(*outputs, strict=True))
        return {
            "pretrained": torch.from_numpy(np.take_along_axis(quantiles, leads[..., None], axis=1)),
            "states": torch.from_numpy(states),
            "patch": torch.from_numpy(leads // base.patch),
        }

    def forward(self, batch: Batch) -> Tensor:
        """Return quantiles at the knots, of shape (windows, leads, knots), in shares of the peak. They cannot cross."""
        standard = (batch["pretrained"] - batch["centre"][:, None, None]) / batch["spread"][:, None, None]
        if self.settings.finetune:
            median, width = standard[..., MEDIAN, None], standard[..., _HIGH, None] - standard[..., _LOW, None]
            states = self.state(batch["states"]).take_along_dim(batch["patch"][..., None], dim=1)
            hidden = self.features(torch.cat([batch["ahead"], median, width], dim=2)) + states
            standard = (standard + width * self.change(hidden.tanh())).sort(2).values
        # The pretrained model does not know that a PV plant gives exactly nothing in the dark.
        return in_shares_of_peak(standard * (batch["correction_scale"][..., None] > 0), batch)

    members = forward
