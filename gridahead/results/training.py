"""The base class of the results of `train`."""

import logging
from abc import abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from forecasting.features.split import Split
from gridahead.display.page import Page, Renderer
from gridahead.results.base import Files, Result, json_numbers, writes_files
from gridcore.io.writing import json_text
from gridcore.training.progress import FINISHED, UNFINISHED

log = logging.getLogger("gridahead")


class TrainingResult(Result):
    """A trained model with its scores on unseen data. Any verb takes it in place of its checkpoint's path."""

    model: Any
    #: Returns the HTML of `report.html`, given this result.
    render: Renderer

    @property
    @abstractmethod
    def metrics(self) -> dict[str, Any]:
        """The content of `metrics.json`."""

    def page(self) -> str:
        """Return the HTML of `report.html`."""
        return self.render(self)

    def _page(self) -> Page:
        return self.render.page(self)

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
        """Return the entries of `metrics.json` on the training itself: its periods, and each epoch's loss."""
        return {
            **({"split": {name: moment.isoformat() for name, moment in vars(split).items()}} if split else {}),
            "epochs": len(losses),
            "validation_loss": list(json_numbers(dict(enumerate(losses))).values()),
        }

    def save(self, out: str | Path, more: Files | None = None) -> None:
        """Write the output files, and mark the training's progress in that folder as finished."""
        folder = Path(out).expanduser()
        model, progress = folder / "model.ckpt", folder / UNFINISHED
        # A training that kept its progress here gave this warning when it began.
        if writes_files() and model.is_file() and not progress.exists() and model.read_bytes() != self.model.to_bytes():
            log.warning("replacing the finished model %s", model)
        super().save(out, more)
        if writes_files() and progress.exists():
            progress.replace(folder / FINISHED)
