"""The one way that operations run tasks."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple, TypeVar

from daskjl.checks import check_deadline
from daskjl.errors import TransientError
from daskjl.execution.progress import Progress

T = TypeVar("T")

RETRY_PAUSES = (0.5, 2.0, 5.0)

# What a worker needs before it runs a task: Python, NumPy, Dask, Zarr and numba's compiler.
RESIDENT_BYTES = 300_000_000

# Dask starts to spill at 70% of a worker's limit, and pauses it at 80%.
USABLE_SHARE = 0.7

# Of the tasks' memory, for values that stay on the workers.
KEPT_SHARE = 0.4


class Held(NamedTuple):
    """A handle as `Runner.keep` gives one, and the name of the worker that has its value."""

    handle: Any
    worker: str


class Runner(ABC):
    """Runs functions of plain arguments. A task must be safe to run twice.

    A task has its caller's deadline (`checks.check_deadline`) and dialect (`spelling.option`).
    """

    def __init__(self) -> None:
        self.progress = Progress()

    @property
    @abstractmethod
    def slots(self) -> int:
        """How many tasks run at once. Results must never depend on it."""

    @property
    @abstractmethod
    def memory(self) -> int:
        """Bytes that one task may use."""

    @abstractmethod
    def map(self, function: Callable[..., T], jobs: Iterable[tuple[Any, ...]]) -> Iterator[tuple[int, T]]:
        """Yield `(position, function(*job))` as tasks end. `jobs` is drawn from lazily, in a bounded window."""

    @abstractmethod
    def keep(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Compute a value that stays on the workers for as long as the returned handle lives.

        As an argument of a later task, alone or in a list, the handle arrives as the value.
        """

    def room_to_keep(self, wanted: float) -> float:
        """How many bytes of kept values there is room for, beside the tasks. It may stop counting at `wanted`."""
        return KEPT_SHARE * self.memory * self.slots

    def keep_beside(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Like `keep`, for a quick task whose arguments are large: it waits for their worker, and they do not move."""
        return self.keep(function, *arguments)

    def map_keeping(
        self, function: Callable[..., tuple[T, Any]], jobs: Iterable[tuple[Any, ...]]
    ) -> Iterator[tuple[int, T, Held]]:
        """Like `map`, for a function that returns two values. The first is yielded, and both stay on the worker."""
        return ((position, both[0], Held((None, both[1]), "")) for position, both in self.map(function, jobs))

    def share(self, value: object) -> Any:
        """A handle to this value, which is then sent to the cluster once and not with every task."""
        return self.keep(_itself, value)

    def keep_each(self, calls: list[Callable[[], Any]]) -> list[Any]:
        """The handles from several calls that each `keep` a value, computed in parallel."""
        return [call() for call in calls]

    @abstractmethod
    def compute(self, graph: dict[Any, Any], keys: list[Any]) -> list[Any]:
        """The values of `keys` in a user's Dask graph, which Dask schedules."""

    def keep_all(self, function: Callable[..., Any], jobs: Iterable[tuple[Any, ...]]) -> list[Any]:
        """A handle for each job, computed in parallel."""
        return self.keep_each([partial(self.keep, function, *job) for job in jobs])

    def gather(self, function: Callable[..., T], jobs: Iterable[tuple[Any, ...]]) -> list[T]:
        """All results of `map`, in the order of `jobs`."""
        return [result for _, result in sorted(self.map(function, jobs), key=lambda done: done[0])]

    def require_visible(self, name: str, look: Callable[[], object]) -> None:  # noqa: B027 - threads see what we see
        """Raise InputError unless `look()` gives on every worker what it gives here. `name` says what it looks at."""


def _itself(value: T) -> T:
    return value


def with_retries(function: Callable[..., T], *arguments: Any) -> T:
    for pause in RETRY_PAUSES:
        try:
            return function(*arguments)
        except TransientError:
            check_deadline()
            time.sleep(pause)
    return function(*arguments)


def task_memory(worker_limit: int, threads: int) -> int:
    """A task's share of a worker's memory."""
    spare = max(worker_limit * USABLE_SHARE - RESIDENT_BYTES, worker_limit * 0.1)
    return int(spare / threads)
