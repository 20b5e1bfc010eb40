"""A Parquet file's footer, and runs of rows from some of its columns."""

import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from daskjl.checks import check_deadline
from daskjl.sources.extras import require
from daskjl.sources.files.stored import HELD_BYTES, LARGEST_REQUEST, LastOpened, LibraryFile, StoredFile
from daskjl.storage.cache import ExpiringCache
from daskjl.storage.faults import Damage

_LOCAL_BUFFER = 64 << 10
_SMALL_PAGE, _LARGE_PAGE = 2 << 20, 100 << 20
_WRITERS_OF_SMALL_PAGES = ("parquet-cpp", "parquet-mr", "parquet-rs")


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
    def _leaves(self) -> dict[str, int]:
        return {path[0]: number for number, path in enumerate(self._paths)}

    def chunks(self, column: str, groups: Sequence[Any] | None = None) -> list[Any]:
        """The metadata of a column in each row group that has rows."""
        return [group.column(self._leaves[column]) for group in groups or self.groups if group.num_rows]

    def may_hold_nulls(self, column: str) -> bool:
        leaf = self.metadata.schema.column(self._leaves[column])
        found = (chunk.statistics for chunk in self.chunks(column))
        return bool(leaf.max_definition_level) and any(s is None or not s.has_null_count or s.null_count for s in found)

    def page_memory(self, columns: Sequence[str]) -> int:
        """Each column holds a dictionary and a page, as read and inflated. The footer does not give their sizes."""
        page = _SMALL_PAGE if (self.metadata.created_by or "").startswith(_WRITERS_OF_SMALL_PAGES) else _LARGE_PAGE
        largest = [max(self.groups, key=lambda group: group.total_byte_size)]
        sizes = (chunk.total_uncompressed_size for column in columns for chunk in self.chunks(column, largest))
        return sum(2 * min(size, page) + min(size, _SMALL_PAGE) + _LOCAL_BUFFER for size in sizes)


footer_of = LastOpened(Footer)


@dataclass
class _Cursor:
    """A row group that is being read. `batch` begins at `row`, and `rest` follows it."""

    token: str
    group: int
    row: int
    rest: Iterator[Any]
    batch: Any = ()


_cursors: ExpiringCache[_Cursor] = ExpiringCache(capacity=64, seconds=2)


@dataclass(frozen=True)
class Columns:
    """A row group can only be decoded from its start. A thread goes on where it left off, if it can."""

    file: StoredFile
    names: tuple[str, ...]
    batch_rows: int

    def batches(self, start: int, stop: int) -> Iterator[tuple[int, Any]]:
        """Record batches that hold just these rows, each with its first row."""
        footer = footer_of(self.file)
        key = self.names, threading.get_ident()
        cursor = _cursors.take(key)
        while start < stop:
            group = int(footer.edges.searchsorted(start, "right")) - 1
            with self.file.reading():
                if cursor is None or (cursor.token, cursor.group) != (self.file.token, group) or cursor.row > start:
                    cursor = _Cursor(self.file.token, group, int(footer.edges[group]), self._decoded(footer, group))
                while cursor.row + len(cursor.batch) <= start:
                    check_deadline()
                    cursor.row, cursor.batch = cursor.row + len(cursor.batch), next(cursor.rest, None)
                    if cursor.batch is None:
                        raise Damage(f"row group {group} ends before row {start}")
            batch = cursor.batch.slice(start - cursor.row, min(stop, int(footer.edges[group + 1])) - start)
            yield start, batch
            start += len(batch)
        if cursor is not None and cursor.token == self.file.token and stop < footer.edges[cursor.group + 1]:
            _cursors.put(key, cursor)

    def _decoded(self, footer: Footer, group: int) -> Iterator[Any]:
        file, buffer = LibraryFile(self.file, reads_ahead=False), _LOCAL_BUFFER
        if self.file.folder.remote:
            stretches = _stretches(
                [chunk for name in self.names for chunk in footer.chunks(name, [footer.groups[group]])]
            )
            if len(self.names) == 1 or sum(map(len, stretches)) <= HELD_BYTES - LARGEST_REQUEST:
                file.expected = stretches
            else:
                buffer = max(HELD_BYTES // len(self.names), buffer)
        # Page by page, and on this thread: by default pyarrow fetches a whole row group first.
        reader = footer.parquet.ParquetFile(
            file.stream(),
            metadata=footer.metadata,
            buffer_size=buffer,
            pre_buffer=False,
            page_checksum_verification=True,
        )
        found: Iterator[Any] = reader.iter_batches(self.batch_rows, [group], list(self.names), use_threads=False)
        return found


def _stretches(chunks: list[Any]) -> list[range]:
    """The bytes of column chunks, neighbours joined."""
    starts = (chunk.dictionary_page_offset or chunk.data_page_offset for chunk in chunks)
    joined: list[range] = []
    for start, size in sorted(zip(starts, (chunk.total_compressed_size for chunk in chunks), strict=True)):
        touches = joined and start - joined[-1].stop <= 256  # some writers put a chunk's metadata after it
        joined.append(range(joined.pop().start if touches else start, start + size))
    return joined
