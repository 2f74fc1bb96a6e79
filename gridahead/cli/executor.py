"""Running the parts of one job side by side, on any of Hydra's launchers."""

import shutil
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra._internal.callbacks import Callbacks
from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from hydra.core.utils import JobStatus
from hydra.types import HydraContext
from omegaconf import DictConfig

from gridahead.cli.config import ConfigLoader, as_settings_error
from gridcore.errors import GridaheadError

#: The launcher's working folder, within the job's. A cluster's machines can reach it there.
TASKS = ".tasks"


class LauncherExecutor:
    """Has the `map` of a `concurrent.futures` executor, and gives each task to a launcher as a job.

    `config` is that of a sweep, whose folder the launcher works in. It is removed unless a task fails.
    """

    def __init__(self, config: DictConfig, loader: ConfigLoader) -> None:
        # The user's callbacks are for the job, and not for its parts.
        self._config, self._context = config, HydraContext(config_loader=loader, callbacks=Callbacks())
        self._launcher: Any = None

    def map(self, function: Callable[[Any], Any], tasks: Iterable[Any], /) -> list[Any]:
        """Return what the function gives for each task, in their order."""
        if not (tasks := list(tasks)):
            return []
        arguments: Any = {"hydra_context": self._context, "task_function": _Numbered(function, tasks)}
        if self._launcher is None:
            with as_settings_error():
                self._launcher = Plugins.instance().instantiate_launcher(config=self._config, **arguments)
        self._launcher.setup(config=self._config, **arguments)
        jobs = launched(self._launcher, [[f"hydra.sweep.subdir='{number}'"] for number in range(len(tasks))], 0)
        for job in jobs:
            if job.status is not JobStatus.COMPLETED:
                raise job._return_value
        shutil.rmtree(Path(self._config.hydra.sweep.dir), ignore_errors=True)
        return [job.return_value for job in jobs]

    def close(self) -> None:
        """Stop the launcher's workers, if it keeps any."""
        if hasattr(self._launcher, "close"):
            self._launcher.close()


def launched(launcher: Any, overrides: Sequence[Sequence[str]], first: int) -> Sequence[Any]:
    """Return how each job ended, or raise a `GridaheadError` if the launcher itself fails."""
    try:
        return launcher.launch(overrides, first)
    except (RuntimeError, OSError) as error:  # as joblib and submitit raise when a worker is killed
        reason = next(iter(str(error).strip().splitlines()), type(error).__name__)
        raise GridaheadError(f"the launcher failed: {reason}") from None


@dataclass(frozen=True)
class _Numbered:
    """Hydra's task function, which carries out the task with its job's number."""

    function: Callable[[Any], Any]
    tasks: Sequence[Any]

    def __call__(self, _: DictConfig) -> Any:
        return self.function(self.tasks[HydraConfig.get().job.num])
