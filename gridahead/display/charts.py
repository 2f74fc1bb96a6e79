"""The look that all plots share, and the plots that several reports use."""

import html
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go
from plotly.subplots import make_subplots

from forecasting.features.split import Split
from gridahead.display.page import Section

INK, BLUE, GREY = "#1c2530", "#2563b0", "#8a94a3"
PALETTE = (BLUE, "#d9822b", "#2e9b73", "#8b5cc7", "#c8473f", "#3aa6c4", "#a88a1e")
_BAND = "rgba(37, 99, 176, 0.2)"
#: A plot of many series shows only so many.
MOST_PANELS = 6


def label(text: str, longest: int = 44) -> str:
    """Return a user's name for a plot. Plotly reads tags in its texts, so they are escaped."""
    return html.escape(text if len(text) <= longest else text[: longest - 1] + "…", quote=False)


def clock(times: pd.DatetimeIndex) -> list[str]:
    """Return local clock times, since plotly knows no zones."""
    return np.datetime_as_string(times.tz_localize(None).to_numpy(), unit="m").tolist()


def shown_text(count: int) -> str:
    """Return a sentence on the series that a plot leaves out, or nothing if it has all `count`."""
    return f"The plot has the first {MOST_PANELS} of {count:,} series." if count > MOST_PANELS else ""


def panels(titles: Sequence[str], heights: Sequence[int], *, shared_x: bool = True) -> go.Figure:
    """Return an empty figure with one panel above the other. `heights` are in pixels."""
    total = sum(heights) + 40 * len(heights) + 60
    figure = make_subplots(
        len(titles),
        1,
        shared_xaxes=shared_x,
        subplot_titles=titles,
        row_heights=list(heights),
        vertical_spacing=44 / total,
    )
    figure.update_annotations(x=0, xanchor="left", font_size=13)
    figure.update_layout(
        template="none",
        height=total,
        margin={"l": 10, "r": 10, "t": 28, "b": 10},
        font={"family": "system-ui, sans-serif", "size": 12, "color": INK},
        legend={"orientation": "h", "yref": "container", "y": 0, "yanchor": "bottom", "x": 0},
        hovermode="x unified",
    )
    figure.update_xaxes(showgrid=False, automargin=True, ticks="outside", tickcolor="#ccd1d9")
    figure.update_yaxes(gridcolor="#eceef2", zerolinecolor="#ccd1d9", automargin=True, hoverformat=".4~g")
    return figure


def add_line(figure: go.Figure, row: int, x: Any, y: Any, name: str, color: str, **style: Any) -> None:
    """Add a line to the panel `row`, counted from 1. Lines of one name share an entry in the legend."""
    is_new = all(trace.name != name for trace in figure.data)
    line = {"color": color, "width": 1.6} | style.pop("line", {})
    options = {"showlegend": is_new, "legendgroup": name, "mode": "lines"} | style
    figure.add_scatter(x=x, y=np.asarray(y, dtype=np.float32), name=name, line=line, row=row, col=1, **options)


def add_band(figure: go.Figure, row: int, x: Any, low: Any, high: Any, name: str) -> None:
    """Shade the area between two curves in the panel `row`."""
    add_line(figure, row, x, high, name, _BAND, line={"width": 0}, showlegend=False)
    add_line(figure, row, x, low, name, _BAND, line={"width": 0}, fill="tonexty", fillcolor=_BAND, showlegend=row == 1)


def loss_section(title: str, losses: Sequence[float], split: Split) -> Section:
    """Return a section with the validation loss by epoch, and the dates on which the periods begin."""
    figure = panels([title], [140])
    add_line(figure, 1, np.arange(len(losses)) + 1, losses, "validation", BLUE, mode="lines+markers")
    start, validation, test = (moment.date() for moment in (split.start, split.validation, split.test))
    text = f"Trained from {start}, validated from {validation} and tested from {test}."
    return Section("Training", text, figure if losses else None)


def fan_chart(fans: Mapping[str, pd.DataFrame], band: str = "80 % interval", line: str = "forecast") -> go.Figure:
    """Plot tables of `low`, `median`, `high` and any `actual`, by title. `band` and `line` are for the legend."""
    shown = dict(list(fans.items())[:MOST_PANELS])
    figure = panels([label(title) for title in shown], [120] * len(shown))
    for row, fan in enumerate(shown.values(), start=1):
        x = clock(fan.index)
        if (fan["high"] != fan["low"]).any():
            add_band(figure, row, x, fan["low"], fan["high"], band)
        add_line(figure, row, x, fan["median"], line, BLUE)
        if "actual" in fan and fan["actual"].notna().any():
            add_line(figure, row, x, fan["actual"], "what happened", INK, line={"width": 1.1})
    return figure
