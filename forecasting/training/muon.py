"""The Muon optimizer for an ensemble's stacked weight matrices, which torch's Muon does not take."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM = 0.9
#: Five rounds of this polynomial bring all singular values near 1.
_POLYNOMIAL = (3.4445, -4.775, 2.0315)


class Muon(torch.optim.AdamW):
    """Updates `matrices` by orthogonalised Nesterov momentum, and the `others` by AdamW.

    Each of `matrices` has the shape (members, inputs, outputs).
    """

    def __init__(
        self, others: Iterable[Tensor], matrices: Iterable[Tensor], weight_decay: float, *, fused: bool
    ) -> None:
        super().__init__([{"params": list(others)}, {"params": list(matrices)}], weight_decay=weight_decay, fused=fused)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = closure() if closure else None
        group = self.param_groups[1]
        with torch.no_grad():
            for weight in group["params"]:
                state = self.state[weight]
                if not state:
                    # AdamW expects a step in the state of each weight when it loads one.
                    state.update(momentum=torch.zeros_like(weight), step=torch.zeros(()))
                state["momentum"].lerp_(weight.grad, 1 - _MOMENTUM)
                update = _orthogonalised(weight.grad.lerp(state["momentum"], _MOMENTUM))
                # This size matches that of AdamW's updates, so that the two share a learning rate.
                size = 0.2 * max(weight.shape[1:]) ** 0.5
                weight.mul_(1 - group["lr"] * group["weight_decay"]).add_(update, alpha=-group["lr"] * size)
                weight.grad = None  # so that AdamW skips this weight
        super().step()
        return loss


def _orthogonalised(matrices: Tensor) -> Tensor:
    """Return a stack of matrices with their singular values brought near 1, by Newton-Schulz iteration."""
    if matrices.shape[1] > matrices.shape[2]:
        return _orthogonalised(matrices.mT).mT
    if matrices.dtype == torch.float16:  # the norm of small gradients would be 0
        return _orthogonalised(matrices.float()).half()
    linear, cubic, quintic = _POLYNOMIAL
    result = matrices / (matrices.norm(dim=(1, 2), keepdim=True) + 1e-9)
    for _ in range(5):
        square = result @ result.mT
        result = torch.baddbmm(
            result, torch.baddbmm(square, square, square, beta=cubic, alpha=quintic), result, beta=linear
        )
    return result
