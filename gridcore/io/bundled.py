"""Finding the configs and data that ship with the package, and resolving a user's paths."""

import os
from pathlib import Path

from gridcore.errors import CaseError, suggestion

#: A path that begins with this names a file in the bundled `data` folder.
PREFIX = "bundled:"


def bundled_folder(name: str) -> Path:
    """Return the bundled folder `conf` or `data`: inside the installed package, or at the top of a checkout."""
    top = Path(__file__).resolve().parents[2]
    installed = top / "gridahead" / name
    return installed if installed.is_dir() else top / name


def bundled_names(group: str) -> dict[str, Path]:
    """Return the YAML files of a bundled config group, such as `case`, by their names without the suffix."""
    return {path.stem: path for path in sorted((bundled_folder("conf") / group).glob("*.yaml"))}


def named_file(group: str, name: str | Path) -> Path:
    """Return the YAML file of a bundled case or system, or else the file that `name` is the path of."""
    bundled = bundled_names(group)
    path = bundled.get(str(name)) or locate(str(name), Path())
    if not os.path.exists(path):  # noqa: PTH110  # unlike Path's, it takes a name that is too long
        raise CaseError(f'{group} "{name}" is no file and no bundled {group}; {suggestion(name, bundled)}')
    return path


def locate(path: str, folder: Path) -> Path:
    """Return the file that `path` names: a bundled one, or one that is relative to `folder`."""
    if path.startswith(PREFIX):
        return bundled_folder("data") / path.removeprefix(PREFIX)
    return folder / (Path.home() / path[2:] if path.startswith("~/") else path)
