"""Stable-Baselines3's PPO, A2C and DDPG, set up to train the `Actor` of `policy.py`."""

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
from rl.envs.consecutive import ValueEnv
from rl.envs.gym import BatchedEnv

_CRITIC_WIDTH = 64
#: PPO passes over each batch of days so many times, in so many minibatches.
_PASSES, _MINIBATCHES = 4, 8
_REPLAYED_STEPS = 100_000
#: Over consecutive days, the discount factor for a day, and the lambda of the advantages for an hour.
_DAILY_DISCOUNT, _HOURLY_LAMBDA = 0.8, 0.9


class _ActorAndCritic(nn.Module):
    """The actor beside a critic, which sees the plant's features and each kind's mean and largest features."""

    def __init__(self, actor: Actor) -> None:
        super().__init__()
        self.actor = actor
        self.latent_dim_pi, self.latent_dim_vf = len(actor.noise), _CRITIC_WIDTH
        width = actor.plant_features + 2 * sum(features for _, features in actor.blocks.values())
        self.critic = nn.Sequential(
            nn.Linear(width, _CRITIC_WIDTH), nn.Tanh(), nn.Linear(_CRITIC_WIDTH, _CRITIC_WIDTH), nn.Tanh()
        )

    def forward(self, features: Tensor) -> tuple[Tensor, Tensor]:
        return self.forward_actor(features), self.forward_critic(features)

    def forward_actor(self, features: Tensor) -> Tensor:
        return self.actor(features)

    def forward_critic(self, features: Tensor) -> Tensor:
        plant, parts = split(features, self.actor.blocks)
        pooled = [summary for part in parts for summary in (part.mean(1), part.amax(1))]
        return self.critic(torch.cat([plant, *pooled], dim=1))


def _on_policy(actor: Actor, exploration: float) -> type[ActorCriticPolicy]:
    """Return a policy class for PPO and A2C, whose actions are Gaussian around the actor's."""

    class GaussianPolicy(ActorCriticPolicy):
        """Stable-Baselines3's actor-critic policy, with our actor in place of its own networks."""

        def _build_mlp_extractor(self) -> None:
            self.mlp_extractor = _ActorAndCritic(actor)  # type: ignore[assignment]

        def _build(self, lr_schedule: Callable[[float], float]) -> None:
            self.ortho_init = False
            super()._build(lr_schedule)
            self.action_net = nn.Identity()
            self.log_std.data = torch.tensor(np.log(exploration * actor.noise), dtype=torch.float32)

    return GaussianPolicy


def _off_policy(actor: Actor) -> type[TD3Policy]:
    """Return a policy class for DDPG, whose actions are the actor's, clipped to between -1 and 1."""

    class DeterministicPolicy(TD3Policy):
        """Stable-Baselines3's policy for DDPG, with our actor in place of its own."""

        def make_actor(self, features_extractor: Any = None) -> Any:
            made = super().make_actor(features_extractor)
            # The first is the one that learns, and the second is its target network.
            network = actor if "actor" not in self._modules else Actor(actor.blocks, len(actor.mean), actor.hidden)
            made.mu = nn.Sequential(network, nn.Hardtanh())
            return made

    return DeterministicPolicy


def _default_gae_lambda(env: BatchedEnv | ValueEnv) -> float:
    """Return a long horizon for the advantages where stores are large, since their actions pay hours later."""
    if isinstance(env, ValueEnv):
        return _HOURLY_LAMBDA**env.task.interface.physics.case.step_h
    interface = env.task.interface
    storage_power = sum(interface.scales.sizes[interface.steering.kinds.get("storage", slice(0))])
    return 0.97 if storage_power > 0.1 * interface.scales.power else 0.5


def build_algorithm(
    settings: AgentSettings,
    actor: Actor,
    env: BatchedEnv | ValueEnv,
    learning_rate: Callable[[float], float],
    seed: int,
    device: str,
) -> BaseAlgorithm:
    """Return an algorithm that trains `actor` in place. Each takes the same number of gradient steps for a day."""
    steps, updates = env.task.episodes.steps, _PASSES * _MINIBATCHES
    batch_size = max(steps * env.num_envs // _MINIBATCHES, 2)
    steps_per_update = max(steps // updates, 1)
    gamma = settings.gamma or (_DAILY_DISCOUNT ** (1 / steps) if isinstance(env, ValueEnv) else 1.0)
    common: dict[str, Any] = {"learning_rate": learning_rate, "gamma": gamma, "seed": seed, "device": device}
    algorithm: BaseAlgorithm
    if settings.name == "ddpg":
        noise = NormalActionNoise(np.zeros(len(actor.noise)), settings.exploration * actor.noise)
        algorithm = DDPG(
            _off_policy(actor),
            env,
            action_noise=noise,
            buffer_size=_REPLAYED_STEPS,
            learning_starts=0,
            batch_size=batch_size,
            train_freq=steps_per_update,
            **common,
        )
    else:
        policy = _on_policy(actor, settings.exploration)
        common["gae_lambda"] = _default_gae_lambda(env) if settings.gae_lambda is None else settings.gae_lambda
        if settings.name == "ppo":
            algorithm = PPO(policy, env, n_steps=steps, batch_size=batch_size, n_epochs=_PASSES, **common)
        else:
            algorithm = A2C(policy, env, n_steps=steps_per_update, normalize_advantage=True, **common)
    algorithm.set_logger(Logger(None, []))
    return algorithm
