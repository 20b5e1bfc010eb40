"""What a process keeps between tasks: bounded in number, and dropped soon after its last use."""

import threading
import time
import uuid
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

T = TypeVar("T")


def new_token() -> str:
    """Names one opening of a source. Keys that include it cannot bring one run's files into the next."""
    return uuid.uuid4().hex


class ExpiringCache(Generic[T]):
    def __init__(self, capacity: int, seconds: float) -> None:
        self._capacity = capacity
        self._seconds = seconds
        self._items: dict[Hashable, tuple[float, T]] = {}
        self._lock = threading.Lock()
        self._sweeper: threading.Timer | None = None

    def take(self, key: Hashable) -> T | None:
        with self._lock:
            return self._items.pop(key)[1] if key in self._items else None

    def get(self, key: Hashable) -> T | None:
        return found[1] if (found := self._items.get(key)) else None

    def put(self, key: Hashable, item: T) -> None:
        with self._lock:
            self._items.pop(key, None)
            self._items[key] = time.monotonic(), item
            if len(self._items) > self._capacity:
                del self._items[next(iter(self._items))]
            if self._sweeper is None or not self._sweeper.is_alive():  # not alive: in a forked process
                self._schedule()

    def share(self, key: Hashable, build: Callable[[], T]) -> T:
        """The item, which stays in the cache. Threads that miss it at the same moment each build their own."""
        item = build() if (found := self.get(key)) is None else found
        self.put(key, item)
        return item

    def _schedule(self) -> None:
        self._sweeper = threading.Timer(self._seconds, self._sweep)
        self._sweeper.daemon = True
        self._sweeper.start()

    def _sweep(self) -> None:
        oldest = time.monotonic() - self._seconds
        with self._lock:
            self._items = {key: entry for key, entry in self._items.items() if entry[0] > oldest}
            self._sweeper = None
            if self._items:
                self._schedule()
