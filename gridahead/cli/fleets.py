"""The backtests of several sites: which they are, which are done, and what they add up to."""

import glob
import hashlib
import json
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from importlib import metadata
from pathlib import Path
from typing import Any

import pandas as pd

from gridahead.results.base import (
    Files,
    Result,
    column_table,
    money,
    money_column,
    money_decimals,
    percent_column,
    text_table,
)
from gridcore.cases.loader import load_case
from gridcore.cases.overlay import Draft, named_case
from gridcore.errors import GridaheadError, SettingsError
from gridcore.io.bundled import locate
from gridcore.io.writing import csv_text, json_text
from gridcore.series.findings import counted

#: The file with a site's `fingerprint`. It is put in place after the site's other files, so it marks them as complete.
DONE = "inputs.json"
_SITE = "{site}"
_FILE_KEYS = ("checkpoints", "scenarios", "forecast")


def sites_of(case: Any) -> dict[str, str] | None:
    """Return a fleet's cases by site name, which is also its output folder's, or None if `case` is a single case."""
    case = named_case(case)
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


def site_config(config: Mapping[str, Any], name: str) -> dict[str, Any]:
    """Return a site's settings. In the paths of models, forecasts and scenarios, {site} stands for its name."""
    return _with_paths(config, lambda path: path.replace(_SITE, name))


def _with_paths(value: Any, changed: Callable[[str], Any], *, is_path: bool = False) -> Any:
    """Return settings in which each text within the `_FILE_KEYS` is `changed`, also in variants and under `train`."""
    if isinstance(value, Mapping):
        return {
            key: item if key == "case" else _with_paths(item, changed, is_path=is_path or key in _FILE_KEYS)
            for key, item in value.items()
        }
    if isinstance(value, list | tuple):
        return [_with_paths(item, changed, is_path=is_path) for item in value]
    return changed(value) if is_path and isinstance(value, str) else value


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
    _with_paths(config, lambda name: paths.append(locate(name, Path())))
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
    def _summaries(self) -> dict[str, Mapping[str, Any]]:
        return {name: outcome for name, outcome in self.sites.items() if not isinstance(outcome, GridaheadError)}

    @property
    def rows(self) -> list[dict[str, Any]]:
        """The rows of `fleet.csv`: one for each site and run."""
        keys = ("run", "cost", "regret", "violations", "unserved_energy", "emissions", "status")
        return [
            {
                "site": name,
                **{key: row[key] for key in keys},
                "currency": summary["currency"],
                "day": summary["day"],
                # A site that an earlier release finished has none of these.
                "saving": row.get("saving"),
                "score": row.get("score"),
                "best": row["run"] == summary.get("best"),
            }
            for name, summary in self._summaries.items()
            for row in summary["rows"]
        ]

    @cached_property
    def totals(self) -> list[dict[str, Any]]:
        """For each currency and run: the sums over the sites that have that run, and the score of those sums.

        The score takes in the sites at which `optimum` cost less than `rule`.
        """
        groups = defaultdict(list)
        for summary in self._summaries.values():
            for row in summary["rows"]:
                groups[summary["currency"], row["run"]].append((row, _rule_and_optimum(summary)))
        totals = []
        for (currency, run), members in groups.items():
            savings = [row["saving"] for row, _ in members if row.get("saving") is not None]
            scored = [(row["cost"], *ends) for row, ends in members if ends]
            possible = sum(rule - optimum for _, rule, optimum in scored)
            totals.append(
                {
                    "run": run,
                    "currency": currency,
                    "sites": len(members),
                    "cost": sum(row["cost"] for row, _ in members),
                    "saving": sum(savings) if savings else None,
                    "score": sum(rule - cost for cost, rule, _ in scored) / possible if scored else None,
                    "violations": sum(row["violations"] for row, _ in members),
                }
            )
        return totals

    @property
    def figures(self) -> dict[str, float]:
        """The `totals` by dotted keys, like `totals.mpc.cost`, and the `cost` of the sites' main runs.

        Sums in several currencies have none.
        """
        if len({row["currency"] for row in self.totals}) != 1:
            return {}
        keys = ("cost", "saving", "score", "violations")
        totals = {f"totals.{row['run']}.{key}": row[key] for row in self.totals for key in keys if row[key] is not None}
        return {"cost": sum(summary["cost"] for summary in self._summaries.values()), **totals}

    @property
    def headline(self) -> str:
        return f"{len(self.sites) - len(self.failed)} of {len(self.sites)} sites are backtested"

    @property
    def details(self) -> str:
        """The table of the `totals`."""
        return text_table(self._totals_table()) if self.totals else ""

    def _totals_table(self) -> list[list[str]]:
        first = {"Run": [row["run"] for row in self.totals], "Sites": [str(row["sites"]) for row in self.totals]}
        return column_table(first | _figures(self.totals))

    def _sites_table(self) -> list[list[str]]:
        scored = {name for name, summary in self._summaries.items() if _rule_and_optimum(summary)}
        rows: list[dict[str, Any]] = [row if row["site"] in scored else row | {"score": None} for row in self.rows]
        first = {
            "Site": [row["site"] for row in rows],
            "Run": [f"{row['run']} (best)" if row["best"] else row["run"] for row in rows],
        }
        return column_table(first | _figures(rows) | {"Regret": money_column(row["regret"] for row in rows)})

    def files(self) -> Files:
        from gridahead.display.page import Page, Section, Tile

        rows = self.rows
        best = [row for row in rows if row["best"]]
        tiles = [
            Tile(f"Best run: {run}", counted(count, "site"))
            for run, count in Counter(row["run"] for row in best).most_common()
        ]
        for currency in dict.fromkeys(row["currency"] for row in best if row["saving"] is not None):
            saving = sum(row["saving"] or 0 for row in best if row["currency"] == currency)
            tiles.append(Tile("Saved against idle", money(saving, currency), "with each site's best run"))
        text = (
            "The saving is against idle, in which stores rest and jobs start at once. The score is the share of the "
            "way from rule to optimum, at the sites where the optimum is the cheaper."
        )
        sections = [
            Section("In all", text, table=self._totals_table()),
            Section("Sites", "Each has its own report in its folder.", table=self._sites_table()),
        ]
        warnings = [f"{name}: {text}" for name, text in self.failed.items()]
        return {
            "fleet.csv": csv_text(pd.DataFrame(rows)) if rows else "site\n",
            "summary.json": json_text({"rows": rows, "totals": self.totals, "failed": self.failed}),
            "report.html": Page("fleet", self.headline, tiles, sections if rows else [], warnings).html(),
        }


def _rule_and_optimum(summary: Mapping[str, Any]) -> tuple[float, float] | None:
    """Return the costs between which a site is scored, or None unless it has scores and `optimum` is the cheaper."""
    if summary["rows"][0].get("score") is None:
        return None
    costs = {row["run"]: row["cost"] for row in summary["rows"]}
    return (costs["rule"], costs["optimum"]) if costs["optimum"] < costs["rule"] else None


def _figures(rows: Sequence[Mapping[str, Any]]) -> dict[str, list[str]]:
    """Return the cells of the columns that the tables of the sites and of their totals share."""
    decimals = money_decimals(row[key] for row in rows for key in ("cost", "saving"))
    return {
        "Cost": [money(row["cost"], row["currency"], decimals) for row in rows],
        "Saving": money_column((row["saving"] for row in rows), decimals),
        "Score": percent_column(row["score"] for row in rows),
        "Violations": [str(row["violations"]) for row in rows],
    }
