"""Users' own controllers among a backtest's runs: making them from a `_target_`, checking them and naming them."""

import copy
import inspect
import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from pydantic import field_validator

from gridcore.base.clock import DAY, HOUR
from gridcore.base.settings import Duration, Settings
from gridcore.cases.case import Case
from gridcore.control.custom import exception_text
from gridcore.control.interface import Controller
from gridcore.errors import GridaheadError, SettingsError
from gridcore.io.importing import import_named

TARGET = "_target_"
#: The keys of a variant that choose its forecasts. Beside a `_target_`, they are no arguments of the class.
MODEL_KEYS = ("checkpoints", "forecast", "retrain", "train")

log = logging.getLogger("gridahead")


class OutsideAgent(ABC):
    """What `gridahead.policy` returns. Runs know it by this class, so that a job without agents never imports `rl`."""

    @abstractmethod
    def check(self, case: Case, name: str) -> None:
        """Raise a `SettingsError` if it cannot operate a case, in the run of this name."""

    @abstractmethod
    def controller(self, case: Case, name: str, forecast: Collection[str]) -> Controller:
        """Return the controller of the run of this name, in which the columns `forecast` have a forecaster."""


@dataclass(frozen=True, eq=False)
class UserController:
    """A user's object under the name of its run. It is hashed by identity, since the object may have no hash."""

    name: str
    instance: Any

    def copied(self, name: str) -> "UserController":
        """Return a copy for another run, so that neither begins with what the other has remembered."""
        try:
            return UserController(name, copy.deepcopy(self.instance))
        except Exception as error:  # a user's object can hold anything, such as a lock or an open file
            text = 'controller "%s" cannot be copied (%s), so the run "%s" shares whatever it remembers'
            log.warning(text, self.name, error, name)
            return UserController(name, self.instance)


class CustomSettings(Settings):
    """A user's own controller, which takes its day-ahead plans from `deterministic`."""

    name: Literal["custom"] = "custom"
    user: UserController
    #: How far the forecast and the prices in its observation reach.
    window: Duration = DAY

    @field_validator("window")
    @classmethod
    def _check_window(cls, window: Duration) -> Duration:
        if window <= 0 * HOUR:
            raise ValueError("must be longer than 0")
        return window


def is_custom(controller: object) -> bool:
    """Return whether a value that stands for a controller is meant as an object, and not as a name."""
    if isinstance(controller, Mapping):
        return TARGET in controller
    return isinstance(controller, OutsideAgent) or hasattr(controller, "decide")


def as_variant(given: object, place: str) -> dict[str, Any]:
    """Return the keys of a variant. If they name a user's controller, `controller` is the checked object.

    `given` is that object, or a mapping, in which a `_target_` may stand at the top or under `controller`.
    """
    if not isinstance(given, Mapping):
        return {"controller": _checked(given, place)}
    if TARGET in given:
        if "controller" in given:
            raise SettingsError(f"{place}: {TARGET} and controller both say what runs; give only one")
        arguments = {key: value for key, value in given.items() if key not in MODEL_KEYS}
        return {"controller": _instantiated(arguments, place)} | {key: given[key] for key in MODEL_KEYS if key in given}
    controller, place = given.get("controller"), f"{place}.controller"
    if isinstance(controller, Mapping) and TARGET in controller:
        return {**given, "controller": _instantiated(controller, place)}
    if is_custom(controller) or callable(controller):
        _checked(controller, place)
    return dict(given)


def run_name(given: object, controller: object) -> str:
    """Return the name of an entry of `controllers`: its key `name`, or that of its object, or that of the class."""
    name = given.get("name") if isinstance(given, Mapping) else None
    name = getattr(controller, "name", None) if name is None else name
    if name is None:
        return type(controller).__name__
    if not isinstance(name, str) or not name.strip():
        raise SettingsError(f"controllers: the name of {type(controller).__name__} must be some text, not {name!r:.60}")
    return name


def _instantiated(keys: Mapping[str, Any], place: str) -> Any:
    """Return what a `_target_` makes of the other keys. It is a class, a function, or the controller itself."""
    target = keys[TARGET]
    make = import_named(target, f"{place}.{TARGET}") if isinstance(target, str) or not callable(target) else target
    arguments = {key: value for key, value in keys.items() if key != TARGET}
    is_ready = not isinstance(make, type) and is_custom(make)
    if is_ready or not callable(make):
        if extra := [key for key in arguments if key != "name"]:
            raise SettingsError(f'{place}: {target} is an object and not a class, so it takes no "{extra[0]}"')
        return _checked(make, place)
    if not _takes_name(make):  # it then only names the run
        arguments.pop("name", None)
    try:
        made = make(**arguments)
    except GridaheadError:
        raise
    except Exception as error:
        raise SettingsError(f"{place}: {target} raised {exception_text(error)}") from error
    return _checked(made, place)


def _takes_name(make: Callable[..., Any]) -> bool:
    try:
        return "name" in inspect.signature(make).parameters
    except ValueError:  # some built-in classes have no signature
        return False


def _checked(controller: Any, place: str) -> Any:
    """Return a user's controller, or raise a `SettingsError` if the object is none."""
    if isinstance(controller, type):
        name = controller.__name__
        raise SettingsError(f"{place}: {name} is a class; give an object of it, like {name}()")
    if isinstance(controller, OutsideAgent) or callable(getattr(controller, "decide", None)):
        return controller
    is_agent = callable(controller) or hasattr(controller, "predict")
    hint = "; gridahead.policy(function) wraps what was trained on gridahead.environment" if is_agent else ""
    raise SettingsError(
        f"{place}: {controller!r:.60} is no controller, which is a name or an object with a method "
        f"decide(observation){hint}"
    )
