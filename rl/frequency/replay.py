"""Replay that favours the steps whose temporal-difference error is far from the usual one, in either direction."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.type_aliases import ReplayBufferSamples
from torch import Tensor, nn

from gridcore.base.arrays import Floats

#: An error counts as at most so many standard deviations from the mean, so that no outlier takes over.
_FURTHEST = 3.0
#: What is added to each squared standard score, so that even the most usual step can be drawn.
_FLOOR = 0.1
#: The exponent of the importance weights. 1 would undo all the bias of drawing unevenly.
_CORRECTION = 0.5
#: All chances are worked out anew after so many draws, since the mean moves.
_REFRESH = 25


def chances(errors: Floats, power: float, floor: float = _FLOOR) -> Floats:
    """Return the probability with which each stored step is drawn.

    It is in proportion to `(z**2 + floor) ** power`, where `z` is the standard score of the step's error. A step whose
    error is still NaN counts as the furthest from the mean.
    """
    known = errors[~np.isnan(errors)]
    if not len(known) or not known.std():
        return np.full(len(errors), 1 / len(errors))
    weights = (np.fmin(((errors - known.mean()) / known.std()) ** 2, _FURTHEST**2) + floor) ** power
    return weights / weights.sum()


class PriorityReplay(ReplayBuffer):
    """A replay buffer that draws by `chances`. It learns the errors from the critic, once `watch` has been called."""

    def __init__(self, *arguments: Any, power: float, **keys: Any) -> None:
        super().__init__(*arguments, **keys)
        self._power, self._draws = power, 0
        self._random = np.random.default_rng(int(torch.randint(2**62, ())))
        #: Each stored step's last absolute temporal-difference error, or NaN if it has not been drawn yet.
        self.errors = np.full(self.buffer_size * self.n_envs, np.nan)
        #: The last batch's actions, by which it is recognised, its places in `errors`, and its importance weights.
        self._drawn: tuple[Tensor, np.ndarray, Tensor] | None = None

    def add(self, *arguments: Any, **keys: Any) -> None:
        self.errors[self.pos * self.n_envs : (self.pos + 1) * self.n_envs] = np.nan
        super().add(*arguments, **keys)

    def sample(self, batch_size: int, env: Any = None) -> ReplayBufferSamples:
        if not self._draws % _REFRESH:
            self._chances = chances(self.errors[: self.size() * self.n_envs], self._power)
            self._edges = self._chances.cumsum()[:-1]
        self._draws += 1
        drawn = np.searchsorted(self._edges, self._random.random(batch_size))
        at = np.divmod(drawn, self.n_envs)
        weights = self._chances[drawn] ** -_CORRECTION
        has_ended = (self.dones[at] * (1 - self.timeouts[at]))[:, None]
        parts = (
            self.observations[at],
            self.actions[at],
            self.next_observations[at],
            has_ended,
            self.rewards[at][:, None],
        )
        samples = ReplayBufferSamples(*map(self.to_torch, parts))
        self._drawn = samples.actions, drawn, self.to_torch((weights / weights.mean()).astype(np.float32))[:, None]
        return samples

    def state_dict(self) -> dict[str, Any]:
        """Return what decides the next draws, as tensors and plain values."""
        arrays = {"errors": torch.from_numpy(self.errors), "chances": torch.from_numpy(self._chances)}
        return arrays | {"draws": self._draws, "random": self._random.bit_generator.state}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self.errors, self._chances = state["errors"].numpy(), state["chances"].numpy()
        self._edges = self._chances.cumsum()[:-1]
        self._draws, self._random.bit_generator.state = state["draws"], state["random"]

    def watch(self, critic: nn.Module) -> None:
        """Weigh the critic's loss and note its errors, which leaves the algorithm's own update as it is.

        The gradient of a mean squared error at each value is in proportion to that value's error.
        """

        def on_values(_: nn.Module, inputs: tuple[Tensor, ...], values: tuple[Tensor, ...]) -> None:
            if self._drawn is None or inputs[1] is not self._drawn[0]:
                return
            drawn, weights = self._drawn[1:]

            def weighed(gradient: Tensor) -> Tensor:
                self.errors[drawn] = gradient.abs().cpu().numpy()[:, 0] * len(drawn)
                return gradient * weights

            for value in values:
                value.register_hook(weighed)

        critic.register_forward_hook(on_values)
