"""Running one command: settings in, a folder of files out."""

import inspect
import json
import logging
import os
import platform
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any

from gridahead.cli.config import compose_job, config_text, expand_sweep
from gridahead.cli.fleets import DONE, Fleet, fingerprint, is_done, site_config, sites_of
from gridahead.cli.launching import Launcher, launch
from gridahead.inputs.shadowing import import_unhidden
from gridahead.report.terminal import printable
from gridahead.results.base import Files, Result, writes_files
from gridcore.base.settings import validated
from gridcore.errors import GridaheadError, SettingsError, suggestion
from gridcore.io.writing import json_text, write_files

#: Arguments that Python callers have as a shorthand, and that the command line has under `data`.
_PYTHON_ONLY = {"targets", "known", "kind"}
#: Keys that steer the command, and are no settings of its jobs.
_OF_THE_COMMAND = ("out", "launcher")
#: Keys that hold further keys.
_MAPPINGS = ("launcher", "data", "split", "model", "trainer", "controller", "variants", "solver", "soc")
#: Their versions are saved with every result.
_LIBRARIES = (
    "gridahead",
    "clarabel",
    "cvxpy",
    "highspy",
    "numpy",
    "pandas",
    "pytorch-lightning",
    "scipy",
    "stable-baselines3",
    "torch",
)

log = logging.getLogger("gridahead")


def run_command(verb: str, arguments: Sequence[str], *, multirun: bool, config_dir: Path | None) -> None:
    """Carry out a command's jobs. Their keys and output folders are checked before the first one starts."""
    named = {}
    if verb == "study" and arguments and "=" not in arguments[0]:
        named, arguments = {"name": arguments[0]}, arguments[1:]
    configs = [named | compose_job(verb, job, config_dir) for job in expand_sweep(arguments, multirun=multirun)]
    defaults = _defaults(verb)
    for config in configs:
        _check_keys(verb, config, defaults | config if verb == "study" else defaults)  # a study checks its own
    launcher = validated(Launcher, configs[0].get("launcher"), "launcher")
    fresh_folder = _fresh_folder(verb)
    jobs = []
    for number, config in enumerate(configs):
        out = Path(str(config.get("out") or fresh_folder)).expanduser()
        if multirun:
            out /= str(number)
        _check_writable(out)
        given = {key: value for key, value in config.items() if value is not None and key not in _OF_THE_COMMAND}
        jobs.append((defaults | given, out))
    fleets = [sites_of(config.get("case")) if verb == "backtest" else None for config, _ in jobs]
    if not multirun and launcher.name == "serial" and not any(fleets):
        _say(_run(verb, *jobs[0]))
    else:
        _run_many(verb, jobs, fleets, launcher)


def _defaults(verb: str) -> dict[str, Any]:
    """Return the default of each of a verb's keys on the command line. That of a required one is None."""
    return {"seed": 0} | {
        name: None if parameter.default is parameter.empty else parameter.default
        for name, parameter in inspect.signature(_function(verb)).parameters.items()
        if name not in (*_PYTHON_ONLY, "out") and parameter.kind is not parameter.VAR_KEYWORD
    }


def _run_many(
    verb: str,
    jobs: Sequence[tuple[Mapping[str, Any], Path]],
    fleets: Sequence[Mapping[str, str] | None],
    launcher: Launcher,
) -> None:
    """Run jobs, each a config and an output folder, and raise at the end if any failed.

    `fleets` has an entry for each job: its cases by site if it is a fleet, and else None.
    """
    tasks: list[Callable[[], Any]] = []
    for (config, out), sites in zip(jobs, fleets, strict=True):
        if sites is None:
            tasks.append(partial(_run, verb, config, out))
        else:
            tasks += [partial(_run_site, site_config(config, name, case), out / name) for name, case in sites.items()]
    failed = []
    with closing(launch(tasks, launcher)) as outcomes:
        for (_, out), sites in zip(jobs, fleets, strict=True):
            if sites is None:
                outcome = next(outcomes)
                if isinstance(outcome, GridaheadError):
                    failed.append(f"{out}: {outcome}")
                else:
                    _say(outcome)
                continue
            # zip stops at the last site, and leaves the later jobs' outcomes.
            fleet = Fleet(dict(zip(sites, outcomes, strict=False)))
            fleet.save(out)
            failed += [f"{name}: {text}" for name, text in fleet.failed.items()]
            _say(_closing_words(fleet, out))
    if failed:
        raise GridaheadError("\n".join([f"{len(failed)} of {len(tasks)} jobs failed", *failed]))


