"""The engine that checks pairs for every mode. A mode only says which rows meet.

Nearly every pair is far from `eps` and far from the worst, and rough arithmetic is enough to prove that. So a pair
goes through up to three steps, and leaves as soon as it is proven harmless:

1. products of 8-bit codes, with a proven margin (screen.py);
2. differences in float32;
3. differences in float64, which alone decide what is reported.

Where the codes do not apply, or leave too many pairs in doubt, float64 matrix products replace the first two steps
(all_pairs.py). The tally is the same either way, so it depends on neither the CPU nor the size of the tiles.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from daskjl.arrays import Dense
from daskjl.checks import check_deadline
from daskjl.distortion.all_pairs import Distances, settle
from daskjl.distortion.differences import QUICK_TOLERANCE, distances, exact_in
from daskjl.distortion.gram import SLAB, mostly_zeros
from daskjl.distortion.rows import HeldRows, Points, Rows, spans
from daskjl.distortion.screen import SLACK, TILE, ByteRows, Doubts, Screen, instructions
from daskjl.distortion.tally import KEPT_PAIRS, Criteria, Measured, Tally

MOST_TILE_ROWS = 1024
_BYTES_PER_PAIR = 64

# With more of a tile's pairs in doubt than this, matrix products cost less than the pairs' differences.
_MOST_IN_DOUBT = 0.25
_MOST_SPARSE_IN_DOUBT = 0.05

_CENTRE_ROWS = 32

NO_PAIRS = np.zeros((2, 0), np.int64)


class Checker:
    """Adds up the pairs that it is given in `tally`."""

    def __init__(self, criteria: Criteria, room: int, floor: float = 0.0, *, histograms: bool = False) -> None:
        """It works in about `room` bytes. Pairs whose distortion is below `floor` are known not to be among the worst.

        Histograms need every pair's distances, so with them nothing is screened.
        """
        self._criteria, self._room, self._floor, self._histograms = criteria, room, floor, histograms
        self._found, self._pairs = Tally(), 0
        self._screen: Screen | None = None
        self._screen_failed = False

    @property
    def tally(self) -> Tally:
        return replace(self._found, pairs=self._pairs)

    @property
    def floor(self) -> float:
        return max(self._floor, self._found.floor)

    def listed(self, left: Points, right: Points, i: Dense, j: Dense) -> None:
        """Check the pairs of `left[i]` and `right[j]`, which must be distinct."""
        self._pairs += len(i)
        self._confirm(left, right, i, j)

    def all_pairs(self, left: Points, right: Points, known: Dense = NO_PAIRS) -> None:
        """Check all pairs between two sets that share no row, or within one that is given twice.

        `known` has two lines: the positions, in `left` and in `right`, of pairs to leave out. Within one set, i < j.
        """
        self._pairs += (len(left) * (len(left) - 1) // 2 if left is right else len(left) * len(right)) - known.shape[1]
        if not len(left) or len(right) <= (left is right):
            return
        size, codes = tile_rows(self._room, *left.spaces), None
        if (
            not self._histograms
            and size >= TILE
            and all(can_screen(self._room, *both) for both in _spaces(left, right))
        ):
            codes = [encode(*both) for both in _spaces(left, right)]
            self._screen = self._screen or Screen(size**2)
        for rows, columns in _tiles(len(left), len(right), size, left is right):
            check_deadline()
            inside = (known[0] // size == rows.start // size) & (known[1] // size == columns.start // size)
            if codes is None or not self._screened(left, right, codes, rows, columns, known[:, inside]):
                self._multiplied(left, right, rows, columns, known[:, inside])

    def _screened(
        self, left: Points, right: Points, codes: list[list[ByteRows]], rows: range, columns: range, known: Dense
    ) -> bool:
        """Check one tile, unless the codes leave too many of its pairs in doubt."""
        screen, least_square = self._screen, self._criteria.min_distance**2
        assert screen is not None
        most = _MOST_IN_DOUBT if isinstance(left.blocks[0], np.ndarray) else _MOST_SPARSE_IN_DOUBT
        if self._screen_failed and len(rows) > TILE:
            # After a failure, a corner of the tile tells cheaply whether to try again.
            corner = screen.distorted(codes[0], codes[1], rows[:TILE], columns, self._level, least_square)
            if len(corner.i) > most * TILE * len(columns):
                return False
        doubts = screen.distorted(codes[0], codes[1], rows, columns, self._level, least_square)
        if known.size:
            is_new = ~np.isin(doubts.i * len(right) + doubts.j, known[0] * len(right) + known[1])
            doubts = Doubts(*(values[is_new] for values in doubts))
        if len(doubts.i) > 4 * KEPT_PAIRS:
            self._raise_floor(left, right, doubts)
        remaining = ~(doubts.bounds < min(self._level, 1e30) * (1 - SLACK))
        pairs = len(rows) * len(columns) // (2 if left is right and rows == columns else 1)
        self._screen_failed = int(np.count_nonzero(remaining)) > max(most * pairs, 2 * KEPT_PAIRS)
        if not self._screen_failed:
            self._confirm(left, right, doubts.i[remaining], doubts.j[remaining])
        return not self._screen_failed

    @property
    def _level(self) -> float:
        """A pair whose distortion is below this matters to no count and no list."""
        return min(self.floor, self._criteria.eps or math.inf)

    def _raise_floor(self, left: Points, right: Points, doubts: Doubts) -> None:
        """The pairs with the highest bounds are likely to be the worst, and measuring them first clears many others."""
        if self._level < self.floor:
            return
        bounds = np.where(doubts.bounds < np.inf, doubts.bounds, 0)
        likely = np.argpartition(bounds, -2 * KEPT_PAIRS)[-2 * KEPT_PAIRS :]
        least = self._quick_range(left, right, doubts.i[likely], doubts.j[likely])[0]
        self._floor = max(self._floor, float(np.partition(least, -KEPT_PAIRS)[-KEPT_PAIRS]))

    def _quick_range(self, left: Points, right: Points, i: Dense, j: Dense) -> tuple[Dense, Dense]:
        """The least and the most that each pair's distortion can be, from float32. For equal rows that is anything."""
        before, after = (distances(*both, i, j, quick=True) for both in _spaces(left, right))
        distortion = self._criteria.distortions(before, after)
        error = 3 * QUICK_TOLERANCE * (2 + distortion)
        is_ordinary = (before > 1e-200) & (np.maximum(before, after) < 1e200)
        return np.where(is_ordinary, distortion - error, 0), np.where(is_ordinary, distortion + error, np.inf)

    def _confirm(self, left: Points, right: Points, i: Dense, j: Dense) -> None:
        if len(i) and not self._histograms and all(map(_is_quicker_in_float32, left.spaces)):
            least, most = self._quick_range(left, right, i, j)
            if len(i) > KEPT_PAIRS:
                self._floor = max(self._floor, float(np.partition(least, -KEPT_PAIRS)[-KEPT_PAIRS]))
            i, j = i[most >= self._level], j[most >= self._level]
        if len(i):
            before, after = (distances(*both, i, j) for both in _spaces(left, right))
            self._add(Measured(before, after, left, right, lambda pairs: (i[pairs], j[pairs])))

    def _multiplied(self, left: Points, right: Points, rows: range, columns: range, known: Dense) -> None:
        """Check one tile by float64 products."""
        first = left.take(slice(rows.start, rows.stop))
        second = first if left is right and rows == columns else right.take(slice(columns.start, columns.stop))
        before, after = (Distances(*both) for both in _spaces(first, second))
        if not known.size:
            settle(before, after, self._criteria, self.floor)
            self._add(Measured(before.values, after.values, first, second, before.grid))
            return
        left_out = before.grid.number(known[0] - rows.start, known[1] - columns.start)
        before.values[left_out] = after.values[left_out] = 0
        settle(before, after, self._criteria, self.floor)
        kept = np.delete(np.arange(len(before.values)), left_out)
        self._add(Measured(before.values[kept], after.values[kept], first, second, lambda at: before.grid(kept[at])))

    def _add(self, measured: Measured) -> None:
        self._found += Tally.of(measured, self._criteria, self.floor, histograms=self._histograms)


