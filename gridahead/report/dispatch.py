"""The report of `dispatch`."""

import pandas as pd

from gridahead.display.page import Page, Renderer, Section, Tile
from gridahead.operation.history import History
from gridahead.report.demand import timetable_sections
from gridahead.report.guarantees import guarantee_sections, guarantee_tiles
from gridahead.report.networks import carbon_sections, network_sections
from gridahead.report.schedules import fan_section, footnote, schedule_sections, size_text
from gridahead.report.uncertainty import uncertainty_sections, uncertainty_tiles
from gridahead.results.base import column_table, money, money_column, money_decimals, number_column, tonnes
from gridahead.results.dispatch import Dispatch
from gridahead.results.instructions import alternative_text
from gridcore.base.clock import time_text
from gridcore.cases.case import Case
from gridcore.simulation.schedule import Schedule
from optimization.solvers.conic import UNKNOWN_GAP

_MOST_INSTRUCTIONS = 40


def _dispatch_content(result: Dispatch) -> Page:
    """Return the page with a schedule, its forecasts and its costs."""
    case, schedule = result.case, result.schedule
    tiles = [Tile("Expected cost", money(result.cost, case.currency), f"planned at {time_text(result.issued)}")]
    titles = {"idle": "Unscheduled", "rule": "Under the rule"}
    for name, cost in result.alternative_costs.items():
        tiles.append(Tile(titles[name], money(cost, case.currency), alternative_text(case, name)))
    if result.uncertainty:
        tiles += uncertainty_tiles(case, result.uncertainty)
    elif schedule.assurance:
        tiles += guarantee_tiles(case, schedule.assurance)
    elif case.grid:
        flow, unit = schedule.table[case.grid[0]], case.power_unit
        tiles += [
            Tile(
                "Import",
                f"{size_text(flow.clip(lower=0).sum() * case.step_h)} {unit}h",
                f"at most {size_text(max(flow.max(), 0))} {unit}",
            ),
            Tile(
                "Export",
                f"{size_text(-flow.clip(upper=0).sum() * case.step_h)} {unit}h",
                f"at most {size_text(max(-flow.min(), 0))} {unit}",
            ),
        ]
    if schedule.emissions is not None:
        tiles.append(Tile("Emissions", tonnes(schedule.emissions), "of carbon dioxide"))
    gap = f"gap {100 * schedule.gap:.2f} %" if schedule.gap < UNKNOWN_GAP else "no bound"
    gap = "not proven the cheapest" if schedule.status == "heuristic" else gap
    tiles.append(Tile("Solver", schedule.status.replace("_", " "), gap))
    sections = [
        *_instruction_sections(result),
        *(_history_sections(result, result.history) if result.history else []),
        *timetable_sections(case, schedule.table),
        *fan_section(case, result.fans),
        *(uncertainty_sections(case, result.uncertainty) if result.uncertainty else []),
        *(guarantee_sections(case, schedule) if schedule.assurance else []),
        *schedule_sections(case, schedule, result.expected, "Schedule"),
        *network_sections(result.traffic),
        *carbon_sections(result.traffic.carbon),
        Section("Cost by device", table=_cost_table(case, schedule)),
    ]
    subject = f"{case.name} · dispatch"
    return Page(subject, result.headline, tiles, sections, result.warnings, footnote(case), main_plot="Schedule")


def _instruction_sections(result: Dispatch) -> list[Section]:
    """Return what to do when, and what the same steps would cost without that."""
    if not (lines := list(map(str, result.instructions))):
        return []
    texts = [result.comparison]
    if result.alternative_costs:
        texts.append("Energy that is left over or missing at the end counts at the mean buy price.")
    if result.controller == "mpc" and round(result.alternative_costs.get("rule", result.cost) - result.cost, 2) < 0:
        texts.append("The rule is cheaper if the median forecast comes true; mpc also weighs the other outcomes.")
    if len(lines) > _MOST_INSTRUCTIONS:
        texts.append(f"These are the first {_MOST_INSTRUCTIONS} of {len(lines)}; schedule.csv has all steps.")
    table = [["On the site's clock"], *([line] for line in lines[:_MOST_INSTRUCTIONS])]
    return [Section("What to do when", " ".join(texts), table=table)]


def _history_sections(result: Dispatch, history: History) -> list[Section]:
    """Return the saving so far, and the cost and the savings of each month."""
    if history.table.empty:
        return [Section("So far", "The history has no finished step yet.")]
    texts = [result.saving_so_far, "These figures come from applying the set-points to the readings, not from a bill."]
    if history.savings:
        texts.append("Energy that the batteries have gained or lost counts at the mean buy price.")
    else:
        texts.append("A saving is computed for batteries behind a meter that buys no position ahead.")
    if history.estimated_steps:
        texts.append(f"In {history.estimated_steps} of {len(history.table)} steps a forecast stands in for a reading.")
    currency = result.case.currency
    columns = {f"Cost, {currency}": history.table["cost"]}
    titles = {"no_battery": "Saved against no battery", "rule": "Saved against the rule"}
    columns |= {titles[name]: history.step_savings(name) for name in history.savings}
    by_step = pd.DataFrame(columns)
    times = pd.DatetimeIndex(by_step.index)
    months = by_step.groupby([times.year, times.month]).sum()
    decimals = money_decimals(months.to_numpy().ravel())
    rows = [[f"{year}-{month:02d}", *money_column(row, decimals)] for (year, month), *row in months.itertuples()]
    return [Section("So far", " ".join(texts), table=[["Month", *columns], *rows])]


def _cost_table(case: Case, schedule: Schedule) -> list[list[str]]:
    """Return a header, and for each device the energy that it fed and drew in its own carrier, and its cost."""
    devices, costs = case.devices, schedule.costs.sum()
    energy = schedule.table[[device.power_column(name) for name, device in devices.items()]] * case.step_h
    sizes = number_column([*energy.clip(lower=0).sum(), *-energy.clip(upper=0).sum()])
    titles = [name if device.is_electric else f"{name} ({device.port.carrier})" for name, device in devices.items()]
    return column_table(
        {
            "Device": titles,
            f"Fed, {case.power_unit}h": sizes[: len(devices)],
            f"Drawn, {case.power_unit}h": sizes[len(devices) :],
            f"Cost, {case.currency}": money_column(costs[name] for name in devices),
        }
    )


dispatch_page = Renderer(_dispatch_content)
