"""Buffers that a thread reuses from chunk to chunk and from task to task: fresh memory costs as much as decoding."""

import threading
from collections.abc import Hashable, Iterator
from contextlib import contextmanager

import numpy as np

from daskjl.arrays import Dense
from daskjl.storage.cache import ExpiringCache

_LARGE = 64 << 20
_KEPT = 4  # a sparse matrix has three vectors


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


_idle: ExpiringCache[dict[str, Scratch]] = ExpiringCache(capacity=256, seconds=2)
"""For each thread, by the source that last used them, oldest first."""


@contextmanager
def borrowed_scratch(token: str) -> Iterator[Scratch]:
    idle = _idle.share(threading.get_ident(), dict)
    if (scratch := idle.pop(token, None)) is None:
        # Going through many files, a thread hands its buffers on from one to the next.
        spare = [other for other, kept in idle.items() if len(idle) >= _KEPT or kept.nbytes > _LARGE]
        scratch = idle.pop(spare[0]) if spare else Scratch()
        scratch.decoded = None
    yield scratch
    # Not in a `finally`: the garbage collector ends an abandoned read at any moment, even under the cache's lock.
    _idle.share(threading.get_ident(), dict)[token] = scratch
