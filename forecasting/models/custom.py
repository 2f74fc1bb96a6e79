"""A user's own network as a forecaster, and the rule that a checkpoint alone never causes an import."""

import copy
import inspect
from collections.abc import Sequence
from contextlib import suppress

import torch
from torch import Tensor, nn

from forecasting.models.cnn_lstm import in_shares_of_peak
from forecasting.models.settings import CustomSettings, class_name
from forecasting.probabilistic.quantiles import KNOTS
from forecasting.training.batch import Batch
from gridcore.errors import CheckpointError, SettingsError, suggestion
from gridcore.io.importing import import_named

_KEY = "model._target_"


def network_class(target: str | type) -> type[nn.Module]:
    """Return the class that the caller has named or given."""
    found = import_named(target, _KEY) if isinstance(target, str) else target
    if not (isinstance(found, type) and issubclass(found, nn.Module)):
        raise SettingsError(f"{_KEY}: {class_name(target)} is not a subclass of torch.nn.Module")
    return found


def trusted_class(name: str, trust: Sequence[str | type]) -> type[nn.Module]:
    """Return the class that a checkpoint names, provided that the caller's `trust` has exactly that one."""
    for trusted in trust:
        if class_name(trusted) == name:
            return network_class(trusted)
    raise CheckpointError(
        f"its network is the class {name}, whose code would be imported and run; if you trust it, add trust=[{name}]"
    )


class CustomNetwork(nn.Module):
    """Wraps a user's network, which maps a batch to standardised quantiles of shape (windows, leads, knots).

    A batch holds the fields of `Windows`. The user's constructor gets the settings' `arguments` and, if it has
    parameters of those names, such a batch as `example` and the knots as `levels`.
    """

    def __init__(self, kind: type[nn.Module], settings: CustomSettings, example: Batch) -> None:
        super().__init__()
        self.target, self.other_sites = settings.target, settings.other_sites
        self.network = kind(**copy.deepcopy(_arguments(kind, settings, example)))
        with torch.no_grad():
            self.eval()(example)  # a wrong shape shows at once, and lazy layers get their weights
        if not any(weight.requires_grad for weight in self.parameters()):
            raise SettingsError(f"{_KEY}: {self.target} has no weights to train")

    @property
    def definition(self) -> str:
        """A text that changes when the user's class does: its layers and, where Python can find it, its source."""
        with suppress(OSError, TypeError):
            return repr(self.network) + inspect.getsource(type(self.network))
        return repr(self.network)

    def forward(self, batch: Batch) -> Tensor:
        """Return quantiles at the knots, of shape (windows, leads, knots), in shares of the peak. They cannot cross."""
        # A training batch also holds the outcomes, which the network must not see.
        inputs = {key: values for key, values in batch.items() if key != "actual"}
        if not self.other_sites:
            sites = torch.arange(batch["neighbours"].shape[1], device=batch["site"].device)
            inputs["neighbours"] = batch["neighbours"] * (sites == batch["site"][:, None])[..., None]
        standard = self.network(inputs)
        is_possible = batch["correction_scale"][..., None] > 0
        shape = (*is_possible.shape[:2], len(KNOTS))
        if not isinstance(standard, Tensor) or standard.shape != shape:
            found = tuple(standard.shape) if isinstance(standard, Tensor) else f"a {type(standard).__name__}"
            raise SettingsError(
                f"{_KEY}: {self.target} must return a tensor of shape (windows, leads, levels), here {shape}, "
                f"and not {found}"
            )
        return in_shares_of_peak(standard.sort(2).values * is_possible, batch)

    members = forward


def _arguments(kind: type[nn.Module], settings: CustomSettings, example: Batch) -> dict[str, object]:
    """Return the constructor's arguments, or raise a `SettingsError` if they do not fit it."""
    signature = inspect.signature(kind)
    named = [
        key
        for key, parameter in signature.parameters.items()
        if parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL)
    ]
    offered: dict[str, object] = {"example": example, "levels": KNOTS}
    ours = CustomSettings.training_keys()
    if taken := [key for key in named if key in ours]:
        raise SettingsError(
            f'{_KEY}: model.{taken[0]} is a key of the training; rename "{taken[0]}" in {settings.target}'
        )
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in signature.parameters.values())
    for key in settings.arguments:
        if key in offered or not (takes_any or key in named):
            choices = [name for name in (*named, *ours) if name not in offered]
            raise SettingsError(f'model: unknown key "{key}"; {suggestion(key, choices)}')
    arguments = {key: value for key, value in offered.items() if key in named} | settings.arguments
    for key in named:
        if key not in arguments and signature.parameters[key].default is inspect.Parameter.empty:
            raise SettingsError(f"model.{key} is required by {settings.target}")
    return arguments