def _function(verb: str) -> Callable[..., Result]:
    return getattr(import_unhidden("gridahead.studies" if verb == "study" else f"gridahead.verbs.{verb}"), verb)


def _run(verb: str, config: Mapping[str, Any], out: Path, more: Files | None = None) -> str:
    """Carry out one job, and return what is to be printed."""
    function = _function(verb)
    parameters = inspect.signature(function).parameters
    given = (
        config
        if verb == "study"
        else {key: value for key, value in {**config, "out": out}.items() if key in parameters}
    )
    try:
        result = function(**given)
    except KeyboardInterrupt:
        if "out" in parameters and (out / "progress.ckpt").exists():
            log.info("to go on from the last epoch, repeat the command with the same out; this job's is %s", out)
        raise
    resolved = config_text({**config, **result.resolved_settings})
    more = {"config.yaml": resolved, "versions.json": json_text(_versions()), **(more or {})}
    if verb == "dispatch":  # it has written its own files, together with the state
        write_files(out, more)
    else:
        result.save(out, more)
    return _closing_words(result, out) if writes_files() else ""


def _run_site(config: Mapping[str, Any], out: Path) -> Any:
    """Backtest a site of a fleet unless that is done, and return its summary."""
    if is_done(out, inputs := fingerprint(config)):
        log.info("%s is done, and is skipped", out.name)
    else:
        (out / DONE).unlink(missing_ok=True)
        printed = _run("backtest", config, out, {DONE: json_text({"fingerprint": inputs})})
        log.info("%s: %s", out.name, printed.splitlines()[0])
    return json.loads((out / "summary.json").read_text(encoding="utf-8"))


def _closing_words(result: Result, out: Path) -> str:
    """Return what a finished job prints: its headline, any details, and where its files are."""
    place = f"Report: {out / result.report}" if result.report else f"Results: {out}"
    return "\n".join(filter(None, [f"{result.headline}.", result.details, place]))


def _say(text: str) -> None:
    if text:
        print(printable(text), flush=True)


def _check_keys(verb: str, config: Mapping[str, Any], defaults: Mapping[str, Any]) -> None:
    """Refuse keys that the verb does not have, and single values where a mapping belongs."""
    for key, value in config.items():
        if key not in defaults and key not in _OF_THE_COMMAND:
            choices = [
                *defaults,
                "out",
                *(f"data.{name}" for name in ("path", "targets", "known", "kind") if "data" in defaults),
            ]
            raise SettingsError(f'{verb}: unknown key "{key}"; {suggestion(key, choices)}')
        if key in _MAPPINGS and not isinstance(value, Mapping | None):
            raise SettingsError(f"{key} holds keys of its own; set them like {key}.KEY=VALUE")
    for name, variant in (config.get("variants") or {}).items():
        if not isinstance(variant, Mapping):
            raise SettingsError(f"variants.{name} must be a mapping, like {{controller:deterministic,window:2h}}")


def _fresh_folder(verb: str) -> Path:
    return Path("runs") / f"{verb}-{time.strftime('%Y%m%d-%H%M%S')}-{os.getpid()}"


def _check_writable(out: Path) -> None:
    """Raise an error if `out` cannot be written to, so that a job fails before its work and not after it."""
    existing = next(folder for folder in (out.absolute(), *out.absolute().parents) if folder.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise GridaheadError(f"out: cannot write to {out}: {existing} is not a folder that may be written to")


def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for name in _LIBRARIES:
        for distribution in metadata.distributions(name=name):
            versions.setdefault(name, distribution.version)
    return versions
