"""The block subsampled randomized Hadamard transform, in two rounds (after Balabanov et al., arXiv 2210.11295)."""

import math
from typing import Any

import numpy as np

from daskjl.arrays import Dense, Sparse
from daskjl.jit.code import Code
from daskjl.jit.compiler import Kernel, cpu
from daskjl.jit.values import Pointer, Value
from daskjl.transforms import srht_lanes
from daskjl.transforms.base import SEGMENT, Accumulator, BlockAccumulator, Transform, stage_width
from daskjl.transforms.buffers import borrow, borrowed, cached_table, give_back
from daskjl.transforms.kernels import hadamard
from daskjl.transforms.kernels.copying import csr_parts, reads_in_place, vector_lanes
from daskjl.transforms.kernels.hadamard import SIGN_SETS
from daskjl.transforms.kernels.philox import Stream, fill_words, random_words, signs_of


class Srht(Transform):
    """Cut a row into blocks, map each by S3 H S2 H S1 with signs of its own, add them, and keep k of the sums."""

    efficient_rows = 1

    def __init__(self, d: int, k: int, seed: int) -> None:
        super().__init__(d, k, seed)
        self.block = max(hadamard.MIN_SIZE, 1 << (k - 1).bit_length())
        self.segment = max(SEGMENT, self.block)
        self.scale = 1 / math.sqrt(self.block * k)
        self.sign_words = SIGN_SETS * self.block // 32

    def accumulator(self, rows: int, dtype: np.dtype[Any], first_column: int = 0) -> Accumulator:
        return _SrhtAccumulator(self, rows, dtype, first_column)

    def apply_dense(self, rows: Dense, dtype: np.dtype[Any]) -> Dense:
        if self.d <= self.segment and reads_in_place(rows):  # Then the work space is that of one row.
            return self._apply_strip(rows, dtype)
        return super().apply_dense(rows, dtype)

    def apply_sparse(self, rows: Sparse, dtype: np.dtype[Any]) -> Dense:
        dtype = np.dtype(dtype)
        starts, columns, values = csr_parts(rows, dtype)
        out = np.empty((rows.shape[0], self.k), dtype)
        if self._suits_lanes(np.diff(starts)):
            with borrowed((srht_lanes.work_bytes(self.block),), np.uint8) as work:
                work[:] = 0
                srht_lanes.project_in_lanes(
                    self.seed, self.d, len(out), starts, columns, values, work, self.sample(), self.k, self.scale,
                    out, size=self.block, index=columns.dtype, dtype=dtype,
                )  # fmt: skip
            return out
        with (
            borrowed((4 * self.sign_words + hadamard.SIGN_PADDING,), np.uint8) as signs,
            borrowed((2, self.block), dtype) as work,
        ):
            project_sparse(
                *self.block_kernels(dtype, dtype), self.block, self.seed, len(out), starts, columns, values,
                signs, work, self.sample(), self.k, self.scale, out, index=columns.dtype, dtype=dtype,
            )  # fmt: skip
        return out

    def matrix(self, start: int, stop: int) -> Dense:
        out, sample = np.empty((stop - start, self.k)), self.sample()
        for first in range(start - start % self.block, stop, self.block):
            before, between, after = signs_of(self._sign_words_of(first)).reshape(SIGN_SETS, self.block)
            # Entry (i, j) of H S H is entry i xor j of the transform of S's diagonal.
            spectrum = _hadamard(between.astype(np.float64)) * self.scale
            inside = np.arange(max(start, first), min(stop, first + self.block)) - first
            slab = out[max(first - start, 0) :][: len(inside)]
            np.multiply(spectrum[inside[:, None] ^ sample], before[inside, None] * after[sample], out=slab)
        return out

    def apply_transposed(self, projected: Dense) -> Dense:
        rows, size, double = len(projected), self.block, np.dtype(np.float64)
        spread, out = np.zeros((rows, size)), np.empty((rows, self.d + -self.d % size))
        spread[:, self.sample()] = projected * self.scale
        with borrowed((2, size), double) as work:
            for first in range(0, self.d, size):
                # H is symmetric, so the transpose is the same map with its signs in reverse order.
                words = self._sign_words_of(first).reshape(SIGN_SETS, -1)[::-1]
                signs = np.append(words, np.zeros(hadamard.SIGN_PADDING, np.uint32))
                project_dense(
                    *self.block_kernels(double, double), size, spread, rows, size, 8 * size, 8, signs, work,
                    out[:, first:], out.shape[1], True, 0, 0, 0, 0, dtype=double,
                )  # fmt: skip
        return out[:, : self.d]

    def memory(self, rows: int, dtype: np.dtype[Any]) -> int:
        results = self.k * (1 if self.d <= self.segment else 2)
        per_row = self.block + stage_width(rows, self.block, self.d) + results
        return rows * per_row * np.dtype(dtype).itemsize + 32 * self.block + self.segment

    def sparse_cost(self, nonzeros: float) -> float:
        visited = float(self._share_visited(nonzeros)) * math.ceil(self.d / self.block)
        return visited * self.block * math.log2(self.block) * 0.06 + nonzeros + self.k

    def sample(self) -> Dense:
        """The positions kept, in order: those with the k smallest random keys. Kernels find a bit mask after them."""

        def build() -> Dense:
            keys = random_words(self.seed, Stream.SRHT_SAMPLE, 0, 1, 2 * self.block)[0].view(np.uint64)
            is_kept = np.zeros(self.block, bool)
            is_kept[np.argsort(keys, kind="stable")[: self.k]] = True
            marks = np.packbits(is_kept, bitorder="little").view(np.int32)
            return np.concatenate([np.flatnonzero(is_kept), marks], dtype=np.int32)

        return cached_table((Stream.SRHT_SAMPLE, self.k, self.seed), build)[: self.k]

    def block_kernels(self, source: np.dtype[Any], dtype: np.dtype[Any]) -> tuple[int, int]:
        return (
            hadamard.add_two_rounds.address(size=self.block, dtype=dtype),
            hadamard.open_round.address(source=source, dtype=dtype),
        )

    def _share_visited(self, nonzeros: Any) -> Any:
        """The share of a row's blocks that hold an entry, if its entries lie at random."""
        return -np.expm1(-nonzeros / math.ceil(self.d / self.block))

    def _suits_lanes(self, lengths: Dense) -> bool:
        """Lanes are faster for each block, but take rows by the vector, and skip only blocks that all of them miss."""
        is_full = self._share_visited(lengths).sum() > 0.8 * (len(lengths) + -len(lengths) % 16)
        return bool(is_full) and self.block <= srht_lanes.LARGEST_BLOCK

    def _sign_words_of(self, column: int) -> Dense:
        return random_words(self.seed, Stream.SRHT_SIGNS, column // self.block, 1, self.sign_words)


class _SrhtAccumulator(BlockAccumulator):
    def __init__(self, srht: Srht, rows: int, dtype: np.dtype[Any], first_column: int) -> None:
        super().__init__(srht, srht.block, rows, dtype, first_column)
        self._srht = srht

    def _reads_in_place(self, piece: Dense) -> bool:
        return reads_in_place(piece)

    def _consume(self, blocks: Dense, column: int, is_first: bool, is_last: bool) -> Dense | None:
        srht, size, dtype = self._srht, self._block, self._dtype
        rows, columns = blocks.shape
        # Rows that begin and end here take turns with one total, which stays in cache.
        total_stride = 0 if is_first and is_last else size
        if is_first:
            self._totals = borrow((rows if total_stride else 1, size), dtype)
        out = None
        if is_last:
            out, self.spare = np.empty((rows, srht.k), dtype) if self.spare is None else self.spare, None
        count = -(-columns // size)
        work_bytes = size * (dtype.itemsize + blocks.itemsize)
        with borrowed((work_bytes + 4 * count * srht.sign_words + hadamard.SIGN_PADDING,), np.uint8) as work:
            signs = work[work_bytes:]
            fill_words(srht.seed, Stream.SRHT_SIGNS, column // size, count, 0, srht.sign_words, signs)
            project_dense(
                *srht.block_kernels(blocks.dtype, dtype), size, blocks, rows, columns, blocks.strides[0],
                blocks.itemsize, signs, work, self._totals, total_stride, is_first,
                srht.sample(), srht.k, srht.scale, 0 if out is None else out, dtype=dtype,
            )  # fmt: skip
        if is_last:
            give_back(self._totals)
            del self._totals
        return out


def _hadamard(values: Dense) -> Dense:
    for _ in range(len(values).bit_length() - 1):
        values = np.concatenate([values[::2] + values[1::2], values[::2] - values[1::2]])
    return values


@Kernel
def project_dense(
    code: Code,
    two_rounds: Value,
    opening: Value,
    size: Value,
    values: Value,
    rows: Value,
    columns: Value,
    row_bytes: Value,
    itemsize: Value,
    signs: Value,
    work: Value,
    totals: Value,
    total_stride: Value,
    is_first: Value,
    sample: Value,
    k: Value,
    scale: Value,
    out: Value,
    *,
    dtype: np.dtype[Any],
) -> None:
    """Add the blocks of each row to its total, cleared first if `is_first`, and sample it into `out` if there is one.

    `work` holds `size` numbers, then `size` values of any type.
    """
    block_bytes, width = size * itemsize, columns * itemsize
    padded = (work.pointer(dtype) + size).view(np.uint8)
    for row in code.range(0, rows):
        start, total = values + row * row_bytes, totals.pointer(dtype) + row * total_stride
        with code.when(is_first.differs(0)):
            code.clear(total, size)
        block_signs = code.variable(signs)
        for at in code.range(0, width, block_bytes):
            block, left = code.variable(start + at), width - at
            with code.when(left < block_bytes):
                code.clear(padded + (left & -64), block_bytes - (left & -64))
                for byte, lanes in code.spans(left, 64):
                    padded[byte] = block.value.pointer(np.uint8).load(byte, lanes)
                block.value = padded.address()
            # A total starts at +0 and so is never -0: adding zeros of either sign would not change a bit of it.
            with code.when(_has_set_bit(code, block.value.pointer(np.uint64), block_bytes >> 3)):
                upcoming = (left > block_bytes).choose(start + at + block_bytes, start + row_bytes)
                code.call(two_rounds, opening, block.value, block_signs.value, work, total, upcoming, itemsize)
            block_signs.value += (size >> 3) * SIGN_SETS
        with code.when(out.differs(0)):
            _sample(code, total, size, sample, k, scale, out.pointer(dtype) + row * k)


@Kernel
def project_sparse(
    code: Code,
    two_rounds: Value,
    opening: Value,
    size: Value,
    seed: Value,
    rows: Value,
    row_starts: Value,
    columns: Value,
    values: Value,
    signs: Value,
    work: Value,
    sample: Value,
    k: Value,
    scale: Value,
    out: Value,
    *,
    index: np.dtype[Any],
    dtype: np.dtype[Any],
) -> None:
    """Project CSR rows, visiting only the blocks that hold an entry. `work` holds 2 * `size` numbers."""
    block, starts = work.pointer(dtype), row_starts.pointer(index)
    total = block + size

    def column_of(entry: Value) -> Value:
        return columns.pointer(index)[entry].to(np.int64)

    for row in code.range(0, rows):
        code.clear(total, size)
        entry, stop = code.variable(starts[row].to(np.int64)), starts[row + 1].to(np.int64)
        with code.repeat_while(lambda: entry.value < stop):  # noqa: B023
            first = column_of(entry.value) & (code.constant(0) - size)
            code.clear(block, size)
            with code.repeat_while(
                lambda: (entry.value < stop) & (column_of(entry.value.at_most(stop - 1)) < first + size)  # noqa: B023
            ):
                block[column_of(entry.value) & (size - 1)] = values.pointer(dtype)[entry.value]
                entry.value += 1
            code.call(
                fill_words.address(), seed, Stream.SRHT_SIGNS, first // size, 1, 0, (size >> 5) * SIGN_SETS, signs
            )
            code.call(two_rounds, opening, block, signs, block, total, block, 0)
        _sample(code, total, size, sample, k, scale, out.pointer(dtype) + row * k)


def _has_set_bit(code: Code, words: Pointer, count: Value) -> Value:
    at = code.variable(0)
    with code.repeat_while(lambda: (at.value < count) & _all_clear(words + at.value.at_most(count - 32))):
        at.value += 32
    return at.value < count


def _all_clear(words: Pointer) -> Value:
    merged = words.load(0, 8) | words.load(8, 8) | words.load(16, 8) | words.load(24, 8)
    return merged.differs(0).view(np.uint8).equals(0)


def _sample(code: Code, total: Pointer, size: Value, sample: Value, k: Value, scale: Value, out: Pointer) -> None:
    """Copy the kept positions of `total` to `out`, overwriting `total`. `sample` is as `Srht.sample` stores it."""
    factor, positions = scale.view(np.float64).to(out.dtype), sample.pointer(np.uint32)
    if not cpu().wide:
        for column, lanes in code.spans(k, 4):
            for lane in range(lanes):
                out[column + lane] = total[(positions + column)[lane].to(np.int64)] * factor
        return
    lanes, filled = vector_lanes(out.dtype), code.variable(0)
    for at in code.range(0, size, lanes):
        vector, marks = total.load(at, lanes), ((positions + k).view(np.uint8) + (at >> 3)).view(f"u{lanes // 8}")[0]
        compress = f"x86.avx512.mask.compress.v{lanes}f{8 * out.dtype.itemsize}"
        total[filled.value] = vector.native(compress, vector, marks.view(bool))
        filled.value += marks.native(f"ctpop.i{lanes}").to(np.int64)
    for at, lanes in code.spans(k, 16):
        out[at] = total.load(at, lanes) * factor
