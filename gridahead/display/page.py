"""The page that every report shares, and its summary in a notebook."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib.resources import files
from typing import Any

import jinja2
import plotly.graph_objects as go
from markupsafe import Markup
from plotly.offline import get_plotlyjs

from gridcore.errors import SettingsError, suggestion

#: A notebook shows no more rows of a table than this, and no more warnings.
_MOST_ROWS, _MOST_WARNINGS = 20, 5


@dataclass(frozen=True)
class Tile:
    """One key figure at the top of a report, with a label above it and a note below."""

    label: str
    value: str
    note: str = ""


@dataclass(frozen=True, eq=False)
class Section:
    """A part of a report: a title with any text, plot and table."""

    title: str
    text: str = ""
    figure: go.Figure | None = None
    #: The first row is the header.
    table: Sequence[Sequence[str]] = ()


@dataclass(frozen=True, eq=False)
class Page:
    """The content of a report."""

    subject: str
    headline: str
    tiles: Sequence[Tile] = ()
    sections: Sequence[Section] = ()
    warnings: Sequence[str] = ()
    #: The footnote on the data.
    credit: str = ""
    #: The title of the plot that stands for the page, unless it is the first.
    main_plot: str | None = None

    @property
    def figures(self) -> dict[str, go.Figure]:
        """The plots by the titles of their sections. A title that repeats gets a number."""
        figures: dict[str, go.Figure] = {}
        for section in self.sections:
            if section.figure:
                title = f"{section.title} ({len(figures) + 1})" if section.title in figures else section.title
                figures[title] = section.figure
        return figures

    def figure(self, title: str | None = None) -> go.Figure:
        """Return a copy of the plot with this title, or of the main one."""
        figures = self.figures
        if not figures:
            raise SettingsError(f"plot: {self.subject} has nothing to plot")
        if title is None:
            title = self.main_plot or next(iter(figures))
        if not isinstance(title, str) or title not in figures:
            raise SettingsError(f'plot: there is no plot "{title}"; {suggestion(str(title), figures)}')
        return go.Figure(figures[title])

    def html(self) -> str:
        """Return the whole report, as one HTML page that opens offline."""
        figures = [json.loads(section.figure.to_json()) for section in self.sections if section.figure]
        return _filled("page.html", **vars(self), figures=figures, plotly=Markup(get_plotlyjs()))

    def summary_html(self) -> str:
        """Return a few kilobytes of HTML without a script: the key figures, the warnings and the first table."""
        section = next((section for section in self.sections if section.table), None)
        return _filled("summary.html", page=self, section=section, most_rows=_MOST_ROWS, most_warnings=_MOST_WARNINGS)


@dataclass(frozen=True)
class Renderer:
    """Turns a result into the HTML of its report.

    A result holds one, since it cannot import the module that lays its report out.
    """

    #: Returns the report's content. It must be a module-level function, since results are pickled.
    page: Callable[[Any], Page]

    def __call__(self, result: Any) -> str:
        return self.page(result).html()


def _filled(template: str, **values: Any) -> str:
    """Return a template of this folder with the values in their places. All text is escaped."""
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    return environment.from_string((files(__package__) / template).read_text(encoding="utf-8")).render(values)
