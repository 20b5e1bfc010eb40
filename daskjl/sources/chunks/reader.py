"""Copying values out of the files of a chunked array."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np

from daskjl.arrays import Dense
from daskjl.errors import InputError
from daskjl.sources.chunks.decoding import Decoder, decoding_copies, wrong_size
from daskjl.sources.chunks.layout import ChunkLayout, inverse
from daskjl.sources.chunks.scratch import Scratch
from daskjl.sources.chunks.seeking import SPAN_BYTES, read_part
from daskjl.sources.chunks.shards import GAP, index_bytes, read_index
from daskjl.storage.archive import member_memory
from daskjl.storage.faults import Damage, storage_faults
from daskjl.storage.folder import UNKNOWN_VERSION, File, Folder, HeldFile

Part = tuple[Any, ...]
"""A slice for each axis; the rows may be an array of sorted, distinct numbers instead."""

_INDEX_CACHE_BYTES = 8 << 20
_WORTH_REMEMBERING = 1 << 20


class Job(NamedTuple):
    """What to take from one file, and where to put it."""

    key: str
    part: Part
    out: Dense


class _Stored(NamedTuple):
    """A chunk in an open file."""

    offset: int
    length: int
    part: Part
    into: Any


def _cut(selection: Any, step: int) -> list[tuple[int, Any, slice]]:
    """For each cell of `step` that the selection touches: its number, what is selected in it, and where that goes."""
    if isinstance(selection, slice):
        start, stop = selection.start, selection.stop
        edges = [start, *range(start - start % step + step, stop, step), stop]
        return [
            (low // step, slice(low % step, low % step + high - low), slice(low - start, high - start))
            for low, high in pairwise(edges)
        ]
    cells, within = np.divmod(selection, step)
    edges = [0, *(np.flatnonzero(np.diff(cells)) + 1).tolist(), len(cells)]
    return [(int(cells[low]), _as_slice(within[low:high]), slice(low, high)) for low, high in pairwise(edges)]


def _as_slice(rows: Dense) -> Any:
    return slice(int(rows[0]), int(rows[-1]) + 1) if rows[-1] - rows[0] + 1 == len(rows) else rows


def _cells(part: Part, cell: Sequence[int]) -> Iterator[Any]:
    """For each cell of a grid that the part touches: its position, the part of it, and where that goes."""
    return (zip(*cuts, strict=True) for cuts in product(*map(_cut, part, cell)))


class ChunkReader:
    """Made afresh for each read, as it remembers shard indexes. Several threads may run its jobs at once."""

    def __init__(self, folder: Folder, layout: ChunkLayout, check_unchanged: Callable[[], None]) -> None:
        self._folder, self._layout, self._check_unchanged = folder, layout, check_unchanged
        self._indexes: dict[tuple[str, str], Dense] = {}
        self._seen_absence = False
        self._chunk_bytes = layout.chunk_bytes
        self._direct_shape = layout.chunk if layout.is_plain else None
        self._stored_shape = tuple(layout.chunk[axis] for axis in layout.order)
        self._axes = inverse(layout.order)
        self._request_cost = 1 << 20 if folder.remote else 16 << 10
        self.seeks = not layout.steps and (
            layout.header is not None or (folder.seeks and self._chunk_bytes > 16 * self._request_cost)
        )
        """Whether any part of a chunk can be read by itself."""

    @cached_property
    def _decoder(self) -> Decoder:
        return Decoder(self._layout, str(self._folder.location))

    def memory(self, encoded: int | None = None) -> int:
        """Peak bytes of one job, if a stored chunk takes `encoded` bytes; by default, if it did not compress at all."""
        layout, size = self._layout, self._chunk_bytes
        encoded = size if encoded is None else encoded
        held = size * (1 + decoding_copies(layout)) + encoded * bool(layout.steps) + min(size // 8, 2 << 20)
        if self.seeks:
            held = 2 * min(size, SPAN_BYTES)
        if layout.index:
            held += 3 * index_bytes(layout) + min(_INDEX_CACHE_BYTES, 64 * index_bytes(layout))
        if self._folder.remote:
            held += 0 if self.seeks else encoded + 2 * SPAN_BYTES * bool(layout.index)
        return held + (0 if self._folder.seeks else member_memory(math.prod(layout.chunks_in_file) * size))

    def jobs(self, part: Part, out: Dense) -> Iterator[Job]:
        name = self._layout.key.format
        return (Job(name(*position), inside, out[into]) for position, inside, into in _cells(part, self._layout.file))

    def run(self, job: Job, scratch: Scratch) -> None:
        self._visit(job, scratch, lend=False)

    def lend(self, part: Part, scratch: Scratch) -> Dense:
        """A part that lies within one plain chunk, as a view of the buffer that the chunk was decoded into."""
        ((position, inside, _),) = _cells(part, self._layout.file)
        whole = scratch.buffer("chunk", self._chunk_bytes).view(self._layout.dtype).reshape(self._layout.chunk)
        ((_, in_chunk, _),) = _cells(inside, self._layout.chunk)
        view: Dense = whole[in_chunk]
        self._visit(Job(self._layout.key.format(*position), inside, view), scratch, lend=True)
        return view

    def _visit(self, job: Job, scratch: Scratch, *, lend: bool) -> None:
        try:
            file = self._folder.open(job.key, whole=not (self.seeks or self._layout.index))
            if file is None:
                if not self._seen_absence or self._layout.header is not None:
                    self._check_unchanged()  # or else a store that was moved away would read as fill
                    self._seen_absence = True
                self._fill(job.out, scratch, lend)
                return
            with file:
                for holder, stored in self._chunks(file, job, scratch, lend):
                    self._copy(holder, stored, job, scratch, lend)
        except Exception as error:
            if isinstance(error, Damage):
                self._check_unchanged()
            with storage_faults(self._folder.location / job.key, "read"):
                if isinstance(error, MemoryError):
                    raise InputError(
                        f"Out of memory while decoding {self._folder.location / job.key}, a chunk of "
                        f"{self._chunk_bytes:,} bytes. Store the array in smaller chunks."
                    ) from error
                raise

    def _fill(self, out: Dense, scratch: Scratch, lend: bool) -> None:
        out[...] = self._layout.fill
        if lend:
            scratch.decoded = None

    def _chunks(self, file: File, job: Job, scratch: Scratch, lend: bool) -> Iterator[tuple[File, _Stored]]:
        if self._layout.index is None:
            header = self._layout.header or 0
            yield file, _Stored(header, file.size - header, job.part, ...)
            return
        index, present = self._index(file, job.key), []
        for position, inside, into in _cells(job.part, self._layout.chunk):
            offset, length = index[position].tolist()
            if offset == GAP:
                self._fill(job.out[into], scratch, lend)
            else:
                present.append(_Stored(offset, length, inside, into))
        present.sort(key=lambda stored: stored.offset)
        for group in self._neighbours(present):
            start, end = group[0].offset, max(stored.offset + stored.length for stored in group)
            holder = HeldFile(file.read(start, end - start), start) if len(group) > 1 else file
            yield from ((holder, stored) for stored in group)

    def _neighbours(self, chunks: list[_Stored]) -> Iterator[list[_Stored]]:
        """Chunks that are better fetched by one request."""
        merges = not self.seeks and (self._folder.remote or not self._folder.seeks)
        group: list[_Stored] = []
        for stored in chunks:
            if group and not (
                merges
                and stored.offset - group[-1].offset - group[-1].length <= self._request_cost
                and stored.offset + stored.length - group[0].offset <= SPAN_BYTES
            ):
                yield group
                group = []
            group.append(stored)
        if group:
            yield group

    def _index(self, shard: File, key: str) -> Dense:
        if (index := self._indexes.get((key, shard.version))) is None:
            if len(self._indexes) * index_bytes(self._layout) > _INDEX_CACHE_BYTES or len(self._indexes) > 4096:
                self._indexes = {}
            index = self._indexes[key, shard.version] = read_index(self._layout, shard)
        return index

    def _copy(self, file: File, stored: _Stored, job: Job, scratch: Scratch, lend: bool) -> None:
        out = job.out[stored.into]
        if self.seeks:
            # A plain file may hold more after its array, as NumPy allows; a chunk may not.
            if stored.length < self._chunk_bytes or (stored.length > self._chunk_bytes and self._layout.header is None):
                raise wrong_size(stored.length, self._chunk_bytes)
            read_part(self._layout, file, stored.offset, stored.part, out, scratch, self._request_cost)
        elif not lend and out.shape == self._direct_shape and out.flags.c_contiguous:
            self._decode(file, stored, out.reshape(-1).view(np.uint8), scratch)
        else:
            decoded = scratch.buffer("chunk", self._chunk_bytes)
            # Bands that are smaller than a chunk come one after another, and need not each decode it.
            content = job.key, stored.offset, file.version
            if scratch.decoded != content:
                scratch.decoded = None
                self._decode(file, stored, decoded, scratch)
                if self._chunk_bytes >= _WORTH_REMEMBERING and file.version != UNKNOWN_VERSION:
                    scratch.decoded = content
            if not lend:
                whole = decoded.view(self._layout.stored_type).reshape(self._stored_shape).transpose(self._axes)
                _assign(out, whole, stored.part)

    def _decode(self, file: File, stored: _Stored, out: Dense, scratch: Scratch) -> None:
        if not self._layout.steps and stored.length == len(out):
            file.read_into(stored.offset, out)
            return
        encoded = scratch.buffer("encoded", stored.length)
        file.read_into(stored.offset, encoded)
        self._decoder.decode(encoded, out)


def _assign(out: Dense, whole: Dense, part: Part) -> None:
    rows, *others = part
    if isinstance(rows, slice):
        out[...] = whole[part]
        return
    step = max(SPAN_BYTES // out[0].nbytes, 1)  # picking rows makes a copy, which must stay small
    for first in range(0, len(rows), step):
        out[first : first + step] = whole[(rows[first : first + step], *others)]
