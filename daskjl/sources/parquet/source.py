"""The rows of a Parquet file: one column of lists, or many columns of numbers."""

import copy
import logging
from abc import abstractmethod
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from daskjl.arrays import Dense
from daskjl.errors import InputError
from daskjl.sources.files.stored import StoredFile
from daskjl.sources.limits import matrix_shape
from daskjl.sources.parquet.pages import MOST_INDICES, Pages, pooled, stored_type
from daskjl.sources.parquet.table import Columns, RowGroup, footer_of
from daskjl.sources.schema import Axis, Schema
from daskjl.sources.source import Description, Fingerprint, Source, Tile
from daskjl.sources.strips import converted, gathered, tall_strips, usual_chunk_rows
from daskjl.storage.faults import Damage

log = logging.getLogger("daskjl")

_BATCH_VALUES = 1 << 18
_ROWS_FOR_WIDTH = 64
_LARGE_GROUP_BYTES = 32 << 20

# Each column of a batch costs some microseconds, so a wide table's batches are tall, up to a point.
_WIDE_BATCH_ROWS = 4096
_WIDE_BATCH_VALUES = 1 << 22
_COLUMNS_AT_ONCE = 32


class ParquetSource(Source):
    def __init__(self, table: Columns, columns: int, dtype: np.dtype[Any]) -> None:
        footer = footer_of(table.file)
        self.name, self.location = str(table.file.location), table.file.on_disk
        self.rows, self.columns = matrix_shape(self.name, (footer.edges[-1], columns))
        self.dtype, self._table = dtype, table
        self.chunk_rows = usual_chunk_rows(np.diff(footer.edges))
        self._page_memory = footer.page_memory(table.names, table.file.folder.remote)

    @abstractmethod
    def _matrix(self, batch: Any, row: int) -> Dense:
        """The values of a record batch that begins at that row."""

    def _block(self, rows: range) -> Dense:
        """The values of some rows that lie within one of the table's steps."""
        with self._table.group_at(rows.start) as group:
            batch = group.batch(rows)
        return self._matrix(batch, rows.start)

    def tiles(self, start: int, stop: int, *, min_rows: int = 1, columns: range | None = None) -> Iterator[Tile]:
        wanted = range(self.columns) if columns is None else columns

        def one_tile(top: int, bottom: int) -> list[Tile]:
            return [Tile(top, wanted.start, self._block(range(top, bottom))[:, wanted.start : wanted.stop])]

        batches = ((rows, one_tile) for rows in self._table.steps(start, stop))
        return tall_strips(batches, range(start, stop), wanted, min_rows)

    def read(self, start: int, stop: int, columns: range | None = None) -> Dense:
        return gathered(self, start, stop, columns)

    def take(self, rows: Dense) -> Dense:
        rows, out = np.asarray(rows, np.int64), np.empty((len(rows), self.columns), self.dtype)
        for first, last in pairwise(np.unique(rows.searchsorted(footer_of(self._table.file).edges))):
            for step in self._table.steps(int(rows[first]), int(rows[last - 1]) + 1):
                low, high = rows.searchsorted([step.start, step.stop])
                if high > low:
                    out[low:high] = self._block(range(rows[low], rows[high - 1] + 1))[rows[low:high] - rows[low]]
        return out

    def strip_rows(self, rows: int, min_rows: int = 1) -> int:
        return min(rows, max(self._table.batch_rows, min_rows))

    def tile_memory(self, rows: int, min_rows: int = 1) -> int:
        """The last batch and this one, as decoded with their levels, and as converted."""
        batch = min(self._table.batch_rows, self.rows) * self.columns * (5 * max(self.dtype.itemsize, 4) + 12)
        return self._page_memory + batch + min(rows, min_rows) * self.columns * self.dtype.itemsize + 6 * MOST_INDICES

    def fingerprints(self, bands: Sequence[range]) -> list[Fingerprint]:
        return [Fingerprint(self._table.file.digest(str(self._table.names)), 0)] * len(bands)

    def has_grown(self) -> bool:
        self._table.file.check_unchanged()
        return False

    def non_finite_hint(self) -> str:
        return "A null in Parquet reads as NaN."

    def _numbers(self, array: Any, column: str) -> Dense:
        """An Arrow array of numbers as a NumPy array, with NaN for null."""
        if hasattr(array.type, "precision"):
            array = array.cast("string").cast("float64")  # cast directly, a decimal may miss the nearest float
        name = f"The column {column} of {self.name}"
        if not array.null_count:
            return converted(array.to_numpy(zero_copy_only=False), self.dtype, name)
        self._require_floats()
        values = np.full(len(array), np.nan, self.dtype)
        known = array.drop_null().to_numpy(zero_copy_only=False)
        values[array.is_valid().to_numpy(zero_copy_only=False)] = converted(known, self.dtype, name)
        return values

    def _require_floats(self) -> None:
        if self.dtype.kind != "f":
            with self._table.file.reading():
                raise Damage("it holds nulls where its statistics say that there are none")


