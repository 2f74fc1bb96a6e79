"""The reports of compensators and frequency controllers."""

from collections.abc import Mapping, Sequence
from itertools import cycle

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from gridahead.display.charts import BLUE, GREY, INK, PALETTE, add_line, label, panels
from gridahead.display.page import Page, Renderer, Section, Tile
from gridahead.report.credits import data_credit
from gridahead.results.base import number_column
from gridahead.results.trained_compensator import TrainedCompensator
from gridahead.results.trained_regulator import TrainedRegulator
from gridcore.base.clock import duration_text
from gridcore.dynamics import System, Trace

_TITLES = {
    "ce": "CE",
    "median_ce": "Median CE",
    "nadir": "Nadir",
    "settling_s": "Settling, s",
    "stable_delay_ms": "Largest stable delay, ms",
    "quiet_mhz": "Quiet deviation, mHz",
    "mae": "MAE",
    "rmse": "RMSE",
    "deviation_mhz": "Mean deviation, mHz",
    "deviation_lowest": "Lowest",
    "deviation_highest": "Highest",
    "largest_mhz": "Largest, mHz",
    "cost": "Cost",
    "objective": "Objective",
}


def figure_table(rows: pd.DataFrame) -> list[list[str]]:
    """Format a table of scores, with a row for each run, as the cells of a `Section`."""
    columns = [number_column(values, digits=4) for _, values in rows.items()]
    body = map(list, zip(map(str, rows.index), *columns, strict=True))
    return [["Run", *(_TITLES.get(key, key) for key in rows)], *body]


def _training_section(losses: Sequence[float], title: str) -> Section:
    figure = panels([label(title, 80)], [140])
    add_line(figure, 1, np.arange(len(losses)) + 1, losses, "validation", BLUE, mode="lines+markers")
    figure.update_yaxes(type="log")
    return Section("Training", "The epoch with the lowest is kept.", figure)


def _compensator_content(result: TrainedCompensator) -> Page:
    """Return the page with a delay compensator's errors, an example of its estimate, and its training."""
    layout, errors = result.model.layout, result.test.iloc[:, 0]
    tiles = [Tile(str(name).capitalize(), f"{error:.3g}", _TITLES[str(errors.name)]) for name, error in errors.items()]
    tiles.append(
        Tile(
            "Trained for",
            duration_text(pd.Timedelta(seconds=layout.delay_s)),
            f"at steps of {duration_text(layout.step)}",
        )
    )
    unit, unit_s = ("hours", 3600) if layout.step_s >= 60 else ("seconds", 1)
    figure = panels([f"{label(layout.columns[0]) if layout.columns else 'Hz from nominal'}, by {unit}"], [280])
    for (name, curve), color in zip(result.example.items(), (INK, GREY, BLUE), strict=True):
        add_line(figure, 1, (curve.index / unit_s).tolist(), curve, str(name), color)
    text = "The start of the test period." if layout.columns else "A quarter of the events are worse than this one."
    sections = [
        Section("Errors", result.about, table=figure_table(result.test)),
        Section("An example", text, figure),
        _training_section(result.losses, "Error by epoch"),
    ]
    return Page(
        f"{result.subject} · delay_lstm", result.headline, tiles, sections, credit=data_credit([result.subject])
    )


def control_chart(system: System, traces: Mapping[str, Trace]) -> go.Figure:
    """Plot the frequency and the first four units' powers in the first event of each controller's trace."""
    names = list(system.units)[:4]
    figure = panels(
        ["mHz from nominal, by seconds", *(f"{label(name)}, kW" for name in names)], [200, *[100] * len(names)]
    )
    for (run, trace), color in zip(traces.items(), cycle(PALETTE), strict=False):
        seconds = (trace.step_s * np.arange(trace.powers.shape[1])).round(4).tolist()
        for row, curve in enumerate([1e3 * trace.mean_frequency[0], *trace.powers[0].T[:4]], start=1):
            add_line(figure, row, seconds, curve, label(run), color, line={"width": 1.2})
    return figure


def _regulator_content(result: TrainedRegulator) -> Page:
    """Return the page with a frequency controller's scores beside a PI controller's, and its training."""
    system = result.system
    tiles = [
        Tile(str(name), f"{row['deviation_mhz']:.3g} mHz", f"at {row['cost']:.3g} {system.currency} an event")
        for name, row in result.test.iterrows()
    ]
    text = (
        "Means over unseen events. The objective is the cost with the deviation at its price; none sends no set-points."
    )
    sections = [
        Section("Controllers", text, table=figure_table(result.test)),
        Section("The first test event", figure=control_chart(system, result.traces)),
        _training_section(result.objectives, "Objective by epoch"),
    ]
    warnings = []
    if result.test["objective"].idxmin() == "pi":
        warnings.append("the tuned PI controller has the lower objective on this system")
    return Page(f"{system.name} · {result.model.settings.name}", result.headline, tiles, sections, warnings)


compensator_page = Renderer(_compensator_content)
regulator_page = Renderer(_regulator_content)
