"""What do coordination and a pricing stage do to a feeder's losses and to the bills of its energy hubs?

After Jiang et al. (2021), doi:10.1109/ACCESS.2021.3051351.
"""

import logging
from itertools import cycle
from typing import Annotated, Any

from pydantic import Field

from gridahead.display.charts import GREY, PALETTE, add_line, clock, label, panels
from gridahead.display.page import Section, Tile
from gridahead.inputs.loading import open_case
from gridahead.report.credits import case_credit
from gridahead.results.metrics.carriers import hub_bills
from gridahead.results.metrics.demand import tariff_sheets
from gridahead.studies import Conclusions
from gridahead.studies.runs import actual_day
from gridahead.studies.tables import table_of
from gridahead.verbs.dispatch import dispatch
from gridcore.base.settings import Count, Settings, validated
from gridcore.cases.case import Case
from gridcore.cases.loader import build_case
from gridcore.cases.overlay import Draft
from gridcore.devices import Load
from gridcore.simulation.schedule import Schedule
from optimization.markets.hubs import Hubs, Potential
from optimization.solvers.conic import SolverSettings

#: What the pricing stage changes in the paper, in percent.
_PAPER = {"losses": -17.01, "cost": -5.36}

log = logging.getLogger("gridahead")


class _Study(Settings):
    """The keys of `conf/study/energy-hubs-bilevel.yaml`."""

    case: Any
    day: Any
    points: Annotated[Count, Field(ge=2)]
    tariff: dict[str, Any]
    price_range: tuple[float, float]
    solver: SolverSettings
    seed: Any = 0


def run(**keys: Any) -> Conclusions:
    """Compare uncoordinated hubs with the Pareto fronts of cost and losses, without and with designed tariffs."""
    settings = validated(_Study, keys)
    draft = Draft.of(settings.case)
    case = open_case(build_case(draft))
    hubs = Hubs(case, actual_day(case, settings.day), settings.solver)
    priced_case = build_case(_with_pricing_stage(draft, case, hubs.names, settings))
    priced = Hubs(priced_case, actual_day(priced_case, settings.day), settings.solver)
    log.info("finding the fronts")
    fronts = {"coordinated": hubs.front(settings.points), "with pricing": priced.front(settings.points)}

    def row(name: str, scheme: Hubs, scheme_case: Case, schedule: Schedule) -> dict[str, Any]:
        bills = hub_bills(scheme_case, schedule)
        return {
            "run": name,
            "losses": scheme.losses(schedule),
            "cost": sum(bills.values()),
            "hub_bills": bills,
            "gap": schedule.gap,
            "customers_loss": sum(schedule.costs[tariff].sum() for tariff in set(scheme_case.tariff_of.values())),
            "violations": len(schedule.violations),
        }

    rows = [row("uncoordinated", hubs, case, hubs.uncoordinated(fronts["coordinated"][0]))]
    points = {}
    for (name, front), scheme, scheme_case in zip(fronts.items(), (hubs, priced), (case, priced_case), strict=True):
        points[name] = [row(name, scheme, scheme_case, schedule) for schedule in front]
        rows += [points[name][0] | {"run": f"{name}, cheapest"}, points[name][-1] | {"run": f"{name}, least losses"}]
    change = {key: 100 * (points["with pricing"][-1][key] / points["coordinated"][-1][key] - 1) for key in _PAPER}
    potential, unit = hubs.potential(fronts["coordinated"][0]), f"{case.power_unit}h"
    figure = panels([label(f"Hubs' cost, {case.currency}")], [260])
    for (name, curve), color in zip({"uncoordinated": rows[:1], **points}.items(), (GREY, *PALETTE), strict=False):
        losses, costs = ([point[key] for point in curve] for key in ("losses", "cost"))
        add_line(figure, 1, losses, costs, name, color, mode="lines+markers")
    figure.update_layout(xaxis_title=f"Losses, {unit}", margin_b=90, hovermode="closest")
    columns = {
        "losses": f"Losses, {unit}|,.0f",
        "cost": f"Hubs' cost, {case.currency}|,.0f",
        "customers_loss": "Customers' loss|,.0f",
        "violations": "Steps beyond a limit|d",
    }
    sections = [
        Section(
            "Schemes",
            "The paper's feeder minimises its losses first, so its figures stand beside the rows with the least "
            "losses. Its profiles and sizes are lost, and the size of the change depends on them. As in the paper, "
            "each hub then also buys at the prices that it designed, so part of its saving is a lower bill and not a "
            "lower cost to anyone.",
            table=table_of(rows, columns, "Scheme"),
        ),
        Section(
            "Losses against cost",
            f"Each point is the cheapest schedule under a cap on the losses, to within "
            f"{max(point['gap'] for curve in points.values() for point in curve):.1%}.",
            figure,
        ),
        Section(
            "Each hub's bill",
            "Uncoordinated, each has its own optimum. The least losses can force any cost on a hub.",
            table=table_of(
                [
                    {"run": entry["run"], **{f"_{hub}": bill for hub, bill in entry["hub_bills"].items()}}
                    for entry in rows
                ],
                {f"_{hub}": f"{hub}|,.0f" for hub in hubs.names},
                "Scheme",
            ),
        ),
        Section(
            "Schedulable potential",
            "The most net export. What a hub can give alone need not hold when all give it.",
            _potential_chart(potential, case),
        ),
    ]
    tiles = [
        Tile(f"{key.capitalize()} with pricing", f"{change[key]:+.2f} %", f"the paper: {_PAPER[key]:+.2f} %")
        for key in _PAPER
    ]
    tiles.append(Tile("Uncoordinated", f"{rows[0]['violations']} steps", "beyond a limit of the network"))
    headline = (
        f"Pricing changes the least losses by {change['losses']:+.1f} % and the hubs' cost by {change['cost']:+.1f} %"
    )
    more = {
        "currency": case.currency,
        "change_percent": change,
        "paper_change_percent": _PAPER,
        "fronts": {name: [{key: point[key] for key in _PAPER} for point in curve] for name, curve in points.items()},
        "potential": {name: table.to_dict("list") for name, table in potential._asdict().items()},
    }
    return Conclusions(headline, rows, tiles, sections, more, case_credit(case))


