"""The result of a sweep or a search: its jobs, named by their overrides and ranked by their main figure."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gridahead.display.page import Page, Renderer
from gridahead.results.base import BLANK, Files, Result, column_table, number_column, text_table
from gridcore.errors import listing
from gridcore.io.writing import csv_text
from gridcore.series.findings import counted

#: The terminal shows no more rows than this, and a table no more figures. `sweep.csv` has them all.
_MOST_LINES, _MOST_FIGURES = 10, 4
#: Means over seeds that differ with a p-value of this or more are a tie.
_SIGNIFICANCE = 0.05


@dataclass(frozen=True)
class SweptJob:
    """One job of a sweep. A fleet's sites together are one job."""

    number: int
    #: The value of each swept key: a number, or else its text.
    keys: Mapping[str, Any]
    out: Path
    #: Its objectives and main figures by dotted key, like `rows.mpc.cost`.
    figures: Mapping[str, float] = field(default_factory=dict)
    #: Its answer in a sentence, and the file in `out` to look at first.
    headline: str = ""
    report: str | None = None
    currency: str = ""
    #: The first day that it covers, and their number, where its verb has them.
    period: tuple[str | None, int | None] = (None, None)
    warnings: Sequence[str] = ()
    #: Why it failed, if it did.
    error: str | None = None

    @property
    def name(self) -> str:
        return overrides_text(self.keys) or f"job {self.number}"


@dataclass(frozen=True)
class Setting:
    """Jobs that differ only in their seed. Where no seed is swept, each job is one."""

    keys: Mapping[str, Any]
    jobs: Sequence[SweptJob]

    @property
    def name(self) -> str:
        return overrides_text(self.keys) or (self.jobs[0].name if len(self.jobs) == 1 else "all seeds")

    def values(self, figure: str) -> list[float]:
        return [job.figures[figure] for job in self.jobs if figure in job.figures]

    def mean(self, figure: str) -> float:
        return float(np.mean(values)) if (values := self.values(figure)) else math.nan

    def deviation(self, figure: str) -> float:
        """Return the sample standard deviation over the seeds, which is NaN with fewer than two."""
        return float(np.std(values, ddof=1)) if len(values := self.values(figure)) > 1 else math.nan


