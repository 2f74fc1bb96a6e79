"""Several jobs, which Hydra's sweeper chooses and its launcher runs. One that fails does not stop the rest."""

import json
import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, nullcontext, suppress
from dataclasses import dataclass, replace
from itertools import cycle
from pathlib import Path
from typing import Any

from hydra._internal.core_plugins.basic_launcher import BasicLauncher
from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from hydra.core.utils import JobReturn, JobStatus
from hydra.errors import HydraException
from hydra.types import HydraContext
from omegaconf import DictConfig, OmegaConf

from gridahead.cli.config import as_settings_error, plain
from gridahead.cli.executor import launched
from gridahead.cli.fleets import Fleet, sites_of
from gridahead.cli.jobs import Job, Outcome, check_writable, closing_words, say
from gridahead.cli.objectives import is_gain, main_figures, objectives_of, summary_in
from gridahead.cli.overrides import decoded, escaped, hydra_value, key_path, parsed
from gridahead.report.sweep import sweep_page
from gridahead.results.base import writes_files
from gridahead.results.sweep import Sweep, SweptJob
from gridcore.errors import GridaheadError, SettingsError

log = logging.getLogger("gridahead")


def sweep(job: Job, config: DictConfig, context: HydraContext, *, is_sweep: bool) -> None:
    """Run a command's jobs, and raise at the end if any failed. A fleet without -m is no sweep, and has no table."""
    name = config.hydra.job.config_name
    context.callbacks.on_multirun_start(config=config, config_name=name)
    with as_settings_error():
        sweeper = Plugins.instance().instantiate_sweeper(config=config, hydra_context=context, task_function=job)
    holder: Any = getattr(sweeper, "sweeper", sweeper)  # Hydra's own plugins wrap the object that has the launcher
    launcher = holder.launcher
    holder.launcher = supervisor = _Supervisor(job, config, context, launcher)
    try:
        with closing(launcher) if hasattr(launcher, "close") else nullcontext(), as_settings_error():
            words: Any = OmegaConf.to_container(config.hydra.overrides.task)
            try:
                sweeper.sweep(words)
            except HydraException as error:
                if "INTERVAL_SWEEP" not in str(error):
                    raise
                raise SettingsError("an interval needs a search; add hydra/sweeper=optuna, or use range") from None
    finally:
        result = supervisor.result() if is_sweep and supervisor.jobs and writes_files() else None
        if result:
            result.save(result.folder)
    if result:
        for warning in result.warnings:
            log.warning("%s", warning)
        say(f"\n{closing_words(result, result.folder)}")
    context.callbacks.on_multirun_end(config=config, config_name=name)
    if failed := supervisor.failed:
        raise GridaheadError("\n".join([f"{len(failed)} of {supervisor.launched} jobs failed", *failed]))
    if not supervisor.jobs:
        raise SettingsError("the sweep has no job, since a glob or a range is empty")


@dataclass(frozen=True)
class _Planned:
    """A job of the sweeper's, checked."""

    number: int
    words: Sequence[str]
    out: Path
    objective: Any
    writes_report: bool
    #: The cases by site, if it is a fleet.
    sites: Mapping[str, str] | None

    def launches(self, *, is_placed: bool) -> list[list[str]]:
        """Return the overrides of each job that the launcher is to run for it. `is_placed` states their folder."""
        if not is_placed:
            return [list(self.words)]
        placed = [*self.words, f"hydra.sweep.dir={hydra_value(escaped(str(self.out)))}"]
        if self.sites is None:
            return [[*placed, "hydra.sweep.subdir=''"]]
        texts = [(hydra_value(escaped(name)), hydra_value(escaped(case))) for name, case in self.sites.items()]
        return [
            [*placed, f"case={case}", f"hydra.sweep.subdir={name}", f"++hydra.job.site={name}"] for name, case in texts
        ]


