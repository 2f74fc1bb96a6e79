"""The result of training a delay compensator."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from forecasting.delay.compensator import Compensator
from forecasting.features.split import Split
from gridahead.results.base import json_numbers
from gridahead.results.training import TrainingResult


@dataclass(frozen=True, eq=False)
class TrainedCompensator(TrainingResult):
    model: Compensator
    subject: str
    losses: tuple[float, ...]
    #: A row for the model and each rival. The first column is the error.
    test: pd.DataFrame
    about: str
    #: Some of the test period, by time: what was true, and what each made of it.
    example: pd.DataFrame
    split: Split | None = None
    #: Returns the HTML of `report.html`. It must be a module-level function, since results are pickled.
    render: Callable[["TrainedCompensator"], str] = field(kw_only=True, repr=False)

    @property
    def headline(self) -> str:
        errors, where = self.test.iloc[:, 0], "samples" if self.model.layout.columns else "events"
        if not errors["uncompensated"] > 0:
            return f"On unseen {where} the delay causes no error"
        share = 100 * errors["model"] / errors["uncompensated"]
        return f"On unseen {where} the compensator leaves {share:.0f} % of the delay's error"

    @property
    def metrics(self) -> dict[str, Any]:
        test = {name: json_numbers(row) for name, row in self.test.iterrows()}
        return {"delay_s": self.model.layout.delay_s, "test": test, **self.history(self.split, self.losses)}

    @property
    def resolved_settings(self) -> dict[str, Any]:
        settings = super().resolved_settings
        return settings if self.model.layout.columns else settings | {"data": None}
