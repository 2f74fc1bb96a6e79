"""Quantiles at any level, from those at the levels that every model learns."""

from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field
from scipy.special import ndtri

from gridcore.base.arrays import Floats

KNOTS = (0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.98)
MEDIAN = KNOTS.index(0.5)
DECILES = KNOTS[2:-2]
#: Between and beyond the knots, a quantile is linear in the normal score of its level.
KNOT_SCORES = ndtri(KNOTS).astype(np.float32)


def _spelled_out(value: Any) -> Any:
    if isinstance(value, int) and not isinstance(value, bool) and 1 <= value <= 999:
        return [round(number / (value + 1), 10) for number in range(1, value + 1)]
    return [value] if isinstance(value, float) else value


#: Quantile levels, or how many evenly spaced ones.
Levels = Annotated[
    tuple[Annotated[float, Field(gt=0, lt=1)], ...],
    BeforeValidator(_spelled_out),
    Field(min_length=1, max_length=999),
    AfterValidator(lambda levels: tuple(sorted(set(levels)))),
]


def interpolation(scores: Floats) -> Floats:
    """Return the matrices, of shape (..., knots, levels), that give the quantiles at normal scores (..., levels)."""
    lower = (np.searchsorted(KNOT_SCORES, scores, side="right") - 1).clip(0, len(KNOTS) - 2)[..., None, :]
    share = (scores[..., None, :] - KNOT_SCORES[lower]) / np.diff(KNOT_SCORES)[lower]
    knot = np.arange(len(KNOTS))[:, None]
    return ((knot == lower) * (1 - share) + (knot == lower + 1) * share).astype(np.float32)


def normal_scores(quantiles: Floats, outcomes: Floats) -> Floats:
    """Return where each outcome fell among its quantiles at the knots, of shape (outcomes, knots)."""
    lower = ((quantiles <= outcomes[:, None]).sum(axis=1) - 1).clip(0, len(KNOTS) - 2)
    below, above = (quantiles[np.arange(len(outcomes)), lower + shift] for shift in (0, 1))
    share = (outcomes - below) / np.maximum(above - below, 1e-9)
    return (KNOT_SCORES[lower] + share * np.diff(KNOT_SCORES)[lower]).clip(-20, 20)
