"""From the `trainer.*` keys to a running Lightning Trainer."""

import copy
import datetime as dt
import inspect
import logging
import os
import sys
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import Checkpoint, ModelCheckpoint, ProgressBar, RichProgressBar
from pytorch_lightning.strategies import DDPStrategy, DeepSpeedStrategy, SingleDeviceStrategy
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from gridcore.base.accelerators import torch_device
from gridcore.base.clock import parse_duration
from gridcore.errors import SettingsError, suggestion

#: Adam's usual epsilon, 1e-8, is 0 in float16.
FLOAT16_EPSILON = 1e-4
_DEFAULTS = {
    "logger": False,
    "enable_model_summary": False,
    "num_sanity_val_steps": 0,
    "log_every_n_steps": 1,
    # Each process draws different batches.
    "use_distributed_sampler": False,
}
#: Lightning's tips are hidden, but not these reports, which a user has asked for.
_LOG_LEVELS = {
    "pytorch_lightning": logging.WARNING,
    "pytorch_lightning.profilers": logging.INFO,
    "pytorch_lightning.callbacks": logging.INFO,
}
#: Advice that does not apply: batches are cut from memory, and an agent's update returns no loss.
_IDLE_WARNINGS = "does not have many workers|LeafSpec|in eval mode|find_unused_parameters|returned `None`|but not used"
#: How the messages begin of those wrong settings that Lightning reports with one of Python's own errors.
_MISTAKES = ("Early stopping conditioned on", "`val_check_interval`")

log = logging.getLogger("gridahead")


