"""Training a frequency controller, and keeping the one that did best on the validation events."""

import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from stable_baselines3 import SAC, TD3
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.noise import NormalActionNoise
from torch import Tensor

from gridcore.dynamics import Events, System, draw_events, held_out
from gridcore.training.progress import Progress
from rl.common.limits import TrainingLimits
from rl.common.loop import Decay, ReinforcementModule, Stages
from rl.frequency.environment import FrequencyEnv, FrequencyScales, score, secondary_of
from rl.frequency.regulator import Regulator, new_network, wiring
from rl.frequency.replay import PriorityReplay
from rl.frequency.settings import RegulatorSettings

_REPLAYED_STEPS = 40_000
#: The standard deviation of TD3's exploration.
_TD3_NOISE = 0.15
#: SAC's target entropy for each action.
_ENTROPY = -0.3
#: The share of the way that the target networks move in each update.
_TARGET_RATE = 0.02
_VALIDATION_EVENTS = 64


def validation_events(system: System) -> Events:
    """Return the events that every controller of a system is tuned or chosen on."""
    return draw_events(system, _VALIDATION_EVENTS, held_out("validation"))


def fit_regulator(
    system: System,
    settings: RegulatorSettings,
    limits: TrainingLimits,
    seed: int,
    scored: Callable[[str, float], None] = lambda *_: None,
    progress: Progress | None = None,
) -> tuple[Regulator, tuple[float, ...]]:
    """Train with SAC or TD3. Return the best controller, and each epoch's mean objective on the validation events.

    `scored` gets each epoch's name and objective as soon as that is known. Training goes on from any saved `progress`.
    """
    scales, units = FrequencyScales.of(system), len(secondary_of(system).units)
    started, decay = time.monotonic(), Decay(settings.learning_rate, 0.95)
    env = FrequencyEnv(system, scales, settings.events, seed)
    validation = validation_events(system)
    keys: dict[str, Any] = {
        "learning_rate": decay,
        "buffer_size": _REPLAYED_STEPS,
        "learning_starts": 0,
        "batch_size": settings.batch_size,
        "gamma": settings.gamma,
        "tau": _TARGET_RATE,
        "policy_kwargs": {"net_arch": [settings.hidden] * 2, "optimizer_kwargs": {"fused": True}},
        "seed": seed % 2**32,
        "device": limits.hardware.device,
    }
    if settings.priority:
        keys |= {"replay_buffer_class": PriorityReplay, "replay_buffer_kwargs": {"power": settings.priority}}

    def regulator(weights: Mapping[str, Tensor]) -> Regulator:
        network = new_network(weights["0.weight"].shape[1], settings.hidden, units)
        network.load_state_dict(weights)
        return Regulator(settings, scales, network.eval(), wiring(system))

    def evaluate(stage: str) -> tuple[Mapping[str, Tensor], dict[str, float]]:
        weights = torch.nn.Sequential(*layers).state_dict()
        objective = float(score(system, validation, regulator(weights).control(system)).objective.mean())
        scored(stage, objective)
        return weights, {"loss": objective}

    stages = Stages(evaluate)
    with torch.random.fork_rng(devices=[]):
        algorithm: SAC | TD3
        if settings.name == "sac":
            algorithm = SAC("MlpPolicy", env, ent_coef="auto_0.05", target_entropy=_ENTROPY * units, **keys)
            layers = [*algorithm.actor.latent_pi, algorithm.actor.mu]
        else:
            noise = NormalActionNoise(np.zeros(units), np.full(units, _TD3_NOISE))
            algorithm = TD3("MlpPolicy", env, action_noise=noise, target_policy_noise=_TD3_NOISE / 2, **keys)
            layers = list(algorithm.actor.mu)
        if isinstance(algorithm.replay_buffer, PriorityReplay):
            algorithm.replay_buffer.watch(algorithm.critic)
        algorithm.set_logger(Logger(None, []))
        module = ReinforcementModule(
            algorithm,
            env,
            stages,
            decay,
            steps_per_update=settings.events,
            updates_per_epoch=settings.updates_per_epoch,
        )
        module.fit(limits, started, progress)
        return regulator(stages.weights), tuple(scores["loss"] for _, scores in stages.history)
