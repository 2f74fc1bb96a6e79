"""Do uncertainty sets fitted to past errors promise a cheaper worst case than a box, and is the promise kept?

After Ye et al., "A robust optimization method for new distribution systems based on adaptive data-driven polyhedral
sets".
"""

import logging
from dataclasses import replace
from itertools import cycle, product
from typing import Any

import numpy as np
import pandas as pd

from gridahead.display.charts import PALETTE, add_line, label, panels
from gridahead.display.page import Section, Tile
from gridahead.inputs.checkpoints import Checkpoints, load_checkpoints
from gridahead.inputs.loading import open_case
from gridahead.report.credits import case_credit
from gridahead.report.guarantees import set_chart
from gridahead.results.backtest import Backtest
from gridahead.results.base import money, money_decimals
from gridahead.studies import Conclusions
from gridahead.verbs.backtest import backtest
from gridahead.verbs.dispatch import dispatch
from gridahead.verbs.train import train
from gridcore.base.settings import Count, Names, NonNegative, Seed, Settings, validated
from gridcore.simulation.schedule import Assurance
from gridcore.uncertainty.spread import columns_named

#: The paper's worst-case costs in yuan, by uncertainty set.
_PAPER = {"box": 13512.85, "hull": 13499.21, "polytope": 13405.14}

log = logging.getLogger("gridahead")


class _Study(Settings):
    """The keys of `conf/study/robust-polyhedral.yaml`."""

    case: Any
    uncertain: Names
    day: Any
    days: Count
    sets: Names
    scales: tuple[NonNegative, ...]
    replayed_scales: tuple[NonNegative, ...]
    history_days: Count
    checkpoints: Any = ()
    trust: Any = ()
    split: dict[str, Any]
    model: dict[str, Any]
    trainer: dict[str, Any]
    solver: dict[str, Any]
    seed: Seed


def run(**keys: Any) -> Conclusions:
    """Plan one day for each set and scale, and backtest some of them on unseen days."""
    settings = validated(_Study, keys)
    case = open_case(settings.case)
    is_uncertain = columns_named(case, settings.uncertain, "uncertain")
    certain = {column for column, uncertain in zip(case.columns, is_uncertain, strict=True) if not uncertain}
    case = replace(case, known=case.known | certain)
    training = {key: getattr(settings, key) for key in ("split", "model", "trainer", "seed")}
    given: Checkpoints = load_checkpoints(settings.checkpoints, settings.trust)
    checkpoints = given or [train(case=case, **training)]
    job = {"day": settings.day, "checkpoints": checkpoints, "solver": settings.solver, "seed": settings.seed}
    options = {
        f"{name} {scale:g}": {"set": name, "scale": scale, "history_days": settings.history_days}
        for name, scale in product(settings.sets, sorted({1.0, *settings.scales, *settings.replayed_scales}))
    }
    promises: dict[str, Assurance] = {}
    for name, option in options.items():
        log.info("planning for the %s", name)
        promise = dispatch(case, controller={"name": "robust", **option}, **job).schedule.assurance
        assert promise is not None
        promises[name] = promise
    variants = {
        name: {"controller": "robust", **option}
        for name, option in options.items()
        if option["scale"] in settings.replayed_scales
    }
    replay = backtest(case, days=settings.days, controllers=["deterministic", *variants], variants=variants, **job)

    rows = [
        {"run": name, "set": option["set"], "scale": option["scale"]}
        | {key: promises[name].figures[key] for key in ("worst_case_cost", "lower_bound")}
        | (_replayed(replay, name) if name in variants else {})
        for name, option in options.items()
    ]
    rows.append({"run": "deterministic", **_replayed(replay, "deterministic")})
    table = pd.DataFrame(rows).set_index("run")
    whole = {name: table.loc[f"{name} 1", "worst_case_cost"] for name in settings.sets}
    changes = {name: 100 * (cost / whole[settings.sets[0]] - 1) for name, cost in whole.items()}
    paper = {name: 100 * (cost / _PAPER["box"] - 1) for name, cost in _PAPER.items()}
    tiles = [
        Tile(
            f"Worst case of the {name}",
            money(whole[name], case.currency),
            f"{change:+.2f} %; the paper: {paper[name]:+.2f} %" if name in paper else f"{change:+.2f} %",
        )
        for name, change in changes.items()
    ]
    first, last = settings.sets[0], settings.sets[-1]
    spread = table["cost"].max() / table["cost"].min() - 1
    headline = (
        f"The {last}'s worst case differs from the {first}'s by {changes[last]:+.2f} %, and on {settings.days} unseen "
        f"days all plans cost within {100 * abs(spread):.2f} % of each other"
    )
    sections = [
        *_set_section({name: promises[f"{name} 1"] for name in settings.sets}),
        _scale_section(table, case.currency, replay),
        _replay_section(table.dropna(subset="cost"), case.currency),
    ]
    more = {"currency": case.currency, "change_percent": changes, "paper_change_percent": paper}
    return Conclusions(headline, rows, tiles, sections, more, case_credit(case))


