"""The same rows of the source and the target, read on a worker and free of NaN."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from daskjl.arrays import Block, Dense
from daskjl.checks import check_deadline
from daskjl.distortion.rows import SEGMENT, HeldRows, Points, Rows, spans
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


def counted(function: Callable[..., T], *arguments: Any) -> tuple[T, float]:
    """The function's result, and how many source rows it decoded through the selections among its arguments."""
    count = RowCount()

    def counting(argument: Any) -> Any:
        if isinstance(argument, Selection):
            return argument.counted(count)
        return list(map(counting, argument)) if type(argument) is list else argument

    return function(*map(counting, arguments)), count.total


def rows_decoded(source: Source, rows: Dense | range) -> int:
    """To read any row of a chunk is to decode all of them."""
    tops = np.unique(np.asarray(rows) // source.chunk_rows) * source.chunk_rows
    return int(np.minimum(source.rows - tops, source.chunk_rows).sum())


@dataclass(frozen=True)
class SourceReader(RowReader):
    count: RowCount = field(default_factory=RowCount)

    def read(self, rows: Dense | range, columns: range | None = None) -> CleanTile:
        self.note_read(rows, columns)
        return super().read(rows, columns)

    def note_read(self, rows: Dense | range, columns: range | None = None) -> None:
        self.count.add(rows_decoded(self.source, rows) * (len(columns) / self.source.columns if columns else 1))


class NonFiniteTargetError(InputError):
    """Its arguments are a row and a column. Whether the target is to blame depends on the source's row."""


class TargetReader(RowReader):
    def clean(self, block: Block, rows: Dense | range, column: int) -> CleanTile:
        try:
            return super().clean(block, rows, column)
        except NonFiniteError as error:
            raise NonFiniteTargetError(error.row, error.column) from None


class StoredRows:
    """Rows that are too wide for `room` bytes, and so are read piece by piece whenever they are needed."""

    def __init__(self, reader: RowReader, rows: Dense, width: int) -> None:
        self._reader, self._rows = reader, rows
        self.count, self.columns, self.width = len(rows), reader.source.columns, width

    def block(self, columns: range) -> Block:
        check_deadline()
        return self._reader.read(self._rows, columns).values

    def take(self, positions: Dense | slice) -> "StoredRows":
        return StoredRows(self._reader, self._rows[positions], self.width)


def width_within(array: Source, count: int, room: int) -> int:
    """How many columns of `count` rows to read at once into `room` bytes."""
    columns = room // (count * array.dtype.itemsize)
    if array.sparse or columns >= array.columns:
        return array.columns
    step = int(np.lcm(SEGMENT, array.chunk_columns))
    return columns // step * step or max(columns // SEGMENT, 1) * SEGMENT


class Selection(NamedTuple):
    """Some rows of both arrays that are yet to be read, each array into at most `room` bytes."""

    source: SourceReader
    target: RowReader
    rows: Dense
    room: int

    @property
    def fits(self) -> bool:
        """Whether `open` gives rows that are in memory."""
        return all(self.width(reader) == reader.source.columns for reader in (self.source, self.target))

    def open(self) -> Points:
        return Points(self.rows, self._rows_of(self.source), self._rows_of(self.target))

    def without_gaps(self) -> "Selection":
        """Without the rows that hold NaN or infinity in the source. It takes a reading of its own to find them."""
        reader = replace(self.source, non_finite="skip")
        pieces = spans(reader.source.columns, self.width(reader))
        return self._replace(rows=self.rows[sum(reader.read(self.rows, piece).non_finite for piece in pieces) == 0])

    def counted(self, count: RowCount | None = None) -> "Selection":
        return self._replace(source=replace(self.source, count=count or RowCount()))

    def width(self, reader: RowReader) -> int:
        """How many columns of that array to read at once."""
        return min(width_within(reader.source, len(self.rows), self.room), reader.source.columns)

    def _rows_of(self, reader: RowReader) -> Rows:
        if (width := self.width(reader)) < reader.source.columns:
            return StoredRows(reader, self.rows, width)
        return HeldRows(reader.read(self.rows).values)


def opened(block: Points | Selection) -> Points:
    """A block reaches a task as its rows, or as a Selection if they are too wide to hold."""
    return block if isinstance(block, Points) else block.open()


def load(selection: Selection, digests: bool) -> Points | Selection:
    """With `digests` they are taken now, and then travel with the rows."""
    if not selection.fits:
        return selection
    points = selection.open()
    if digests:
        points.digests  # noqa: B018
    return points
