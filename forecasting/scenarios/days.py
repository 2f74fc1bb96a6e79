"""Whole days of series with their forecasts, and their clustering into types of day."""

import datetime as dt
import warnings
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy.special import ndtri

from gridcore.base.arrays import Bools, Floats, Ints
from gridcore.base.clock import DAY, wall_clock_nanoseconds
from gridcore.errors import SettingsError

_COMPONENTS = 6
_MOST_TYPES = 6
_LEAST_DAYS_PER_TYPE = 8


@dataclass(frozen=True, eq=False)
class Days:
    """Days of equal length, with the actual and the forecast values of some series. Index it with a mask of days."""

    dates: tuple[dt.date, ...]
    #: What happened and what was forecast, both of shape (days, series, steps), on the local clock.
    actual: Floats
    forecast: Floats
    #: The forecasts' spreads, as `spreads_of` gives them, of shape (days, 2, series, steps).
    spreads: Floats

    def __len__(self) -> int:
        return len(self.dates)

    def __getitem__(self, chosen: Bools) -> Self:
        dates = tuple(date for date, is_chosen in zip(self.dates, chosen, strict=True) if is_chosen)
        return type(self)(dates, self.actual[chosen], self.forecast[chosen], self.spreads[chosen])


def spreads_of(fans: Floats) -> Floats:
    """Return a forecast's standard deviation below and above its median, of shape (2, series, steps).

    `fans` (series, steps, 3) holds its quantiles 0.1, 0.5 and 0.9.
    """
    return np.moveaxis(np.diff(fans), -1, 0) / ndtri(0.9)


def clock_steps(times: pd.DatetimeIndex, step: pd.Timedelta) -> Ints:
    """Return which step of a 24-hour day each time is on the local clock."""
    return wall_clock_nanoseconds(times) % DAY.value // step.value


def on_the_clock(values: Floats, times: pd.DatetimeIndex, step: pd.Timedelta) -> Floats:
    """Return one day's values (..., times) on the steps of a 24-hour day, of shape (..., steps).

    Gaps, and an hour that summer time skips, are interpolated linearly. Of a repeated hour, the first is kept.
    """
    places, first = np.unique(clock_steps(times, step), return_index=True)
    rows = values[..., first].reshape(-1, len(first))
    filled = [np.interp(np.arange(DAY // step), places[~np.isnan(row)], row[~np.isnan(row)]) for row in rows]
    return np.reshape(filled, (*values.shape[:-1], -1))


class DayTypes:
    """Clusters days (days, series, steps) by a Gaussian mixture on their leading principal components.

    Without a `count`, the number of types is that with the best Bayesian information criterion, up to 6.
    """

    def __init__(self, days: Floats, count: int | None, seed: int) -> None:
        from sklearn.decomposition import PCA
        from sklearn.mixture import GaussianMixture

        if count and 2 * count > len(days):
            raise SettingsError(f"model.day_types: {count} are too many for {len(days)} training days")
        self._scale = days.std(axis=(0, 2))[:, None].clip(min=1e-6)
        self._axes = PCA(min(_COMPONENTS, len(days) // 4, days[0].size), svd_solver="full")
        with warnings.catch_warnings(action="ignore"):  # days that are all alike have no axes and no types
            points = self._axes.fit_transform(self._flat(days))
            counts = [count] if count else range(min(2, len(days) // _LEAST_DAYS_PER_TYPE), _MOST_TYPES + 1)
            mixtures = [
                GaussianMixture(
                    components,
                    covariance_type="diag",
                    reg_covar=0.01 * points.var() + 1e-9,
                    n_init=3,
                    random_state=seed % 2**32,
                ).fit(points)
                for components in counts
            ]
        # With only a few days of a type, a generator could do no more than copy them.
        smallest = [np.bincount(mixture.predict(points), minlength=mixture.n_components).min() for mixture in mixtures]
        usable = [mixture for mixture, size in zip(mixtures, smallest, strict=True) if size >= _LEAST_DAYS_PER_TYPE]
        self._mixture = min(usable or mixtures[:1], key=lambda mixture: mixture.bic(points))
        self._used = np.unique(self._mixture.predict(points))
        self.count = len(self._used)

    def _flat(self, days: Floats) -> Floats:
        return (days / self._scale).reshape(len(days), -1).astype(float)

    def of(self, days: Floats) -> Ints:
        """Return the type of each day, from 0 to `count` - 1."""
        return self._mixture.predict_proba(self._axes.transform(self._flat(days)))[:, self._used].argmax(axis=1)
