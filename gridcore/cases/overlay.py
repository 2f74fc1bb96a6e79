"""The plain keys of a case, before they are checked: read from a file, laid over a base, and changed."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from gridcore.errors import CaseError, suggestion
from gridcore.io.bundled import PREFIX, bundled_names, locate, named_file
from gridcore.io.yaml_file import read_yaml

#: In a mapping of changes to a case, the key of the case that is changed: a bundled name, a file, or a case's keys.
FILE = "file"
#: The keys of a case that name a file, and the key within them that does so in their long form.
_PATH_KEYS = {"series": "path", "network": "file"}


def named_case(case: Any) -> Any:
    """Return the case that a mapping of changes names. Any other case is returned as it is."""
    return case[FILE] if isinstance(case, Mapping) and FILE in case else case


def with_named_case(case: Any, name: Any) -> Any:
    """Return `name`, with any changes that `case` makes to the case that it names."""
    return {**case, FILE: name} if isinstance(case, Mapping) and FILE in case else name


def is_whole(keys: Mapping[str, Any]) -> bool:
    """Return whether keys are a case of their own, as opposed to changes to one."""
    network, devices = keys.get("network"), keys.get("devices")
    if "base" in keys or (network.get("file") if isinstance(network, Mapping) else network):
        return True
    entries = devices.values() if isinstance(devices, Mapping) else ()
    types = [entry.get("type") if isinstance(entry, Mapping) else None for entry in entries]
    return bool(types) and all(types) and ("series" in keys or "load" in types)


def merged(base: Any, over: Any) -> Any:
    """Return `base` with `over` laid on it. Mappings are merged key by key, at any depth, and all else is replaced."""
    if not isinstance(base, Mapping) or not isinstance(over, Mapping):
        return over
    return {**base, **{key: merged(base.get(key), value) for key, value in over.items()}}


@dataclass(frozen=True)
class Draft:
    """The unchecked keys of a case. They can be varied before `build_case` turns them into a `Case`."""

    content: Mapping[str, Any]
    #: The folder that the paths of the case's series and network are relative to.
    folder: Path = Path()

    @classmethod
    def of(cls, case: Any) -> Self:
        """Return the keys of a bundled name, a YAML file or a mapping, which may be one of changes to a case."""
        if isinstance(case, Mapping) and FILE in case:
            changes = {key: value for key, value in case.items() if key != FILE}
            if case[FILE] is None:
                raise CaseError(f"case.{next(iter(changes), 'KEY')} changes a case; name that with case=NAME or FILE")
            return cls.of(case[FILE]).overridden(changes)
        if isinstance(case, Mapping):
            return cls(case)._on_its_base()
        if isinstance(case, list):
            raise CaseError("case: only the command backtest takes several; for the others, add -m and write case=A,B")
        if not isinstance(case, str | Path):
            raise CaseError("the case is varied here, so give its file, its name or its keys")
        if not isinstance(content := read_yaml(path := named_file("case", case)), Mapping):
            raise CaseError(f"{path.name}: a case is a mapping of keys such as series and devices")
        return cls({"name": path.stem, **content}, path.parent)._on_its_base()

    def _on_its_base(self) -> Self:
        """Return the draft laid over the case that its key `base` names, if it has that key.

        Only a bundled case can be a base, since its files are found from any folder.
        """
        keys = dict(self.content)
        if (name := keys.pop("base", None)) is None:
            return self
        if not isinstance(name, str) or name not in (bundled := bundled_names("case")):
            raise CaseError(f'base: "{name}" is no bundled case; {suggestion(name, bundled_names("case"))}')
        base = replace(self.of(bundled[name]), folder=self.folder)
        return base.with_devices(keys.pop("devices", None) or {}).changed(**keys)

    def changed(self, /, **keys: Any) -> Self:
        """Return the draft with top-level keys merged in, at any depth. None takes a key away."""
        return replace(self, content=merged(self.content, keys))

    def overridden(self, changes: Mapping[str, Any]) -> Self:
        """Return the draft with a user's changes, at any depth.

        A number names an item of a list, counted from 0. None takes a key, a device or an item away. Paths are
        relative to the working folder.
        """
        devices, named = self.content.get("devices") or {}, changes.get("devices")
        network = changes.get("network") or self.content.get("network")
        for name, keys in named.items() if isinstance(named, Mapping) else ():
            # A network's file brings devices of its own.
            is_new = isinstance(keys, Mapping) and ("type" in keys or is_whole({"network": network}))
            if str(name) not in devices and not is_new:
                raise CaseError(f'case.devices: there is no "{name}"; {suggestion(name, devices)}')
        anchored = {key: _anchored(changes[key], path) for key, path in _PATH_KEYS.items() if key in changes}
        return replace(self, content=_overridden(self.content, {**changes, **anchored}, ()))

    def with_devices(self, changes: Any) -> Self:
        """Return the draft with devices added or their keys replaced. None takes a device or a key away."""
        devices = dict(self.content.get("devices") or {})
        if not isinstance(changes, Mapping) or not all(isinstance(keys, Mapping | None) for keys in changes.values()):
            raise CaseError("devices: each is a mapping of keys")
        for name, keys in changes.items():
            if keys is not None:
                devices[name] = {**devices.get(name, {}), **keys}
                continue
            removed = devices.pop(name, None)
            if removed is None:
                raise CaseError(f'devices: there is no "{name}" to take away; {suggestion(name, devices)}')
        return replace(self, content={**self.content, "devices": devices})


def _anchored(value: Any, path_key: str) -> Any:
    """Return changes to `series` or `network`, with absolute paths."""
    if isinstance(value, str):
        return value if value.startswith(PREFIX) else str(locate(value, Path.cwd()))
    if isinstance(value, list):
        return [_anchored(item, path_key) for item in value]
    if not isinstance(value, Mapping):
        return value
    return {
        key: _anchored(item, path_key) if key == path_key or str(key).isdigit() else item for key, item in value.items()
    }


def _overridden(old: Any, change: Any, place: tuple[str, ...]) -> Any:
    """Return the value at a place in a case, changed."""
    if not isinstance(change, Mapping):
        return change
    change = {str(key): value for key, value in change.items()}
    is_by_number = bool(change) and all(key.isdigit() for key in change)
    if place == ("series",) and is_by_number and not isinstance(old, list):
        old = [old]
    if isinstance(old, list):
        if not is_by_number and len(old) == 1:
            change = {"0": change}
        if wrong := [key for key in change if not key.isdigit() or int(key) >= len(old)]:
            dotted = ".".join(("case", *place))
            raise CaseError(f'{dotted} is a list of {len(old)}, and has no "{wrong[0]}"; name an item like {dotted}.0')
        items = _overridden({str(number): item for number, item in enumerate(old)}, change, place)
        return list(items.values())
    if not isinstance(old, Mapping):
        old = _long_form(old, place)
    names = {str(key): key for key in old}
    new = dict(old)
    for name, value in change.items():
        key = names.get(name, name)
        # A key that is not there stays as None, so that a misspelt one is refused.
        if value is None and key in old:
            del new[key]
        else:
            new[key] = _overridden(old.get(key), value, (*place, name))
    return new


def _long_form(value: Any, place: tuple[str, ...]) -> dict[str, Any]:
    """Return the mapping that a path, a column's name or a number stands for, so that further keys can join it."""
    if value is None:
        return {}
    if place[0] in _PATH_KEYS and (len(place) == 1 or place[-1].isdigit()):
        return {_PATH_KEYS[place[0]]: value}
    return {"column" if isinstance(value, str) else "value": value}
