"""Training a dispatch agent: it imitates the optimiser first, and then learns by reinforcement.

The idea is that of Li et al. (2023), doi:10.3389/fenrg.2023.1267713.
"""

import copy
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gridcore.base.arrays import Floats, Ints
from gridcore.training.progress import Progress
from rl.agents.algorithms import build_algorithm
from rl.agents.policy import Actor
from rl.agents.settings import AgentSettings
from rl.common.hardware import Hardware
from rl.common.limits import TrainingLimits
from rl.common.loop import Decay, ReinforcementModule, Stages
from rl.envs.consecutive import Sites, ValueEnv, ValueTask
from rl.envs.environment import Episodes, Plants, Record, draw_outages
from rl.envs.gym import BatchedEnv, Task
from rl.envs.lookahead import Lookahead
from rl.envs.observations import AgentObservation, Interface

#: With more actions than this, fewer days are stepped side by side by default.
_FEW_ACTIONS = 30
_IMITATION_STEPS = 400
_IMITATION_BATCH = 128
_IMITATION_RATE = 3e-3


class Lessons(NamedTuple):
    """Demonstrations for imitation learning: days that the optimiser has solved."""

    episodes: Episodes[Lookahead]
    #: The number of the branch that is out, or `INTACT`, of shape (days, steps).
    outages: Ints
    #: The optimiser's powers, of shape (days, steps, all devices).
    powers: Floats


class Score(NamedTuple):
    """How an agent did over some days, in total."""

    #: In the case's currency.
    cost: float
    steps: int
    #: The steps in which the balance or a limit of the network was violated.
    violations: int
    #: Of those, the steps in which no power flow had a solution.
    failures: int
    #: The share of the available renewable energy that was not curtailed.
    renewable_use: float
    #: The cost with the fines for violations, by which weights are chosen.
    fined_cost: float

    @classmethod
    def of(cls, record: Record, fine: float) -> "Score":
        """Return the totals of a record. `fine` is the money that a severity of 1 counts as."""
        cost, available = float(record.cost.sum()), record.available.sum()
        return cls(
            cost=cost,
            steps=record.cost.size,
            violations=int(record.violated.sum()),
            failures=int(record.failed.sum()),
            renewable_use=float(record.used.sum() / available) if available else 1.0,
            fined_cost=cost + fine * float(record.severity.sum()),
        )


class Fitted(NamedTuple):
    """The outcome of training: the actor that did best on the validation days, and how each stage did."""

    actor: Actor
    #: On the validation days: before any training, after the warm start if there is one, and after each epoch.
    history: list[tuple[str, Score]]
    #: The place in `history` of the stage that `actor` is from.
    chosen: int
    #: How many steps of the environment reinforcement learning took.
    steps: int


def judge(task: Task | ValueTask, episodes: Episodes[Any], actor: Actor | None, *, outages: Sequence[bool]) -> Score:
    """Score an actor, or actions of 0 if it is None.

    The days are run once for each entry of `outages`, which says whether a line trips on every one of them. All actors
    meet the same outages. A site whose stored energy is valued goes through the days in a row.
    """
    if isinstance(task, ValueTask):
        act = actor.act if actor else lambda _: np.zeros((1, task.interface.actions))
        return Score.of(Sites(task.interface, episodes, closes=True).play(act), task.fine)
    case, count = task.interface.physics.case, len(episodes)
    random = np.random.default_rng(0)
    drawn = np.vstack([draw_outages(case, count, episodes.steps, float(trips), random) for trips in outages])
    plants = Plants(task.interface, episodes[np.arange(len(drawn)) % count])
    return Score.of(plants.play(acting(task.interface, actor), drawn), task.fine)


def acting(interface: Interface, actor: Actor | None) -> Callable[[AgentObservation], Floats]:
    """Return a function from an observation to the actor's actions, or to actions of 0 if there is no actor."""

    def act(observation: AgentObservation) -> Floats:
        features = observation.features
        return actor.act(features) if actor else np.zeros((len(features), interface.actions))

    return act


