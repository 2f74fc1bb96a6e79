"""Is a time-of-use tariff that is optimised with the dispatch better than a flat one, or one at marginal cost?

After He et al. (2024), doi:10.1109/ACCESS.2024.3419226.
"""

import logging
from itertools import cycle
from typing import Any

import numpy as np

from gridahead.display.charts import PALETTE, add_line, clock, label, panels
from gridahead.display.page import Section, Tile
from gridahead.report.credits import case_credit
from gridahead.results.base import money
from gridahead.results.dispatch import Dispatch
from gridahead.results.metrics.demand import tariff_sheets
from gridahead.studies import Conclusions
from gridahead.studies.runs import carried_out, on_one_bus
from gridahead.studies.tables import ordering, table_of, the_only
from gridahead.verbs.dispatch import dispatch
from gridcore.base.columns import Quantity
from gridcore.base.settings import Settings, validated
from gridcore.cases.loader import build_case
from gridcore.cases.overlay import Draft
from gridcore.devices import Interruptible, Storage, Tariff
from gridcore.devices.tariff import DESIGN_KEYS

#: The paper's overall benefit a day ahead, and its operating cost intraday, in yuan.
_PAPER_BENEFIT = {"joint": 7202, "marginal cost": 7182, "flat": 7163}
_PAPER_INTRADAY = {"joint": 5060.7, "blind to delay": 5069.4}

log = logging.getLogger("gridahead")


class _Study(Settings):
    """The keys of `conf/study/island-tou-dispatch.yaml`."""

    case: Any
    day: Any
    step: Any = None
    solver: dict[str, Any]
    seed: Any = 0


def run(**keys: Any) -> Conclusions:
    """Plan the day on one bus under each pricing strategy, and then operate that plan on the network."""
    settings = validated(_Study, keys)
    draft = Draft.of(settings.case)
    draft = draft.changed(step=settings.step) if settings.step else draft
    case = build_case(draft)
    tariff, contract = the_only(case, Tariff), the_only(case, Interruptible)
    terms: Any = case.devices[tariff]

    def plan(variant: Draft) -> Dispatch:
        return dispatch(on_one_bus(variant), day=settings.day, forecast="perfect", solver=settings.solver)

    def priced(price: Any) -> Draft:
        return draft.with_devices({tariff: dict.fromkeys(DESIGN_KEYS) | {"price": price}})

    # Marginal-cost prices come from a plan without cross-elasticities, stores or the contract, which link the hours.
    self_elasticities = {
        period: {other: terms.elasticities[index, index] if other == period else 0.0 for other in terms.periods}
        for index, period in enumerate(terms.periods)
    }
    hour_by_hour = plan(
        draft.with_devices(
            {tariff: {"elasticity": self_elasticities}} | dict.fromkeys([contract, *case.devices_of(Storage)])
        )
    )
    pay_factor = case.devices_of(Interruptible)[contract].pay_factor
    blind = draft.with_devices({contract: {"response_time": "0h", "reference_factor": pay_factor}})
    strategies = {
        "joint": draft,
        "joint, by periods": draft.with_devices({tariff: {"design": "periods"}}),
        "marginal cost": priced(tariff_sheets(hour_by_hour.case, hour_by_hour.table)[tariff]),
        "flat": priced(draft.content["devices"][tariff]["base_price"]),
        "blind to delay": blind,
    }
    rows: list[dict[str, Any]] = []
    plans = {}
    for name, believed in strategies.items():
        log.info("planning and operating: %s", name)
        plans[name] = planned = plan(believed)
        real = case if believed is blind else build_case(believed)
        done = carried_out(planned, real, build_case(believed), settings.solver)
        loss = float(planned.schedule.costs[tariff].sum())
        rows.append(
            {
                "run": name,
                "day_ahead_cost": planned.cost,
                "supply_cost": planned.cost - loss,
                "customers_loss": loss,
                "customers_bill": float(planned.table[Quantity.BILL.of(tariff)].sum()),
                "hours_called": float(planned.table[Quantity.ON.of(contract)].sum()) * case.step_h,
                "cost": done.cost,
                "violations": len(done.happened.violations),
            }
        )
    ahead = {row["run"]: row["day_ahead_cost"] for row in rows if row["run"] in _PAPER_BENEFIT}
    within = {row["run"]: row["cost"] for row in rows if row["run"] in _PAPER_INTRADAY}
    gap = plans["joint"].schedule.gap * abs(ahead["joint"])
    orderings = {
        "day ahead": (ordering(ahead, gap), ordering({name: -benefit for name, benefit in _PAPER_BENEFIT.items()})),
        "intraday": (ordering(within, gap), ordering(_PAPER_INTRADAY)),
    }
    gain = ahead["flat"] - ahead["joint"]
    tiles = [
        Tile("Joint against flat", money(gain, case.currency), "a day ahead; the paper: 39 yuan"),
        Tile(
            "Against marginal cost", money(ahead["marginal cost"] - ahead["joint"], case.currency), "the paper: 20 yuan"
        ),
        Tile(
            "Knowing the delay",
            money(within["blind to delay"] - within["joint"], case.currency),
            "intraday; the paper: 8.7 yuan",
        ),
    ]
    columns = {
        "day_ahead_cost": "Day ahead|,.1f",
        "supply_cost": "Supply|,.1f",
        "customers_loss": "Customers' loss|,.1f",
        "customers_bill": "Their bill|,.0f",
        "hours_called": "Called, h|.2f",
        "cost": "Intraday|,.1f",
        "violations": "Violations|d",
    }
    sections = [
        Section(
            "Strategies",
            f"In {case.currency}. The cost is that of supply plus the utility that customers lose, so a lower one is a "
            "higher overall benefit. As in the paper, the day ahead leaves the network out, and intraday solves have "
            "it. Both know the day exactly. The blind plan expects a load to go at once, so its first figure is not "
            "met.",
            table=table_of(rows, columns, "Strategy"),
        ),
        Section(
            "Beside the paper",
            "From the cheapest on. A day ahead, flat and marginal-cost prices are among the joint problem's choices if "
            "they keep its cap on the bill, so it cannot lose to them by more than its straight pieces err, here at "
            f"most {money(plans['joint'].schedule.piecewise_error, case.currency)}. The delay matters only if the "
            f"contract is called, and losses that the plans left out can outweigh it. The paper's profiles and the "
            f"scale of its utility are not given, so its totals cannot be matched.",
            table=[["Stage", "Here", "The paper"], *([stage, *both] for stage, both in orderings.items())],
        ),
        Section("Prices and import", figure=_chart({name: plans[name] for name in list(strategies)[:4]}, tariff)),
    ]
    headline = f"Choosing prices with the dispatch saves {money(gain, case.currency)} in a day against a flat tariff"
    more = {
        "currency": case.currency,
        "orderings": {stage: {"here": here, "paper": paper} for stage, (here, paper) in orderings.items()},
    }
    return Conclusions(headline, rows, tiles, sections, more, case_credit(case))


def _chart(plans: dict[str, Dispatch], tariff: str) -> Any:
    case = plans["joint"].case
    figure = panels([label(f"Price, {case.currency}/{case.power_unit}h"), f"Import, {case.power_unit}"], [150, 170])
    for (name, plan), color in zip(plans.items(), cycle(PALETTE), strict=False):
        imported = plan.table[case.grid[0]] if case.grid else np.zeros(len(plan.table))
        for row, values in enumerate((plan.table[Quantity.PRICE.of(tariff)], imported), start=1):
            add_line(figure, row, clock(plan.table.index), values, name, color, line={"shape": "hv"})
    return figure
