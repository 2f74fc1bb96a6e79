"""Builds the objects among the `trainer.*` keys: loggers, callbacks, a profiler, plugins and a strategy."""

import inspect
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from hydra.errors import HydraException
from hydra.utils import instantiate
from omegaconf.errors import OmegaConfBaseException
from pytorch_lightning import callbacks, loggers, plugins, profilers, strategies

from gridcore.errors import SettingsError, suggestion
from gridcore.io.importing import import_named


class _Kind(NamedTuple):
    """One kind of object that Lightning's Trainer takes."""

    base: Any
    #: Its classes can be given by name.
    module: ModuleType
    #: The end of their names, which may be left out.
    suffix: str = ""

    def named(self, name: str, key: str) -> type:
        """Return the class with a name like `EarlyStopping`, `early_stopping` or, for `CSVLogger`, `csv`."""
        members = {title: getattr(self.module, title) for title in self.module.__all__}
        classes = {title: kind for title, kind in members.items() if kind is not self.base}
        for title, kind in classes.items():
            if name.replace("_", "").lower() in (title.lower(), title.removesuffix(self.suffix).lower()):
                return kind
        choices = [title.removesuffix(self.suffix).lower() if self.suffix else title for title in classes]
        raise SettingsError(f'{key}: "{name}" is unknown; {suggestion(name, choices)} (others take a _target_)')


_KINDS = {
    "logger": _Kind(loggers.Logger, loggers, "Logger"),
    "callbacks": _Kind(callbacks.Callback, callbacks),
    "profiler": _Kind(profilers.Profiler, profilers, "Profiler"),
    "plugins": _Kind(object, plugins),
    "strategy": _Kind(strategies.Strategy, strategies, "Strategy"),
}


def with_components(options: Mapping[str, Any], folder: Path | None) -> dict[str, Any]:
    """Return the `trainer.*` keys with their objects built. These write into `folder`, unless they name another.

    Each is given as a name, as a mapping with a `_target_`, as a mapping from its name to its arguments, or as the
    object itself. Several form a list or a mapping. The logger is CSV by default, and False for none.
    """
    built = {key: value for key, value in options.items() if value is not None}
    if folder:
        built.setdefault("default_root_dir", folder)
    root = Path(built["default_root_dir"]).expanduser() if "default_root_dir" in built else None
    if built.get("logger", True) is True:
        built["logger"] = "csv" if root else False
    for key in _KINDS.keys() & built.keys():
        given = built.pop(key)
        if key == "strategy" and isinstance(given, str):  # Lightning has its own names for those
            built[key] = given
        elif given is not False and (objects := [_build(key, item, root) for item in _items(given)]):
            if key in ("profiler", "strategy") and len(objects) > 1:
                raise SettingsError(f"trainer.{key}: give only one")
            built[key] = objects[0] if key in ("profiler", "strategy") else objects
    return built


def _items(given: Any) -> list[Any]:
    """Return one entry for each object: a mapping with a `_target_`, which may be a short name, or the object."""
    if isinstance(given, list | tuple):
        return [item for entry in given for item in _items(entry)]
    if isinstance(given, str):
        return [{"_target_": given}]
    if not isinstance(given, Mapping) or "_target_" in given:
        return [given]
    entries: dict[str, Any] = {
        name: {} if entry is True else entry for name, entry in given.items() if entry not in (None, False)
    }
    return [{"_target_": name, **entry} if isinstance(entry, Mapping) else entry for name, entry in entries.items()]


def _build(name: str, given: Any, folder: Path | None) -> Any:
    key, kind = f"trainer.{name}", _KINDS[name]
    if isinstance(given, Mapping):
        target = given["_target_"]
        is_short = isinstance(target, str) and "." not in target
        if isinstance(target, str):
            target = kind.named(target, key) if is_short else import_named(target, key)
        if not callable(target):
            raise SettingsError(f"{key}: {given['_target_']} is not a class")
        arguments = {**_defaults(name, target, folder, is_short=is_short), **given, "_target_": target}
        if name == "logger" and is_short and not arguments.keys() & {"save_dir", "root_dir", "offline_directory"}:
            raise SettingsError(f'{key}: "{given["_target_"]}" cannot be used; it needs out')
        try:
            given = instantiate(arguments, _convert_="all")
        except (HydraException, OmegaConfBaseException) as error:
            if is_short and isinstance(error.__cause__, ModuleNotFoundError):
                package = target.__name__.removesuffix(kind.suffix).lower().replace("comet", "comet-ml")
                raise SettingsError(f"{key}: {package} is not installed; run pip install {package}") from None
            raise SettingsError(f"{key}: {error.__cause__ or error}") from None
    if not isinstance(given, kind.base):
        raise SettingsError(f"{key}: {given!r:.60} is not a Lightning {kind.base.__name__}; give a name or a _target_")
    return given


def _defaults(name: str, target: Any, folder: Path | None, *, is_short: bool) -> dict[str, Any]:
    """Return the arguments that keep an object's files out of the working folder, and what it is to monitor."""
    parameters = inspect.signature(target).parameters
    required = {key for key, parameter in parameters.items() if parameter.default is parameter.empty}
    defaults: dict[str, Any] = {"monitor": "validation_loss"} if "monitor" in required else {}
    if folder is None:
        return defaults
    if name == "logger":
        # As a text, a folder with ${ in its name would be interpolated.
        defaults |= {key: folder for key in ("save_dir", "root_dir") if key in parameters}
        if target is loggers.MLFlowLogger:
            defaults["save_dir"] = folder / "mlruns"
        if target is loggers.CometLogger:
            defaults["offline_directory"] = str(folder)
        if is_short and target in (loggers.CSVLogger, loggers.TensorBoardLogger):
            defaults["name"] = "logs"
    if name == "profiler" and "filename" in parameters:
        defaults["filename"] = "profile"
    if "dirpath" in required:
        defaults["dirpath"] = folder
    return defaults
