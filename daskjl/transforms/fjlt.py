"""The fast Johnson-Lindenstrauss transform of Ailon and Chazelle (2006), with ±1 entries as in Matoušek (2008)."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from daskjl.arrays import Dense, Sparse
from daskjl.errors import InputError
from daskjl.jit.code import Code
from daskjl.jit.compiler import Kernel
from daskjl.jit.values import Value
from daskjl.transforms.base import Accumulator, Transform, WholeRows
from daskjl.transforms.buffers import borrowed, cached_table
from daskjl.transforms.kernels import hadamard
from daskjl.transforms.kernels.copying import csr_parts
from daskjl.transforms.kernels.philox import Stream, random_words, signs_of

MAX_D = 2**30
TERMS = 32
"""Entries in each column of the sparse matrix."""

_BATCH_VALUES = 2**16


class Fjlt(Transform):
    """Signs, one Hadamard transform of the whole row, and for each output a signed sum of `TERMS` random positions."""

    efficient_rows = 1

    def __init__(self, d: int, k: int, seed: int) -> None:
        super().__init__(d, k, seed)
        if d > MAX_D:
            raise InputError(f"'fjlt' holds whole rows, so d is limited to {MAX_D}, not {d}. Use 'srht'.")
        self.segment = d
        self._size = max(hadamard.MIN_SIZE, 1 << (d - 1).bit_length())
        self._scale = 1 / math.sqrt(TERMS * k)

    def accumulator(self, rows: int, dtype: np.dtype[Any], first_column: int = 0) -> Accumulator:
        return WholeRows(self, self._project_dense, rows, dtype, first_column)

    def apply_sparse(self, rows: Sparse, dtype: np.dtype[Any]) -> Dense:
        starts, columns, values = csr_parts(rows, dtype)

        def load(work: Dense, top: int) -> None:
            ends = starts[top : top + len(work) + 1]
            entries = slice(ends[0], ends[-1])
            work[:] = 0
            work[np.repeat(np.arange(len(work)), np.diff(ends)), columns[entries]] = values[entries]

        return self._project(rows.shape[0], dtype, load)

    def matrix(self, start: int, stop: int) -> Dense:
        rows, sums = np.arange(start, stop, dtype=np.uint32), np.zeros((stop - start, self.k), np.int8)
        for slots in self._slots().T:
            sums += ((np.bitwise_count(rows[:, None] & (slots >> 1)) ^ slots.astype(np.uint8)) & 1).view(np.int8)
        first = start // 128 * 4
        signs = signs_of(random_words(self.seed, Stream.FJLT_SIGNS, 0, 1, -(-stop // 32) - first, first)[0])
        entries: Dense = (TERMS - 2 * sums) * signs[start - 32 * first :][: len(rows), None] * self._scale
        return entries

    def apply_transposed(self, projected: Dense) -> Dense:
        slots, double = self._slots(), np.dtype(np.float64)
        weights = np.where(slots & 1, -self._scale, self._scale)
        signs, no_signs = signs_of(self._signs())[: self.d], np.zeros_like(self._signs())
        opening = hadamard.open_round.address(source=double, dtype=double)
        out = np.empty((len(projected), self.d))
        for row, target in zip(projected, out, strict=True):
            work = np.bincount((slots >> 1).ravel(), (weights * row[:, None]).ravel(), self._size)
            hadamard.one_round(opening, work, no_signs, work, size=self._size, dtype=double)
            np.multiply(work[: self.d], signs, out=target)
        return out

    def memory(self, rows: int, dtype: np.dtype[Any]) -> int:
        values = rows * (self.d + self.k) + max(self._size, _BATCH_VALUES)
        return values * np.dtype(dtype).itemsize + self._size // 8 + 4 * TERMS * self.k + 2**20

    def sparse_cost(self, nonzeros: float) -> float:
        return self._size * math.log2(self._size) * 0.04 + 5 * nonzeros + 0.5 * TERMS * self.k

    def _project_dense(self, rows: Dense, dtype: np.dtype[Any]) -> Dense:
        def load(work: Dense, top: int) -> None:
            work[:, : self.d], work[:, self.d :] = rows[top : top + len(work)], 0

        with np.errstate(all="ignore"):
            return self._project(len(rows), dtype, load)

    def _project(self, rows: int, dtype: np.dtype[Any], load: Callable[[Dense, int], None]) -> Dense:
        """`load(work, top)` fills `work` with the rows from `top` on, padded with zeros."""
        out, batch = np.empty((rows, self.k), dtype), max(_BATCH_VALUES // self._size, 1)
        signs, slots = self._signs(), self._slots()
        transform = hadamard.one_round.address(size=self._size, dtype=out.dtype)
        opening = hadamard.open_round.address(source=out.dtype, dtype=out.dtype)
        with borrowed((batch, self._size), dtype) as work:
            for top in range(0, rows, batch):
                count = min(batch, rows - top)
                load(work[:count], top)
                _transform_and_sample(
                    transform, opening, work, count, self._size, signs, slots, self.k, self._scale, out[top:],
                    dtype=out.dtype,
                )  # fmt: skip
        return out

    def _signs(self) -> Dense:
        count = (self._size // 8 + hadamard.SIGN_PADDING) // 4
        key = Stream.FJLT_SIGNS, self._size, self.seed
        return cached_table(key, lambda: random_words(self.seed, Stream.FJLT_SIGNS, 0, 1, count))

    def _slots(self) -> Dense:
        """For each output and term, 2 * position + sign bit."""

        def build() -> Dense:
            words = random_words(self.seed, Stream.FJLT_SAMPLE, 0, self.k, TERMS)
            words &= 2 * self._size - 1
            return words

        return cached_table((Stream.FJLT_SAMPLE, self._size, self.k, self.seed), build)


@Kernel
def _transform_and_sample(
    code: Code,
    transform: Value,
    opening: Value,
    work: Value,
    rows: Value,
    size: Value,
    signs: Value,
    slots: Value,
    k: Value,
    scale: Value,
    out: Value,
    *,
    dtype: np.dtype[Any],
) -> None:
    factor, sign = scale.view(np.float64).to(dtype), code.local(2, dtype)
    sign[0] = code.constant([1, -1], dtype)
    for row in code.range(0, rows):
        values = work.pointer(dtype) + row * size
        code.call(transform, opening, values, signs, values)
        for column in code.range(0, k):
            own = slots.pointer(np.uint32) + column * TERMS
            chains = [code.zeros(1, dtype)] * 4
            for term in range(TERMS):
                slot = own[term].to(np.int64)
                chains[term % 4] = values[slot >> 1].multiply_add(sign[slot & 1], chains[term % 4])
            out.pointer(dtype)[row * k + column] = ((chains[0] + chains[1]) + (chains[2] + chains[3])) * factor
