"""The chance that a PV plant or wind farm which has stopped stays off, and what that does to its quantiles."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from forecasting.features.schema import AT_REST
from gridcore.base.arrays import Floats
from gridcore.base.clock import DAY

#: A plant is off once it has given nothing for so many days. No night or calm lasts that long.
_LEAST_DAYS = {"pv": 2, "wind": 3}


def days_off(values: Floats, step: pd.Timedelta, kind: str) -> Floats:
    """Return, after each row, for how many days of readings a plant has been off, or 0. `values` are in peaks."""
    idle = np.cumsum(values <= AT_REST)
    days = (idle - np.maximum.accumulate(np.where(values > AT_REST, idle, 0))) * (step / DAY)
    return np.where(days >= _LEAST_DAYS.get(kind, np.inf), days, 0)


def chance_of_staying_off(days: float) -> float:
    """Return the chance of another day off after so many: an outage is as likely to last as long again as not."""
    return days / (days + 1)


def with_chance_of_nothing(quantiles: Floats, levels: Sequence[float], chance: float) -> Floats:
    """Return the quantiles (steps, levels) of an output that is 0 with this chance, and else has the given ones."""
    given = np.array(levels)
    within = (given - chance) / (1 - chance)
    weights = np.array([np.interp(within, given, unit) for unit in np.eye(len(given))])
    return quantiles @ (weights * (within > 0)).astype(quantiles.dtype)
