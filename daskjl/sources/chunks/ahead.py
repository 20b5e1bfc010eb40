"""Running a reader's jobs ahead of their use and several at a time, for stores where each one waits on a network."""

import threading
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from typing import TypeVar

from daskjl.sources.chunks.reader import ChunkReader, Job
from daskjl.sources.chunks.scratch import Scratch
from daskjl.storage.retries import REQUESTS_AT_ONCE

T = TypeVar("T")

_BYTES_IN_FLIGHT = 32 << 20


def how_many(each_bytes: int) -> int:
    """How many things of that size to have under way."""
    return min(max(_BYTES_IN_FLIGHT // each_bytes, 1), REQUESTS_AT_ONCE)


def run_ahead(reader: ChunkReader, batches: Iterable[tuple[T, Iterable[Job]]], ahead: int, threads: int) -> Iterator[T]:
    """Yield each batch's result once its jobs are done, with up to `ahead` later batches under way."""
    own = threading.local()
    running: deque[Future[None]] = deque()
    waiting: deque[tuple[T, int]] = deque()
    submitted = 0

    def run(job: Job) -> None:
        reader.run(job, own.__dict__.setdefault("scratch", Scratch()))

    def finish(count: int) -> None:
        while submitted - len(running) < count:
            running.popleft().result()

    def oldest() -> T:
        result, count = waiting.popleft()
        finish(count)
        return result

    pool = ThreadPoolExecutor(threads, thread_name_prefix="daskjl-read")
    try:
        for result, jobs in batches:
            for job in jobs:
                running.append(pool.submit(copy_context().run, run, job))
                submitted += 1
                finish(submitted - 16 * threads)
            waiting.append((result, submitted))
            if len(waiting) > ahead:
                yield oldest()
        while waiting:
            yield oldest()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
