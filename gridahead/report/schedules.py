"""The reports of `dispatch`, `backtest` and `demo`."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from itertools import cycle

import pandas as pd
import plotly.graph_objects as go

from gridahead.report.carriers import carrier_sections
from gridahead.report.charts import BLUE, GREY, INK, PALETTE, add_band, add_line, clock, fan_chart, label, panels
from gridahead.report.demand import tariff_sections, timetable_sections
from gridahead.report.guarantees import guarantee_sections, guarantee_tiles, risk_chart
from gridahead.report.networks import carbon_sections, network_sections
from gridahead.report.page import Section, Tile, case_credit, render
from gridahead.report.uncertainty import uncertainty_sections, uncertainty_tiles
from gridahead.results.backtest import Backtest
from gridahead.results.base import money, tonnes
from gridahead.results.dispatch import Dispatch
from gridahead.results.metrics.significance import Gain
from gridcore.base.clock import DAY, time_text
from gridcore.base.columns import Quantity, column_name
from gridcore.cases.case import Case
from gridcore.cases.conditions import Conditions
from gridcore.errors import listing
from gridcore.simulation.schedule import Schedule
from optimization.solvers.conic import UNKNOWN_GAP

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
    "grid": ("#7f8fa6",),
}
_BASES = {"trained": "forecasts", "naive": "yesterday's values", "perfect": "what happened"}
_MOST_OF_A_TYPE = 3
#: Plots by step show no more than this of a long backtest.
_DETAIL = 14 * DAY


def dispatch_page(result: Dispatch) -> str:
    """Return the HTML with a schedule, its forecasts and its costs."""
    case, schedule = result.case, result.schedule
    tiles = [Tile("Expected cost", money(result.cost, case.currency), f"planned at {time_text(result.issued)}")]
    if result.uncertainty:
        tiles += uncertainty_tiles(case, result.uncertainty)
    elif schedule.assurance:
        tiles += guarantee_tiles(case, schedule.assurance)
    elif case.grid:
        flow, unit = schedule.table[case.grid[0]], case.power_unit
        tiles += [
            Tile(
                "Import",
                f"{_size(flow.clip(lower=0).sum() * case.step_h)} {unit}h",
                f"at most {_size(max(flow.max(), 0))} {unit}",
            ),
            Tile(
                "Export",
                f"{_size(-flow.clip(upper=0).sum() * case.step_h)} {unit}h",
                f"at most {_size(max(-flow.min(), 0))} {unit}",
            ),
        ]
    if schedule.emissions is not None:
        tiles.append(Tile("Emissions", tonnes(schedule.emissions), "of carbon dioxide"))
    gap = f"gap {100 * schedule.gap:.2f} %" if schedule.gap < UNKNOWN_GAP else "no bound"
    gap = "not proven the cheapest" if schedule.status == "heuristic" else gap
    tiles.append(Tile("Solver", schedule.status.replace("_", " "), gap))
    sections = [
        *timetable_sections(case, schedule.table),
        *_fan_section(case, result.fans),
        *(uncertainty_sections(case, result.uncertainty) if result.uncertainty else []),
        *(guarantee_sections(case, schedule) if schedule.assurance else []),
        *_schedule_sections(case, schedule, result.expected, "Schedule"),
        *network_sections(result.traffic),
        *carbon_sections(result.traffic.carbon),
        Section("Cost by device", table=_cost_table(case, schedule)),
    ]
    return render(f"{case.name} · dispatch", result.headline, tiles, sections, result.warnings, _credit(case))


def backtest_page(result: Backtest) -> str:
    """Return the HTML with the main run's operation, and the cost of each run."""
    return _backtest_page(result, [])


def demo_page(week: Backtest, tomorrow: Dispatch) -> str:
    """Return a backtest's page with the next day's schedule at its top."""
    title = "Tomorrow's schedule"
    section = _schedule_sections(week.case, tomorrow.schedule, tomorrow.expected, title)[0]
    return _backtest_page(week, [replace(section, text=f"{tomorrow.headline}. {section.text}")])


def _backtest_page(result: Backtest, first: list[Section]) -> str:
    """Return a backtest's page, with the sections `first` before its own."""
    case, rows = result.case, result.rows
    tiles = [
        Tile(name, money(rows.loc[name, "cost"], case.currency), f"planned on {_BASES[result.runs[name].basis]}")
        for name in dict.fromkeys([result.main, "naive", "perfect"])
    ]
    if rows.loc["naive", "regret"] > 1e-6 * abs(rows.loc["naive", "cost"]) and result.saving:
        share = 100 * rows.loc[result.main, "regret"] / rows.loc["naive", "regret"]
        tiles.append(Tile("Regret left", f"{share:.0f} %", "of naive's cost above perfect"))
    if delay := result.delay:
        note = ""
        if "uncompensated" in result.runs:
            note = f"of which the compensator wins back {money(delay['won_back'], '')}"
        tiles.append(Tile("Cost of late readings", money(delay["cost"], case.currency), note))
    sections = [
        *first,
        *_fan_section(case, result.fans),
        *_schedule_sections(case, result.operations[result.main].happened, result.actual, f"What {result.main} did"),
        *timetable_sections(case, result.operations[result.main].happened.table[: _detail_steps(case)]),
        Section(
            "Cost by controller",
            "Regret is the cost above perfect. Violations are steps with unserved energy or a broken limit. "
            "An interval holds 95 % of a bootstrap over the days.",
            _regret_chart(result),
            [["Run", "Planned on", f"Cost, {case.currency}", "Regret", "Regret avoided", "Violations"]]
            + [
                [
                    str(name),
                    _BASES[row.forecast],
                    money(row.cost, ""),
                    money(row.regret, ""),
                    _gain_text(result.gain(str(name))),
                    str(row.violations),
                ]
                for name, row in rows.iterrows()
            ],
        ),
    ]
    if rows["shortfall_share"].any():
        text = "The cost includes what shed and unserved energy is priced at."
        sections.append(Section("Cost and risk", text, risk_chart(rows, case.currency)))
    sections += network_sections(result.traffic) + carbon_sections(result.traffic.carbon, slice(_detail_steps(case)))
    sections += _security_sections(result)
    broken = [
        [name, time_text(violation.time), violation.description]
        for name, operation in result.operations.items()
        for violation in operation.happened.violations[:3]
    ]
    if broken:
        sections.append(Section("Violations", "The first three of each run.", table=[["Run", "Time", "What"], *broken]))
    subject = f"{case.name} · backtest of {result.days[0]} to {result.days[-1]}"
    return render(subject, result.headline, tiles, sections, result.warnings, _credit(case))


