"""The reports of `backtest` and `demo`."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import cycle

import plotly.graph_objects as go

from gridahead.display.charts import GREY, INK, PALETTE, add_line, clock, label, panels
from gridahead.display.page import Page, Renderer, Section, Tile
from gridahead.operation.controllers import ALWAYS_RUN
from gridahead.report.bills import bill_sections
from gridahead.report.demand import timetable_sections
from gridahead.report.guarantees import risk_chart
from gridahead.report.networks import carbon_sections, network_sections
from gridahead.report.schedules import detail_steps, fan_section, footnote, schedule_sections
from gridahead.results.backtest import Backtest
from gridahead.results.base import (
    BLANK,
    column_table,
    money,
    money_column,
    money_decimals,
    number_column,
    tonnes_column,
)
from gridahead.results.dispatch import Dispatch
from gridahead.results.metrics.significance import LEAST_DAYS
from gridcore.base.clock import time_text
from gridcore.errors import listing

_BASES = {"trained": "forecasts", "naive": "yesterday's values", "perfect": "what happened"}
_MOST_SERIES = 6


def _backtest_content(result: Backtest) -> Page:
    """Return the page with what the best run saves, the bill, the peaks, and the main run's operation."""
    return _backtest_page(result, [])


def demo_page(week: Backtest, tomorrow: Dispatch | None, notes: tuple[str, ...] = ()) -> Page:
    """Return a backtest's page with any notes and the next day's schedule at its top."""
    first = [Section("About this demo", " ".join(notes))] if notes else []
    if tomorrow:
        section = schedule_sections(week.case, tomorrow.schedule, tomorrow.expected, "Tomorrow's schedule")[0]
        first.append(replace(section, text=f"{tomorrow.headline}. {section.text}"))
    return _backtest_page(week, first)


