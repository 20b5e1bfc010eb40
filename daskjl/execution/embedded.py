"""Worker processes on this machine, reachable from this machine only."""

import logging
import os
import signal
import sys
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from multiprocessing import resource_tracker

import dask.config
import psutil
from distributed import Client, LocalCluster

from daskjl.errors import RunError
from daskjl.execution.connect import close_client
from daskjl.spelling import option
from daskjl.units import size_text
from daskjl.variables import current_variables

log = logging.getLogger("daskjl")

CLOSE_SECONDS = 10


@contextmanager
def embedded_client(workers: int, threads: int, memory: int) -> Iterator[Client]:
    log.info("Starting a local Dask cluster: %d x %d threads, %s a worker.", workers, threads, size_text(memory))
    with ExitStack() as cleanup:
        cleanup.enter_context(_script_not_rerun())
        cleanup.enter_context(_environment_restored())
        starter = cleanup.enter_context(ThreadPoolExecutor(1, initializer=_shield_from_terminal))
        # A worker prints its own log, in which no value from the environment can be concealed.
        show_logs = log.isEnabledFor(logging.DEBUG) and not current_variables()
        starting = starter.submit(_start, workers, threads, memory, show_logs)
        cleanup.callback(_close, starting)
        try:
            cluster = starting.result()
            client = Client(cluster, set_as_default=False)
        except (OSError, RuntimeError) as error:
            cure = f"{option('workers', 0)} runs without one"
            raise RunError(f"The local Dask cluster did not start ({error}). {cure}.") from error
        cleanup.callback(close_client, client)
        if find_spec("bokeh"):
            log.info("Dashboard: %s", cluster.dashboard_link)
        yield client


def _start(workers: int, threads: int, memory: int, show_logs: bool) -> LocalCluster:
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=threads,
        memory_limit=memory,
        processes=True,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address=None,
        silence_logs=logging.INFO if show_logs else logging.CRITICAL,
        # Pausing waits for results to be spilled. Ours are tiny, so a paused worker would stay paused.
        config={"distributed.worker.memory.pause": False, "distributed.worker.profile.enabled": False},
    )


def _close(starting: Future[LocalCluster]) -> None:
    """Close the cluster, even if it was still starting when a signal came."""
    with suppress(Exception):
        cluster = starting.result()
        cluster.sync(_kill_workers, cluster)
        cluster.close(CLOSE_SECONDS)


async def _kill_workers(cluster: LocalCluster) -> None:
    """Dask would give running tasks some seconds to end. A task may be stopped anywhere, so nobody need wait."""
    for nanny in list(cluster.workers.values()):
        nanny.close_gracefully()  # otherwise the nanny would start another worker
        if (pid := nanny.pid) is not None:
            with suppress(psutil.NoSuchProcess):
                psutil.Process(pid).kill()


def _shield_from_terminal() -> None:
    """Keep Ctrl-C and hang-ups from the workers, which inherit this thread's signal mask. The client ends them."""
    if hasattr(signal, "pthread_sigmask"):
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGHUP})
        resource_tracker.ensure_running()  # would otherwise start later, and unblock SIGINT as it does
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})


@contextmanager
def _script_not_rerun() -> Iterator[None]:
    """A new worker first runs the caller's script again, unless that goes by the name `__main__`."""
    main = sys.modules["__main__"]
    spec, main.__spec__ = getattr(main, "__spec__", None), ModuleSpec("__main__", None)
    try:
        yield
    finally:
        main.__spec__ = spec


@contextmanager
def _environment_restored() -> Iterator[None]:
    """Dask sets the workers' variables, such as OMP_NUM_THREADS=1, in this process too."""
    names = [*dask.config.get("distributed.nanny.pre-spawn-environ"), "PYTHONHASHSEED"]
    before = {name: os.environ.get(name) for name in names}
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value
