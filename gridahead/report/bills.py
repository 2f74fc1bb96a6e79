"""The sections of a backtest's report on the monthly bill and on the peaks."""

from collections.abc import Mapping

import pandas as pd
import plotly.graph_objects as go

from gridahead.display.charts import BLUE, GREY, PALETTE, add_line, clock, label, panels
from gridahead.display.page import Section
from gridahead.results.backtest import Backtest
from gridahead.results.base import column_table, money_column, money_decimals, number_column, percent_column
from gridahead.results.metrics.bill import CHARGES, demand_bill

#: The title and the colour of each kind of charge.
_CHARGES = dict(zip(CHARGES, [("Energy", BLUE), ("Demand", PALETTE[1]), ("Other", GREY)], strict=True))
#: Up to this many days, the plot of the peaks shows every step.
_MOST_DAYS_BY_STEP = 5


def bill_sections(result: Backtest, colors: Mapping[str, str]) -> list[Section]:
    """Return the bill and, with a grid, the peaks: of `idle`, `rule`, the best other run and `optimum`.

    `colors` has each run's colour in the page's plots.
    """
    comparison = result.comparison
    names = [*comparison.baselines, comparison.best_controller]
    names += ["optimum"] if comparison.yardstick("optimum") is not None else []
    by_run = result.bill.set_index("run").loc[names].reset_index()
    bill = by_run.sort_values("month", kind="stable")
    text = (
        "Energy is what was bought less what was sold, and demand is the charges on peaks. Other is the rest, such "
        "as a standing charge, fuel, wear, unserved energy and the bill for charge that is missing at the end. "
        "bill.csv has every run."
    )
    sections = [Section("Bill by month", text, _bill_chart(bill, result.case.currency), _bill_table(result, bill))]
    return [*sections, _peak_section(result, bill, colors)] if result.case.grid else sections


def _bill_chart(bill: pd.DataFrame, currency: str) -> go.Figure:
    """Plot each month's charges stacked, in a bar for each run."""
    figure = panels([label(f"Cost, {currency}")], [240])
    x = [bill["month"].tolist(), [label(name) for name in bill["run"]]]
    for charge, (title, color) in _CHARGES.items():
        if charge == "energy_cost" or bill[charge].any():
            figure.add_bar(x=x, y=bill[charge].tolist(), name=title.lower(), marker_color=color, showlegend=True)
    return figure.update_layout(barmode="relative", bargap=0.35, hovermode="closest", margin={"b": 90})


def _bill_table(result: Backtest, bill: pd.DataFrame) -> list[list[str]]:
    """Return the cells of the bill, with the totals of several months last. Columns without values are left out."""
    if bill["month"].nunique() > 1:
        totals = bill.groupby("run", sort=False)[[*CHARGES, "imported", "exported", "cycles"]].sum(min_count=1)
        bill = pd.concat([bill, totals.reset_index().assign(month="In all")], ignore_index=True)
    total, unit = bill[CHARGES].sum(axis=1), f"{result.case.power_unit}h"
    decimals = money_decimals([*total, *bill[CHARGES].to_numpy().ravel()])
    columns = {
        "Month": bill["month"].tolist(),
        "Run": bill["run"].tolist(),
        **{title: money_column(bill[charge], decimals) for charge, (title, _) in _CHARGES.items()},
        f"Total, {result.case.currency}": money_column(total, decimals),
        f"Imported, {unit}": number_column(bill["imported"]),
        f"Exported, {unit}": number_column(bill["exported"]),
        "Self-consumption": percent_column(bill["self_consumption"]),
        "Cycles": number_column(bill["cycles"], digits=2),
    }
    return column_table(columns)


def _peak_section(result: Backtest, bill: pd.DataFrame, colors: Mapping[str, str]) -> Section:
    """Return a plot of the import, above a table of each month's highest."""
    case = result.case
    assert case.grid is not None
    name, grid = case.grid
    imports = {run: result.operations[run].happened.table[name].clip(lower=0) for run in bill["run"].unique()}
    is_short = len(result.days) <= _MOST_DAYS_BY_STEP
    figure = panels([f"{'Import' if is_short else 'Highest import of each day'}, {case.power_unit}"], [200])
    for run, power in imports.items():
        shown = power if is_short else power.groupby(power.index.strftime("%Y-%m-%d")).max()
        x = clock(shown.index) if is_short else shown.index.tolist()
        add_line(figure, 1, x, shown, label(run), colors[run], line={"shape": "hv" if is_short else "linear"})
    figure.update_yaxes(rangemode="tozero")
    if not all(charge.is_plain for charge in grid.charges) or (grid.charges and grid.meter):
        return Section("Peaks", _charges_text(result), figure, _charges_table(result, list(imports)))
    peak_times = {run: power.groupby(power.index.strftime("%Y-%m")).idxmax() for run, power in imports.items()}
    columns = {
        "Month": bill["month"].tolist(),
        "Run": bill["run"].tolist(),
        f"Peak, {case.power_unit}": number_column(bill["peak"]),
        "When": [
            f"{peak_times[run][month]:%d %b %H:%M}" if peak else "–"
            for run, month, peak in zip(bill["run"], bill["month"], bill["peak"], strict=True)
        ],
    }
    text = "The tariff has no demand charge."
    if price := sum(charge.price for charge in grid.charges):
        columns[f"Demand charge, {case.currency}"] = money_column(bill["demand_cost"])
        text = (
            f"Each month's highest import costs {price:,g} {case.currency}/{case.power_unit}, "
            "in full even if the backtest covers only part of the month."
        )
    return Section("Peaks", text, figure, column_table(columns))


def _charges_text(result: Backtest) -> str:
    """Return a sentence on each demand charge."""
    case, sentences = result.case, []
    grid = case.billing.grid
    for charge in grid.charges:
        sentence = f"{charge.name} costs {charge.price:,g} {case.currency}/{case.power_unit} a {charge.period.name}"
        if ratchet := charge.ratchet:
            before = f"{ratchet.months} months" if ratchet.months > 1 else "month"
            sentence += f", on at least {100 * ratchet.share:g} % of its highest peak in the {before} before"
        sentences.append(f"The peak of {sentence}.")
    if grid.meter:
        return " ".join(
            [*sentences, "What the meter shows before the first day counts as paid, and only more is a cost."]
        )
    return " ".join([*sentences, "Each is paid in full, even if the backtest covers only part of its period."])


def _charges_table(result: Backtest, runs: list[str]) -> list[list[str]]:
    """Return the cells of each run's peak under each demand charge, by month."""
    case = result.case
    lines = pd.concat([demand_bill(case, result.operations[run]).assign(run=run) for run in runs], ignore_index=True)
    lines = lines.sort_values(["month", "charge"], kind="stable")
    charges = case.billing.grid.charges
    columns = {
        "Month": lines["month"].tolist(),
        "Charge": [charges[number].name for number in lines["charge"]],
        "Run": lines["run"].tolist(),
        f"Peak, {case.power_unit}": number_column(lines["peak"]),
        "When": [
            f"{time:%d %b %H:%M}" if peak else "–" for time, peak in zip(lines["time"], lines["peak"], strict=True)
        ],
        f"Billed, {case.power_unit}": number_column(lines["billed"]),
        f"Demand charge, {case.currency}": money_column(lines["cost"]),
    }
    return column_table(columns)
