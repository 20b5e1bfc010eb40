"""Values that the arithmetic cannot take as they are: NaN, infinity, and integers that float64 would round."""

import numpy as np

from daskjl.arrays import Block, Dense

_EXACT_IN_FLOAT64 = 2**53


def stored_values(block: Block) -> Dense:
    return block if isinstance(block, np.ndarray) else block.data


def first_marked(block: Block, marked: Dense) -> tuple[int, int] | None:
    """Row and column of the first of the stored values that is marked."""
    if not marked.any():
        return None
    position = int(marked.argmax())
    if isinstance(block, np.ndarray):
        return divmod(position, int(block.shape[1]))
    return int(np.searchsorted(block.indptr, position, side="right")) - 1, int(block.indices[position])


def first_non_finite(block: Block) -> tuple[int, int] | None:
    """Row and column within the block."""
    finite = _finite_unless_all(block)
    return None if finite is None else first_marked(block, ~finite)


def first_inexact(block: Block) -> tuple[int, int] | None:
    """Row and column of a 64-bit integer that float64 would round."""
    values = stored_values(block)
    if values.dtype.kind not in "iu" or values.itemsize < 8:
        return None
    if max(int(values.max(initial=0)), -int(values.min(initial=0))) <= _EXACT_IN_FLOAT64:
        return None
    # Without its trailing zero bits, a number that float64 holds has at most 53.
    size = np.abs(values).astype(np.uint64)
    return first_marked(block, size // np.maximum(size & -size, 1) > _EXACT_IN_FLOAT64)


def zero_non_finite(block: Block) -> tuple[Block, Dense]:
    """The block with zeros in their place, copied only if it had any, and how many each row had."""
    counts = np.zeros(block.shape[0], np.int64)
    if (finite := _finite_unless_all(block)) is None:
        return block, counts
    if isinstance(block, np.ndarray):
        return np.where(finite, block, 0), block.shape[1] - np.count_nonzero(finite, axis=1)
    clean = block.copy()
    clean.data[~finite] = 0
    rows = np.searchsorted(block.indptr, np.flatnonzero(~finite), side="right") - 1
    return clean, np.bincount(rows, minlength=len(counts))


def _finite_unless_all(block: Block) -> Dense | None:
    """Which stored values are finite; None if all are, which the extremes tell without a mask in fresh memory."""
    values = stored_values(block)
    if values.dtype.kind != "f":
        return None
    # NumPy compares float16 one value at a time.
    if values.itemsize > 2 and np.isfinite([values.min(initial=0), values.max(initial=0)]).all():
        return None
    finite: Dense = np.isfinite(values)
    return None if finite.all() else finite
