"""A matrix in compressed rows (CSR), stored or in memory: a band is one stretch of each of its three vectors."""

import copy
import hashlib
from collections.abc import Callable, Iterator, Sequence
from operator import methodcaller
from typing import Any

import numpy as np
import scipy.sparse

from daskjl.arrays import Block, Dense, Sparse
from daskjl.errors import InputError
from daskjl.sources.content import combined, content_digest, once_valid
from daskjl.sources.limits import matrix_shape, real_type
from daskjl.sources.memory import IN_MEMORY, ArraySource
from daskjl.sources.sliced import Sliced
from daskjl.sources.source import ChunkCount, Fingerprint, Source, SourceOptions
from daskjl.sources.sparse.base import (
    STRIP_ENTRIES,
    Cursor,
    SparseSource,
    from_entries,
    only_columns,
    sparse_type,
    summed,
)
from daskjl.storage.location import Location


class CsrSource(SparseSource):
    """Its vectors are `indptr`, `indices` and `data`."""

    def _prepare(self) -> None:
        self._check_pointer_count(self._vectors[0], self.rows)
        # Rows do not line up with the chunks of `data`, so no height avoids decoding the chunk at a band's edge twice.
        self.chunk_rows = 1

    def read(self, start: int, stop: int, columns: range | None = None) -> Sparse:
        pointers = self._pointers(start, stop)
        indices, values = (np.asarray(vector.read(int(pointers[0]), int(pointers[-1]))) for vector in self._vectors[1:])
        return only_columns(self._block(values, indices, pointers), columns)

    def take(self, rows: Dense) -> Sparse:
        if not len(rows):
            return scipy.sparse.csr_array((0, self.columns), dtype=self.dtype)
        rows = np.asarray(rows, np.int64)
        starts, stops = self._pointers_at(np.stack([rows, rows + 1]))
        pointers = np.concatenate([[0], np.cumsum(stops - starts)])
        indices, values = (np.empty(pointers[-1], vector.dtype) for vector in self._vectors[1:])
        # In turns, since a position takes more memory than the entry that it names.
        for first, last in _cuts(pointers, len(rows), 2 * STRIP_ENTRIES):
            into = slice(pointers[first], pointers[last])
            positions = np.repeat(starts[first:last] - pointers[first:last], np.diff(pointers[first : last + 1]))
            positions += np.arange(into.start, into.stop)
            for vector, out in zip(self._vectors[1:], (indices, values), strict=True):
                out[into] = np.asarray(vector.take(positions))[:, 0]
        return self._block(values, indices, pointers)

    def tile_memory(self, rows: int, min_rows: int = 1) -> int:
        pointers, indices, values = self._vectors
        entries = min(self._strip_entries(min_rows), self.nonzeros)
        in_band = max(self.nonzeros * rows // self.rows, entries, 1)
        reading = pointers.tile_memory(rows + 1) + indices.tile_memory(in_band) + values.tile_memory(in_band)
        # The last strip, this one as read, and a copy to sort.
        return reading + 24 * rows + entries * (3 * self._entry_bytes + indices.dtype.itemsize)

    def row_offsets(self, rows: Dense) -> Dense:
        rows = np.asarray(rows, np.int64)
        offsets: Dense = self._pointers_at(rows) * self._entry_bytes + rows * 8
        return offsets

    def fingerprints(self, bands: Sequence[range]) -> list[Fingerprint]:
        """From the values of `indptr`, not its files: an append rewrites its last chunk, which spans many bands."""
        digests, stretches = [], []
        for band, pointers in self._pointers_of(bands):
            digests.append(hashlib.sha256(f"{self.columns} {len(band)}".encode() + pointers.tobytes()).hexdigest())
            stretches.append(range(int(pointers[0]), int(pointers[-1])))
        in_indices, in_values = (vector.fingerprints(stretches) for vector in self._vectors[1:])
        return [
            Fingerprint(
                combined(own, indices.digest, values.digest), absent + indices.missing_chunks + values.missing_chunks
            )
            for own, absent, indices, values in zip(
                digests, self._absent_pointers(bands), in_indices, in_values, strict=True
            )
        ]

    def chunk_counts(self, stop: int | None = None) -> Iterator[ChunkCount]:
        stop = self.rows if stop is None else min(stop, self.rows)
        for count in self._vectors[0].chunk_counts(stop + 1):
            yield count if count.absent and self._lost_pointers() else count._replace(absent=0)
        entries = self.nonzeros if stop == self.rows else int(self._pointers(stop, stop)[0])
        for vector in self._vectors[1:]:
            yield from vector.chunk_counts(entries)

    def _strips(self, start: int, stop: int, min_rows: int) -> Iterator[Sparse]:
        pointers = self._pointers(start, stop)
        indices, values = (Cursor(vector, int(pointers[0]), int(pointers[-1])) for vector in self._vectors[1:])
        # A strip that ends with a chunk leaves little to be moved for the next.
        most_rows, edges = self.strip_rows(self.rows, min_rows), self._vectors[2].chunk_rows if min_rows == 1 else 1
        for first, last in _cuts(pointers, most_rows, self._strip_entries(min_rows), edges):
            count = int(pointers[last] - pointers[first])
            yield self._block(values.next(count), indices.next(count), pointers[first : last + 1])

    def _strip_entries(self, min_rows: int) -> int:
        return max(STRIP_ENTRIES, 2 * min_rows * self.nonzeros // self.rows)

    def _block(self, values: Dense, indices: Dense, pointers: Dense) -> Sparse:
        """Sorted and without repeats. The arrays are used as they are where they can be, and never changed."""
        indices, pointers = indices.reshape(-1), (pointers - pointers[0]).astype(self._index_type)
        values = values.reshape(-1).astype(self.dtype, copy=False)
        if indices.dtype != self._index_type:  # converting could wrap them into range
            indices = self._checked_indices(indices, self.columns, "column")

        def build(values: Dense, copy: bool = True) -> Sparse:
            shape = len(pointers) - 1, self.columns
            return scipy.sparse.csr_array((values, indices, pointers), shape=shape, copy=copy)

        if not (block := build(values, copy=False)).has_canonical_format:
            self._checked_indices(indices, self.columns, "column")
            return summed(values, build)
        if len(indices):  # a sorted row has its least and its greatest at its ends
            ends = np.concatenate([pointers[:-1], pointers[1:] - 1]).clip(0, len(indices) - 1)
            self._checked_indices(indices[ends], self.columns, "column")
        return block

    def _pointers(self, start: int, stop: int) -> Dense:
        return self._valid_pointers(lambda: self._vectors[0].read(start, stop + 1), start, stop)

    def _pointers_at(self, rows: Dense) -> Dense:
        distinct, places = np.unique(rows, return_inverse=True)
        pointers = self._valid_pointers(lambda: self._vectors[0].take(distinct), distinct[0], distinct[-1])
        return pointers[places].reshape(rows.shape)

    def _valid_pointers(self, read: Callable[[], Block], first: int, last: int) -> Dense:
        def checked() -> Dense:
            return self._checked_pointers(np.asarray(read()), has_first=first == 0, has_last=last == self.rows)

        return once_valid(checked, self._patience)

    def _pointers_of(self, bands: Sequence[range]) -> Iterator[tuple[range, Dense]]:
        """Reads ahead, since the next band usually starts where this one ends."""
        held, pointers = range(0), np.empty(0, np.int64)
        last = max((band.stop for band in bands), default=0)
        for band in bands:
            if band.start not in held or band.stop not in held:
                held = range(band.start, max(band.stop, min(band.start + STRIP_ENTRIES, last)) + 1)
                pointers = self._pointers(held.start, held.stop - 1)
            yield band, pointers[band.start - held.start : band.stop + 1 - held.start]

    def _absent_pointers(self, bands: Sequence[range]) -> list[int]:
        absent = [found.missing_chunks for found in self._vectors[0].fingerprints(bands)]
        return absent if any(absent) and self._lost_pointers() else [0] * len(bands)

    def _lost_pointers(self) -> bool:
        """Zarr leaves out the chunks of `indptr` that lie in a leading run of empty rows; any other one is lost.

        A lost first chunk looks the same, but hands all the entries of its rows to one row, whose indices then fall.
        """
        if not self.nonzeros:
            return False
        low, high = 0, self.rows
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if self._pointers(middle, middle)[0] else (middle, high)
        length = int(self._pointers(high, high)[0])
        ordinary = (
            length <= self.columns
            and (np.diff(np.asarray(self._vectors[1].read(0, length))[:, 0].astype(np.int64)) > 0).all()
        )
        return not ordinary


class CsrInMemory(CsrSource):
    def __init__(self, name: str, shape: Sequence[int], vectors: Sequence[Source], origins: Sequence[Location]) -> None:
        super().__init__(name, None, shape, vectors)
        self._origins = list(origins)
        self._identity: str | None = None

    def identity(self) -> str:
        self._identity = self._identity or f"sparse {content_digest(self, range(self.rows))}"
        return self._identity

    def reads_from(self) -> list[Location]:
        return self._origins

    def fingerprints(self, bands: Sequence[range]) -> list[Fingerprint]:
        return [IN_MEMORY] * len(bands)

    def part(self, start: int, stop: int) -> "CsrInMemory":
        first, last = self._pointers_at(np.array([start, stop])).tolist()
        part = copy.copy(self)
        part._vectors = [
            self._vectors[0].part(start, stop + 1),
            *(vector.part(first, last) for vector in self._vectors[1:]),
        ]
        return part


def _cuts(pointers: Dense, most_rows: int, most_entries: int, edges: int = 1) -> Iterator[tuple[int, int]]:
    first, rows = 0, len(pointers) - 1
    while first < rows:
        end = pointers[first] + most_entries
        fitting = (
            int(np.searchsorted(pointers, end - end % edges if end % edges < most_entries // 2 else end, "right")) - 1
        )
        last = min(max(fitting, first + 1), first + most_rows, rows)
        yield first, last
        first = last


def open_scipy(matrix: Any, name: str = "the SciPy matrix", origins: Sequence[Location] = ()) -> CsrInMemory:
    """A SciPy matrix or array of any format. It is never changed."""
    shape = matrix_shape(name, matrix.shape)
    dtype = sparse_type(real_type(name, matrix.dtype).newbyteorder("="))
    if matrix.format != "csr":
        try:
            # SciPy converts without looking at the indices, and crashes on bad ones.
            if matrix.format in ("csc", "bsr"):
                type(matrix)((matrix.data, matrix.indices, matrix.indptr), shape=shape).check_format(full_check=True)
            entries = matrix.tocoo().reshape(shape)
            matrix = from_entries(entries.data.astype(dtype, copy=False), entries.row, entries.col, shape)
        except ValueError as error:
            raise InputError(f"The indices of {name} are invalid or out of range ({error}). Build it again.") from error
    stored = max(int(matrix.indptr[-1]), 0)  # SciPy allows spare room at the end
    vectors = {"indptr": matrix.indptr, "indices": matrix.indices[:stored], "data": matrix.data[:stored]}
    return CsrInMemory(name, shape, [ArraySource(key, np.asarray(each)) for key, each in vectors.items()], origins)


def open_scipy_object(matrix: Any, options: SourceOptions) -> CsrInMemory:
    return open_scipy(matrix)


def open_pydata(array: Any, options: SourceOptions) -> Source:
    """An array of pydata/sparse. If what it leaves out is not 0, it is made dense a few rows at a time."""
    name = "the sparse array"
    shape, entries = matrix_shape(name, array.shape), array.asformat("coo")
    if array.fill_value == 0:
        return open_scipy(entries.reshape(shape).to_scipy_sparse(), name)
    return ArraySource(name, Sliced(name, entries, array.dtype, [1] * array.ndim, decode=methodcaller("todense")))
