"""Where an agent's networks learn, and in what precision. Its environment always runs on the CPU."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor, nn

from gridcore.training.trainer import FLOAT16_EPSILON

#: Lightning's names. Layers compute in that type, and with "true" their weights have it too.
Precision = Literal["64-true", "32-true", "16-true", "16-mixed", "bf16-true", "bf16-mixed"]
_TYPES = {"64": torch.float64, "32": torch.float32, "16": torch.float16, "bf16": torch.bfloat16}


class Hardware(NamedTuple):
    """The torch device and the precision that networks are trained with. Losses and actions keep single precision."""

    device: str = "cpu"
    precision: Precision = "32-true"

    @contextmanager
    def computing(self, module: nn.Module) -> Iterator[None]:
        """Run a module's layers in this precision within the context, which Stable-Baselines3 cannot do."""
        bits, mode = self.precision.split("-")
        with ExitStack() as stack:
            if mode == "mixed":
                # As in Lightning, a CPU takes bfloat16 for either.
                dtype = torch.bfloat16 if self.device == "cpu" else _TYPES[bits]
                for layer in module.modules():
                    if isinstance(layer, nn.Linear):
                        _autocast(layer, torch.device(self.device).type, dtype, stack)
            elif bits != "32":
                for layer in dict.fromkeys(_layers(module)):
                    _convert(layer, _TYPES[bits], stack)
            yield

    def adapt(self, optimizer: torch.optim.Optimizer) -> None:
        """Keep an optimizer from dividing by 0 in this precision."""
        if self.precision == "16-true":
            for group in optimizer.param_groups:
                group["eps"] = FLOAT16_EPSILON


def _layers(module: nn.Module) -> Iterator[nn.Module]:
    """Yield the outermost parts of a module that have weights of their own."""
    for child in module.children():
        yield from [child] if list(child.parameters(recurse=False)) else _layers(child)


def _autocast(layer: nn.Module, device_type: str, dtype: torch.dtype, stack: ExitStack) -> None:
    casts: list[torch.autocast] = []

    def enter(*_: Any) -> None:
        casts.append(torch.autocast(device_type, dtype).__enter__())

    def leave(_: nn.Module, __: Any, output: Tensor) -> Tensor:
        casts.pop().__exit__(None, None, None)
        return output.float()

    stack.enter_context(layer.register_forward_pre_hook(enter))
    stack.enter_context(layer.register_forward_hook(leave))


def _convert(layer: nn.Module, dtype: torch.dtype, stack: ExitStack) -> None:
    stack.callback(layer.to(dtype).float)
    stack.enter_context(layer.register_forward_pre_hook(lambda _, inputs: tuple(tensor.to(dtype) for tensor in inputs)))
    stack.enter_context(layer.register_forward_hook(lambda _, __, output: output.float()))
