"""Conformal calibration of a model's quantiles from its latest errors, by kind of series and lead time.

An outcome's score is where it fell among the forecast's quantiles, on the standard normal scale. The central interval
that is to hold, say, 80 % of outcomes is stretched to the size that 80 % of the absolute scores stayed within. Recent
days weigh most, so the intervals follow the seasons, and the validation period stands in until there are any. A lasting
bias moves all quantiles.

A series that often rests, such as a charger, errs differently on the two sides: it is 0, or far above. So each of its
levels is read where that share of the signed scores stayed below.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from forecasting.features.panel import Panel
from forecasting.features.schema import AT_REST, Layout
from forecasting.probabilistic.quantiles import KNOTS, normal_scores
from gridcore.base.arrays import Bools, Floats, Ints
from gridcore.base.clock import DAY, HOUR

#: The errors of this many past days are used.
RECENT_DAYS = 42
_HALF_LIFE_DAYS = 10
#: The validation period weighs as much as so many fresh days.
_VALIDATION_DAYS = 3
#: A few weeks show a bias only roughly, so only this share of it is taken out.
_BIAS_SHARE = 0.6
#: Lead times are calibrated in the ranges between these edges.
_LEAD_EDGES_H = np.array([0.5, 1.5, 4, 12, 24, 72])
#: How many forecasts are sampled from each day, and how many leads from each forecast.
_WINDOWS, _LEADS = 48, 12
#: The validation period's absolute scores are stored as their quantiles at these levels.
_SHARES = (np.arange(200) + 0.5) / 200
#: Those quantiles for a model that needs no adjustment.
_UNADJUSTED = ndtri((1 + _SHARES) / 2)
#: A quantile below this share of the peak forecasts rest. With its 0.9 below the second share, nothing else is likely.
_FORECASTS_REST, _SURELY_RESTS = 0.01, 0.05

#: Takes issue rows (windows,), sites (windows,) and leads (windows, leads). Returns the quantiles at the levels
#: `KNOTS`, of shape (windows, leads, knots), in shares of the peak.
Model = Callable[[Ints, Ints, Ints], Floats]


class Errors(NamedTuple):
    """A sample of the errors of one day's forecasts."""

    #: The calibration group of each outcome, as `groups_of` numbers them.
    groups: Ints
    #: Where each outcome fell among its quantiles, as a standard normal value.
    scores: Floats
    #: The panel's row of each outcome.
    rows: Ints


_NO_ERRORS = Errors(np.zeros(0, dtype=int), np.zeros(0), np.zeros(0, dtype=int))


def groups_of(layout: Layout, sites: Ints, leads: Ints) -> Ints:
    """Return the calibration group of sites and leads. Each kind of series has one for each range of lead time."""
    kinds = _kinds(layout)
    kind = np.array([kinds.index((target.kind, target.often_rests)) for target in layout.targets])[sites]
    return kind * (len(_LEAD_EDGES_H) + 1) + np.searchsorted(_LEAD_EDGES_H, (leads + 1) * (layout.step / HOUR))


def _kinds(layout: Layout) -> list[tuple[str, bool]]:
    """Return the kinds of series, among which those that often rest count apart."""
    return list(dict.fromkeys((target.kind, target.often_rests) for target in layout.targets))


def _signed_groups(layout: Layout) -> Bools:
    """Return, for each group, whether it is calibrated by its signed scores."""
    return np.repeat([often_rests for _, often_rests in _kinds(layout)], len(_LEAD_EDGES_H) + 1)


