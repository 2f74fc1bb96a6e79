"""`study`: a paper's method beside its rivals and beside the paper's own figures."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any

import pandas as pd

from gridahead.report.page import Section, Tile, render
from gridahead.results.base import Files, Result
from gridcore.cases.overlay import merged
from gridcore.errors import SettingsError, suggestion
from gridcore.io.bundled import bundled_names
from gridcore.io.writing import json_text
from gridcore.io.yaml_file import read_yaml


@dataclass(frozen=True, eq=False)
class Conclusions:
    """What a study's `run` returns."""

    headline: str
    #: Each has a `run`, and plain values.
    rows: Sequence[Mapping[str, Any]]
    tiles: Sequence[Tile]
    sections: Sequence[Section]
    #: Further entries of `summary.json`.
    more: Mapping[str, Any] = field(default_factory=dict)
    credit: str = ""


@dataclass(frozen=True, eq=False)
class Study(Result):
    name: str
    settings: Mapping[str, Any]
    findings: Conclusions

    @property
    def headline(self) -> str:
        return self.findings.headline

    @property
    def rows(self) -> pd.DataFrame:
        return pd.DataFrame(self.findings.rows).set_index("run")

    @property
    def summary(self) -> dict[str, Any]:
        return {"study": self.name, "rows": list(self.findings.rows), **self.findings.more}

    @property
    def resolved_settings(self) -> dict[str, Any]:
        return dict(self.settings)

    def files(self) -> Files:
        found = self.findings
        page = render(f"study {self.name}", found.headline, found.tiles, found.sections, credit=found.credit)
        return {"summary.json": json_text(self.summary), "report.html": page}


def study(name: str, *, size: str = "default", **overrides: Any) -> Study:
    """Run a study.

    Parameters
    ----------
    name
        One of the files in `conf/study`.
    size
        "default", "full" for the published budgets, or "tiny" for tests.
    overrides
        Keys of that file.
    """
    configs = bundled_names("study")
    if name not in configs:
        problem = f'"{name}" is no study' if name else "name a study"
        raise SettingsError(f"study: {problem}; {suggestion(name or '', configs)}")
    settings = read_yaml(configs[name])
    sizes = {"default": {}, **settings.pop("sizes")}
    if not isinstance(size, str) or size not in sizes:
        raise SettingsError(f'size: "{size}" is unknown; {suggestion(size, sizes)}')
    for key in overrides.keys() - settings.keys():
        raise SettingsError(f'study {name}: unknown key "{key}"; {suggestion(key, [*settings, "size"])}')
    settings = merged(merged(settings, sizes[size]), overrides)
    if "case" in overrides:  # yours replaces the study's, and is not laid over it
        settings["case"] = overrides["case"]
    return Study(name, settings, import_module(f"{__name__}.{name.replace('-', '_')}").run(**settings))
