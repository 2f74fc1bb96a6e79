"""Stable-Baselines3's algorithms around our actor."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from stable_baselines3 import A2C, DDPG, PPO
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.td3.policies import TD3Policy
from torch import Tensor, nn

from rl.agents.policy import Actor, split
from rl.agents.settings import AgentSettings
from rl.envs.gym import BatchedEnv

_CRITIC_WIDTH = 64
_PASSES, _MINIBATCHES = 4, 8
_REPLAYED_STEPS = 100_000


class _ActorAndCritic(nn.Module):
    """The critic sees the plant's figures, and the mean and the largest of each kind's."""

    def __init__(self, actor: Actor) -> None:
        super().__init__()
        self.actor, self.latent_dim_pi, self.latent_dim_vf = actor, len(actor.noise), _CRITIC_WIDTH
        width = actor.plant_figures + 2 * sum(figures for _, figures in actor.blocks.values())
        self.critic = nn.Sequential(
            nn.Linear(width, _CRITIC_WIDTH), nn.Tanh(), nn.Linear(_CRITIC_WIDTH, _CRITIC_WIDTH), nn.Tanh()
        )

    def forward(self, figures: Tensor) -> tuple[Tensor, Tensor]:
        return self.forward_actor(figures), self.forward_critic(figures)

    def forward_actor(self, figures: Tensor) -> Tensor:
        return self.actor(figures)

    def forward_critic(self, figures: Tensor) -> Tensor:
        plant, parts = split(figures, self.actor.blocks)
        return self.critic(torch.cat([plant, *(own for part in parts for own in (part.mean(1), part.amax(1)))], dim=1))


def _on_policy(actor: Actor, exploration: float) -> type[ActorCriticPolicy]:
    class Policy(ActorCriticPolicy):
        def _build_mlp_extractor(self) -> None:
            self.mlp_extractor = _ActorAndCritic(actor)  # type: ignore[assignment]

        def _build(self, lr_schedule: Callable[[float], float]) -> None:
            self.ortho_init = False
            super()._build(lr_schedule)
            self.action_net = nn.Identity()
            self.log_std.data = torch.tensor(np.log(exploration * actor.noise), dtype=torch.float32)

    return Policy


def _off_policy(actor: Actor) -> type[TD3Policy]:
    class Policy(TD3Policy):
        def make_actor(self, features_extractor: Any = None) -> Any:
            made = super().make_actor(features_extractor)
            # The first is the one that learns, and the second is its slow copy.
            own = actor if "actor" not in self._modules else Actor(actor.blocks, len(actor.mean), actor.hidden)
            made.mu = nn.Sequential(own, nn.Hardtanh())
            return made

    return Policy


def _usual_lambda(env: BatchedEnv) -> float:
    interface = env.task.interface
    stores = sum(interface.scales.sizes[interface.steering.kinds.get("storage", slice(0))])
    return 0.97 if stores > 0.1 * interface.scales.power else 0.5


def build_algorithm(
    settings: AgentSettings,
    actor: Actor,
    env: BatchedEnv,
    learning_rate: Callable[[float], float],
    seed: int,
    device: str,
) -> BaseAlgorithm:
    """Return an algorithm that trains `actor` in place. Each takes the same number of gradient steps for a day."""
    steps, updates = env.task.episodes.steps, _PASSES * _MINIBATCHES
    size, every = max(steps * env.num_envs // _MINIBATCHES, 2), max(steps // updates, 1)
    common: dict[str, Any] = {"learning_rate": learning_rate, "gamma": settings.gamma, "seed": seed, "device": device}
    algorithm: BaseAlgorithm
    if settings.name == "ddpg":
        noise = NormalActionNoise(np.zeros(len(actor.noise)), settings.exploration * actor.noise)
        options = {"buffer_size": _REPLAYED_STEPS, "learning_starts": 0, "batch_size": size, "train_freq": every}
        algorithm = DDPG(_off_policy(actor), env, action_noise=noise, **options, **common)  # type: ignore[arg-type]
    else:
        policy = _on_policy(actor, settings.exploration)
        common["gae_lambda"] = _usual_lambda(env) if settings.gae_lambda is None else settings.gae_lambda
        if settings.name == "ppo":
            algorithm = PPO(policy, env, n_steps=steps, batch_size=size, n_epochs=_PASSES, **common)
        else:
            algorithm = A2C(policy, env, n_steps=every, normalize_advantage=True, **common)
    algorithm.set_logger(Logger(None, []))
    return algorithm
