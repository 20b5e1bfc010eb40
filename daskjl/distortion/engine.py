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

import numpy as np

from daskjl.arrays import Dense
from daskjl.checks import check_deadline
from daskjl.distortion.all_pairs import Distances, settle
from daskjl.distortion.differences import QUICK_TOLERANCE, distances, exact_in
from daskjl.distortion.gram import SLAB, mostly_zeros
from daskjl.distortion.grouping import centres_worth_having, encode_grouped, mean_of
from daskjl.distortion.rows import HeldRows, Points, Rows, spans
from daskjl.distortion.screen import SLACK, TILE, ByteRows, Doubts, Layout, Screen, instructions
from daskjl.distortion.tally import KEPT_PAIRS, Criteria, Measured, Tally

MOST_TILE_ROWS = 1024
_BYTES_PER_PAIR = 64

# With more of a tile's pairs in doubt than this, matrix products cost less than the pairs' differences.
_MOST_IN_DOUBT = 0.25
_MOST_SPARSE_IN_DOUBT = 0.05

# Measuring pairs has a high cost for each call, so pairs in doubt are collected until there are this many.
_CONFIRMED_AT_ONCE = 4096

NO_PAIRS = np.zeros((2, 0), np.int64)


class Checker:
    """Adds up the pairs that it is given in `tally`."""

    def __init__(self, criteria: Criteria, room: int, floor: float = 0.0, *, histograms: bool = False) -> None:
        """It works in about `room` bytes. Pairs whose distortion is below `floor` are known not to be among the worst.

        Histograms need every pair's distances, so with them nothing is screened.
        """
        self._criteria, self._room, self._floor, self._histograms = criteria, room, floor, histograms
        self._found, self._pairs = Tally(), 0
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
        pairs = len(left) * (len(left) - 1) // 2 if left is right else len(left) * len(right)
        self._pairs += pairs - known.shape[1]
        if not pairs:
            return
        size = tile_rows(self._room, *left.spaces)
        is_screened = size >= TILE and all(can_screen(self._room, *both) for both in _spaces(left, right))
        meeting = _Meeting(left, right, known, size, self._room if is_screened and not self._histograms else None)
        waiting: list[Doubts] = []
        count = 0
        for rows, columns in meeting.tiles():
            check_deadline()
            if (doubts := self._screened(meeting, rows, columns)) is None:
                self._multiplied(*meeting.points_of(rows, columns))
                continue
            waiting.append(doubts)
            if (count := count + len(doubts.i)) >= _CONFIRMED_AT_ONCE:
                self._confirm_waiting(left, right, waiting)
                waiting, count = [], 0
        self._confirm_waiting(left, right, waiting)

    def _screened(self, meeting: "_Meeting", rows: range, columns: range) -> Doubts | None:
        """The pairs of one tile that stay in doubt. None if there are no codes, or if they leave too many."""
        if not meeting.codes:
            return None
        if len(rows) > TILE and self._screen_failed:
            # After a failure, a strip of the tile tells cheaply whether to try again.
            if self._screened(meeting, rows[: TILE // 4], columns) is None:
                return None
        elif len(rows) > TILE and not self.floor:
            # Without a floor every pair is in doubt, so a corner of the tile is screened first to give one.
            self._screened(meeting, rows[:TILE], columns[: 2 * TILE])
        left, right = meeting.left, meeting.right
        doubts = meeting.doubts(rows, columns, self._level, self._criteria.min_distance**2)
        if len(doubts.i) > 4 * KEPT_PAIRS:
            self._raise_floor(left, right, doubts)
            doubts = self._remaining(doubts)
        most = _MOST_IN_DOUBT if isinstance(left.blocks[0], np.ndarray) else _MOST_SPARSE_IN_DOUBT
        pairs = len(rows) * len(columns) // (2 if left is right and rows == columns else 1)
        self._screen_failed = len(doubts.i) > max(most * pairs, 2 * KEPT_PAIRS)
        return None if self._screen_failed else doubts

    def _remaining(self, doubts: Doubts) -> Doubts:
        """Those that are still in doubt, now that the floor may have risen."""
        return doubts.take(~(doubts.bounds < min(self._level, 1e30) * (1 - SLACK)))

    def _confirm_waiting(self, left: Points, right: Points, waiting: list[Doubts]) -> None:
        if waiting:
            doubts = self._remaining(Doubts(*map(np.concatenate, zip(*waiting, strict=True))))
            self._confirm(left, right, doubts.i, doubts.j)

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

    def _multiplied(self, first: Points, second: Points, known: Dense) -> None:
        """Check one tile by float64 products."""
        before, after = (Distances(*both) for both in _spaces(first, second))
        left_out = before.grid.number(*known)
        before.values[left_out] = after.values[left_out] = 0
        notable = settle(before, after, self._criteria, self.floor)
        if self._histograms and not known.size:
            self._add(Measured(before.values, after.values, first, second, before.grid))
            return
        kept = np.arange(len(before.values)) if self._histograms else notable
        kept = kept[~np.isin(kept, left_out)]
        self._add(Measured(before.values[kept], after.values[kept], first, second, lambda at: before.grid(kept[at])))

    def _add(self, measured: Measured) -> None:
        self._found += Tally.of(measured, self._criteria, self.floor, histograms=self._histograms)


class _Meeting:
    """Two sets of rows, or one given twice, cut into tiles. A tile is a range of places in each set's layout."""

    def __init__(self, left: Points, right: Points, known: Dense, size: int, room_for_codes: int | None) -> None:
        self.left, self.right, self._size = left, right, size
        sets = [left] if left is right else [left, right]
        layouts = [Layout.plain(len(points)) for points in sets]
        self.codes: list[list[ByteRows]] = []
        if room_for_codes is not None:
            most = centres_worth_having(len(left) * len(right) * len(sets) // 2, sum(map(len, sets)), room_for_codes)
            # Once rows are grouped by centre, a tile that the codes cannot clear must be copied.
            if 4 * size * left.nbytes > room_for_codes * len(left):
                most = 0
            sources, targets = ([points.blocks[space] for points in sets] for space in (0, 1))
            layouts, codes = encode_grouped(sources, targets, most)
            self.codes, self._screen = [[each[0], each[-1]] for each in codes], Screen(size**2)
        self._orders = layouts[0].order, layouts[-1].order
        self._is_repeat = [np.diff(order, prepend=-1) == 0 for order in self._orders]
        self._known = known
        if known.size:
            places = [np.unique(order, return_index=True)[1][at] for order, at in zip(self._orders, known, strict=True)]
            self._known = np.sort(places, axis=0) if left is right else np.array(places)

    def tiles(self) -> Iterator[tuple[range, range]]:
        for rows in spans(len(self._orders[0]), self._size):
            for columns in spans(len(self._orders[1]), self._size):
                if self.left is not self.right or columns.start >= rows.start:
                    yield rows, columns

    def doubts(self, rows: range, columns: range, level: float, least_square: float) -> Doubts:
        """As positions in the two sets, and without the known pairs."""
        found = self._screen.distorted(self.codes[0], self.codes[1], rows, columns, level, least_square)
        is_left_out = self._is_repeat[0][found.i] | self._is_repeat[1][found.j]
        if self._known.size and len(found.i):
            known, width = self._known_in(rows, columns), len(self._orders[1])
            is_left_out |= np.isin(found.i * width + found.j, known[0] * width + known[1])
        i, j, bounds = found.take(~is_left_out)
        return Doubts(self._orders[0][i], self._orders[1][j], bounds)

    def points_of(self, rows: range, columns: range) -> tuple[Points, Points, Dense]:
        """The tile's two sets, and the known pairs as positions in those."""
        sets, known = [], self._known_in(rows, columns)
        for side, (points, places) in enumerate(((self.left, rows), (self.right, columns))):
            positions = np.unique(self._orders[side][places.start : places.stop])
            is_run = positions[-1] - positions[0] < len(positions)
            sets.append(points.take(slice(positions[0], positions[-1] + 1) if is_run else positions))
            known[side] = np.searchsorted(positions, self._orders[side][known[side]])
        if self.left is self.right and rows == columns:
            return sets[0], sets[0], np.sort(known, axis=0)
        return sets[0], sets[1], known

    def _known_in(self, rows: range, columns: range) -> Dense:
        i, j = self._known
        return self._known[:, (i >= rows.start) & (i < rows.stop) & (j >= columns.start) & (j < columns.stop)]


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
    """The codes of both sets, in the rows' own order and about their mean."""
    blocks = [rows.block(range(rows.columns)) for rows in (left, right)]
    mean = mean_of(blocks)
    return [ByteRows(block, mean) for block in blocks]


def _spaces(left: Points, right: Points) -> Iterator[tuple[Rows, Rows]]:
    return zip(left.spaces, right.spaces, strict=True)


def _is_quicker_in_float32(rows: Rows) -> bool:
    return isinstance(rows, HeldRows) and isinstance(rows.values, np.ndarray) and exact_in(rows.values.dtype) == "f4"
