"""A CNN-LSTM that forecasts quantiles for all sites, after Dai et al. (2023), doi:10.3389/fenrg.2023.1204032."""

import math

import torch
from torch import Tensor, nn

from forecasting.features.windows import RECENT, Windows
from forecasting.models.settings import CnnLstmSettings
from forecasting.probabilistic.quantiles import KNOT_SCORES, KNOTS, MEDIAN
from forecasting.training.batch import Batch

#: How many weighted sums of all sites' readings each site sees.
_MIXES = 2
_STRIDES = (2, 3)


def as_batch(windows: Windows) -> dict[str, Tensor]:
    return {name: torch.from_numpy(values) for name, values in windows._asdict().items()}


def in_shares_of_peak(standard: Tensor, batch: Batch) -> Tensor:
    """Undo each window's standardisation, for values of shape (..., windows, leads, knots)."""
    return standard * batch["spread"][:, None, None] + batch["centre"][:, None, None]


class Encoder(nn.Module):
    """Encodes histories (windows, channels, length) as vectors: convolutions shorten them, and LSTMs read them."""

    def __init__(self, settings: CnnLstmSettings, channels: int, length: int) -> None:
        super().__init__()
        self.convolutions = nn.Sequential()
        self.dense = nn.Sequential()
        self.lstms = nn.ModuleList()
        for filters, stride in zip(settings.filters, _STRIDES, strict=False):
            self.convolutions.extend([nn.Conv1d(channels, filters, 3, stride, padding=1), nn.ReLU()])
            channels, length = filters, math.ceil(length / stride)
            if settings.layer_norm:
                self.convolutions.append(nn.LayerNorm([channels, length]))
        if settings.pooling > 1:
            self.convolutions.append(nn.MaxPool1d(min(settings.pooling, length), ceil_mode=True))
            length = math.ceil(length / settings.pooling)
        if settings.dense:
            self.dense.extend([nn.Linear(channels, settings.dense), nn.ReLU()])
            channels = settings.dense
            if settings.layer_norm:
                self.dense.append(nn.LayerNorm(channels))
        for size in settings.lstm:
            self.lstms.append(nn.LSTM(channels, size, batch_first=True))
            channels = size
        #: The length of an encoded history.
        self.size = channels if settings.lstm else channels * length

    def forward(self, history: Tensor) -> Tensor:
        sequence = self.dense(self.convolutions(history).transpose(1, 2))
        for lstm in self.lstms:
            sequence, _ = lstm(sequence)
        return sequence[:, -1] if self.lstms else sequence.flatten(1)


class _MemberLinear(nn.Module):
    """A linear layer for each member of an ensemble: ([members,] rows, inputs) to (members, rows, outputs)."""

    def __init__(self, members: int, inputs: int, outputs: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.empty(members, inputs, outputs).uniform_(-1, 1) / math.sqrt(inputs))
        self.bias = nn.Parameter(torch.zeros(members, 1, outputs))

    def forward(self, rows: Tensor) -> Tensor:
        return torch.baddbmm(self.bias, rows.expand(len(self.weight), -1, -1), self.weight)


