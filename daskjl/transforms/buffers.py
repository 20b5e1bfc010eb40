"""The memory that a process keeps between calls, shared by all its threads.

Work space is used again and again, since touching fresh memory costs more than the kernels do. The tables that
transforms compute from their seeds are kept too, since each task builds its transform anew.
"""

import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import DTypeLike

from daskjl.arrays import Dense

POOL_BYTES = 2**24
"""The most work space that a process keeps while nobody uses it."""

CACHE_BYTES = 2**26
"""Older tables are dropped past this size. The latest stays, however large."""

_ALIGNMENT = 64
_GRAIN = 2**16
_MOST_TABLES = 64

_lock, _building = threading.Lock(), threading.RLock()
_idle: list[Dense] = []
_tables: OrderedDict[Hashable, Dense] = OrderedDict()


def borrow(shape: tuple[int, ...], dtype: DTypeLike) -> Dense:
    """An array with arbitrary contents that starts on a cache line. Giving it back is optional."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = _take(size + _ALIGNMENT + -(size + _ALIGNMENT) % _GRAIN)
    return np.ndarray(shape, dtype, memory, -memory.ctypes.data % _ALIGNMENT)


def give_back(array: Dense) -> None:
    """`array` is what `borrow` gave, or a deep copy of it, which is simply dropped."""
    memory = array.base
    if isinstance(memory, np.ndarray) and memory.size <= POOL_BYTES // 2:
        with _lock:
            _idle.append(memory)
            while sum(map(len, _idle)) > POOL_BYTES:
                del _idle[0]


@contextmanager
def borrowed(shape: tuple[int, ...], dtype: DTypeLike) -> Iterator[Dense]:
    array = borrow(shape, dtype)
    yield array
    give_back(array)


def _take(size: int) -> Dense:
    with _lock:
        for position in reversed(range(len(_idle))):
            if size <= len(_idle[position]) <= size + size // 4:
                return _idle.pop(position)
    return np.empty(size, np.uint8)


def cached_table(key: Hashable, build: Callable[[], Dense]) -> Dense:
    """The read-only result of `build`, which runs once however many threads ask."""
    table = _look_up(key)
    if table is not None:
        return table
    with _building:
        table = _look_up(key)
        if table is None:
            table = build()
            table.flags.writeable = False
            _keep(key, table)
        return table


def _look_up(key: Hashable) -> Dense | None:
    with _lock:
        if key in _tables:
            _tables.move_to_end(key)
        return _tables.get(key)


def _keep(key: Hashable, table: Dense) -> None:
    with _lock:
        while len(_tables) >= _MOST_TABLES or sum(older.nbytes for older in _tables.values()) > CACHE_BYTES:
            _tables.popitem(last=False)
        _tables[key] = table
