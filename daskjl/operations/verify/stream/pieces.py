"""Sets of witnesses or sampled rows, from a worker's holding, the cache or the arrays."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from daskjl.arrays import Dense
from daskjl.distortion.rows import HeldRows
from daskjl.distortion.stream.pairs import Points
from daskjl.execution.runner import Runner
from daskjl.operations.verify.cache import Cache
from daskjl.operations.verify.comparison import Comparison
from daskjl.operations.verify.reading import Selection, counted
from daskjl.operations.verify.stream.holding import Batch, find_holding, joined
from daskjl.operations.verify.stream.kept import CacheMissError, KeptRows, new_name
from daskjl.operations.verify.stream.listener import opened_points
from daskjl.operations.verify.stream.memory import PIECE_SHARE

_MOST_BYTES = 96_000_000
_MOST_ROWS = 4096
_ROWS_READ_BY_COLUMNS = 256

# An entry of the cache that is smaller is merged with others, and one that is mostly outdated is written anew.
_SMALL_ENTRY_BYTES = 4_000_000
_LEAST_USED_SHARE = 0.6


class Opened(NamedTuple):
    points: Points

    used: Dense
    """The positions that belong to the piece."""

    rows_read: float = 0


class Origin(NamedTuple):
    """Where a piece's values are. If the holding lacks any, they are read."""

    selection: Selection
    token: str
    cache: Cache | None = None
    entry: KeptRows | None = None

    def open(self) -> Opened:
        rows = self.selection.rows
        if self.cache is not None and self.entry is not None:
            if (stored := self.cache.load(self.entry.name)) is None:
                raise CacheMissError(self.entry.name)
            return Opened(stored.points(), np.searchsorted(stored.rows, rows))
        holding = find_holding(self.token)
        if holding and (batch := holding.take(rows)):
            return Opened(batch.points(), np.arange(len(rows)))
        return Opened(opened_points(self.selection), np.arange(len(rows)))


@dataclass(frozen=True)
class Piece:
    rows: Dense

    handle: Any
    """Arrives in a task as an argument for `opened`."""

    entry: KeptRows | None = None


def opened(piece: Opened | Origin) -> Opened:
    return piece if isinstance(piece, Opened) else piece.open()


def _open_counting(origin: Origin) -> Opened:
    piece, rows_read = counted(origin.open)
    return piece._replace(rows_read=rows_read)


@dataclass(frozen=True)
class Gatherer:
    comparison: Comparison
    token: str
    cache: Cache | None

    holders: dict[str, Dense]
    """The rows that each worker holds."""

    stay: bool
    """Whether the workers have room for all pieces at once. If not, each task opens its own."""

    @property
    def _row_bytes(self) -> float:
        return self.comparison.nbytes / self.comparison.source.rows

    @property
    def _most_rows(self) -> int:
        """That a task can hold whole."""
        return min(int(min(PIECE_SHARE * self.comparison.memory, _MOST_BYTES) / self._row_bytes), _MOST_ROWS)

    def gather(self, rows: Dense, entries: list[KeptRows]) -> list[Piece]:
        """Pieces that hold each of `rows` once."""
        pieces = []
        for entry in entries:
            if len(used := np.intersect1d(entry.rows, rows, assume_unique=True)):
                pieces.append(self._piece(used, None, entry._replace(rows=used)))
                rows = np.setdiff1d(rows, used, assume_unique=True)
        for worker, held in self.holders.items() if self.stay else ():
            used = np.intersect1d(held, rows, assume_unique=True)
            pieces += [self._piece(part, worker) for part in _cut(used, self._most_rows)]
            rows = np.setdiff1d(rows, used, assume_unique=True)
        most = self._most_rows if self.stay else max(self._most_rows, _ROWS_READ_BY_COLUMNS)
        return pieces + [self._piece(part, None) for part in _cut(rows, most)]

    def _piece(self, rows: Dense, worker: str | None, entry: KeptRows | None = None) -> Piece:
        runner, origin = self.comparison.runner, Origin(self.comparison.select(rows), self.token, self.cache, entry)
        if not self.stay:
            return Piece(rows, origin, entry)
        if worker is None:
            return Piece(rows, runner.keep(_open_counting, origin), entry)
        return Piece(rows, runner.keep_on(worker, _open_counting, origin), entry)

    def save(self, pieces: list[Piece], *, sampled: bool) -> list[KeptRows] | None:
        """The entries that hold these pieces, of which few are new. None if some cannot be written."""
        assert self.cache is not None
        if not self._most_rows:
            return None
        kept, loose = [], []
        for piece in pieces:
            if piece.entry and len(piece.rows) >= _LEAST_USED_SHARE * piece.entry.size and not self._is_small(piece):
                kept.append(piece.entry)
            else:
                loose += [replace(piece, rows=part) for part in _cut(piece.rows, self._most_rows)]
        jobs = (
            (self.cache, sampled, [piece.rows for piece in group], [_narrowed(piece) for piece in group])
            for group in self._groups(loose)
        )
        saved = [entry for _, entry in self.comparison.map(_save, jobs)]
        return None if any(entry is None for entry in saved) else kept + list(filter(None, saved))

    def _is_small(self, piece: Piece) -> bool:
        return len(piece.rows) < min(_SMALL_ENTRY_BYTES / self._row_bytes, self._most_rows / 2)

    def _groups(self, pieces: list[Piece]) -> Iterator[list[Piece]]:
        small: list[Piece] = []
        for piece in pieces:
            if not self._is_small(piece):
                yield [piece]
                continue
            if sum(len(other.rows) for other in small) + len(piece.rows) > self._most_rows:
                yield small
                small = []
            small.append(piece)
        if small:
            yield small


def _cut(rows: Dense, most: int) -> list[Dense]:
    return np.array_split(rows, math.ceil(len(rows) / max(most, 1))) if len(rows) else []


def _narrowed(piece: Piece) -> Any:
    if not isinstance(piece.handle, Origin):
        return piece.handle
    return piece.handle._replace(selection=piece.handle.selection._replace(rows=piece.rows))


def _save(cache: Cache, sampled: bool, wanted: list[Dense], pieces: list[Opened | Origin]) -> KeptRows | None:
    batch = joined([_values(opened(piece).points, rows) for piece, rows in zip(pieces, wanted, strict=True)])
    entry = KeptRows(new_name(), batch.rows, len(batch.rows), sampled)
    return entry if cache.save(entry.name, batch) else None


def _values(points: Points, rows: Dense) -> Batch:
    assert isinstance(points.source, HeldRows) and isinstance(points.target, HeldRows)
    batch = Batch(points.rows, points.source.values, points.target.values)
    return batch if len(rows) == len(points.rows) else batch.take(np.searchsorted(points.rows, rows))


def rows_read_for(runner: Runner, pieces: list[Piece]) -> float:
    """The source rows that were decoded for the pieces that stay on the workers."""
    handles = [piece.handle for piece in pieces if piece.entry is None and not isinstance(piece.handle, Origin)]
    return sum(runner.gather(_rows_read, ((handle,) for handle in handles)))


def _rows_read(piece: Opened) -> float:
    return piece.rows_read
