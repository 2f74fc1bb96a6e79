"""Does soft actor-critic with priority replay hold an island's frequency better than tuned classical controllers?

After "Deep reinforcement learning for adaptive frequency control of island microgrid".
"""

import logging
from typing import Any

import pandas as pd

from gridahead.display.page import Section, Tile
from gridahead.report.dynamics import control_chart, figure_table
from gridahead.results.base import json_numbers
from gridahead.studies import Conclusions
from gridahead.training.frequency import figures, unseen_events
from gridcore.base.settings import Count, Seed, Settings, validated
from gridcore.dynamics import load_system, simulate
from rl.common.limits import TrainingLimits
from rl.frequency.classical import linear_quadratic, proportional_integral, tuned
from rl.frequency.settings import RegulatorSettings
from rl.frequency.training import fit_regulator, validation_events

#: The paper's mean deviations in mHz. Its best PI is a fractional one, and its MPC stands beside our LQR.
_PAPER = {"priority_sac": 4.840, "sac": 5.064, "td3": 4.959, "pi": 6.004, "lqr": 6.227}
_CLASSICAL = {"pi": proportional_integral, "lqr": linear_quadratic}

log = logging.getLogger("gridahead")


class _Study(Settings):
    """The keys of `conf/study/sac-frequency-control.yaml`."""

    system: Any
    seed: Seed
    seeds: Count
    events: Count
    generations: Count
    epochs: Count
    model: dict[str, Any]
    agents: dict[str, dict[str, Any]]


def run(**keys: Any) -> Conclusions:
    """Train the agents and tune the classical controllers, and run all of them on the same unseen events."""
    settings = validated(_Study, keys)
    system, limits = load_system(settings.system), TrainingLimits(settings.epochs, settings.epochs)
    agents = {
        name: validated(RegulatorSettings, settings.model | changes, f"agents.{name}")
        for name, changes in settings.agents.items()
    }
    events = unseen_events(system, settings.events)
    runs: list[dict[str, Any]] = []
    traces = {}
    for name, agent in agents.items():
        for seed in range(settings.seed, settings.seed + settings.seeds):
            log.info("training %s with seed %s", name, seed)
            regulator, _ = fit_regulator(system, agent, limits, seed)
            runs.append({"run": name, **figures(system, events, regulator.control(system))})
        traces[name] = simulate(system, events[:1], control=regulator.control(system))
    for name, rival in _CLASSICAL.items():
        log.info("tuning %s", name)
        make = tuned(system, validation_events(system), rival, settings.generations)
        runs.append({"run": name, **figures(system, events, make(len(events)))})
        traces[name] = simulate(system, events[:1], control=make(1))

    by_run = pd.DataFrame(runs).groupby("run", sort=False)
    rows = by_run.mean()
    rows.insert(1, "deviation_lowest", by_run["deviation_mhz"].min())
    rows.insert(2, "deviation_highest", by_run["deviation_mhz"].max())
    changes, best = 100 * (rows.loc["priority_sac"] / rows - 1), rows["objective"].idxmin()
    tiles = [
        Tile(
            f"Deviation against {rival}",
            f"{changes.loc[rival, 'deviation_mhz']:+.1f} %",
            f"the paper: {100 * (_PAPER['priority_sac'] / deviation - 1):+.1f} %",
        )
        for rival, deviation in _PAPER.items()
        if rival != "priority_sac"
    ]
    change = changes.loc["pi", "deviation_mhz"]
    winner = f"the classical {best}" if best in _CLASSICAL else best
    headline = (
        f"Priority SAC's mean deviation is {abs(change):.1f} % {'below' if change < 0 else 'above'} the tuned PI's, "
        f"and {winner} has the lowest objective"
    )
    text = (
        f"Means over {settings.events} unseen events, and over {settings.seeds} seeds for the learned controllers. "
        f"Costs are in {system.currency} an event. The objective adds the deviation at its price; every controller is "
        "tuned or chosen for it, on the same validation events. The LQR has a Kalman filter, and knows the system's "
        "linear model."
    )
    sections = [
        Section("Controllers", text, table=figure_table(rows)),
        Section("The first event", figure=control_chart(system, traces)),
    ]
    records = [{"run": name, **json_numbers(row)} for name, row in rows.iterrows()]
    return Conclusions(headline, records, tiles, sections, {"currency": system.currency, "paper_deviation_mhz": _PAPER})
