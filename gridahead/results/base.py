"""What every job returns."""

import math
import sys
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any, ClassVar

from gridcore.io.writing import Content, write_files

Files = dict[str, Content]


class Result(ABC):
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
        """Write the output files into a folder, and any more with them."""
        if writes_files():
            write_files(Path(out).expanduser(), self.files() | (more or {}))


def writes_files() -> bool:
    """Return whether this process does. Of those that train together, only the first does."""
    distributed = sys.modules.get("forecasting.training.distributed")
    return distributed is None or distributed.rank_and_count()[0] == 0


def json_numbers(values: Any) -> dict[str, float | None]:
    """Return a mapping or a Series of numbers with null for those that JSON does not have."""
    return {str(key): float(value) if math.isfinite(value) else None for key, value in values.items()}


def money(amount: float, currency: str) -> str:
    digits = 0 if abs(amount) >= 1000 else 2
    return f"{round(amount, digits) + 0:,.{digits}f} {currency}".strip()


def tonnes(amount: float) -> str:
    return f"{amount:,.2f} t" if abs(amount) >= 1 else f"{1000 * amount:.1f} kg"
