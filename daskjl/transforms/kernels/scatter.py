"""Kernels for matrices with `s` entries of ±1 in each row, one in each of `s` ranges of columns.

Word g of row i places its entry g: scaled to the width of range g it gives the column, and its lowest bit the sign.
A slot is 2 * column + sign bit. Every output is summed over the matrix's rows in order.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from daskjl.jit.code import Code
from daskjl.jit.compiler import Kernel
from daskjl.jit.values import Pointer, Value
from daskjl.transforms.kernels.copying import vector_lanes
from daskjl.transforms.kernels.hadamard import flipped
from daskjl.transforms.kernels.philox import Philox

GROUP = 8
"""Rows of the matrix whose slots are made together, and stored as [entry, row]."""

VECTOR_BYTES = 64

_ENTRIES_AHEAD = 8


def padded(s: int | Value) -> Any:
    """A counter yields four words."""
    return (s + 3) & -4


def line_width(s: int) -> int:
    return s + -(-s // 16)


@Kernel
def fill_slots(
    code: Code, seed: Value, stream: Value, s: Value, edges: Value, rows: Value, count: Value, slots: Value
) -> None:
    """The slots of the `count` rows listed in `rows`, rounded up to whole groups. Range g is edges[g]:edges[g + 1]."""
    generator, edge = Philox(code, seed, stream), edges.pointer(np.uint64)
    for at in code.range(0, count, GROUP):
        group, out = rows.pointer(np.uint64).load(at, GROUP), slots.pointer(np.uint32) + at * padded(s)
        for first in code.range(0, s, 4):
            front, back = generator.outputs((first >> 2).view(np.uint64).spread(GROUP), group)
            for offset, words in enumerate((front, front >> 32, back, back >> 32)):
                entry = first + offset
                width = (edge[entry + 1] - edge[entry]).spread(GROUP)
                column = (((words & 0xFFFFFFFF) * (width & 0xFFFFFFFF)) >> 32) + edge[entry]
                out[entry * GROUP] = ((column << 1) | (words & 1)).to(np.uint32)


@Kernel
def scatter_sparse(
    code: Code,
    seed: Value,
    stream: Value,
    s: Value,
    edges: Value,
    batch: Value,
    listed: Value,
    slots: Value,
    rows: Value,
    row_starts: Value,
    columns: Value,
    values: Value,
    k: Value,
    out: Value,
    *,
    index: np.dtype[Any],
    dtype: np.dtype[Any],
) -> None:
    """Add CSR rows to `out`, `batch` entries at a time, which `listed` and `slots` have room for."""
    for row in code.range(0, rows):
        start, stop = (row_starts.pointer(index)[row + step].to(np.int64) for step in range(2))
        sums = out.pointer(dtype) + row * k
        for first in code.range(start, stop, batch):
            count = (stop - first).at_most(batch)
            for at, lanes in code.spans(count, GROUP):
                listed.pointer(np.int64)[at] = columns.pointer(index).load(first + at, lanes).to(np.int64)
            code.call(fill_slots.address(), seed, stream, s, edges, listed, count, slots)
            for at in code.range(0, count):
                _scatter(code, values.pointer(dtype)[first + at], _grouped_slots(code, slots, at, s), sums)


@Kernel
def scatter_by_table(
    code: Code,
    table: Value,
    rows: Value,
    row_starts: Value,
    columns: Value,
    values: Value,
    k: Value,
    out: Value,
    *,
    s: int,
    index: np.dtype[Any],
    dtype: np.dtype[Any],
) -> None:
    """Add CSR rows to `out`. A line of the uint16 table has a matrix row's `s` columns, then their signs as bits."""
    starts, lanes = row_starts.pointer(index), max(vector_lanes(dtype), 8)
    last = starts[rows].to(np.int64) - 1

    def line_of(entry: Value) -> Pointer:
        return table.pointer(np.uint16) + columns.pointer(index)[entry].to(np.int64) * line_width(s)

    def add_some(line: Pointer, value: Value, sums: Pointer, first: Value | int, count: int) -> None:
        signed = flipped(code, value, (line + s).view(np.uint8) + first // 8)
        for lane in range(count):
            sums.add((line + first)[lane].to(np.int64), signed.part(lane, 1))

    def add(*entries: tuple[Value, Value]) -> None:
        jobs = []
        for entry, row in entries:
            coming = line_of((entry + _ENTRIES_AHEAD).at_most(last))
            coming.prefetch()
            (coming + (line_width(s) - 1)).prefetch()
            jobs.append((line_of(entry), values.pointer(dtype)[entry].spread(lanes), out.pointer(dtype) + row * k))
        for job in jobs:
            for first in code.range(0, s - s % lanes, lanes) if s >= 3 * lanes else range(0, s - s % lanes, lanes):
                add_some(*job, first, lanes)
            add_some(*job, s - s % lanes, s % lanes)

    # Two rows take turns, so that a sum is seldom wanted again while its store is still under way.
    for row in code.range(0, rows, 2):
        first, second, stop = (starts[(row + step).at_most(rows)].to(np.int64) for step in range(3))
        shared = (second - first).at_most(stop - second)
        for at in code.range(0, shared):
            add((first + at, row), (second + at, row + 1))
        is_first = first + shared < second
        for at in code.range(is_first.choose(first, second) + shared, is_first.choose(second, stop)):
            add((at, is_first.choose(row, row + 1)))


@Kernel
def scatter_dense(
    code: Code,
    seed: Value,
    stream: Value,
    s: Value,
    edges: Value,
    batch: Value,
    listed: Value,
    slots: Value,
    values: Value,
    stride: Value,
    rows: Value,
    start: Value,
    columns: Value,
    k: Value,
    sums: Value,
    *,
    dtype: np.dtype[Any],
) -> None:
    """Add the columns from `start` on to sums[rows / lanes, k, lanes]: each lane of a vector follows one row."""
    lanes = VECTOR_BYTES // dtype.itemsize
    for first in code.range(0, columns, batch):
        count = (columns - first).at_most(batch)
        for at in code.range(0, count):
            listed.pointer(np.int64)[at] = start + first + at
        code.call(fill_slots.address(), seed, stream, s, edges, listed, count, slots)
        for top in code.range(0, rows, lanes):
            # Lanes past the last row repeat it.
            sources = [
                values.pointer(dtype) + ((top + lane).at_most(rows - 1) * stride + first) for lane in range(lanes)
            ]
            for at in code.range(0, count):
                column = code.zeros(lanes, dtype)
                for lane, source in enumerate(sources):
                    column = column.with_lane(lane, source[at])
                # A sum starts at +0 and so is never -0: adding zeros would not change a bit of it.
                with code.when(column.differs(0).any()):
                    _scatter(code, column, _grouped_slots(code, slots, at, s), sums.pointer(dtype) + top * k)


def _scatter(code: Code, value: Value, slots: Iterator[Value], sums: Pointer) -> None:
    lanes, signed = value.lanes, code.local(2 * value.lanes, value.dtype)
    signed[0], signed[lanes] = value, -value
    for slot in slots:
        sums.add((slot >> 1) * lanes, signed.load((slot & 1) * lanes, lanes))


def _grouped_slots(code: Code, slots: Value, at: Value, s: Value) -> Iterator[Value]:
    """Of row `at` among those that `fill_slots` made."""
    own = slots.pointer(np.uint32) + ((at & -GROUP) * padded(s) + (at & (GROUP - 1)))
    for first, count in code.spans(s, 4):
        for entry in range(count):
            yield own[(first + entry) * GROUP].to(np.int64)
