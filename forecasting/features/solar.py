"""The sun's elevation, and a PV plant's coordinates as inferred from the times at which its output begins and ends.

The orbit follows the Astronomical Almanac's low-precision formulas for the sun (page C24 of the 1996 edition), to first
order in the eccentricity. From 1990 to 2050, the elevation is within 0.2° of pvlib's `spa_python`, which is the solar
position algorithm of Reda and Andreas (2004). Refraction is left out.
"""

import numpy as np
import pandas as pd

from gridcore.base.arrays import Floats, Ints
from gridcore.base.clock import DAY, nanoseconds

#: The March equinox, in days since the start of 1970, and the days by which the mean sun passes that point later.
#: Their sum is 0.3 days less than the Almanac's mean longitude gives. It stays, because trained models have learnt
#: their inputs with it.
_EQUINOX_DAY, _MEAN_SUN_LAG_DAYS = 78.7, 1.9
#: The tropical year.
_YEAR_DAYS = 365.2422
#: The mean anomaly minus the mean longitude: 357.528° - 280.460° in the year 2000.
_ANOMALY_LEAD_DEG = 77.1
#: The amplitude of the equation of the centre, 1.915°, in radians. It is twice the eccentricity of the earth's orbit.
_CENTRE = 0.0334
#: The sine of the obliquity of the ecliptic, 23.439°.
_SIN_OBLIQUITY = 0.3978
#: The obliquity's part in the equation of time, tan²(23.439° / 2), in radians.
_OBLIQUITY_TERM = 0.0430
#: Output begins when the sun is about this high, in degrees.
_FIRST_LIGHT = 2.0
#: The sine of the sun's elevation below which no plant has output.
NIGHT = -0.2


def _orbit(days: Floats) -> tuple[Floats, Floats]:
    """Return the sun's declination and the equation of time, both in radians, for times in days since 1970."""
    mean_longitude = 2 * np.pi * (days - _EQUINOX_DAY - _MEAN_SUN_LAG_DAYS) / _YEAR_DAYS
    mean_anomaly = mean_longitude + np.deg2rad(_ANOMALY_LEAD_DEG)
    centre = _CENTRE * np.sin(mean_anomaly)
    longitude = mean_longitude + centre
    return np.arcsin(_SIN_OBLIQUITY * np.sin(longitude)), _OBLIQUITY_TERM * np.sin(2 * longitude) - centre


def sun_height(moments: Ints, latitude: float, longitude: float) -> Floats:
    """Return the sine of the sun's elevation, which is roughly the shape of PV output on a clear day.

    `moments` are in nanoseconds since 1970 in UTC. The coordinates are in degrees north and east.
    """
    days = moments / DAY.value
    declination, equation_of_time = _orbit(days)
    hour_angle = 2 * np.pi * (days % 1 - 0.5) + np.deg2rad(longitude) + equation_of_time
    north = np.deg2rad(latitude)
    return np.sin(north) * np.sin(declination) + np.cos(north) * np.cos(declination) * np.cos(hour_angle)


def locate_plant(output: pd.Series, step: pd.Timedelta) -> tuple[float, float] | None:
    """Return the latitude and longitude, in degrees, at which the sun rises and sets with a PV plant's output.

    The result is None if steps are longer than 2 hours, or if fewer than 3 days are clear.
    """
    output = output.dropna()
    if step > DAY / 12 or not (output > 0).any():
        return None
    moments = nanoseconds(pd.DatetimeIndex(output.index)) + step.value // 2
    # A meter may show an offset all night, or a false reading now and then. Either would pass for daylight.
    darkest = output.groupby(moments % DAY.value).quantile(0.9).min()
    output = output - max(darkest, 0)
    place = _place_of_daylight(output, step)
    if place is None:
        return None
    return _place_of_daylight(output.where(sun_height(moments, *place) >= NIGHT, 0), step) or place


def _place_of_daylight(output: pd.Series, step: pd.Timedelta) -> tuple[float, float] | None:
    days = (nanoseconds(pd.DatetimeIndex(output.index)) + step.value // 2) / DAY.value
    noon = np.angle((output.clip(lower=0).to_numpy() * np.exp(2j * np.pi * days)).sum()) / (2 * np.pi)
    is_light = output.to_numpy() > 0.004 * output.max()
    light = pd.Series(days[is_light]).groupby(np.round(days[is_light] - noon)).agg(["min", "max"])
    # Clouds shorten days and never lengthen them, so the longer ones of each week count.
    length = light["max"] - light["min"] + step / DAY / 2
    clear = length >= length.rolling(7, center=True, min_periods=1).median()
    if clear.sum() < 3:
        return None
    middle = ((light["max"] + light["min"]) / 2)[clear].to_numpy()
    length = length[clear].to_numpy()
    declination, equation_of_time = _orbit(middle)
    longitude = -np.rad2deg(np.angle(np.exp(1j * (2 * np.pi * (middle - 0.5) + equation_of_time)).sum()))
    # At the right latitude, the sun has the same height at every dawn, and that height is near `_FIRST_LIGHT`.
    latitudes = np.deg2rad(np.arange(-66, 66.1, 0.5))[:, None]
    height = np.sin(latitudes) * np.sin(declination) + np.cos(latitudes) * np.cos(declination) * np.cos(np.pi * length)
    usual = np.median(height, axis=1, keepdims=True)
    misfit = np.abs(height - usual).mean(axis=1) + 0.05 * np.abs(usual[:, 0] - np.deg2rad(_FIRST_LIGHT))
    return float(np.rad2deg(latitudes[(misfit / np.cos(latitudes[:, 0])).argmin(), 0])), float(longitude)
