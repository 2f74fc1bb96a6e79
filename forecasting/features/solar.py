"""The height of the sun, and a plant's coordinates from its own dawns and dusks."""

import numpy as np
import pandas as pd

from gridcore.base.arrays import Floats, Ints
from gridcore.base.clock import DAY, nanoseconds

_EQUINOX_DAY = 78.7  # of 1970
_YEAR_DAYS = 365.2422
#: Output begins when the sun is about this high, in degrees.
_FIRST_LIGHT = 2.0


def _orbit(days: Floats) -> tuple[Floats, Floats]:
    """Return the sun's declination, and how far its hour angle runs ahead of the mean, in radians."""
    mean = 2 * np.pi * (days - _EQUINOX_DAY - 1.9) / _YEAR_DAYS
    anomaly = mean + np.deg2rad(77.1)
    longitude = mean + 0.0334 * np.sin(anomaly)
    return np.arcsin(0.3978 * np.sin(longitude)), 0.0430 * np.sin(2 * longitude) - 0.0334 * np.sin(anomaly)


def sun_height(moments: Ints, latitude: float, longitude: float) -> Floats:
    """Return the sine of the sun's elevation, which is the shape of a clear day. Moments are in nanoseconds."""
    days = moments / DAY.value
    declination, ahead = _orbit(days)
    hour_angle = 2 * np.pi * (days % 1 - 0.5) + np.deg2rad(longitude) + ahead
    north = np.deg2rad(latitude)
    return np.sin(north) * np.sin(declination) + np.cos(north) * np.cos(declination) * np.cos(hour_angle)


def locate_plant(output: pd.Series, step: pd.Timedelta) -> tuple[float, float] | None:
    """Return the latitude and longitude at which the sun rises and sets with a plant's output, if that shows."""
    output = output.dropna()
    if step > DAY / 12 or not (output > 0).any():
        return None
    days = (nanoseconds(pd.DatetimeIndex(output.index)) + step.value // 2) / DAY.value
    noon = np.angle((output.clip(lower=0).to_numpy() * np.exp(2j * np.pi * days)).sum()) / (2 * np.pi)
    is_light = output.to_numpy() > 0.004 * output.max()
    light = pd.Series(days[is_light]).groupby(np.round(days[is_light] - noon)).agg(["min", "max"])
    # Clouds shorten days and never lengthen them, so the longer ones of each week count.
    length = light["max"] - light["min"] + step / DAY / 2
    clear = length >= length.rolling(7, center=True, min_periods=1).median()
    if clear.sum() < 3:
        return None
    middle, length = ((light["max"] + light["min"]) / 2)[clear].to_numpy(), length[clear].to_numpy()
    declination, ahead = _orbit(middle)
    longitude = -np.rad2deg(np.angle(np.exp(1j * (2 * np.pi * (middle - 0.5) + ahead)).sum()))
    latitudes = np.deg2rad(np.arange(-66, 66.1, 0.5))[:, None]
    height = np.sin(latitudes) * np.sin(declination) + np.cos(latitudes) * np.cos(declination) * np.cos(np.pi * length)
    usual = np.median(height, axis=1, keepdims=True)
    misfit = np.abs(height - usual).mean(axis=1) + 0.05 * np.abs(usual[:, 0] - np.deg2rad(_FIRST_LIGHT))
    return float(np.rad2deg(latitudes[(misfit / np.cos(latitudes[:, 0])).argmin(), 0])), float(longitude)
