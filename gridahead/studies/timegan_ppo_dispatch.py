"""Li et al. (2023), doi:10.3389/fenrg.2023.1267713: does PPO on generated days dispatch as well as an optimiser?"""

import logging
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from forecasting.features.split import SplitSettings
from gridahead.inputs.checkpoints import Models
from gridahead.inputs.loading import open_case
from gridahead.report.charts import PALETTE, add_line, label, panels
from gridahead.report.page import Section, Tile, data_credit
from gridahead.studies import Conclusions
from gridahead.training.agent import AgentTrainer, usable_models
from gridahead.training.episodes import Day, Past
from gridahead.verbs.train import train
from gridcore.analysis.contingency import screen
from gridcore.base.arrays import Ints
from gridcore.base.settings import Count, Names, Seed, Settings, validated
from gridcore.cases.case import Case
from gridcore.control.baselines import FollowPlan
from gridcore.control.interface import Controller
from gridcore.errors import SettingsError
from optimization.schedulers.deterministic import DeterministicSettings, Scheduler
from optimization.solvers.conic import SolverSettings
from rl.agents.settings import AgentSettings, Amount
from rl.agents.training import acting
from rl.common.limits import TrainingLimits
from rl.envs.environment import Plants, Record, draw_outages

_PAPER_RENEWABLE_USE = 0.9406

log = logging.getLogger("gridahead")


class _Days(Settings):
    training: Count
    validation: Count
    test: Count


class _Budget(Settings):
    epochs: Amount


class _Study(_Budget):
    case: Any
    split: dict[str, Any]
    days: _Days
    seed: Seed
    seeds: Count
    solver: SolverSettings
    checkpoints: Any
    forecasters: Names
    forecaster: dict[str, Any]
    generator: dict[str, Any]
    optimisers: dict[str, DeterministicSettings]
    model: dict[str, Any]
    agents: dict[str, dict[str, Any]]


def run(**keys: Any) -> Conclusions:
    settings = validated(_Study, keys)
    case, split = open_case(settings.case), validated(SplitSettings, settings.split, "split")
    if case.network is None or not len(case.network.redundant):
        raise SettingsError("case: this study is about outages, and needs a meshed network")
    agents = {name: _agent_settings(name, settings) for name in settings.agents}
    models = usable_models(case, settings.checkpoints or _trained(case, settings))
    agent_trainer = AgentTrainer(case, models, split, settings.days.training, settings.days.validation)
    days = agent_trainer.test_days(settings.days.test, Scheduler(case, DeterministicSettings(), settings.solver))
    random = np.random.default_rng(settings.seed)
    outages = [draw_outages(case, len(days), len(days[0].plan), share, random) for share in (0, 1)]

    log.info("running the plan and the optimisers in a second process")
    job = delayed(_rivals)(case, days, outages, settings.optimisers, settings.solver)
    rivals = Parallel(n_jobs=2, return_as="generator")([job])
    seeds = range(settings.seed, settings.seed + settings.seeds)
    learned = [
        _figures(name, case, records, outages) for name, records in _agents(agent_trainer, agents, seeds, days, outages)
    ]
    (others,) = rivals
    return _conclusions(case, pd.DataFrame([*others, *learned]), settings, [day.date.isoformat() for day in days])


def _rivals(
    case: Case,
    days: Sequence[Day],
    outages: Sequence[Ints],
    optimisers: Mapping[str, DeterministicSettings],
    solver: SolverSettings,
) -> list[dict[str, Any]]:
    past = Past(case, days[0].date, (days[-1].date - days[0].date).days + 1, Models())
    controllers: dict[str, Controller] = {"plan": FollowPlan(case)}
    controllers |= {name: Scheduler(case, own, solver) for name, own in optimisers.items()}
    return [
        _figures(name, case, [past.operated(days, controller, own) for own in outages], outages)
        for name, controller in controllers.items()
    ]


def _agent_settings(name: str, study: _Study) -> tuple[AgentSettings, int]:
    keys, place = {"epochs": study.epochs, **study.model, **study.agents[name]}, f"agents.{name}"
    epochs = validated(_Budget, {"epochs": keys.pop("epochs")}, place).epochs
    return validated(AgentSettings, keys, place), epochs


def _trained(case: Case, settings: _Study) -> list[Any]:
    common: dict[str, Any] = {"split": settings.split, "seed": settings.seed}
    forecasters = [train(name, **settings.forecaster, **common) for name in settings.forecasters]
    return [*forecasters, train(case=case, checkpoints=forecasters, **settings.generator, **common)]


def _agents(
    agent_trainer: AgentTrainer,
    agents: Mapping[str, tuple[AgentSettings, int]],
    seeds: range,
    days: Sequence[Day],
    outages: list[Ints],
) -> Iterator[tuple[str, list[Record]]]:
    """Yield each agent's test days for each seed, after those of no action at all."""
    test, plain = agent_trainer.past.episodes(days), AgentSettings(generated=0)
    interface = agent_trainer.task(plain, seeds[0]).interface
    yield "untrained", [Plants(interface, test).play(acting(interface, None), own) for own in outages]
    for name, (settings, epochs) in agents.items():
        task, lessons = agent_trainer.task(settings, seeds[0]), agent_trainer.lessons(settings, seeds[0])
        for seed in seeds:
            log.info("training %s with seed %s", name, seed)
            actor = agent_trainer.fit(task, lessons, settings, TrainingLimits(epochs, epochs), seed).actor
            yield name, [Plants(task.interface, test).play(acting(task.interface, actor), own) for own in outages]


