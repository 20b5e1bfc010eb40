"""What a worker's process keeps during a stream: the witnesses that it has seen, and sketches of its rows.

Dask does not know of it. As results of tasks, these would keep every task of the pass on the scheduler, and a lost one
would be projected again. Whatever is missing here when it is needed is read from the arrays.
"""

import threading
import time
from collections import deque
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from daskjl.arrays import Block, Dense
from daskjl.distortion.rows import HeldRows
from daskjl.distortion.stream.design import Design
from daskjl.distortion.stream.pairs import Points
from daskjl.distortion.stream.sketches import SKETCH
from daskjl.distortion.stream.witnesses import Shortlist

# A client that was killed cannot say that it has finished.
_IDLE_SECONDS = 3600
_BYTES_BESIDE_A_ROW = 400

_lock = threading.Lock()
_holdings: dict[str, "Holding"] = {}
_forgotten: deque[str] = deque(maxlen=64)


class Holding:
    def __init__(self, design: Design, room: int) -> None:
        self._design, self._room = design, room
        self._lock = threading.Lock()
        self._shortlist = Shortlist(design)
        self._rows: dict[int, tuple[Any, Any, int]] = {}
        self._bytes = 0
        self._sketches: dict[range, Dense] = {}
        self.last_used = time.monotonic()

    def offer(self, points: Points, entries: Dense, floors: Dense) -> Dense:
        """Copies the sampled rows and those that may become witnesses, if there is room. Returns the latter."""
        is_sampled = self._design.is_sampled(points.rows)
        with self._lock:
            self.last_used = time.monotonic()
            self._shortlist.raise_floors(floors)
            is_admitted = self._shortlist.admits(entries)
            self._shortlist.add(entries[is_admitted])
            if isinstance(points.source, HeldRows) and isinstance(points.target, HeldRows):
                for at in np.flatnonzero(is_admitted | is_sampled).tolist():
                    self._keep(int(points.rows[at]), points.source.values, points.target.values, at)
            if self._shortlist.is_crowded:
                self._drop_ousted()
        admitted: Dense = entries[is_admitted]
        return admitted

    def _keep(self, row: int, source: Block, target: Block, at: int) -> None:
        if self._bytes < self._room and row not in self._rows:
            parts = _copy_row(source, at), _copy_row(target, at)
            size = _BYTES_BESIDE_A_ROW + sum(array.nbytes for part in parts for array in part)
            self._rows[row], self._bytes = (*parts, size), self._bytes + size

    def _drop_ousted(self) -> None:
        held = self._held()
        for row in held[~np.isin(held, self._shortlist.entries()["row"]) & ~self._design.is_sampled(held)].tolist():
            self._bytes -= self._rows.pop(row)[2]

    def _held(self) -> Dense:
        return np.fromiter(self._rows, np.int64, len(self._rows))

    def cover(self, rows: range, sketches: Dense) -> None:
        with self._lock:
            self._sketches[rows] = sketches

    def inventory(self) -> tuple[Dense, list[range]]:
        """The rows that are held, and those that are sketched."""
        with self._lock:
            return self._held(), list(self._sketches)

    def sketches(self) -> dict[range, Dense]:
        with self._lock:
            return dict(self._sketches)

    def blocks(self, rows: Dense, widths: tuple[int, int]) -> tuple[Block, Block] | None:
        """The rows in the source and the target, if all are held."""
        with self._lock:
            found = [self._rows[row] for row in rows.tolist() if row in self._rows]
        if len(found) < len(rows):
            return None
        source, target = (_stack([parts[side] for parts in found], widths[side]) for side in (0, 1))
        return source, target


def holding_for(token: str, design: Design, room: int) -> Holding:
    with _lock:
        if token not in _holdings:
            for other in [
                name for name, held in _holdings.items() if time.monotonic() - held.last_used > _IDLE_SECONDS
            ]:
                del _holdings[other]
            if token in _forgotten:  # a cancelled task runs to its end
                return Holding(design, 0)
            _holdings[token] = Holding(design, room)
        return _holdings[token]


def find_holding(token: str) -> Holding | None:
    return _holdings.get(token)


def inventory(token: str) -> tuple[Dense, list[range]]:
    return held.inventory() if (held := find_holding(token)) else (np.zeros(0, np.int64), [])


def held_sketches(token: str) -> dict[range, Dense]:
    return held.sketches() if (held := find_holding(token)) else {}


def forget(token: str) -> None:
    with _lock:
        _holdings.pop(token, None)
        _forgotten.append(token)


def joined_sketches(parts: list[Dense]) -> Dense:
    return np.concatenate([np.zeros(0, SKETCH), *parts], dtype=SKETCH)


def _copy_row(block: Block, at: int) -> tuple[Dense, ...]:
    if isinstance(block, np.ndarray):
        return (block[at].copy(),)
    entries = slice(block.indptr[at], block.indptr[at + 1])
    return block.data[entries].copy(), block.indices[entries].copy()


def _stack(rows: list[tuple[Dense, ...]], width: int) -> Block:
    values, *columns = map(np.concatenate, zip(*rows, strict=True))
    if not columns:
        return values.reshape(len(rows), width)
    return csr_array((values, columns[0], np.cumsum([0, *(len(row[0]) for row in rows)])), (len(rows), width))
