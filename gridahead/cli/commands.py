"""Carrying out a command line under Hydra: showing its config, running its job, or sweeping."""

import logging
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path

from hydra._internal.callbacks import Callbacks
from hydra._internal.hydra import Hydra
from hydra._internal.utils import get_args_parser
from hydra.core.hydra_config import HydraConfig
from hydra.core.utils import JobStatus, run_job
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig, OmegaConf

from gridahead.cli.config import ConfigLoader, as_settings_error, check_sweeps, plain
from gridahead.cli.fleets import sites_of
from gridahead.cli.jobs import Job, output_folder, say
from gridahead.cli.launching import Launcher, import_ray
from gridahead.cli.overrides import escaped, for_hydra, hydra_value, parsed
from gridahead.inputs.keys import Keys
from gridcore.base.settings import validated
from gridcore.errors import SettingsError


def run_command(verb: str, arguments: Sequence[str], options: Namespace) -> None:
    """Carry out a verb. `arguments` are its overrides as typed, and `options` holds Hydra's flags."""
    if verb == "study" and arguments and "=" not in arguments[0] and not arguments[0].startswith("~"):
        arguments = [f"name={arguments[0]}", *arguments[1:]]
    arguments = ["launcher=serial" if word == "hydra/launcher=serial" else word for word in arguments]
    if any(word.startswith("hydra.verbose=") and word != "hydra.verbose=false" for word in arguments):
        arguments = ["hydra/hydra_logging=default", "hydra/job_logging=default", *arguments]
    loader = ConfigLoader(verb, options.config_path, options.config_dir)
    hydra, name = Hydra(verb, loader), options.config_name or verb
    multirun = options.multirun or "hydra.mode=MULTIRUN" in arguments
    words = [for_hydra(word, multirun=multirun) for word in arguments]
    with _globals_restored():
        if options.cfg or options.info or options.hydra_help:
            _show(hydra, name, words, options)
            return
        with as_settings_error():
            mode = RunMode.MULTIRUN if multirun else RunMode.RUN
            config = hydra.compose_config(name, words, mode, validate_sweep_overrides=False)
            if not multirun and config.hydra.mode is RunMode.MULTIRUN:
                multirun, words = True, [for_hydra(word, multirun=True) for word in arguments]
            check_sweeps([parsed(word) for word in words], multirun=multirun)
            job = Job(verb, tuple(loader.folders), options.config_path)
            settings = {} if multirun else job.settings(plain(config))
            launcher = validated(Launcher, plain(config, "launcher").get("launcher"), "launcher")
            if launcher.name == "ray":
                if config.hydra.runtime.choices["hydra/launcher"] not in ("basic", "ray"):
                    raise SettingsError("launcher=ray and hydra/launcher name two launchers; give only one")
                words.append("hydra/launcher=ray")
            chosen = "ray" if launcher.name == "ray" else config.hydra.runtime.choices["hydra/launcher"]
            if chosen == "ray":
                import_ray(launcher.address or OmegaConf.select(config, "hydra.launcher.address"))
            is_fleet = verb == "backtest" and bool(sites_of(settings.get("case")))
            is_launched = multirun or is_fleet or chosen != "basic"
            _warn_of_unused_keys(words, launcher, chosen, multirun=multirun, is_launched=is_launched)
            executor = None
            if is_launched and verb == "backtest" and not (multirun or is_fleet):  # the launcher gets its runs
                from gridahead.cli.executor import TASKS, LauncherExecutor

                parts = [*_as_one_job(words, str(Path(config.hydra.run.dir, TASKS).absolute())), "hydra.mode=MULTIRUN"]
                executor = LauncherExecutor(hydra.compose_config(name, parts, RunMode.MULTIRUN, True), loader)
                job, is_launched = replace(job, executor=executor), False
            if is_launched and not multirun:
                words = _as_one_job(words, config.hydra.run.dir)
            if is_launched:
                config = hydra.compose_config(name, [*words, "hydra.mode=MULTIRUN"], RunMode.MULTIRUN, True)
            else:
                config.hydra.mode = RunMode.RUN
            context = HydraContext(config_loader=loader, callbacks=Callbacks(config))
            folder = config.hydra.sweep.dir if is_launched else config.hydra.run.dir
        with output_folder(folder), closing(executor) if executor else nullcontext():
            if is_launched:
                from gridahead.cli.sweeps import sweep

                sweep(job, config, context, is_sweep=multirun)
            else:
                _run(job, config, context)


