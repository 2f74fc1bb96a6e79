"""From `trainer.logger` to one of Lightning's loggers."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gridcore.errors import SettingsError, suggestion

_NAMED = {"csv": "CSVLogger", "tensorboard": "TensorBoardLogger"}


def build_loggers(given: Any, folder: Path | None) -> list[Any]:
    """Return the loggers of `build_logger` as a list, which is empty if logging is off."""
    built = build_logger(given, folder)
    return list(filter(None, built if isinstance(built, list) else [built]))


def build_logger(given: Any, folder: Path | None) -> Any:
    """Return the `logger` argument of Lightning's Trainer.

    `given` is a name, a mapping with a `_target_`, a logger, a list of those, or False for none. None and True stand
    for a CSV logger in `folder`, if there is one.
    """
    from hydra.errors import HydraException
    from hydra.utils import instantiate
    from pytorch_lightning.loggers import Logger

    if given is False or (given in (None, True) and folder is None):
        return False
    if isinstance(given, list | tuple):
        return [build_logger(item, folder) for item in given]
    name = "csv" if given in (None, True) else given
    if isinstance(name, str):
        if name not in _NAMED or folder is None:
            hint = "it needs out" if name in _NAMED else f"{suggestion(name, _NAMED)} (others take a _target_)"
            raise SettingsError(f'trainer.logger: "{name}" cannot be used; {hint}')
        import pytorch_lightning.loggers

        try:
            return getattr(pytorch_lightning.loggers, _NAMED[name])(folder, name="logs")
        except ModuleNotFoundError:
            raise SettingsError(f"trainer.logger: {name} is not installed; run pip install {name}") from None
    try:
        logger = instantiate(given) if isinstance(given, Mapping) else given
    except HydraException as error:
        raise SettingsError(f"trainer.logger: {error.__cause__ or error}") from None
    if not isinstance(logger, Logger):
        raise SettingsError("trainer.logger: give csv, tensorboard, false, or the _target_ of a Lightning logger")
    return logger
