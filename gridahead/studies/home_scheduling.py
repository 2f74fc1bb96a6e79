"""What do an appliance timetable, PV and a battery save in a home, and how near do metaheuristics come to the optimum?

After a study of smart-home scheduling by hybrid genetic wind-driven optimisation, whose text names no authors.
"""

import logging
from typing import Any

import numpy as np

from gridahead.display.page import Section, Tile
from gridahead.report.credits import case_credit
from gridahead.report.demand import timetable_sections
from gridahead.results.base import money
from gridahead.results.dispatch import Dispatch
from gridahead.studies import Conclusions
from gridahead.studies.tables import ordering, table_of, the_only
from gridahead.verbs.dispatch import dispatch
from gridcore.base.settings import Count, Names, Seed, Settings, validated
from gridcore.cases.loader import build_case
from gridcore.cases.overlay import Draft
from gridcore.devices import Grid, Renewable, Storage

#: The paper's bills in cents, by equipment and method.
_PAPER = {
    "grid only": {"usual": 1580, "pso": 1390, "ga": 1410, "wdo": 1310, "hgwdo": 1200},
    "with PV": {"usual": 1490, "pso": 1300, "ga": 1280, "wdo": 1195, "hgwdo": 1050},
    "with PV and battery": {"usual": 1210, "pso": 1105, "ga": 1000, "wdo": 930, "hgwdo": 815},
}

log = logging.getLogger("gridahead")


class _Study(Settings):
    """The keys of `conf/study/home-scheduling.yaml`."""

    case: Any = None
    paper_home: dict[str, Any]
    day: Any
    methods: Names
    seeds: Count
    population: Count
    iterations: Count
    seed: Seed


def run(**keys: Any) -> Conclusions:
    """Plan the day exactly and by each search, for the home on the grid alone, with PV, and with a battery too."""
    settings = validated(_Study, keys)
    # Bills are compared, so nothing else is weighed.
    draft = Draft.of(settings.case or settings.paper_home).changed(weights=None)
    whole = build_case(draft)
    grid = the_only(whole, Grid)
    stores, plants = list(whole.devices_of(Storage)), list(whole.devices_of(Renewable))
    left_out = dict(zip(_PAPER, (stores + plants, stores, []), strict=True))
    rows, sections, orderings, exact = [], [], {}, {}

    def figures(results: list[Dispatch]) -> dict[str, float | None]:
        imports = np.array([result.table[grid].clip(lower=0) for result in results])
        costs = [result.cost for result in results]
        emitted = [result.schedule.emissions for result in results]
        return {
            "cost": float(np.mean(costs)),
            "worst_cost": max(costs),
            "peak": float(imports.max(axis=1).mean()),
            "peak_to_average": float((imports.max(axis=1) / imports.mean(axis=1)).mean()) if imports.any() else None,
            "emissions_kg": None if None in emitted else 1000 * float(np.mean(emitted)),  # type: ignore[arg-type]
        }

    for setting, without in left_out.items():
        log.info("planning: %s", setting)
        case = build_case(draft.with_devices(dict.fromkeys(without)))
        job: dict[str, Any] = {"day": settings.day, "forecast": "perfect", "solver": {"gap": 1e-6}}
        exact[setting] = dispatch(case, **job)
        by_method: dict[str, Any] = {"exact": figures([exact[setting]])}
        for method in ("usual", *settings.methods):
            options = {"name": "heuristic", "method": method} | settings.model_dump(
                include={"population", "iterations"}
            )
            seeds = range(settings.seed, settings.seed + (1 if method == "usual" else settings.seeds))
            by_method[method] = figures([dispatch(case, controller=options, seed=seed, **job) for seed in seeds])
        for name, found in by_method.items():
            found |= {
                "gap": (found["cost"] - by_method["exact"]["cost"]) / abs(by_method["exact"]["cost"]),
                "paper_cost": _PAPER[setting].get(name),
            }
            rows.append({"run": f"{setting}: {name}", "setting": setting, "method": name, **found})
        orderings[setting] = {
            "here": ordering(
                {name: found["cost"] for name, found in by_method.items()}, 1e-5 * abs(by_method["exact"]["cost"])
            ),
            "paper": ordering(_PAPER[setting]),
        }
        columns = {
            "cost": f"Bill, {case.currency}|,.2f",
            "gap": "Above exact|.2%",
            "worst_cost": "Worst seed|,.2f",
            "peak": f"Peak, {case.power_unit}|.1f",
            "peak_to_average": "Over the mean|.2f",
            "emissions_kg": "CO₂, kg|.1f",
            "paper_cost": "The paper, cents|d",
        }
        text = "From the cheapest on, here: {here}. The paper: {paper}.".format(**orderings[setting])
        sections.append(
            Section(
                setting[0].upper() + setting[1:],
                text,
                table=table_of([{"run": name, **found} for name, found in by_method.items()], columns, "Timetable"),
            )
        )
    explanation = (
        f"No search can beat the exact timetable, which the paper lacks. Searches are means of {settings.seeds} "
        f"seeds, and each prices equally many timetables; the paper gives one run of each and no spread, so its order "
        f"among them may be chance. Its bills cannot be rebuilt from its appliances. Every timetable here keeps each "
        f"appliance's energy, and gets the best use of the battery. Only the bill is minimised, so the peak may rise."
    )
    sections += [
        Section("Why the orders differ", explanation),
        *timetable_sections(whole, exact["with PV and battery"].table),
    ]
    tiles = [
        Tile(name[0].upper() + name[1:], money(result.cost, whole.currency), "exact timetable")
        for name, result in exact.items()
    ]
    gaps = {method: np.mean([row["gap"] for row in rows if row["method"] == method]) for method in settings.methods}
    best = min(gaps, key=gaps.__getitem__)
    headline = f"The best search, {best}, is {100 * gaps[best]:.2f} % above the exact timetable on average"
    return Conclusions(
        headline, rows, tiles, sections, {"currency": whole.currency, "orderings": orderings}, case_credit(whole)
    )
