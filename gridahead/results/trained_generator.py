"""The result of training a generator of days."""

from dataclasses import dataclass, field
from typing import Any

from forecasting.features.split import Split
from forecasting.generators.evaluation import Judgement
from forecasting.generators.generator import DayGenerator
from gridahead.display.page import Renderer
from gridahead.results.base import json_numbers
from gridahead.results.training import TrainingResult


@dataclass(frozen=True, eq=False)
class TrainedGenerator(TrainingResult):
    """A trained generator of days, scored beside a copula and beside resampled real days."""

    model: DayGenerator
    split: Split
    #: The validation loss after each epoch.
    losses: tuple[float, ...]
    judgement: Judgement
    #: The name of the series that it was trained on.
    source_name: str
    #: Returns the HTML of `report.html`.
    render: Renderer = field(kw_only=True, repr=False)

    @property
    def headline(self) -> str:
        energy, name = self.judgement.paths["energy"], self.model.settings.name
        if not energy["copula"] > 0:
            return f"On unseen days the paths of {name} have an energy score of {energy['model']:.2f}"
        change = 100 * (energy["model"] / energy["copula"] - 1)
        verdict = "beats" if change < 0 else "does not beat"
        return (
            f"On unseen days {name} {verdict} the copula: its energy score is {abs(change):.1f} % "
            f"{'lower' if change < 0 else 'higher'}"
        )

    @property
    def details(self) -> str:
        layout, name = self.model.layout, self.model.settings.name
        if layout.validation_energy is None:
            return ""
        model, copula = layout.validation_energy
        return (
            f"On the validation days {name} has an energy score of {model:.3f} and the copula {copula:.3f}, so "
            f"schedules with these forecasters draw from {'the copula' if layout.trails_copula else name}."
        )

    @property
    def metrics(self) -> dict[str, Any]:
        judgement = self.judgement
        tables = {
            "test": judgement.held_out,
            "all_days": judgement.all_days,
            "conditioned": judgement.paths,
            "day_types": judgement.type_shares,
        }
        return {
            "unit": "percent of each series' training peak",
            **{key: {name: json_numbers(row) for name, row in table.iterrows()} for key, table in tables.items()},
            **self.history(self.split, self.losses),
        }
