"""What the matrices with independent entries share: panels are generated as they are multiplied, and never kept."""

import math
from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np

from daskjl.arrays import Dense, Sparse
from daskjl.jit.code import Code
from daskjl.jit.values import Value
from daskjl.transforms.base import Accumulator, Transform
from daskjl.transforms.blocks import SEGMENT, BlockAccumulator, stage_width
from daskjl.transforms.buffers import borrowed
from daskjl.transforms.csr import csr_parts
from daskjl.transforms.kernels.entries import add_dense_product, add_sparse_product, fill_panel
from daskjl.transforms.kernels.philox import Stream
from daskjl.transforms.kernels.product import DEPTH, WIDTH

_ENTRIES_AT_ONCE = 2**21


class IndependentEntries(Transform):
    """Entries of mean 0 and variance 1/k."""

    segment = SEGMENT
    efficient_rows = 512

    stream: ClassVar[Stream]
    variance: ClassVar[float] = 1
    """Of the numbers that `law` makes."""

    @staticmethod
    @abstractmethod
    def law(code: Code, words: Value) -> Value:
        """See `kernels.entries.Law`."""

    def accumulator(self, rows: int, dtype: np.dtype[Any], first_column: int = 0) -> Accumulator:
        return ProductAccumulator(self, rows, dtype, first_column)

    def apply_sparse(self, rows: Sparse, dtype: np.dtype[Any]) -> Dense:
        dtype = np.dtype(dtype)
        starts, columns, values = csr_parts(rows, dtype)
        out = np.empty((rows.shape[0], self.k), dtype)
        top = 0
        while top < len(out):
            bottom = max(int(np.searchsorted(starts, int(starts[top]) + _ENTRIES_AT_ONCE, "right")) - 1, top + 1)
            entries = slice(starts[top], starts[bottom])
            self._fill_sparse(out[top:bottom], np.diff(starts[top : bottom + 1]), columns[entries], values[entries])
            top = bottom
        return out

    def matrix(self, start: int, stop: int) -> Dense:
        out = np.empty((stop - start, self.k))
        with borrowed((DEPTH, WIDTH), out.dtype) as panel:
            for top in range(0, len(out), DEPTH):
                slab = out[top : top + DEPTH]
                rows = np.arange(len(slab), dtype=np.int64) + (start + top)
                for first in range(0, self.k, WIDTH):
                    fill_panel(*self._definition(), rows, len(rows), first, panel, law=self.law, dtype=out.dtype)
                    slab[:, first : first + WIDTH] = panel[: len(slab), : self.k - first]
        return out

    def memory(self, rows: int, dtype: np.dtype[Any]) -> int:
        results = self.k * (1 if self.d <= self.segment else 2)
        return rows * (stage_width(rows, DEPTH, self.d) + WIDTH + results) * np.dtype(dtype).itemsize + 2**19

    def sparse_cost(self, nonzeros: float) -> float:
        generated = min(nonzeros, self.d / self.efficient_rows)
        return self.k * (0.06 * nonzeros + generated + 1)

    def add_rows(self, out: Dense, values: Dense, start: int) -> None:
        """out += values @ matrix(start, start + width), for contiguous rows of one type."""
        with borrowed((DEPTH, WIDTH), out.dtype) as panel:
            add_dense_product(
                fill_panel.address(law=self.law, dtype=out.dtype), *self._definition(),
                values, values.strides[0] // values.itemsize, len(values), start, values.shape[1],
                panel, self.k, out, dtype=out.dtype,
            )  # fmt: skip

    def _definition(self) -> tuple[int, int, float]:
        return self.seed, self.stream, 1 / math.sqrt(self.variance * self.k)

    def _fill_sparse(self, out: Dense, counts: Dense, columns: Dense, values: Dense) -> None:
        """Goes by column, so as to generate each row of the matrix once."""
        order = np.argsort(columns)
        columns, values = columns[order], values[order]
        rows = np.repeat(np.arange(len(out), dtype=np.int64), counts)[order]
        starts = np.flatnonzero(np.diff(columns, prepend=-1, append=-1)).astype(np.int64)
        used = columns[starts[:-1]].astype(np.int64)
        fill = fill_panel.address(law=self.law, dtype=out.dtype)
        with borrowed((DEPTH, WIDTH), out.dtype) as panel, borrowed((len(out), WIDTH), out.dtype) as sums:
            for first in range(0, self.k, WIDTH):
                sums[:] = 0
                add_sparse_product(
                    fill, *self._definition(), used, len(used), starts, rows, values, first, panel, sums,
                    dtype=out.dtype,
                )  # fmt: skip
                out[:, first : first + WIDTH] = sums[:, : self.k - first]


class ProductAccumulator(BlockAccumulator):
    def __init__(self, entries: IndependentEntries, rows: int, dtype: np.dtype[Any], first_column: int) -> None:
        super().__init__(entries, DEPTH, rows, dtype, first_column)
        self._entries = entries

    def _consume(self, blocks: Dense, column: int, is_first: bool, is_last: bool) -> Dense | None:
        if is_first:
            self._sums = np.zeros((self._rows, self._k), self._dtype)
        self._entries.add_rows(self._sums, blocks, column)
        if not is_last:
            return None
        sums = self._sums
        del self._sums
        return sums
