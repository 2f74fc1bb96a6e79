"""How much do switches that move from hour to hour lower a feeder's losses, and even out its loading?

After Luo et al. (2024), doi:10.3389/fenrg.2024.1361559.
"""

import logging
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from gridahead.display.charts import PALETTE, add_line, clock, panels
from gridahead.display.page import Section, Tile
from gridahead.report.credits import case_credit
from gridahead.report.networks import network_sections
from gridahead.results.dispatch import Dispatch
from gridahead.studies import Conclusions
from gridahead.studies.tables import table_of
from gridahead.verbs.dispatch import dispatch
from gridcore.base.settings import Settings, Share, Whole, validated
from gridcore.cases.loader import build_case
from gridcore.cases.overlay import Draft
from gridcore.devices import Storage
from gridcore.devices.grid import FURTHER_CHARGES
from gridcore.errors import CaseError

#: What reconfiguration changes in the paper, in percent.
_PAPER = {"losses": -27.98, "balance": -45.25}

log = logging.getLogger("gridahead")


class _Study(Settings):
    """The keys of `conf/study/feeder-reconfiguration.yaml`."""

    case: Any
    day: Any
    step: Any = None
    budgets: Annotated[tuple[Annotated[Whole, Field(ge=1)], ...], Field(min_length=1)]
    balance_weight: Share
    solver: dict[str, Any]
    seed: Any = 0


def run(**keys: Any) -> Conclusions:
    """Plan the day with the switches fixed, and then with each budget of moves for a switch."""
    settings = validated(_Study, keys)
    draft = Draft.of(settings.case).changed(weights=None, **({"step": settings.step} if settings.step else {}))
    if not draft.content.get("network"):
        raise CaseError("this study needs a case with a network")
    # The case file may lack a grid or switches, so their names are read before it is built.
    kinds = {entry.get("type"): name for name, entry in draft.content.get("devices", {}).items()}
    switches, grid = kinds.get("switches", "switches"), kinds.get("grid", "grid")
    # As in the paper, money is left out: the stores too work for the losses and the balance.
    free = dict.fromkeys(("sell_price", "imbalance", "quadratic_cost", *FURTHER_CHARGES)) | {
        "type": "grid",
        "buy_price": 0,
    }
    draft = draft.with_devices({switches: {"type": "switches", "move_cost": None}, grid: free})
    draft = draft.with_devices({name: {"wear_cost": None} for name in build_case(draft).devices_of(Storage)})

    def plan(moves: int, **weights: float) -> Dispatch:
        log.info("planning with %s moves a switch", moves)
        case = build_case(draft.with_devices({switches: {"max_moves": moves}}).changed(weights=weights))
        return dispatch(case, day=settings.day, forecast="perfect", solver=settings.solver)

    def figures(result: Dispatch) -> dict[str, Any]:
        flows, step_h, times = result.traffic.flows, result.case.step_h, result.traffic.switch_times
        assert flows is not None
        return {
            "losses": float(flows.losses.sum()) * step_h,
            "balance": float((flows.loading**2).sum()) * step_h,
            "peak_loading": float(flows.loading.max()),
            "topologies": len({tuple(names) for _, names in times}),
            "violations": len(result.schedule.violations),
            "plan": "proven" if result.schedule.status == "optimal" else result.schedule.status,
        }

    # Each aim counts as a share of its value with the switches fixed, since the two have no common unit.
    usual = figures(plan(0, losses=1))
    share = settings.balance_weight if usual["balance"] > 0 else 0.0
    weights = {"losses": 1 - share, "loading": share * usual["losses"] / (usual["balance"] or 1)}
    plans = {"fixed": plan(0, **weights)}
    for moves in sorted(settings.budgets):
        plans["1 move" if moves == 1 else f"{moves} moves"] = plan(moves, **weights)
    rows = [{"run": name, **figures(result)} for name, result in plans.items()]
    last = list(plans.values())[-1]
    change = {key: 100 * (rows[-1][key] / rows[0][key] - 1) for key in _PAPER if rows[0][key]}
    figure = panels([f"Losses, {last.case.power_unit}"], [170])
    for (name, result), color in zip(plans.items(), np.resize(PALETTE, len(plans)), strict=True):
        assert result.traffic.flows is not None
        add_line(
            figure, 1, clock(result.table.index), result.traffic.flows.losses, name, str(color), line={"shape": "hv"}
        )
    columns = {
        "losses": f"Losses, {last.case.power_unit}h|,.2f",
        "balance": "Balance|.3f",
        "peak_loading": "Peak loading|.1%",
        "topologies": "Topologies|d",
        "violations": "Violations|d",
        "plan": "Plan|",
    }
    text = (
        "Every figure is from an AC power flow of each step. The balance is the sum of the lines' squared loadings, "
        "so it does not limit the fullest. The move from the feeder as built counts, and most of the gain comes from "
        "that first move. The paper's profiles and ratings are not given, so only the size of its changes can be "
        "compared."
    )
    sections = [
        Section("By switching budget", text, figure, table_of(rows, columns, "For each switch")),
        *network_sections(last.traffic),
    ]
    tiles = [
        Tile(key.capitalize(), f"{percent:+.1f} %", f"the paper: {_PAPER[key]:+.1f} %")
        for key, percent in change.items()
    ]
    headline = f"With {rows[-1]['run']} for each switch, the day's losses change by {change.get('losses', 0):+.1f} %"
    more = {"change_percent": change, "paper_change_percent": _PAPER, **last.traffic.summary}
    return Conclusions(headline, rows, tiles, sections, more, case_credit(last.case))