@dataclass(frozen=True, eq=False)
class Sweep(Result):
    """The jobs of one command with `-m`, in one table and one report."""

    verb: str
    #: The folder of `sweep.csv`, from which the report's links start.
    folder: Path
    jobs: Sequence[SweptJob]
    #: The objectives, each with whether more of it is better. The first ranks the jobs.
    objectives: Mapping[str, bool]
    render: Renderer = field(kw_only=True)
    report: str | None = field(default="report.html", kw_only=True)

    @property
    def figure(self) -> str | None:
        """The figure by which the jobs are ranked. Sums in several currencies are not."""
        return None if len(self._currencies) > 1 else next(iter(self.objectives), None)

    @property
    def _currencies(self) -> list[str]:
        return list(dict.fromkeys(job.currency for job in self.jobs if job.currency))

    @property
    def failed(self) -> list[SweptJob]:
        return [job for job in self.jobs if job.error is not None]

    @property
    def swept(self) -> list[str]:
        return list(dict.fromkeys(key for job in self.jobs for key in job.keys))

    @property
    def seed_keys(self) -> list[str]:
        return [key for key in self.swept if key.rpartition(".")[2] == "seed"]

    @cached_property
    def ranked_jobs(self) -> list[SweptJob]:
        """The jobs, with the best first and those that failed last."""
        figure = self.figure or ""
        return sorted(self.jobs, key=lambda job: (job.error is not None, self._rank(job.figures.get(figure, math.nan))))

    @cached_property
    def settings(self) -> list[Setting]:
        """The jobs grouped by all keys but the seed, with the best mean first."""
        if not (seed_keys := self.seed_keys):
            return [Setting(job.keys, [job]) for job in self.ranked_jobs]
        groups = defaultdict(list)
        for job in self.jobs:
            groups[tuple(item for item in job.keys.items() if item[0] not in seed_keys)].append(job)
        settings = [Setting(dict(keys), jobs) for keys, jobs in groups.items()]
        return sorted(settings, key=lambda setting: self._rank(setting.mean(self.figure or "")))

    def _rank(self, value: float) -> float:
        if math.isnan(value):
            return math.inf
        return -value if next(iter(self.objectives.values())) else value

    @property
    def table(self) -> pd.DataFrame:
        """The rows of `sweep.csv`: one for each job, in the order of their numbers."""
        rows = []
        for job in self.jobs:
            row = {"job": job.number, **job.keys}
            row |= {name: value for name, value in job.figures.items() if name not in row}
            rows.append(row | {"out": str(job.out)} | ({} if job.error is None else {"error": job.error}))
        table = pd.DataFrame(rows)
        return table[sorted(table, key=lambda column: (column == "error", column == "out"))]

    @property
    def figure_names(self) -> list[str]:
        """All the jobs' figures, with the objectives first."""
        names = dict.fromkeys([*self.objectives, *(name for job in self.jobs for name in job.figures)])
        return [name for name in names if name in self.objectives or name not in self.swept]

    @property
    def shown_figures(self) -> list[str]:
        """The objectives, and then the first figures that differ between the jobs. A solver's gap is left out."""
        varying = [
            name
            for name in self.figure_names
            if name != "gap" and len({job.figures[name] for job in self.jobs if name in job.figures}) > 1
        ]
        return list(dict.fromkeys([*self.objectives, *varying]))[:_MOST_FIGURES]

    @property
    def over_seeds(self) -> pd.DataFrame:
        """The rows of `seeds.csv`: each figure's mean and standard deviation for each setting, the best first."""
        rows, names = [], self.figure_names
        for setting in self.settings:
            row = {**setting.keys, "seeds": sum(job.error is None for job in setting.jobs)}
            for name in names:
                row |= {f"{name}.mean": setting.mean(name), f"{name}.std": setting.deviation(name)}
            rows.append(row)
        return pd.DataFrame(rows)

    @property
    def headline(self) -> str:
        total, failed, figure = len(self.jobs), len(self.failed), self.figure
        ranked = [setting for setting in self.settings if figure and setting.values(figure)]
        if not figure or not ranked:
            return f"{total - failed} of {counted(total, 'job')} finished"
        ending = f"; {failed} of {total} jobs failed" if failed else ""
        best = ranked[0]
        amount = self._amount(best, figure)
        if len(ranked) == 1:
            return f"{best.name} gives {figure} {amount}{ending}" if best.keys else f"{figure} is {amount}{ending}"
        if all(math.isclose(setting.mean(figure), best.mean(figure)) for setting in ranked):
            return f"All {len(ranked)} settings give {figure} {amount}{ending}"
        extreme = "highest" if self.objectives[figure] else "lowest"
        tie = ""
        if math.isclose(best.mean(figure), ranked[1].mean(figure)):
            tie = f", as does {ranked[1].name}"
        elif _is_tie(best, ranked[1], figure):
            tie = f", which do not tell it apart from {ranked[1].name}"
        return f"{best.name} gives the {extreme} {figure} of {len(ranked)} settings: {amount}{tie}{ending}"

    def _amount(self, setting: Setting, figure: str) -> str:
        """Return a setting's figure in words, like "4.60 ± 0.12 EUR over 3 seeds"."""
        count = len(setting.values(figure))
        text = " ± ".join(number_column([setting.mean(figure), setting.deviation(figure)], 4)[: min(count, 2)])
        if figure.rpartition(".")[2] in ("cost", "saving", "regret"):
            text = " ".join([text, *self._currencies])
        return f"{text} over {counted(count, 'seed')}" if self.seed_keys else text

    @property
    def warnings(self) -> list[str]:
        """Why the jobs' figures cannot be compared, if they cannot."""
        warnings = []
        if len(self._currencies) > 1:
            warnings.append(f"the jobs are not ranked, since they count in {listing(self._currencies)}")
        periods = {job.period for job in self.jobs if job.period[0]}
        if len(periods) > 1 and not {"day", "days", "now"}.intersection(self.swept):
            warnings.append("the jobs cover different days; set day, and any days, to compare like with like")
        lacking = [job.name for job in self.jobs if job.error is None and self.figure not in (None, *job.figures)]
        if lacking:
            warnings.append(f"{listing(lacking, 3)} cannot be ranked, for lack of the figure {self.figure}")
        return warnings

    @property
    def details(self) -> str:
        """The table of the settings, with the best first."""
        figures = list(self.objectives) or self.shown_figures[:2]
        if self.seed_keys:
            header, *rows = settings_table(self, figures)
        else:
            header, *rows = jobs_table(self, figures)
        more = f"\nand {len(rows) - _MOST_LINES} more in sweep.csv" if len(rows) > _MOST_LINES else ""
        return text_table([header, *rows[:_MOST_LINES]]) + more

    def _page(self) -> Page:
        return self.render.page(self)

    def files(self) -> Files:
        files: Files = {"sweep.csv": csv_text(self.table)}
        if self.seed_keys:
            files["seeds.csv"] = csv_text(self.over_seeds)
        return files | ({self.report: self.render(self)} if self.report else {})


def jobs_table(sweep: Sweep, figures: Sequence[str]) -> list[list[str]]:
    """Return a table with these figures of each job, in the order of `ranked_jobs`."""
    jobs = sweep.ranked_jobs
    return column_table(
        {
            "Job": [job.name for job in jobs],
            **{name: number_column((job.figures.get(name) for job in jobs), 4) for name in figures},
            "Folder": [str(job.out) if job.error is None else "failed" for job in jobs],
        }
    )


def settings_table(sweep: Sweep, figures: Sequence[str]) -> list[list[str]]:
    """Return a table with the mean and the standard deviation of these figures over each setting's seeds."""
    settings = sweep.settings
    columns = {"Setting": [setting.name for setting in settings]}
    for name in figures:
        cells = number_column((x for setting in settings for x in (setting.mean(name), setting.deviation(name))), 4)
        pairs = zip(cells[::2], cells[1::2], strict=True)
        columns[name] = [mean if deviation == BLANK else f"{mean} ± {deviation}" for mean, deviation in pairs]
    counts = [(sum(job.error is None for job in setting.jobs), len(setting.jobs)) for setting in settings]
    return column_table(columns | {"Seeds": [str(n) if n == total else f"{n} of {total}" for n, total in counts]})


def overrides_text(keys: Mapping[str, Any]) -> str:
    """Return swept keys with their values, like "seed=0 model.hidden=32"."""
    return " ".join(f"{key}={value:g}" if isinstance(value, float) else f"{key}={value}" for key, value in keys.items())


def _is_tie(first: Setting, second: Setting, figure: str) -> bool:
    """Return whether two settings' means are closer than Welch's t-test can tell apart over their seeds."""
    counts = np.array([len(setting.values(figure)) for setting in (first, second)])
    variances = np.array([setting.deviation(figure) ** 2 for setting in (first, second)]) / counts
    if not variances.sum() > 0:
        return False
    from scipy.special import stdtr

    freedom = variances.sum() ** 2 / (variances**2 / (counts - 1)).sum()
    statistic = abs(first.mean(figure) - second.mean(figure)) / math.sqrt(variances.sum())
    return bool(2 * stdtr(freedom, -statistic) >= _SIGNIFICANCE)
