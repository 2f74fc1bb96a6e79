"""Where an agent's networks learn, and in what precision. Its environment always runs on the CPU."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn


class Hardware(NamedTuple):
    """The torch device and the precision that networks are trained with."""

    device: str = "cpu"
    #: Whether layers compute in bfloat16. Weights, losses and actions keep single precision.
    is_mixed: bool = False

    @contextmanager
    def computing(self, module: nn.Module) -> Iterator[None]:
        """Run a module's linear layers in this precision within the context, which Stable-Baselines3 cannot do."""
        casts: list[torch.autocast] = []

        def enter(*_: Any) -> None:
            casts.append(torch.autocast(self.device, torch.bfloat16).__enter__())

        def leave(_: nn.Module, __: Any, output: Tensor) -> Tensor:
            casts.pop().__exit__(None, None, None)
            return output.float()

        with ExitStack() as hooks:
            for layer in module.modules():
                if self.is_mixed and isinstance(layer, nn.Linear):
                    hooks.enter_context(layer.register_forward_pre_hook(enter))
                    hooks.enter_context(layer.register_forward_hook(leave))
            yield
