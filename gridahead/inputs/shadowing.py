"""A clear error for when a user's file, such as `forecasting.py`, hides one of gridahead's packages.

The packages have common names, and Python looks in the folder of the user's script first.
"""

import sys
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType

#: The packages that are installed beside `gridahead`.
SIBLINGS = ("gridcore", "forecasting", "optimization", "rl")


def import_unhidden(module: str) -> ModuleType:
    """Import a module, or raise an `ImportError` that names the user's file if that hides a package which it needs.

    A hidden package that the module does not need is no error: a script called `rl.py` can still call `dispatch`.
    """
    hidden = {package: path for package in SIBLINGS if (path := _hiding_path(package))}
    imported_by_user = {package: sys.modules[package] for package in hidden if package in sys.modules}
    # None in `sys.modules` makes an import fail at once. Otherwise Python would run the user's file.
    sys.modules.update(dict.fromkeys(hidden))  # type: ignore[arg-type]
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        package = (error.name or "").split(".")[0]
        if package not in hidden:
            raise
        raise ImportError(_advice(package, hidden[package]), name=package) from None
    finally:
        for package in hidden:
            sys.modules.pop(package, None)
        sys.modules.update(imported_by_user)


def _hiding_path(package: str) -> Path | None:
    """Return the file or folder that Python would import in place of one of our packages, if there is one."""
    try:
        spec = find_spec(package)
    except ValueError:  # a module that was put into sys.modules by hand, and has no file to name
        return None
    if spec is None or spec.origin is None:
        return None
    found = Path(spec.origin).parent if spec.submodule_search_locations else Path(spec.origin)
    ours = Path(__file__).parents[2] / package
    return None if found.resolve() == ours.resolve() else found


def _advice(package: str, path: Path) -> str:
    shown = f"./{path.name}" if path.parent.resolve() == Path.cwd().resolve() else str(path)
    return f'{shown} hides gridahead\'s package "{package}"; rename your {"folder" if path.is_dir() else "file"}.'
