"""The page that every report shares."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.resources import files

import jinja2
import plotly.graph_objects as go
from markupsafe import Markup
from plotly.offline import get_plotlyjs

from gridcore.cases.case import Case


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


def render(
    subject: str,
    headline: str,
    tiles: Sequence[Tile],
    sections: Sequence[Section],
    warnings: Sequence[str] = (),
    credit: str = "",
) -> str:
    """Return a report as one HTML page that opens offline. `credit` is its footnote on the data."""
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    template = environment.from_string((files(__package__) / "page.html").read_text(encoding="utf-8"))
    figures = [json.loads(section.figure.to_json()) for section in sections if section.figure]
    return template.render(
        subject=subject,
        headline=headline,
        tiles=tiles,
        sections=sections,
        warnings=warnings,
        credit=credit,
        figures=figures,
        plotly=Markup(get_plotlyjs()),
    )


def data_credit(table_names: Sequence[str]) -> str:
    """Return the footnote that credits the bundled data, if one of these tables is bundled."""
    bundled = any(name.startswith("bundled:") for name in table_names)
    return "Series: RTS-GMLC, by DOE/NREL/ALLIANCE. They are modelled, not metered." if bundled else ""


def case_credit(case: Case) -> str:
    """Return the footnote that credits the bundled data, if the case uses any."""
    return data_credit([table.name for table in case.tables])
