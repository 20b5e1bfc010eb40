"""The loops over rows and blocks of the block SRHT."""

from typing import Any

import numpy as np

from daskjl.jit.code import Code
from daskjl.jit.compiler import Kernel, cpu
from daskjl.jit.values import Pointer, Value
from daskjl.transforms.kernels.copying import vector_lanes
from daskjl.transforms.kernels.philox import Stream, fill_words

SIGN_SETS = 3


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
    """It spoils `total`. `sample` lists the k positions, and then marks them by a bit for each of `size`."""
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
