"""A fast orthogonal transform for any width: rounds of random groups of 16 columns, each signed and mixed by Hadamard.

A round shrinks a row's distance from the fourth moment of a uniformly random direction 16 times, hence their number.
Fewer than 16 columns go in pairs, at random angles: Hadamard matrices of 2 or 4 generate only finite groups.
"""

import math
from typing import Any

import numpy as np

from daskjl.arrays import Dense, Sparse
from daskjl.errors import InputError
from daskjl.transforms.base import Accumulator, Transform
from daskjl.transforms.blocks import WholeRows, stage_width
from daskjl.transforms.buffers import borrowed
from daskjl.transforms.kernels.copying import reads_in_place, vector_lanes
from daskjl.transforms.kernels.philox import Stream, random_words
from daskjl.transforms.kernels.rotation import GROUP, mix, rotate_rows
from daskjl.transforms.precision import require_arithmetic
from daskjl.transforms.tables import cached_table

MAX_D = 2**30

WIDEST_IN_LANES = 2**20
"""Wider rows are mixed one by one, and each round's table is made when its turn comes. The bits are the same."""

_STRIP_VALUES = 2**17


class Rotation(Transform):
    efficient_rows = 16

    def __init__(self, d: int, k: int, seed: int) -> None:
        super().__init__(d, k, seed)
        if k > d:
            raise InputError(f"'rotation' needs k <= d, but k is {k} and d is {d}. Lower k, or use 'srht'.")
        if d > MAX_D:
            raise InputError(f"'rotation' holds whole rows, so d is limited to {MAX_D}, not {d}. Use 'srht'.")
        self.segment = d
        self._group = GROUP if d >= GROUP else min(d, 2)
        self._rounds = 1 if d == 1 else 32 if d < GROUP else 8 if d < 256 else ((d - 1).bit_length() + 13) // 4
        self._scale = math.sqrt(d / k)

    def accumulator(self, rows: int, dtype: np.dtype[Any], first_column: int = 0) -> Accumulator:
        return WholeRows(self, self._project, rows, dtype, first_column)

    def apply_dense(self, rows: Dense, dtype: np.dtype[Any]) -> Dense:
        if self.d <= WIDEST_IN_LANES and reads_in_place(rows):  # Then the work space is that of one vector of rows.
            return self._project(rows, np.dtype(dtype))
        return super().apply_dense(rows, dtype)

    def apply_sparse(self, rows: Sparse, dtype: np.dtype[Any]) -> Dense:
        out, height = np.empty((rows.shape[0], self.k), require_arithmetic(dtype)), self._strip_height()
        for top in range(0, len(out), height):
            with np.errstate(all="ignore"):
                strip = rows[top : top + height].astype(dtype, copy=False).toarray()
            self._project(strip, out.dtype, out[top : top + height])
        return out

    def matrix(self, start: int, stop: int) -> Dense:
        out, height = np.empty((stop - start, self.k)), self._strip_height()
        # From 256 columns on, every sum here is exact, so both ways give the same bits.
        if self.d >= 256 and self.k < len(out):
            for first in range(0, self.k, height):
                units = np.eye(min(height, self.k - first), self.k, first)
                out[:, first : first + height] = self.apply_transposed(units)[:, start:stop].T
        else:
            for top in range(0, len(out), height):
                units = np.eye(min(height, len(out) - top), self.d, start + top)
                self._project(units, out.dtype, out[top : top + height])
        return np.add(out, 0.0, out=out)  # No negative zeros.

    def apply_transposed(self, projected: Dense) -> Dense:
        spread = np.zeros((len(projected), self.d))
        spread[:, self._kept()] = projected
        return self._rotate(spread, np.arange(self.d, dtype=np.uint32), spread, backwards=True)

    def memory(self, rows: int, dtype: np.dtype[Any]) -> int:
        itemsize, in_lanes = np.dtype(dtype).itemsize, self.d <= WIDEST_IN_LANES
        per_row = stage_width(rows, self.d, self.d) + self.k + (0 if in_lanes else self.d + self.k)
        made_dense = self._strip_height() * self.d * itemsize
        tables_and_work = self.d * (24 + (64 + 5 * self._rounds if in_lanes else 0))
        return rows * per_row * itemsize + made_dense + tables_and_work + 2**20

    def sparse_cost(self, nonzeros: float) -> float:
        each = 0.07 if self.d <= 2**13 else 0.2 if self.d <= WIDEST_IN_LANES else 15
        return self.d * self._rounds * each + nonzeros

    def _strip_height(self) -> int:
        return max(_STRIP_VALUES // (16 * self.d), 1) * 16 if self.d <= WIDEST_IN_LANES else 1

    def _project(self, rows: Dense, dtype: np.dtype[Any], out: Dense | None = None) -> Dense:
        return self._rotate(rows, self._kept(), np.empty((len(rows), self.k), dtype) if out is None else out)

    def _rotate(self, rows: Dense, kept: Dense, out: Dense, backwards: bool = False) -> Dense:
        dtype = require_arithmetic(out.dtype)
        variant = {"size": self._group, "backwards": backwards, "dtype": dtype}
        if self.d > WIDEST_IN_LANES:
            with np.errstate(all="ignore"):
                work = rows.astype(dtype, order="C")
                for table in map(self._round, range(self._rounds)[:: -1 if backwards else 1]):
                    for row in work:
                        mix(table, len(table), row, 0, 0, lanes=1, **variant)
                np.multiply(work[:, kept], dtype.type(self._scale), out=out)
            return out
        table = cached_table((Stream.ROTATION_SIGNS, self.d, self.seed), self._all_rounds)
        with borrowed((self.d, vector_lanes(dtype)), dtype) as work:
            rotate_rows(
                mix.address(lanes=work.shape[1], **variant), table, len(table), rows, len(rows), self.d,
                rows.strides[0], work, kept, len(kept), self._scale, out, source=rows.dtype, dtype=dtype,
            )  # fmt: skip
        return out

    def _all_rounds(self) -> Dense:
        table = np.empty((self._rounds, -(-self.d // self._group), self._group + 1), np.uint32)
        for number in range(self._rounds):
            table[number] = self._round(number)
        return table.reshape(-1, self._group + 1)

    def _round(self, number: int) -> Dense:
        order, size = self._order(number + 1), self._group
        table = np.empty((-(-self.d // size), size + 1), np.uint32)
        # The last group reaches back into the one before it, so that no column is left out and none is padded.
        table[:-1, :size], table[-1, :size] = order[: (len(table) - 1) * size].reshape(-1, size), order[-size:]
        table[:, size] = random_words(self.seed, Stream.ROTATION_SIGNS, number + 1, 1, len(table))[0]
        return table

    def _kept(self) -> Dense:
        key = Stream.ROTATION_ORDER, self.d, self.k, self.seed
        return cached_table(key, lambda: self._order(0)[: self.k].copy())

    def _order(self, row: int) -> Dense:
        """The columns in the order of their random words. Sorting word and column as one number is the fastest way."""
        keys: Dense = random_words(self.seed, Stream.ROTATION_ORDER, row, 1, self.d)[0].astype(np.uint64)
        keys <<= 32
        keys |= np.arange(self.d, dtype=np.uint32)
        keys.sort()
        return keys.astype(np.uint32)