class _Supervisor:
    """Stands between the sweeper and the launcher.

    It checks a batch's keys and folders before its first job starts, makes a job of each site of a fleet, prints the
    answers, and gives the sweeper each job's objective, which is NaN for one that failed.
    """

    def __init__(self, job: Job, config: DictConfig, context: HydraContext, launcher: Any) -> None:
        self._job, self._config, self._launcher = job, config, launcher
        self._loader: Any = context.config_loader
        self._folders: dict[Path, int] = {}
        #: The jobs that have ended, and the objectives of the first that had any.
        self.jobs: list[SweptJob] = []
        self._objectives: list[str] = []
        self._writes_report = False
        #: A line on each job or site that failed.
        self.failed: list[str] = []
        self.launched = 0

    def launch(self, job_overrides: Sequence[Sequence[str]], initial_job_idx: int) -> list[JobReturn]:
        jobs = [self._planned(number, words) for number, words in enumerate(job_overrides, initial_job_idx)]
        # Sites shift the launcher's numbering, from which it would name the folders.
        is_placed = any(job.sites for job in jobs)
        launches = [words for job in jobs for words in job.launches(is_placed=is_placed)]
        self.launched += len(launches)
        outcomes = self._outcomes(launches, initial_job_idx)
        return [self._finished(job, outcomes) for job in jobs]

    def result(self) -> Sweep:
        """Return the jobs that have ended so far."""
        folder = Path(self._config.hydra.sweep.dir)
        stated = OmegaConf.select(self._config, "hydra.sweeper.direction") or []
        directions = [stated] if isinstance(stated, str) else list(stated)
        gains = [direction == "maximize" for direction in directions] or list(map(is_gain, self._objectives))
        # A job that writes into the sweep's own folder keeps its report.
        has_report = self._writes_report and all(job.out.resolve() != folder.resolve() for job in self.jobs)
        return Sweep(
            self._job.verb,
            folder,
            self.jobs,
            dict(zip(self._objectives, cycle(gains))),
            render=sweep_page,
            report="report.html" if has_report else None,
        )

    def _planned(self, number: int, words: Sequence[str]) -> _Planned:
        config = self._loader.load_sweep_config(self._config, list(words))
        config.hydra.job.num = config.hydra.job.id = number
        hydra, outer = HydraConfig.instance(), HydraConfig.instance().cfg
        hydra.set_config(config)  # for ${hydra:...}
        try:
            keys = plain(config)
            out = Path(config.hydra.sweep.dir, str(config.hydra.sweep.subdir))
        finally:
            hydra.cfg = outer
            OmegaConf.set_readonly(config.hydra, False)
        settings = self._job.settings(keys)
        check_writable(out)
        if (other := self._folders.setdefault(out, number)) != number:
            raise SettingsError(f"jobs {other} and {number} would both write to {out}; add ${{hydra.job.num}} to it")
        sites = sites_of(settings.get("case")) if self._job.verb == "backtest" else None
        return _Planned(number, words, out, keys.get("objective"), settings.get("report") is not False, sites)

    def _outcomes(self, launches: Sequence[Sequence[str]], first: int) -> Iterator[Outcome | GridaheadError]:
        """Yield each launch's outcome. Those that run in this process do so one by one, so each answers as it ends."""
        size = 1 if type(self._launcher).__name__ == BasicLauncher.__name__ else max(len(launches), 1)
        for start in range(0, len(launches), size):
            for ended in launched(self._launcher, launches[start : start + size], first + start):
                if ended.status is JobStatus.COMPLETED:
                    yield ended.return_value
                    continue
                if ended.hydra_cfg:
                    with suppress(OSError):
                        Path(ended.hydra_cfg.hydra.runtime.output_dir).rmdir()  # only if it is empty
                yield GridaheadError(str(ended._return_value))

    def _finished(self, job: _Planned, outcomes: Iterator[Outcome | GridaheadError]) -> JobReturn:
        """Take a job's outcomes, print its answer and note its row, and return its objective."""
        outcome = next(outcomes) if job.sites is None else self._fleet(job, outcomes)
        swept = [override for override in map(parsed, job.words) if override.key_or_group in self._loader.swept]
        ended = SweptJob(job.number, {".".join(key_path(item)): _cell(item.value()) for item in swept}, job.out)
        self._writes_report |= job.writes_report
        value: Any = math.nan
        if isinstance(outcome, GridaheadError):
            self.failed.append(f"{job.out}: {outcome}")
            self.jobs.append(replace(ended, error=str(outcome)))
        else:
            say(outcome.printed)
            self.jobs.append(self._described(ended, job, outcome) if writes_files() else ended)
            if writes_files() and not (job.sites and not outcome.figures):
                objectives = objectives_of(outcome.figures, job.objective)
                self._objectives = self._objectives or list(objectives)
                self.jobs[-1] = replace(
                    self.jobs[-1], figures=objectives | main_figures(outcome.figures, self._job.verb)
                )
                value = list(objectives.values()) if len(objectives) > 1 else next(iter(objectives.values()), None)
        return JobReturn(overrides=job.words, working_dir=str(job.out), status=JobStatus.COMPLETED, _return_value=value)

    def _described(self, ended: SweptJob, job: _Planned, outcome: Outcome) -> SweptJob:
        """Return a job with its answer, and with the currency and the warnings of its files."""
        summary = summary_in(job.out, self._job.verb)
        ended = replace(
            ended,
            headline=outcome.printed.partition("\n")[0],
            report="report.html" if job.writes_report and (job.out / "report.html").is_file() else None,
            currency=summary.get("currency") or "",
            period=(summary.get("day"), summary.get("days")),
            warnings=summary.get("warnings") or (),
        )
        if job.sites is None:
            return ended
        return replace(
            ended,
            currency=" and ".join(dict.fromkeys(row["currency"] for row in summary["totals"])),
            error="; ".join(f"{site}: {text}" for site, text in summary["failed"].items()) or None,
        )

    def _fleet(self, job: _Planned, outcomes: Iterator[Outcome | GridaheadError]) -> Outcome:
        """Take the outcomes of a fleet's sites, and write what they add up to."""
        sites: dict[str, Any] = {}
        for name in job.sites or ():
            outcome = next(outcomes)
            is_failed = isinstance(outcome, GridaheadError)
            sites[name] = outcome if is_failed else json.loads((job.out / name / "summary.json").read_text("utf-8"))
        fleet = Fleet(sites)
        fleet.save(job.out)
        self.failed += [f"{name}: {text}" for name, text in fleet.failed.items()]
        return Outcome(closing_words(fleet, job.out), {} if fleet.failed else fleet.figures)


def _cell(value: Any) -> Any:
    """Return a swept value as a number, or else as it would be typed."""
    if isinstance(value, list):
        return f"[{','.join(str(_cell(item)) for item in value)}]"
    if isinstance(value, Mapping):
        return "{" + ",".join(f"{decoded(name)}:{_cell(item)}" for name, item in value.items()) + "}"
    if isinstance(value, bool | None):
        return json.dumps(value)
    return value if isinstance(value, int | float) else str(value)
