"""Copying values out of the files of a chunked array."""

import math
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from functools import cached_property
from itertools import pairwise, product
from typing import Any, NamedTuple, TypeVar

import numpy as np

from daskjl.arrays import Dense
from daskjl.errors import InputError
from daskjl.sources.chunks.decoding import Decoder, decoding_copies, wrong_size
from daskjl.sources.chunks.layout import (
    ABSENT,
    ChunkLayout,
    fetch_together,
    fetched_shape,
    index_bytes,
    index_place,
    inverse,
    read_index,
)
from daskjl.sources.chunks.seeking import SPAN_BYTES, Scratch, read_part
from daskjl.storage.archive import member_memory
from daskjl.storage.faults import Damage, storage_faults
from daskjl.storage.folder import UNKNOWN_VERSION, File, Folder, HeldFile
from daskjl.storage.remote import RemoteFile, RemoteFolder
from daskjl.storage.retries import REQUESTS_AT_ONCE

Part = tuple[Any, ...]
"""A slice for each axis; the rows may be an array of sorted, distinct numbers instead."""

_INDEX_CACHE_BYTES = 8 << 20
_WORTH_REMEMBERING = 1 << 20

T = TypeVar("T")

_BYTES_IN_FLIGHT = 32 << 20


class Job(NamedTuple):
    """What to take from one file, and where to put it."""

    key: str
    part: Part
    out: Dense

    is_whole: bool = False
    """Whether that is all that the file holds of the array."""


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
        self._opened: dict[str, File] = {}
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
            fetched = math.prod(fetched_shape(layout)) * layout.dtype.itemsize if layout.index else encoded
            held += 0 if self.seeks else fetched * (2 if layout.index else 1)
        return held + (0 if self._folder.seeks else member_memory(math.prod(layout.chunks_in_file) * size))

    def jobs(self, part: Part, out: Dense) -> Iterator[Job]:
        layout, fetches = self._layout, self._layout.index is not None and self._folder.remote
        for position, inside, into in _cells(part, layout.file):
            job = Job(layout.key.format(*position), inside, out[into])
            if fetches and job.out.size <= math.prod(fetched_shape(layout)):
                held = (
                    min(size, length - at * size)
                    for at, size, length in zip(position, layout.file, layout.shape, strict=True)
                )
                job = job._replace(is_whole=job.out.shape == tuple(held))
            yield job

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
            file = self._open(job)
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

    def _open(self, job: Job) -> File | None:
        """Over a network, opening costs a request: it brings a shard's index, and serves all later jobs."""
        folder, layout = self._folder, self._layout
        if not (self.seeks or layout.index):
            return folder.open(job.key, whole=True)
        if not isinstance(folder, RemoteFolder):
            return folder.open(job.key)
        if job.is_whole and not self.seeks:
            return folder.open(job.key, whole=True)
        if (file := self._opened.get(job.key)) is None:
            file = folder.open_reading(job.key, index_place(layout)) if layout.index else folder.open(job.key)
            if isinstance(file, RemoteFile):
                self._remember(self._opened, job.key, file)
        return file

    def _chunks(self, file: File, job: Job, scratch: Scratch, lend: bool) -> Iterator[tuple[File, _Stored]]:
        if self._layout.index is None:
            header = self._layout.header or 0
            yield file, _Stored(header, file.size - header, job.part, ...)
            return
        if (index := self._indexes.get((job.key, file.version))) is None or file.version == UNKNOWN_VERSION:
            self._remember(self._indexes, (job.key, file.version), index := read_index(self._layout, file))
        present = []
        for position, inside, into in _cells(job.part, self._layout.chunk):
            offset, length = index[position].tolist()
            if offset == ABSENT:
                self._fill(job.out[into], scratch, lend)
            else:
                present.append(_Stored(offset, length, inside, into))
        present.sort(key=lambda stored: stored.offset)
        holders = [file] * len(present)
        if self._folder.remote and self._folder.seeks and not (self.seeks or isinstance(file, HeldFile)):
            holders = fetch_together(file, [range(offset, offset + length) for offset, length, *_ in present])
        yield from zip(holders, present, strict=True)

    def _remember(self, kept: dict[Any, Any], key: Any, item: Any) -> None:
        if len(kept) * index_bytes(self._layout) > _INDEX_CACHE_BYTES or len(kept) > 4096:
            kept.clear()
        kept[key] = item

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


def how_many(each_bytes: int) -> int:
    """How many things of that size to have under way."""
    return min(max(_BYTES_IN_FLIGHT // each_bytes, 1), REQUESTS_AT_ONCE)


def run_ahead(reader: ChunkReader, batches: Iterable[tuple[T, Iterable[Job]]], ahead: int, threads: int) -> Iterator[T]:
    """Yield each batch's result once its jobs are done, with up to `ahead` later batches under way."""
    own = threading.local()
    running: deque[Future[None]] = deque()
    waiting: deque[tuple[T, int]] = deque()
    submitted = 0

    def run(job: Job) -> None:
        reader.run(job, own.__dict__.setdefault("scratch", Scratch()))

    def finish(count: int) -> None:
        while submitted - len(running) < count:
            running.popleft().result()

    def oldest() -> T:
        result, count = waiting.popleft()
        finish(count)
        return result

    pool = ThreadPoolExecutor(threads, thread_name_prefix="daskjl-read")
    try:
        for result, jobs in batches:
            for job in jobs:
                running.append(pool.submit(copy_context().run, run, job))
                submitted += 1
                finish(submitted - 16 * threads)
            waiting.append((result, submitted))
            if len(waiting) > ahead:
                yield oldest()
        while waiting:
            yield oldest()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
