"""What a report says about a plan on scenarios."""

import numpy as np

from gridahead.display.charts import BLUE, GREY, INK, PALETTE, add_line, clock, label, panels
from gridahead.display.page import Section, Tile
from gridahead.results.base import money, money_column, money_decimals
from gridahead.results.metrics.uncertainty import Uncertainty
from gridcore.base.columns import Quantity
from gridcore.cases.case import Case
from gridcore.devices import Generator
from gridcore.uncertainty.scenarios import cvar

_PLANS = {
    "stochastic": ("This plan", BLUE),
    "mean_plan": ("Plan on the mean", PALETTE[1]),
    "foresight": ("Perfect foresight", GREY),
}


def uncertainty_tiles(case: Case, uncertainty: Uncertainty) -> list[Tile]:
    """Return tiles with the value of the stochastic solution, and with that of perfect information."""
    summary = uncertainty.summary
    return [
        Tile(
            "Value of the stochastic solution",
            money(summary["value_of_stochastic_solution"], case.currency),
            "saved against a plan on the mean",
        ),
        Tile(
            "Value of perfect information",
            money(summary["value_of_perfect_information"], case.currency),
            "the most that a better forecast could save",
        ),
    ]


def uncertainty_sections(case: Case, uncertainty: Uncertainty) -> list[Section]:
    """Return sections with each plan's distribution of cost, and with the scenarios' paths."""
    weights, level = uncertainty.weights, uncertainty.risk.level
    figure = panels([f"Chance of at most this cost, in % by {label(case.currency)}"], [200])
    table = [["Plan", f"Expected, {case.currency}", f"CVaR at {level:g}", "Worst", "Chance of a violation"]]
    decimals = money_decimals(cost for plan in _PLANS for cost in uncertainty.costs(plan))
    for plan, (name, color) in _PLANS.items():
        costs = uncertainty.costs(plan)
        order = np.argsort(costs)
        chances = 100 * np.append(0, weights[order].cumsum())
        add_line(figure, 1, np.append(costs.min(), costs[order]), chances, name, color, line={"shape": "hv"})
        broken = weights @ [bool(branch.violations) for _, branch in uncertainty.plans[plan].branches]
        amounts = float(weights @ costs), cvar(costs, weights, level), costs.max()
        table.append([name, *money_column(amounts, decimals), f"{100 * broken:.0f} %"])
    text = (
        f"Over {len(weights)} scenarios. The plan on the mean fixes commitment and position for their mean, and then "
        "does its best in each. These are expectations: a backtest shows what is really saved."
    )
    return [Section("Cost distribution", text, figure, table), _paths_section(case, uncertainty)]


def _paths_section(case: Case, uncertainty: Uncertainty) -> Section:
    """Plot the import in each scenario or, for an island, the generators' output."""
    table = uncertainty.schedule.table
    shown = [case.grid[0]] if case.grid else list(case.devices_of(Generator))
    figure = panels([f"{'Import' if case.grid else 'Generators'}, {case.power_unit}"], [220])
    x = clock(table.index)
    for weight, branch in uncertainty.schedule.branches:
        style = {"opacity": 0.25 + 0.6 * weight / uncertainty.weights.max(), "hoverinfo": "skip"}
        add_line(figure, 1, x, branch.table[shown].sum(axis=1), "scenarios", BLUE, line={"width": 1}, **style)
    if case.grid and (position := Quantity.POSITION.of(case.grid[0])) in table:
        add_line(figure, 1, x, table[position], "day-ahead position", INK, line={"width": 2, "shape": "hv"})
    return Section("Scenarios", "Likelier ones are darker. The schedule below is their weighted mean.", figure)
