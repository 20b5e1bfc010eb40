"""The sparse transform of Kane and Nelson (2014), in its block form, and CountSketch as its simplest case."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from daskjl.arrays import Dense, Sparse
from daskjl.checks import whole_number
from daskjl.errors import InputError
from daskjl.transforms.base import Accumulator, Transform
from daskjl.transforms.blocks import SEGMENT, BlockAccumulator, stage_width
from daskjl.transforms.buffers import borrow, borrowed, give_back
from daskjl.transforms.counts import Panels
from daskjl.transforms.csr import csr_parts
from daskjl.transforms.kernels.hadamard import SIGN_PADDING
from daskjl.transforms.kernels.philox import Stream, random_words
from daskjl.transforms.kernels.scatter import (
    GROUP,
    VECTOR_BYTES,
    fill_slots,
    line_width,
    padded,
    scatter_by_table,
    scatter_dense,
    scatter_sparse,
)
from daskjl.transforms.tables import cached_table

# Any width gives the same bits. Staged rows a power of two apart would evict each other from the cache.
_STAGED_COLUMNS = 1040
_SLOTS_FOR_DENSE = 2**16
_SLOTS_FOR_SPARSE = 2**11
_LARGEST_TABLE_BYTES = 2**24


class KaneNelson(Transform):
    """The k outputs are cut into `s` ranges, and each source column adds ±1/sqrt(s) times itself to one of each."""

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
