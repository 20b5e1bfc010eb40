"""A dense source in files, read by the direct path. Each format adds how it is described and how it may change."""

import math
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from daskjl.arrays import Dense
from daskjl.sources.cf_encoding import CfEncoding, WithDefaultFill
from daskjl.sources.chunks import versions
from daskjl.sources.chunks.layout import ChunkLayout, divide_up
from daskjl.sources.chunks.reader import ChunkReader, Job, how_many, run_ahead
from daskjl.sources.chunks.seeking import SPAN_BYTES, Scratch, borrowed_scratch
from daskjl.sources.chunks.tiling import TILE_BYTES, Tiling
from daskjl.sources.limits import CHUNK_BYTES, CHUNKS, FILES_ACROSS
from daskjl.sources.source import ChunkCount, Description, Fingerprint, Source, Tile
from daskjl.sources.strips import gathered
from daskjl.storage.cache import new_token
from daskjl.storage.folder import Folder

_BOOKKEEPING_BYTES = 1 << 20
_LARGE_CHUNK_BYTES = 32 << 20
_IN_PLACE_BYTES = 8 << 20

_Stored = tuple[int, int, Dense]
"""A tile as it is stored, before the CF rules."""


class ChunkedSource(Source):
    def __init__(self, name: str, folder: Folder, layout: ChunkLayout, cf: CfEncoding | None = None) -> None:
        self._folder, self._layout, self._cf = folder, layout, cf
        self._token = new_token()
        self._meaning = versions.value_rules(layout, cf)
        self.name, self.location = name, folder.on_disk
        self._seeks = self._reader().seeks
        self._check_limits()
        self._tiling = Tiling(layout, seeks=self._seeks, remote=folder.remote)
        self.rows, self.columns = layout.shape[0], self._tiling.columns
        self.description = Description(row_shape=layout.shape[1:])
        self.dtype = layout.dtype if cf is None else cf.dtype
        self.missing_integer = int(cf.fill) if isinstance(cf, WithDefaultFill) and self.dtype.kind != "f" else None
        self.chunk_rows, self.chunk_columns = self._tiling.least_rows, self._tiling.least_columns

    def _check_limits(self) -> None:
        layout = self._layout
        FILES_ACROSS.check(self.name, layout.files_across)
        CHUNK_BYTES.check(self.name, 0 if self._seeks else layout.chunk_bytes)
        CHUNKS.check(self.name, math.prod(map(divide_up, layout.shape, layout.chunk)))

    def tiles(self, start: int, stop: int, *, min_rows: int = 1, columns: range | None = None) -> Iterator[Tile]:
        wanted = range(self.columns) if columns is None else columns
        places = (
            (rows, span)
            for rows in self._tiling.strips(start, stop, min_rows)
            for span in self._tiling.spans(wanted, rows.stop - rows.start)
        )
        with borrowed_scratch(self._token) as scratch:
            if self._folder.remote:
                stored = self._fetched(places, how_many(self._tile_bytes(stop - start, min_rows)))
            else:
                stored = self._decoded(places, scratch)
            for row, column, values in stored:
                if self._cf is not None:
                    values = self._cf.decode(values, _matrix(scratch, "cf", values.shape, self.dtype))
                yield Tile(row, column, values)

    def read(self, start: int, stop: int, columns: range | None = None) -> Dense:
        columns = range(self.columns) if columns is None else columns
        if self._cf is None and self._tiling.widened(columns) == columns:
            return self._stored(slice(start, stop), columns, np.empty((stop - start, len(columns)), self.dtype))
        return gathered(self, start, stop, columns)

    @property
    def reads_in_place(self) -> bool:
        """Whether `read_into` costs no more than `tiles`, if it is asked for multiples of `chunk_rows`."""
        is_small = self.chunk_rows * self.columns * self.dtype.itemsize <= _IN_PLACE_BYTES
        return is_small and self._cf is None and not self._folder.remote

    def read_into(self, start: int, out: Dense) -> None:
        """Whole chunks are decoded straight into `out`."""
        self._stored(slice(start, start + len(out)), range(self.columns), out)

    def take(self, rows: Dense) -> Dense:
        stored = np.empty((len(rows), self.columns), self._layout.dtype)
        self._stored(np.asarray(rows, np.int64), range(self.columns), stored)
        return stored if self._cf is None else self._cf.decode(stored)

    def strip_rows(self, rows: int, min_rows: int = 1) -> int:
        return self._tiling.tallest(rows, min_rows)

    def tile_memory(self, rows: int, min_rows: int = 1) -> int:
        layout, tile = self._layout, self._tile_bytes(rows, min_rows)
        job = self._reader().memory(self._largest_encoded)
        converted = 0 if self._cf is None else tile // layout.dtype.itemsize * (self.dtype.itemsize + 1)
        if self._folder.remote:
            tiles = min((how_many(tile) + 2) * tile, rows * self.columns * layout.dtype.itemsize)
            touched = (divide_up(rows - 1, self.chunk_rows) + 1) * divide_up(self.columns, self.chunk_columns)
            jobs = min(self._threads, touched) * job
            return tiles + jobs + converted + _BOOKKEEPING_BYTES
        # A tile that lies in one plain chunk is a view of it; other tiles are gathered in a buffer of their own.
        only_views = self._lends and layout.chunk_bytes >= TILE_BYTES and self._tiling.tiles_are_chunks(min_rows)
        return job + converted + (0 if only_views else tile) + _BOOKKEEPING_BYTES

    def fingerprints(self, bands: Sequence[range]) -> list[Fingerprint]:
        return versions.fingerprints(self._folder, self._layout, self._meaning, bands)

    @abstractmethod
    def files_digest(self) -> str | None:
        """A digest of all its files as they are now. A sparse source asks its vectors for this."""

    def chunk_counts(self, stop: int | None = None) -> Iterator[ChunkCount]:
        if self._layout.header is None:
            yield from versions.chunk_counts(
                self._folder, self._layout, self.rows if stop is None else min(stop, self.rows)
            )

    def non_finite_hint(self) -> str:
        if self._cf is not None and (hint := self._cf.hint()):
            return hint
        if not np.isfinite(self._layout.fill):
            return f"Absent chunks read as the fill value, which is {self._layout.fill}: the store may be incomplete."
        return ""

    @cached_property
    def _largest_encoded(self) -> int | None:
        """The size of the largest chunk file, if chunks are so large that a high guess could refuse a run that fits."""
        layout = self._layout
        is_large = layout.steps and layout.index is None and layout.chunk_bytes >= _LARGE_CHUNK_BYTES
        return versions.largest_file(self._folder, layout) if is_large else None

    @property
    def _threads(self) -> int:
        """How many jobs wait on the network at once."""
        fetched = self.chunk_rows * self.chunk_columns * self._layout.dtype.itemsize
        return how_many(SPAN_BYTES if self._seeks else fetched)

    @property
    def _lends(self) -> bool:
        return self._layout.is_plain and not self._seeks

    def _reader(self) -> ChunkReader:
        return ChunkReader(self._folder, self._layout, self.check_unchanged)

    def _tile_bytes(self, rows: int, min_rows: int) -> int:
        return self._tiling.largest_tile(max(rows, 1), min_rows) * self._layout.dtype.itemsize

    def _jobs(self, reader: ChunkReader, rows: slice | Dense, columns: range, out: Dense) -> Iterator[Job]:
        return chain.from_iterable(reader.jobs(*box) for box in self._tiling.boxes(rows, columns, out))

    def _stored(self, rows: slice | Dense, columns: range, out: Dense) -> Dense:
        reader = self._reader()
        if not out.size:
            return out
        jobs = self._jobs(reader, rows, columns, out)
        if self._folder.remote:
            (out,) = run_ahead(reader, [(out, jobs)], 0, self._threads)
            return out
        with borrowed_scratch(self._token) as scratch:
            for job in jobs:
                reader.run(job, scratch)
        return out

    def _decoded(self, places: Iterable[tuple[slice, range]], scratch: Scratch) -> Iterator[_Stored]:
        reader, lends = self._reader(), self._lends
        for rows, span in places:
            if lends and self._tiling.in_one_chunk(rows, span):
                yield rows.start, span.start, reader.lend((rows, slice(span.start, span.stop)), scratch)
                continue
            wide = self._tiling.widened(span)
            out = _matrix(scratch, "tile", (rows.stop - rows.start, len(wide)), self._layout.dtype)
            for job in self._jobs(reader, rows, wide, out):
                reader.run(job, scratch)
            yield rows.start, span.start, out[:, span.start - wide.start : span.stop - wide.start]

    def _fetched(self, places: Iterable[tuple[slice, range]], ahead: int) -> Iterator[_Stored]:
        reader = self._reader()

        def batch(rows: slice, span: range) -> tuple[_Stored, Iterator[Job]]:
            wide = self._tiling.widened(span)
            out = np.empty((rows.stop - rows.start, len(wide)), self._layout.dtype)
            values = out[:, span.start - wide.start : span.stop - wide.start]
            return (rows.start, span.start, values), self._jobs(reader, rows, wide, out)

        return run_ahead(reader, (batch(*place) for place in places), ahead, self._threads)


def _matrix(scratch: Scratch, purpose: str, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Dense:
    return scratch.buffer(purpose, shape[0] * shape[1] * dtype.itemsize).view(dtype).reshape(shape)
