"""The reports of `backtest` and `demo`."""

from dataclasses import replace
from itertools import cycle

import plotly.graph_objects as go

from gridahead.report.charts import GREY, PALETTE, add_line, clock, label, panels
from gridahead.report.demand import timetable_sections
from gridahead.report.guarantees import risk_chart
from gridahead.report.networks import carbon_sections, network_sections
from gridahead.report.page import Section, Tile, render
from gridahead.report.schedules import detail_steps, fan_section, footnote, schedule_sections
from gridahead.results.backtest import Backtest
from gridahead.results.base import money, tonnes
from gridahead.results.dispatch import Dispatch
from gridahead.results.metrics.significance import Gain
from gridcore.base.clock import time_text
from gridcore.errors import listing

_BASES = {"trained": "forecasts", "naive": "yesterday's values", "perfect": "what happened"}


def backtest_page(result: Backtest) -> str:
    """Return the HTML with the main run's operation, and the cost of each run."""
    return _backtest_page(result, [])


def demo_page(week: Backtest, tomorrow: Dispatch) -> str:
    """Return a backtest's page with the next day's schedule at its top."""
    title = "Tomorrow's schedule"
    section = schedule_sections(week.case, tomorrow.schedule, tomorrow.expected, title)[0]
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
        *fan_section(case, result.fans),
        *schedule_sections(case, result.operations[result.main].happened, result.actual, f"What {result.main} did"),
        *timetable_sections(case, result.operations[result.main].happened.table[: detail_steps(case)]),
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
    sections += network_sections(result.traffic) + carbon_sections(result.traffic.carbon, slice(detail_steps(case)))
    sections += _security_sections(result)
    broken = [
        [name, time_text(violation.time), violation.description]
        for name, operation in result.operations.items()
        for violation in operation.happened.violations[:3]
    ]
    if broken:
        sections.append(Section("Violations", "The first three of each run.", table=[["Run", "Time", "What"], *broken]))
    subject = f"{case.name} · backtest of {result.days[0]} to {result.days[-1]}"
    return render(subject, result.headline, tiles, sections, result.warnings, footnote(case))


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
