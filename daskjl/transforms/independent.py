"""The matrices with independent entries: Gaussian, Rademacher and Achlioptas.

Entry (i, j) comes from word j of row i of a random stream. Panels are generated as they are multiplied, and never kept.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from daskjl.arrays import Dense, Sparse
from daskjl.jit.code import Code
from daskjl.jit.compiler import Kernel
from daskjl.jit.values import Value
from daskjl.transforms.base import SEGMENT, Accumulator, BlockAccumulator, Transform, stage_width
from daskjl.transforms.buffers import borrowed
from daskjl.transforms.kernels.copying import csr_parts
from daskjl.transforms.kernels.philox import BATCH, Philox, Stream
from daskjl.transforms.kernels.product import DEPTH, WIDTH, add_panel_product

_ENTRIES_AT_ONCE = 2**21

_LN_2 = 0.6931471805599453
_ROOT_HALF_BITS = 0x3F3504F3
_SINE = [1, -1 / 6, 1 / 120, -1 / 5040, 1 / 362880]
_COSINE = [1, -1 / 2, 1 / 24, -1 / 720, 1 / 40320]
_INVERSE_TANH = [1, 1 / 3, 1 / 5, 1 / 7, 1 / 9]

_SIXTH = round(2**32 / 6)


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
        """Turn a batch of words into as many float32 numbers, by arithmetic that is the same on every CPU."""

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


class Gaussian(IndependentEntries):
    stream = Stream.GAUSSIAN

    @staticmethod
    def law(code: Code, words: Value) -> Value:
        """Box-Muller on pairs of words, with series of its own: libraries' logarithms differ between machines."""
        for_radius, for_angle = (words.shuffle(range(parity, words.lanes, 2)) for parity in (0, 1))
        uniform = ((for_radius >> 1) | 1).view(np.int32).to(np.float32) * 2.0**-31
        radius = (_logarithm(uniform) * -2).sqrt()
        # The high bits give an angle within an eighth of a turn of 0, and the lowest two pick the quadrant.
        angle = ((for_angle.view(np.int32) >> 7) | 1).to(np.float32) * (math.pi / 2**26)
        square = angle * angle
        cosine, sine = square.series(_COSINE), square.series(_SINE) * angle
        swapped = (for_angle & 1).differs(0)
        radius = (for_angle & 2).differs(0).choose(-radius, radius)
        return (swapped.choose(sine, cosine) * radius).interleave(swapped.choose(cosine, sine) * radius)


def _logarithm(number: Value) -> Value:
    bits = number.view(np.int32)
    exponent = (bits - _ROOT_HALF_BITS) >> 23
    near_one = (bits - (exponent << 23)).view(np.float32)
    ratio = (near_one - 1) / (near_one + 1)
    return exponent.to(np.float32) * _LN_2 + (ratio * ratio).series(_INVERSE_TANH) * (ratio + ratio)


class Rademacher(IndependentEntries):
    stream = Stream.RADEMACHER

    @staticmethod
    def law(code: Code, words: Value) -> Value:
        return ((words.view(np.int32) >> 31) | 1).to(np.float32)


class Achlioptas(IndependentEntries):
    """1 and -1 with probability 1/6 each, else 0 (Achlioptas 2003)."""

    stream = Stream.ACHLIOPTAS
    variance = 1 / 3

    @staticmethod
    def law(code: Code, words: Value) -> Value:
        return ((words < _SIXTH).to(np.int32) - (words > 2**32 - 1 - _SIXTH).to(np.int32)).to(np.float32)


@Kernel
def fill_panel(
    code: Code,
    seed: Value,
    stream: Value,
    scale: Value,
    matrix_rows: Value,
    count: Value,
    first: Value,
    panel: Value,
    *,
    law: Callable[[Code, Value], Value],
    dtype: np.dtype[Any],
) -> None:
    """panel[count, WIDTH] = the entries from column `first` of the rows listed in `matrix_rows`."""
    generator, factor = Philox(code, seed, stream), scale.view(np.float64).to(dtype)
    # Two short loops overlap their long chains of dependent instructions better than one long loop.
    words = code.local(DEPTH * WIDTH, np.uint32)
    for at in code.range(0, count * WIDTH, BATCH):
        words[at] = generator.batch(matrix_rows.pointer(np.int64)[at // WIDTH], first + (at & (WIDTH - 1)))
    for at in code.range(0, count * WIDTH, BATCH):
        panel.pointer(dtype)[at] = law(code, words.load(at, BATCH)).to(dtype) * factor


@Kernel
def add_dense_product(
    code: Code,
    fill: Value,
    seed: Value,
    stream: Value,
    scale: Value,
    values: Value,
    stride: Value,
    rows: Value,
    start: Value,
    count: Value,
    panel: Value,
    k: Value,
    out: Value,
    *,
    dtype: np.dtype[Any],
) -> None:
    """out[rows, k] += values[rows, count] @ matrix[start : start + count]. `fill` is the matrix's `fill_panel`."""
    matrix_rows = code.local(DEPTH, np.int64)
    for at in code.range(0, count, DEPTH):
        depth = (count - at).at_most(DEPTH)
        for term in code.range(0, depth):
            matrix_rows[term] = start + at + term
        for first in code.range(0, k, WIDTH):
            code.call(fill, seed, stream, scale, matrix_rows, depth, first, panel)
            code.call(
                add_panel_product.address(dtype=dtype), values.pointer(dtype) + at, stride, rows, depth,
                panel, (k - first).at_most(WIDTH), out.pointer(dtype) + first, k,
            )  # fmt: skip


@Kernel
def add_sparse_product(
    code: Code,
    fill: Value,
    seed: Value,
    stream: Value,
    scale: Value,
    columns: Value,
    count: Value,
    column_starts: Value,
    rows: Value,
    values: Value,
    first: Value,
    panel: Value,
    out: Value,
    *,
    dtype: np.dtype[Any],
) -> None:
    """out[:, WIDTH] += values @ matrix[columns, first : first + WIDTH], the values being stored by column."""
    starts = column_starts.pointer(np.int64)
    for at in code.range(0, count, DEPTH):
        depth = (count - at).at_most(DEPTH)
        code.call(fill, seed, stream, scale, columns.pointer(np.int64) + at, depth, first, panel)
        for term in code.range(0, depth):
            entries = panel.pointer(dtype).load(term * WIDTH, WIDTH)
            for entry in code.range(starts[at + term], starts[at + term + 1]):
                sums = out.pointer(dtype) + rows.pointer(np.int64)[entry] * WIDTH
                sums[0] = entries.multiply_add(values.pointer(dtype)[entry], sums.load(0, WIDTH))
