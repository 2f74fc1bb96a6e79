"""Studies, each of which runs a paper's method beside its rivals and compares the outcome with the paper's figures.

The study NAME is the function `run` in the module of that name, called with the keys of `conf/study/NAME.yaml`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from gridahead.display.page import Page, Section, Tile
from gridahead.inputs.keys import tracks_keys, use
from gridahead.inputs.shadowing import import_unhidden
from gridahead.results.base import Files, Result
from gridcore.cases.overlay import merged, named_case, with_named_case
from gridcore.errors import SettingsError, suggestion
from gridcore.io.bundled import bundled_names
from gridcore.io.writing import json_text
from gridcore.io.yaml_file import read_yaml


@dataclass(frozen=True, eq=False)
class Conclusions:
    """What a study's `run` returns: its results as numbers, and the parts of its report."""

    #: The main finding, in one sentence.
    headline: str
    #: The rows of the table of results. Each has its name under the key `run`, and values that JSON can hold.
    rows: Sequence[Mapping[str, Any]]
    tiles: Sequence[Tile]
    sections: Sequence[Section]
    #: Further entries of `summary.json`.
    more: Mapping[str, Any] = field(default_factory=dict)
    #: The report's credit for the data that were used.
    credit: str = ""


@dataclass(frozen=True, eq=False)
class Study(Result):
    """The result of `gridahead.study`."""

    name: str
    #: The keys with which it ran, after the size and the overrides were applied.
    settings: Mapping[str, Any]
    findings: Conclusions

    @property
    def headline(self) -> str:
        return self.findings.headline

    @property
    def rows(self) -> pd.DataFrame:
        """The results, with one row for each run. The columns depend on the study."""
        return pd.DataFrame(self.findings.rows).set_index("run")

    @property
    def summary(self) -> dict[str, Any]:
        return {"study": self.name, "rows": list(self.findings.rows), **self.findings.more}

    @property
    def resolved_settings(self) -> dict[str, Any]:
        return dict(self.settings)

    def files(self) -> Files:
        return {"summary.json": json_text(self.summary), "report.html": self._page().html()}

    def _page(self) -> Page:
        found = self.findings
        return Page(f"study {self.name}", found.headline, found.tiles, found.sections, credit=found.credit)


@tracks_keys
def study(name: str, *, size: str = "default", **overrides: Any) -> Study:
    """Run a paper's method beside its rivals, and compare the outcome with the paper's figures.

    Parameters
    ----------
    name
        The name of a file in `conf/study`, without `.yaml`.
    size
        "default", "full" for the published budgets, or "tiny" for tests.
    overrides
        Keys of that file, with the values to use instead.
    """
    configs = bundled_names("study")
    if name not in configs:
        problem = f'"{name}" is no study' if name else "name a study"
        raise SettingsError(f"study: {problem}; {suggestion(name or '', configs)}")
    settings = read_yaml(configs[name])
    sizes = {"default": {}, **settings.pop("sizes")}
    if not isinstance(size, str) or size not in sizes:
        raise SettingsError(f'size: "{size}" is unknown; {suggestion(size, sizes)}')
    if unknown := [key for key in overrides if key not in settings]:
        key = unknown[0]
        raise SettingsError(f'study {name}: unknown key "{key}"; {suggestion(key, [*settings, "size"])}')
    use("name", "size", *overrides)
    sized = merged(settings, sizes[size])
    settings = merged(sized, overrides)
    if "case" in overrides:  # the user's case replaces the study's, and changes that name no case are to the study's
        case = overrides["case"]
        settings["case"] = with_named_case(case, sized["case"]) if case and named_case(case) is None else case
    return Study(name, settings, import_unhidden(f"{__name__}.{name.replace('-', '_')}").run(**settings))
