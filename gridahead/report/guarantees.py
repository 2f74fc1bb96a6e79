"""What a report says about a plan's guarantee, and about the risk that runs took."""

from collections.abc import Mapping
from itertools import cycle

import numpy as np
import pandas as pd
import plotly.graph_objects as go
from scipy.spatial import ConvexHull, QhullError

from gridahead.display.charts import BLUE, GREY, INK, PALETTE, add_line, clock, label, panels
from gridahead.display.page import Section, Tile
from gridahead.results.base import money
from gridcore.base.columns import Quantity
from gridcore.base.limits import UNLIMITED
from gridcore.cases.case import Case
from gridcore.devices import Load, Renewable
from gridcore.simulation.schedule import Assurance, Schedule

_MOST_POINTS = 3000


def guarantee_tiles(case: Case, assurance: Assurance) -> list[Tile]:
    """Return tiles with a plan's reserve, the cost of its best and worst cases, and the coverage of its set."""
    figures = assurance.figures
    tiles = []
    if assurance.reserve is not None:
        note = "each step holds its own" if assurance.holds else "cannot always be held"
        tiles.append(Tile("Largest reserve", f"{figures['largest_reserve']:,.4g} {case.power_unit}", note))
        for carrier, power in assurance.other_reserves.items():
            tiles.append(Tile(f"Largest reserve of {carrier}", f"{power.max():,.4g} {case.power_unit}", note))
    for name, schedule in assurance.cases.items():
        note = "breaks a limit" if schedule.violations else ""
        if not note and figures.get("lower_bound") is not None:
            note = f"no plan's is below {money(figures['lower_bound'], '')}"
        tiles.append(Tile(name.replace("_", " ").capitalize(), money(schedule.cost, case.currency), note))
    if figures.get("index") is not None:
        tiles.append(Tile("Index", f"{100 * figures['index']:+.1f} %", "the two cases' mean against deterministic"))
    if coverage := figures.get("coverage"):
        note = f"of the steps of {coverage['held_out_days']} held-out days"
        tiles.append(Tile("In the set", f"{100 * coverage['steps']:.1f} %", note))
    return tiles


def guarantee_sections(case: Case, schedule: Schedule) -> list[Section]:
    """Return sections with a plan's reserve, its best and worst cases, and its uncertainty set, where it has them."""
    assurance = schedule.assurance
    assert assurance is not None
    x = clock(schedule.table.index)
    sections = []
    if assurance.reserve is not None:
        figure = panels([case.power_unit], [180])
        text = "Headroom is how much more demand could be served in a step."
        add_line(figure, 1, x, assurance.reserve, "reserve asked for", BLUE, line={"shape": "hv"})
        if schedule.headroom.max() < UNLIMITED / 2:
            add_line(figure, 1, x, schedule.headroom, "headroom", INK, line={"shape": "hv"})
        else:
            text = "The supply of electricity has no limit, so its reserve changes nothing."
        sections.append(Section("Reserve", text, figure))
    if assurance.cases:
        figure = panels([f"Loads less available renewables, {case.power_unit}"], [200])
        for name, outcome in {"forecast": schedule, **assurance.cases}.items():
            color = {"forecast": INK, "best_case": PALETTE[2], "worst_case": PALETTE[4]}[name]
            add_line(figure, 1, x, _net_load(case, outcome.table), name.replace("_", " "), color, line={"shape": "hv"})
        sections.append(Section("Cases", "They share the commitment. The schedule below is the forecast's.", figure))
    if assurance.samples is not None and assurance.vertices is not None and assurance.samples.shape[1] > 1:
        figure = set_chart(assurance.samples, {assurance.figures["set"]["name"]: assurance.vertices})
        text = "Each point is a past step. The set is seen along its first two axes, in usual errors."
        sections.append(Section("Uncertainty set", text, figure))
    return sections


def _net_load(case: Case, table: pd.DataFrame) -> pd.Series:
    """Return the electric loads before any shedding, less the renewables before any curtailment, by step."""
    counted = case.devices_of(Load).keys() | case.devices_of(Renewable).keys()
    names = [name for name, device in case.devices.items() if name in counted and device.is_electric]
    shed = table.reindex(columns=[Quantity.SHED.of(name) for name in names]).sum(axis=1)
    curtailed = table.reindex(columns=[Quantity.CURTAILED.of(name) for name in names]).sum(axis=1)
    return shed - curtailed - table[names].sum(axis=1)


def set_chart(samples: pd.DataFrame, outlines: Mapping[str, pd.DataFrame]) -> go.Figure:
    """Plot past errors with the outline of each uncertainty set, given by its vertices, on the first two columns."""
    figure = panels([""], [380])
    points = samples.to_numpy()[-_MOST_POINTS:]
    add_line(figure, 1, points[:, 0], points[:, 1], "past errors", GREY, mode="markers", marker={"size": 4})
    for (name, vertices), color in zip(outlines.items(), cycle(PALETTE), strict=False):
        corners = vertices.to_numpy()[:, :2]
        try:
            order = ConvexHull(corners).vertices
        except QhullError:  # the set is a line or a point
            order = np.lexsort(corners.T)
        x, y = corners[np.append(order, order[0])].T
        add_line(figure, 1, x, y, name, color)
    titles = [label(str(name)) for name in samples.columns]
    return figure.update_layout(hovermode="closest", xaxis_title=titles[0], yaxis_title=titles[1], margin_b=90)


def risk_chart(rows: pd.DataFrame, currency: str) -> go.Figure:
    """Plot each backtest run's cost against its share of steps with unserved demand. A controller's runs are joined."""
    if len(rows) > 3:  # it would push the others into a corner
        rows = rows.drop(index="naive", errors="ignore")
    figure = panels([label(f"Cost, {currency}")], [340])
    groups = rows["controller"].where(~rows.index.isin(["perfect", "naive"]), "yardsticks")
    for (name, group), color in zip(rows.groupby(groups, sort=False), cycle((GREY, *PALETTE)), strict=False):
        runs = group.sort_values("shortfall_share")
        mode = "markers+text" if name == "yardsticks" else "lines+markers+text"
        style = {
            "text": [label(run) for run in runs.index],
            "textposition": "top right",
            "textfont": {"color": color, "size": 11},
        }
        add_line(
            figure, 1, 100 * runs["shortfall_share"], runs["cost"], name, color, mode=mode, cliponaxis=False, **style
        )
    return figure.update_layout(
        hovermode="closest", xaxis_title="Steps with demand not served, %", margin={"b": 90, "r": 60}
    )
