"""Running jobs on Ray, for the launcher plugin of that name."""

import logging
import os
import sys
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

from hydra.core.singleton import Singleton
from hydra.core.utils import JobReturn, run_job, setup_globals
from hydra.types import HydraContext, TaskFunction
from omegaconf import DictConfig
from pydantic import Field

from gridahead.report.terminal import notes_on_stderr
from gridcore.base.settings import Count, NonNegative, Settings, Whole
from gridcore.errors import GridaheadError, SettingsError

T = TypeVar("T")

#: The first keeps Ray on 127.0.0.1. Without it, Ray looks for its address by a socket aimed at a public name server.
#: The last keeps other programs from starving its workers.
_LOCAL = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0", "RAY_USAGE_STATS_ENABLED": "0", "RAY_worker_niceness": "0"}

log = logging.getLogger("gridahead")


class Launcher(Settings):
    """The `launcher.*` keys: whether jobs run one after the other or on Ray, and with which resources."""

    name: Literal["serial", "ray"] = "serial"
    #: The address of a running cluster. By default Ray is started on this machine, and stopped again.
    address: str | None = None
    #: How many jobs run at once on this machine. By default, as many as its cores hold.
    workers: Count | None = None
    #: The CPU threads of each job.
    threads: Count = 1
    #: The GPUs of each job, which may be a fraction.
    gpus: NonNegative = 0.0
    #: How often a job is tried again after its worker died.
    retries: Annotated[Whole, Field(ge=0)] = 2

    @classmethod
    def expand(cls, value: Any) -> Any:
        return {"name": value} if isinstance(value, str) else value


def launch(jobs: Sequence[Callable[[], T]], launcher: Launcher) -> Generator[T | GridaheadError, None, None]:
    """Yield what each job returns, or the error that ended it, in their order."""
    with _ray(launcher) as ray:
        task = ray.remote(num_cpus=launcher.threads, num_gpus=launcher.gpus, max_retries=launcher.retries)(_on_worker)
        for running in [task.remote(job, Path.cwd(), launcher.threads) for job in jobs]:
            try:
                yield ray.get(running)
            except ray.exceptions.RayError as error:
                yield GridaheadError(f"its worker failed: {str(error).strip().splitlines()[0]}")


def run_hydra_job(
    context: HydraContext, task: TaskFunction, config: DictConfig, state: Any, number: int, words: list[str]
) -> JobReturn:
    """Run job `number` of a sweep on a worker. `state` is that of Hydra's singletons in the launching process."""
    Singleton.set_state(state)
    setup_globals()
    job = context.config_loader.load_sweep_config(config, words)
    job.hydra.job.id = job.hydra.job.num = number
    return run_job(task, job, "hydra.sweep.dir", "hydra.sweep.subdir", context)


def _guarded(job: Callable[[], T]) -> T | GridaheadError:
    """Run a job, and return any error in place of raising it."""
    try:
        return job()
    except GridaheadError as error:
        return error
    except Exception as error:  # a fault of ours in one job must not cost the others
        log.exception("a job failed unexpectedly")
        return GridaheadError(f"{type(error).__name__}: {error}")


def _on_worker(job: Callable[[], T], folder: Path, threads: int) -> T | GridaheadError:
    """Run a job on a Ray worker, in the caller's working folder and on at most `threads` threads."""
    from threadpoolctl import threadpool_limits

    # Torch and the linear algebra slow down many times over once workers share cores.
    os.environ["OMP_NUM_THREADS"] = str(threads)
    if torch := sys.modules.get("torch"):
        torch.set_num_threads(threads)
    try:
        os.chdir(folder)
    except OSError:
        return SettingsError(f"a worker cannot reach {folder}; the cluster's machines must share the files")
    with threadpool_limits(threads), notes_on_stderr():
        return _guarded(job)


def import_ray(address: str | None) -> Any:
    """Return the module `ray`, which reads its switches from the environment as it is imported."""
    os.environ.update({"RAY_USAGE_STATS_ENABLED": "0"} if address else _LOCAL)
    try:
        import ray
    except ImportError:
        raise SettingsError(
            'launcher=ray needs Ray; run pip install ray, or pip install ".[ray]" in the checkout'
        ) from None
    return ray


@contextmanager
def _ray(launcher: Launcher) -> Iterator[Any]:
    """Yield the module `ray`, connected to a cluster. A connection that is made here is closed afterwards."""
    from unittest import mock  # it imports asyncio, which would slow every start

    ray = import_ray(launcher.address)
    if ray.is_initialized():
        yield ray
        return
    start = partial(ray.init, logging_level=logging.ERROR)
    if launcher.address:
        try:
            start(launcher.address)
        except (ConnectionError, ValueError) as error:
            raise SettingsError(f"launcher.address: {error}") from None
    else:
        cores = launcher.workers * launcher.threads if launcher.workers else max(os.cpu_count() or 1, launcher.threads)
        # Even with its dashboard and its usage statistics off, Ray starts a server that asks the clouds' metadata
        # addresses where it runs. Jobs do not need that server. Looking for a TPU would ask one of them too.
        with (
            mock.patch("ray._private.node.Node.start_api_server"),
            mock.patch("ray._private.ray_constants.ENABLE_RAY_CLUSTER", new=False),
        ):
            start("local", num_cpus=cores, resources={"TPU": 0}, include_dashboard=False, _node_ip_address="127.0.0.1")
    try:
        if not launcher.address and launcher.gpus > ray.cluster_resources().get("GPU", 0):
            raise SettingsError(f"launcher.gpus: each job asks for {launcher.gpus:g}, and this machine has fewer")
        yield ray
    finally:
        ray.shutdown()
