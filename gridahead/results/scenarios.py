"""The result of `scenarios`: weighted paths of the uncertain series."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from gridahead.results.base import Files, Result
from gridcore.base.clock import (
    time_text,
)
from gridcore.errors import listing
from gridcore.io.writing import csv_parts, json_text
from gridcore.series.findings import counted
from gridcore.uncertainty.scenarios import Scenarios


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
