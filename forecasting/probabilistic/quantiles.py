"""Interpolates quantiles at any level from those at the 13 levels that every model learns, the knots."""

from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field
from scipy.special import ndtri

from gridcore.base.arrays import Floats

#: The quantile levels that every model learns.
KNOTS = (0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.98)
MEDIAN = KNOTS.index(0.5)
DECILES = KNOTS[2:-2]
#: The knots' normal scores: the standard normal quantiles at those levels. Between and beyond the knots, a quantile is
#: linear in the normal score of its level.
KNOT_SCORES = ndtri(KNOTS).astype(np.float32)


def _spelled_out(value: Any) -> Any:
    """Return the list of levels that a count or a single level stands for."""
    if isinstance(value, int) and not isinstance(value, bool) and 1 <= value <= 999:
        return [round(number / (value + 1), 10) for number in range(1, value + 1)]
    return [value] if isinstance(value, float) else value


#: The type of a setting that gives quantile levels, or the number of evenly spaced ones.
Levels = Annotated[
    tuple[Annotated[float, Field(gt=0, lt=1)], ...],
    BeforeValidator(_spelled_out),
    Field(min_length=1, max_length=999),
    AfterValidator(lambda levels: tuple(sorted(set(levels)))),
]


def interpolation(scores: Floats) -> Floats:
    """Return the matrices that turn quantiles at the knots into those at other normal scores.

    `scores` has the shape (..., levels), and the result (..., knots, levels).
    """
    lower = (np.searchsorted(KNOT_SCORES, scores, side="right") - 1).clip(0, len(KNOTS) - 2)[..., None, :]
    share = (scores[..., None, :] - KNOT_SCORES[lower]) / np.diff(KNOT_SCORES)[lower]
    knot = np.arange(len(KNOTS))[:, None]
    return ((knot == lower) * (1 - share) + (knot == lower + 1) * share).astype(np.float32)


def normal_scores(quantiles: Floats, outcomes: Floats) -> Floats:
    """Return where each outcome fell among its quantiles, as a standard normal value.

    `quantiles` has the shape (outcomes, knots), and the result (outcomes,).
    """
    lower = ((quantiles <= outcomes[:, None]).sum(axis=1) - 1).clip(0, len(KNOTS) - 2)
    below, above = (quantiles[np.arange(len(outcomes)), lower + shift] for shift in (0, 1))
    share = (outcomes - below) / np.maximum(above - below, 1e-9)
    return (KNOT_SCORES[lower] + share * np.diff(KNOT_SCORES)[lower]).clip(-20, 20)
