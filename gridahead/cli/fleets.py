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

#: The file with a site's `fingerprint`. It is put in place after the site's other files, so it marks them as complete.
DONE = "inputs.json"
_SITE = "{site}"


def sites_of(case: Any) -> dict[str, str] | None:
    """Return a fleet's cases by site name, which is also its output folder's, or None if `case` is a single case."""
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
    for names in ([Path(file).stem for file in cases], [Path(file).absolute().parent.name for file in cases]):
        if max(Counter(name.lower() for name in names).values()) == 1 and not {"", ".", ".."} & set(names):
            return dict(zip(names, cases, strict=True))
    raise SettingsError("case: each site needs a file name of its own, or else a folder of its own")


def site_config(config: Mapping[str, Any], name: str, case: str) -> dict[str, Any]:
    """Return a site's settings. In the paths of checkpoints and scenarios, {site} stands for its name."""
    return {
        **config,
        "case": case,
        "checkpoints": [str(path).replace(_SITE, name) for path in config["checkpoints"]],
        "scenarios": config["scenarios"] and str(config["scenarios"]).replace(_SITE, name),
    }


def fingerprint(config: Mapping[str, Any]) -> str:
    """Return a hash of all that a site's result rests on: the version, the settings, and the files' contents."""
    draft = Draft.of(config["case"])
    case = load_case(config["case"])
    digest = hashlib.sha256(repr((metadata.version("gridahead"), sorted(config.items()), draft.content)).encode())
    for table in case.tables:
        digest.update(
            repr((list(table.frame), table.units)).encode()
            + pd.util.hash_pandas_object(table.frame).to_numpy().tobytes()
        )
    network = draft.content.get("network")
    network = network.get("file") if isinstance(network, Mapping) else network
    paths = [locate(str(network), draft.folder)] if network else []
    paths += [locate(name, Path()) for name in [*config["checkpoints"], config["scenarios"]] if name]
    for path in paths:
        file = path / "model.ckpt" if path.is_dir() else path
        digest.update(file.read_bytes() if file.is_file() else b"")
    return digest.hexdigest()


def is_done(folder: Path, inputs: str) -> bool:
    """Return whether a folder holds a finished backtest whose `fingerprint` is `inputs`."""
    try:
        return json.loads((folder / DONE).read_text())["fingerprint"] == inputs and (folder / "summary.json").exists()
    except (OSError, ValueError, KeyError, TypeError):
        return False


@dataclass(frozen=True, eq=False)
class Fleet(Result):
    """The backtests of several sites, summed up in one table and one report."""

    #: By site, its `summary.json` or what went wrong.
    sites: Mapping[str, Mapping[str, Any] | GridaheadError]

    @property
    def failed(self) -> dict[str, str]:
        """The error message of each site that failed."""
        return {name: str(outcome) for name, outcome in self.sites.items() if isinstance(outcome, GridaheadError)}

    @property
    def rows(self) -> list[dict[str, Any]]:
        """The rows of `fleet.csv`: one for each site and run."""
        done = {name: outcome for name, outcome in self.sites.items() if not isinstance(outcome, GridaheadError)}
        keys = ("run", "cost", "regret", "violations", "unserved_energy", "emissions", "status")
        return [
            {"site": name, **{key: row[key] for key in keys}, "currency": summary["currency"], "day": summary["day"]}
            for name, summary in done.items()
            for row in summary["rows"]
        ]

    @property
    def headline(self) -> str:
        return f"{len(self.sites) - len(self.failed)} of {len(self.sites)} sites are backtested"

    def files(self) -> Files:
        from gridahead.report.page import Section, Tile, render

        rows = self.rows
        totals = Counter[tuple[str, str]]()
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
