"""Sets of rows, which may be too wide to have in memory at once."""

import hashlib
from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import Any, Protocol

import numpy as np
import scipy.sparse

from daskjl.arrays import Block, Dense

SEGMENT = 1024
"""Squares are summed in segments of this many columns, so cutting rows at its multiples changes no bit."""

_CSR_PARTS = "data", "indices", "indptr", "shape"


class Rows(Protocol):
    count: int
    columns: int

    width: int
    """The most columns to ask for at once: all of them, as always for sparse rows, or a multiple of SEGMENT."""

    def block(self, columns: range) -> Block: ...

    def take(self, positions: Dense | slice) -> "Rows":
        """Some of the rows, in ascending order."""


class HeldRows:
    """Rows in memory."""

    def __init__(self, values: Block) -> None:
        self.values = values
        self.count, self.columns = values.shape
        self.width = self.columns

    def block(self, columns: range) -> Block:
        return self.values if len(columns) == self.columns else self.values[:, columns.start : columns.stop]

    def take(self, positions: Dense | slice) -> "HeldRows":
        is_all = isinstance(positions, slice) and len(range(self.count)[positions]) == self.count
        return self if is_all else HeldRows(self.values[positions])


class Points:
    """The same rows in the source and in the target, with their row numbers, which ascend."""

    def __init__(self, rows: Dense, source: Rows, target: Rows) -> None:
        self.rows, self.source, self.target = rows, source, target

    @classmethod
    def held(cls, rows: Dense, source: Block, target: Block) -> "Points":
        return cls(rows, HeldRows(source), HeldRows(target))

    @classmethod
    def joined(cls, parts: list["Points"], wanted: Dense | None = None) -> "Points":
        """Of parts that share no row, and are in memory if there are several; or only the `wanted` rows of them."""
        if len(parts) == 1:
            return parts[0] if wanted is None else parts[0].among(wanted)
        rows = np.concatenate([part.rows for part in parts])
        order = np.argsort(rows)
        order = order if wanted is None else order[np.isin(rows[order], wanted)]
        source, target = (_stacked(blocks, order) for blocks in zip(*(part.blocks for part in parts), strict=True))
        return cls.held(rows[order], source, target)

    @classmethod
    def from_arrays(cls, arrays: dict[str, Dense]) -> "Points":
        def block(name: str) -> Block:
            if name in arrays:
                return arrays[name]
            data, indices, starts, shape = (arrays[f"{name}_{part}"] for part in _CSR_PARTS)
            return scipy.sparse.csr_array((data, indices, starts), tuple(shape))

        return cls.held(arrays["rows"], block("source"), block("target"))

    def to_arrays(self) -> dict[str, Dense]:
        arrays = {"rows": self.rows}
        for name, block in zip(("source", "target"), self.blocks, strict=True):
            is_dense = isinstance(block, np.ndarray)
            arrays |= {name: block} if is_dense else {f"{name}_{part}": getattr(block, part) for part in _CSR_PARTS}  # type: ignore[dict-item]
        return arrays

    def __len__(self) -> int:
        return len(self.rows)

    def __sizeof__(self) -> int:
        """Dask counts this for the points that it holds."""
        return self.nbytes

    @property
    def nbytes(self) -> int:
        return self.rows.nbytes + sum(map(_nbytes, self.blocks))

    @property
    def is_held(self) -> bool:
        return len(self.blocks) == 2

    @property
    def spaces(self) -> tuple[Rows, Rows]:
        return self.source, self.target

    @property
    def blocks(self) -> list[Block]:
        """The values that are in memory: of both arrays, unless the rows are too wide."""
        return [rows.values for rows in self.spaces if isinstance(rows, HeldRows)]

    def target_lengths(self, positions: Dense) -> Dense:
        """Squared. Usually only a few rows are asked for, and then the others are not looked at."""
        if 16 * len(positions) > len(self):
            return self._all_target_lengths[positions]
        distinct, places = np.unique(positions, return_inverse=True)
        return squared_lengths(self.target.take(distinct))[places]

    @cached_property
    def _all_target_lengths(self) -> Dense:
        return squared_lengths(self.target)

    @cached_property
    def digests(self) -> Dense:
        """Two words for each row, from its values in both arrays."""
        digests = [hashlib.sha256() for _ in range(len(self))]
        for block in (block for rows in self.spaces for block, _ in side_by_side(rows, rows)):
            if isinstance(block, np.ndarray):
                for digest, line in zip(digests, np.ascontiguousarray(block), strict=True):
                    digest.update(line)
                continue
            for digest, (start, stop) in zip(digests, pairwise(block.indptr), strict=True):
                digest.update(np.append(stop - start, block.indices[start:stop]).astype(np.int64).data)
                digest.update(block.data[start:stop].astype(np.float64).data)
        return np.frombuffer(b"".join(digest.digest()[:16] for digest in digests), np.uint64).reshape(-1, 2)

    def take(self, positions: Dense | slice) -> "Points":
        if len(rows := self.rows[positions]) == len(self.rows):
            return self
        return Points(rows, self.source.take(positions), self.target.take(positions))

    def copy_of(self, positions: Dense) -> "Points":
        """Like `take`, but it never shares memory with these points."""
        return Points(self.rows[positions], self.source.take(positions), self.target.take(positions))

    def among(self, rows: Dense | range) -> "Points":
        """Those whose numbers are in `rows`."""
        if isinstance(rows, range):
            return self.take(slice(*np.searchsorted(self.rows, [rows.start, rows.stop])))
        return self.take(np.flatnonzero(np.isin(self.rows, rows)))


