"""What `train` returns."""

import datetime as dt
import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import pandas as pd
from pydantic import field_validator

from forecasting.features.split import Split
from forecasting.pipeline.forecaster import Forecaster
from forecasting.pipeline.train import Training
from forecasting.probabilistic.scores import Scores
from forecasting.training.resume import FILE_NAME
from gridahead.results.base import Files, Result, json_numbers, writes_files
from gridcore.base.accelerators import torch_device
from gridcore.base.clock import duration_text, parse_duration
from gridcore.base.settings import Count, Settings
from gridcore.io.writing import csv_parts, json_text
from gridcore.series import SeriesTable
from rl.common.hardware import Hardware


class TrainerSettings(Settings):
    """Those of the `trainer.*` keys that apply to reinforcement learning."""

    max_epochs: Count = 30
    patience: Count = 30
    #: Seconds, counted from the start of the job.
    max_time: float = math.inf
    #: "auto" is the CPU here, since the networks are small and the environment runs there.
    accelerator: str = "auto"
    precision: Literal[32, "32", "32-true", "bf16", "bf16-mixed"] = 32
    devices: Literal[1, "auto"] = 1
    enable_progress_bar: bool = True
    logger: Any = None

    @property
    def hardware(self) -> Hardware:
        return Hardware(
            "cpu" if self.accelerator == "auto" else torch_device(self.accelerator), "bf16" in str(self.precision)
        )

    @field_validator("max_time", mode="before")
    @classmethod
    def _in_seconds(cls, value: Any) -> float:
        """Take a duration like 10min, or one of Lightning's forms."""
        if isinstance(value, str) and value.count(":") == 3:
            value = dict(zip(("days", "hours", "minutes", "seconds"), map(float, value.split(":")), strict=True))
        try:
            return (dt.timedelta(**value) if isinstance(value, Mapping) else parse_duration(value)).total_seconds()
        except TypeError:
            raise ValueError("must be a duration like 10min") from None


class TrainingResult(Result):
    """It has a `model`, and so can stand for its checkpoint."""

    model: Any

    @property
    @abstractmethod
    def metrics(self) -> dict[str, Any]:
        """The content of `metrics.json`."""

    @abstractmethod
    def page(self) -> str:
        """Return the report."""

    @property
    def resolved_settings(self) -> dict[str, Any]:
        return {"model": self.model.settings.model_dump(mode="json")}

    def files(self) -> Files:
        return {
            "model.ckpt": self.model.to_bytes(),
            "metrics.json": json_text(self.metrics),
            "report.html": self.page(),
        }

    @staticmethod
    def history(split: Split | None, losses: Sequence[float]) -> dict[str, Any]:
        return {
            **({"split": {name: moment.isoformat() for name, moment in vars(split).items()}} if split else {}),
            "epochs": len(losses),
            "validation_loss": list(json_numbers(dict(enumerate(losses))).values()),
        }

    def save(self, out: str | Path, more: Files | None = None) -> None:
        super().save(out, more)
        if writes_files():
            (Path(out).expanduser() / FILE_NAME).unlink(missing_ok=True)


@dataclass(frozen=True, eq=False)
class Trained(TrainingResult):
    training: Training
    series: SeriesTable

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
    def metrics(self) -> dict[str, Any]:
        training = self.training
        return {
            "unit": "percent of each series' training peak",
            "test": _as_json(training.test_scores),
            "validation": _as_json(training.validation_scores),
            **self.history(training.split, training.losses),
        }

    @property
    def resolved_settings(self) -> dict[str, Any]:
        layout = self.forecaster.layout
        horizon = duration_text(layout.horizon_steps * layout.step)
        return super().resolved_settings | {"horizon": horizon}

    def page(self) -> str:
        from gridahead.report.forecasts import training_page

        return training_page(self)

    def files(self) -> Files:
        forecast = self.training.test_forecast.at(self.forecaster.levels)
        return super().files() | {"forecast.csv": csv_parts(forecast.tables())}


def _as_json(scores: Scores) -> dict[str, Any]:
    result: dict[str, Any] = {method: json_numbers(row) for method, row in scores.overall.iterrows()}
    result["model"] |= json_numbers({"coverage_80": scores.coverage})
    result["skill"] = {baseline: json_numbers(row) for baseline, row in scores.skill.iterrows()}
    result["mae_by_series"] = json_numbers(scores.by_series["model"])
    return result | {"reliability": json_numbers(scores.reliability)}
