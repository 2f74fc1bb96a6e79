"""What does opening transmission lines save, and how near to that do areas come if they share only boundary values?

After Li et al. (2023), doi:10.3389/fenrg.2023.1239232.
"""

import logging
import time
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from gridahead.display.charts import PALETTE, add_line, panels
from gridahead.display.page import Section, Tile
from gridahead.inputs.loading import open_case
from gridahead.report.credits import case_credit
from gridahead.report.networks import MOST_BUSES, network_chart
from gridahead.results.base import money
from gridahead.studies import Conclusions
from gridahead.studies.runs import actual_day
from gridahead.studies.tables import table_of
from gridcore.base.clock import parse_moment
from gridcore.base.settings import Count, Names, Settings, Whole, validated
from gridcore.devices import Renewable
from gridcore.errors import CaseError, InfeasibleError
from optimization.solvers.conic import SolverSettings
from optimization.switching.atc import CascadeSettings, Method, cascade
from optimization.switching.transmission import Areas, SwitchedDispatch, SwitchingProblem

#: The rounds that each method takes to converge in the paper.
_PAPER = {"atc": 34, "app": 43, "alr": 35}

log = logging.getLogger("gridahead")


class _Study(Settings):
    """The keys of `conf/study/atc-transmission-switching.yaml`."""

    case: Any = None
    areas: Count | dict[str, Names] | None = None
    time: Any
    max_open: Annotated[Whole, Field(ge=0)]
    methods: tuple[Method, ...]
    cascade: CascadeSettings
    solver: SolverSettings
    paper: dict[str, Any]
    seed: Any = 0


def run(**keys: Any) -> Conclusions:
    """Choose the open lines of one step centrally, and then by each of the distributed methods."""
    settings = validated(_Study, keys)
    case = open_case(settings.case or settings.paper["case"])
    if (network := case.network) is None:
        raise CaseError("this study needs a case with a network")
    areas = Areas.of(
        network, settings.areas or (min(3, len(network.buses)) if settings.case else settings.paper["areas"])
    )
    when = parse_moment(settings.time, case.timezone, "time")
    day = actual_day(case, when.date())
    conditions = day[int(day.times.searchsorted(when, side="right")) - 1 :]
    problem, solver = SwitchingProblem(case, conditions, areas), settings.solver
    plants = list(case.devices_of(Renewable))
    calm = replace(
        conditions, values={**conditions.values, **{name: {"power": np.zeros(len(conditions))} for name in plants}}
    )

    def opened(is_open: Any) -> str:
        return ", ".join(np.array(network.branches)[is_open]) or "none"

    def central(variant: SwitchingProblem, max_open: int, is_open: Any = None) -> SwitchedDispatch | None:
        try:
            return variant.central(max_open, solver, is_open)
        except InfeasibleError:
            return None

    best = problem.central(settings.max_open, solver)
    measures = {"switching": best, "all closed": central(problem, 0)}
    if plants:
        without = SwitchingProblem(case, calm, areas)
        measures |= {
            "switching, no renewables": central(without, settings.max_open),
            "all closed, no renewables": central(without, 0),
        }
    rows: list[dict[str, Any]] = [
        {"run": name, "cost": result.cost if result else None, "open": opened(result.is_open) if result else None}
        for name, result in measures.items()
    ]
    figure = panels([f"Largest mismatch, {case.power_unit}"], [200])
    cascades: list[dict[str, Any]] = []
    for method, color in zip(settings.methods, PALETTE, strict=False):
        log.info("solving by %s", method)
        started = time.perf_counter()
        found = cascade(problem, method, settings.max_open, settings.cascade, solver)
        seconds = time.perf_counter() - started
        priced = central(problem, settings.max_open, found.is_open)
        gap = (priced.cost - best.cost) / (abs(best.cost) or 1) if priced else None
        cascades.append(
            {
                "run": method,
                "cost": priced.cost if priced else None,
                "gap": gap,
                "areas_cost": found.cost,
                "open": opened(found.is_open),
                "rounds": len(found.mismatches),
                "converged": found.converged,
                "seconds": seconds,
                "paper_rounds": _PAPER[method],
            }
        )
        add_line(figure, 1, np.arange(len(found.mismatches)) + 1, found.mismatches, method, color)
    figure.update_layout(yaxis_type="log", xaxis_title="Round", margin_b=90)
    cost = f"Cost, {case.currency}/h|,.2f"
    columns = {
        "cost": cost,
        "gap": "Above central|.2%",
        "areas_cost": "The areas' own|,.2f",
        "open": "Open|",
        "rounds": "Rounds|d",
        "paper_rounds": "The paper|d",
        "converged": "Agreed|",
    }
    sections = [
        Section(
            "Centrally",
            f"By DC flow, with at most {settings.max_open} open in each of {len(areas.names)} areas and no islands. "
            f"Each measure only adds choices, so it cannot cost more, which is the paper's order too; its dollar "
            f"figures do not fit its own case. A dash means that no dispatch keeps the ratings. Outages of further "
            f"lines are not checked.",
            table=table_of(rows, {"cost": cost, "open": "Open|"}, "With"),
        ),
        Section(
            "By areas",
            "A cost is that of the best dispatch with the lines that the areas opened. With binaries, none of the "
            "three is sure to find the central answer. atc solves the areas in turn; alr repeats that before it moves "
            "a price; app solves them all at once. The paper writes out neither rival, and its own atc ends 1.6 % "
            "above its alr.",
            figure,
            table_of(cascades, columns, "Method"),
        ),
    ]
    if len(network.buses) <= MOST_BUSES:
        sections.append(
            Section(
                "Network",
                "The central answer.",
                network_chart(network, ~best.is_open, np.abs(best.flows), case.power_unit),
            )
        )
    closed = measures["all closed"]
    tiles = [
        Tile(
            row["run"],
            "no dispatch" if row["gap"] is None else f"{100 * row['gap']:+.2f} %",
            f"against central, in {row['rounds']} rounds",
        )
        for row in cascades
    ]
    headline = (
        f"Opening lines saves {money(closed.cost - best.cost, case.currency)} an hour"
        if closed
        else "Only opening lines keeps the ratings"
    )
    more = {
        "currency": case.currency,
        "areas": {
            name: np.array(network.buses)[areas.of_bus == number].tolist() for number, name in enumerate(areas.names)
        },
    }
    return Conclusions(headline, rows + cascades, tiles, sections, more, case_credit(case))
