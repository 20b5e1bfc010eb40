"""What the sparse sources share: checks of the indices, and blocks in canonical form."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, cast

import numpy as np
import scipy.sparse

from daskjl.arrays import Dense, Sparse
from daskjl.errors import DaskJLError, InputError, TransientError
from daskjl.sources.chunks.layout import divide_up
from daskjl.sources.chunks.source import ChunkedSource
from daskjl.sources.content import combined
from daskjl.sources.limits import matrix_shape
from daskjl.sources.source import Source, Tile
from daskjl.storage.location import Location

STRIP_ROWS = 1024
STRIP_ENTRIES = 1 << 19

_OVERFLOW = "Negative or falling indices are the mark of a 32-bit overflow: write the matrix again with int64 indices."


class SparseSource(Source):
    """`vectors` are single columns, the values last.

    `check_shape` raises RunError if the stored shape has changed, and says whether rows were added. `patience` is the
    seconds to wait for an `indptr` that is invalid, in a store that resizes a vector before it writes to it.
    """

    nonzeros: int

    def __init__(
        self,
        name: str,
        location: Location | None,
        shape: Sequence[int],
        vectors: Sequence[Source],
        check_shape: Callable[[], bool | None] | None = None,
        patience: float = 0,
    ) -> None:
        self.name, self.location = name, location
        self.rows, self.columns = matrix_shape(name, shape)
        self._vectors, self._check_shape, self._patience = list(vectors), check_shape, patience
        *indices, values = vectors
        self.nonzeros = values.rows
        self.dtype = sparse_type(values.dtype)
        self._index_type = np.dtype(np.int32 if max(self.rows, self.columns, self.nonzeros) < 2**31 else np.int64)
        for vector in indices:
            if vector.dtype.kind not in "iu":
                raise self._invalid(f"{vector.name} holds {vector.dtype}, not integers")
        if indices[-1].rows != values.rows:
            raise self._invalid(f"it has {indices[-1].rows:,} indices for {values.rows:,} values")
        self._prepare()

    @abstractmethod
    def _prepare(self) -> None:
        """Check the lengths of the vectors and set `chunk_rows`, reading no values."""

    @abstractmethod
    def _strips(self, start: int, stop: int, min_rows: int) -> Iterator[Sparse]: ...

    def tiles(self, start: int, stop: int, *, min_rows: int = 1, columns: range | None = None) -> Iterator[Tile]:
        for strip in self._strips(start, stop, min_rows):
            yield Tile(start, 0 if columns is None else columns.start, only_columns(strip, columns))
            start += strip.shape[0]

    def strip_rows(self, rows: int, min_rows: int = 1) -> int:
        return min(rows, max(min_rows, STRIP_ROWS))

    def stamp(self) -> str | None:
        digests = (vector.files_digest() if isinstance(vector, ChunkedSource) else None for vector in self._vectors)
        return combined(f"{self.rows} {self.columns}", *digests)

    def has_grown(self) -> bool:
        grown = [vector.has_grown() for vector in self._vectors]
        return bool(self._check_shape and self._check_shape()) or any(grown)

    @property
    def _entry_bytes(self) -> int:
        return self.dtype.itemsize + self._index_type.itemsize

    def _check_pointer_count(self, pointers: Source, lines: int) -> None:
        if pointers.rows != lines + 1:
            raise self._invalid(f"indptr has {pointers.rows:,} entries where its shape calls for {lines + 1:,}")
        if self.nonzeros > np.iinfo(pointers.dtype).max:
            raise self._invalid(f"indptr is {pointers.dtype}, which overflows at {self.nonzeros:,} entries", _OVERFLOW)

    def _checked_pointers(self, pointers: Dense, *, has_first: bool, has_last: bool) -> Dense:
        """Entries of `indptr` in rising order of position, as int64."""
        pointers = pointers.reshape(-1).astype(np.int64)
        if pointers[0] < 0 or (pointers[1:] < pointers[:-1]).any():
            raise self._invalid(
                "indptr is negative or decreases", f"A chunk of indptr may be missing or damaged. {_OVERFLOW}"
            )
        if has_first and pointers[0] != 0:
            raise self._invalid(f"indptr starts at {pointers[0]:,}, not at 0")
        # Like SciPy, allow unused entries at the end, but not all of them: that is a lost `indptr`.
        if pointers[-1] > self.nonzeros or (has_last and self.nonzeros and not pointers[-1]):
            raise self._invalid(f"indptr reaches {pointers[-1]:,}, out of range for its {self.nonzeros:,} entries")
        return pointers

    def _checked_indices(self, indices: Dense, length: int, what: str) -> Dense:
        indices = indices.reshape(-1)
        if len(indices) and (least := indices.min()) < 0:
            raise self._invalid(f"its indices include the negative {what} index {least:,}, out of range", _OVERFLOW)
        if len(indices) and (most := indices.max()) >= length:
            raise self._invalid(f"its indices include {what} {most:,}, out of range for {length:,} {what}s")
        return indices.astype(self._index_type, copy=False)

    def _invalid(self, fault: str, cure: str = "Restore it from a good copy, or write it again.") -> DaskJLError:
        if self.has_grown():  # a matrix is inconsistent while it is being written
            return TransientError(f"{self.name} is being appended to, and for now {fault}. Run it again.")
        return InputError(f"{self.name} is not a valid sparse matrix: {fault}. {cure}")


def sparse_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """SciPy has no float16."""
    return np.dtype(np.float32) if dtype == np.float16 else dtype


def only_columns(block: Sparse, columns: range | None) -> Sparse:
    return block if columns is None or len(columns) == block.shape[1] else block[:, columns.start : columns.stop]


def summed(values: Dense, build: Callable[[Dense], Any]) -> Sparse:
    """`build(values)` as canonical CSR. `build` must copy what it is given unless that is canonical already."""
    block: Sparse = scipy.sparse.csr_array(build(values))
    block.sum_duplicates()
    if block.nnz == len(values) or values.dtype.kind not in "iu":
        return block
    # Repeated integers may have wrapped around as they were added.
    wide: Sparse = scipy.sparse.csr_array(build(values.astype(np.float64)))
    wide.sum_duplicates()
    return block if np.allclose(block.data, wide.data, rtol=1e-9, atol=0) else wide


def from_entries(values: Dense, rows: Dense, columns: Dense, shape: tuple[int, int]) -> Sparse:
    return summed(values, lambda values: scipy.sparse.coo_array((values, (rows, columns)), shape=shape).tocsr())


class Cursor:
    """Hands out a stretch of a vector in pieces of any length, decoding each chunk once. Each overwrites the last."""

    def __init__(self, vector: Source, start: int, stop: int) -> None:
        self._vector, self._position, self._stop = vector, start, stop
        self._tiles = None if _reads_in_place(vector) else vector.tiles(start, stop)
        self._left: Dense = np.empty(0, vector.dtype)
        self._room = self._left

    def next(self, count: int) -> Dense:
        if self._tiles is not None:
            return self._from_tiles(self._tiles, count)
        if (kept := len(self._left)) < count:
            step = self._vector.chunk_rows
            end = min(divide_up(self._position + count - kept, step) * step, self._stop)
            room = self._room_for(kept + end - self._position)
            room[:kept] = self._left
            cast(ChunkedSource, self._vector).read_into(self._position, room[kept:, None])
            self._left, self._position = room, end
        piece, self._left = self._left[:count], self._left[count:]
        return piece

    def _from_tiles(self, tiles: Iterator[Tile], count: int) -> Dense:
        out, filled = self._room_for(count), 0
        while filled < count:
            if not len(self._left):
                self._left = np.asarray(next(tiles).values)[:, 0]
            piece, self._left = self._left[: count - filled], self._left[count - filled :]
            out[filled : filled + len(piece)] = piece
            filled += len(piece)
        self._position += count
        if count and self._position == self._stop:
            next(tiles, None)  # only a finished read hands its buffers on
        return out

    def _room_for(self, count: int) -> Dense:
        if len(self._room) < count:
            self._room = np.empty(count + count // 16, self._room.dtype)
        return self._room[:count]


def _reads_in_place(vector: Source) -> bool:
    return isinstance(vector, ChunkedSource) and vector.reads_in_place
