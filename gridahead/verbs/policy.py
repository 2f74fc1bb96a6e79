"""`policy`: an agent from any Gymnasium library, as a controller of a backtest."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

from gridahead.operation.policy import WAY_OUT, Policy, remembered, scaling_of
from gridcore.errors import SettingsError


def policy(function: Callable[[Any], Any], name: str = "policy", *, environment: Any = None) -> Policy:
    """Return a controller for `backtest` that acts as a function does in `gridahead.environment`.

    Parameters
    ----------
    function
        Takes one observation of the environment. It returns the action as an array, a list or a tensor, or the pair
        of the action and a state. Stable-Baselines3's `model.predict` is asked for its deterministic action.
    name
        The name of its run.
    environment
        The one that it was trained on, whose days set the scale of observations and actions. `model.predict` knows its
        own. For any other function, the default is the one that this process has made for the backtest's case.
    """
    if isinstance(function, type) or not callable(function):
        hint = "; give model.predict" if hasattr(function, "predict") else ""
        raise SettingsError(f"policy: needs a function from an observation to an action, not {function!r:.60}{hint}")
    if not isinstance(name, str) or not name.strip():
        raise SettingsError(f"policy: the name must be some text, not {name!r:.60}")
    model = getattr(function.func if isinstance(function, partial) else function, "__self__", None)
    if hasattr(model, "get_vec_normalize_env"):
        function = _prediction(model, function)
    if environment is None:
        scaling = scaling_of(model)
    elif not (scaling := scaling_of(environment) or scaling_of(getattr(environment, "unwrapped", None))):
        raise SettingsError(f"policy: environment must come from gridahead.environment, not {environment!r:.60}")
    if not (scalings := (scaling,) if scaling else remembered()):
        raise SettingsError(
            "policy: an environment scales its observations by its own days, and none has been made here; "
            f"call gridahead.environment as for the training, and {WAY_OUT}"
        )
    return Policy(name, function, scalings)


def _prediction(model: Any, method: Callable[..., Any]) -> Callable[[Any], Any]:
    """Return a method of a Stable-Baselines3 model, without its exploration unless the user has asked for that."""
    if model.get_vec_normalize_env() is not None and model.get_vec_normalize_env().norm_obs:
        raise SettingsError(
            "policy: the model was trained behind VecNormalize, which its predict leaves out; "
            "give lambda observation: model.predict(env.normalize_obs(observation), deterministic=True)"
        )
    is_open = not isinstance(method, partial) and "deterministic" in inspect.signature(method).parameters
    return partial(method, deterministic=True) if is_open else method
