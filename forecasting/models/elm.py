"""Direct quantile regression on a random hidden layer, after Chen and Chen (2023), doi:10.3389/fenrg.2023.1277115.

All quantiles' output weights come from one linear program, in which they may neither cross nor leave the series' range.
"""

import clarabel
import numpy as np
import torch
from scipy import sparse
from torch import Tensor, nn

from forecasting.models.cnn_lstm import in_shares_of_peak
from forecasting.models.settings import ElmSettings
from forecasting.probabilistic.quantiles import KNOTS
from forecasting.training.batch import Batch
from gridcore.base.arrays import Floats
from gridcore.errors import SolverError


class ExtremeLearningMachine(nn.Module):
    """A network with a fixed random hidden layer, whose outputs also see the simple forecasts directly.

    A batch holds the fields of `Windows`, and `example` is one that gives their sizes.
    """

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
        """Return the regressors, of shape (windows, leads, features). They are 0 while a PV plant is dark."""
        scale, anchors = batch["correction_scale"][..., None], batch["anchors"]
        hidden = torch.tanh((batch["ahead"] - self.centre) @ self.hidden + self.bias)
        # The weight of a simple forecast may change with the lead.
        return torch.cat([hidden * scale, scale, anchors, anchors * batch["timing"][..., 1:2]], 2) * (scale > 0)

    def forward(self, batch: Batch) -> Tensor:
        """Return quantiles at the knots, of shape (windows, leads, knots), in shares of the peak."""
        # The program keeps quantiles apart only on the samples that it saw.
        return in_shares_of_peak((self.features(batch) @ self.output).sort(2).values, batch)

    def fit(self, batch: Batch, lowest: Floats, highest: Floats) -> None:
        """Fit the output weights to a batch's "actual", given each site's range in shares of its peak."""
        used = ~batch["actual"].isnan() & (batch["correction_scale"] > 0)
        if not used.any():
            return
        self.centre = batch["ahead"][used].mean(0)
        self.hidden = self.hidden / batch["ahead"][used].std(0, correction=0).clamp(min=0.3)[:, None]
        sites, centre, spread = (
            batch[key][:, None].expand_as(used)[used].numpy() for key in ("site", "centre", "spread")
        )
        features = self.features(batch)[used].double().numpy() * spread[:, None]
        outcomes = batch["actual"][used].numpy() - centre
        weights = quantile_regression(
            features, outcomes, np.array(KNOTS), lowest=lowest[sites] - centre, highest=highest[sites] - centre
        )
        self.output = torch.from_numpy(weights).float()


def quantile_regression(features: Floats, outcomes: Floats, levels: Floats, lowest: Floats, highest: Floats) -> Floats:
    """Return the weights, of shape (features, levels), of the linear quantiles with the least pinball loss.

    `features` has the shape (samples, features). For every sample, the quantiles rise with the level and lie between
    `lowest` and `highest`, which have the shape (samples,) and may be infinite.
    """
    # An orthonormal basis leaves out features that repeat others, which would make the program singular.
    basis, singular_values, directions = np.linalg.svd(features, full_matrices=False)
    kept = singular_values > 1e-3 * singular_values[0]
    basis = basis[:, kept]
    count = len(levels)
    scale = np.sqrt(len(outcomes))
    # The dual program has a row for each weight, in place of several for each sample.
    steps = sparse.diags_array([-1.0, 1.0], offsets=[0, -1], shape=(count, count - 1))
    has_lowest, has_highest = np.isfinite(lowest), np.isfinite(highest)
    by_level = sparse.eye_array(count, format="csc")
    # Its variables belong to the residuals, the order of the quantiles, the lower bounds and the upper bounds.
    blocks = [
        (by_level, basis),
        (steps, basis),
        (by_level[:, [0]], basis[has_lowest]),
        (-by_level[:, [-1]], basis[has_highest]),
    ]
    balance = sparse.hstack([sparse.kron(left, scale * right.T) for left, right in blocks], format="csc")
    gain = np.concatenate(
        [np.tile(outcomes, count), np.zeros((count - 1) * len(outcomes)), lowest[has_lowest], -highest[has_highest]]
    )
    upper = np.repeat(levels, len(outcomes))
    identity = sparse.eye_array(len(gain), format="csr")
    matrix = sparse.vstack([balance, identity[: len(upper)], -identity], format="csc")
    bound = np.concatenate([np.zeros(balance.shape[0]), upper, 1 - upper, np.zeros(len(gain) - len(upper))])
    cones = [clarabel.ZeroConeT(balance.shape[0]), clarabel.NonnegativeConeT(len(upper) + len(gain))]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1
    settings.tol_gap_rel = settings.tol_feas = 1e-6
    settings.direct_solve_method = "qdldl"  # several times faster on this structure than the default choice
    no_quadratic_cost = sparse.csc_array((len(gain), len(gain)))
    answer = clarabel.DefaultSolver(no_quadratic_cost, -gain, matrix, bound, cones, settings).solve()
    if str(answer.status) not in ("Solved", "AlmostSolved"):
        raise SolverError(f"the quantile regression stopped with the status {answer.status}; lower model.hidden")
    weights = scale * np.array(answer.z[: balance.shape[0]]).reshape(count, -1).T
    return directions[kept].T @ (weights / singular_values[kept, None])
