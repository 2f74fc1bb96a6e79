"""Stable-Baselines3's interface for environments whose episodes are stepped as one batch, and end together."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import gymnasium
import numpy as np
from stable_baselines3.common.vec_env import VecEnv

from gridcore.base.arrays import Floats


class Batched(VecEnv):
    """A `VecEnv` that steps `size` episodes with array operations. A subclass supplies `reset` and `advance`."""

    render_mode = None

    def __init__(self, size: int, observations: gymnasium.Space, actions: gymnasium.Space, seed: int) -> None:
        self.random = np.random.default_rng(seed)
        super().__init__(size, observations, actions)

    @abstractmethod
    def reset(self) -> Floats:
        """Start new episodes, and return their first observations, of shape (episodes, features)."""

    @abstractmethod
    def advance(self, actions: Floats) -> tuple[Floats, Floats, bool, list[dict[str, Any]]]:
        """Take a step. Return the observations, the rewards, whether the episodes have ended, and their infos."""

    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        self.random = np.random.default_rng(seed)
        return [seed] * self.num_envs

    def step_async(self, actions: Floats) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[Floats, Floats, np.ndarray, list[dict[str, Any]]]:
        observations, rewards, has_ended, infos = self.advance(self._actions)
        if has_ended:
            for info, last in zip(infos, observations, strict=True):
                info["terminal_observation"] = last
            observations = self.reset()
        return observations, rewards.astype(np.float32), np.full(self.num_envs, has_ended), infos

    def close(self) -> None:
        """There is nothing to release."""

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [getattr(self, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        setattr(self, attr_name, value)

    def env_method(self, method_name: str, *method_args: Any, indices: Any = None, **method_kwargs: Any) -> list[Any]:
        raise NotImplementedError("the episodes of a batch are no environments of their own")

    def env_is_wrapped(self, wrapper_class: type, indices: Any = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]
