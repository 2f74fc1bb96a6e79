"""What a report says about timetables and tariffs."""

import pandas as pd

from gridahead.display.charts import BLUE, GREY, add_line, clock, label, panels
from gridahead.display.page import Section
from gridahead.results.base import money, number_column
from gridahead.results.metrics.demand import Stretch, timetable
from gridcore.base.columns import Quantity
from gridcore.cases.case import Case
from gridcore.cases.conditions import Conditions
from gridcore.devices import ShiftableLoad

_MOST_ROWS = 60
_MINUTES_PER_DAY = 1440


def timetable_sections(case: Case, table: pd.DataFrame) -> list[Section]:
    """Return a section on when each shiftable load runs, without those that leave no choice."""
    loads = {name: load for name, load in case.devices_of(ShiftableLoad).items() if load.drawn_energy}
    if not loads:
        return []
    stretches = [stretch for stretch in timetable(case, table) if stretch.device in loads]
    unit = case.power_unit
    figure = panels([""], [28 * len(loads)])
    edges = table.index.append(table.index[-1:] + case.step)
    shares = [
        (-table[name] / load.most_power(case.step_h)).clip(0, 1).round(3).tolist() for name, load in loads.items()
    ]
    scale = [[0, "#f3f4f6"], [1, BLUE]]
    figure.add_heatmap(
        x=clock(edges), z=shares, zmin=0, zmax=1, colorscale=scale, showscale=False, ygap=4, hoverinfo="x"
    )
    figure.update_yaxes(
        tickvals=list(range(len(loads))), ticktext=list(map(label, loads)), autorange="reversed", zeroline=False
    )
    time_format = "%H:%M" if table.index[0].date() == table.index[-1].date() else "%d %b %H:%M"

    listed = stretches[:_MOST_ROWS]
    powers = number_column([stretch.lowest for stretch in listed] + [stretch.highest for stretch in listed])
    energies = number_column(stretch.energy for stretch in listed)

    def row(stretch: Stretch, lowest: str, highest: str, energy: str) -> list[str]:
        is_steady = stretch.lowest > 0.99 * stretch.highest or lowest == highest
        power = highest if is_steady else f"{lowest} to {highest}"
        until = "on into the next day" if stretch.owed else f"{stretch.stop:{time_format}}".replace("00:00", "midnight")
        return [stretch.device, f"{stretch.start:{time_format}}", until, power, energy]

    waiting = [f"{name} ({owed:.3g} {unit}h)" for name in loads if (owed := table[Quantity.OWED.of(name)].iloc[-1]) > 0]
    text = f"Left for after the schedule's end: {', '.join(waiting)}." if waiting else ""
    if any(span.stop > _MINUTES_PER_DAY for load in loads.values() for span in load.spans):
        text += " The early hours finish what the evening before left. Without a state file, that is all of it."
    if len(stretches) > _MOST_ROWS:
        text += f" The first {_MOST_ROWS} runs are listed."
    rows = [["What", "From", "Until", f"Power, {unit}", f"Energy, {unit}h"]]
    rows += map(row, listed, powers[: len(listed)], powers[len(listed) :], energies)
    return [Section("Timetable", text, figure, rows)]


def tariff_sections(case: Case, table: pd.DataFrame, conditions: Conditions) -> list[Section]:
    """Return a section for each tariff, with the price, demand and bill beside those at the base price."""
    sections = []
    x = clock(table.index)
    stepped = {"shape": "hv"}
    for name in dict.fromkeys(case.tariff_of.values()):
        base_price = conditions.values[name]["base_price"]
        customers = [load for load, tariff in case.tariff_of.items() if tariff == name]
        base_demand = sum(conditions.values[load]["power"].clip(min=0) for load in customers)
        price = table[Quantity.PRICE.of(name)]
        demand = base_demand * (1 + table[Quantity.RESPONSE.of(name)])
        figure = panels([label(f"Price, {case.currency}/{case.power_unit}h"), f"Demand, {case.power_unit}"], [110, 150])
        for row, (before, after) in enumerate([(base_price, price), (base_demand, demand)], start=1):
            add_line(figure, row, x, before, "at the base price", GREY, line=stepped)
            add_line(figure, row, x, after, "under the tariff", BLUE, line=stepped)
        bill = money(float(table[Quantity.BILL.of(name)].sum()), case.currency)
        base_bill = money(float(base_price @ base_demand * case.step_h), case.currency)
        text = f"The customers pay {bill}, against {base_bill} at the base price."
        sections.append(Section(f"Tariff {name}", text, figure))
    return sections
