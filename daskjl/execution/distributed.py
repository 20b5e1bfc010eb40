"""Running tasks on a Dask cluster.

Nothing here blocks on the cluster, since Dask's own calls wait for ever once the last worker has gone.
"""

import asyncio
import logging
import queue
import shutil
import time
import uuid
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable, Iterator
from concurrent import futures
from contextlib import contextmanager
from itertools import islice
from typing import Any

import dask.config
from distributed import Client, Future, KilledWorker, get_worker
from distributed.comm.core import CommClosedError
from distributed.spill import SpillBuffer

from daskjl.checks import check_deadline, duration
from daskjl.errors import InputError, RunError
from daskjl.execution.admission import Admission
from daskjl.execution.machine import machine_memory
from daskjl.execution.payload import task_payload
from daskjl.execution.runner import Held, Runner, T, task_memory
from daskjl.execution.settings import WORKER_WAIT_SECONDS
from daskjl.spelling import current_dialect, option

log = logging.getLogger("daskjl")

TASKS_PER_SLOT = 3
# An adaptive cluster grows only when it sees more than five seconds of work for each slot.
ADAPTIVE_TASKS_PER_SLOT = 32
POLL_SECONDS = 0.25
SECONDS_BETWEEN_LOOKS = 1.0
SCHEDULER_SILENCE_SECONDS = 60
WAIT_KEY = "daskjl.worker-wait"

# An idle worker may steal a task and fetch its large arguments, but Dask never steals a task with this name. Pinning
# the task to its worker instead would make it wait for ever if that worker died.
NEVER_STOLEN = "split-shuffle"


