"""Running tasks in this process."""

import operator
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextvars import copy_context
from itertools import islice
from typing import Any

from threadpoolctl import threadpool_limits

from daskjl.checks import check_deadline
from daskjl.execution.machine import machine_cores, machine_memory
from daskjl.execution.runner import Runner, T, task_memory, with_retries


class ThreadRunner(Runner):
    """A pool of threads; with none, the calling thread."""

    def __init__(self, threads: int | None = None, memory_limit: int | None = None) -> None:
        super().__init__()
        self._threads = machine_cores() if threads is None else threads
        self._memory_limit = memory_limit

    @property
    def slots(self) -> int:
        return max(self._threads, 1)

    @property
    def memory(self) -> int:
        return task_memory(self._memory_limit or machine_memory(), self.slots)

    def keep(self, function: Callable[..., Any], *arguments: Any) -> Any:
        check_deadline()
        return with_retries(function, *arguments)

    def keep_each(self, calls: list[Callable[[], Any]]) -> list[Any]:
        return self.gather(operator.call, [(call,) for call in calls])

    def compute(self, graph: dict[Any, Any], keys: list[Any]) -> list[Any]:
        from dask import local, threaded

        on_each_task = [(None, None, lambda *_: check_deadline(), None, None)]
        get: Any = threaded.get if self._threads else local.get_sync
        return list(get(graph, keys, num_workers=self.slots, callbacks=on_each_task))

    def map(self, function: Callable[..., T], jobs: Iterable[tuple[Any, ...]]) -> Iterator[tuple[int, T]]:
        waiting = enumerate(jobs)
        if self._threads == 0:
            for position, job in waiting:
                yield position, self.keep(function, *job)
            return
        running: dict[Future[T], int] = {}
        # Each task has a core of its own, so BLAS must not start threads as well.
        with threadpool_limits(1, user_api="blas"):
            pool = ThreadPoolExecutor(self._threads, thread_name_prefix="daskjl")
            try:
                while True:
                    for position, job in islice(waiting, 2 * self._threads - len(running)):
                        running[pool.submit(copy_context().run, with_retries, function, *job)] = position
                    if not running:
                        return
                    check_deadline()
                    for future in wait(running, timeout=0.25, return_when=FIRST_COMPLETED).done:
                        yield running.pop(future), future.result()
            finally:
                pool.shutdown(cancel_futures=True)
