"""The plain keys of a case, before they are checked: read from a file, laid over a base, and changed."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from gridcore.errors import CaseError, suggestion
from gridcore.io.bundled import bundled_names, named_file
from gridcore.io.yaml_file import read_yaml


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
        """Return the keys of a bundled name, a YAML file or a mapping."""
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
