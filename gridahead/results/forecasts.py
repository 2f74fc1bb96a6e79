"""The result of `forecast`: quantiles of each series over the horizon."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gridahead.display.charts import fan_chart, shown_text
from gridahead.display.page import Page, Section
from gridahead.results.base import Files, Result, column_table, mixed_column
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
    #: Sentences on the inputs that were left out, mended or missing.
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

    def _page(self) -> Page:
        # All forecasts have the same levels.
        levels = self.forecasts[0].levels
        low, high = (0.1, 0.9) if {0.1, 0.9} <= set(levels) else (min(levels), max(levels))
        middle = min(levels, key=lambda level: abs(level - 0.5))
        fans = {
            name: pd.DataFrame(
                quantiles[:, [levels.index(level) for level in (low, middle, high)]],
                pd.date_range(forecast.issued[0], periods=len(quantiles), freq=forecast.step),
                ["low", "median", "high"],
            )
            for forecast in self.forecasts
            for name, quantiles in zip(forecast.series, forecast.quantiles[0], strict=True)
        }
        figure = fan_chart(fans, f"q{low:g} to q{high:g}", f"q{middle:g}")
        means = np.array([fan.mean() for fan in fans.values()])
        columns = {f"q{level:g}": mixed_column(means[:, at]) for at, level in enumerate((low, middle, high))}
        table = column_table({"Series": list(fans), "Steps": [str(len(fan)) for fan in fans.values()]} | columns)
        text = f"Means over the horizon, in each series' unit. {shown_text(len(fans))}"
        return Page("forecast", self.headline, [], [Section("Forecasts", text, figure, table)], self.warnings)
