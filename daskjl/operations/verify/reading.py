"""The same rows of the source and the target, read on a worker and free of NaN."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from daskjl.arrays import Block, Dense
from daskjl.checks import check_deadline
from daskjl.distortion.rows import SEGMENT, HeldRows, Rows, squared_lengths
from daskjl.distortion.tally import Side
from daskjl.errors import InputError
from daskjl.operations.scan import RowReader
from daskjl.sources.source import Source
from daskjl.transforms.screening import first_non_finite


class NonFiniteTargetError(InputError):
    """Its arguments are a row and a column. Whether the target is to blame depends on the source's row."""


@dataclass(frozen=True)
class Reader:
    array: Source
    on_gap: str
    """`zero` to count NaN and infinity as 0; else the array to blame for them, `source` or `target`."""

    def part(self, start: int, stop: int) -> "Reader":
        return replace(self, array=self.array.part(start, stop))

    def read(self, rows: Dense, columns: range) -> Block:
        """`rows` are sorted and distinct."""
        check_deadline()
        reader = RowReader(self.array, "zero" if self.on_gap == "zero" else "error", self.on_gap != "target")
        block = reader.read(rows, columns).values
        if self.on_gap == "target" and (gap := first_non_finite(block)):
            raise NonFiniteTargetError(int(rows[gap[0]]), columns.start + gap[1])
        return block

    def width(self, count: int, room: int) -> int:
        """How many columns of `count` rows to read at once into `room` bytes."""
        columns = room // (count * self.array.dtype.itemsize)
        if self.array.sparse or columns >= self.array.columns:
            return self.array.columns
        step = int(np.lcm(SEGMENT, self.array.chunk_columns))
        return columns // step * step or max(columns // SEGMENT, 1) * SEGMENT


class StoredRows:
    """Rows that are read when asked for: once if they fit into `room` bytes, else piece by piece each time."""

    def __init__(self, reader: Reader, rows: Dense, room: int) -> None:
        self._reader, self._rows = reader, rows
        self.count, self.columns = len(rows), reader.array.columns
        self.width = reader.width(self.count, room)
        self._whole: Block | None = None

    def block(self, columns: range) -> Block:
        if self.width < self.columns:
            return self._reader.read(self._rows, columns)
        if self._whole is None:
            self._whole = self._reader.read(self._rows, range(self.columns))
        return HeldRows(self._whole).block(columns)


class Band:
    """Some rows, in both arrays."""

    def __init__(self, rows: Dense, source: Rows, target: Rows) -> None:
        self.rows, self.source, self.target = rows, source, target

    @cached_property
    def side(self) -> Side:
        return Side(self.rows, squared_lengths(self.target))


class Selection(NamedTuple):
    """What a task is told of a band. Opening it anew for each task keeps what was read from outliving the task."""

    source: Reader
    target: Reader
    rows: Dense
    room: int

    def open(self) -> Band:
        return Band(self.rows, *(StoredRows(reader, self.rows, self.room) for reader in (self.source, self.target)))
