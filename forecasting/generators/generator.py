"""A trained generator of whole days, and its checkpoint."""

import datetime as dt
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import torch

from forecasting.features.schema import Columns
from forecasting.generators.frame import Basis, Frame
from forecasting.generators.seasons import CLASSES, calendar_classes
from forecasting.generators.settings import GeneratorSettings
from forecasting.generators.timegan import TimeGan
from forecasting.generators.timevae import TimeVae
from gridcore.base.arrays import Floats
from gridcore.base.clock import DAY, duration_text
from gridcore.errors import listing
from gridcore.io.checkpoint import checkpoint_bytes

Network = TimeGan | TimeVae
_DAYS_AT_ONCE = 500


class DayLayout(Columns):
    """The series that a generator makes, and where their forecasts came from in training."""

    #: The targets whose forecasts came from forecasters in training.
    forecast: tuple[str, ...]
    #: For other targets, the known column that forecasts each. The rest were forecast by yesterday's values.
    known: dict[str, str]
    #: The days of the year that training saw, from 1. Older checkpoints have none, and know no seasons.
    days_seen: tuple[int, ...] = ()
    #: Whether it learnt errors in units of each forecast's spread. Older checkpoints saw only the median.
    uses_spreads: bool = False
    #: The energy score of its paths and of the copula's on the validation days, if it was trained with forecasters.
    validation_energy: tuple[float, float] | None = None

    @property
    def trails_copula(self) -> bool:
        """Whether the copula's paths scored better on the validation days."""
        return self.validation_energy is not None and self.validation_energy[0] > self.validation_energy[1]

    @property
    def classes(self) -> int:
        """The number of calendar classes that new days are told apart by."""
        return CLASSES if self.days_seen else 1

    @property
    def known_names(self) -> tuple[str, ...]:
        return tuple(self.known.values())

    @property
    def peaks(self) -> Floats:
        """Each target's peak in training, of shape (targets, 1)."""
        return np.array([[target.peak] for target in self.targets])


def new_network(settings: GeneratorSettings, layout: DayLayout, types: int) -> Network:
    """Return an untrained network for the layout's targets and this number of day types."""
    frame = Frame(layout.targets, DAY // layout.step, types, layout.classes)
    architecture = TimeGan if settings.name == "timegan" else TimeVae
    return architecture(frame, settings.hidden)


@dataclass(frozen=True, eq=False)
class DayGenerator:
    """A trained TimeGAN or TimeVAE, which draws random days: new ones, or ones that may follow a forecast.

    Its days have the shape (days, targets, steps), run by the local clock, and are in the units of training.
    """

    kind: ClassVar[str] = "generator"

    layout: DayLayout
    settings: GeneratorSettings
    network: Network
    #: From the start of the training period to the end of the validation period.
    fitted: tuple[pd.Timestamp, pd.Timestamp]
    #: The `data.*` keys that its series were read with.
    source: Mapping[str, Any]

    def __repr__(self) -> str:
        return (
            f"<DayGenerator: {self.settings.name} for {listing(self.layout.target_names, 3)} at steps of "
            f"{duration_text(self.layout.step)}, fitted up to {self.fitted[1].date()}>"
        )

    @classmethod
    def from_checkpoint(cls, content: Mapping[str, Any]) -> Self:
        layout, settings = DayLayout(**content["layout"]), GeneratorSettings(**content["settings"])
        with torch.random.fork_rng(devices=[]):
            network = new_network(settings, layout, len(content["weights"]["frame.shares"]) // layout.classes)
        network.load_state_dict(content["weights"])
        first, last = map(pd.Timestamp, content["fitted"])
        return cls(layout, settings, network.eval(), (first, last), dict(content["source"]))

    def to_bytes(self) -> bytes:
        """Return the content of its checkpoint file."""
        content = {
            "layout": self.layout.model_dump(mode="json"),
            "settings": self.settings.model_dump(mode="json"),
            "weights": dict(self.network.state_dict()),
            "fitted": [moment.isoformat() for moment in self.fitted],
            "source": dict(self.source),
        }
        return checkpoint_bytes(self.kind, content)

    def new_days(self, count: int, random: np.random.Generator, date: dt.date | None = None) -> Floats:
        """Return days like all those of training, or like those of the date's season and part of the week."""
        frame = self.network.frame
        first, shares = 0, frame.shares.numpy()
        if date and self.layout.days_seen:
            first = calendar_classes([date])[0] * frame.types
            shares = shares[first : first + frame.types] / shares[first : first + frame.types].sum()
        groups = first + np.searchsorted(shares.cumsum()[:-1], (random.permutation(count) + random.random()) / count)
        return self._run(frame.new_days(torch.from_numpy(groups)), random)

    def following(
        self, forecast: Floats, count: int, random: np.random.Generator, spreads: Floats | None = None
    ) -> Floats:
        """Return days that may follow a forecast of shape (targets, steps).

        `spreads` (2, targets, steps) holds the forecast's standard deviation below and above its median.
        """
        if spreads is None or not self.layout.uses_spreads:
            spreads = np.zeros((2, *forecast.shape))
        scaled = (torch.tensor(part / self.layout.peaks, dtype=torch.float32) for part in (forecast, spreads))
        return self._run(self.network.frame.following(*(part.expand(count, *part.shape) for part in scaled)), random)

    def _run(self, basis: Basis, random: np.random.Generator) -> Floats:
        with torch.inference_mode(), torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(int(random.integers(2**63)))
            parts = zip(*(field.split(_DAYS_AT_ONCE) for field in basis), strict=True)
            return torch.cat([self.network(Basis(*part)) for part in parts]).numpy() * self.layout.peaks
