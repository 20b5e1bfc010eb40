"""What a worker's process keeps during a stream: the witnesses that it has seen, and sketches of its rows.

Dask does not know of it. As results of tasks, these would keep every task of the pass on the scheduler, and a lost one
would be projected again. Whatever is missing here when it is needed is read from the arrays.
"""

import threading
import time
from collections import deque
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from daskjl.arrays import Block, Dense
from daskjl.distortion.rows import HeldRows
from daskjl.distortion.sampling import find_sorted
from daskjl.distortion.stream.design import Design
from daskjl.distortion.stream.pairs import Points
from daskjl.distortion.stream.sketches import SKETCH
from daskjl.distortion.stream.witnesses import Shortlist

# A client that was killed cannot say that it has finished.
_IDLE_SECONDS = 3600
_LEAST_USED_SHARE = 0.5

_lock = threading.Lock()
_holdings: dict[str, "Holding"] = {}
_forgotten: deque[str] = deque(maxlen=64)


class Batch(NamedTuple):
    """Some rows of both arrays, in memory."""

    rows: Dense
    source: Block
    target: Block

    def take(self, positions: Dense) -> "Batch":
        return Batch(self.rows[positions], self.source[positions], self.target[positions])

    @property
    def nbytes(self) -> int:
        blocks = self.source, self.target
        return sum(b.nbytes if isinstance(b, np.ndarray) else b.data.nbytes + b.indices.nbytes for b in blocks)

    def points(self) -> Points:
        return Points.held(*self)


def joined(batches: list[Batch]) -> Batch:
    """In the order of their rows."""
    if len(batches) == 1:
        return batches[0]
    whole = Batch(*map(_stacked, zip(*sorted(batches, key=lambda batch: batch.rows[0]), strict=True)))
    return whole if (np.diff(whole.rows) > 0).all() else whole.take(np.argsort(whole.rows))


def _stacked(blocks: Any) -> Any:
    return np.concatenate(blocks) if isinstance(blocks[0], np.ndarray) else scipy.sparse.vstack(blocks, format="csr")


class Holding:
    def __init__(self, design: Design, room: int) -> None:
        self._design, self._room = design, room
        self._lock = threading.Lock()
        self._shortlist = Shortlist(design)
        self._batches: dict[int, Batch] = {}
        self._bytes = 0
        self._sketches: dict[range, Dense] = {}
        self.last_used = time.monotonic()

    def offer(self, points: Points, entries: Dense, floors: Dense) -> Dense:
        """Copies the sampled rows and those that may become witnesses, if there is room. Returns the latter."""
        with self._lock:
            self.last_used = time.monotonic()
            self._shortlist.raise_floors(floors)
            is_admitted = self._shortlist.admits(entries)
            self._shortlist.add(entries[is_admitted])
            if self._shortlist.is_crowded:
                self._drop_ousted()
        wanted = np.flatnonzero(is_admitted | self._design.is_sampled(points.rows))
        source, target = points.source, points.target
        if len(wanted) and self._bytes < self._room and isinstance(source, HeldRows) and isinstance(target, HeldRows):
            batch = Batch(points.rows, source.values, target.values).take(wanted)
            with self._lock:
                self._put(int(points.rows[0]), batch)
        admitted: Dense = entries[is_admitted]
        return admitted

    def _put(self, unit: int, batch: Batch) -> None:
        """A task that runs again replaces its own rows."""
        if unit in self._batches:
            self._bytes -= self._batches.pop(unit).nbytes
        if len(batch.rows):
            self._batches[unit] = batch
            self._bytes += batch.nbytes

    def _drop_ousted(self) -> None:
        held, sizes = self._held(), np.array([len(batch.rows) for batch in self._batches.values()], np.int64)
        is_wanted = np.isin(held, self._shortlist.entries()["row"]) | self._design.is_sampled(held)
        # Dropping rows means copying the others, which pays only if many go or room is short.
        enough = 1 if 2 * self._bytes > self._room else _LEAST_USED_SHARE
        for (unit, batch), wanted in zip(
            list(self._batches.items()), np.split(is_wanted, sizes.cumsum()), strict=False
        ):
            if np.count_nonzero(wanted) < enough * len(wanted):
                self._put(unit, batch.take(np.flatnonzero(wanted)))

    def _held(self) -> Dense:
        return np.concatenate([np.zeros(0, np.int64), *(batch.rows for batch in self._batches.values())])

    def cover(self, rows: range, sketches: Dense) -> None:
        with self._lock:
            self._sketches[rows] = sketches

    def inventory(self) -> tuple[Dense, list[range]]:
        """The rows that are held, and those that are sketched."""
        with self._lock:
            return np.unique(self._held()), list(self._sketches)

    def sketches(self) -> dict[range, Dense]:
        with self._lock:
            return dict(self._sketches)

    def take(self, rows: Dense) -> Batch | None:
        """None unless all of these sorted rows are held."""
        with self._lock:
            near = [b for b in self._batches.values() if b.rows[0] <= rows[-1] and rows[0] <= b.rows[-1]]
        found = [(batch, *find_sorted(rows, batch.rows)) for batch in near]
        if sum(len(positions) for _, positions, _ in found) != len(rows):
            return None
        if not all(isinstance(block, np.ndarray) for block in near[0]):
            return joined([batch.take(positions) for batch, positions, _ in found if len(positions)])
        source, target = (np.empty((len(rows), block.shape[1]), block.dtype) for block in near[0][1:])
        for batch, positions, places in found:
            for block, out in ((batch.source, source), (batch.target, target)):
                if len(places):
                    np.take(np.asarray(block), positions, axis=0, out=out[places[0] : places[-1] + 1], mode="clip")
        return Batch(rows, source, target)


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