def fit_agent(
    task: Task | ValueTask,
    validation: Episodes[Any],
    lessons: Lessons | None,
    settings: AgentSettings,
    limits: TrainingLimits,
    seed: int,
    scored: Callable[[str, Score], None] = lambda *_: None,
    progress: Progress | None = None,
) -> Fitted:
    """Train an actor on a task, after a warm start on any `lessons`.

    After each stage it is scored on the `validation` days, and `scored` gets the stage's name and its score. The actor
    with the lowest fined cost is returned, which may be the untrained one. Training goes on from any saved `progress`.
    """
    started = time.monotonic()
    network = task.interface.physics.case.network
    outages = [False, True] if settings.outages and network and len(network.redundant) else [False]

    def evaluate(stage: str) -> tuple[Mapping[str, Tensor], dict[str, float]]:
        kept.load_state_dict(actor.state_dict())
        score = judge(task, validation, kept, outages=outages)
        scored(stage, score)
        return kept.state_dict(), {key: np.asarray(value).item() for key, value in score._asdict().items()} | {
            "loss": score.fined_cost
        }

    stages, steps = Stages(evaluate), 0
    with torch.random.fork_rng(devices=[]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*mini-batch size")
        torch.manual_seed(seed)
        actor = Actor(task.interface.blocks, task.interface.width, settings.hidden)
        actor.fit_normaliser(task.samples)
        # It is scored as it will run: on the CPU, and in single precision.
        kept = copy.deepcopy(actor)
        actor.to(limits.hardware.device)
        if not (progress and progress.saved):
            stages.validate("untrained")
            if lessons and isinstance(task, Task):
                with limits.hardware.computing(actor):
                    _imitate(actor, task, lessons, limits.hardware)
                stages.validate("warm start")
        if limits.epochs:
            values_storage = isinstance(task, ValueTask)
            days = settings.batch_days or (64 if values_storage or task.interface.actions > _FEW_ACTIONS else 256)
            given = days, seed, kept.normalised
            env = ValueEnv(task, *given) if isinstance(task, ValueTask) else BatchedEnv(task, *given)
            decay = Decay(settings.learning_rate, 0.99)
            algorithm = build_algorithm(settings, actor, env, decay, seed % 2**32, limits.hardware.device)
            module = ReinforcementModule(
                algorithm,
                env,
                stages,
                decay,
                steps_per_update=days * task.episodes.steps,
                updates_per_epoch=settings.updates_per_epoch or (8 if values_storage else 4),
            )
            module.fit(limits, started, progress)
            steps = algorithm.num_timesteps
    kept.load_state_dict(stages.weights)
    history = [(stage, Score._make(scores[key] for key in Score._fields)) for stage, scores in stages.history]
    return Fitted(kept.eval(), history, stages.best, steps)


def _imitate(actor: Actor, task: Task, lessons: Lessons, hardware: Hardware) -> None:
    """Fit the actor to the actions that lead to the optimiser's powers, in the states that those lead to."""
    interface, plants = task.interface, Plants(task.interface, lessons.episodes)
    inputs, labels = [], []

    def as_taught(observation: AgentObservation) -> Floats:
        inputs.append(actor.normalised(observation.features))
        labels.append(interface.actions_for(observation, lessons.powers[plants.days, plants.step]))
        return labels[-1]

    plants.play(as_taught, lessons.outages)
    features = torch.from_numpy(np.concatenate(inputs)).to(actor.mean.device)
    actions = torch.from_numpy(np.concatenate(labels)).to(actor.mean.device)
    optimizer = torch.optim.Adam(actor.parameters(), _IMITATION_RATE)
    hardware.adapt(optimizer)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0.01, _IMITATION_STEPS)
    for _ in range(_IMITATION_STEPS):
        batch = torch.randint(len(features), (_IMITATION_BATCH,))
        optimizer.zero_grad()
        torch.nn.functional.smooth_l1_loss(actor(features[batch]), actions[batch], beta=0.05).backward()
        optimizer.step()
        schedule.step()
