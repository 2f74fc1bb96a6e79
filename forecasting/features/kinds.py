"""Tells whether a series is PV, wind, a load or a price: from the user's word, a case's devices, or its shape."""

from typing import Literal

import numpy as np
import pandas as pd

from gridcore.base.clock import DAY, HOUR
from gridcore.base.words import says
from gridcore.series.source import Kind, Source

#: What a column is to the devices of a case. A renewable may be PV, wind, or something steadier such as a river.
Role = Literal["load", "renewable", "price"]

_LOAD_WORDS = frozenset(
    {"load", "loads", "demand", "consumption", "usage", "charger", "wallbox", "verbrauch", "bezug", "verbruik"}
    | {"consommation", "consumo"}
)
_PV_WORDS = frozenset({"pv", "solar", "photovoltaic", "photovoltaik", "solaire"})
_WIND_WORDS = frozenset({"wind", "eolien", "eolica"})


class CaseSource(Source):
    """The source of a table that was taken from a case, which also knows what the columns are to its devices."""

    roles: dict[str, Role] = {}  # noqa: RUF012


def kind_of(values: pd.Series, source: Source, zone: str) -> Kind:
    """Return the kind of a named series: `data.kind`, or else what its device, its name and its shape allow."""
    if source.kind:
        return source.kind
    name, values = str(values.name), values.dropna()
    role = source.roles.get(name) if isinstance(source, CaseSource) else None
    if role == "load" or role == "price":
        return role
    is_plant = role == "renewable" or says(name, _PV_WORDS | _WIND_WORDS)
    if says(name, _LOAD_WORDS) and not is_plant:
        return "load"
    if _rests_at_night(values, 0.1 if is_plant else 0.01):
        return "pv" if is_plant or _follows_the_sun(values, zone) else "load"
    return "wind" if _follows_the_wind(values, 0.005 if is_plant else 0.05) else "load"


def _rests_at_night(values: pd.Series, share: float) -> bool:
    """Return whether a series stays below a share of its peak for four hours of nearly every day."""
    peak = values.abs().max()
    hourly_high = values.abs().groupby(values.index.hour).quantile(0.95)
    return bool((hourly_high <= share * peak).sum() >= 4 and hourly_high.max() > 0.1 * peak and values.mean() > 0)


def _follows_the_sun(values: pd.Series, zone: str) -> bool:
    """Return whether a series that rests at night rises and falls gradually, once a day, and keeps no weekends."""
    times = pd.DatetimeIndex(values.index)
    by_hour = values.groupby(times.hour).mean()
    shape = by_hour.to_numpy() / by_hour.max()
    noon = np.angle((shape * np.exp(2j * np.pi * (by_hour.index.to_numpy() + 0.5) / 24)).sum()) / (2 * np.pi) * 24 % 24
    if zone != "UTC" and not 8 <= noon <= 16:
        return False
    if len(by_hour) == 24:
        shape = np.roll(shape, 12 - int(noon))
        lit = np.flatnonzero(shape > 0.05)
        is_switched = min(shape[lit[0]], shape[lit[-1]]) > 0.45
        if is_switched or len(lit) <= lit[-1] - lit[0]:
            return False
    daily = values.groupby((times.tz_localize(None) + (12 - noon) * HOUR).floor(DAY)).mean()
    by_weekday = daily.groupby(daily.index.day_of_week)
    # Clouds may darken a weekday twice by chance, but hardly three times.
    is_closed = (by_weekday.count() >= 3) & (by_weekday.quantile(0.9) < 0.25 * daily.median())
    return not is_closed.any() and (daily > 0.01 * daily.max()).mean() > 0.6


def _follows_the_wind(values: pd.Series, least_idle: float) -> bool:
    """Return whether a series wanders between a calm and its peak, whatever the hour."""
    peak = values.abs().max()
    idle = (values.abs() < 0.02 * peak).mean()
    if not least_idle < idle < 0.6 or values.min() <= -0.05 * peak:
        return False
    by_clock = values.groupby(values.index.hour).transform("mean").var() / values.var()
    part_load = values.between(0.05 * peak, 0.5 * peak).mean()
    return bool(values.autocorr() > 0.9 and by_clock < 0.3 and part_load > 0.15)
