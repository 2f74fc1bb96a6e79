"""The result of `scenarios`: weighted paths of the uncertain series."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from gridahead.display.charts import GREY, MOST_PANELS, add_line, clock, fan_chart, shown_text
from gridahead.display.page import Page, Section
from gridahead.results.base import Files, Result, column_table, mixed_column
from gridcore.base.clock import time_text
from gridcore.errors import listing
from gridcore.io.writing import csv_parts, json_text
from gridcore.series.findings import counted
from gridcore.uncertainty.scenarios import Scenarios, weighted_quantile

_MOST_PATHS_PLOTTED = 20


@dataclass(frozen=True, eq=False)
class Drawn(Result):
    """The scenarios that were drawn, or those that a reduction kept, with their probabilities."""

    #: In the series' own units.
    scenarios: Scenarios
    #: How many paths were drawn, before any reduction.
    count: int
    #: The text of each warning, by its flag and the column that it is about.
    warnings: Mapping[tuple[str, str], str]
    report = None

    @property
    def table(self) -> pd.DataFrame:
        """The rows of `scenarios.csv`."""
        return pd.concat(self.scenarios.tables(), ignore_index=True)

    @property
    def headline(self) -> str:
        paths = self.scenarios
        kept = f"Kept {len(paths):,} of" if len(paths) < self.count else "Drew"
        return (
            f"{kept} {counted(self.count, 'scenario')} of {listing(paths.series, 3)} from {time_text(paths.times[0])}"
        )

    @property
    def details(self) -> str:
        distance = self.scenarios.distance
        return f"Their Wasserstein distance from all is {distance:.4g}." if distance else ""

    @property
    def summary(self) -> dict[str, Any]:
        """The content of `summary.json`."""
        return {
            "count": self.count,
            "kept": len(self.scenarios),
            "wasserstein": self.scenarios.distance or 0.0,
            "flags": list(dict.fromkeys(flag for flag, _ in self.warnings)),
            "warnings": list(self.warnings.values()),
        }

    def files(self) -> Files:
        return {"scenarios.csv": csv_parts(self.scenarios.tables()), "summary.json": json_text(self.summary)}

    def _page(self) -> Page:
        paths = self.scenarios
        columns = {
            "Series": list(paths.series),
            "Mean": mixed_column(paths.weights @ paths.values.mean(axis=2)),
            "Lowest": mixed_column(paths.values.min(axis=(0, 2))),
            "Highest": mixed_column(paths.values.max(axis=(0, 2))),
        }
        text = f"Over all steps, in each series' unit. {self.details} {shown_text(len(paths.series))}"
        section = Section("Scenarios", text, _paths_chart(paths), column_table(columns))
        return Page("scenarios", self.headline, [], [section], list(self.warnings.values()))


def _paths_chart(paths: Scenarios) -> go.Figure:
    """Plot the likeliest paths, the likelier the darker, over the median and the 80 % interval of all."""
    values, levels = paths.values[:, :MOST_PANELS], {"low": 0.1, "median": 0.5, "high": 0.9}
    quantiles = {key: weighted_quantile(values, paths.weights, level) for key, level in levels.items()}
    fans = {
        name: pd.DataFrame({key: curves[at] for key, curves in quantiles.items()}, paths.times)
        for at, name in enumerate(paths.series[:MOST_PANELS])
    }
    figure, x = fan_chart(fans, line="median"), clock(paths.times)
    likeliest = np.argsort(-paths.weights, kind="stable")[:_MOST_PATHS_PLOTTED]
    name = "scenarios" if len(likeliest) == len(paths) else f"{len(likeliest)} of {len(paths):,} scenarios"
    for number in likeliest:
        style = {"opacity": 0.35 + 0.45 * paths.weights[number] / paths.weights.max(), "hoverinfo": "skip"}
        for row, curve in enumerate(values[number], start=1):
            add_line(figure, row, x, curve, name, GREY, line={"width": 0.8}, **style)
    return figure
