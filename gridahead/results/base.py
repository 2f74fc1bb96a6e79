"""The base class of every verb's result, and the formatting of numbers that results and reports share."""

import math
import sys
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any, ClassVar

from gridcore.io.writing import Content, write_files

#: The content of each output file, by its path within the output folder.
Files = dict[str, Content]


class Result(ABC):
    """What a verb returns: its answer in a sentence, and the output files that `save` writes."""

    @property
    @abstractmethod
    def headline(self) -> str:
        """The answer in one sentence."""

    #: The file to look at first, if there is one.
    report: ClassVar[str | None] = "report.html"

    @property
    def details(self) -> str:
        """What the command line prints below the headline."""
        return ""

    @property
    def resolved_settings(self) -> dict[str, Any]:
        """The settings that the job chose itself, or filled in with defaults."""
        return {}

    @abstractmethod
    def files(self) -> Files:
        """Return the content of each output file, by name."""

    def save(self, out: str | Path, more: Files | None = None) -> None:
        """Write the output files into the folder `out`, together with any in `more`."""
        if writes_files():
            write_files(Path(out).expanduser(), self.files() | (more or {}))


def writes_files() -> bool:
    """Return whether this process writes output files. In distributed training, only the process of rank 0 does."""
    # Importing this module would import torch. A process that has not imported it is not training.
    distributed = sys.modules.get("forecasting.training.distributed")
    return distributed is None or distributed.rank_and_count()[0] == 0


def json_numbers(values: Any) -> dict[str, float | None]:
    """Return a mapping or a Series of numbers as plain floats, with None for NaN and infinity, which JSON lacks."""
    return {str(key): float(value) if math.isfinite(value) else None for key, value in values.items()}


def money(amount: float, currency: str) -> str:
    """Format an amount like "12.30 EUR", or from 1,000 on like "1,230 EUR"."""
    digits = 0 if abs(amount) >= 1000 else 2
    # Adding 0 turns -0.0 into 0.0.
    return f"{round(amount, digits) + 0:,.{digits}f} {currency}".strip()


def tonnes(amount: float) -> str:
    """Format a mass that is given in tonnes. Below one tonne it is shown in kg."""
    return f"{amount:,.2f} t" if abs(amount) >= 1 else f"{1000 * amount:.1f} kg"
