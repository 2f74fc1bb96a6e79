"""Corrects a forecast that starts from late readings, by what a compensator and quicker series say of the meantime.

A forecaster bridges a delay by forecasting from the last reading that has arrived. A regression estimates how far that
forecast is off in the last unread step. Its predictors are the compensator's estimate less the forecast and, for each
series that arrives sooner, its newest reading less the compensator's estimate of it. The coming steps are moved by a
fading share of that error. All quantiles move alike, so the forecast is no more certain than it was.
"""

from typing import NamedTuple, Self

import numpy as np

from forecasting.probabilistic.diebold_mariano import diebold_mariano
from gridcore.base.arrays import Bools, Floats, Ints

#: The correction is fitted anew after so many days, and judged on as many that follow.
FOLD_DAYS = 7
#: A correction that takes away less than this share of the error is not worth the changes that it makes to a plan.
LEAST_GAIN = 0.01
#: The ridge penalty, in examples, and where Huber's loss turns from square to linear, in mean absolute errors.
_RIDGE, _HUBER = 20.0, 0.5
_ITERATIONS = 20
#: The estimated error counts as at most so many widths of the forecast's interval, and grows at most so many times.
_MOST_WIDTHS, _MOST_GROWTH = 2.0, 2.0
#: Days that are this far apart count as independent.
_CORRELATED_DAYS = 2


class Examples(NamedTuple):
    """Past forecasts of one column, in any one unit. Their steps begin with the last unread one."""

    #: (forecasts,): the number of the day on which each was made, in rising order.
    days: Ints
    #: (forecasts, 1 + neighbours): the compensator's predictor, then those of the quicker series. NaN is missing.
    predictors: Floats
    #: (forecasts, steps): the reading less the median, or NaN.
    errors: Floats
    #: (forecasts, steps): the width of the 80 % interval.
    widths: Floats

    def of(self, chosen: Bools) -> "Examples":
        """Return the chosen forecasts."""
        return Examples(self.days[chosen], self.predictors[chosen], self.errors[chosen], self.widths[chosen])


class Correction(NamedTuple):
    """A fitted regression of a forecast's error."""

    #: (predictors,): each one's coefficient.
    weights: Floats
    #: (predictors,): the largest size that each had in fitting. A faulty reading counts for no more than that.
    limits: Floats
    #: (neighbours,): each quicker series' share in what they contribute together.
    shares: Floats
    #: (steps - 1,): how much of the error is left in each coming step.
    fading: Floats

    @classmethod
    def fit(cls, examples: Examples) -> Self:
        predictors = np.nan_to_num(examples.predictors)
        weights = huber_ridge(predictors, examples.errors[:, 0])
        parts = np.abs(weights * predictors).sum(axis=0)[1:]
        unfaded = cls(weights, np.abs(predictors).max(axis=0), parts / (parts.sum() or 1), np.ones(1))
        shifts = unfaded._carried(examples.predictors, examples.widths)
        fading = [
            huber_ridge(shift[:, None], errors)[0]
            for shift, errors in zip(shifts.T, examples.errors.T[1:], strict=True)
        ]
        return unfaded._replace(fading=np.minimum.accumulate(fading).clip(min=0))

    def shifts(self, predictors: Floats, widths: Floats) -> Floats:
        """Return what to add to the quantiles of the coming steps, of shape (forecasts, steps - 1).

        The arguments are as in `Examples`, and may have fewer steps.
        """
        return self._carried(predictors, widths) * self.fading[: widths.shape[1] - 1]

    def _carried(self, predictors: Floats, widths: Floats) -> Floats:
        """Return the estimated error, carried into the coming steps in proportion to their intervals."""
        is_missing = np.isnan(predictors)
        # The coefficients were fitted together, so the compensator's holds only while the neighbours are heard.
        is_informed = ~is_missing[:, 0] & (is_missing[:, 1:] @ self.shares < 0.5)
        error = is_informed * (np.nan_to_num(predictors).clip(-self.limits, self.limits) @ self.weights)
        width = widths[:, :1]
        growth = np.minimum(widths[:, 1:] / np.where(width > 0, width, np.inf), _MOST_GROWTH)
        return error[:, None].clip(-_MOST_WIDTHS * width, _MOST_WIDTHS * width) * growth


class Validation(NamedTuple):
    """How a correction did against the uncorrected forecast, on days that it was not fitted on."""

    days: int
    #: The share of the median's absolute error that it took away, and the ends of the 95 % interval of that.
    gain: float
    low: float
    high: float

    @property
    def wins(self) -> bool:
        return self.low > 0 and self.gain >= LEAST_GAIN


def validate(examples: Examples) -> Validation | None:
    """Judge each week by the correction of the weeks before it. The result is None with under two weeks of days."""
    days, numbers = np.unique(examples.days, return_inverse=True)
    if len(days) < 2 * FOLD_DAYS:
        return None
    errors = examples.errors[:, 1:]
    corrected = errors.copy()
    for fold in range(1, numbers[-1] // FOLD_DAYS + 1):
        judged = numbers // FOLD_DAYS == fold
        correction = Correction.fit(examples.of(numbers // FOLD_DAYS < fold))
        corrected[judged] -= correction.shifts(examples.predictors[judged], examples.widths[judged])
    before, after = (
        np.bincount(numbers, np.nansum(np.abs(values), axis=1))[FOLD_DAYS:] for values in (errors, corrected)
    )
    gain = diebold_mariano((before - after) / (before.mean() or 1), _CORRELATED_DAYS)
    return Validation(len(before), gain.mean, gain.low, gain.high)


def choose(examples: Examples) -> tuple[Examples, Validation | None]:
    """Return the examples to fit to, and their validation. They keep their neighbours only if those add to the gain."""
    alone = examples._replace(predictors=examples.predictors[:, :1])
    without = validate(alone)
    helped = validate(examples) if examples.predictors.shape[1] > 1 else None
    if helped and without and helped.wins and helped.gain >= without.gain + LEAST_GAIN:
        return examples, helped
    return alone, without


def huber_ridge(predictors: Floats, outcomes: Floats) -> Floats:
    """Return the coefficients of a ridge regression through 0 under Huber's loss. Outcomes that are NaN are left out.

    It is solved by reweighted least squares. Unlike scikit-learn's, it estimates no scale, which the many errors of
    exactly 0 in a PV plant's nights would draw to 0.
    """
    is_known = ~np.isnan(outcomes)
    predictors, outcomes = predictors[is_known], outcomes[is_known]
    coefficients = np.zeros(predictors.shape[1])
    if not outcomes.any():
        return coefficients
    sizes, size = np.sqrt(np.mean(predictors**2, axis=0)), np.abs(outcomes).mean()
    sizes = np.where(sizes > 0, sizes, 1)
    predictors, outcomes = predictors / sizes, outcomes / size
    for _ in range(_ITERATIONS):
        weighted = predictors.T / np.maximum(np.abs(outcomes - predictors @ coefficients), _HUBER)
        coefficients = np.linalg.solve(weighted @ predictors + _RIDGE * np.eye(len(sizes)), weighted @ outcomes)
    return coefficients * size / sizes
