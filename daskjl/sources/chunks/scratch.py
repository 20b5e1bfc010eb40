"""Buffers that a thread reuses from chunk to chunk and from task to task: fresh memory costs as much as decoding."""

import threading
from collections.abc import Hashable, Iterator
from contextlib import contextmanager

import numpy as np

from daskjl.arrays import Dense
from daskjl.storage.cache import ExpiringCache

_LARGE = 64 << 20


class Scratch:
    def __init__(self) -> None:
        self._buffers: dict[str, Dense] = {}
        self.decoded: Hashable = None
        """Says what the buffer `chunk` holds."""

    def buffer(self, purpose: str, size: int) -> Dense:
        if purpose not in self._buffers or len(self._buffers[purpose]) < size:
            self._buffers.pop(purpose, None)
            # Encoded chunks differ a little in size: some slack saves growing for each new largest one.
            self._buffers[purpose] = np.empty(size + min(size // 16, 1 << 20), np.uint8)
        return self._buffers[purpose][:size]

    @property
    def nbytes(self) -> int:
        return sum(map(len, self._buffers.values()))


_idle: ExpiringCache[Scratch] = ExpiringCache(capacity=256, seconds=2)


@contextmanager
def borrowed_scratch(token: str) -> Iterator[Scratch]:
    key = token, threading.get_ident()
    if (scratch := _idle.take(key)) is None:
        _idle.discard(lambda other: other.nbytes > _LARGE)
        scratch = Scratch()
    yield scratch
    # Not in a `finally`: the garbage collector ends an abandoned read at any moment, even under the cache's lock.
    _idle.put(key, scratch)
