"""The reports of `dispatch`, `backtest` and `demo`."""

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
from gridcore.cases.case import Case
from gridcore.cases.conditions import Conditions
from gridcore.errors import listing
from gridcore.simulation.schedule import Schedule
from optimization.solvers.conic import UNKNOWN_GAP

#: In the order in which they are stacked.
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
_DETAIL = 14 * DAY


def dispatch_page(result: Dispatch) -> str:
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
    return _backtest_page(result, [])


def demo_page(week: Backtest, tomorrow: Dispatch) -> str:
    title = "Tomorrow's schedule"
    section = _schedule_sections(week.case, tomorrow.schedule, tomorrow.expected, title)[0]
    return _backtest_page(week, [replace(section, text=f"{tomorrow.headline}. {section.text}")])


def _backtest_page(result: Backtest, first: list[Section]) -> str:
    case, rows = result.case, result.rows
    tiles = [
        Tile(
            name,
            money(rows.loc[name, "cost"], case.currency),
            f"planned on {_BASES[basis]}",
        )
        for name in dict.fromkeys([result.main, "naive", "perfect"])
        for basis in [result.runs[name].basis]
    ]
    if rows.loc["naive", "regret"] > 1e-6 * abs(rows.loc["naive", "cost"]) and result.saving:
        share = 100 * rows.loc[result.main, "regret"] / rows.loc["naive", "regret"]
        tiles.append(Tile("Regret left", f"{share:.0f} %", "of naive's cost above perfect"))
    if delay := result.delay:
        note = f"of which the compensator wins back {money(delay['won_back'], '')}" * ("uncompensated" in result.runs)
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
    rows, columns, texts = result.rows, {}, []
    if rows["renewable_use"].notna().all():
        columns["Renewable use"] = [f"{100 * each:.1f} %" for each in rows["renewable_use"]]
    if has_emissions := rows["emissions"].notna().all():
        columns["Emissions"] = list(map(tonnes, rows["emissions"]))
    if has_agent := (rows["controller"] == "ppo").any():
        shares = zip(rows["shield_share"], rows["controller"], strict=True)
        columns["Taken by the shield"] = [f"{100 * share:.1f} %" if name == "ppo" else "–" for share, name in shares]
    if result.screens:
        outages, columns["Insecure steps"] = result.outages, [str(each) for each in rows["insecure_steps"]]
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
    shown = slice(_detail_steps(case))
    text = "Supply is above zero; demand, charging and export are below." + _cut_note(case, len(conditions))
    sections = [Section(title, text, _dispatch_chart(case, schedule.table[shown], conditions[shown]))]
    sections += carrier_sections(case, schedule)
    sections += tariff_sections(case, schedule.table[shown], conditions[shown])
    if schedule.voltages is not None and case.network:
        voltages = schedule.voltages[shown]
        figure, x = panels(["per unit"], [200]), clock(voltages.index)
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
    titles = {"step": "Step", "reactive": f"Reactive power, {case.power_unit[0]}var"}
    names = {
        suffix: own for suffix in titles if (own := [name for name in case.devices if f"{name}.{suffix}" in table])
    }
    if not names:
        return []
    figure = panels([titles[suffix] for suffix in names], [130] * len(names))
    colors = dict(zip(dict.fromkeys(name for own in names.values() for name in own), cycle(PALETTE), strict=False))
    for row, (suffix, own) in enumerate(names.items(), start=1):
        for name in own:
            add_line(
                figure,
                row,
                clock(table.index),
                table[f"{name}.{suffix}"],
                label(name),
                colors[name],
                line={"shape": "hv"},
            )
    return [Section("Voltage devices", figure=figure)]


def _dispatch_chart(case: Case, table: pd.DataFrame, conditions: Conditions) -> go.Figure:
    stores, carriers = [name for name in case.devices if f"{name}.soc" in table], case.balances.carriers
    titles = {f"Power, {case.power_unit}": 260} | {label(f"{each}, {case.power_unit}"): 130 for each in carriers}
    titles |= {label(f"Price, {case.currency}/{case.power_unit}h"): 70} if case.grid else {}
    titles |= {"Charge, %": 70} if stores else {}
    figure = panels(list(titles), list(titles.values()))
    # The last row is repeated so that the last step has its width too.
    x = clock(table.index.append(table.index[-1:] + case.step))
    rows, stepped = [*range(len(table)), -1], {"shape": "hv"}
    colors = {}
    for kind, shades in _SHADES.items():
        names = [name for name, device in case.devices.items() if device.type == kind]
        groups = (
            {name: [name] for name in names}
            if len(names) <= max(len(shades), _MOST_OF_A_TYPE) + len(carriers) * (kind != "converter")
            else {f"{len(names)} {kind}s": names}
        )
        for (name, members), color in zip(groups.items(), cycle(shades), strict=False):
            colors[name] = color
            for row, suffix in enumerate(("", *(f".{each}" for each in carriers)), start=1):
                power = table.reindex(columns=[each + suffix for each in members]).sum(axis=1).to_numpy()[rows]
                for side, part in (("supply", power.clip(min=0)), ("demand", power.clip(max=0))):
                    if part.any():
                        style = {"stackgroup": side, "fillcolor": color, "line": stepped | {"width": 0}}
                        add_line(figure, row, x, part, label(name), color, **style)
    if case.grid:
        for key, color in (("buy_price", BLUE), ("sell_price", GREY)):
            prices = conditions.values[case.grid[0]][key][rows]
            add_line(figure, 2 + len(carriers), x, prices, key.replace("_", " "), color, line=stepped)
    for name in stores:
        add_line(figure, len(titles), x[1:], 100 * table[f"{name}.soc"], label(name), colors.get(name, INK))
        figure.update_yaxes(range=[0, 100], row=len(titles))
    return figure


def _regret_chart(result: Backtest) -> go.Figure:
    figure = panels([label(f"Regret so far, {result.case.currency}")], [220])
    perfect = result.operations["perfect"]
    for (name, operation), color in zip(list(result.operations.items())[1:], cycle((GREY, *PALETTE)), strict=False):
        regret = (operation.happened.costs - perfect.happened.costs).sum(axis=1).cumsum()
        regret.iloc[-1] += operation.closing_cost - perfect.closing_cost
        regret = regret.iloc[:: -max(len(regret) // 1000, 1)].iloc[::-1]
        add_line(figure, 1, clock(regret.index + result.case.step), regret, label(name), color)
    return figure


def _cost_table(case: Case, schedule: Schedule) -> list[list[str]]:
    own = {name + device.own_suffix: name for name, device in case.devices.items()}
    energy, costs = schedule.table[list(own)].rename(columns=own) * case.step_h, schedule.costs.sum()
    header = ["Device", f"Fed, {case.power_unit}h", f"Drawn, {case.power_unit}h", f"Cost, {case.currency}"]
    return [header] + [
        [
            name + f" ({case.devices[name].port.carrier})" * bool(case.devices[name].own_suffix),
            _size(energy[name].clip(lower=0).sum()),
            _size(-energy[name].clip(upper=0).sum()),
            money(costs[name], ""),
        ]
        for name in case.devices
    ]
