"""Forecasts that were made outside gridahead, and which of them is the latest at a given time."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Self

import numpy as np
import pandas as pd

from gridcore.base.arrays import Bools, Floats, Ints
from gridcore.base.clock import nanoseconds


def at_levels(quantiles: Floats, levels: Sequence[float], wanted: Sequence[float]) -> Floats:
    """Return quantiles (..., wanted) from those (..., levels) at rising levels. A single level stands for all.

    They lie on straight lines over the levels' normal scores, which go on beyond the outer levels. So two quantiles of
    a normal distribution give all its others.
    """
    if len(levels) == 1:
        return quantiles.repeat(len(wanted), axis=-1)
    given, asked = (np.array([NormalDist().inv_cdf(level) for level in group]) for group in (levels, wanted))
    nearest = (np.searchsorted(given, asked, side="right") - 1).clip(min=0)
    segment = nearest.clip(max=len(given) - 2)
    slopes = (np.diff(quantiles, axis=-1) / np.diff(given))[..., segment]
    return quantiles[..., nearest] + slopes * (asked - given[nearest])


@dataclass(frozen=True, eq=False)
class Issues:
    """Every issue of one series' forecast, in the unit of the case's column, with energy as power.

    Times are in nanoseconds since 1970 UTC. A row holds what one issue says about one interval.
    """

    #: The distinct times of issue, in rising order.
    issued: Ints
    #: Whether those times were inferred from the last reading, so that a measurement delay adds to them.
    follows_readings: bool
    #: The start of interval 0, and the length of each interval.
    origin: int
    step: int
    #: For each row in rising order: its interval's number times the number of issues, plus its issue's number.
    keys: Ints
    #: The probabilities of the quantiles, in rising order. 0.5 is among them.
    levels: tuple[float, ...]
    #: Of shape (rows, levels). A point forecast has the same value at all levels.
    quantiles: Floats
    is_point: Bools

    def latest(self, now: Ints | int, starts: Ints, step: int) -> tuple[Floats, Bools]:
        """Return the quantiles (..., levels) of the steps that begin at `starts`, and which are of a point forecast.

        Each interval takes the latest issue that covers it, among those issued by `now`. Finer intervals are averaged,
        and coarser ones held. A step that is not wholly covered is NaN. `now` is broadcast against `starts`.
        """
        piece = math.gcd(self.step, step, int(starts.flat[0]) - self.origin)
        intervals = (starts[..., None] + np.arange(0, step, piece) - self.origin) // self.step
        issues_so_far = np.searchsorted(self.issued, now, side="right")[..., None]
        first_keys = intervals * len(self.issued)
        rows = np.searchsorted(self.keys, first_keys + issues_so_far) - 1
        is_covered = ((rows >= 0) & (self.keys[rows] >= first_keys)).all(axis=-1)
        quantiles = np.where(is_covered[..., None], self.quantiles[rows].mean(axis=-2), np.nan)
        return quantiles, is_covered & self.is_point[rows].all(axis=-1)


@dataclass(frozen=True, eq=False)
class OutsideForecast:
    """A user's forecasts for some of a case's columns."""

    #: What messages call it, such as its file.
    name: str
    columns: Mapping[str, Issues]
    #: What the reader assumed, repaired or left out.
    notes: tuple[str, ...]
    #: What could make a result wrong, by flag and column.
    warnings: Mapping[tuple[str, str], str]

    def covers(self, now: pd.Timestamp, times: pd.DatetimeIndex, step: pd.Timedelta) -> Bools:
        """Return for which of the steps `times` every column has a forecast that was issued by `now`."""
        found = [issues.latest(now.value, nanoseconds(times), step.value)[0] for issues in self.columns.values()]
        return np.isfinite(np.hstack(found).sum(axis=1))

    def for_call(self, step_start: pd.Timestamp, now: pd.Timestamp) -> Self:
        """Return the forecast for a call at `now`, which decides as of its step's start but has all issues up to `now`.

        Inferred times of issue stay, since they are bound to the readings, which count as of the step's start too.
        """
        columns = dict(self.columns)
        for column, issues in self.columns.items():
            if not issues.follows_readings:
                is_in_step = (issues.issued > step_start.value) & (issues.issued <= now.value)
                columns[column] = replace(issues, issued=np.where(is_in_step, step_start.value, issues.issued))
        return replace(self, columns=columns)
