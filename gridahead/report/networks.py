"""A network's picture, and what a report says about its switches and its carbon."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import plotly.graph_objects as go
from scipy.sparse.csgraph import shortest_path

from gridahead.display.charts import BLUE, GREY, INK, add_band, add_line, clock, label, panels
from gridahead.display.page import Section
from gridahead.results.base import tonnes, tonnes_column
from gridahead.results.metrics.networks import NetworkFlows
from gridcore.analysis.carbon_flow import CarbonTrace
from gridcore.base.arrays import Bools, Floats
from gridcore.base.clock import time_text
from gridcore.networks import Network

MOST_BUSES = 400
_NAMED_BUSES = 80
_MOST_ROWS = 15
#: Up to each share of its rating, a line has this colour.
_LOADINGS = {
    0.5: ("below 50 %", "#2e9b73"),
    0.8: ("50 to 80 %", "#d9b32b"),
    1.0001: ("80 to 100 %", "#d9622b"),
    np.inf: ("overloaded", "#a3122a"),
}


def layout(network: Network) -> Floats:
    """Return a place in the plane for each bus, of shape (buses, 2), by stress majorisation.

    The distance between two places is near the number of lines between their buses.
    """
    hops = shortest_path(
        network.incidence(network.starts).T @ network.incidence(network.ends), directed=False, unweighted=True
    )
    # Start from classical scaling, on the two largest axes. The noise parts buses that would start at one place.
    centred = np.eye(len(hops)) - 1 / len(hops)
    sizes, axes = np.linalg.eigh(-centred @ hops**2 @ centred / 2)
    places = (axes * np.sqrt(np.abs(sizes)))[:, :-3:-1] + np.random.default_rng(0).normal(0, 0.1, (len(hops), 2))
    weights = np.divide(1, hops**2, out=0 * hops, where=hops > 0)
    inverse = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights)
    for _ in range(150):
        pulls = weights * hops / np.maximum(np.linalg.norm(places[:, None] - places, axis=2), 1e-9)
        places = inverse @ (pulls.sum(axis=1)[:, None] * places - pulls @ places)
    return places


def network_chart(
    network: Network, closed: Bools, carried: Floats, unit: str, shades: Sequence[float] | None = None
) -> go.Figure:
    """Draw a network, with its lines coloured by their loading.

    `closed` and `carried`, the flow in `unit`, have an entry for each branch. `shades` are the buses' carbon
    intensities, in kg/kWh.
    """
    figure = panels([""], [380])
    places = layout(network)
    loading = carried / network.max_power
    is_rated = np.isfinite(network.max_power)
    classes = np.searchsorted(list(_LOADINGS), loading)
    groups = {
        name: (closed & is_rated & (classes == number), color)
        for number, (name, color) in enumerate(_LOADINGS.values())
    }
    for name, (chosen, color) in (groups | {"no rating": (closed & ~is_rated, GREY), "open": (~closed, INK)}).items():
        if chosen.any():
            ends = np.stack(
                [places[network.starts[chosen]], places[network.ends[chosen]], np.full((chosen.sum(), 2), np.nan)],
                axis=1,
            )
            style = {"dash": "dot", "width": 1.4} if name == "open" else {"width": 2.6}
            add_line(figure, 1, ends[..., 0].ravel(), ends[..., 1].ravel(), name, color, line=style, hoverinfo="skip")
    middles = (places[network.starts] + places[network.ends]) / 2
    texts = []
    for name, power, share, is_closed in zip(network.branches, carried, loading, closed, strict=True):
        flow = f"{power:.4g} {unit}, {share:.0%}" if share else f"{power:.4g} {unit}"
        texts.append(f"{label(name)}: {flow if is_closed else 'open'}")
    quiet = {"showlegend": False, "hoverinfo": "text"}
    add_line(
        figure,
        1,
        middles[:, 0],
        middles[:, 1],
        "lines",
        GREY,
        mode="markers",
        marker={"opacity": 0},
        hovertext=texts,
        **quiet,
    )
    is_slack = np.arange(len(places)) == network.slack
    names = list(map(label, network.buses))
    marker: dict[str, Any] = {
        "color": INK,
        "size": np.where(is_slack, 12, 6),
        "symbol": np.where(is_slack, "square", "circle"),
    }
    if shades is not None:
        marker |= {
            "color": list(shades),
            "size": 12,
            "colorscale": "Brwnyl",
            "colorbar": {"title": "kg/kWh", "thickness": 10},
            "line": {"width": 0.5},
        }
    mode = "markers+text" if len(places) <= _NAMED_BUSES else "markers"
    add_line(
        figure,
        1,
        places[:, 0],
        places[:, 1],
        "buses",
        INK,
        mode=mode,
        marker=marker,
        text=names,
        hovertext=names,
        textposition="top center",
        textfont={"size": 10},
        **quiet,
    )
    return (
        figure.update_xaxes(visible=False).update_yaxes(visible=False).update_layout(hovermode="closest", margin_b=40)
    )


def network_sections(network_flows: NetworkFlows) -> list[Section]:
    """Return a section with the network at its most loaded step, and with the open switches over time."""
    case, table, flows = network_flows.case, network_flows.table, network_flows.flows
    if flows is None or len(flows.network.buses) > MOST_BUSES:
        return []
    # The step with the highest loading of a line. The sum of the flows breaks ties, as when no line has a rating.
    step = int(np.lexsort((np.nan_to_num(flows.apparent).sum(axis=1), np.nan_to_num(flows.loading).max(axis=1)))[-1])
    figure = network_chart(flows.network, flows.closed[step], flows.apparent[step], case.power_unit[0] + "VA")
    text = f"At {time_text(table.index[step])}, when it is fullest. The square is the slack bus."
    rows = [[f"{moment:%d %b %H:%M}", ", ".join(names)] for moment, names in network_flows.switch_times]
    return [Section("Network", text, figure, [["From", "Open"], *rows[: 2 * _MOST_ROWS]] if rows else ())]


def carbon_sections(carbon: CarbonTrace | None, shown: slice = slice(None)) -> list[Section]:
    """Return a section with the buses' carbon intensity in the steps `shown`, and each consumer's total."""
    if carbon is None:
        return []
    figure = panels(["kg per kWh"], [140])
    intensity = carbon.intensity[shown]
    x = clock(intensity.index)
    if intensity.shape[1] > 1:
        add_band(figure, 1, x, intensity.min(axis=1), intensity.max(axis=1), "lowest to highest bus")
    add_line(figure, 1, x, intensity.mean(axis=1), "mean of the buses", BLUE)
    largest = carbon.consumed.sort_values(ascending=False)
    held = carbon.stock.sum(axis=1)
    rest = {
        "all others": largest.iloc[_MOST_ROWS:].sum(),
        "lost in the network": carbon.lost.sum(),
        "added to stores": held["last"] - held["first"],
    }
    masses = [(str(name), amount) for name, amount in (*largest.iloc[:_MOST_ROWS].items(), *rest.items()) if amount]
    cells = tonnes_column(amount for _, amount in masses)
    rows = [[name, cell] for (name, _), cell in zip(masses, cells, strict=True)]
    emitted = tonnes(carbon.emitted.sum())
    text = f"Where the {emitted} that were emitted for electricity went. A grid's share is its export."
    return [Section("Carbon", text, figure, [["Drawn by", "Carbon dioxide"], *rows])]
