"""How good the day-ahead forecasts were that a run of a backtest planned on."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

_LEVELS = {"low": 0.1, "median": 0.5, "high": 0.9}


def pinball_losses(fans: Mapping[str, pd.DataFrame]) -> dict[str, float]:
    """Return each series' mean pinball loss at the levels 0.1, 0.5 and 0.9, in percent of its peak in those steps.

    `fans` have the columns `low`, `median`, `high` and `actual`. A series that is 0 or missing throughout has no loss.
    """
    losses, levels = {}, np.array(list(_LEVELS.values()))
    for name, fan in fans.items():
        measured = fan.dropna()
        if (peak := measured["actual"].abs().max()) > 0:
            errors = measured[["actual"]].to_numpy() - measured[list(_LEVELS)].to_numpy()
            losses[name] = float(100 * np.maximum(levels * errors, (levels - 1) * errors).mean() / peak)
    return losses
