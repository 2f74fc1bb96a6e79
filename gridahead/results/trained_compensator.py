"""The result of training a delay compensator."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from forecasting.delay.compensator import Compensator
from forecasting.features.split import Split
from gridahead.display.page import Renderer
from gridahead.results.base import json_numbers
from gridahead.results.training import TrainingResult


@dataclass(frozen=True, eq=False)
class TrainedCompensator(TrainingResult):
    """A trained delay compensator, which estimates a signal's present value from late samples, with its test errors."""

    model: Compensator
    #: The name of the system or the recording that it was trained on.
    subject: str
    #: The validation loss after each epoch.
    losses: tuple[float, ...]
    #: A row for "model", "uncompensated" and any other rival. The first column is the error that the headline quotes.
    test: pd.DataFrame
    #: How `test` was measured and in which units, for the report.
    about: str
    #: Three curves from the test period, indexed by seconds, for the report's plot.
    example: pd.DataFrame
    #: None unless the periods were cut by date.
    split: Split | None = None
    #: Returns the HTML of `report.html`.
    render: Renderer = field(kw_only=True, repr=False)

    @property
    def headline(self) -> str:
        errors = self.test.iloc[:, 0]
        where = "samples" if self.model.layout.columns else "events"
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
