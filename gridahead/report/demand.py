"""What a report says about timetables and tariffs."""

import pandas as pd

from gridahead.report.charts import BLUE, GREY, add_line, clock, label, panels
from gridahead.report.page import Section
from gridahead.results.base import money
from gridahead.results.metrics.demand import Stretch, timetable
from gridcore.cases.case import Case
from gridcore.cases.conditions import Conditions
from gridcore.devices import ShiftableLoad

_MOST_ROWS = 60


def timetable_sections(case: Case, table: pd.DataFrame) -> list[Section]:
    """Jobs that leave no choice are not in it."""
    jobs = {name: own for name, own in case.devices.items() if isinstance(own, ShiftableLoad) and own.drawn_energy}
    if not jobs:
        return []
    stretches, unit = [each for each in timetable(case, table) if each.device in jobs], case.power_unit
    figure = panels([""], [28 * len(jobs)])
    edges = table.index.append(table.index[-1:] + case.step)
    shares = [(-table[name] / own.most_power(case.step_h)).clip(0, 1).round(3).tolist() for name, own in jobs.items()]
    scale = [[0, "#f3f4f6"], [1, BLUE]]
    figure.add_heatmap(
        x=clock(edges), z=shares, zmin=0, zmax=1, colorscale=scale, showscale=False, ygap=4, hoverinfo="x"
    )
    figure.update_yaxes(
        tickvals=list(range(len(jobs))), ticktext=list(map(label, jobs)), autorange="reversed", zeroline=False
    )
    moment = "%H:%M" if table.index[0].date() == table.index[-1].date() else "%d %b %H:%M"

    def row(each: Stretch) -> list[str]:
        power = (
            f"{each.highest:.3g}" if each.lowest > 0.99 * each.highest else f"{each.lowest:.3g} to {each.highest:.3g}"
        )
        until = "on into the next day" if each.owed else f"{each.stop:{moment}}".replace("00:00", "midnight")
        return [each.device, f"{each.start:{moment}}", until, power, f"{each.energy:.3g}"]

    waiting = [f"{name} ({owed:.3g} {unit}h)" for name in jobs if (owed := table[f"{name}.owed"].iloc[-1]) > 0]
    text = f"Left for after the schedule's end: {', '.join(waiting)}." * bool(waiting)
    if any(span.stop > 1440 for own in jobs.values() for span in own.spans):
        text += " The early hours finish what the evening before left. Without a state file, that is all of it."
    text += f" The first {_MOST_ROWS} runs are listed." * (len(stretches) > _MOST_ROWS)
    rows = [["What", "From", "Until", f"Power, {unit}", f"Energy, {unit}h"], *map(row, stretches[:_MOST_ROWS])]
    return [Section("Timetable", text, figure, rows)]


def tariff_sections(case: Case, table: pd.DataFrame, conditions: Conditions) -> list[Section]:
    sections, x, stepped = [], clock(table.index), {"shape": "hv"}
    for name in dict.fromkeys(case.tariff_of.values()):
        base = conditions.values[name]["base_price"]
        usual = sum(conditions.values[load]["power"].clip(min=0) for load, own in case.tariff_of.items() if own == name)
        figure = panels([label(f"Price, {case.currency}/{case.power_unit}h"), f"Demand, {case.power_unit}"], [110, 150])
        after = table[f"{name}.price"], usual * (1 + table[f"{name}.response"])
        for row, (before, own) in enumerate(zip((base, usual), after, strict=True), start=1):
            add_line(figure, row, x, before, "at the base price", GREY, line=stepped)
            add_line(figure, row, x, own, "under the tariff", BLUE, line=stepped)
        bills = (
            money(float(each), case.currency) for each in (table[f"{name}.bill"].sum(), base @ usual * case.step_h)
        )
        text = "The customers pay {}, against {} at the base price.".format(*bills)
        sections.append(Section(f"Tariff {name}", text, figure))
    return sections
