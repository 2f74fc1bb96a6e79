"""What do stepped prices for carbon, green certificates and demand response do to a day's emissions?

After Cai et al. (2024), doi:10.3389/fenrg.2024.1361919.
"""

import logging
from dataclasses import replace
from typing import Any

import numpy as np
import plotly.graph_objects as go

from gridahead.display.charts import BLUE, panels
from gridahead.display.page import Section, Tile
from gridahead.operation.rolling import renewable_use
from gridahead.point_in_time.scenarios import ScenarioProvider
from gridahead.point_in_time.timeline import Timeline
from gridahead.report.credits import case_credit
from gridahead.results.base import tonnes
from gridahead.studies import Conclusions
from gridahead.studies.tables import table_of, the_only
from gridcore.base.clock import parse_day
from gridcore.base.settings import Count, Seed, Settings, validated
from gridcore.cases.loader import build_case
from gridcore.cases.overlay import Draft
from gridcore.control.interface import InformationSet
from gridcore.devices import Carbon, Certificates, DemandResponse
from gridcore.simulation.schedule import mean_schedule
from gridcore.simulation.simulator import Simulator
from gridcore.uncertainty.scenarios import Sampling
from optimization.schedulers.deterministic import DeterministicSettings, Scheduler
from optimization.solvers.conic import SolverSettings

#: The paper's tonnes of CO₂, share of the renewable energy that is used, and share of the response that is given.
_PAPER = {
    "flat certificates": (2875.68, 0.9136, None),
    "stepped certificates": (2858.83, 0.9796, None),
    "and stepped carbon": (2854.32, None, None),
    "and response at flat pay": (None, None, 0.6796),
    "and response at stepped pay": (2624.11, 1.0, 0.9514),
}

log = logging.getLogger("gridahead")


class _Study(Settings):
    """The keys of `conf/study/low-carbon-two-stage.yaml`."""

    case: Any
    day: Any
    count: Count
    keep: Count
    solver: SolverSettings
    seed: Seed


def run(**keys: Any) -> Conclusions:
    """Add the paper's measures one by one, and average each variant's plans over a few typical days."""
    settings = validated(_Study, keys)
    draft = Draft.of(settings.case)
    whole = build_case(draft)
    carbon, green, response = (the_only(whole, kind) for kind in (Carbon, Certificates, DemandResponse))
    offer: Any = whole.devices[response]
    changes: list[dict[str, Any]] = [
        {carbon: None, response: None, green: {"growth": 0}},
        {carbon: None, response: None},
        {response: None},
        {response: {"pay": offer.pay.price}},
        {},
    ]
    sampling = Sampling(count=settings.count, keep=settings.keep, reduction="backward", seed=settings.seed)
    rows: list[dict[str, Any]] = []
    for (name, paper), change in zip(_PAPER.items(), changes, strict=True):
        log.info("planning: %s", name)
        case = build_case(draft.with_devices(change))
        timeline = Timeline(case, parse_day(settings.day, case.timezone), 1)
        days = (
            ScenarioProvider(timeline, "trained")
            .look(timeline.first, timeline.first, timeline.stop, day_ahead=True)
            .scenarios(sampling)
        )
        scheduler, state = Scheduler(case, DeterministicSettings(), settings.solver), Simulator(case).initial_state()
        plans = [scheduler.plan(InformationSet.certain(day), state, strict=False) for day in days.members]
        mean = replace(mean_schedule(plans, days.weights), gap=max(plan.gap for plan in plans))
        costs, table = mean.costs.sum(), mean.table
        loads = [column for column, device in case.devices.items() if device.load_sign > 0 or column == response]
        demand = -table[loads].sum(axis=1)
        answered = table[response].clip(lower=0).sum() * case.step_h if response in table else None
        rows.append(
            {
                "run": name,
                "emissions": mean.emissions,
                "renewable_use": renewable_use(case, table),
                "participation": answered and float(answered / ((offer.max_cut + offer.max_shift) * offer.open_hours)),
                "swing": float(np.ptp(demand)),
                "cost": mean.cost,
                "gap": mean.gap,
                **{
                    f"{key}_cost": float(costs.get(device, 0))
                    for key, device in (("carbon", carbon), ("certificate", green), ("response", response))
                },
                **dict(zip(("paper_emissions", "paper_renewable_use", "paper_participation"), paper, strict=True)),
            }
        )
    first, last = rows[0], rows[-1]
    cut, paper_cut = (100 * (last[key] / first[key] - 1) for key in ("emissions", "paper_emissions"))
    physical = {
        "emissions": "CO₂, t|,.0f",
        "paper_emissions": "The paper|,.0f",
        "renewable_use": "Renewable use|.1%",
        "paper_renewable_use": "The paper|.1%",
        "participation": "Response|.0%",
        "paper_participation": "The paper|.0%",
    }
    money = {
        "cost": f"All, {whole.currency}|,.0f",
        "carbon_cost": "Carbon|,.0f",
        "certificate_cost": "Certificates|,.0f",
        "response_cost": "Response|,.0f",
        "swing": f"Peak less valley, {whole.power_unit}|,.0f",
    }
    sections = [
        Section(
            "Emissions",
            f"Means over {settings.keep} typical days, which backward reduction keeps of {settings.count} Latin "
            f"hypercube samples; as in the paper, each is planned as if it were certain. Wind and sun cost nothing "
            f"here, so the cheapest plan already uses what it can, and a dearer certificate has little left to "
            f"change. The paper's profiles are not given. Its customers rise from 68 to 95 % at a pay that is only a "
            f"tenth higher, which its own quadratic discomfort cannot give.",
            _emissions_chart(rows),
            table_of(rows, physical, "Scenario"),
        ),
        Section(
            "Costs",
            "The paper's costs are about a thousand times too large for its units, and are left out.",
            table=table_of(rows, money, "Scenario"),
        ),
    ]
    tiles = [
        Tile("Emissions", f"{cut:+.1f} %", f"the paper: {paper_cut:+.1f} %"),
        Tile("Renewable use", f"{last['renewable_use'] or 0:.1%}", f"from {first['renewable_use'] or 0:.1%}"),
    ]
    before, after = tonnes(first["emissions"]), tonnes(last["emissions"])
    headline = f"Both ladders and demand response take the day from {before} to {after}"
    return Conclusions(headline, rows, tiles, sections, {"currency": whole.currency}, case_credit(whole))


def _emissions_chart(rows: list[dict[str, Any]]) -> go.Figure:
    names, emissions = ([row[key] for row in rows] for key in ("run", "emissions"))
    return panels(["CO₂ in a day, t"], [200]).add_bar(x=names, y=emissions, name="emissions", marker_color=BLUE)
