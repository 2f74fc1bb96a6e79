"""What `train` returns."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from forecasting.features.split import Split
from forecasting.training.resume import FILE_NAME
from gridahead.results.base import Files, Result, json_numbers, writes_files
from gridcore.io.writing import json_text


class TrainingResult(Result):
    """It has a `model`, and so can stand for its checkpoint."""

    model: Any
    render: Callable[[Any], str]

    @property
    @abstractmethod
    def metrics(self) -> dict[str, Any]:
        """The content of `metrics.json`."""

    def page(self) -> str:
        """Return the HTML of `report.html`."""
        return self.render(self)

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