def _security_sections(result: Backtest) -> list[Section]:
    """Return a table of each run's renewable use, emissions, shielded steps and insecure steps, where they apply."""
    rows = result.rows
    columns = {}
    texts = []
    if rows["renewable_use"].notna().all():
        columns["Renewable use"] = [f"{100 * share:.1f} %" for share in rows["renewable_use"]]
    if has_emissions := rows["emissions"].notna().all():
        columns["Emissions"] = list(map(tonnes, rows["emissions"]))
    if has_agent := (rows["controller"] == "ppo").any():
        shares = zip(rows["shield_share"], rows["controller"], strict=True)
        columns["Taken by the shield"] = [f"{100 * share:.1f} %" if name == "ppo" else "–" for share, name in shares]
    if result.screens:
        outages = result.outages
        columns["Insecure steps"] = [str(count) for count in rows["insecure_steps"]]
        texts.append(f"A step is insecure if the loss of one of {outages['screened']} lines would break a limit.")
        if outages["insecure_steps"]:
            texts.append(f"For {result.main}, that is most often {listing(list(outages['insecure_steps'])[:3])}.")
        if outages["islanding"]:
            texts.append(f"Losing {listing(outages['islanding'], 5)} would cut buses off, and is not screened.")
    table = [["Run", *columns], *map(list, zip(rows.index, *columns.values(), strict=True))]
    title = "Security" if has_agent or result.screens else "Emissions" if has_emissions else ""
    return [Section(title, " ".join(texts), table=table)] if title else []


def _gain_text(gain: Gain | None) -> str:
    if gain is None:
        return "–"
    return f"{100 * gain.share:.0f} % of {gain.against}'s ({100 * gain.low:.0f} to {100 * gain.high:.0f})"


def _credit(case: Case) -> str:
    return f"Times are in {case.timezone}. " + case_credit(case)


def _size(value: float) -> str:
    """Format a power or an energy with three digits, or from 100 on as a whole number."""
    return f"{value + 0:,.0f}" if abs(value) >= 100 else f"{round(value, 3) + 0:.3g}"


def _detail_steps(case: Case) -> int:
    return int(_DETAIL // case.step)


def _cut_note(case: Case, steps: int) -> str:
    return f" The first {_DETAIL.days} days are shown." if steps > _detail_steps(case) else ""


def _fan_section(case: Case, fans: Mapping[str, pd.DataFrame]) -> list[Section]:
    if not fans:
        return []
    text = f"As known when each plan was made; powers are in {case.power_unit}."
    text += _cut_note(case, len(next(iter(fans.values()))))
    return [Section("Forecasts", text, fan_chart({name: fan[: _detail_steps(case)] for name, fan in fans.items()}))]


def _schedule_sections(case: Case, schedule: Schedule, conditions: Conditions, title: str) -> list[Section]:
    """Return the plot of a schedule's powers, and then the sections on its carriers, tariffs and voltages."""
    shown = slice(_detail_steps(case))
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
        add_line(figure, len(titles), x[1:], 100 * table[Quantity.SOC.of(name)], label(name), colors.get(name, INK))
        figure.update_yaxes(range=[0, 100], row=len(titles))
    return figure


def _regret_chart(result: Backtest) -> go.Figure:
    """Plot each run's cumulative cost above that of `perfect`."""
    figure = panels([label(f"Regret so far, {result.case.currency}")], [220])
    perfect = result.operations["perfect"]
    for (name, operation), color in zip(list(result.operations.items())[1:], cycle((GREY, *PALETTE)), strict=False):
        regret = (operation.happened.costs - perfect.happened.costs).sum(axis=1).cumsum()
        regret.iloc[-1] += operation.closing_cost - perfect.closing_cost
        # Thin to about 1,000 points, counted from the end so that the total is among them.
        regret = regret.iloc[:: -max(len(regret) // 1000, 1)].iloc[::-1]
        add_line(figure, 1, clock(regret.index + result.case.step), regret, label(name), color)
    return figure


def _cost_table(case: Case, schedule: Schedule) -> list[list[str]]:
    """Return a header, and for each device the energy that it fed and drew in its own carrier, and its cost."""
    costs = schedule.costs.sum()
    rows = [["Device", f"Fed, {case.power_unit}h", f"Drawn, {case.power_unit}h", f"Cost, {case.currency}"]]
    for name, device in case.devices.items():
        energy = schedule.table[device.power_column(name)] * case.step_h
        title = name if device.is_electric else f"{name} ({device.port.carrier})"
        fed, drawn = energy.clip(lower=0).sum(), -energy.clip(upper=0).sum()
        rows.append([title, _size(fed), _size(drawn), money(costs[name], "")])
    return rows
