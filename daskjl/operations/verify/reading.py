"""The same rows of the source and the target, read on a worker and free of NaN."""

import hashlib
from collections.abc import Callable
from contextvars import ContextVar
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from daskjl.arrays import Block, Dense
from daskjl.checks import check_deadline
from daskjl.distortion.rows import SEGMENT, HeldRows, Rows, side_by_side, squared_lengths
from daskjl.distortion.tally import Side
from daskjl.errors import InputError
from daskjl.operations.scan import CleanTile, NonFiniteError, RowReader
from daskjl.sources.source import Source

T = TypeVar("T")


class RowCount:
    """Source rows that were decoded. Some of a row's columns count as that share of it."""

    def __init__(self) -> None:
        self.total = 0.0

    def add(self, rows: float) -> None:
        self.total += rows


_counting: ContextVar[RowCount | None] = ContextVar("counting", default=None)


def counted(function: Callable[..., T], *arguments: Any) -> tuple[T, float]:
    """The function's result, and how many rows it had a SourceReader decode."""
    count = RowCount()
    outer = _counting.set(count)
    try:
        return function(*arguments), count.total
    finally:
        _counting.reset(outer)


def rows_decoded(source: Source, rows: Dense | range) -> int:
    """To read any row of a chunk is to decode all of them."""
    tops = np.unique(np.asarray(rows) // source.chunk_rows) * source.chunk_rows
    return int(np.minimum(source.rows - tops, source.chunk_rows).sum())


class SourceReader(RowReader):
    def read(self, rows: Dense | range, columns: range | None = None) -> CleanTile:
        if count := _counting.get():
            count.add(rows_decoded(self.source, rows) * (len(columns) / self.source.columns if columns else 1))
        return super().read(rows, columns)


class NonFiniteTargetError(InputError):
    """Its arguments are a row and a column. Whether the target is to blame depends on the source's row."""


class TargetReader(RowReader):
    def clean(self, block: Block, rows: Dense | range, column: int) -> CleanTile:
        try:
            return super().clean(block, rows, column)
        except NonFiniteError as error:
            raise NonFiniteTargetError(error.row, error.column) from None


class StoredRows:
    """Rows that are read when asked for: once if they fit into `room` bytes, else piece by piece each time."""

    def __init__(self, reader: RowReader, rows: Dense, room: int) -> None:
        self._reader, self._rows = reader, rows
        self.count, self.columns = len(rows), reader.source.columns
        self.width = width_within(reader.source, self.count, room)
        self._whole: Block | None = None

    def block(self, columns: range) -> Block:
        check_deadline()
        if self.width < self.columns:
            return self._reader.read(self._rows, columns).values
        if self._whole is None:
            self._whole = self._reader.read(self._rows).values
        return HeldRows(self._whole).block(columns)


def width_within(array: Source, count: int, room: int) -> int:
    """How many columns of `count` rows to read at once into `room` bytes."""
    columns = room // (count * array.dtype.itemsize)
    if array.sparse or columns >= array.columns:
        return array.columns
    step = int(np.lcm(SEGMENT, array.chunk_columns))
    return columns // step * step or max(columns // SEGMENT, 1) * SEGMENT


class Band:
    """Some rows, in both arrays."""

    def __init__(self, rows: Dense, source: Rows, target: Rows) -> None:
        self.rows, self.source, self.target = rows, source, target

    @cached_property
    def side(self) -> Side:
        return Side(self.rows, squared_lengths(self.target))

    def digests(self) -> Dense:
        """Two numbers for each row, from its values in both arrays."""
        digests = [hashlib.sha256() for _ in self.rows]
        for array in (self.source, self.target):
            for block, _ in side_by_side(array, array):
                for row, digest in enumerate(digests):
                    if isinstance(block, np.ndarray):
                        digest.update(np.ascontiguousarray(block[row]).data)
                    else:
                        entries = slice(block.indptr[row], block.indptr[row + 1])
                        columns = np.append(entries.stop - entries.start, block.indices[entries])
                        digest.update(columns.astype(np.int64).data)
                        digest.update(block.data[entries].astype(np.float64).data)
        return np.frombuffer(b"".join(digest.digest()[:16] for digest in digests), np.uint64).reshape(-1, 2)


class Selection(NamedTuple):
    """What a task is told of a band. Opening it anew for each task keeps what was read from outliving the task."""

    source: RowReader
    target: RowReader
    rows: Dense
    room: int

    def open(self) -> Band:
        return Band(self.rows, *(StoredRows(reader, self.rows, self.room) for reader in (self.source, self.target)))
