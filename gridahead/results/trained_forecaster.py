"""The result of training a forecaster."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from forecasting.pipeline.forecaster import Forecaster
from forecasting.pipeline.train import Training
from forecasting.probabilistic.scores import Scores
from gridahead.display.page import Renderer
from gridahead.results.base import Files, json_numbers
from gridahead.results.training import TrainingResult
from gridcore.base.clock import duration_text
from gridcore.io.writing import csv_parts
from gridcore.series import SeriesTable


@dataclass(frozen=True, eq=False)
class Trained(TrainingResult):
    """A trained forecaster, with its scores and its forecasts for the test period.

    Errors are in percent of each series' peak in the training period.
    """

    training: Training
    #: The readings of all periods: training, validation and test. Suspect ones are gaps.
    series: SeriesTable
    #: Returns the HTML of `report.html`.
    render: Renderer = field(kw_only=True, repr=False)

    @property
    def forecaster(self) -> Forecaster:
        return self.training.forecaster

    model = forecaster

    @property
    def table(self) -> pd.DataFrame:
        """The test period's forecasts, as in `forecast.csv`."""
        return self.training.test_forecast.at(self.forecaster.levels).table()

    @property
    def headline(self) -> str:
        errors = self.training.test_scores.overall["mae"]
        if not errors["yesterday"] > 0:
            return f"On unseen days the forecast is off by {errors['model']:.2f} % of the peak on average"
        change = 100 * (errors["model"] / errors["yesterday"] - 1)
        return (
            f"On unseen days the forecast's error is {abs(change):.0f} % {'below' if change <= 0 else 'above'} "
            "that of yesterday's values"
        )

    @property
    def flags(self) -> tuple[str, ...]:
        """Short codes of the `warnings`, for programs to test."""
        return tuple(dict.fromkeys(flag for flag, _ in self.series.warnings))

    @property
    def warnings(self) -> tuple[str, ...]:
        """Sentences on the readings that were left out."""
        return tuple(self.series.warnings.values())

    @property
    def metrics(self) -> dict[str, Any]:
        training = self.training
        return {
            "unit": "percent of each series' training peak",
            "test": _as_json(training.test_scores),
            "validation": _as_json(training.validation_scores),
            **self.history(training.split, training.losses),
            **({"member_weights": json_numbers(weights)} if (weights := self.forecaster.member_weights) else {}),
            "flags": list(self.flags),
            "warnings": list(self.warnings),
        }

    @property
    def resolved_settings(self) -> dict[str, Any]:
        layout = self.forecaster.layout
        horizon = duration_text(layout.horizon_steps * layout.step)
        return super().resolved_settings | {"horizon": horizon}

    def files(self) -> Files:
        forecast = self.training.test_forecast.at(self.forecaster.levels)
        return super().files() | {"forecast.csv": csv_parts(forecast.tables())}


def _as_json(scores: Scores) -> dict[str, Any]:
    result: dict[str, Any] = {method: json_numbers(row) for method, row in scores.overall.iterrows()}
    result["model"] |= json_numbers({"coverage_80": scores.coverage})
    result["skill"] = {baseline: json_numbers(row) for baseline, row in scores.skill.iterrows()}
    result["mae_by_series"] = json_numbers(scores.by_series["model"])
    return result | {"reliability": json_numbers(scores.reliability)}
