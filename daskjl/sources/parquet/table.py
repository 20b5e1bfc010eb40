"""A Parquet file's footer, and runs of rows from some of its columns."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from daskjl.checks import check_deadline
from daskjl.sources.files.stored import HELD_BYTES, LastOpened, LibraryFile, StoredFile
from daskjl.sources.parquet.pages import Pages
from daskjl.sources.registry import require
from daskjl.storage.cache import ExpiringCache
from daskjl.storage.faults import Damage

_LOCAL_BUFFER = 64 << 10
_SMALL_PAGE, _LARGE_PAGE = 2 << 20, 100 << 20
_WRITERS_OF_SMALL_PAGES = ("parquet-cpp", "parquet-mr", "parquet-rs", "Polars")


class Footer:
    def __init__(self, file: StoredFile) -> None:
        self.parquet = require("pyarrow.parquet", "parquet", file.location)
        self.arrow = require("pyarrow", "parquet", file.location)
        with file.reading(), LibraryFile(file, reads_ahead=False) as opened:
            reader = self.parquet.ParquetFile(opened.stream(), pre_buffer=False)
            self.metadata, self.schema, self._paths = reader.metadata, reader.schema_arrow, reader.reader.column_paths
            self.groups = [self.metadata.row_group(number) for number in range(self.metadata.num_row_groups)]
            self.edges = np.cumsum([0, *(group.num_rows for group in self.groups)])
            """The first row of each row group, and the number of rows."""
            if self.edges[-1] != self.metadata.num_rows:
                raise Damage(f"its row groups hold {self.edges[-1]:,} of its {self.metadata.num_rows:,} rows")

    @cached_property
    def leaves(self) -> dict[str, int]:
        return {path[0]: number for number, path in enumerate(self._paths)}

    @property
    def index_columns(self) -> list[str]:
        """The columns in which pandas stored its index. An index that is a range takes none."""
        return [name for name in (self.schema.pandas_metadata or {}).get("index_columns", ()) if isinstance(name, str)]

    def leaf(self, column: str) -> Any:
        return self.metadata.schema.column(self.leaves[column])

    def chunks(self, column: str, groups: Sequence[Any] | None = None) -> list[Any]:
        """The metadata of a column in each row group that has rows."""
        return [group.column(self.leaves[column]) for group in groups or self.groups if group.num_rows]

    def may_hold_nulls(self, column: str) -> bool:
        leaf = self.leaf(column)
        found = (chunk.statistics for chunk in self.chunks(column))
        return bool(leaf.max_definition_level) and any(s is None or not s.has_null_count or s.null_count for s in found)

    @property
    def has_small_pages(self) -> bool:
        return bool((self.metadata.created_by or "").startswith(_WRITERS_OF_SMALL_PAGES))

    def page_memory(self, columns: Sequence[str], is_remote: bool) -> int:
        """Each column holds a dictionary and a page, as read and inflated. The footer does not give their sizes."""
        page = _SMALL_PAGE if self.has_small_pages else _LARGE_PAGE
        largest = [max(self.groups, key=lambda group: group.total_byte_size)]
        sizes = (chunk.total_uncompressed_size for column in columns for chunk in self.chunks(column, largest))
        own = (2 * min(size, page) + (1 + is_remote) * min(size, _SMALL_PAGE) + _LOCAL_BUFFER for size in sizes)
        return int(sum(own)) + 2 * HELD_BYTES * is_remote


footer_of = LastOpened(Footer)


class RowGroup:
    """A row group that is being read. pyarrow can only decode it from its start, so its place is kept."""

    def __init__(self, columns: "Columns", footer: Footer, number: int) -> None:
        self.columns, self.footer, self.number = columns, footer, number
        self.rows = range(*footer.edges[number : number + 2].tolist())
        self.chunks = [footer.groups[number].column(footer.leaves[name]) for name in columns.names]
        self.file, self._buffer = LibraryFile(columns.file, reads_ahead=False), _LOCAL_BUFFER
        self.pages: Pages | None = None
        self._batches: Iterator[Any] = iter(())
        self._batch: Any = ()
        self._row = self.rows.stop
        if columns.file.folder.remote:
            # Columns are decoded side by side. Short ones are fetched together, and long ones each in large pieces.
            size = sum(chunk.total_compressed_size for chunk in self.chunks)
            if len(self.chunks) == 1:
                self.file.expected = _stretches(self.chunks)
            elif size <= len(self.chunks) * _SMALL_PAGE:
                self.file.expected, self.file.capacity = _stretches(self.chunks), size + HELD_BYTES
            else:
                self._buffer = _SMALL_PAGE

    def batch(self, rows: range) -> Any:
        """A record batch of rows that `Columns.steps` gave, or of some of them."""
        with self.columns.file.reading():
            if rows.start < self._row:
                self._batches, self._batch, self._row = self._from_the_start(), (), self.rows.start
            while self._row + len(self._batch) <= rows.start:
                check_deadline()
                self._row, self._batch = self._row + len(self._batch), next(self._batches, ())
                if len(self._batch) != min(self.columns.batch_rows, self.rows.stop - self._row):
                    raise Damage(f"row group {self.number} ends before row {self.rows.stop - 1}")
        return self._batch.slice(rows.start - self._row, len(rows))

    def _from_the_start(self) -> Iterator[Any]:
        # Page by page, and on this thread: by default pyarrow fetches a whole row group first.
        settings = {"buffer_size": self._buffer, "pre_buffer": False, "page_checksum_verification": True}
        reader = self.footer.parquet.ParquetFile(self.file.stream(), metadata=self.footer.metadata, **settings)
        names, height = list(self.columns.names), self.columns.batch_rows
        yield from reader.iter_batches(height, [self.number], names, use_threads=False)


_open_groups: ExpiringCache[RowGroup] = ExpiringCache(capacity=256, seconds=2)


@dataclass(frozen=True)
class Columns:
    file: StoredFile
    names: tuple[str, ...]
    batch_rows: int

    def steps(self, start: int, stop: int) -> Iterator[range]:
        """Rows start:stop, cut where batches and row groups end."""
        edges = footer_of(self.file).edges
        while start < stop:
            after = int(edges.searchsorted(start, "right"))
            first, last = edges[after - 1 : after + 1].tolist()
            end = min(start - (start - first) % self.batch_rows + self.batch_rows, last, stop)
            yield range(start, end)
            start = end

    def batches(self, start: int, stop: int) -> Iterator[tuple[int, Any]]:
        """Record batches that hold just these rows, each with its first row."""
        for rows in self.steps(start, stop):
            with self.group_at(rows.start) as group:
                batch = group.batch(rows)
            yield rows.start, batch

    @contextmanager
    def group_at(self, row: int) -> Iterator[RowGroup]:
        """A thread keeps the last one, unless reading it failed."""
        group = _open_groups.take(threading.get_ident())
        if group is None or row not in group.rows or group.columns != self:
            del group
            footer = footer_of(self.file)
            group = RowGroup(self, footer, int(footer.edges.searchsorted(row, "right")) - 1)
        yield group
        _open_groups.put(threading.get_ident(), group)


def _stretches(chunks: list[Any]) -> list[range]:
    """The bytes of column chunks, neighbours joined."""
    starts = (chunk.dictionary_page_offset or chunk.data_page_offset for chunk in chunks)
    joined: list[range] = []
    for start, size in sorted(zip(starts, (chunk.total_compressed_size for chunk in chunks), strict=True)):
        touches = joined and start - joined[-1].stop <= 256  # some writers put a chunk's metadata after it
        joined.append(range(joined.pop().start if touches else start, start + size))
    return joined
