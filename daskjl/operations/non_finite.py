"""Values that the arithmetic cannot take: NaN, infinity, and integers too long for float64."""

from typing import get_args

import numpy as np

from daskjl.arrays import Block, Dense
from daskjl.choices import NonFinite
from daskjl.errors import InputError
from daskjl.sources.source import Source
from daskjl.spelling import option

POLICIES = get_args(NonFinite)

_EXACT_IN_FLOAT64 = 2**53


class NonFiniteError(InputError):
    row: int
    column: int


def first_non_finite(block: Block) -> tuple[int, int] | None:
    """Row and column within the block."""
    finite = _finite_unless_all(block)
    return None if finite is None else _position(block, int(finite.argmin()))


def first_inexact(block: Block) -> tuple[int, int] | None:
    """Row and column of a 64-bit integer that float64 would round."""
    values = block if isinstance(block, np.ndarray) else block.data
    if values.dtype.kind not in "iu" or values.itemsize < 8:
        return None
    if max(int(values.max(initial=0)), -int(values.min(initial=0))) <= _EXACT_IN_FLOAT64:
        return None
    # Without its trailing zero bits, a number that float64 holds has at most 53.
    size = np.abs(values).astype(np.uint64)
    inexact = size // np.maximum(size & -size, 1) > _EXACT_IN_FLOAT64
    return _position(block, int(inexact.argmax())) if inexact.any() else None


def _position(block: Block, position: int) -> tuple[int, int]:
    """Row and column of a stored value."""
    if isinstance(block, np.ndarray):
        return divmod(position, int(block.shape[1]))
    return int(np.searchsorted(block.indptr, position, side="right")) - 1, int(block.indices[position])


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


def non_finite_error(source: Source, row: int, column: int) -> NonFiniteError:
    sentences = (
        f"{source.name} holds NaN or infinity at row {row}, column {column}.",
        source.non_finite_hint(),
        f"Use {option('non_finite', 'zero')} to count such values as 0,",
        f"or {option('non_finite', 'skip')} to leave their rows out.",
    )
    error = NonFiniteError(" ".join(filter(None, sentences)))
    error.row, error.column = row, column
    return error


def _finite_unless_all(block: Block) -> Dense | None:
    """Which stored values are finite; None if all are, which the extremes tell without a mask in fresh memory."""
    values = block if isinstance(block, np.ndarray) else block.data
    if values.dtype.kind != "f":
        return None
    # NumPy compares float16 one value at a time.
    if values.itemsize > 2 and np.isfinite([values.min(initial=0), values.max(initial=0)]).all():
        return None
    finite: Dense = np.isfinite(values)
    return None if finite.all() else finite
