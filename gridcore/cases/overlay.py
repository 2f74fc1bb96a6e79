"""The plain keys of a case, before they are checked: read from a file, laid over a base, and changed."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from gridcore.errors import CaseError, suggestion
from gridcore.io.bundled import bundled_names, named_file
from gridcore.io.yaml_file import read_yaml


def merged(base: Any, over: Any) -> Any:
    if not isinstance(base, Mapping) or not isinstance(over, Mapping):
        return over
    return {**base, **{key: merged(base.get(key), value) for key, value in over.items()}}


@dataclass(frozen=True)
class Draft:
    content: Mapping[str, Any]
    #: What the case's own files are relative to.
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
        """Only a bundled case can be a base, since its files are found from any folder."""
        own = dict(self.content)
        if (name := own.pop("base", None)) is None:
            return self
        if not isinstance(name, str) or name not in (bundled := bundled_names("case")):
            raise CaseError(f'base: "{name}" is no bundled case; {suggestion(name, bundled_names("case"))}')
        base = replace(self.of(bundled[name]), folder=self.folder)
        return base.with_devices(own.pop("devices", None) or {}).changed(**own)

    def changed(self, /, **keys: Any) -> Self:
        """None takes a key away."""
        return replace(self, content=merged(self.content, keys))

    def with_devices(self, changes: Any) -> Self:
        """Replace some keys of some devices, or add devices. None takes a device or a key away."""
        devices = dict(self.content.get("devices") or {})
        if not isinstance(changes, Mapping) or not all(isinstance(own, Mapping | None) for own in changes.values()):
            raise CaseError("devices: each is a mapping of keys")
        for name, keys in changes.items():
            if keys is None and devices.pop(name, None) is None:
                raise CaseError(f'devices: there is no "{name}" to take away; {suggestion(name, devices)}')
            if keys is not None:
                devices[name] = {**devices.get(name, {}), **keys}
        return replace(self, content={**self.content, "devices": devices})
