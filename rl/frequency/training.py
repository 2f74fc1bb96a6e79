"""Training a frequency controller, and keeping the one that did best on the validation events."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from stable_baselines3 import SAC, TD3
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.noise import NormalActionNoise

from gridcore.dynamics import Events, System, draw_events, held_out
from rl.common.limits import TrainingLimits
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
    scored: Callable[[float], None] = lambda _: None,
) -> tuple[Regulator, tuple[float, ...]]:
    """Train with SAC or TD3. Return the best controller, and each epoch's mean objective on the validation events.

    `scored` gets each of those objectives as soon as it is known.
    """
    scales, units = FrequencyScales.of(system), len(secondary_of(system).units)
    started, progress = time.monotonic(), 0.0
    env = FrequencyEnv(system, scales, settings.events, seed)
    validation = validation_events(system)
    keys: dict[str, Any] = {
        "learning_rate": lambda _: settings.learning_rate * (1 - min(progress, 0.95)),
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
    kept: list[Regulator] = []
    objectives: list[float] = []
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
        for epoch in range(limits.epochs):
            progress = max(epoch / limits.epochs, (time.monotonic() - started) / limits.seconds)
            if epoch and (progress >= 1 or epoch - 1 - int(np.argmin(objectives)) >= limits.patience):
                break
            with limits.hardware.computing(algorithm.policy):
                algorithm.learn(settings.updates_per_epoch * settings.events, reset_num_timesteps=False)
            weights = torch.nn.Sequential(*layers).state_dict()
            network = new_network(weights["0.weight"].shape[1], settings.hidden, units)
            network.load_state_dict(weights)
            kept.append(Regulator(settings, scales, network.eval(), wiring(system)))
            objectives.append(float(score(system, validation, kept[-1].control(system)).objective.mean()))
            scored(objectives[-1])
    return kept[int(np.argmin(objectives))], tuple(objectives)
