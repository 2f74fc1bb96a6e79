"""The few windows on which a costly model is adapted, blended and calibrated.

A small network is calibrated on 48 forecasts a day. A pretrained model takes half a second for each, so it gets about
two, with all their leads.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from forecasting.features.panel import Panel
from gridcore.base.arrays import Floats, Ints
from gridcore.base.clock import DAY, parse_zone

#: A forecast from fewer readings says little about later ones.
LEAST_CONTEXT = 3 * DAY
_MOST_DAYS = 60
_LONGEST_SPAN = 365 * DAY


class Sample(NamedTuple):
    """Windows over the whole horizon: their issue rows (windows,), sites (windows,) and leads (windows, leads)."""

    issues: Ints
    sites: Ints
    leads: Ints

    @property
    def rows(self) -> Ints:
        return self.issues[:, None] + self.leads

    def outcomes(self, panel: Panel, stop: int) -> Floats:
        """Return what happened before the row `stop`, as (windows, leads) in shares of the peak, or NaN."""
        inside = self.rows < stop
        return np.where(inside, panel.values[self.rows * inside, self.sites[:, None]], np.nan)


def _sample(panel: Panel, issues: Ints, sites: Ints) -> Sample:
    """Return those of the windows that are issued within the panel, after enough readings."""
    inside = (issues >= 0) & (issues < len(panel.times))
    issues, sites = issues[inside], sites[inside]
    if panel.layout.history:
        has_context = panel.counts[issues, sites] >= LEAST_CONTEXT / panel.layout.step
        issues, sites = issues[has_context], sites[has_context]
    return Sample(issues, sites, np.tile(np.arange(panel.layout.horizon_steps), (len(issues), 1)))


def windows_of_day(panel: Panel, day: int) -> Sample:
    """Return the windows of a day, counted in UTC from 1970. They depend on that day alone.

    Most are issued at local midnight, like those of day-ahead plans and scores, which then cost nothing more. Every
    fourth day, and any horizon below a day, takes another time, so that each lead time meets all hours.
    """
    layout, count = panel.layout, len(panel.peak)
    start = pd.Timestamp(day * DAY.value, tz="UTC")
    offset = -start.tz_convert(parse_zone(layout.zone)).utcoffset() % DAY
    if day % 4 == 0 or layout.horizon_steps * layout.step < DAY:
        offset = np.random.default_rng(abs(day)).random() * DAY
    size = max(min(count, 2), count // 4)
    sites = (day * size + np.arange(size)) % count
    return _sample(panel, np.full(size, panel.row_at((start + offset).value, ended=True)), sites)


def validation_windows(panel: Panel, first: int, stop: int) -> Sample:
    """Return the windows of up to 60 days that are issued in the rows [first, stop)."""
    ends = panel.moment(first) // DAY.value, panel.moment(stop - 1) // DAY.value
    by_day = [windows_of_day(panel, int(day)) for day in np.unique(np.linspace(*ends, _MOST_DAYS).astype(int))]
    found = Sample(*map(np.concatenate, zip(*by_day, strict=True)))
    return Sample(*(part[(found.issues >= first) & (found.issues < stop)] for part in found))


def training_windows(panel: Panel, first: int, stop: int, count: int) -> Sample:
    """Return up to `count` windows that have outcomes, spread over the last year of the rows [first, stop)."""
    first = max(first, stop - _LONGEST_SPAN // panel.layout.step)
    # Even spacing could put all of them at one time of day.
    places = (np.arange(count) + np.random.default_rng(0).random(count)) / count
    found = _sample(panel, first + (places * (stop - first)).astype(int), np.arange(count) % len(panel.peak))
    return Sample(*(part[~np.isnan(found.outcomes(panel, stop)).all(axis=1)] for part in found))
