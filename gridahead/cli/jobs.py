"""One job, as Hydra calls it: a config in, a folder of files out."""

import inspect
import json
import logging
import os
import platform
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from gridahead.cli.config import config_text, plain
from gridahead.cli.fleets import DONE, fingerprint, is_done, site_config
from gridahead.cli.objectives import figures_in, objectives_of
from gridahead.inputs.keys import Keys
from gridahead.inputs.shadowing import import_unhidden
from gridahead.report.terminal import notes_on_stderr, printable
from gridahead.results.base import Files, Result, writes_files
from gridcore.cases.overlay import named_case, with_named_case
from gridcore.errors import GridaheadError, SettingsError, listing, suggestion
from gridcore.io.bundled import PREFIX, bundled_folder
from gridcore.io.digests import recording_digests
from gridcore.io.writing import json_text, write_files
from gridcore.training.progress import FINISHED, UNFINISHED

#: Arguments that Python callers have, and that the command line has under `data` or as its launcher.
_PYTHON_ONLY = {"targets", "known", "kind", "executor"}
#: Keys that steer the command, and are no settings of its jobs.
_OF_THE_COMMAND = ("out", "launcher", "objective")
#: Keys that hold further keys, with those that are most often typed without their group.
_MAPPINGS = {
    "launcher": (),
    "data": ("path", "targets", "known", "kind", "timezone"),
    "split": ("validation", "test"),
    "model": ("learning_rate", "batch_size", "hidden"),
    "trainer": ("max_epochs", "patience", "accelerator", "devices", "precision"),
    "controller": ("window",),
    "variants": (),
    "train": ("horizon",),
    "solver": ("gap", "time_limit"),
    "soc": (),
}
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


@dataclass(frozen=True)
class Outcome:
    """What a job returns to Hydra, and so to a callback's `on_job_end`."""

    #: Its answer, for the terminal.
    printed: str
    #: The numbers of its `summary.json` or `metrics.json`, by their dotted keys. A single run has them only with an
    #: `objective`.
    figures: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Job:
    """Hydra's task function for a verb. Launchers send it to other processes."""

    verb: str
    #: The user's folders of configs, whose `case` folders hold further named cases.
    config_folders: tuple[Path, ...] = ()
    #: The folder of the primary config, which may be that of an earlier run.
    config_path: Path | None = None
    #: Runs the parts of a backtest side by side.
    executor: Any = None

    def __call__(self, config: DictConfig) -> Outcome:
        hydra: Any = HydraConfig.get()
        is_launched = hydra.mode is RunMode.MULTIRUN
        out = Path(hydra.sweep.dir, str(hydra.sweep.subdir)) if is_launched else Path(hydra.run.dir)
        out = Path(hydra.runtime.output_dir) if hydra.job.chdir else out
        with _notes(to_hydras_handlers=hydra.job_logging.get("root") is not None):
            try:
                keys = plain(config)
                settings = self.settings(keys)
                if "site" in hydra.job:
                    return self._run_site(site_config(settings, hydra.job["site"]), out)
                printed = self._run(settings, out)
                figures = figures_in(out, self.verb) if printed and (is_launched or keys.get("objective")) else {}
                if figures and keys.get("objective") and not is_launched:
                    values = objectives_of(figures, keys["objective"])
                    printed += "".join(f"\n{name}: {value:g}" for name, value in values.items())
                return Outcome(printed, figures)
            except Exception as error:
                if isinstance(error, GridaheadError) or not is_launched:
                    raise
                log.exception("a job failed unexpectedly")  # a traceback does not come back from another process
                raise GridaheadError(f"{type(error).__name__}: {error}") from None

    def settings(self, config: Mapping[str, Any]) -> dict[str, Any]:
        """Return the verb's arguments for a config's keys, or refuse keys that it does not have."""
        defaults = {"seed": 0} | {
            name: None if parameter.default is parameter.empty else parameter.default
            for name, parameter in inspect.signature(self._function).parameters.items()
            if name not in (*_PYTHON_ONLY, "out") and parameter.kind is not parameter.VAR_KEYWORD
        }
        if self.verb != "study":  # a study checks its own
            _check_keys(self.verb, config, defaults)
        given = {key: value for key, value in config.items() if value is not None and key not in _OF_THE_COMMAND}
        name = named_case(given.get("case"))
        for folder in self.config_folders if isinstance(name, str) else ():
            if os.path.isfile(path := folder / "case" / f"{name}.yaml"):  # noqa: PTH113  # it takes any name
                given["case"] = with_named_case(given["case"], str(path))
                break
        return defaults | given

    @property
    def _function(self) -> Callable[..., Result]:
        module = "gridahead.studies" if self.verb == "study" else f"gridahead.verbs.{self.verb}"
        return getattr(import_unhidden(module), self.verb)

    def _run(self, settings: Mapping[str, Any], out: Path, more: Files | None = None) -> str:
        """Carry out the verb and write its files, and return what is to be printed."""
        function = self._function
        parameters = inspect.signature(function).parameters
        given, unsaved = settings, {"out": out, "executor": self.executor}
        if self.verb != "study":
            given = {key: value for key, value in {**settings, **unsaved}.items() if key in parameters}
            keys = Keys(["seed"] if settings["seed"] else [])
            keys.use("seed", but={"seed": "" if "seed" in given else f"{self.verb} draws nothing at random"})
            keys.warn()
        try:
            with recording_digests() as digests:
                result = function(**given)
        except KeyboardInterrupt:
            if "out" in parameters and (out / UNFINISHED).exists():
                log.info("to go on from the last epoch, repeat the command with the same out; this job's is %s", out)
            raise
        inputs = _inputs(digests, out)
        self._compare_with_the_earlier_run(inputs)
        more = {
            "config.yaml": config_text({**settings, **result.resolved_settings}),
            "versions.json": json_text({**_versions(), "sha256": inputs}),
            **(more or {}),
        }
        if self.verb == "dispatch":  # it has written its own files, together with the state
            write_files(out, more)
        else:
            result.save(out, more)
        return closing_words(result, out) if writes_files() else ""

    def _run_site(self, settings: Mapping[str, Any], out: Path) -> Outcome:
        """Backtest a site of a fleet, unless that is done."""
        if is_done(out, inputs := fingerprint(settings)):
            log.info("%s is done, and is skipped", out.name)
        else:
            (out / DONE).unlink(missing_ok=True)
            printed = self._run(settings, out, {DONE: json_text({"fingerprint": inputs})})
            log.info("%s: %s", out.name, printed.splitlines()[0])
        return Outcome("")

    def _compare_with_the_earlier_run(self, inputs: Mapping[str, str]) -> None:
        """Warn if the config is that of an earlier run, and a file that both have read has changed since."""
        if self.config_path is None:
            return
        with suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
            earlier = json.loads((self.config_path / "versions.json").read_text(encoding="utf-8"))["sha256"]
            if changed := [name for name, digest in inputs.items() if earlier.get(name, digest) != digest]:
                log.warning(
                    "%s changed since the run in %s, so the result may differ", listing(changed), self.config_path
                )


