"""Training an agent: imitation first, then reinforcement, and the weights that did best on the validation days."""

import copy
import time
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch

from gridcore.base.arrays import Floats, Ints
from rl.agents.algorithms import build_algorithm
from rl.agents.policy import Actor
from rl.agents.settings import AgentSettings
from rl.common.limits import TrainingLimits
from rl.envs.environment import Episodes, Plants, Record, draw_outages
from rl.envs.gym import BatchedEnv, Task
from rl.envs.observations import AgentObservation, Interface

_FEW_ACTIONS = 30
_IMITATION_STEPS, _IMITATION_BATCH, _IMITATION_RATE = 400, 128, 3e-3


class Lessons(NamedTuple):
    """Days that the optimiser has solved."""

    episodes: Episodes
    #: Of shape (days, steps).
    outages: Ints
    #: Of shape (days, steps, all devices).
    powers: Floats


class Score(NamedTuple):
    """An agent on some days."""

    cost: float
    steps: int
    violations: int
    #: Of those, the steps in which no power flow had a solution.
    failures: int
    renewable_use: float
    #: The cost with the fines for broken limits, by which weights are chosen.
    fined_cost: float

    @classmethod
    def of(cls, record: Record, fine: float) -> "Score":
        cost, available = float(record.cost.sum()), record.available.sum()
        counts = record.cost.size, int(record.violated.sum()), int(record.failed.sum())
        use = float(record.used.sum() / available) if available else 1.0
        return cls(cost, *counts, use, cost + fine * float(record.breach.sum()))


class Fitted(NamedTuple):
    actor: Actor
    #: On the validation days: before any training, after the warm start if there is one, and after each epoch.
    history: list[tuple[str, Score]]
    chosen: int
    steps: int


def judge(task: Task, episodes: Episodes, actor: Actor | None, *, outages: Sequence[bool]) -> Score:
    """Score an actor, or no action at all. The days are run once for each of `outages`; all actors meet the same."""
    case, count, random = task.interface.physics.case, len(episodes), np.random.default_rng(0)
    drawn = np.vstack([draw_outages(case, count, episodes.steps, float(each), random) for each in outages])
    plants = Plants(task.interface, episodes[np.arange(len(drawn)) % count])
    return Score.of(plants.play(acting(task.interface, actor), drawn), task.fine)


def acting(interface: Interface, actor: Actor | None) -> Callable[[AgentObservation], Floats]:
    return lambda view: actor.act(view.figures) if actor else np.zeros((len(view.figures), interface.actions))


def fit_agent(
    task: Task,
    validation: Episodes,
    lessons: Lessons | None,
    settings: AgentSettings,
    limits: TrainingLimits,
    seed: int,
    scored: Callable[[str, Score], None] = lambda *_: None,
) -> Fitted:
    started, history, kept = time.monotonic(), list[tuple[str, Score]](), list[Actor]()

    network = task.interface.physics.case.network
    trips = bool(settings.outages and network and len(network.redundant))

    def validate(stage: str) -> int:
        """Return which stage is the best so far."""
        history.append((stage, judge(task, validation, actor, outages=[False, True][: 1 + trips])))
        kept.append(copy.deepcopy(actor).cpu())
        scored(*history[-1])
        return int(np.argmin([score.fined_cost for _, score in history]))

    with torch.random.fork_rng(devices=[]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*mini-batch size")
        torch.manual_seed(seed)
        actor = Actor(task.interface.blocks, task.interface.width, settings.hidden)
        actor.fit_normaliser(task.samples)
        actor.to(limits.hardware.device)
        best = validate("untrained")
        if lessons:
            with limits.hardware.computing(actor):
                _imitate(actor, task, lessons)
            best = validate("warm start")
        if not limits.epochs:
            return Fitted(kept[best].eval(), history, best, 0)
        days = settings.batch_days or (64 if task.interface.actions > _FEW_ACTIONS else 256)
        env, first, done = BatchedEnv(task, days, seed, actor.normalised), len(history), 0.0
        algorithm = build_algorithm(
            settings, actor, env, lambda _: settings.learning_rate * (1 - done), seed % 2**32, limits.hardware.device
        )
        for epoch in range(limits.epochs):
            done = max(epoch / limits.epochs, (time.monotonic() - started) / limits.seconds)
            if epoch and (done >= 1 or len(history) - max(best + 1, first) >= limits.patience):
                break
            done = min(done, 0.99)
            with limits.hardware.computing(algorithm.policy):
                algorithm.learn(
                    settings.updates_per_epoch * env.num_envs * task.episodes.steps, reset_num_timesteps=False
                )
            best = validate(f"epoch {epoch + 1}")
    return Fitted(kept[best].eval(), history, best, algorithm.num_timesteps)


def _imitate(actor: Actor, task: Task, lessons: Lessons) -> None:
    """Fit the actor to the actions that lead to the optimiser's powers, in the states that those lead to."""
    interface, plants = task.interface, Plants(task.interface, lessons.episodes)
    views, labels = [], []

    def as_taught(view: AgentObservation) -> Floats:
        views.append(actor.normalised(view.figures))
        labels.append(interface.actions_for(view, lessons.powers[plants.days, plants.step]))
        return labels[-1]

    plants.play(as_taught, lessons.outages)
    figures, actions = (torch.from_numpy(np.concatenate(each)).to(actor.mean.device) for each in (views, labels))
    optimizer = torch.optim.Adam(actor.parameters(), _IMITATION_RATE)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0.01, _IMITATION_STEPS)
    for _ in range(_IMITATION_STEPS):
        batch = torch.randint(len(figures), (_IMITATION_BATCH,))
        optimizer.zero_grad()
        torch.nn.functional.smooth_l1_loss(actor(figures[batch]), actions[batch], beta=0.05).backward()
        optimizer.step()
        schedule.step()
