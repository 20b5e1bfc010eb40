"""Reading part of an uncompressed chunk, however large, without reading the rest."""

import math
from collections.abc import Iterator
from itertools import pairwise, product
from typing import Any

import numpy as np

from daskjl.arrays import Dense
from daskjl.sources.chunks.layout import ChunkLayout
from daskjl.sources.chunks.scratch import Scratch
from daskjl.storage.folder import File

SPAN_BYTES = 4 << 20
"""The most that is read at once into a buffer of our own."""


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