def errors_of_day(panel: Panel, model: Model, day: int) -> Errors:
    """Return errors of forecasts issued on a day, counted in UTC from 1970. The sample depends on that day alone."""
    layout = panel.layout
    random = np.random.default_rng(abs(day))
    first, stop = panel.row_at(day * DAY.value), panel.row_at((day + 1) * DAY.value)
    issues = first + ((np.arange(_WINDOWS) + random.random(_WINDOWS)) / _WINDOWS * (stop - first)).astype(int)
    sites = random.permutation(max(_WINDOWS, len(layout.targets)))[:_WINDOWS] % len(layout.targets)
    leads = random.integers(layout.horizon_steps, size=(_WINDOWS, _LEADS))
    # A third of the leads are drawn log-uniformly, so that the short lead times get enough errors.
    leads[:, : _LEADS // 3] = (layout.horizon_steps + 1) ** random.random((_WINDOWS, _LEADS // 3)) - 1
    rows = issues[:, None] + leads
    inside = rows < len(panel.values)
    actual = np.where(inside, panel.values[rows * inside, sites[:, None]], np.nan)
    # Which windows run must not depend on outcomes: a batch's size sways the rounding, and some outcomes come later.
    possible = inside & ~panel.is_night(rows * inside, sites[:, None])
    needed = possible.any(axis=1)
    # Outcomes of 0 are left out, because the lower bound of 0 covers them however narrow the interval is. That will
    # not do for a series that often rests: its other outcomes are the high ones, and would pull all quantiles up.
    often_rests = np.array([target.often_rests for target in layout.targets])[sites, None]
    is_scored = possible & ~np.isnan(actual) & ((actual != 0) | often_rests)
    if not is_scored.any():
        return _NO_ERRORS
    quantiles = model(issues[needed], sites[needed], (leads * inside)[needed])[is_scored[needed]]
    rests = (often_rests & (np.abs(actual) <= AT_REST))[is_scored]
    scores = normal_scores(quantiles, np.where(rests, _FORECASTS_REST, actual[is_scored]))
    # Rest ties with all the quantiles that forecast it, so it takes a random place among them.
    among_ties = ndtri((ndtr(scores) * random.random(actual.shape)[is_scored]).clip(1e-6))
    scores = np.where(rests, np.minimum(among_ties, scores), scores)
    # The hours in which it never runs would drown the errors of the others.
    kept = ~(rests & (quantiles[:, KNOTS.index(0.9)] < _SURELY_RESTS))
    return Errors(groups_of(layout, sites[:, None], leads)[is_scored][kept], scores[kept], rows[is_scored][kept])


def summarise(panel: Panel, model: Model, first: int, stop: int) -> Floats:
    """Return quantiles of the absolute scores of forecasts for the rows [first, stop), of shape (groups, 200).

    A group with few errors stays near the values of a model that needs no adjustment. The scores of series that often
    rest keep their signs.
    """
    days = np.unique(np.linspace(panel.moment(first) // DAY.value, panel.moment(stop - 1) // DAY.value, 60).astype(int))
    by_day = [errors_of_day(panel, model, int(day)) for day in days]
    errors = Errors(*map(np.concatenate, zip(*by_day, strict=True)))
    is_signed = _signed_groups(panel.layout)
    sizes = np.where(is_signed[:, None], ndtri(_SHARES), _UNADJUSTED)
    for group in np.unique(errors.groups):
        observed = errors.scores[(errors.groups == group) & (errors.rows >= first)]
        if len(observed):
            trust = len(observed) / (len(observed) + 50)
            sizes[group] += trust * (
                np.quantile(observed if is_signed[group] else np.abs(observed), _SHARES) - sizes[group]
            )
    return sizes


class Calibrator:
    """Calibrates the forecasts on one panel, from the errors that were known at the last midnight in UTC."""

    def __init__(self, panel: Panel, model: Model, validation: Floats, fitted_until: int) -> None:
        """`validation` is what `summarise` returned for the validation period.

        `fitted_until` is the end of the data that the model has learnt, in nanoseconds. Errors from before it are too
        small, and are not used.
        """
        self._panel, self._model, self._validation = panel, model, validation
        self._first_day = -(-fitted_until // DAY.value)
        self._is_signed = _signed_groups(panel.layout)
        self._errors: dict[int, Errors] = {}

    def scores(self, day: int, levels: Floats) -> Floats:
        """Return the normal scores at which to read the model's quantiles for these levels, as (groups, levels).

        `day` is counted in UTC from 1970.
        """
        known_until = self._panel.row_at(day * DAY.value, ended=True)
        found = []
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
            group_scores, group_weights = scores[groups == group], weights[groups == group]
            if self._is_signed[group]:
                inner = levels.clip(0.025, 0.975)
                found_at = _pooled_quantiles(group_scores, group_weights, validation, inner)
                result[group] = found_at + ndtri(levels) - ndtri(inner)
                continue
            total_weight = group_weights.sum() + _VALIDATION_DAYS
            shift = _BIAS_SHARE * (group_weights @ group_scores.clip(-1.5, 1.5)) / total_weight
            # The far tails have too few errors to go by, so they are stretched like the widest interval that has.
            covered = np.abs(2 * levels - 1).clip(0.2, 0.95)
            sizes = _pooled_quantiles(np.abs(group_scores - shift), group_weights, validation, covered)
            stretch = sizes / ndtri((1 + covered) / 2)
            result[group] = shift + stretch.clip(0.25, 4) * ndtri(levels)
        return np.maximum.accumulate(result, axis=1)


def _pooled_quantiles(recent: Floats, weights: Floats, validation: Floats, levels: Floats) -> Floats:
    """Return quantiles of the recent scores, whose weights are in days, together with the validation period's."""
    scores = np.append(recent, validation)
    order = np.argsort(scores)
    mass = np.append(weights, np.full(len(validation), _VALIDATION_DAYS / len(validation)))[order]
    return np.interp(levels, (mass.cumsum() - mass / 2) / mass.sum(), scores[order])
