"""What a report says about carriers, gas pressures and hubs."""

from collections import Counter
from itertools import cycle

import pandas as pd
import plotly.graph_objects as go

from gridahead.display.charts import PALETTE, add_band, clock, label, panels
from gridahead.display.page import Section
from gridahead.results.base import column_table, money_column, number_column
from gridahead.results.metrics.carriers import carrier_summary, pressures
from gridcore.base.columns import Quantity, column_name
from gridcore.cases.case import Case
from gridcore.devices import Coupler, Pipe
from gridcore.devices.base import ELECTRICITY
from gridcore.simulation.schedule import Schedule

_MOST_OF_A_KIND = 3
_COLORS = {"gas": "#d9a02b", "heat": "#c8473f", "cooling": "#3aa6c4", "hydrogen": "#2e9b73"}
_DEVICE = "#b6bdc8"

#: A node of a Sankey diagram: its role, such as "carrier" or "from", and its title.
_Node = tuple[str, str]


def carrier_sections(case: Case, schedule: Schedule) -> list[Section]:
    """Return sections on the energy flows, the gas pressures and the hubs, where the case has them."""
    sections = []
    summary = carrier_summary(case, schedule)
    table = schedule.table
    unit = f"{case.power_unit}h"
    if case.balances.carriers:
        text = (
            f"In {unit} over the whole period. A converter's two sides differ by what it loses, or takes from outdoors."
        )
        sections.append(Section("Energy flows", text, sankey(case, table)))
    if case.gas and (bar := pressures(case, table)) is not None:
        figure = panels(["bar above each node's min_pressure"], [150])
        margin = bar - case.gas.min_pressure
        add_band(figure, 1, clock(table.index), margin.min(axis=1), margin.max(axis=1), "lowest to highest node")
        text = f"From the exact gas flow of every step, whose residual is {summary['gas']['residual']:.0e}. "
        text += f'Node "{margin.min().idxmin()}" comes nearest to its limit.'
        sections.append(Section("Gas pressures", text, figure))
    if bills := summary.get("hub_bills"):
        fed = [table[Quantity.EXPORT.of(hub)] * case.step_h for hub in bills]
        traded = table.reindex(columns=[Quantity.TRADED.of(hub) for hub in bills]).sum() * case.step_h
        rows = column_table(
            {
                "Hub": list(bills),
                f"Imported, {unit}": number_column((-energy.clip(upper=0).sum() for energy in fed), digits=4),
                f"Exported, {unit}": number_column((energy.clip(lower=0).sum() for energy in fed), digits=4),
                "To other hubs, net": number_column(traded, digits=4),
                f"Bill, {case.currency}": money_column(bills.values()),
            }
        )
        sections.append(
            Section("Hubs", "A bill holds the meter, and the fuel and upkeep of the hub's devices.", table=rows)
        )
    return sections


def sankey(case: Case, table: pd.DataFrame) -> go.Figure:
    """Draw the energy flows of a whole schedule. Many devices of the same type and carriers become one node."""
    carriers = (ELECTRICITY, *case.balances.carriers)
    kinds = {name: (device.type, *(port.carrier for port in device.ports)) for name, device in case.devices.items()}
    counts = Counter(kinds.values())
    # Energy flows through these from one carrier to another. A pipe shows only as its loss.
    converting = case.devices_of(Coupler).keys() - case.devices_of(Pipe).keys()
    # The energy by start, end and carrier.
    links: dict[tuple[_Node, _Node, str], float] = {}

    def link(start: _Node, end: _Node, carrier: str, power: pd.Series) -> None:
        links[start, end, carrier] = links.get((start, end, carrier), 0) + power.clip(lower=0).sum() * case.step_h

    for name, device in case.devices.items():
        title = (
            name
            if counts[kinds[name]] <= _MOST_OF_A_KIND
            else f"{counts[kinds[name]]} {device.type}s ({device.port.carrier})"
        )
        passes_on = name in converting
        for carrier in dict.fromkeys(port.carrier for port in device.ports):
            power = table[name if carrier == ELECTRICITY else column_name(name, carrier)]
            link(("through" if passes_on else "from", title), ("carrier", carrier), carrier, power)
            link(("carrier", carrier), ("through" if passes_on else "to", title), carrier, -power)
    link(("carrier", ELECTRICITY), ("to", "line losses"), ELECTRICITY, table[list(case.devices)].sum(axis=1))
    links = {key: energy for key, energy in links.items() if energy > 1e-4 * max(links.values())}
    nodes = list(dict.fromkeys(node for start, end, _ in links for node in (start, end)))
    colors = dict(zip(carriers, cycle(PALETTE), strict=False)) | _COLORS

    def faint(color: str) -> str:
        return "rgba({}, {}, {}, 0.3)".format(*bytes.fromhex(color[1:]))

    figure = go.Figure(
        go.Sankey(
            valueformat=",.4~r",
            node={
                "label": [label(title) for _, title in nodes],
                "color": [colors[title] if role == "carrier" else _DEVICE for role, title in nodes],
                "line": {"width": 0},
                "pad": 14,
                "thickness": 14,
            },
            link={
                "source": [nodes.index(start) for start, _, _ in links],
                "target": [nodes.index(end) for _, end, _ in links],
                "value": list(links.values()),
                "color": [faint(colors[carrier]) for *_, carrier in links],
            },
        )
    )
    return figure.update_layout(
        template="none",
        height=460,
        margin=dict.fromkeys("lrtb", 14),
        font={"family": "system-ui, sans-serif", "size": 12},
    )
