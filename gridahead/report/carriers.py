"""What a report says about carriers, gas pressures and hubs."""

from collections import Counter
from itertools import cycle

import pandas as pd
import plotly.graph_objects as go

from gridahead.report.charts import PALETTE, add_band, clock, label, panels
from gridahead.report.page import Section
from gridahead.results.base import money
from gridahead.results.metrics.carriers import carrier_summary, pressures
from gridcore.cases.case import Case
from gridcore.devices import Coupler, Pipe
from gridcore.devices.base import ELECTRICITY
from gridcore.simulation.schedule import Schedule

_MOST_OF_A_KIND = 3
_COLORS = {"gas": "#d9a02b", "heat": "#c8473f", "cooling": "#3aa6c4", "hydrogen": "#2e9b73"}
_DEVICE = "#b6bdc8"


def carrier_sections(case: Case, schedule: Schedule) -> list[Section]:
    sections, found, table, unit = [], carrier_summary(case, schedule), schedule.table, f"{case.power_unit}h"
    if case.balances.carriers:
        text = (
            f"In {unit} over the whole period. A converter's two sides differ by what it loses, or takes from outdoors."
        )
        sections.append(Section("Energy flows", text, sankey(case, table)))
    if case.gas and (bar := pressures(case, table)) is not None:
        figure, over = panels(["bar above each node's min_pressure"], [150]), bar - case.gas.min_pressure
        add_band(figure, 1, clock(table.index), over.min(axis=1), over.max(axis=1), "lowest to highest node")
        text = f"From the exact gas flow of every step, whose residual is {found['gas']['residual']:.0e}. "
        text += f'Node "{over.min().idxmin()}" comes nearest to its limit.'
        sections.append(Section("Gas pressures", text, figure))
    if bills := found.get("hub_bills"):
        rows = [["Hub", f"Imported, {unit}", f"Exported, {unit}", "To other hubs, net", f"Bill, {case.currency}"]]
        for hub, bill in bills.items():
            fed, traded = table[f"{hub}.export"], table.get(f"{hub}.traded", 0 * table[hub])
            energies = (-fed.clip(upper=0), fed.clip(lower=0), traded)
            rows.append([hub, *(money(each.sum() * case.step_h, "") for each in energies), money(bill, "")])
        sections.append(
            Section("Hubs", "A bill holds the meter, and the fuel and upkeep of the hub's devices.", table=rows)
        )
    return sections


def sankey(case: Case, table: pd.DataFrame) -> go.Figure:
    """Devices that have the same type and carriers are one node, if there are many."""
    carriers = (ELECTRICITY, *case.balances.carriers)
    kinds = {name: (own.type, *(port.carrier for port in own.ports)) for name, own in case.devices.items()}
    counts, links = Counter(kinds.values()), dict[tuple[tuple[str, str], tuple[str, str], str], float]()

    def link(start: tuple[str, str], end: tuple[str, str], carrier: str, power: pd.Series) -> None:
        links[start, end, carrier] = links.get((start, end, carrier), 0) + power.clip(lower=0).sum() * case.step_h

    for name, device in case.devices.items():
        title = (
            name
            if counts[kinds[name]] <= _MOST_OF_A_KIND
            else f"{counts[kinds[name]]} {device.type}s ({device.port.carrier})"
        )
        passes_on = isinstance(device, Coupler) and not isinstance(device, Pipe)
        for carrier in dict.fromkeys(port.carrier for port in device.ports):
            power = table[name if carrier == ELECTRICITY else f"{name}.{carrier}"]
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
