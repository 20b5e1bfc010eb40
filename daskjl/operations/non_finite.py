"""NaN and infinity in a source: finding them, and counting them as zero."""

import numpy as np

from daskjl.arrays import Block, Dense
from daskjl.errors import InputError
from daskjl.sources.source import Source

POLICIES = ("error", "zero", "skip")


def first_non_finite(block: Block) -> tuple[int, int] | None:
    """Row and column within the block."""
    if (finite := _finite_unless_all(block)) is None:
        return None
    position = int(finite.argmin())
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


def non_finite_error(source: Source, row: int, column: int) -> InputError:
    sentences = (
        f"{source.name} holds NaN or infinity at row {row}, column {column}.",
        source.non_finite_hint(),
        "Use --non-finite zero to count such values as 0, or --non-finite skip to leave their rows out.",
    )
    return InputError(" ".join(filter(None, sentences)))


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
