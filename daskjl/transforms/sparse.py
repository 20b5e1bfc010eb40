"""The sparse transform of Kane and Nelson (2014), in its block form, and CountSketch as its simplest case.

Each row of the matrix has `s` entries of ±1, one in each of `s` ranges of columns. Random word g of row i places its
entry g: scaled to the width of range g it gives the column, and its lowest bit gives the sign. A slot is
2 * column + sign bit. Every output is summed over the matrix's rows in order.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from daskjl.arrays import Dense, Sparse
from daskjl.checks import whole_number
from daskjl.errors import InputError
from daskjl.jit.code import Code
from daskjl.jit.compiler import Kernel
from daskjl.jit.values import Pointer, Value
from daskjl.transforms.base import SEGMENT, Accumulator, BlockAccumulator, Transform, stage_width
from daskjl.transforms.buffers import borrow, borrowed, cached_table, give_back
from daskjl.transforms.counts import Panels
from daskjl.transforms.kernels.copying import csr_parts, vector_lanes
from daskjl.transforms.kernels.hadamard import SIGN_PADDING, flipped
from daskjl.transforms.kernels.philox import Philox, Stream, random_words

# Any width gives the same bits. Staged rows a power of two apart would evict each other from the cache.
_STAGED_COLUMNS = 1040
_SLOTS_FOR_DENSE = 2**16
_SLOTS_FOR_SPARSE = 2**11
_LARGEST_TABLE_BYTES = 2**24

GROUP = 8
"""Rows of the matrix whose slots are made together, and stored as [entry, row]."""

VECTOR_BYTES = 64

_ENTRIES_AHEAD = 8


class KaneNelson(Transform):
    """Each source column adds ±1/sqrt(s) times itself to `s` of the k outputs."""

    segment = SEGMENT
    efficient_rows = 16
    option_names: ClassVar[tuple[str, ...]] = ("s",)
    stream = Stream.SPARSE

    def __init__(self, d: int, k: int, seed: int, s: int | None = None) -> None:
        super().__init__(d, k, seed)
        # With fewer than sqrt(k), collisions between two large entries make the tail heavier than a Gaussian's.
        self.s = math.isqrt(k - 1) + 1 if s is None else whole_number("s", s)
        if self.s > k:
            raise InputError(f"s is {self.s}, but k is only {k}. Choose an s from 1 to {k}, or leave it out.")
        self.scale = 1 / math.sqrt(self.s)
        columns_fit_uint16, size = k <= 2**16, 2 * d * line_width(self.s)
        self._table_bytes = size if columns_fit_uint16 and size <= _LARGEST_TABLE_BYTES else 0

    def accumulator(self, rows: int, dtype: np.dtype[Any], first_column: int = 0) -> Accumulator:
        return _ScatterAccumulator(self, rows, dtype, first_column)

    def apply_sparse(self, rows: Sparse, dtype: np.dtype[Any]) -> Dense:
        parts, out = csr_parts(rows, dtype), np.zeros((rows.shape[0], self.k), dtype)
        key, types = self._key(), {"index": parts[1].dtype, "dtype": out.dtype}
        # All ways give the same bits. A table saves most of the time, once there are entries enough to repay it.
        if len(parts[2]) >= self.d:
            parts = self._panels.take_counts(parts, out)
        if self._table_bytes and len(parts[2]) >= self.d:
            scatter_by_table(cached_table(key, self._build_table), len(out), *parts, self.k, out, s=self.s, **types)
        else:
            with self.slot_arguments(_SLOTS_FOR_SPARSE) as common:
                scatter_sparse(*common, len(out), *parts, self.k, out, **types)
        with np.errstate(all="ignore"):
            out *= out.dtype.type(self.scale)
        return out

    def matrix(self, start: int, stop: int) -> Dense:
        out = np.zeros((stop - start, self.k))
        np.put_along_axis(out, *self._entries(start, stop), axis=1)
        return out

    def apply_transposed(self, projected: Dense) -> Dense:
        from scipy.sparse import csr_array

        out, height = np.empty((len(projected), self.d)), max(_SLOTS_FOR_DENSE // self.s, 1)
        by_column = np.ascontiguousarray(projected.T)
        for start in range(0, self.d, height):
            columns, values = self._entries(start, min(start + height, self.d))
            starts = np.arange(0, values.size + 1, self.s)
            slab = csr_array((values.ravel(), columns.ravel(), starts), shape=(len(values), self.k))
            out[:, start : start + height] = (slab @ by_column).T
        return out

    def memory(self, rows: int, dtype: np.dtype[Any]) -> int:
        results = self.k * (2 if self.d <= self.segment else 3)
        per_row = stage_width(rows, _STAGED_COLUMNS, self.d) + results
        fixed = 2 * VECTOR_BYTES * self.k + 64 * self.s + self._table_bytes + self._panels.table_bytes + 2**20
        return rows * per_row * np.dtype(dtype).itemsize + fixed

    def sparse_cost(self, nonzeros: float) -> float:
        return nonzeros * (1.1 * self.s + 5) * (0.35 if self._table_bytes else 1) + 0.5 * self.k

    @contextmanager
    def slot_arguments(self, slots_at_once: int) -> Iterator[tuple[Any, ...]]:
        """The definition, and room for the slots of a batch of matrix rows, as the kernels take them."""
        batch = max(slots_at_once // padded(self.s) // GROUP, 1) * GROUP
        with borrowed((batch,), np.int64) as listed, borrowed((batch, padded(self.s)), np.uint32) as slots:
            yield self.seed, self.stream, self.s, self._edges(), batch, listed, slots

    def _key(self) -> tuple[int, ...]:
        return self.stream, self.d, self.k, self.s, self.seed

    @cached_property
    def _panels(self) -> Panels:
        return Panels(self.d, self._edges()[: self.s + 1], self._entries, self._key())

    def _build_table(self) -> Dense:
        table = np.zeros((self.d + SIGN_PADDING, line_width(self.s)), np.uint16)[: self.d]
        with self.slot_arguments(_SLOTS_FOR_DENSE) as (*definition, batch, listed, slots):
            by_row = slots.reshape(-1, padded(self.s), GROUP)[:, : self.s].transpose(0, 2, 1)
            for first in range(0, self.d, batch):
                listed[:] = np.arange(first, first + batch)
                fill_slots(*definition, listed, batch, slots)
                lines, made = table[first : first + batch], by_row.reshape(batch, self.s)[: self.d - first]
                signs = np.packbits(made.astype(np.uint8) & 1, axis=1, bitorder="little")
                lines[:, : self.s], lines[:, self.s :].view(np.uint8)[:, : signs.shape[1]] = made >> 1, signs
        return table

    def _entries(self, start: int, stop: int) -> tuple[Dense, Dense]:
        """The columns and values of the entries in these rows of the matrix."""
        words, edges = random_words(self.seed, self.stream, start, stop - start, self.s), self._edges()[: self.s + 1]
        return edges[:-1] + (words * np.diff(edges) >> 32), np.where(words & 1, -self.scale, self.scale)

    def _edges(self) -> Dense:
        return np.arange(0, (padded(self.s) + 1) * self.k, self.k, dtype=np.int64) // self.s


class CountSketch(KaneNelson):
    option_names = ()
    stream = Stream.COUNTSKETCH

    def __init__(self, d: int, k: int, seed: int) -> None:
        super().__init__(d, k, seed, s=1)


class _ScatterAccumulator(BlockAccumulator):
    def __init__(self, matrix: KaneNelson, rows: int, dtype: np.dtype[Any], first_column: int) -> None:
        super().__init__(matrix, _STAGED_COLUMNS, rows, dtype, first_column)
        self._matrix = matrix

    def _consume(self, blocks: Dense, column: int, is_first: bool, is_last: bool) -> Dense | None:
        rows, k, dtype = self._rows, self._k, self._dtype
        lanes = VECTOR_BYTES // dtype.itemsize
        if is_first:
            self._sums = borrow((-(-rows // lanes), k, lanes), dtype)
            self._sums[:] = 0
        with self._matrix.slot_arguments(_SLOTS_FOR_DENSE) as common:
            stride = blocks.strides[0] // blocks.itemsize
            scatter_dense(*common, blocks, stride, rows, column, blocks.shape[1], k, self._sums, dtype=dtype)
        if not is_last:
            return None
        out = np.empty((rows, k), dtype)
        with np.errstate(all="ignore"):
            for top, sums in zip(range(0, rows, lanes), self._sums, strict=True):
                np.multiply(sums.T[: rows - top], dtype.type(self._matrix.scale), out=out[top : top + lanes])
        give_back(self._sums)
        del self._sums
        return out


def padded(s: int | Value) -> Any:
    """`s` rounded up to whole counters of the generator, each of which yields four words."""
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
    """The slots of row `at` among those that `fill_slots` made."""
    own = slots.pointer(np.uint32) + ((at & -GROUP) * padded(s) + (at & (GROUP - 1)))
    for first, count in code.spans(s, 4):
        for entry in range(count):
            yield own[(first + entry) * GROUP].to(np.int64)
