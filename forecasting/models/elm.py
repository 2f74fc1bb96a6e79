"""Direct quantile regression on a random hidden layer, after Chen and Chen (2023), doi:10.3389/fenrg.2023.1277115.

All quantiles' output weights come from one linear program, in which they may neither cross nor leave the series' range.
"""

import clarabel
import numpy as np
import torch
from scipy import sparse
from torch import Tensor, nn

from forecasting.models.cnn_lstm import Batch, in_shares_of_peak
from forecasting.models.settings import ElmSettings
from forecasting.probabilistic.quantiles import KNOTS
from gridcore.base.arrays import Floats
from gridcore.errors import SolverError


class ExtremeLearningMachine(nn.Module):
    """The outputs see the hidden layer and, directly, the simple forecasts."""

    centre: Tensor
    hidden: Tensor
    bias: Tensor
    output: Tensor

    def __init__(self, settings: ElmSettings, example: Batch) -> None:
        super().__init__()
        inputs, anchors = example["ahead"].shape[2], example["anchors"].shape[2]
        self.register_buffer("centre", torch.zeros(inputs))
        self.register_buffer("hidden", torch.randn(inputs, settings.hidden) / inputs**0.5)
        self.register_buffer("bias", torch.randn(settings.hidden) / 2)
        self.register_buffer("output", torch.zeros(settings.hidden + 1 + 2 * anchors, len(KNOTS)))

    def features(self, batch: Batch) -> Tensor:
        room, anchors = batch["room"][..., None], batch["anchors"]
        hidden = torch.tanh((batch["ahead"] - self.centre) @ self.hidden + self.bias)
        # The weight of a simple forecast may change with the lead.
        return torch.cat([hidden * room, room, anchors, anchors * batch["timing"][..., 1:2]], 2) * (room > 0)

    def forward(self, batch: Batch) -> Tensor:
        # The program keeps quantiles apart only on the samples that it saw.
        return in_shares_of_peak((self.features(batch) @ self.output).sort(2).values, batch)

    def fit(self, batch: Batch, lowest: Floats, highest: Floats) -> None:
        """Fit to a batch, given each site's range in shares of its peak."""
        used = ~batch["actual"].isnan() & (batch["room"] > 0)
        if not used.any():
            return
        self.centre = batch["ahead"][used].mean(0)
        self.hidden = self.hidden / batch["ahead"][used].std(0, correction=0).clamp(min=0.3)[:, None]
        sites, centre, spread = (
            batch[key][:, None].expand_as(used)[used].numpy() for key in ("site", "centre", "spread")
        )
        features = self.features(batch)[used].double().numpy() * spread[:, None]
        outcomes, bounds = batch["actual"][used].numpy() - centre, (lowest[sites] - centre, highest[sites] - centre)
        self.output = torch.from_numpy(quantile_regression(features, outcomes, np.array(KNOTS), *bounds)).float()


def quantile_regression(features: Floats, outcomes: Floats, levels: Floats, lowest: Floats, highest: Floats) -> Floats:
    """Return the weights, of shape (features, levels), with the least pinball loss among those whose quantiles rise
    with the level and lie within the bounds for every sample. A bound may be infinite.
    """
    # An orthonormal basis leaves out features that repeat others, which would make the program singular.
    basis, sizes, directions = np.linalg.svd(features, full_matrices=False)
    kept = sizes > 1e-3 * sizes[0]
    basis, count, scale = basis[:, kept], len(levels), np.sqrt(len(outcomes))
    # The dual program has a row for each weight, in place of several for each sample.
    steps = sparse.diags_array([-1.0, 1.0], offsets=[0, -1], shape=(count, count - 1))
    above, below, first = np.isfinite(lowest), np.isfinite(highest), sparse.eye_array(count, format="csc")
    blocks = [(first, basis), (steps, basis), (first[:, [0]], basis[above]), (-first[:, [-1]], basis[below])]
    balance = sparse.hstack([sparse.kron(left, scale * right.T) for left, right in blocks], format="csc")
    gain = np.concatenate(
        [np.tile(outcomes, count), np.zeros((count - 1) * len(outcomes)), lowest[above], -highest[below]]
    )
    upper, identity = np.repeat(levels, len(outcomes)), sparse.eye_array(len(gain), format="csr")
    matrix = sparse.vstack([balance, identity[: len(upper)], -identity], format="csc")
    bound = np.concatenate([np.zeros(balance.shape[0]), upper, 1 - upper, np.zeros(len(gain) - len(upper))])
    cones = [clarabel.ZeroConeT(balance.shape[0]), clarabel.NonnegativeConeT(len(upper) + len(gain))]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads, settings.tol_gap_rel, settings.tol_feas = False, 1, 1e-6, 1e-6
    settings.direct_solve_method = "qdldl"  # several times faster on this structure than the default choice
    answer = clarabel.DefaultSolver(sparse.csc_array((len(gain),) * 2), -gain, matrix, bound, cones, settings).solve()
    if str(answer.status) not in ("Solved", "AlmostSolved"):
        raise SolverError(f"the quantile regression stopped with the status {answer.status}; lower model.hidden")
    weights = scale * np.array(answer.z[: balance.shape[0]]).reshape(count, -1).T
    return directions[kept].T @ (weights / sizes[kept, None])