def _as_one_job(words: Sequence[str], folder: str) -> list[str]:
    """Return overrides with which a launcher works in `folder`, and no sweeper makes further jobs."""
    kept = [word for word in words if not word.lstrip("+").startswith(("hydra.sweep", "hydra/sweeper"))]
    placed = [f"hydra.sweep.dir={hydra_value(escaped(folder))}", "hydra.sweep.subdir=''"]
    return [*kept, *placed, "hydra/sweeper=basic", "hydra.sweeper.params=null"]


def _run(job: Job, config: DictConfig, context: HydraContext) -> None:
    """Run one job in this process. Unlike `Hydra.run`, this composes nothing again and adds no line to an error."""
    name = config.hydra.job.config_name
    context.callbacks.on_run_start(config=config, config_name=name)
    ended = run_job(job, config, "hydra.run.dir", None, context)
    context.callbacks.on_run_end(config=config, config_name=name, job_return=ended)
    if ended.status is JobStatus.FAILED:
        raise ended._return_value
    say(ended.return_value.printed)


def _show(hydra: Hydra, name: str, words: list[str], options: Namespace) -> None:
    with as_settings_error():
        if options.cfg:
            try:
                hydra.show_cfg(name, words, options.cfg, options.package, options.resolve)
            except SystemExit:  # Hydra has said that the package is not there
                raise SettingsError("--package takes a key of the config; --cfg job shows them") from None
        elif options.info:
            hydra.show_info(options.info, name, words)
        else:
            hydra.hydra_help(name, get_args_parser(), Namespace(overrides=[]))


def _warn_of_unused_keys(
    words: Sequence[str], launcher: Launcher, chosen: str, *, multirun: bool, is_launched: bool
) -> None:
    """Warn of the keys that steer the command, and have no part in this one."""
    typed = {parsed(word).key_or_group: word for word in words}
    given = [key for key in typed if key.startswith("hydra") or key in ("out", "data")]
    keys = Keys([*given, *(f"launcher.{key}" for key in sorted(launcher.model_fields_set - {"name"}))])
    folder = "hydra.sweep.dir" if multirun else "hydra.run.dir"
    of_sweeps = "" if multirun else "there is no sweep without -m"
    names_a_set = "data.path" in typed and "=rts_" in typed.get("data", "")
    keys.use(
        *given,
        "launcher",
        but={
            "out": f"{folder} names the output folder" if folder in typed else "",
            "data": "data.path is read in place of that set, with none of its keys" if names_a_set else "",
            "launcher": "" if chosen == "ray" else "it is a key of launcher=ray",
            "hydra.launcher": "" if is_launched else "a single job runs in this process",
            "hydra.run": "a sweep writes to hydra.sweep.dir, or to out" if multirun else "",
            **dict.fromkeys(["hydra.sweep", "hydra.sweeper", "hydra/sweeper"], of_sweeps),
            **dict.fromkeys(["hydra.help", "hydra/help", "hydra.hydra_help"], "gridahead has its own --help"),
            **dict.fromkeys(["hydra.runtime", "hydra.overrides", "hydra.job.num", "hydra.job.id"], "Hydra sets it"),
        },
    )
    keys.warn()


@contextmanager
def _globals_restored() -> Iterator[None]:
    """Undo what Hydra does to logging and to its own global config, for a caller that goes on in this process."""
    root = logging.getLogger()
    handlers, level, config = root.handlers[:], root.level, HydraConfig.instance().cfg
    try:
        yield
    finally:
        for added in set(root.handlers) - set(handlers):
            added.close()
        root.handlers[:] = handlers
        root.setLevel(level)
        HydraConfig.instance().cfg = config
