"""A weighted mean of several forecasters' quantiles."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor, nn

from forecasting.features.schema import Layout
from forecasting.probabilistic.calibration import groups_of
from forecasting.probabilistic.quantiles import KNOTS
from gridcore.base.arrays import Floats, Ints

#: How strongly the weights are drawn towards equal ones, and those of a site or a lead time towards its kind's.
_PULL_TO_EQUAL, _PULL_TO_KIND = 0.01, 0.3


class Ensemble(nn.Module):
    """The members' networks, and their weights for each site and lead."""

    #: Of shape (sites, leads, members). They add up to 1.
    weights: Tensor

    def __init__(self, networks: Sequence[nn.Module], layout: Layout) -> None:
        super().__init__()
        self.networks = nn.ModuleList(networks)
        shape = len(layout.targets), layout.horizon_steps, len(networks)
        self.register_buffer("weights", torch.full(shape, 1 / len(networks)))

    def blend(self, quantiles: Floats, sites: Ints, leads: Ints) -> Floats:
        """Return the mean (windows, leads, knots) of the members' `quantiles` (members, windows, leads, knots)."""
        return np.einsum("mwlk,wlm->wlk", quantiles, self.weights.numpy()[sites[:, None], leads])


def blend_weights(layout: Layout, quantiles: Floats, actual: Floats, sites: Ints) -> Tensor:
    """Return the weights (sites, leads, members) with the least pinball loss on windows over the whole horizon.

    `quantiles` has the shape (members, windows, leads, knots), and `actual` (windows, leads), with NaN for a gap. Each
    kind of series has its weights, from which a site or a range of lead times departs as far as the windows bear out.
    """
    members, count = len(quantiles), len(layout.targets)
    kinds = np.unique([target.kind for target in layout.targets], return_inverse=True)[1]
    groups = groups_of(layout, np.arange(count)[:, None], np.arange(layout.horizon_steps))
    sizes = [int(kinds.max()) + 1, count, int(groups.max()) + 1]
    measured = torch.from_numpy(~np.isnan(actual))
    errors = torch.from_numpy(actual[..., None] - quantiles).double()[:, measured]
    levels = torch.tensor(KNOTS, dtype=torch.double)

    def weights(terms: Tensor) -> Tensor:
        by_kind, by_site, by_group = terms.reshape(-1, members).split(sizes)
        return ((by_kind[kinds] + by_site)[:, None] + by_group[groups]).softmax(dim=2)

    def pinball(terms: Tensor) -> Tensor:
        error = torch.einsum("mok,om->ok", errors, weights(terms)[sites][measured])
        return torch.maximum(levels * error, (levels - 1) * error).sum()

    start = torch.zeros(sum(sizes) * members, dtype=torch.double)
    # The loss counts in windows of the equal blend, so that a pull weighs as much as a fixed number of them.
    of_window = float(pinball(start)) / max(len(sites), 1)
    if not of_window > 0:
        return weights(start).float()
    pulls = torch.full_like(start, _PULL_TO_KIND)
    pulls[: sizes[0] * members] = _PULL_TO_EQUAL

    def cost(values: Floats) -> tuple[float, Floats]:
        terms = torch.tensor(values, requires_grad=True)
        total = pinball(terms) / of_window + pulls @ terms**2
        return total.item(), torch.autograd.grad(total, terms)[0].numpy()

    found = minimize(cost, start.numpy(), jac=True, method="L-BFGS-B", options={"maxiter": 50})
    return weights(torch.from_numpy(found.x)).float()
