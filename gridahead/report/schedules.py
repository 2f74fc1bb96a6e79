"""The sections on a schedule and its forecasts, which the reports of `dispatch` and `backtest` share."""

from collections import defaultdict
from collections.abc import Mapping
from itertools import cycle

import pandas as pd
import plotly.graph_objects as go

from gridahead.display.charts import BLUE, GREY, INK, PALETTE, add_band, add_line, clock, fan_chart, label, panels
from gridahead.display.page import Section
from gridahead.report.carriers import carrier_sections
from gridahead.report.credits import case_credit
from gridahead.report.demand import tariff_sections
from gridcore.base.clock import DAY
from gridcore.base.columns import Quantity, column_name
from gridcore.cases.case import Case
from gridcore.cases.conditions import Conditions
from gridcore.devices import Vehicle
from gridcore.simulation.schedule import Schedule

#: The colours of each type of device, in the order in which the types are stacked.
_SHADES = {
    "load": ("#cfc8bc", "#b5ab9a", "#e0dbd2"),
    "interruptible": ("#a89f68", "#c9c18e"),
    "appliance": ("#5b9bd5", "#8fbce6", "#3672a8"),
    "vehicle": ("#2f6f62", "#5a9c8e"),
    "renewable": ("#f0b93a", "#4cb3a0", "#9cc65a"),
    "generator": ("#d0583f", "#e58c6e", "#9e3722"),
    "converter": ("#c2477f", "#e08a3c", "#3f8fc4", "#4f9e63", "#7a5230", "#e59ab8", "#1f5f8b", "#a3b536"),
    "pipe": ("#9a9a9a",),
    "compressor": ("#6f6f6f",),
    "supply": ("#5d6b80", "#a0abbb"),
    "vent": ("#d9b8b0",),
    "demand_response": ("#76b7b2",),
    "storage": ("#8b5cc7", "#b793e0", "#653aa0"),
    "inverter": ("#5a5a5a",),
    "grid": ("#7f8fa6",),
}
_MOST_OF_A_TYPE = 3
#: Plots by step show no more than this of a long backtest.
_DETAIL = 14 * DAY


def footnote(case: Case) -> str:
    """Return the note below a page: the time zone, and the credit for bundled data."""
    return f"Times are in {case.timezone}. " + case_credit(case)


def size_text(value: float) -> str:
    """Format a power or an energy with three digits, or from 100 on as a whole number."""
    return f"{value + 0:,.0f}" if abs(value) >= 100 else f"{round(value, 3) + 0:.3g}"


