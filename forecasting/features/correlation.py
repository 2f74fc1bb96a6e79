"""Correlations between sites and over time, which show whose past readings help to forecast a site."""

import numpy as np
import pandas as pd

from gridcore.base.arrays import Floats
from gridcore.base.clock import DAY


def anomalies(frame: pd.DataFrame, step: pd.Timedelta) -> pd.DataFrame:
    """Return each reading minus the mean of the 15 days around it at that time of day.

    The daily shape is taken out because the sun alone would make any two PV plants correlate. The result is NaN where
    that mean is at most 2 % of the column's peak, as at night.
    """
    daily_shape = frame.groupby(np.arange(len(frame)) % (DAY // step)).transform(
        lambda days: days.rolling(15, center=True, min_periods=1).mean()
    )
    return (frame - daily_shape).where(daily_shape.abs() > 0.02 * frame.abs().max())


def lagged_correlations(values: pd.DataFrame, lags: int) -> Floats:
    """Return the cross-correlations of the columns, of shape (lags + 1, sites, sites). Gaps are skipped.

    Entry [k, i, j] is the correlation of site i with site j's value k steps earlier.
    """
    present = values.notna().to_numpy(dtype=float)
    centred = (values - values.mean()).fillna(0).to_numpy()
    result = []
    for lag in range(lags + 1):
        now, before = slice(lag, None), slice(len(values) - lag)
        square_sums = (centred[now].T ** 2 @ present[before]) * (present[now].T @ centred[before] ** 2)
        result.append(centred[now].T @ centred[before] / np.sqrt(np.maximum(square_sums, 1e-300)))
    return np.array(result)


def partial_autocorrelation(autocorrelation: Floats) -> Floats:
    """Return the partial autocorrelation at each lag from 0 on, by the Yule-Walker equations."""
    lags = np.arange(len(autocorrelation))
    matrix = autocorrelation[np.abs(lags[:, None] - lags)]
    return np.array([1, *(np.linalg.lstsq(matrix[:n, :n], autocorrelation[1 : n + 1])[0][-1] for n in lags[1:])])
