"""The figures by which one watches reinforcement learning, under the same names for every algorithm."""

import math
from typing import Any

import torch
from stable_baselines3 import A2C, SAC
from stable_baselines3.common.base_class import BaseAlgorithm
from torch.distributions import Normal, kl_divergence

#: By Stable-Baselines3's name: ours, and the sign.
_RECORDED = {
    "train/entropy_loss": ("entropy", -1),
    "train/approx_kl": ("kl", 1),
    "train/value_loss": ("value_loss", 1),
    "train/critic_loss": ("value_loss", 1),
    "train/policy_gradient_loss": ("policy_loss", 1),
    "train/policy_loss": ("policy_loss", 1),
    "train/actor_loss": ("policy_loss", 1),
    "train/clip_fraction": ("clip_fraction", 1),
    "train/explained_variance": ("explained_variance", 1),
}


def update(algorithm: BaseAlgorithm, steps: int, *, measures_kl: bool) -> dict[str, float]:
    """Learn from so many more steps of the environment, and return the figures of that update.

    Entropy, and the KL divergence of the new policy from the old, are in nats. A deterministic policy has neither. PPO
    estimates the divergence itself. For A2C and SAC it takes two more passes of the network, if `measures_kl`.
    """
    observations = algorithm._last_obs
    measures_kl = measures_kl and isinstance(algorithm, A2C | SAC)
    if measures_kl and observations is None:
        algorithm.learn(0, reset_num_timesteps=False)  # starts the first episodes
        observations = algorithm._last_obs
    before = _gaussian(algorithm, observations) if measures_kl else None
    algorithm.learn(steps, reset_num_timesteps=False, log_interval=None)  # type: ignore[arg-type]
    recorded = algorithm.logger.name_to_value
    figures = {name: sign * float(recorded[key]) for key, (name, sign) in _RECORDED.items() if key in recorded}
    if isinstance(algorithm, SAC) and (log_temperature := math.log(recorded["train/ent_coef"])):
        # The temperature's loss is its logarithm times the entropy's excess over the target.
        figures["entropy"] = float(algorithm.target_entropy) + recorded["train/ent_coef_loss"] / log_temperature
    if before is not None:
        figures["kl"] = float(kl_divergence(before, _gaussian(algorithm, observations)).sum(1).mean())
    recorded.clear()
    return figures


@torch.no_grad()
def _gaussian(algorithm: Any, observations: Any) -> Normal:
    """Return the distribution of the actions before any squashing, which changes no divergence."""
    tensor, _ = algorithm.policy.obs_to_tensor(observations)
    if isinstance(algorithm, SAC):
        mean, log_deviation, _ = algorithm.actor.get_action_dist_params(tensor)
        return Normal(mean, log_deviation.exp())
    return algorithm.policy.get_distribution(tensor).distribution
