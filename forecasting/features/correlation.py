"""Which sites inform each other, and for how long."""

import numpy as np
import pandas as pd

from gridcore.base.arrays import Floats
from gridcore.base.clock import DAY


def anomalies(frame: pd.DataFrame, step: pd.Timedelta) -> pd.DataFrame:
    """Return readings less the mean of the fortnight around them at that time of day, without steps of no output.

    The sun alone would make any two PV plants correlate.
    """
    usual = frame.groupby(np.arange(len(frame)) % (DAY // step)).transform(
        lambda days: days.rolling(15, center=True, min_periods=1).mean()
    )
    return (frame - usual).where(usual.abs() > 0.02 * frame.abs().max())


def lagged_correlations(values: pd.DataFrame, lags: int) -> Floats:
    """Return, of shape (lags + 1, sites, sites), how each site correlates with each other one so many steps before."""
    present = values.notna().to_numpy(dtype=float)
    centred = (values - values.mean()).fillna(0).to_numpy()
    result = []
    for lag in range(lags + 1):
        now, before = slice(lag, None), slice(len(values) - lag)
        sizes = (centred[now].T ** 2 @ present[before]) * (present[now].T @ centred[before] ** 2)
        result.append(centred[now].T @ centred[before] / np.sqrt(np.maximum(sizes, 1e-300)))
    return np.array(result)


def partial_autocorrelation(autocorrelation: Floats) -> Floats:
    """Return what each lag adds to the shorter ones, by the Yule-Walker equations."""
    lags = np.arange(len(autocorrelation))
    matrix = autocorrelation[np.abs(lags[:, None] - lags)]
    return np.array([1, *(np.linalg.lstsq(matrix[:n, :n], autocorrelation[1 : n + 1])[0][-1] for n in lags[1:])])