def _backtest_page(result: Backtest, first: list[Section]) -> Page:
    """Return a backtest's page, with the sections `first` before its own."""
    case, rows = result.case, result.rows
    colors = _run_colors(result)
    happened, best = result.operations[result.main].happened, result.operations[result.best].happened
    sections = [*first, _runs_section(result), *_forecast_sections(result, colors), *bill_sections(result, colors)]
    if best is not happened:
        sections += schedule_sections(case, best, result.actual, f"What {result.best} did")[:1]
    sections += [
        *fan_section(case, result.fans),
        *schedule_sections(case, happened, result.actual, f"What {result.main} did"),
        *timetable_sections(case, happened.table[: detail_steps(case)]),
        _regret_section(result, colors),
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
    return Page(subject, result.headline, _tiles(result), sections, result.warnings, footnote(case), "Bill by month")


def _tiles(result: Backtest) -> list[Tile]:
    """Return the best run's cost, its savings and their share of the possible, and what late readings cost."""
    comparison, best, currency = result.comparison, result.best, result.case.currency
    cost = result.operations[best].cost
    savings = {name: result.operations[name].cost - cost for name in comparison.baselines if name != best}
    decimals = money_decimals([cost, *savings.values()])
    words = {"idle": comparison.words_for("idle"), "rule": "the rule"}
    tiles = [Tile(f"Best run: {best}", money(cost, currency, decimals), f"planned on {_planned_on(result, best)}")]
    for name, saving in savings.items():
        note = f"which cost {money(result.operations[name].cost, currency, decimals)}"
        tiles.append(Tile(f"Saved against {words[name]}", money(saving, currency, decimals), note))
    if savings:
        name, saving = list(savings.items())[-1]
        if saving > 0 and (possible := comparison.possible_saving(name)):
            note = f"the optimum saves {money(possible, currency, decimals)} against {words[name]}"
            tiles.append(Tile("Share of the possible", f"{100 * saving / possible:.0f} %", note))
    if delay := result.delay:
        note = ""
        if "uncompensated" in result.runs:
            note = f"of which the compensator wins back {money(delay['won_back'], '')}"
        tiles.append(Tile("Cost of late readings", money(delay["cost"], currency), note))
    return tiles


def _planned_on(result: Backtest, name: str) -> str:
    """Return what a run knew of the future."""
    run = result.runs[name]
    if not result.comparison.uses_forecast(name):
        return "no forecast"
    basis = "recent days" if run.basis == "naive" and run.uses_analogs else _BASES[run.basis]
    if run.controller.name in ("rule", "idle"):
        return f"{basis}, only for what follows the day-ahead plan"
    return basis


def _runs_section(result: Backtest) -> Section:
    """Return the table of each run's cost, saving and score, with the notes that qualify the headline."""
    comparison = result.comparison
    planned_on = [_planned_on(result, name) for name in result.runs]
    table = column_table({"Run": list(result.runs), "Planned on": planned_on} | comparison.columns)
    texts = result.notes
    if "Saving" in table[0]:
        texts.append(f"The saving is against idle, the run with {comparison.words_for('idle')}.")
    if "Score" in table[0]:
        texts.append("The score is the share of the way from rule to optimum.")
    if "Pinball, %" in table[0]:
        texts.append("Pinball is the loss of the day-ahead forecasts at 0.1, 0.5 and 0.9, in percent of the peaks.")
    if len(result.days) >= LEAST_DAYS:
        texts.append("An interval comes from a bootstrap over blocks of days, and one that holds 0 is a tie.")
    else:
        texts.append(f"With fewer than {LEAST_DAYS} days, a difference cannot be told from luck.")
    if hindsight := [name for name in result.runs if not comparison.is_operable(name)]:
        texts.append(f"These know more than a real plant can: {', '.join(hindsight)}.")
    texts.append("Violations are steps with unserved energy or a broken limit.")
    return Section("Cost by controller", " ".join(texts), table=table)


def _forecast_sections(result: Backtest, colors: Mapping[str, str]) -> list[Section]:
    """Return each run's cost against its forecasts' pinball loss, if one controller ran on several forecasts."""
    losses, runs = result.pinball, result.runs
    by_controller: dict[object, list[str]] = {}
    for name in losses.dropna(how="all").index:
        if runs[name].readings == "as_given":
            by_controller.setdefault(runs[name].controller, []).append(name)
    names = [name for group in by_controller.values() if len(losses.loc[group].drop_duplicates()) > 1 for name in group]
    if not names:
        return []
    costs, currency = [result.operations[name].cost for name in names], result.case.currency
    figure = panels([label(f"Cost, {currency}")], [220])
    for name, cost in zip(names, costs, strict=True):
        style = {"mode": "markers", "marker": {"size": 11, "color": colors[name]}}
        add_line(figure, 1, [losses.loc[name].mean()], [cost], label(name), colors[name], **style)
    figure.update_xaxes(title="Pinball loss, % of the peak").update_layout(hovermode="closest", height=360)
    shown = losses.loc[names].iloc[:, :_MOST_SERIES]
    columns = {"Run": names, f"Cost, {currency}": money_column(costs)}
    columns |= {f"Pinball of {series}, %": number_column(values) for series, values in shown.items()}
    text = "These runs share a controller and differ in their forecasts."
    return [Section("What the forecasts were worth", text, figure, column_table(columns))]


def _regret_section(result: Backtest, colors: Mapping[str, str]) -> Section:
    """Return the plot and the table of each run's regret."""
    columns = {"Run": list(result.runs), f"Regret, {result.case.currency}": money_column(result.rows["regret"])}
    text = "Regret is the cost above perfect, which knows each day but plans only to its midnight."
    if result.operations[result.main] is not result.operations["naive"]:
        amount = f"{money(abs(result.saving), result.case.currency)} {'less' if result.saving >= 0 else 'more'}"
        text += f' "{result.main}" cost {amount} than naive, which plans on yesterday\'s values.'
    if len(result.days) >= LEAST_DAYS:
        columns["Regret avoided"] = [_gain_text(result, name) for name in result.runs]
        text += " An interval holds 95 % of a bootstrap over the days."
    return Section("Regret", text, _regret_chart(result, colors), column_table(columns))


def _security_sections(result: Backtest) -> list[Section]:
    """Return a table of each run's renewable use, emissions, shielded steps and insecure steps, where they apply."""
    rows = result.rows
    columns = {}
    texts = []
    if rows["renewable_use"].notna().all():
        columns["Renewable use"] = [f"{100 * share:.1f} %" for share in rows["renewable_use"]]
    if has_emissions := rows["emissions"].notna().all():
        columns["Emissions"] = tonnes_column(rows["emissions"])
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


def _gain_text(result: Backtest, name: str) -> str:
    if name in ALWAYS_RUN:
        return BLANK
    if (gain := result.gain(name)) is None:
        return "none to avoid"
    share, low, high = (round(100 * value) for value in (gain.share, gain.low, gain.high))
    return f"{share:,} % of {gain.against}'s ({low:,} to {high:,})"


def _run_colors(result: Backtest) -> dict[str, str]:
    """Return each run's colour. The best controller has the first of the palette."""
    fixed = {"perfect": INK, "optimum": INK, "idle": GREY}
    others = [name for name in dict.fromkeys([result.comparison.best_controller, *result.runs]) if name not in fixed]
    return fixed | dict(zip(others, cycle(PALETTE), strict=False))


def _regret_chart(result: Backtest, colors: Mapping[str, str]) -> go.Figure:
    """Plot each run's cumulative cost above that of `perfect`."""
    figure = panels([label(f"Regret so far, {result.case.currency}")], [220])
    perfect = result.operations["perfect"]
    for name, operation in list(result.operations.items())[1:]:
        regret = (operation.happened.costs - perfect.happened.costs).sum(axis=1).cumsum()
        regret.iloc[-1] += operation.closing_cost - perfect.closing_cost
        # Thin to about 1,000 points, counted from the end so that the total is among them.
        regret = regret.iloc[:: -max(len(regret) // 1000, 1)].iloc[::-1]
        add_line(figure, 1, clock(regret.index + result.case.step), regret, label(name), colors[name])
    return figure


backtest_page = Renderer(_backtest_content)
