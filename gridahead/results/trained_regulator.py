"""The result of training a secondary frequency controller."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from gridahead.display.page import Renderer
from gridahead.results.base import json_numbers
from gridahead.results.training import TrainingResult
from gridcore.dynamics import System, Trace
from rl.frequency.regulator import Regulator


@dataclass(frozen=True, eq=False)
class TrainedRegulator(TrainingResult):
    """A trained secondary frequency controller, scored on unseen events beside a tuned PI controller."""

    model: Regulator
    system: System
    #: After each epoch, the mean cost of a validation event with its frequency deviation priced in.
    objectives: tuple[float, ...]
    #: A row for each controller, with its means over the test events.
    test: pd.DataFrame
    #: The response to the first test event, by controller.
    traces: Mapping[str, Trace]
    #: Returns the HTML of `report.html`.
    render: Renderer = field(kw_only=True, repr=False)

    @property
    def headline(self) -> str:
        name = self.model.settings.name
        deviation, cost = (
            100 * (self.test.loc[name] / self.test.loc["pi"].clip(lower=1e-30) - 1)[["deviation_mhz", "cost"]]
        )
        return (
            f"Against a tuned PI, {name} has {deviation:+.1f} % mean deviation and {cost:+.1f} % cost on unseen events"
        )

    @property
    def metrics(self) -> dict[str, Any]:
        test = {name: json_numbers(row) for name, row in self.test.iterrows()}
        return {"currency": self.system.currency, "test": test, **self.history(None, self.objectives)}

    @property
    def resolved_settings(self) -> dict[str, Any]:
        return super().resolved_settings | {"data": None}