def checked_options(options: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
    """Return `patience` and the arguments of Lightning's Trainer, checked and laid over `defaults`."""
    arguments = {**defaults, **{key: value for key, value in options.items() if value is not None}}
    accepted = ["patience", *inspect.signature(pl.Trainer).parameters]
    if unknown := [key for key in arguments if key not in accepted]:
        key = unknown[0]
        raise SettingsError(f'trainer: unknown key "{key}"; {suggestion(key, accepted)}')
    for key in ("max_epochs", "patience"):
        if not isinstance(count := arguments[key], int) or count < 1:
            raise SettingsError(f"trainer.{key}: must be a whole number of at least 1, not {count!r}")
    if not isinstance(steps := arguments.get("max_steps", -1), int) or steps == 0:
        raise SettingsError(f"trainer.max_steps: must be a whole number of at least 1, or -1, not {steps!r}")
    if isinstance(arguments["accelerator"], str):
        torch_device(arguments["accelerator"])
    if arguments.get("barebones"):
        raise SettingsError("trainer.barebones turns off the validation loss, which chooses the weights; leave it out")
    if "max_time" in arguments:
        arguments["max_time"] = _as_timedelta(arguments["max_time"])
    return arguments


def _as_timedelta(value: Any) -> dt.timedelta:
    """Take a duration like 10min, or one of Lightning's forms."""
    try:
        if isinstance(value, str) and value.count(":") == 3:
            value = dict(zip(("days", "hours", "minutes", "seconds"), map(float, value.split(":")), strict=True))
        return dt.timedelta(**value) if isinstance(value, Mapping) else parse_duration(value).to_pytimedelta()
    except (TypeError, ValueError):
        raise SettingsError(f"trainer.max_time: must be a duration like 10min, not {value!r}") from None


@contextmanager
def new_trainer(options: Mapping[str, Any], epochs_done: int = 0, batches_done: int = 0) -> Iterator[pl.Trainer]:
    """Give a Trainer for checked options, which counts on from an earlier training.

    It writes below `default_root_dir`, or else into a temporary folder. Wrong settings raise a `SettingsError`, also
    those that Lightning notices only while it trains.
    """
    arguments = {**_DEFAULTS, **options}
    del arguments["patience"]
    if arguments.get("max_steps", -1) > 0:
        steps_done = batches_done // arguments.get("accumulate_grad_batches", 1)
        arguments["max_steps"] = max(arguments["max_steps"] - steps_done, 0)
    with ExitStack() as stack:
        stack.enter_context(_quiet_lightning())
        stack.enter_context(_restoring_torch_flags())
        if is_temporary := "default_root_dir" not in arguments:
            arguments["default_root_dir"] = stack.enter_context(tempfile.TemporaryDirectory())
        trainer = _trainer(arguments)
        checkpoints = [callback for callback in trainer.callbacks if isinstance(callback, ModelCheckpoint)]  # type: ignore[attr-defined]
        if is_temporary and not trainer.loggers and any(callback.dirpath is None for callback in checkpoints):
            log.warning("trainer: Lightning's own checkpoints are not kept; set out, or their dirpath")
        epochs: Any = trainer.fit_loop.epoch_progress.current
        epochs.ready = epochs.started = epochs.processed = epochs.completed = epochs_done
        try:
            yield trainer
        except SystemExit:
            if trainer.interrupted:  # Lightning turns Ctrl-C into an exit
                raise KeyboardInterrupt from None
            raise
        except (MisconfigurationException, RuntimeError, ValueError) as error:
            if isinstance(error, MisconfigurationException) or str(error).strip().startswith(_MISTAKES):
                raise SettingsError(f"trainer: {str(error).strip()}") from None
            raise


def planned_batches(trainer: pl.Trainer, options: Mapping[str, Any], offered: int) -> tuple[int, int]:
    """Return the batches in an epoch and in the whole training, where a loader has `offered` batches.

    Schedules must follow these, since `limit_train_batches`, `overfit_batches` and `fast_dev_run` shorten an epoch.
    """
    limit = trainer.limit_train_batches
    per_epoch = min(limit, offered) if isinstance(limit, int) else int(limit * offered)
    if per_epoch < 1:
        key = "overfit_batches" if options.get("overfit_batches") else "limit_train_batches"
        raise SettingsError(f"trainer.{key}={limit} leaves none of an epoch's {offered} batches; raise it")
    if trial := options.get("fast_dev_run"):
        return per_epoch, min(per_epoch, int(trial))
    total, most_steps = options["max_epochs"] * per_epoch, options.get("max_steps", -1)
    return per_epoch, min(total, most_steps * trainer.accumulate_grad_batches) if most_steps > 0 else total


def _trainer(arguments: dict[str, Any]) -> pl.Trainer:
    given = arguments.pop("callbacks", ())
    callbacks = list(given) if isinstance(given, list | tuple) else [given]
    if arguments.get("enable_progress_bar", True) and not any(
        isinstance(callback, ProgressBar) for callback in callbacks
    ):
        callbacks.append(RichProgressBar(refresh_rate=10, console_kwargs={"stderr": True}))
    arguments.setdefault("enable_checkpointing", any(isinstance(callback, Checkpoint) for callback in callbacks))
    # Each epoch draws new batches, unless the same ones are to be learnt by heart.
    arguments.setdefault("reload_dataloaders_every_n_epochs", 0 if arguments.get("overfit_batches") else 1)
    # A strategy serves one Trainer only, and a forecaster's refit needs a second.
    strategy = copy.deepcopy(arguments.pop("strategy", "auto"))
    try:
        trainer = pl.Trainer(**arguments, callbacks=list(callbacks), strategy=strategy)
        # Only Lightning knows how many devices "auto", -1 or [0] are. A generator's parts learn in different phases.
        if strategy in ("auto", "ddp") and isinstance(trainer.strategy, DDPStrategy):
            trainer = pl.Trainer(**arguments, callbacks=list(callbacks), strategy="ddp_find_unused_parameters_true")
    except (MisconfigurationException, ImportError, TypeError, ValueError, RuntimeError) as error:
        raise SettingsError(f"trainer: {error}") from None
    chosen = trainer.strategy
    if isinstance(chosen, DeepSpeedStrategy) or not isinstance(chosen, SingleDeviceStrategy | DDPStrategy):
        raise SettingsError("trainer.strategy: each process needs all the weights to average them, so use ddp")
    if getattr(chosen, "_start_method", "popen") != "popen":
        raise SettingsError("trainer.strategy: the processes must outlive the fit to share the scoring, so use ddp")
    if isinstance(chosen, DDPStrategy) and trainer.num_nodes == 1 and sys.platform == "linux":
        os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
    return trainer


@contextmanager
def _restoring_torch_flags() -> Iterator[None]:
    """Undo `deterministic` and `benchmark`, which Lightning sets for the process, and so for a sweep's next job."""
    is_deterministic = torch.are_deterministic_algorithms_enabled()
    only_warns, benchmarks = torch.is_deterministic_algorithms_warn_only_enabled(), torch.backends.cudnn.benchmark
    try:
        yield
    finally:
        torch.backends.cudnn.benchmark = benchmarks
        if torch.are_deterministic_algorithms_enabled() != is_deterministic:
            torch.use_deterministic_algorithms(is_deterministic, warn_only=only_warns)


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    with ExitStack() as stack, warnings.catch_warnings():
        for name, level in _LOG_LEVELS.items():
            logger = logging.getLogger(name)
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(level)
        warnings.filterwarnings("ignore", message=f".*({_IDLE_WARNINGS}).*")
        yield
