"""What every matrix family provides, and the accumulators that fix its order of summation."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np

from daskjl.arrays import Dense, Sparse
from daskjl.transforms.buffers import borrow, give_back
from daskjl.transforms.kernels.copying import copy_rows, reads_in_place
from daskjl.transforms.precision import require_arithmetic

_STRIP_BYTES = 2**23

SEGMENT = 2**20

_STAGE_VALUES = 2**17


class Accumulator(ABC):
    """Projects a fixed set of dense rows whose columns arrive in pieces, from left to right."""

    spare: Dense | None = None
    """An earlier result of the same shape, which this one may overwrite: fresh memory is slow to touch."""

    @abstractmethod
    def add(self, piece: Dense) -> None:
        """Take the next columns, of any width and real type. `piece` is neither changed nor kept."""

    @abstractmethod
    def finish(self) -> Dense:
        """The rows x k projection of the columns added. Its bits do not depend on how they were cut."""


class Transform(ABC):
    """One d x k matrix. A NaN or infinity in a row always leaves one in that row's projection."""

    d: int
    k: int
    seed: int

    option_names: ClassVar[tuple[str, ...]] = ()
    """The method's own keywords, each kept in the attribute of that name."""

    segment: int
    """A dense row's projection is the sum, from left to right, of its projections over segments of this many columns.

    Different workers may therefore take different segments without changing a bit.
    """

    efficient_rows: int
    """How many rows an accumulator needs at once to outweigh the cost of regenerating the matrix."""

    def __init__(self, d: int, k: int, seed: int) -> None:
        """Check the method's own limits and options. Nothing is compiled or computed before it is needed."""
        self.d, self.k, self.seed = d, k, seed

    @property
    def options(self) -> Mapping[str, int]:
        return {name: getattr(self, name) for name in self.option_names}

    @abstractmethod
    def accumulator(self, rows: int, dtype: np.dtype[Any], first_column: int = 0) -> Accumulator:
        """Start at `first_column`, a multiple of `segment`, computing in `dtype`: float32 or float64."""

    @abstractmethod
    def apply_sparse(self, rows: Sparse, dtype: np.dtype[Any]) -> Dense:
        """Project whole rows whose indices are sorted and distinct."""

    @abstractmethod
    def matrix(self, start: int, stop: int) -> Dense:
        """Rows start:stop of the matrix, in float64."""

    @abstractmethod
    def memory(self, rows: int, dtype: np.dtype[Any]) -> int:
        """Peak bytes held while projecting that many rows: tables, work space and result, but not the input."""

    @abstractmethod
    def sparse_cost(self, nonzeros: float) -> float:
        """Roughly the nanoseconds that `apply_sparse` takes for a row with that many entries."""

    def apply_dense(self, rows: Dense, dtype: np.dtype[Any]) -> Dense:
        """Project whole rows, a strip at a time so that the work space stays small."""
        row_bytes = (self.memory(2**21, dtype) - self.memory(2**20, dtype)) // 2**20
        height = max(8 * self.efficient_rows, _STRIP_BYTES // row_bytes)
        if len(rows) <= height:
            return self._apply_strip(rows, dtype)
        out = np.empty((len(rows), self.k), dtype)
        for top in range(0, len(rows), height):
            out[top : top + height] = self._apply_strip(rows[top : top + height], dtype)
        return out

    def apply_transposed(self, projected: Dense) -> Dense:
        """projected @ matrix.T, in float64 and to rounding only."""
        out, height = np.empty((len(projected), self.d)), max(_STRIP_BYTES // (8 * self.k), 1)
        for start in range(0, self.d, height):
            out[:, start : start + height] = projected @ self.matrix(start, min(start + height, self.d)).T
        return out

    def _apply_strip(self, rows: Dense, dtype: np.dtype[Any]) -> Dense:
        accumulator = self.accumulator(len(rows), dtype)
        accumulator.add(rows)
        return accumulator.finish()


def stage_width(rows: int, block: int, d: int) -> int:
    """Whole blocks, and enough of them that a call to a kernel is worth its overhead."""
    return min(max(_STAGE_VALUES // (max(rows, 1) * block), 1) * block, d)


class BlockAccumulator(Accumulator):
    """Hands `_consume` runs of whole blocks: in place if it can read them so, else through a staging buffer."""

    def __init__(self, transform: Transform, block: int, rows: int, dtype: np.dtype[Any], first_column: int) -> None:
        if first_column % transform.segment or not 0 <= first_column < transform.d:
            raise ValueError(f"Column {first_column} does not start a segment of {transform.segment} columns.")
        self._d, self._k, self._segment, self._block = transform.d, transform.k, transform.segment, block
        self._rows, self._dtype = rows, require_arithmetic(dtype)
        self._column = first_column
        self._stage: Dense | None = None
        self._staged = 0
        self._result: Dense | None = None

    @abstractmethod
    def _consume(self, blocks: Dense, column: int, is_first: bool, is_last: bool) -> Dense | None:
        """Take the blocks from `column` on. With the last of a segment, which may be cut short, return its sum."""

    def _reads_in_place(self, piece: Dense) -> bool:
        return False

    def add(self, piece: Dense) -> None:
        rows, width = piece.shape
        if rows != self._rows or width > self._d - self._column - self._staged:
            raise ValueError(f"A piece of {rows} x {width} does not fit {self._rows} x {self._d}.")
        readable, at = self._reads_in_place(piece), 0
        while at < width:
            left, room = width - at, self._segment_stop() - self._column - self._staged
            in_place, to_boundary = readable and left >= min(self._block, room), -self._staged % self._block
            if in_place and not to_boundary:
                self._flush()
                taken = room if left >= room else left - left % self._block
                self._advance(piece[:, at : at + taken], is_last=taken == room)
            else:
                taken = self._copy_to_stage(piece[:, at : at + min(room, to_boundary if in_place else left)])
                if taken == room:
                    self._flush(is_last=True)
            at += taken

    def finish(self) -> Dense:
        if self._staged:
            self._flush(is_last=True)
        elif self._column < self._d and self._column % self._segment:
            self._advance(np.empty((self._rows, 0), self._dtype), is_last=True)
        if self._stage is not None:
            give_back(self._stage)
        self._stage, self._column = None, self._d
        return np.zeros((self._rows, self._k), self._dtype) if self._result is None else self._result

    def _segment_stop(self) -> int:
        return min(self._column - self._column % self._segment + self._segment, self._d)

    def _copy_to_stage(self, piece: Dense) -> int:
        if self._stage is None:
            self._stage = borrow((self._rows, stage_width(self._rows, self._block, self._d)), self._dtype)
        if self._staged == self._stage.shape[1]:
            self._flush()
        taken: int = min(piece.shape[1], self._stage.shape[1] - self._staged)
        copy_rows(self._stage[:, self._staged : self._staged + taken], piece[:, :taken])
        self._staged += taken
        return taken

    def _flush(self, is_last: bool = False) -> None:
        if self._stage is not None and self._staged:
            self._advance(self._stage[:, : self._staged], is_last)
            self._staged = 0

    def _advance(self, blocks: Dense, is_last: bool) -> None:
        share = self._consume(blocks, self._column, self._column % self._segment == 0, is_last)
        self._column += blocks.shape[1]
        if self._result is None:
            self._result = share
        elif share is not None:
            with np.errstate(all="ignore"):
                self._result += share


class WholeRows(BlockAccumulator):
    """For a transform whose one segment is the row. `project` gets rows that kernels can read as they lie."""

    def __init__(
        self,
        transform: Transform,
        project: Callable[[Dense, np.dtype[Any]], Dense],
        rows: int,
        dtype: np.dtype[Any],
        first_column: int,
    ) -> None:
        super().__init__(transform, transform.d, rows, dtype, first_column)
        self._project = project

    def _reads_in_place(self, piece: Dense) -> bool:
        return reads_in_place(piece)

    def _consume(self, blocks: Dense, column: int, is_first: bool, is_last: bool) -> Dense:
        missing = self._d - blocks.shape[1]
        return self._project(np.pad(blocks, ((0, 0), (0, missing))) if missing else blocks, self._dtype)