def _with_pricing_stage(draft: Draft, case: Case, hubs: list[str], settings: _Study) -> Draft:
    """Return the case with a time-of-use tariff for each hub, designed to flatten that hub's electric loads."""
    conditions = actual_day(case, settings.day)
    for hub in hubs:
        loads = [name for name, load in case.devices_of(Load).items() if load.hub == hub and load.is_electric]
        if not loads:
            continue
        name = f"{hub} tariff"
        meter = draft.content["devices"][hub]
        base = float(conditions.values[hub]["buy_price"].mean())
        terms = {"type": "tariff", "loads": loads, "base_price": base} | {
            key: settings.tariff[key] for key in ("periods", "elasticity")
        }
        lowest, highest = (base * share for share in settings.price_range)
        design = settings.tariff | terms | {"design": "periods", "min_price": lowest, "max_price": highest}
        alone = {load: {**draft.content["devices"][load], "hub": None, "bus": None} for load in loads}
        alone |= {hub: {"type": "grid", "buy_price": base}, name: design}
        found = dispatch(
            build_case(Draft({**draft.content, "network": None, "weights": None, "devices": alone}, draft.folder)),
            day=settings.day,
            forecast="perfect",
        )
        sheet = tariff_sheets(found.case, found.table)[name]
        prices = {
            key: sheet | {"scale": float(conditions.values[hub][key].mean()) / base}
            for key in meter
            if key.endswith("_price")
        }
        draft = draft.with_devices({name: terms | {"price": sheet}, hub: prices})
    return draft


def _potential_chart(potential: Potential, case: Case) -> Any:
    hubs = list(potential.devices)
    figure = panels([label(f"{hub}, {case.power_unit}") for hub in hubs], [100] * len(hubs))
    for name, table, color in zip(
        ("its devices", "alone", "all together"), potential, cycle((GREY, *PALETTE)), strict=False
    ):
        for row, hub in enumerate(hubs, start=1):
            add_line(figure, row, clock(table.index), table[hub], name, color, line={"shape": "hv"})
    return figure
