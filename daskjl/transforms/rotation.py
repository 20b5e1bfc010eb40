"""A fast orthogonal transform for any width: rounds of random groups of 16 columns, each signed and mixed by Hadamard.

A round shrinks a row's distance from the fourth moment of a uniformly random direction 16 times, hence their number.
Fewer than 16 columns go in pairs, at random angles: Hadamard matrices of 2 or 4 generate only finite groups.

In the kernels each lane of a vector follows one row, so permuting the columns costs only a look-up of their addresses.
Their table has a line for each group: the positions that it mixes, then a word whose low bits are their signs.
"""

import math
from typing import Any

import numpy as np

from daskjl.arrays import Dense, Sparse
from daskjl.errors import InputError
from daskjl.jit.code import Code
from daskjl.jit.compiler import Kernel
from daskjl.jit.values import Pointer, Value
from daskjl.transforms.base import Accumulator, Transform, WholeRows, stage_width
from daskjl.transforms.buffers import borrowed, cached_table
from daskjl.transforms.kernels.copying import load_as, reads_in_place, transposed, vector_lanes
from daskjl.transforms.kernels.hadamard import stage
from daskjl.transforms.kernels.philox import Stream, random_words
from daskjl.transforms.precision import require_arithmetic

MAX_D = 2**30

WIDEST_IN_LANES = 2**20
"""Wider rows are mixed one by one, and each round's table is made when its turn comes. The bits are the same."""

_STRIP_VALUES = 2**17

GROUP = 16

_PREFETCHES = 4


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


@Kernel
def rotate_rows(
    code: Code,
    mixing: Value,
    table: Value,
    groups: Value,
    values: Value,
    rows: Value,
    d: Value,
    row_bytes: Value,
    work: Value,
    kept: Value,
    k: Value,
    scale: Value,
    out: Value,
    *,
    source: np.dtype[Any],
    dtype: np.dtype[Any],
) -> None:
    """out = the columns `kept` of the mixed rows, scaled. `work` holds `d` vectors; spare lanes repeat a row."""
    lanes, columns, factor = vector_lanes(dtype), work.pointer(dtype), scale.view(np.float64).to(dtype)
    for top in code.range(0, rows, lanes):
        own = [(top + lane).at_most(rows - 1) for lane in range(lanes)]
        starts = [values + row * row_bytes for row in own]
        for at, count in code.spans(d, lanes):
            tile = [load_as(start, at, count, source, dtype) for start in starts]
            for offset, vector in enumerate(transposed(tile) if count > 1 else tile):
                columns[at * lanes + offset * count] = vector
        step = (row_bytes * lanes // (groups * _PREFETCHES) + 1).at_most(64)
        code.call(mixing, table, groups, work, starts[-1] + row_bytes, step)
        targets = [out.pointer(dtype) + row * k for row in own]
        for at, count in code.spans(k, lanes):
            positions = [(kept.pointer(np.uint32) + at)[offset].to(np.int64) for offset in range(count)]
            tile = [columns.load(position * lanes, lanes) * factor for position in positions]
            tile = transposed(tile) if count > 1 else [tile[0].part(lane, 1) for lane in range(lanes)]
            for target, vector in zip(targets, tile, strict=True):
                target[at] = vector


@Kernel
def mix(
    code: Code,
    table: Value,
    groups: Value,
    work: Value,
    upcoming: Value,
    step: Value,
    *,
    size: int,
    lanes: int,
    backwards: bool,
    dtype: np.dtype[Any],
) -> None:
    """Mix the groups of `size` vectors in turn, in place, or undo that. Meanwhile prefetch from `upcoming` on."""
    weight, factors = 0.25 if size == GROUP else 1, code.local(64, dtype)
    # Each set of four signs has its factors in a row.
    factors[0] = code.constant(
        [-weight if bits >> bit & 1 else weight for bits in range(16) for bit in range(4)], dtype
    )

    def signed(vectors: list[Value], word: Value) -> list[Value]:
        rows = [factors + (word >> first & 15) * 4 for first in range(0, size, 4)]
        return [vector * rows[at // 4][at % 4] for at, vector in enumerate(vectors)]

    for group in code.range(0, groups):
        for turn in range(_PREFETCHES):
            (upcoming + (group * _PREFETCHES + turn) * step).pointer(np.uint8).prefetch()
        line = table.pointer(np.uint32) + (groups - 1 - group if backwards else group) * (size + 1)
        places: list[Pointer] = [work.pointer(dtype) + line[at].to(np.int64) * lanes for at in range(size)]
        vectors, word = [place.load(0, lanes) for place in places], line[size].to(np.int64)
        vectors = signed(_block(vectors, word), word) if backwards else _block(signed(vectors, word), word)
        for place, vector in zip(places, vectors, strict=True):
            place[0] = vector


def _block(vectors: list[Value], word: Value) -> list[Value]:
    """Times a symmetric matrix: Hadamard's of 16, or for a pair the reflection that the word's high bits choose."""
    if len(vectors) == 2:
        (first, second), slope = vectors, (word >> 8).to(np.float64) * 2.0**-24
        square = slope * slope
        cosine, sine = ((part / (square + 1)).to(first.dtype) for part in (-square + 1, slope + slope))
        return [first * cosine + second * sine, first * sine - second * cosine]
    for step in (1, 2, 4, 8) if len(vectors) == GROUP else ():
        vectors = stage(vectors, step)
    return vectors
