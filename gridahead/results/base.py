"""The base class of every verb's result, and the formatting of numbers that results and reports share."""

import math
import sys
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import plotly.graph_objects as go

from gridahead.display.page import Page
from gridcore.io.writing import Content, write_files

#: The content of each output file, by its path within the output folder.
Files = dict[str, Content]
#: What a table shows for a value that is missing.
BLANK = "–"
_LONGEST_HEADLINE_IN_REPR = 240


class Result(ABC):
    """What a verb returns: its answer in a sentence, its plots, and the output files that `save` writes."""

    def __init_subclass__(cls) -> None:
        # A dataclass without a repr of its own would get one that prints every table.
        cls.__repr__ = Result.__repr__  # type: ignore[method-assign]

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {textwrap.shorten(self.headline, _LONGEST_HEADLINE_IN_REPR)}>"

    def _repr_html_(self) -> str:
        """Return what a notebook shows."""
        return self._page().summary_html()

    def plot(self, title: str | None = None) -> go.Figure:
        """Return a Plotly figure: the report's main plot, or that of the section with this title."""
        return self._page().figure(title)

    def _page(self) -> Page:
        """Return what `plot` and a notebook draw on, which is the report's content if there is a report."""
        return Page(type(self).__name__, self.headline)

    @property
    @abstractmethod
    def headline(self) -> str:
        """The answer in one sentence."""

    #: The file to look at first, if there is one.
    report: str | None = "report.html"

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


def money(amount: float, currency: str, decimals: int | None = None) -> str:
    """Format an amount like "12.30 EUR", or from 1,000 on like "1,230 EUR", unless the `decimals` are given."""
    return f"{_fixed(amount, money_decimals([amount]) if decimals is None else decimals)} {currency}".strip()


def money_decimals(amounts: Iterable[float | None]) -> int:
    """Return the decimals for amounts that stand together: 2, or none if any is 1,000 or more."""
    return 0 if max(_sizes(amounts), default=0) >= 1000 else 2


def money_column(amounts: Iterable[float | None], decimals: int | None = None) -> list[str]:
    """Format a table's column of money, all with the same decimals."""
    amounts = list(amounts)
    decimals = money_decimals(amounts) if decimals is None else decimals
    return [_fixed(amount, decimals) for amount in amounts]


def number_column(values: Iterable[float | None], digits: int = 3) -> list[str]:
    """Format a table's column, all with the decimals that give its largest value this many significant digits."""
    values = list(values)
    largest = max(_sizes(values), default=0)
    # What is smaller than this is a solver's noise.
    decimals = max(digits - 1 - math.floor(math.log10(largest)), 0) if largest > 1e-7 else 0
    return [_fixed(value, decimals) for value in values]


def mixed_column(values: Iterable[float | None]) -> list[str]:
    """Format a table's column whose values have different units, each with three significant digits or more."""
    return [number_column([value])[0] for value in values]


def percent_column(shares: Iterable[float | None]) -> list[str]:
    """Format a table's column of shares like "85 %"."""
    cells = (_fixed(None if share is None else 100 * share, 0) for share in shares)
    return [cell if cell == BLANK else f"{cell} %" for cell in cells]


def tonnes(amount: float) -> str:
    """Format a mass that is given in tonnes. Below one tonne it is shown in kg."""
    return tonnes_column([amount])[0]


def tonnes_column(amounts: Iterable[float]) -> list[str]:
    """Format a table's column of masses that are given in tonnes: all in kg, unless any is a tonne or more."""
    amounts = list(amounts)
    in_tonnes = max(_sizes(amounts), default=0) >= 1
    return [f"{_fixed(amount, 2)} t" if in_tonnes else f"{_fixed(1000 * amount, 1)} kg" for amount in amounts]


def column_table(columns: Mapping[str, Sequence[str]]) -> list[list[str]]:
    """Return a table's rows, the header first, from its cells by column. A column that is all blank is left out."""
    filled = {title: cells for title, cells in columns.items() if set(cells) != {BLANK}}
    return [list(filled), *map(list, zip(*filled.values(), strict=True))]


def text_table(rows: Sequence[Sequence[str]]) -> str:
    """Return a table's rows as lines for the terminal, with the first column on the left and the rest on the right."""
    first_width, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return "\n".join("  ".join([first.ljust(first_width), *map(str.rjust, rest, widths)]) for first, *rest in rows)


def _sizes(values: Iterable[float | None]) -> list[float]:
    return [abs(value) for value in values if value is not None and math.isfinite(value)]


def _fixed(value: float | None, decimals: int) -> str:
    if value is None or math.isnan(value):
        return BLANK
    # Adding 0 turns -0.0 into 0.0.
    return f"{round(value, decimals) + 0:,.{decimals}f}"