def detail_steps(case: Case) -> int:
    """Return the most steps that a plot by step shows."""
    return int(_DETAIL // case.step)


def _cut_note(case: Case, steps: int) -> str:
    return f" The first {_DETAIL.days} days are shown." if steps > detail_steps(case) else ""


def fan_section(case: Case, fans: Mapping[str, pd.DataFrame]) -> list[Section]:
    """Return a section with the forecasts of the uncertain columns, if there are any."""
    if not fans:
        return []
    text = f"As known when each plan was made; powers are in {case.power_unit}."
    text += _cut_note(case, len(next(iter(fans.values()))))
    return [Section("Forecasts", text, fan_chart({name: fan[: detail_steps(case)] for name, fan in fans.items()}))]


def schedule_sections(case: Case, schedule: Schedule, conditions: Conditions, title: str) -> list[Section]:
    """Return the plot of a schedule's powers, and then the sections on its carriers, tariffs and voltages."""
    shown = slice(detail_steps(case))
    text = "Supply is above zero; demand, charging and export are below." + _cut_note(case, len(conditions))
    sections = [Section(title, text, _dispatch_chart(case, schedule.table[shown], conditions[shown]))]
    sections += carrier_sections(case, schedule)
    sections += tariff_sections(case, schedule.table[shown], conditions[shown])
    if schedule.voltages is not None and case.network:
        voltages = schedule.voltages[shown]
        figure = panels(["per unit"], [200])
        x = clock(voltages.index)
        add_band(figure, 1, x, voltages.min(axis=1), voltages.max(axis=1), "lowest to highest bus")
        for limit in (case.network.min_voltage.max(), case.network.max_voltage.min()):
            if 0.5 < limit < 2:
                add_line(figure, 1, [x[0], x[-1]], [limit] * 2, "limit", "#c8473f", line={"dash": "dot"})
        lowest, highest = schedule.voltages.min(axis=None), schedule.voltages.max(axis=None)
        sections.append(
            Section("Voltages", f"From an AC power flow of every step: {lowest:.3f} to {highest:.3f}.", figure)
        )
    return sections + _voltage_device_section(case, schedule.table[shown])


def _voltage_device_section(case: Case, table: pd.DataFrame) -> list[Section]:
    """Return a section on the steps of capacitors and tap changers, and on reactive power, if there are any."""
    titles = {Quantity.STEP: "Step", Quantity.REACTIVE: f"Reactive power, {case.power_unit[0]}var"}
    devices = {quantity: [name for name in case.devices if quantity.of(name) in table] for quantity in titles}
    devices = {quantity: names for quantity, names in devices.items() if names}
    if not devices:
        return []
    figure = panels([titles[quantity] for quantity in devices], [130] * len(devices))
    all_names = dict.fromkeys(name for names in devices.values() for name in names)
    colors = dict(zip(all_names, cycle(PALETTE), strict=False))
    x = clock(table.index)
    for row, (quantity, names) in enumerate(devices.items(), start=1):
        for name in names:
            add_line(figure, row, x, table[quantity.of(name)], label(name), colors[name], line={"shape": "hv"})
    return [Section("Voltage devices", figure=figure)]


def _dispatch_chart(case: Case, table: pd.DataFrame, conditions: Conditions) -> go.Figure:
    """Plot the devices' powers stacked, in a panel for each carrier, above the prices and the states of charge."""
    stores = [name for name in case.devices if Quantity.SOC.of(name) in table]
    carriers = case.balances.carriers
    # Each panel's height, by its title.
    titles = {f"Power, {case.power_unit}": 260}
    titles |= {label(f"{carrier}, {case.power_unit}"): 130 for carrier in carriers}
    titles |= {label(f"Price, {case.currency}/{case.power_unit}h"): 70} if case.grid else {}
    titles |= {"Charge, %": 70} if stores else {}
    figure = panels(list(titles), list(titles.values()))
    # The last row is repeated so that the last step has its width too.
    x = clock(table.index.append(table.index[-1:] + case.step))
    rows = [*range(len(table)), -1]
    stepped = {"shape": "hv"}
    colors = {}
    names_by_type = defaultdict(list)
    for name, device in case.devices.items():
        names_by_type[device.type].append(name)
    for kind, shades in _SHADES.items():
        names = names_by_type[kind]
        # Devices of one type become one area when there are too many to tell apart. Most types spread over the
        # carriers' panels, which leaves room for more of them.
        most = max(len(shades), _MOST_OF_A_TYPE) + (0 if kind == "converter" else len(carriers))
        groups = {name: [name] for name in names} if len(names) <= most else {f"{len(names)} {kind}s": names}
        for (name, members), color in zip(groups.items(), cycle(shades), strict=False):
            colors[name] = color
            for row, suffix in enumerate(("", *carriers), start=1):
                columns = [column_name(member, suffix) for member in members]
                power = table.reindex(columns=columns).sum(axis=1).to_numpy()[rows]
                for side, part in (("supply", power.clip(min=0)), ("demand", power.clip(max=0))):
                    if part.any():
                        style = {"stackgroup": side, "fillcolor": color, "line": stepped | {"width": 0}}
                        add_line(figure, row, x, part, label(name), color, **style)
    if case.grid:
        for key, color in (("buy_price", BLUE), ("sell_price", GREY)):
            prices = conditions.values[case.grid[0]][key][rows]
            add_line(figure, 2 + len(carriers), x, prices, key.replace("_", " "), color, line=stepped)
    for name in stores:
        percent = 100 * table[Quantity.SOC.of(name)]
        if name in case.devices_of(Vehicle):  # its charge is not known while it is away
            percent = percent.where(conditions.values[name]["most"][: len(table)] > 0)
        add_line(figure, len(titles), x[1:], percent, label(name), colors.get(name, INK))
        figure.update_yaxes(range=[0, 100], row=len(titles))
    return figure
