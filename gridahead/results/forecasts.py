"""The result of `forecast`: quantiles of each series over the horizon."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from gridahead.results.base import Files, Result
from gridcore.base.clock import time_text
from gridcore.errors import listing
from gridcore.io.writing import csv_text
from gridcore.uncertainty.forecast import Forecast


@dataclass(frozen=True, eq=False)
class Forecasts(Result):
    """Quantile forecasts, one for each checkpoint, in the series' own units."""

    forecasts: Sequence[Forecast]
    #: Short codes of the warnings, for programs to test.
    flags: tuple[str, ...] = ()
    #: Sentences on the readings that were left out.
    warnings: tuple[str, ...] = ()
    report = None

    @property
    def table(self) -> pd.DataFrame:
        """The rows of `forecast.csv`."""
        return pd.concat([forecast.table() for forecast in self.forecasts], ignore_index=True)

    @property
    def headline(self) -> str:
        series = [name for forecast in self.forecasts for name in forecast.series]
        return f"Forecast {listing(series, 3)} from {time_text(self.forecasts[0].issued[0])}"

    def files(self) -> Files:
        return {"forecast.csv": csv_text(self.table)}