class DaskRunner(Runner):
    def __init__(self, client: Client, worker_wait: float | None = None) -> None:
        super().__init__()
        if client.asynchronous:
            raise InputError("daskjl needs a blocking client, but this one is asynchronous. Make an ordinary Client.")
        self._client = client
        self._worker_wait = worker_wait or duration(WAIT_KEY, dask.config.get(WAIT_KEY, WORKER_WAIT_SECONDS))
        self._workers: dict[str, dict[str, Any]] = {}
        self._next_look = 0.0
        self._may_grow = getattr(client.cluster, "_adaptive", None) is not None
        self._admission = Admission(client, self._answer)

    @property
    def slots(self) -> int:
        return sum(worker["nthreads"] for worker in self._current_workers().values())

    @property
    def memory(self) -> int:
        workers = self._current_workers().values()
        return min(task_memory(worker["memory_limit"] or machine_memory(), worker["nthreads"]) for worker in workers)

    def require_visible(self, name: str, look: Callable[[], object]) -> None:
        self._admission.require_visible(name, look, list(self._current_workers()))

    def keep(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return self._submit(_name_of(function), function, arguments)

    def room_to_keep(self, wanted: float) -> float:
        """Any worker may get a copy of any value. So the workers' memory adds up only if they can spill to disk."""
        workers = self._current_workers().values()
        together = super().room_to_keep(wanted)
        if wanted <= together / len(workers):
            return together / len(workers)
        (disk,) = self.gather(_room_to_spill, [()])
        return together + disk * len({worker["host"] for worker in workers}) if disk else together / len(workers)

    def keep_beside(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return self._submit(NEVER_STOLEN, function, arguments, priority=1)

    def map_keeping(
        self, function: Callable[..., tuple[T, Any]], jobs: Iterable[tuple[Any, ...]]
    ) -> Iterator[tuple[int, T, Held]]:
        """Dask would queue all these tasks on the worker that holds their shared arguments, and the others would idle
        until they next steal work, a second later. So each task is proposed to the worker that has the fewest.
        """
        submitted, load = {}, Counter[str]()

        def submit(position: int, job: tuple[Any, ...]) -> Any:
            workers = self._current_workers()
            least_busy = min(workers, key=lambda address: load[address] / workers[address]["nthreads"])
            handle = self._submit(_name_of(function), function, job, workers=[least_busy], allow_other_workers=True)
            submitted[position] = handle, least_busy
            load[least_busy] += 1
            return self.keep_beside(_first_and_worker, handle)

        for position, (first, worker) in self._map(submit, jobs):
            handle, proposed = submitted.pop(position)
            load[proposed] -= 1
            yield position, first, Held(handle, worker)

    def _submit(self, name: str, function: Callable[..., Any], arguments: tuple[Any, ...], **placing: Any) -> Any:
        self._current_workers()
        with self._cluster_faults():
            return self._client.submit(*task_payload(function, arguments), key=f"{name}-{uuid.uuid4().hex}", **placing)

    def compute(self, graph: dict[Any, Any], keys: list[Any]) -> list[Any]:
        self._current_workers()
        with self._cluster_faults():
            tasks = self._client.get(graph, keys, sync=False)
        reply = self._begin(lambda: self._client.gather(tasks))
        try:
            while not futures.wait([reply], POLL_SECONDS).done:
                check_deadline()
                self._current_workers()
            return list(self._result(reply))
        finally:
            reply.cancel()
            for task in tasks:
                task.release()

    def map(self, function: Callable[..., T], jobs: Iterable[tuple[Any, ...]]) -> Iterator[tuple[int, T]]:
        return self._map(lambda _, job: self.keep(function, *job), jobs)

    def _map(
        self, submit: Callable[[int, tuple[Any, ...]], "Future[T]"], jobs: Iterable[tuple[Any, ...]]
    ) -> Iterator[tuple[int, T]]:
        waiting = enumerate(jobs)
        running: dict[futures.Future[T], tuple[int, Future[T]]] = {}
        ended: queue.SimpleQueue[futures.Future[T]] = queue.SimpleQueue()
        try:
            while True:
                check_deadline()
                window = self.slots * (ADAPTIVE_TASKS_PER_SLOT if self._may_grow else TASKS_PER_SLOT)
                for position, job in islice(waiting, max(window - len(running), 0)):
                    task = submit(position, job)
                    reply: futures.Future[T] = self._begin(task.result)
                    running[reply] = position, task
                    reply.add_done_callback(ended.put)
                if not running:
                    return
                try:
                    reply = ended.get(timeout=POLL_SECONDS)
                except queue.Empty:
                    continue
                result = self._result(reply)
                yield running.pop(reply)[0], result
        finally:
            for reply, (_, task) in running.items():
                reply.cancel()
                task.release()

    def _result(self, reply: futures.Future[T]) -> T:
        try:
            with self._cluster_faults():
                return reply.result()
        except Exception as error:
            # A worker that has just joined gets tasks before it is checked. If it is the cause, the check says why.
            if self._client.status == "running":
                self._admission.admit(list(self._ask_scheduler()))
            if isinstance(error, ImportError):
                raise InputError(
                    f"A worker cannot run a task: {error}. Install the same packages on every worker as here."
                ) from error
            raise

    def _current_workers(self) -> dict[str, dict[str, Any]]:
        """Never empty: waits a bounded time for workers, and checks each one that has joined."""
        if time.monotonic() >= self._next_look:
            self._workers = self._awaited_workers()
            self._admission.admit(list(self._workers))
            self._next_look = time.monotonic() + SECONDS_BETWEEN_LOOKS
        return self._workers

    def _awaited_workers(self) -> dict[str, dict[str, Any]]:
        give_up = time.monotonic() + self._worker_wait
        demand = None
        try:
            while True:
                workers = self._ask_scheduler()
                # A worker that Dask has paused for lack of memory may never go on.
                if any(worker["status"] != "paused" for worker in workers.values()):
                    return workers
                check_deadline()
                if time.monotonic() > give_up:
                    raise _without_workers(self._worker_wait, paused=bool(workers))
                if demand is None:
                    log.info("Waiting up to %g s for a worker.", self._worker_wait)
                    # An adaptive cluster starts a worker only for a task. One without workers may well be adaptive.
                    with self._cluster_faults():
                        demand = self._client.submit(int, key=f"daskjl-demand-{uuid.uuid4().hex}")
                    self._may_grow = True
                time.sleep(POLL_SECONDS)
        finally:
            if demand is not None:
                demand.release()

    def _ask_scheduler(self) -> dict[str, dict[str, Any]]:
        # Client.scheduler_info() would hide a dead scheduler behind its last answer.
        async def identity() -> Any:
            if self._client.scheduler is None:
                raise CommClosedError
            return await asyncio.wait_for(self._client.scheduler.identity(), SCHEDULER_SILENCE_SECONDS)

        return dict(self._answer(identity)["workers"])

    def _answer(self, ask: Callable[[], Awaitable[T]]) -> T:
        reply: futures.Future[T] = self._begin(ask)
        try:
            while not futures.wait([reply], POLL_SECONDS).done:
                check_deadline()
                self._require_connection()
            with self._cluster_faults():
                return reply.result()
        except OSError as error:
            raise _lost_scheduler() from error
        finally:
            reply.cancel()

    def _begin(self, ask: Callable[[], Any]) -> futures.Future[Any]:
        """On the client's event loop, where its methods return awaitables."""

        async def asking() -> Any:
            return await ask()

        self._require_connection()
        return asyncio.run_coroutine_threadsafe(asking(), self._client.loop.asyncio_loop)  # type: ignore[union-attr]

    def _require_connection(self) -> None:
        if self._client.status != "running":
            raise _lost_scheduler()

    @contextmanager
    def _cluster_faults(self) -> Iterator[None]:
        try:
            yield
        except KilledWorker as error:
            raise RunError(
                "A task killed every worker that tried it, most likely by running out of memory. "
                "Give the workers more memory or fewer threads, and run the same command again."
            ) from error
        except (futures.CancelledError, CommClosedError) as error:
            raise _lost_scheduler() from error
        except Exception:
            self._require_connection()
            raise


def _name_of(function: Callable[..., Any]) -> str:
    return f"daskjl-{getattr(function, '__name__', 'task').strip('_')}"


def _first_and_worker(both: tuple[T, Any]) -> tuple[T, str]:
    return both[0], get_worker().address


def _room_to_spill() -> int:
    """A tenth of this worker's free disk, which leaves room for copies; 0 if it does not spill."""
    worker = get_worker()
    return shutil.disk_usage(worker.local_directory).free // 10 if isinstance(worker.data, SpillBuffer) else 0


def _lost_scheduler() -> RunError:
    return RunError(
        "Lost the Dask scheduler: it has stopped, does not answer, or cancelled this run's tasks. "
        "Finished work is kept: run the same command again to go on."
    )


def _without_workers(seconds: float, *, paused: bool) -> RunError:
    if paused:
        return RunError(
            f"Every worker has been paused for {seconds:g} s, since its memory is nearly full. "
            "Give the workers more memory or fewer threads, and run the same command again."
        )
    in_python = f'dask.config.set({{"{WAIT_KEY}": "30m"}})'
    patience = in_python if current_dialect() == "python" else option("worker_wait")
    return RunError(f"The cluster has had no workers for {seconds:g} s. Start some, or allow more time: {patience}.")