def _figures(name: str, case: Case, records: Sequence[Record], outages: Sequence[Ints]) -> dict[str, Any]:
    intact, tripped = records
    screened = screen(case.injections, np.concatenate(intact.powers), outages[0].ravel())
    return {
        "run": name,
        "cost": intact.cost.sum(),
        "violations": intact.violated.sum(),
        "within_limits": 1 - intact.violated.mean(),
        "renewable_use": intact.used.sum() / max(intact.available.sum(), 1e-9),
        "secure": 1 - screened.insecure_steps / intact.cost.size,
        "cost_with_outages": tripped.cost.sum(),
        "violations_with_outages": tripped.violated.sum(),
        "within_limits_with_outages": 1 - tripped.violated.mean(),
        "failed_flows": intact.failed.sum() + tripped.failed.sum(),
    }


def _conclusions(case: Case, runs: pd.DataFrame, settings: _Study, dates: list[str]) -> Conclusions:
    by_run = runs.groupby("run", sort=False)
    rows = by_run.mean()
    for key in ("cost", "within_limits"):
        rows[f"{key}_lowest"], rows[f"{key}_highest"] = by_run[key].min(), by_run[key].max()
    rival, best = rows.loc["optimiser"], rows.loc["warm_start_ppo"]

    def dearer(cost: float, than: float = rival["cost"]) -> str:
        return f"{100 * (cost / than - 1):+.2f} %"

    def gain(after: str, before: str) -> tuple[str, str]:
        points = 100 * (rows.loc[after, "within_limits"] - rows.loc[before, "within_limits"])
        return f"{points:+.1f} points", f"of steps within limits, at {dearer(*rows.loc[[after, before], 'cost'])} cost"

    header = [
        "Run",
        "Cost",
        "Within limits",
        "Over seeds",
        "Renewable use",
        "N-1 secure",
        "With outages: cost",
        "Within limits",
    ]
    table = [header] + [
        [
            str(name),
            dearer(row["cost"]),
            _percent(row["within_limits"]),
            f"{100 * row['within_limits_lowest']:.1f} to {100 * row['within_limits_highest']:.1f}"
            if by_run.size()[name] > 1
            else "–",
            *map(_percent, row[["renewable_use", "secure"]]),
            dearer(row["cost_with_outages"], rival["cost_with_outages"]),
            _percent(row["within_limits_with_outages"]),
        ]
        for name, row in rows.iterrows()
    ]
    tiles = [
        Tile("PPO adds to no training", *gain("ppo", "untrained")),
        Tile("PPO adds to the warm start", *gain("warm_start_ppo", "warm_start")),
        Tile("Generated days add", *gain("warm_start_ppo_generated", "warm_start_ppo")),
        Tile(
            "Renewable use",
            _percent(best["renewable_use"]),
            f"the paper, on its grid: {_percent(_PAPER_RENEWABLE_USE)}",
        ),
    ]
    text = (
        f"On {len(dates)} unseen real days, all from the optimiser's day-ahead plans and the same forecasts, without "
        f"the shield. Costs are against the optimiser's. Agents are the mean of {settings.seeds} seeds; untrained is "
        "the merit order that their actions adjust. N-1 secure steps keep every limit whichever line is lost. With "
        "outages, one line trips on each day."
    )
    figure = panels(["Steps within limits, %, by cost above the optimiser's, %"], [300])
    for number, (name, own) in enumerate(by_run):
        marker = {"size": 10, "symbol": "circle" if name in settings.agents else "diamond"}
        x, y = 100 * (own["cost"] / rival["cost"] - 1), 100 * own["within_limits"]
        add_line(
            figure, 1, x.tolist(), y, label(str(name)), PALETTE[number % len(PALETTE)], mode="markers", marker=marker
        )
    figure.update_layout(hovermode="closest")
    careful = rows.loc["optimiser_margin"]
    headline = (
        f"PPO after a warm start keeps {_percent(best['within_limits'])} of steps within limits at "
        f"{dearer(best['cost'])} cost, and the optimiser with a margin {_percent(careful['within_limits'])} at "
        f"{dearer(careful['cost'])}"
    )
    table = [
        [cell.replace(" ", "\N{NO-BREAK SPACE}") if number else cell for cell in row]
        for number, row in enumerate(table)
    ]
    return Conclusions(
        headline,
        rows.reset_index().to_dict("records"),
        tiles,
        [Section("Controllers", text, table=table), Section("Cost against safety", "A point for each seed.", figure)],
        {"currency": case.currency, "days": dates, "paper_renewable_use": _PAPER_RENEWABLE_USE},
        data_credit([each.name for each in case.tables]),
    )


def _percent(share: float) -> str:
    return f"{100 * share:.1f} %"
