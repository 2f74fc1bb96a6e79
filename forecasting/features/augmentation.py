"""Data augmentation for a forecaster's training: the same weeks in another order, with drift and shutdowns.

A network that sees a few months of a few loads learns what followed each week by heart. In a new order, it has to read
the level and the daily shape from the days before, as it must in a season that it has not met.
"""

import numpy as np

from forecasting.features.panel import Panel
from gridcore.base.arrays import Floats, Ints

#: The standard deviations of a week's displacement, in weeks, and of the logarithm of a series' gain.
_DISPLACEMENT, _DRIFT = 1.5, 0.15
#: The chance that a load begins a shutdown on any day, and the fewest and the most days that one lasts.
_SHUTDOWN_CHANCE, _SHUTDOWN_DAYS = 0.025, (2, 14)
#: Fewer weeks have too few orders.
_LEAST_WEEKS = 4
#: A network cannot learn so many readings by heart, and a second panel of them would double the memory.
_MOST_READINGS = 1_000_000


def augmented(panel: Panel, first: int, stop: int, random: np.random.Generator) -> Panel:
    """Return a panel with the whole weeks of the rows [first, stop) shuffled locally, and half the time reversed.

    A week keeps its calendar, its known inputs and its readings of all sites. Each site's readings get a gain that
    changes from week to week, and a load gets shutdowns. A panel with very few or very many readings is returned as it
    is.
    """
    layout, week = panel.layout, 7 * panel.day
    if stop - first < (_LEAST_WEEKS + 1) * week or (stop - first) * len(panel.peak) > _MOST_READINGS:
        return panel
    # The weeks begin at midnight in UTC on a random weekday, so that their seams do not always follow the same one.
    end = stop - 1 - int(random.integers(week - panel.day))
    end -= int(panel.step_of_day[end])
    count = (end - first) // week
    order = np.argsort(random.choice([-1, 1]) * np.arange(count) + random.normal(0, _DISPLACEMENT, count))
    rows = np.arange(len(panel.times))
    rows[end - count * week : end] = rows[end - count * week : end].reshape(count, week)[order].ravel()

    sources, gains = {}, {}
    knots = np.arange(0, len(rows) + week, week)
    # An outside forecast would no longer fit readings that have been changed.
    for target in () if any(known.is_forecast for known in layout.known) else layout.targets:
        gains[target.name] = np.exp(np.interp(np.arange(len(rows)), knots, random.normal(0, _DRIFT, len(knots))))
        if target.kind == "load":
            sources[target.name] = _with_shutdowns(panel, rows, first + week, stop, random)

    def read(column: str) -> Floats:
        return panel.read(column)[sources.get(column, rows)] * gains.get(column, 1)

    return Panel(layout, panel.times[rows], read)


def _with_shutdowns(panel: Panel, rows: Ints, first: int, stop: int, random: np.random.Generator) -> Ints:
    """Return the panel's `rows` with a few stretches within [first, stop) whose working days repeat the last day off.

    Works holidays are in no calendar, and too rare for a network to learn that one closed day is followed by another.
    """
    is_off, result = panel.day_off[rows], rows.copy()
    midnights = first + np.flatnonzero((panel.step_of_day + panel.shift)[rows[first:stop]] % panel.day == 0)
    for start in midnights[random.random(len(midnights)) < _SHUTDOWN_CHANCE]:
        closed = np.arange(start, min(start + panel.day * random.integers(*_SHUTDOWN_DAYS, endpoint=True), stop))
        earlier = closed.copy()
        for _ in range(6):
            earlier -= panel.day * ~is_off[earlier]
        result[closed] = rows[earlier]
    return result