def closing_words(result: Result, out: Path) -> str:
    """Return what a finished job prints: its headline, any details, and where its files are."""
    place = f"Report: {out / result.report}" if result.report else f"Results: {out}"
    return "\n".join(filter(None, [f"{result.headline}.", result.details, place]))


def say(text: str) -> None:
    """Print a job's answer, if it has one."""
    if text:
        print(printable(text), flush=True)


def check_writable(out: Path) -> Path:
    """Return the nearest folder that exists at or above `out`, or raise an error if it cannot be written to."""
    existing = next(folder for folder in (out.absolute(), *out.absolute().parents) if os.path.exists(folder))  # noqa: PTH110
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise GridaheadError(f"out: cannot write to {out}: {existing} is not a folder that may be written to")
    return existing


@contextmanager
def output_folder(name: str) -> Iterator[None]:
    """Make the folder before any work is done, and take it away again if nothing gets written into it."""
    out = Path(name).absolute()
    existing = check_writable(Path(name))
    try:
        out.mkdir(parents=True, exist_ok=True)
    except (OSError, ValueError) as error:
        raise GridaheadError(f"out: cannot write to {name}: {getattr(error, 'strerror', error)}") from None
    try:
        yield
    finally:
        with suppress(OSError):
            while out != existing and writes_files():
                out.rmdir()
                out = out.parent


@contextmanager
def _notes(*, to_hydras_handlers: bool) -> Iterator[None]:
    """Print notes on stderr, in a launcher's worker too, unless `hydra/job_logging` has been chosen to take them."""
    handlers, propagates = log.handlers, log.propagate
    if to_hydras_handlers:
        log.handlers, log.propagate = [], True
    try:
        with nullcontext() if to_hydras_handlers or handlers else notes_on_stderr():
            yield
    finally:
        log.handlers, log.propagate = handlers, propagates


def _check_keys(verb: str, config: Mapping[str, Any], defaults: Mapping[str, Any]) -> None:
    """Refuse keys that the verb does not have, and single values where a mapping belongs."""
    for key, value in config.items():
        if key not in defaults and key not in _OF_THE_COMMAND:
            inner = [f"{group}.{name}" for group in defaults for name in _MAPPINGS.get(group, ())]
            raise SettingsError(
                f'{verb}: unknown key "{key}"; {suggestion(key, [*defaults, *_OF_THE_COMMAND, *inner])}'
            )
        if key in _MAPPINGS and not isinstance(value, Mapping | None):
            raise SettingsError(f"{key} holds keys of its own; set them like {key}.KEY=VALUE")
    if verb != "evaluate" and isinstance(config.get("checkpoints"), Mapping):
        raise SettingsError(f"checkpoints: only evaluate takes names; give {verb} a list, like checkpoints=[A,B]")
    for name, variant in (config.get("variants") or {}).items():
        if not isinstance(variant, Mapping):
            raise SettingsError(f"variants.{name} must be a mapping, like {{controller:deterministic,window:2h}}")


def _inputs(digests: Mapping[Path, str], out: Path) -> dict[str, str]:
    """Return the hash of each file that a job has read, other than presets and its own earlier results."""
    conf, data = bundled_folder("conf"), bundled_folder("data")
    inputs = {}
    for path, digest in digests.items():
        if path.is_relative_to(data):
            inputs[f"{PREFIX}{path.relative_to(data).as_posix()}"] = digest
        elif path.is_relative_to(conf):
            if path.parent.name in ("case", "system"):
                inputs[path.stem] = digest
        elif path not in (out / "summary.json", out / UNFINISHED, out / FINISHED):
            inputs[os.fsencode(path).decode(errors="replace")] = digest
    return inputs


def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for name in _LIBRARIES:
        for distribution in metadata.distributions(name=name):
            versions.setdefault(name, distribution.version)
    return versions
