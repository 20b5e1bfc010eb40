"""Opening the runner that cluster settings describe, and closing it when the run ends."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property
from typing import Any

from daskjl.errors import InputError
from daskjl.execution.machine import machine_cores, machine_memory
from daskjl.execution.progress import Progress
from daskjl.execution.runner import RESIDENT_BYTES, Held, Runner, T, task_memory
from daskjl.execution.settings import ClusterSettings
from daskjl.execution.threads import ThreadRunner
from daskjl.spelling import option
from daskjl.units import size_text

USUAL_LEAST_WORKER_MEMORY = 1_000_000_000
SLURM_WORKER_MEMORY = 4_000_000_000


@contextmanager
def open_runner(settings: ClusterSettings, progress: Progress) -> Iterator[Runner]:
    with ExitStack() as cleanup:
        runner: Runner
        if settings.kind == "scheduler":
            from daskjl.execution.connect import connected
            from daskjl.execution.distributed import DaskRunner

            client = cleanup.enter_context(connected(settings))
            runner = DaskRunner(client, settings.wait_seconds)
        elif settings.workers == 0:
            runner = ThreadRunner(0, settings.memory_bytes)
        else:
            runner = cluster = OwnCluster(settings, cleanup)
            progress.prepare = lambda: cluster.started
        runner.progress = progress
        yield runner


class OwnCluster(Runner):
    """A cluster that is started by its first task, so that bad input and runs with nothing to do need none."""

    def __init__(self, settings: ClusterSettings, cleanup: ExitStack) -> None:
        super().__init__()
        self._settings, self._cleanup = settings, cleanup
        self._threads = settings.threads or 1
        memory = settings.memory_bytes
        if settings.kind == "slurm":
            self._workers, self._memory = settings.workers or 1, memory or SLURM_WORKER_MEMORY
        else:
            affordable = machine_memory() // (memory or USUAL_LEAST_WORKER_MEMORY)
            self._workers = settings.workers or max(min(machine_cores() // self._threads, affordable), 1)
            self._memory = memory or machine_memory() // self._workers

    @property
    def slots(self) -> int:
        return self._workers * self._threads

    @property
    def memory(self) -> int:
        if self._memory <= RESIDENT_BYTES:
            raise InputError(
                f"A worker needs about {size_text(RESIDENT_BYTES)} of memory before it holds any data, but would "
                f"get {size_text(self._memory)}. Raise {option('memory')}, or lower {option('workers')}."
            )
        return task_memory(self._memory, self._threads)

    def require_visible(self, name: str, look: Callable[[], object]) -> None:
        if self._settings.kind != "local":
            self.started.require_visible(name, look)

    def keep(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return self.started.keep(function, *arguments)

    def room_to_keep(self, wanted: float) -> float:
        return self.started.room_to_keep(wanted)

    def keep_beside(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return self.started.keep_beside(function, *arguments)

    def map_keeping(
        self, function: Callable[..., tuple[T, Any]], jobs: Iterable[tuple[Any, ...]]
    ) -> Iterator[tuple[int, T, Held]]:
        return self.started.map_keeping(function, jobs)

    def compute(self, graph: dict[Any, Any], keys: list[Any]) -> list[Any]:
        return self.started.compute(graph, keys)

    def map(self, function: Callable[..., T], jobs: Iterable[tuple[Any, ...]]) -> Iterator[tuple[int, T]]:
        return self.started.map(function, jobs)

    @cached_property
    def started(self) -> Runner:
        from daskjl.execution.distributed import DaskRunner

        if self._settings.kind == "slurm":
            from daskjl.execution.slurm import slurm_client

            starting = slurm_client(self._settings, self._workers, self._threads, self._memory)
        else:
            from daskjl.execution.embedded import embedded_client

            starting = embedded_client(self._workers, self._threads, self._memory)
        return DaskRunner(self._cleanup.enter_context(starting), self._settings.wait_seconds)