class ListSource(ParquetSource):
    _has_fallen_back = False

    def __init__(self, file: StoredFile, column: str, width: int | None, dtype: np.dtype[Any]) -> None:
        """`width` is None unless the type fixes it."""
        width = _width(file, column) if width is None else width
        super().__init__(Columns(file, (column,), max(_BATCH_VALUES // max(width, 1), 1)), width, dtype)
        self.description = Description(column=column, schema=Schema((Axis(width),), variable=column))
        if self.chunk_rows * width * dtype.itemsize > _LARGE_GROUP_BYTES and self._can_skip_pages():
            self.chunk_rows = self._table.batch_rows

    def _can_skip_pages(self) -> bool:
        """Whether tasks can share a row group. Pages that refer to a dictionary would take far less room."""
        footer, column = footer_of(self._table.file), self._table.names[0]
        chunks, leaf = footer.chunks(column), footer.leaf(column)
        stored = stored_type(leaf, chunks[0], chunks[0].num_values, self.dtype)
        if stored is None or stored.itemsize < 4 or self._table.file.folder.remote or not footer.has_small_pages:
            return False
        size = sum(chunk.total_uncompressed_size for chunk in chunks)
        is_plain = (
            size > 0.95 * self.rows * self.columns * stored.itemsize and "BYTE_STREAM_SPLIT" not in chunks[0].encodings
        )
        return is_plain and not footer.may_hold_nulls(column)

    def _block(self, rows: range) -> Dense:
        with self._table.group_at(rows.start) as group:
            if (pages := group.pages or self._pages(group)) is not None:
                group.pages, out = pages, pooled(group.footer.arrow, len(rows) * self.columns * self.dtype.itemsize)
                if pages.fill((rows.start - group.rows.start) * self.columns, out.view(self.dtype)):
                    return out.view(self.dtype).reshape(-1, self.columns)
            if not self._has_fallen_back:
                self._has_fallen_back = True
                cause = pages.obstacle if pages else "its pages have another type, codec or number of values"
                # A column of another kind is left to pyarrow by design, and a folder may hold thousands of those.
                level = logging.INFO if pages else logging.DEBUG
                log.log(level, "%s is decoded by pyarrow, which is slower: %s.", self.name, cause)
        return super()._block(rows)

    def _pages(self, group: RowGroup) -> Pages | None:
        footer, (chunk,) = group.footer, group.chunks
        leaf = footer.leaf(self._table.names[0])
        stored = stored_type(leaf, chunk, len(group.rows) * self.columns, self.dtype)
        return None if stored is None else Pages(group.file, footer.arrow, leaf, chunk, self.columns, stored)

    def _matrix(self, batch: Any, row: int) -> Dense:
        column = self._table.names[0]
        lists = _lists(batch, column)
        if hasattr(lists, "offsets") and _odd(lengths := _lengths(lists), self.columns).any():
            raise self._ragged(row, lengths)
        values = self._numbers(lists.flatten(), column).reshape(-1, self.columns)
        if not lists.null_count:
            return values
        self._require_floats()
        out = np.full((len(lists), self.columns), np.nan, self.dtype)
        out[lists.is_valid().to_numpy(zero_copy_only=False)] = values
        return out

    def _ragged(self, row: int, lengths: Dense) -> InputError:
        column, width = self._table.names[0], self.columns
        if (usual := _usual_length(self._table.file, column)) != width:  # the mean length was whole by chance
            everything = ((at, _lengths(_lists(batch, column))) for at, batch in self._table.batches(0, self.rows))
            odd = ((at, found) for at, found in everything if _odd(found, usual).any())
            (row, lengths), width = next(odd), usual
        first = int(_odd(lengths, width).argmax())
        return InputError(
            f"The column {column} is ragged: row {row + first} of {self.name} has {lengths[first]} values, where "
            f"others have {width}. Drop that row, or make it null."
        )


def _lists(batch: Any, column: str) -> Any:
    lists = batch.column(column)
    return getattr(lists, "storage", lists)


def _lengths(lists: Any) -> Dense:
    """The length of each list, or -1 for null."""
    if lists.null_count or hasattr(lists, "sizes"):
        return lists.value_lengths().fill_null(-1).to_numpy()  # type: ignore[no-any-return]
    return np.diff(np.asarray(lists.offsets))


def _odd(lengths: Dense, width: int) -> Dense:
    return (lengths != width) & (lengths >= 0)  # type: ignore[no-any-return]


def _width(file: StoredFile, column: str) -> int:
    """The lists' length. It is taken from the footer if that leaves no doubt, which saves decoding a page."""
    footer = footer_of(file)
    width, rest = divmod(sum(chunk.num_values for chunk in footer.chunks(column)), int(footer.edges[-1]))
    return _usual_length(file, column) if rest or width < 2 or footer.may_hold_nulls(column) else int(width)


def _usual_length(file: StoredFile, column: str) -> int:
    """The most common length among the first lists that hold anything."""
    seen: Counter[int] = Counter()
    for _, batch in Columns(file, (column,), _ROWS_FOR_WIDTH).batches(0, int(footer_of(file).edges[-1])):
        seen.update(length for length in _lengths(_lists(batch, column)).tolist() if length > 0)
        if seen.total() >= _ROWS_FOR_WIDTH:
            break
    if not seen:
        raise InputError(f"Every list in the column {column} of {file.location} is null or empty. Leave that file out.")
    return seen.most_common(1)[0][0]


class WideSource(ParquetSource):
    def __init__(self, file: StoredFile, names: Sequence[str], dtype: np.dtype[Any]) -> None:
        tall = min(_WIDE_BATCH_ROWS, _WIDE_BATCH_VALUES // len(names))
        super().__init__(Columns(file, tuple(names), max(_BATCH_VALUES // len(names), tall, 1)), len(names), dtype)
        self.description = Description(schema=Schema.named(np.array(names, object)))

    def read_in_order(self, order: Dense) -> Source:
        """A table's columns can be read in any order, at no cost."""
        source = copy.copy(self)
        source._table = replace(self._table, names=tuple(self._table.names[at] for at in order))
        return source

    def _matrix(self, batch: Any, row: int) -> Dense:
        out, names = np.empty((len(batch), self.columns), self.dtype), self._table.names
        for left in range(0, self.columns, _COLUMNS_AT_ONCE):
            some = [self._numbers(batch.column(name), name) for name in names[left : left + _COLUMNS_AT_ONCE]]
            out[:, left : left + len(some)] = np.stack(some).T
        return out
