"""Sorts dates by month and into weekdays and weekends, so that a new day can be made like the days around its date."""

import datetime as dt
from collections.abc import Sequence

import numpy as np

from gridcore.base.arrays import Floats, Ints

#: The weekdays and the weekends of each month are one calendar class each.
CLASSES = 24
_YEAR_DAYS = 365.25
#: The width of the bell curve by which days count towards a month.
_SEASON_DAYS = 15
#: What a weekday counts towards a weekend, and the other way round. It matters only where a type has no others.
_OTHER_DAYS_WEIGHT = 0.01


def calendar_classes(dates: Sequence[dt.date]) -> Ints:
    """Return each date's class: 0 for January's weekdays, 1 for its weekends, 2 for February's weekdays, and so on."""
    return np.array([2 * (date.month - 1) + (date.weekday() >= 5) for date in dates])


def days_of_year(dates: Sequence[dt.date]) -> Ints:
    return np.array([date.timetuple().tm_yday for date in dates])


def days_apart(first: Floats | Ints, second: Floats | Ints) -> Floats:
    """Return the days between two days of the year, across New Year if that is nearer."""
    return np.abs((first - second + _YEAR_DAYS / 2) % _YEAR_DAYS - _YEAR_DAYS / 2)


def class_weights(dates: Sequence[dt.date], *, has_weekends: bool) -> Floats:
    """Return how much each date counts towards each class, of shape (classes, dates). No weight is 0.

    A month far from all dates takes after the nearest. Without `has_weekends`, the day of the week does not matter.
    """
    months, weekends = np.divmod(np.arange(CLASSES)[:, None], 2)
    apart = days_apart((months + 0.5) * _YEAR_DAYS / 12, days_of_year(dates))
    weights = np.exp(-0.5 * ((apart - apart.min(axis=1, keepdims=True)) / _SEASON_DAYS) ** 2)
    is_other = has_weekends & (calendar_classes(dates) % 2 != weekends)
    return weights * np.where(is_other, _OTHER_DAYS_WEIGHT, 1)
