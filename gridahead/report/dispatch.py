"""The report of `dispatch`."""

from gridahead.report.demand import timetable_sections
from gridahead.report.guarantees import guarantee_sections, guarantee_tiles
from gridahead.report.networks import carbon_sections, network_sections
from gridahead.report.page import Section, Tile, render
from gridahead.report.schedules import fan_section, footnote, schedule_sections, size_text
from gridahead.report.uncertainty import uncertainty_sections, uncertainty_tiles
from gridahead.results.base import money, tonnes
from gridahead.results.dispatch import Dispatch
from gridcore.base.clock import time_text
from gridcore.cases.case import Case
from gridcore.simulation.schedule import Schedule
from optimization.solvers.conic import UNKNOWN_GAP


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
        *timetable_sections(case, schedule.table),
        *fan_section(case, result.fans),
        *(uncertainty_sections(case, result.uncertainty) if result.uncertainty else []),
        *(guarantee_sections(case, schedule) if schedule.assurance else []),
        *schedule_sections(case, schedule, result.expected, "Schedule"),
        *network_sections(result.traffic),
        *carbon_sections(result.traffic.carbon),
        Section("Cost by device", table=_cost_table(case, schedule)),
    ]
    return render(f"{case.name} · dispatch", result.headline, tiles, sections, result.warnings, footnote(case))


def _cost_table(case: Case, schedule: Schedule) -> list[list[str]]:
    """Return a header, and for each device the energy that it fed and drew in its own carrier, and its cost."""
    costs = schedule.costs.sum()
    rows = [["Device", f"Fed, {case.power_unit}h", f"Drawn, {case.power_unit}h", f"Cost, {case.currency}"]]
    for name, device in case.devices.items():
        energy = schedule.table[device.power_column(name)] * case.step_h
        title = name if device.is_electric else f"{name} ({device.port.carrier})"
        fed, drawn = energy.clip(lower=0).sum(), -energy.clip(upper=0).sum()
        rows.append([title, size_text(fed), size_text(drawn), money(costs[name], "")])
    return rows
