"""The launcher `ray`, which runs a sweep's jobs side by side."""

from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

from hydra.core.utils import JobReturn, JobStatus
from hydra.plugins.launcher import Launcher
from hydra.types import HydraContext, TaskFunction
from omegaconf import DictConfig


class RayLauncher(Launcher):
    """Takes the `launcher.*` keys. Ray stays up from the first batch of jobs until `close`."""

    def __init__(self, **keys: Any) -> None:
        self._keys = keys
        self._connection = ExitStack()

    def setup(self, *, hydra_context: HydraContext, task_function: TaskFunction, config: DictConfig) -> None:
        self._arguments = hydra_context, task_function, config

    def launch(self, job_overrides: Sequence[Sequence[str]], initial_job_idx: int) -> Sequence[JobReturn]:
        from hydra.core.singleton import Singleton

        from gridahead.cli import launching
        from gridcore.base.settings import validated

        settings = validated(launching.Launcher, {**self._keys, "name": "ray"}, "launcher")
        self._connection.enter_context(launching._ray(settings))
        job = partial(launching.run_hydra_job, *self._arguments, Singleton.get_state())
        jobs = [partial(job, number, list(words)) for number, words in enumerate(job_overrides, initial_job_idx)]
        return [
            ended if isinstance(ended, JobReturn) else JobReturn(status=JobStatus.FAILED, _return_value=ended)
            for ended in launching.launch(jobs, settings)
        ]

    def close(self) -> None:
        """Stop Ray, or leave the cluster."""
        self._connection.close()
