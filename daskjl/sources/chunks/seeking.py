"""Reading part of an uncompressed chunk without the rest, and the buffers that a thread reuses from chunk to chunk.

Fresh memory costs as much as decoding.
"""

import math
import threading
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from itertools import pairwise, product
from typing import Any

import numpy as np

from daskjl.arrays import Dense
from daskjl.sources.chunks.layout import ChunkLayout
from daskjl.storage.cache import ExpiringCache
from daskjl.storage.folder import File

_LARGE = 64 << 20
_KEPT = 4  # a sparse matrix has three vectors

SPAN_BYTES = 4 << 20
"""The most that is read at once into a buffer of our own."""


class Scratch:
    def __init__(self) -> None:
        self._buffers: dict[str, Dense] = {}
        self.decoded: Hashable = None
        """Says what the buffer `chunk` holds."""

    def buffer(self, purpose: str, size: int) -> Dense:
        if purpose not in self._buffers or len(self._buffers[purpose]) < size:
            self._buffers.pop(purpose, None)
            # Encoded chunks differ a little in size: some slack saves growing for each new largest one.
            self._buffers[purpose] = np.empty(size + min(size // 16, 1 << 20), np.uint8)
        return self._buffers[purpose][:size]

    @property
    def nbytes(self) -> int:
        return sum(map(len, self._buffers.values()))


_idle: ExpiringCache[dict[str, Scratch]] = ExpiringCache(capacity=256, seconds=2)
"""For each thread, by the source that last used them, oldest first."""


@contextmanager
def borrowed_scratch(token: str) -> Iterator[Scratch]:
    idle = _idle.share(threading.get_ident(), dict)
    if (scratch := idle.pop(token, None)) is None:
        # Going through many files, a thread hands its buffers on from one to the next.
        spare = [other for other, kept in idle.items() if len(idle) >= _KEPT or kept.nbytes > _LARGE]
        scratch = idle.pop(spare[0]) if spare else Scratch()
        scratch.decoded = None
    yield scratch
    # Not in a `finally`: the garbage collector ends an abandoned read at any moment, even under the cache's lock.
    _idle.share(threading.get_ident(), dict)[token] = scratch


def read_part(
    layout: ChunkLayout, file: File, offset: int, part: tuple[Any, ...], out: Dense, scratch: Scratch, request_cost: int
) -> None:
    """Copy `chunk[part]` to `out`: slices, or for the rows sorted numbers. A request costs as much as so many bytes."""
    rows, *others = part
    if isinstance(rows, slice) and layout.is_plain and out.shape[1:] == layout.chunk[1:] and out.flags.c_contiguous:
        file.read_into(offset + rows.start * (out.nbytes // len(out)), out.reshape(-1).view(np.uint8))
        return
    if isinstance(rows, slice):
        _read_box(layout, file, offset, part, out, scratch, request_cost)
        return
    row_stride = math.prod(layout.chunk[axis] for axis in layout.order[layout.order.index(0) + 1 :]) * out.itemsize
    for first, last in _clusters(rows, max(request_cost // row_stride, 1), max(SPAN_BYTES // out[0].nbytes, 1)):
        top, bottom = int(rows[first]), int(rows[last - 1]) + 1
        has_gaps = bottom - top > last - first
        box = np.empty((bottom - top, *out.shape[1:]), out.dtype) if has_gaps else out[first:last]
        _read_box(layout, file, offset, (slice(top, bottom), *others), box, scratch, request_cost)
        if has_gaps:
            out[first:last] = box[rows[first:last] - top]


def _clusters(rows: Dense, widest_gap: int, most_rows: int) -> Iterator[tuple[int, int]]:
    breaks = np.flatnonzero((np.diff(rows) > widest_gap) | (np.diff(rows // most_rows) > 0)) + 1
    return pairwise([0, *breaks.tolist(), len(rows)])


def _read_box(
    layout: ChunkLayout,
    file: File,
    offset: int,
    box: tuple[slice, ...],
    out: Dense,
    scratch: Scratch,
    request_cost: int,
) -> None:
    """Reads spans along one axis, whole in the faster axes, for each position in the slower ones."""
    shape = [layout.chunk[axis] for axis in layout.order]
    box = tuple(box[axis] for axis in layout.order)
    out = out.transpose(layout.order)
    strides = [math.prod(shape[axis + 1 :]) * out.itemsize for axis in range(len(shape))]

    def is_direct(axis: int) -> bool:
        piece = out[(0,) * axis]
        return layout.stored_type.isnative and piece.flags.c_contiguous and list(piece.shape[1:]) == shape[axis + 1 :]

    along = min(
        (axis for axis, stride in enumerate(strides) if stride <= SPAN_BYTES or is_direct(axis)),
        key=lambda axis: math.prod(out.shape[:axis]) * (request_cost + out.shape[axis] * strides[axis]),
    )
    direct, stride, wanted = is_direct(along), strides[along], (slice(None), *box[along + 1 :])
    offset += sum(part.start * step for part, step in zip(box[: along + 1], strides, strict=False))
    for position in product(*map(range, out.shape[:along])):
        start = offset + sum(index * step for index, step in zip(position, strides, strict=False))
        line = out[position]
        if direct:
            file.read_into(start, line.reshape(-1).view(np.uint8))
            continue
        for first in range(0, len(line), SPAN_BYTES // stride):
            piece = line[first : first + SPAN_BYTES // stride]
            span = scratch.buffer("span", len(piece) * stride)
            file.read_into(start + first * stride, span)
            piece[...] = span.view(layout.stored_type).reshape(-1, *shape[along + 1 :])[wanted]