def _replayed(replay: Backtest, name: str) -> dict[str, float]:
    """Return what a run of the backtest cost, beside what its day-ahead plans had promised."""
    operation = replay.operations[name]
    plans = [plan.schedule for plan in operation.plans.values()]
    promised = np.array(
        [plan.assurance.cases.get("worst_case", plan).cost if plan.assurance else plan.cost for plan in plans]
    )
    return {
        "cost": operation.cost,
        "promised_cost": float(promised.sum()),
        "days_within_promise": float((operation.daily_costs <= promised).mean()),
        "violations": len(operation.happened.violations),
    }


def _set_section(promises: dict[str, Assurance]) -> list[Section]:
    """Return the section that draws the sets, or none if they have fewer than two axes."""
    samples = next(iter(promises.values())).samples
    if samples is None or samples.shape[1] < 2:
        return []
    outlines = {name: promise.vertices for name, promise in promises.items() if promise.vertices is not None}
    table = [["Set", "Held-out steps in it", "Held-out days wholly in it"]] + [
        [name, f"{100 * coverage['steps']:.1f} %", f"{100 * coverage['days']:.0f} %"]
        for name, promise in promises.items()
        if (coverage := promise.figures["coverage"])
    ]
    text = (
        "At scale 1, over the errors of past steps, in usual errors. What costs most is the corner where all sites "
        "fall short at once. Sites under one sky do that, so little can be cut from that corner."
    )
    return [Section("The sets", text, set_chart(samples, outlines), table)]


def _scale_section(table: pd.DataFrame, currency: str, replay: Backtest) -> Section:
    figure = panels([label(f"Worst-case cost, {currency}")], [260])
    for (name, rows), color in zip(table.groupby("set", sort=False), cycle(PALETTE), strict=False):
        add_line(figure, 1, rows["scale"], rows["worst_case_cost"], name, color, mode="lines+markers")
    figure.update_layout(xaxis_title="Scale", margin_b=90)
    return Section("Over the scales", f"On {replay.days[0]}. At scale 0 the set is the forecast alone.", figure)


def _replay_section(table: pd.DataFrame, currency: str) -> Section:
    text = (
        "A robust plan promises its worst case, and the deterministic one its expected cost. Only taps and capacitors "
        "are fixed a day ahead here, and they change little but the losses: the set decides the promise, not the bill."
    )
    decimals = money_decimals([*table["cost"], *table["promised_cost"]])
    lines = [
        [
            str(name),
            money(row.cost, "", decimals),
            money(row.promised_cost, "", decimals),
            f"{100 * row.days_within_promise:.0f} %",
            f"{row.violations:.0f}",
        ]
        for name, row in table.iterrows()
    ]
    return Section(
        "On unseen days", text, table=[["Run", f"Cost, {currency}", "Promised", "Days within it", "Violations"], *lines]
    )
