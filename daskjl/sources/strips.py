"""Strips that are tall enough, from blocks of rows that may not be."""

from typing import Any

import numpy as np

from daskjl.arrays import Dense
from daskjl.errors import InputError


class LowStrips:
    """Gathers low blocks, whose buffers are about to be reused, until they make a strip of `height` rows."""

    def __init__(self, height: int, width: int, dtype: np.dtype[Any]) -> None:
        self._shape, self._dtype = (height, width), dtype
        self._values: Dense | None = None
        self.rows = 0

    @property
    def lacking(self) -> int:
        """Rows that a strip that was begun still needs."""
        return self._shape[0] - self.rows if self.rows else 0

    def add(self, block: Dense, column: int = 0) -> None:
        """A block that is not as wide as the strip is followed by those to its right."""
        if self._values is None:
            self._values = np.empty(self._shape, self._dtype)
        self._values[self.rows : self.rows + len(block), column : column + block.shape[1]] = block
        if column + block.shape[1] == self._shape[1]:
            self.rows += len(block)

    def flush(self) -> Dense:
        assert self._values is not None
        strip, self.rows = self._values[: self.rows], 0
        return strip


def converted(values: Dense, dtype: np.dtype[Any], name: object) -> Dense:
    """To a type that NumPy promotes to. That is exact, but for 64-bit integers."""
    if values.dtype.kind in "iu" and values.itemsize == 8 and dtype.kind == "f" and values.size:
        large = values[(values > 2**53) | (values < -(2**53))].tolist()
        if (inexact := next((value for value in large if float(value) != value), None)) is not None:
            raise InputError(
                f"{name} holds the integer {inexact}, which would be rounded: nulls or other values beside it make "
                f"the source {dtype}. If these numbers name the rows, they do not belong in the matrix."
            )
    return values.astype(dtype, copy=False)


def usual_chunk_rows(heights: Dense) -> int:
    """`chunk_rows` for row groups or files of these heights, which need not be equal. The last is often short."""
    heights = heights[heights > 0]
    return int(np.sort(heights[:-1] if len(heights) > 1 else heights)[(len(heights) - 1) // 2])
