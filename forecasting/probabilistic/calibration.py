"""Conformal adjustment of a model's quantiles, by lead time, from its latest errors.

An error is scored by where the outcome fell among the quantiles, on the normal scale. The central interval that is
to hold a share of outcomes reaches out to that quantile of the scores' sizes. Recent days weigh most, so the
intervals follow the seasons, and the validation period stands in until there are any. A lasting bias moves
all quantiles.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from forecasting.features.panel import Panel
from forecasting.features.schema import Layout
from forecasting.probabilistic.quantiles import normal_scores
from gridcore.base.arrays import Floats, Ints
from gridcore.base.clock import DAY, HOUR

RECENT_DAYS = 42
_HALF_LIFE_DAYS = 10
#: The validation period weighs as much as so many fresh days.
_VALIDATION_DAYS = 3
#: A few weeks show a bias only roughly, so only this share of it is taken out.
_BIAS_SHARE = 0.6
_LEAD_EDGES_H = np.array([0.5, 1.5, 4, 12, 24, 72])
_WINDOWS, _LEADS = 48, 12
#: The sizes of the validation period's scores are kept at these shares.
_SHARES = (np.arange(200) + 0.5) / 200
_UNADJUSTED = ndtri((1 + _SHARES) / 2)

#: Gives quantiles at the knots, in shares of the peak, for issue rows, sites and leads.
Model = Callable[[Ints, Ints, Ints], Floats]


class Errors(NamedTuple):
    """A sample of the errors of one day's forecasts."""

    #: Kind and lead time together.
    groups: Ints
    scores: Floats
    #: The panel's row of each outcome.
    rows: Ints


_NO_ERRORS = Errors(np.zeros(0, dtype=int), np.zeros(0), np.zeros(0, dtype=int))


def groups_of(layout: Layout, sites: Ints, leads: Ints) -> Ints:
    kinds = list(dict.fromkeys(target.kind for target in layout.targets))
    kind = np.array([kinds.index(target.kind) for target in layout.targets])[sites]
    return kind * (len(_LEAD_EDGES_H) + 1) + np.searchsorted(_LEAD_EDGES_H, (leads + 1) * (layout.step / HOUR))


def _group_count(layout: Layout) -> int:
    return len({target.kind for target in layout.targets}) * (len(_LEAD_EDGES_H) + 1)


def errors_of_day(panel: Panel, model: Model, day: int) -> Errors:
    """Return errors of forecasts issued on a day, counted in UTC from 1970. The sample depends on that day alone."""
    layout, random = panel.layout, np.random.default_rng(abs(day))
    first, stop = panel.row_at(day * DAY.value), panel.row_at((day + 1) * DAY.value)
    issues = first + ((np.arange(_WINDOWS) + random.random(_WINDOWS)) / _WINDOWS * (stop - first)).astype(int)
    sites = random.permutation(max(_WINDOWS, len(layout.targets)))[:_WINDOWS] % len(layout.targets)
    leads = random.integers(layout.horizon_steps, size=(_WINDOWS, _LEADS))
    leads[:, : _LEADS // 3] = (layout.horizon_steps + 1) ** random.random((_WINDOWS, _LEADS // 3)) - 1
    rows = issues[:, None] + leads
    inside = rows < len(panel.values)
    actual = np.where(inside, panel.values[rows * inside, sites[:, None]], np.nan)
    # Which windows run must not depend on outcomes: a batch's size sways the rounding, and some outcomes come later.
    possible = inside & ~panel.is_night(rows * inside, sites[:, None])
    # No output is what a bound at 0 covers for free.
    needed, counts = possible.any(axis=1), possible & ~np.isnan(actual) & (actual != 0)
    if not counts.any():
        return _NO_ERRORS
    quantiles = model(issues[needed], sites[needed], (leads * inside)[needed])[counts[needed]]
    return Errors(
        groups_of(layout, sites[:, None], leads)[counts], normal_scores(quantiles, actual[counts]), rows[counts]
    )


def summarise(panel: Panel, model: Model, first: int, stop: int) -> Floats:
    """Return the sizes of scores for forecasts issued in the rows [first, stop), of shape (groups, shares)."""
    days = np.unique(np.linspace(panel.moment(first) // DAY.value, panel.moment(stop - 1) // DAY.value, 60).astype(int))
    errors = Errors(*map(np.concatenate, zip(*(errors_of_day(panel, model, int(day)) for day in days), strict=True)))
    sizes = np.tile(_UNADJUSTED, (_group_count(panel.layout), 1))
    for group in np.unique(errors.groups):
        own = np.abs(errors.scores[(errors.groups == group) & (errors.rows >= first)])
        trust = len(own) / (len(own) + 50)
        sizes[group] += trust * (np.quantile(own, _SHARES) - _UNADJUSTED) if len(own) else 0
    return sizes


class Calibrator:
    """Adjusts the forecasts on one panel. It is brought up to date at each midnight in UTC."""

    def __init__(self, panel: Panel, model: Model, validation: Floats, fitted_until: int) -> None:
        """`fitted_until` is in nanoseconds: errors from before it are too small, and are not used."""
        self._panel, self._model, self._validation = panel, model, validation
        self._first_day = -(-fitted_until // DAY.value)
        self._errors: dict[int, Errors] = {}

    def scores(self, day: int, levels: Floats) -> Floats:
        """Return the normal scores at which to read these levels on a day, of shape (groups, levels)."""
        known_until, found = self._panel.row_at(day * DAY.value, ended=True), []
        for earlier in range(max(day - RECENT_DAYS, self._first_day), day):
            if earlier not in self._errors:
                self._errors[earlier] = errors_of_day(self._panel, self._model, earlier)
            groups, scores, rows = self._errors[earlier]
            groups, scores = groups[rows < known_until], scores[rows < known_until]
            weights = 0.5 ** ((day - 1 - earlier) / _HALF_LIFE_DAYS) / np.bincount(groups)[groups].clip(min=10)
            found.append((groups, scores, weights))
        groups, scores, weights = map(np.concatenate, zip(*found, strict=True)) if found else _NO_ERRORS
        result = np.empty((len(self._validation), len(levels)))
        for group, validation in enumerate(self._validation):
            own = groups == group
            shift = _BIAS_SHARE * (weights[own] @ scores[own].clip(-1.5, 1.5)) / (weights[own].sum() + _VALIDATION_DAYS)
            sizes = np.append(np.abs(scores[own] - shift), validation)
            order = np.argsort(sizes)
            mass = np.append(weights[own], np.full(len(validation), _VALIDATION_DAYS / len(validation)))[order]
            shares = (mass.cumsum() - mass / 2) / mass.sum()
            # The far tails have too few errors to go by, so they are stretched like the widest interval that has.
            covered = np.abs(2 * levels - 1).clip(0.2, 0.95)
            stretch = np.interp(covered, shares, sizes[order]) / ndtri((1 + covered) / 2)
            result[group] = shift + stretch.clip(0.25, 4) * ndtri(levels)
        return np.maximum.accumulate(result, axis=1)
