"""What does it cost to cover PV by a chance constraint, with the load as certain, as random, or as an interval?

After Zhang et al., "Day-ahead optimal scheduling of integrated energy systems considering photovoltaic and demand
response uncertainties".
"""

import logging
from itertools import cycle, product
from typing import Any

import numpy as np
import pandas as pd

from gridahead.display.charts import PALETTE, add_line, label, panels
from gridahead.display.page import Section, Tile
from gridahead.point_in_time.scenarios import ScenarioProvider
from gridahead.point_in_time.timeline import Timeline
from gridahead.report.credits import case_credit
from gridahead.studies import Conclusions
from gridahead.studies.tables import table_of
from gridahead.verbs.dispatch import dispatch
from gridcore.base.arrays import Floats
from gridcore.base.columns import Quantity
from gridcore.base.settings import Count, Names, NonNegative, Seed, Settings, Share, validated
from gridcore.cases.case import Case
from gridcore.cases.loader import build_case
from gridcore.cases.overlay import Draft
from gridcore.errors import CaseError
from gridcore.uncertainty.scenarios import Draws
from gridcore.uncertainty.spread import Bearing, columns_named

log = logging.getLogger("gridahead")


class _Study(Settings):
    """The keys of `conf/study/interval-chance-dispatch.yaml`."""

    case: Any
    day: Any
    loads: Names
    confidences: tuple[Share, ...]
    widths: tuple[Share, ...]
    load_spread: NonNegative
    draws: Count
    solver: dict[str, Any]
    seed: Seed


def run(**keys: Any) -> Conclusions:
    """Plan the day for each treatment of the load at each confidence, and test each plan on fresh draws."""
    settings = validated(_Study, keys)
    draft = Draft.of(settings.case)
    case = build_case(draft)
    is_load = columns_named(case, settings.loads, "loads")
    if case.uncertain or not case.distributions:
        raise CaseError(
            "this study takes its forecasts as given: list the columns under known, and state a distribution of the PV"
        )
    normal = {"distribution": {"name": "normal", "spread": settings.load_spread}}
    scattered = build_case(
        draft.with_devices(
            {
                name: {"power": case.devices[name].signals["power"].model_dump(exclude_unset=True) | normal}
                for name in settings.loads
            }
        )
    )
    # Each treatment is a case, the loads that are intervals, and the intervals' width.
    treatments: dict[str, Any] = {"PV alone": (case, [], None), "PV and load": (scattered, [], None)}
    treatments |= {f"load within {width:.0%}": (case, list(settings.loads), width) for width in settings.widths}
    rows = []
    for (name, (variant, intervals, width)), confidence in product(treatments.items(), settings.confidences):
        log.info("planning: %s at %g", name, confidence)
        options = {
            "name": "interval",
            "intervals": intervals,
            "width": width,
            "confidence": confidence,
            "form": "normal",
        }
        result = dispatch(variant, day=settings.day, controller=options, solver=settings.solver, seed=settings.seed)
        assert result.schedule.assurance is not None
        timeline, pressure = Timeline(variant, result.day, 1), Bearing.of(variant).pressure
        information = ScenarioProvider(timeline, "trained").look(
            timeline.first, timeline.first, timeline.stop, day_ahead=True
        )
        fresh = information.spread(Draws(count=settings.draws, sampling="monte_carlo", seed=settings.seed + 1))
        assert fresh is not None
        drawn = variant.net_load(information.expected) + np.einsum("c,pct->pt", pressure, fresh.errors)
        drawn += (width or 0) * np.abs(pressure * is_load) @ np.abs(fresh.median)
        covered = _net_load(variant, result.schedule.assurance.cases.get("worst_case", result.schedule).table)
        is_short = drawn > covered + 1e-6 * np.abs(drawn).max()
        figures = {key: result.summary[key] for key in ("best_case_cost", "worst_case_cost", "index")}
        shortfall = float(is_short[:, drawn.std(axis=0) > 1e-9].mean())
        rows.append(
            {
                "run": f"{name}, {confidence:g}",
                "treatment": name,
                "confidence": confidence,
                **figures,
                "shortfall_share": shortfall,
            }
        )
    figure = panels([label(f"Cost, {case.currency}")], [280])
    for name, color in zip(treatments, cycle(PALETTE), strict=False):
        curve = [row for row in rows if row["treatment"] == name]
        for key, dash in (("worst_case_cost", "solid"), ("best_case_cost", "dot")):
            add_line(figure, 1, settings.confidences, [row[key] for row in curve], name, color, line={"dash": dash})
    figure.update_layout(xaxis_title="Confidence", margin_b=90)
    columns = {
        "best_case_cost": "Best case|,.0f",
        "worst_case_cost": "Worst case|,.0f",
        "index": "Index|.2%",
        "shortfall_share": "Fresh draws not covered|.1%",
    }
    sections = [
        Section("Over confidence and width", "Worst cases are drawn through, and best cases dotted.", figure),
        Section(
            "Treatments",
            "None of the paper's figures survive. The index is the mean of the two cases against the deterministic "
            "cost: an interval widens the range of costs and hardly moves its middle, while a chance constraint moves "
            "both ends. Fresh draws are of what each treatment takes as random, with an interval's load at its top, "
            "in the steps in which anything is random. Those that are not covered should be near 1 less the "
            "confidence.",
            table=table_of(rows, columns, "Treatment, confidence"),
        ),
    ]
    surest = [row for row in rows if row["confidence"] == max(settings.confidences)]
    tiles = [
        Tile(row["treatment"], f"{row['index']:+.2%}", f"index at {row['confidence']:g}")
        for row in (*surest[:2], surest[-1])
    ]
    headline = (
        f"At a confidence of {max(settings.confidences):g}, the index is {surest[1]['index']:+.1%} with the load as a "
        f"chance, and {surest[-1]['index']:+.1%} with it as an interval"
    )
    return Conclusions(headline, rows, tiles, sections, {"currency": case.currency}, case_credit(case))


def _net_load(case: Case, table: pd.DataFrame) -> Floats:
    """Return the net load that a schedule was made for, before any tariff changed it."""
    total = np.zeros(len(table))
    for name, device in case.devices.items():
        if device.load_sign and device.is_electric:
            shed, cut, curtailed = (
                table.get(quantity.of(name), 0) for quantity in (Quantity.SHED, Quantity.CUT, Quantity.CURTAILED)
            )
            response = table[Quantity.RESPONSE.of(case.tariff_of[name])] if name in case.tariff_of else 0
            total += ((shed + cut - curtailed - table[name]) / (1 + response)).to_numpy()
    return total
