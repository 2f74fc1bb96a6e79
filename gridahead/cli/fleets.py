"""The backtests of several sites: which they are, which are done, and what they add up to."""

import glob
import hashlib
import json
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

import pandas as pd

from gridahead.results.base import Files, Result, money
from gridcore.cases.loader import load_case
from gridcore.cases.overlay import Draft
from gridcore.errors import GridaheadError, SettingsError
from gridcore.io.bundled import locate
from gridcore.io.writing import csv_text, json_text

#: Written with a site's results, and put in its place after them.
DONE = "inputs.json"
_SITE = "{site}"


def sites_of(case: Any) -> dict[str, str] | None:
    """Return the cases by the names of their folders, or None if `case` is only one."""
    if not isinstance(case, list) and (not isinstance(case, str) or not glob.has_magic(case) or Path(case).exists()):
        return None
    cases: list[str] = []
    for entry in map(str, case if isinstance(case, list) else [case]):
        is_pattern = glob.has_magic(entry) and not Path(entry).exists()
        if not (found := sorted(glob.glob(str(locate(entry, Path())), recursive=True)) if is_pattern else [entry]):  # noqa: PTH207
            raise SettingsError(f'case: no file matches "{entry}"')
        cases += found
    if not (cases := list(dict.fromkeys(cases))):
        raise SettingsError("case: the list is empty")
    # Files of one name, like sites/*/case.yaml, go by their folders.
    for names in ([Path(each).stem for each in cases], [Path(each).absolute().parent.name for each in cases]):
        if max(Counter(name.lower() for name in names).values()) == 1 and not {"", ".", ".."} & set(names):
            return dict(zip(names, cases, strict=True))
    raise SettingsError("case: each site needs a file name of its own, or else a folder of its own")


def site_config(config: Mapping[str, Any], name: str, case: str) -> dict[str, Any]:
    """Return a site's settings. In the paths of checkpoints and scenarios, {site} stands for its name."""
    own = {**config, "case": case, "checkpoints": [str(each).replace(_SITE, name) for each in config["checkpoints"]]}
    return own | {"scenarios": config["scenarios"] and str(config["scenarios"]).replace(_SITE, name)}


def fingerprint(config: Mapping[str, Any]) -> str:
    """Return what stands for all that a site's result rests on: the version, the settings, and the files' contents."""
    draft, case = Draft.of(config["case"]), load_case(config["case"])
    digest = hashlib.sha256(repr((metadata.version("gridahead"), sorted(config.items()), draft.content)).encode())
    for table in case.tables:
        digest.update(
            repr((list(table.frame), table.units)).encode()
            + pd.util.hash_pandas_object(table.frame).to_numpy().tobytes()
        )
    network = draft.content.get("network")
    network = network.get("file") if isinstance(network, Mapping) else network
    paths = [locate(str(network), draft.folder)] * bool(network)
    for path in paths + [locate(each, Path()) for each in filter(None, [*config["checkpoints"], config["scenarios"]])]:
        file = path / "model.ckpt" if path.is_dir() else path
        digest.update(file.read_bytes() if file.is_file() else b"")
    return digest.hexdigest()


def is_done(folder: Path, inputs: str) -> bool:
    try:
        return json.loads((folder / DONE).read_text())["fingerprint"] == inputs and (folder / "summary.json").exists()
    except (OSError, ValueError, KeyError, TypeError):
        return False


@dataclass(frozen=True, eq=False)
class Fleet(Result):
    #: By site, its `summary.json` or what went wrong.
    sites: Mapping[str, Mapping[str, Any] | GridaheadError]

    @property
    def failed(self) -> dict[str, str]:
        return {name: str(own) for name, own in self.sites.items() if isinstance(own, GridaheadError)}

    @property
    def rows(self) -> list[dict[str, Any]]:
        done = {name: own for name, own in self.sites.items() if not isinstance(own, GridaheadError)}
        keys = ("run", "cost", "regret", "violations", "unserved_energy", "emissions", "status")
        return [
            {"site": name, **{key: row[key] for key in keys}, "currency": own["currency"], "day": own["day"]}
            for name, own in done.items()
            for row in own["rows"]
        ]

    @property
    def headline(self) -> str:
        return f"{len(self.sites) - len(self.failed)} of {len(self.sites)} sites are backtested"

    def files(self) -> Files:
        from gridahead.report.page import Section, Tile, render

        rows, totals = self.rows, Counter[tuple[str, str]]()
        for row in rows:
            totals[row["run"], row["currency"]] += row["cost"]
        tiles = [Tile(run, money(cost, currency), "in all") for (run, currency), cost in totals.items()]
        lines = [
            [
                row["site"],
                row["run"],
                money(row["cost"], row["currency"]),
                money(row["regret"], ""),
                str(row["violations"]),
            ]
            for row in rows
        ]
        section = Section(
            "Sites",
            "Each has its own report in its folder.",
            table=[["Site", "Run", "Cost", "Regret", "Violations"], *lines],
        )
        warnings = [f"{name}: {text}" for name, text in self.failed.items()]
        return {
            "fleet.csv": csv_text(pd.DataFrame(rows)) if rows else "site\n",
            "summary.json": json_text({"rows": rows, "failed": self.failed}),
            "report.html": render("fleet", self.headline, tiles, [section], warnings),
        }
