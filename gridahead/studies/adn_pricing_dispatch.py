"""How much do an interruptible load's response curve, a turbine's mode and a battery's wear change a day's cost?

After Chen et al. (2018), "Collaborative optimal pricing and day-ahead and intra-day integrative dispatch of the active
distribution network with multi-type active loads", Energies.
"""

import logging
from typing import Any

import numpy as np

from gridahead.display.charts import PALETTE, add_line, clock, panels
from gridahead.display.page import Section, Tile
from gridahead.report.credits import case_credit
from gridahead.results.base import money
from gridahead.results.dispatch import Dispatch
from gridahead.studies import Conclusions
from gridahead.studies.runs import on_one_bus
from gridahead.studies.tables import ordering, table_of, the_only
from gridahead.verbs.dispatch import dispatch
from gridcore.base.columns import Quantity
from gridcore.base.settings import Settings, validated
from gridcore.cases.loader import build_case
from gridcore.cases.overlay import Draft
from gridcore.devices import Generator, Interruptible, Storage
from gridcore.simulation.simulator import Simulator

#: The paper's operating cost in USD, by response curve.
_PAPER = {"immediate": 797.5, "convex": 797.8, "line": 798.5, "concave": 799.1}

log = logging.getLogger("gridahead")


class _Study(Settings):
    """The keys of `conf/study/adn-pricing-dispatch.yaml`."""

    case: Any
    day: Any
    step: Any = None
    modes: dict[str, dict[str, Any]]
    depth_wear: dict[str, Any]
    solver: dict[str, Any]
    seed: Any = 0


def run(**keys: Any) -> Conclusions:
    """Plan the day on one bus for each response curve, each turbine mode and each model of wear."""
    settings = validated(_Study, keys)
    draft = Draft.of(settings.case)
    draft = draft.changed(step=settings.step) if settings.step else draft
    case = build_case(draft)
    contract, turbine, battery = (the_only(case, kind) for kind in (Interruptible, Generator, Storage))
    terms = case.devices_of(Interruptible)[contract]

    def plan(name: str, device: str, changes: dict[str, Any]) -> Dispatch:
        log.info("planning: %s", name)
        variant = on_one_bus(draft.with_devices({device: changes}))
        return dispatch(variant, day=settings.day, forecast="perfect", solver=settings.solver)

    at_once = {"response_time": "0h", "reference_factor": terms.pay_factor}
    curves = {name: plan(name, contract, at_once if name == "immediate" else {"curve": name}) for name in _PAPER}
    modes = {name: plan(name, turbine, changes) for name, changes in settings.modes.items()}
    by_depth = {"wear_cost": None, **settings.depth_wear}
    wear = {"no wear": {"wear_cost": None}, "wear by energy": {}, "wear by depth": by_depth}
    stores = {name: plan(name, battery, changes) for name, changes in wear.items()}

    def energy(result: Dispatch, column: str) -> float:
        return float(result.table[column].clip(lower=0).sum()) * case.step_h

    curve_rows = [
        {
            "run": name,
            "cost": result.cost,
            "above_immediate": result.cost - curves["immediate"].cost,
            "paper_above_immediate": _PAPER[name] - _PAPER["immediate"],
            "energy_cut": energy(result, Quantity.CUT.of(contract)),
        }
        for name, result in curves.items()
    ]
    mode_rows = [
        {
            "run": name,
            "cost": result.cost,
            "energy": energy(result, turbine),
            "heat_sold": energy(result, Quantity.HEAT_SOLD.of(turbine)),
        }
        for name, result in modes.items()
    ]
    # Every plan is replayed with wear by depth, so that their costs can be compared.
    simulator = Simulator(stores["wear by depth"].case)
    wear_rows: list[dict[str, Any]] = []
    for name, result in stores.items():
        columns = {column: row.to_numpy() for column, row in result.table.items()}
        setpoints = [simulator.setpoints(columns, step) for step in range(len(result.table))]
        real = simulator.replay(simulator.initial_state(), result.expected, setpoints)
        depth = float(np.ptp(result.table[Quantity.SOC.of(battery)]))
        wear_rows.append({"run": name, "cost": real.cost, "wear": float(real.costs[battery].sum()), "depth": depth})
    costs = {name: result.cost for name, result in curves.items()}
    tolerance = max(result.schedule.gap * abs(result.cost) for result in curves.values())
    here, paper = ordering(costs, tolerance), ordering(_PAPER)
    spread = max(costs.values()) - min(costs.values())
    saved = wear_rows[0]["cost"] - wear_rows[-1]["cost"]
    unit, cost = f"{case.power_unit}h", f"Cost, {case.currency}|,.1f"
    sections = [
        Section(
            "Response curves",
            f"From the cheapest on, here: {here}. The paper: {paper}. At the same pay, a curve that sheds sooner can "
            "never cost more; curves tie where the contract is not called. The paper's figures are in USD, for part "
            "of a day.",
            table=table_of(
                curve_rows,
                {
                    "cost": cost,
                    "above_immediate": "Above immediate|.2f",
                    "paper_above_immediate": "The paper|.1f",
                    "energy_cut": f"Cut, {unit}|,.0f",
                },
                "Curve",
            ),
        ),
        Section(
            "Turbine modes",
            "The paper's heat-led mode only makes heat dearer at night and cheaper at noon, and finds that its turbine "
            "then runs nearly all day. It does so only where the grid's marginal price is above the fuel less the "
            "heat, which depends on profiles that are not given. The last mode must follow a heat demand.",
            _lines(modes, turbine, f"Turbine, {case.power_unit}"),
            table_of(
                mode_rows,
                {"cost": cost, "energy": f"Power, {unit}|,.0f", "heat_sold": f"Heat sold, {unit}|,.0f"},
                "Mode",
            ),
        ),
        Section(
            "Battery wear",
            "Each plan is priced by the cycle-life curve. The paper has one cycle life for all depths, which is wear "
            "by energy.",
            _lines(stores, Quantity.SOC.of(battery), "Charge"),
            table_of(wear_rows, {"cost": cost, "wear": "Of which wear|,.1f", "depth": "Depth|.0%"}, "Planned with"),
        ),
    ]
    tiles = [
        Tile(
            "Between the curves",
            money(spread, case.currency),
            f"{100 * spread / abs(costs['immediate']):.2f} %; the paper: 0.20 %",
        ),
        Tile("Planning with wear", money(saved, case.currency), "saved against planning without"),
    ]
    headline = f"The response curve changes the day's cost by {money(spread, case.currency)}: {here}"
    more = {"currency": case.currency, "orderings": {"curves": {"here": here, "paper": paper}}}
    return Conclusions(headline, curve_rows + mode_rows + wear_rows, tiles, sections, more, case_credit(case))


def _lines(plans: dict[str, Dispatch], column: str, title: str) -> Any:
    """Return a chart of one column over the day, with a line for each plan."""
    figure = panels([title], [140])
    for (name, plan), color in zip(plans.items(), PALETTE, strict=False):
        add_line(figure, 1, clock(plan.table.index), plan.table[column], name, color, line={"shape": "hv"})
    return figure
