"""All that happens to a row around the matrix, so that a query lands where the same row of the source did."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from daskjl.arrays import Block, Dense
from daskjl.errors import InputError, warn
from daskjl.sources.schema import Schema
from daskjl.sources.views import columns_in_order
from daskjl.transforms.base import Transform
from daskjl.transforms.inputs import is_sparse, sparse_rows
from daskjl.transforms.precision import arithmetic_dtype, rounded
from daskjl.transforms.preprocess import Preprocessor
from daskjl.transforms.screening import first_inexact, first_non_finite, zero_non_finite

_STRIP_BYTES = 2**21


@dataclass(frozen=True)
class TargetRules:
    """How a target's rows were read and stored. The defaults are those of a projection that belongs to no target."""

    non_finite: str = "error"
    dtype: str | None = None
    source_dtype: str | None = None
    row_dimension: str | None = None

    row_shape: tuple[int, ...] | None = None
    """The shape of one row before it was flattened, if the target records it."""

    column: str | None = None
    ids: str | None = None

    columns: str | None = None
    """What the columns mean, as `Schema.to_text` gives it."""

    @cached_property
    def schema(self) -> Schema | None:
        return None if self.columns is None else Schema.from_text(self.columns, "the target")

    def is_one_row(self, shape: tuple[Any, ...], d: int) -> bool:
        """Whether an array of this shape is a single row rather than many. Refuses one that is neither."""
        if len(shape) > 1 and self._fits(shape[1:], d):
            return False
        # Without a target, 20 x 20 values are more likely rows of the wrong width than one row of 400.
        if shape == (d,) or (self.dtype is not None and shape and self._fits(shape, d)):
            return True
        if len(shape) not in (1, 2):
            expected = f"shape {self.row_shape}" if self.row_shape else f"{d} values"
            raise InputError(f"Expected one row or an array of rows, each of {expected}, not shape {shape}.")
        hint = " Rows are points: transpose it." if shape[0] == d else ""
        raise InputError(f"The input has {shape[-1]} columns, but the projection takes {d}.{hint}")

    def _fits(self, shape: tuple[Any, ...], d: int) -> bool:
        is_known = len(shape) == 1 or self.row_shape in (None, shape) or (self.schema and self.schema.shape == shape)
        return math.prod(shape) == d and bool(is_known)


@dataclass(frozen=True)
class Mapper:
    """One call of `apply`. Blocks come with the row and column at which they start, for messages."""

    transform: Transform
    preprocessor: Preprocessor
    non_finite: str
    dtype: np.dtype[Any]

    may_round: bool
    """Whether the caller named a type, and so expects integers to be converted to it."""

    order: Dense | None = None
    """Where the projection's columns are in the given rows, unless they are in order."""

    @property
    def needs_whole_rows(self) -> bool:
        """If not, pieces may go through `check` and `clean` into an accumulator, and its result through `finish`."""
        return self.preprocessor.changes_values or self.dtype == np.float16 or self.order is not None

    def project(self, rows: Any, top: float = 0) -> Dense:
        """Whole rows, dense or in any sparse format."""
        self.check(rows, top)
        if is_sparse(rows):
            return self._project_strip(sparse_rows(rows, self.preprocessor.dtype), top)
        # Strips keep the copies small that steps, cleaning and rounding make.
        height = max(8 * self.transform.efficient_rows, _STRIP_BYTES // 4 // self.transform.d)
        if len(rows) <= height or not (self.needs_whole_rows or self.non_finite == "zero"):
            return self._project_strip(rows, top)
        out, room = (
            np.empty((len(rows), self.transform.k), self.dtype),
            np.empty(rows[:height].size, self.preprocessor.dtype),
        )
        for first in range(0, len(rows), height):
            out[first : first + height] = self._project_strip(rows[first : first + height], top + first, room)
        return out

    def _project_strip(self, rows: Any, top: float, room: Dense | None = None) -> Dense:
        names = _row_names(top, rows.shape[0])
        rows = rows if self.order is None else columns_in_order(rows, self.order)
        values = self.clean(self.preprocessor.apply(rows, names, room=room))
        apply = self.transform.apply_sparse if is_sparse(rows) else self.transform.apply_dense
        exact = apply(values, arithmetic_dtype(self.dtype))
        projected = rounded(exact, self.dtype)
        if self.dtype == np.float16 and (tiny := _underflow(exact)).any():
            warn(
                f"Row {names[int(tiny.argmax())]} of the input is so small that float16 loses its digits, or turns it "
                'into zeros. Use dtype="float32", or scale the rows up.'
            )
        if self.dtype == np.float16 and first_non_finite(projected):
            overflowed = ~np.isfinite(projected).all(axis=1) & (zero_non_finite(values)[1] == 0)
            if overflowed.any():
                raise InputError(
                    f"Row {names[int(overflowed.argmax())]} of the input is so large that its projection overflows "
                    'float16, which ends at 65,504. Use dtype="float32", or scale the rows down.'
                )
        return self.finish(projected)

    def check(self, block: Any, top: float, left: int = 0) -> None:
        if block.dtype.kind not in "iu" or block.dtype.itemsize < 8:
            return
        block = sparse_rows(block, block.dtype) if is_sparse(block) else block
        if (found := first_inexact(block)) is None:
            return
        row, column = found
        message = (
            f"The input holds {block[row, column]} at row {_row_names(top, row + 1)[row]}, column {left + column}, "
            "which float64 cannot tell from its neighbours. Subtract a common offset from such columns, which changes "
            "no distance; or convert them to float64, if the last digits do not matter."
        )
        if not self.may_round:
            raise InputError(message)
        warn(message)

    def clean(self, block: Block) -> Any:
        return zero_non_finite(block)[0] if self.non_finite == "zero" else block

    def finish(self, projected: Dense) -> Dense:
        if self.non_finite == "skip":
            projected[~np.isfinite(projected).all(axis=1)] = np.nan
        return projected


def _underflow(projected: Dense) -> Dense:
    """Which rows are not zero, but lie wholly below the smallest float16 that has all its digits."""
    largest = np.abs(projected).max(axis=1)
    return (largest > 0) & (largest < np.finfo(np.float16).smallest_normal)  # type: ignore[no-any-return]


def _row_names(top: float, count: int) -> Sequence[Any]:
    """`top` is NaN below rows that Dask cannot count."""
    return [f"{row} of a block" for row in range(count)] if math.isnan(top) else range(int(top), int(top) + count)
