"""Matrices whose rows are scattered through their vectors (CSC and COO): any band takes a scan of all row indices."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from daskjl.arrays import Dense, Sparse
from daskjl.sources.chunks.layout import divide_up
from daskjl.sources.content import combined
from daskjl.sources.source import ChunkCount, Description, Fingerprint
from daskjl.sources.sparse.base import STRIP_ENTRIES, Cursor, SparseSource, from_entries, only_columns
from daskjl.storage.cache import ExpiringCache, new_token

SCAN_BYTES = 32 << 20
"""A scan should gather at least this much. A matrix that is no larger is converted once in each process."""

_MOST_BINS = 1 << 16

_converted: ExpiringCache[Sparse] = ExpiringCache(capacity=2, seconds=10)
_histograms: ExpiringCache[Dense] = ExpiringCache(capacity=4, seconds=600)


class ScannedSource(SparseSource):
    """It has three vectors: `indptr` or the column indices, then the row indices, then the values."""

    def _prepare(self) -> None:
        self._token = new_token()
        scans = divide_up(self.nonzeros * self._entry_bytes, SCAN_BYTES)
        self._is_small = scans <= 1 and self.rows * 8 <= SCAN_BYTES
        self.chunk_rows = 1 if self._is_small else min(divide_up(self.rows, max(scans, 1)), SCAN_BYTES // 8)
        self._check_columns()
        if scans > 1:
            note = f"{self.name} is not stored by rows, so each task scans all of it. Stored as CSR it reads faster."
            self.description = Description(notes=(note,))

    @abstractmethod
    def _check_columns(self) -> None: ...

    @abstractmethod
    def _column_finder(self) -> Callable[[Dense], Dense]:
        """A function from the sorted positions of entries to their columns."""

    def read(self, start: int, stop: int, columns: range | None = None) -> Sparse:
        block = self._whole()[start:stop] if self._is_small else self._band(start, stop, self.nonzeros)
        assert block is not None
        return only_columns(block, columns)

    def take(self, rows: Dense) -> Sparse:
        rows = np.asarray(rows, np.int64)
        if self._is_small:
            return self._whole()[rows]
        block = self._gather(len(rows), lambda found: np.isin(found, rows), rows.searchsorted, self.nonzeros)
        assert block is not None
        return block

    def tile_memory(self, rows: int, min_rows: int = 1) -> int:
        entries = self.nonzeros if self._is_small else self._budget(rows)
        reading = sum(vector.tile_memory(max(vector.rows, 1)) for vector in self._vectors)
        scanning = 64 * min(self.nonzeros, STRIP_ENTRIES) + 24 * min(self.columns, self._vectors[0].rows)
        return reading + scanning + 3 * entries * self._entry_bytes + 16 * (self.rows if self._is_small else rows)

    def row_offsets(self, rows: Dense) -> Dense:
        step = divide_up(self.rows, _MOST_BINS)
        before = _histograms.share(self._token, lambda: self._entries_before(step))
        edges = np.minimum(np.arange(len(before)) * step, self.rows)
        offsets: Dense = np.interp(rows, edges, before) * self._entry_bytes + np.asarray(rows) * 8
        return offsets

    def fingerprints(self, bands: Sequence[range]) -> list[Fingerprint]:
        """Every band depends on every file."""
        if not bands:
            return []
        whole = [vector.fingerprints([range(vector.rows)])[0] for vector in self._vectors]
        digest = combined(str(self.columns), *(found.digest for found in whole))
        missing = sum(found.missing_chunks for found in whole) if self.nonzeros else 0
        return [Fingerprint(digest, missing if 0 in band else 0) for band in bands]

    def chunk_counts(self, stop: int | None = None) -> Iterator[ChunkCount]:
        """Any row may lie in any chunk."""
        for vector in self._vectors if self.nonzeros else ():
            yield from vector.chunk_counts()

    def _strips(self, start: int, stop: int, min_rows: int) -> Iterator[Sparse]:
        height = self.strip_rows(self.rows, min_rows)
        waiting, budget = [(start, stop)], self._budget(stop - start)
        while waiting:
            top, bottom = waiting.pop()
            block = (
                self._whole()
                if self._is_small
                else self._band(top, bottom, budget if bottom - top > 1 else self.nonzeros)
            )
            if block is None:  # these rows hold more than their share
                waiting += [((top + bottom) // 2, bottom), (top, (top + bottom) // 2)]
                continue
            shift = 0 if self._is_small else top
            for first in range(top - shift, bottom - shift, height):
                yield block[first : min(first + height, bottom - shift)]
            del block

    def _budget(self, rows: int) -> int:
        return min(
            max(3 * self.nonzeros * rows // (2 * self.rows), SCAN_BYTES // self._entry_bytes // 2), self.nonzeros
        )

    def _whole(self) -> Sparse:
        def convert() -> Any:
            return self._band(0, self.rows, self.nonzeros)

        return _converted.share((self._token, self.stamp()), convert)  # a run reads again what was rewritten under it

    def _band(self, start: int, stop: int, budget: int) -> "Sparse | None":
        return self._gather(
            stop - start, lambda found: (found >= start) & (found < stop), lambda at: at - start, budget
        )

    def _gather(
        self, height: int, wanted: Callable[[Dense], Dense], place: Callable[[Dense], Dense], budget: int
    ) -> "Sparse | None":
        """The entries in the rows that are `wanted`, each row in its `place`; None if they are more than `budget`."""
        columns_at = self._column_finder()
        rows, columns = [np.empty(0, self._index_type)], [np.empty(0, self._index_type)]
        values = [np.empty(0, self.dtype)]
        for first, found in self._row_indices():
            hits = np.flatnonzero(wanted(found))
            if (budget := budget - len(hits)) < 0:
                return None
            rows.append(place(found[hits]).astype(self._index_type, copy=False))
            hits += first
            columns.append(columns_at(hits).astype(self._index_type, copy=False))
            values.append(np.asarray(self._vectors[2].take(hits))[:, 0])
        return from_entries(_joined(values), _joined(rows), _joined(columns), (height, self.columns))

    def _row_indices(self) -> Iterator[tuple[int, Dense]]:
        cursor = Cursor(self._vectors[1], 0, self.nonzeros)
        for first in range(0, self.nonzeros, STRIP_ENTRIES):
            yield first, self._checked_indices(cursor.next(min(STRIP_ENTRIES, self.nonzeros - first)), self.rows, "row")

    def _entries_before(self, step: int) -> Dense:
        counts = np.zeros(divide_up(self.rows, step) + 1, np.int64)
        for _, found in self._row_indices():
            counts[1:] += np.bincount(found // step, minlength=len(counts) - 1)
        return np.cumsum(counts)


def _joined(pieces: list[Dense]) -> Dense:
    """Concatenates the pieces, and empties the list to free them."""
    whole = np.concatenate(pieces)
    pieces.clear()
    return whole


class CscSource(ScannedSource):
    def _check_columns(self) -> None:
        self._check_pointer_count(self._vectors[0], self.columns)

    def _column_finder(self) -> Callable[[Dense], Dense]:
        stored = np.asarray(self._vectors[0].read(0, self.columns + 1))
        pointers = self._checked_pointers(stored, has_first=True, has_last=True)
        if pointers[-1] != self.nonzeros:
            raise self._invalid(f"indptr covers only {pointers[-1]:,} of its {self.nonzeros:,} entries")

        def columns_at(positions: Dense) -> Dense:
            if not len(positions):
                return positions
            first, last = pointers.searchsorted(positions[[0, -1]], "right") - 1
            return np.repeat(np.arange(first, last + 1), np.diff(positions.searchsorted(pointers[first : last + 2])))

        return columns_at


class CooSource(ScannedSource):
    def _check_columns(self) -> None:
        if self._vectors[0].rows != self.nonzeros:
            raise self._invalid(f"it has {self._vectors[0].rows:,} column indices for {self.nonzeros:,} values")

    def _column_finder(self) -> Callable[[Dense], Dense]:
        return lambda positions: self._checked_indices(
            np.asarray(self._vectors[0].take(positions)), self.columns, "column"
        )