class QuantileNetwork(nn.Module):
    """An encoder of the recent past, and an ensemble of heads that give the quantiles at each lead time.

    A head joins the encoded past with the lead's features. Its median is a weighted sum of simple forecasts, the
    anchors, plus a correction. A batch holds the fields of `Windows`, and `example` is one that gives their sizes.
    """

    spacing: Tensor

    def __init__(self, settings: CnnLstmSettings, example: Batch) -> None:
        super().__init__()
        self.is_raw = settings.inputs == "raw"
        self.dropout, self.input_dropout = settings.dropout, settings.input_dropout
        self.other_sites = settings.other_sites
        history, present, ahead, anchors = self._inputs(example)
        _, sites, recent = example["neighbours"].shape
        _, channels, length = history.shape
        members, hidden = settings.members, settings.hidden
        self.anchors = anchors.shape[2]
        self.encoder = Encoder(settings, channels, length)
        #: For each site, the weights with which all sites' last readings are summed.
        self.mixing = nn.Parameter(torch.randn(sites, _MIXES, sites) * 0.1 / sites)
        #: An embedding of each site.
        self.site = nn.Parameter(torch.zeros(members, sites, hidden))
        self.context = _MemberLinear(members, self.encoder.size + present.shape[1] + _MIXES * recent, hidden)
        self.ahead = _MemberLinear(members, ahead.shape[2], hidden)
        # The past fades with the lead, at a rate that the network learns.
        self.fading = _MemberLinear(members, example["timing"].shape[2], hidden)
        self.body = _MemberLinear(members, hidden, hidden)
        self.head = _MemberLinear(members, hidden, self.anchors + len(KNOTS))
        # Each quantile is the median plus or minus a sum of positive widths.
        knot, width = torch.arange(len(KNOTS)), torch.arange(len(KNOTS) - 1)[:, None]
        signs = ((width >= MEDIAN) & (width < knot)).float() - ((width < MEDIAN) & (width >= knot)).float()
        self.register_buffer("spacing", signs * 3 * torch.from_numpy(KNOT_SCORES).diff()[:, None], persistent=False)
        with torch.no_grad():
            self.head.weight.mul_(0.1)
            self.head.bias[..., 0] = 1  # training starts from the first anchor

    def _inputs(self, batch: Batch) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return `history`, `present`, `ahead` and `anchors`, or what stands for them with raw inputs."""
        if not self.is_raw:
            return batch["history"], batch["present"], batch["ahead"], batch["anchors"]
        readings = batch["neighbours"][..., :RECENT].flip(2)
        site_readings = readings[torch.arange(len(readings), device=readings.device), batch["site"], None]
        return (
            torch.cat([site_readings, readings * self.other_sites], 1),
            batch["present"][:, :0],
            batch["timing"],
            batch["anchors"][..., -1:],
        )

    def members(self, batch: Batch) -> Tensor:
        """Return each member's quantiles at the knots, of shape (members, windows, leads, knots). They cannot cross."""
        history, present, ahead, anchors = self._inputs(batch)
        windows, leads, _ = ahead.shape
        shape = windows, leads
        if self.training and self.input_dropout:
            ahead = ahead * nn.functional.dropout(torch.ones_like(ahead[:, :1]), self.input_dropout)
        # Multiplying by 0, and not skipping the sum, keeps a gradient for every weight.
        neighbour_gain = 1 if self.other_sites and not self.is_raw else 0
        neighbours = (self.mixing[batch["site"]] @ batch["neighbours"]).flatten(1) * neighbour_gain
        context = self.context(torch.cat([self.encoder(history), present, neighbours], 1))
        context = nn.functional.dropout(context, self.dropout, self.training)
        fading = self.fading(batch["timing"].flatten(0, 1)).sigmoid().unflatten(1, shape)
        state = self.ahead(ahead.flatten(0, 1)).unflatten(1, shape) + self.site[:, batch["site"], None]
        state = nn.functional.silu(torch.addcmul(state, context[:, :, None], fading)).flatten(1, 2)
        state = nn.functional.silu(self.body(state))
        weights, correction, widths = self.head(state).unflatten(1, shape).split([self.anchors, 1, len(KNOTS) - 1], 3)

        scale = batch["correction_scale"][..., None]
        median = (weights * anchors).sum(3, keepdim=True) * (scale > 0) + correction * scale
        return in_shares_of_peak(median + (nn.functional.softplus(2 * widths - 3) @ self.spacing) * scale, batch)

    def forward(self, batch: Batch) -> Tensor:
        """Return quantiles at the knots, of shape (windows, leads, knots), in shares of the peak."""
        return self.members(batch).mean(0)
