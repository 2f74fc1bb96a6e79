"""All that an algorithm of Stable-Baselines3 needs to go on exactly, as tensors and plain values.

Its own `save` pickles objects, and leaves out the running episodes and the random generators.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecEnvWrapper

from gridcore.base.arrays import Floats
from rl.common.vec_env import Batched

_REPLAYED = ("observations", "next_observations", "actions", "rewards", "dones", "timeouts")


class Recorded(VecEnvWrapper):
    """Notes how the running episodes were drawn and what was done in them, so that they can be played again."""

    venv: Batched

    def __init__(self, venv: Batched) -> None:
        super().__init__(venv)
        self._drawn_from: Mapping[str, Any] = {}
        self._taken: list[Floats] = []
        #: The mean reward of each step, until the reader clears it.
        self.rewards: list[float] = []

    def reset(self) -> Floats:
        self._drawn_from, self._taken = self.venv.random.bit_generator.state, []
        return self.venv.reset()

    def step_async(self, actions: Floats) -> None:
        self._taken.append(actions.copy())
        self.venv.step_async(actions)

    def step_wait(self) -> tuple[Floats, Floats, np.ndarray, list[dict[str, Any]]]:
        before = self.venv.random.bit_generator.state  # only the start of episodes draws from it
        observations, rewards, ended, infos = self.venv.step_wait()
        if ended[0]:
            self._drawn_from, self._taken = before, []
        self.rewards.append(float(rewards.mean()))
        return observations, rewards, ended, infos

    def state_dict(self) -> dict[str, Any]:
        return {"random": self._drawn_from, "actions": [torch.from_numpy(actions) for actions in self._taken]}

    def replay(self, state: Mapping[str, Any]) -> Floats:
        """Bring the episodes to where `state_dict` found them, and return their observations."""
        self.venv.random.bit_generator.state = state["random"]
        observations = self.reset()
        for actions in state["actions"]:
            observations = self.step(actions.numpy())[0]  # type: ignore[assignment]
        self.rewards.clear()
        return observations


def algorithm_state(algorithm: BaseAlgorithm, env: Recorded) -> dict[str, Any]:
    """Return the weights, the optimizers, the episodes, any replay buffer, and the state of the random generators."""
    name, keys, *rest = np.random.get_state()  # noqa: NPY002
    state = {
        "parameters": algorithm.get_parameters(),
        "counts": [algorithm.num_timesteps, algorithm._n_updates],
        "episodes": env.state_dict(),
        "numpy": [name, np.asarray(keys).tolist(), *rest],
        "torch": torch.get_rng_state(),
    }
    if algorithm.device.type == "cuda":
        state["cuda"] = torch.cuda.get_rng_state(algorithm.device)
    if (temperature := getattr(algorithm, "log_ent_coef", None)) is not None:
        state["temperature"] = temperature.detach()
    if (buffer := getattr(algorithm, "replay_buffer", None)) is not None:
        state["buffer"] = {key: torch.from_numpy(getattr(buffer, key)[: buffer.size()]) for key in _REPLAYED}
        state["buffer_place"] = [buffer.pos, buffer.full]
        if hasattr(buffer, "state_dict"):
            state["priorities"] = buffer.state_dict()
    return state


def restore_algorithm(algorithm: BaseAlgorithm, env: Recorded, state: Mapping[str, Any]) -> None:
    """Put what `algorithm_state` returned into a newly built algorithm."""
    algorithm.set_parameters(state["parameters"])
    algorithm.num_timesteps, algorithm._n_updates = state["counts"]
    algorithm._last_obs = env.replay(state["episodes"])
    algorithm._last_episode_starts = np.full(env.num_envs, not state["episodes"]["actions"])
    if (temperature := getattr(algorithm, "log_ent_coef", None)) is not None:
        temperature.data.copy_(state["temperature"])
    if (buffer := getattr(algorithm, "replay_buffer", None)) is not None:
        for key, values in state["buffer"].items():
            getattr(buffer, key)[: len(values)] = values.numpy()
        buffer.pos, buffer.full = state["buffer_place"]
        if "priorities" in state:
            buffer.load_state_dict(state["priorities"])
    np.random.set_state(tuple(state["numpy"]))  # noqa: NPY002
    torch.set_rng_state(state["torch"])
    if algorithm.device.type == "cuda" and "cuda" in state:
        torch.cuda.set_rng_state(state["cuda"], algorithm.device)
