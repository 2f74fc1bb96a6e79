"""Importing a class that a user names, such as `my_networks.Small`."""

import importlib
import pkgutil
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from gridcore.errors import SettingsError


def import_named(name: object, key: str) -> Any:
    """Return the object at a dotted name, which is the value of the setting `key`. It must not come from a data file.

    A module that is not installed is looked for in the working folder, as it is under `python -m`.
    """
    if not isinstance(name, str) or "." not in name or not all(part.isidentifier() for part in name.split(".")):
        raise SettingsError(f"{key}: must be a name like package.Class, not {name!r}")
    package = name.partition(".")[0]
    if package not in sys.modules and find_spec(package) is None:
        if str(Path.cwd()) not in sys.path:
            sys.path.append(str(Path.cwd()))
        importlib.invalidate_caches()
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError, SyntaxError) as error:
        hint = "install its package, or put its file in the working folder"
        if package == "lightning":
            hint = "write pytorch_lightning in place of lightning.pytorch"
        raise SettingsError(f"{key}: cannot import {name} ({error}); {hint}") from None