def _stacked(blocks: tuple[Any, ...], order: Dense) -> Block:
    """`vstack(blocks)[order]`, for which dense values are copied only once."""
    if not isinstance(blocks[0], np.ndarray):
        return scipy.sparse.csr_array(scipy.sparse.vstack(blocks, format="csr")[order])
    stacked, starts = np.empty((len(order), blocks[0].shape[1]), blocks[0].dtype), np.cumsum([0, *map(len, blocks)])
    owners = np.searchsorted(starts, order, side="right") - 1
    for run in map(range, *_runs(owners)):
        block, positions = blocks[owners[run.start]], order[run.start : run.stop] - starts[owners[run.start]]
        np.take(block, positions, axis=0, out=stacked[run.start : run.stop], mode="clip")
    return stacked


def _runs(values: Dense) -> tuple[list[int], list[int]]:
    """Where each run of equal values starts, and where it stops."""
    starts = np.flatnonzero(np.diff(values, prepend=-1)).tolist()
    return starts, [*starts[1:], len(values)]


def _nbytes(block: Block) -> int:
    return block.nbytes if isinstance(block, np.ndarray) else block.data.nbytes + block.indices.nbytes


def spans(length: int, step: int) -> Iterator[range]:
    return (range(start, min(start + step, length)) for start in range(0, length, step))


def even_height(rows: int, most: int) -> int:
    """The height of the fewest equal parts that have at most `most` rows."""
    return -(-rows // -(-rows // most))


def side_by_side(left: Rows, right: Rows) -> Iterator[tuple[Block, Block]]:
    """The same columns of both, from left to right."""
    for columns in spans(left.columns, min(left.width, right.width)):
        block = left.block(columns)
        yield block, block if right is left else right.block(columns)


def squared_lengths(rows: Rows) -> Dense:
    lengths = np.zeros(rows.count)
    for block, _ in side_by_side(rows, rows):
        if not isinstance(block, np.ndarray):
            owners = np.repeat(np.arange(rows.count), np.diff(block.indptr))
            lengths += np.bincount(owners, np.square(block.data, dtype=np.float64), rows.count)
            continue
        for columns in spans(block.shape[1], SEGMENT):
            segment = np.ascontiguousarray(block[:, columns.start : columns.stop], np.float64)
            lengths += np.einsum("ij,ij->i", segment, segment)
    return lengths


def ranges_to_indices(starts: Dense, counts: Dense) -> Dense:
    """`range(start, start + count)` for each start and count, joined."""
    indices: Dense = np.arange(counts.sum()) + np.repeat(starts - (np.cumsum(counts) - counts), counts)
    return indices