def tile_rows(room: int, *spaces: Rows) -> int:
    """The side of a tile whose pairs, and whose rows as a slab of float64, fit `room` bytes."""
    slab = min(SLAB, max(rows.columns for rows in spaces))
    size = max(min(math.isqrt(room // _BYTES_PER_PAIR), room // (32 * slab), MOST_TILE_ROWS), 16)
    return size // TILE * TILE or size


def can_screen(room: int, left: Rows, right: Rows) -> bool:
    """Not on a CPU without 8-bit products, and not for rows that are too wide to hold or mostly zeros."""
    if instructions() is None or not (isinstance(left, HeldRows) and isinstance(right, HeldRows)):
        return False
    codes_fit = isinstance(left.values, np.ndarray) or (left.count + right.count + 4 * TILE) * left.columns <= room
    return codes_fit and not (mostly_zeros(left.values) and mostly_zeros(right.values))


def encode(left: Rows, right: Rows) -> list[ByteRows]:
    """The codes of both sets, about a centre near them. The margins grow with the rows' distance from it."""
    blocks: list[Any] = [rows.block(range(rows.columns)) for rows in ([left] if left is right else [left, right])]
    spread = [block[:: max(block.shape[0] * len(blocks) // _CENTRE_ROWS, 1)] for block in blocks]
    with np.errstate(all="ignore"):
        centre = np.mean([rows.mean(axis=0, dtype=exact_in(rows.dtype)) for rows in spread], axis=0)
    codes = [ByteRows(block, centre) for block in blocks]
    return [codes[0], codes[-1]]


def _spaces(left: Points, right: Points) -> Iterator[tuple[Rows, Rows]]:
    return zip(left.spaces, right.spaces, strict=True)


def _tiles(left: int, right: int, size: int, is_one_set: bool) -> Iterator[tuple[range, range]]:
    for rows in spans(left, size):
        yield from ((rows, columns) for columns in spans(right, size) if not is_one_set or columns.start >= rows.start)


def _is_quicker_in_float32(rows: Rows) -> bool:
    return isinstance(rows, HeldRows) and isinstance(rows.values, np.ndarray) and exact_in(rows.values.dtype) == "f4"
