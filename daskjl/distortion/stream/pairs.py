"""Checking pairs quickly, and again by float64 differences wherever the last digits could matter."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from daskjl.arrays import Block, Dense
from daskjl.distortion.centres import outline
from daskjl.distortion.differences import LEAST_DISTANCE, Query, pair_distances
from daskjl.distortion.rows import HeldRows, Rows
from daskjl.distortion.stream.kernels import TOLERANCE, quick_distances, quick_lengths
from daskjl.distortion.tally import KEPT_PAIRS, Criteria, Measured, Side, Tally, floor_of_worst

PAIR = np.dtype([("i", "i8"), ("j", "i8"), ("before", "f8"), ("after", "f8"), ("lengths", "f8")])
"""Two rows, i < j; their squared distances; and the sum of their squared lengths in the target."""

_COUNTS = ("pairs", "zero_pairs", "violations", "split_zero_pairs", "rounding_violations")


class Points(NamedTuple):
    """Some rows in both arrays. `rows` ascend."""

    rows: Dense
    source: Rows
    target: Rows
    lengths: Dense
    """Squared, in the target."""

    @classmethod
    def of(cls, rows: Dense, source: Rows, target: Rows) -> "Points":
        return cls(rows, source, target, quick_lengths(target))

    @classmethod
    def held(cls, rows: Dense, source: Block, target: Block) -> "Points":
        return cls.of(rows, HeldRows(source), HeldRows(target))

    def outlines(self) -> Dense:
        """The target's rows in few columns."""
        return np.ascontiguousarray(outline(self.target)[:, : self.target.columns])


@dataclass(frozen=True)
class Checked:
    """What is known of some distinct pairs. Unlike a Tally it has no histograms, and can be counted again in parts."""

    counts: Dense = field(default_factory=lambda: np.zeros(len(_COUNTS), np.int64))
    worst: Dense = field(default_factory=lambda: np.zeros(0, PAIR))
    split: Dense = field(default_factory=lambda: np.zeros(0, PAIR))
    """Pairs of equal rows whose images differ."""

    @classmethod
    def of(cls, pairs: Dense, criteria: Criteria, others: int = 0) -> "Checked":
        """`others` is the number of further pairs, about which there is nothing to say."""
        counts = np.zeros(len(_COUNTS), np.int64)
        if len(pairs):
            tally = tally_of(pairs, criteria)
            counts += [getattr(tally, name) for name in _COUNTS]
        counts[0] += others
        is_split = pairs["after"] > criteria.split**2 * pairs["lengths"] + criteria.underflow
        return cls(counts, worst_first(pairs[pairs["before"] > 0]), _first(pairs[(pairs["before"] == 0) & is_split]))

    def __add__(self, other: "Checked") -> "Checked":
        worst, split = np.concatenate([self.worst, other.worst]), np.concatenate([self.split, other.split])
        return Checked(self.counts + other.counts, worst_first(worst), _first(split))

    @property
    def pairs(self) -> int:
        return int(self.counts[0])

    @property
    def floor(self) -> float:
        """The distortion that a pair needs to join the worst."""
        return float(distortion_of(self.worst)[-1]) if len(self.worst) == KEPT_PAIRS else 0.0

    def tally(self, criteria: Criteria) -> Tally:
        worst = tally_of(self.worst, criteria).worst if len(self.worst) else Tally().worst
        return replace(Tally(worst=worst), **dict(zip(_COUNTS, self.counts.tolist(), strict=True)))


class Measurement:
    """The distances of `left[i]` and `right[j]`, exact enough to tell on which side of eps each pair lies."""

    def __init__(self, left: Points, right: Points, i: Dense, j: Dense, criteria: Criteria) -> None:
        self._left, self._right, self._i, self._j, self._criteria = left, right, i, j, criteria
        self._before = quick_distances(left.source, right.source, i, j)
        self._after = quick_distances(left.target, right.target, i, j)
        self._distortion = Criteria(None, 0).distortions(self._before, self._after)
        if (eps := criteria.eps) is not None:
            near = np.flatnonzero(np.abs(self._distortion - eps) <= _margin(eps))
            exact = self._exact(near)
            self._before[near], self._after[near] = exact["before"], exact["after"]
            self._distortion[near] = distortion_of(exact)

    @property
    def greatest(self) -> float:
        """A floor that lets the worst of these pairs through."""
        return float(self._distortion.max(initial=0))

    def checked(self, floor: float, among: Dense | None = None) -> Checked:
        """Pairs below `floor` are known not to be among the worst. `among` tells the pairs that count."""
        among = np.ones(len(self._i), bool) if among is None else among
        floor = floor_of_worst(self._distortion[among], floor)
        contends = among & (self._distortion >= floor - 2 * _margin(floor)) & (self._before > 0)
        # A tally refuses distances that float64 cannot hold.
        notable = ~((self._before >= LEAST_DISTANCE) & (self._before + self._after < np.inf))
        if self._criteria.eps is not None:
            notable |= self._distortion > self._criteria.eps
        rest = self._records(np.flatnonzero(among & notable & ~contends))
        pairs = np.concatenate([self._exact(np.flatnonzero(contends)), rest])
        return Checked.of(pairs, self._criteria, int(np.count_nonzero(among)) - len(pairs))

    def tally(self) -> Tally:
        """With histograms, which do not depend on how the pairs were cut into measurements."""
        left, right = (Side(points.rows, points.lengths) for points in (self._left, self._right))
        measured = Measured(self._before, self._after, left, right, lambda pairs: (self._i[pairs], self._j[pairs]))
        return Tally.of(measured, self._criteria)

    def _records(self, pairs: Dense) -> Dense:
        return _records(
            self._left, self._right, self._i[pairs], self._j[pairs], self._before[pairs], self._after[pairs]
        )

    def _exact(self, pairs: Dense) -> Dense:
        return exact_pairs(self._left, self._right, self._i[pairs], self._j[pairs])


def exact_pairs(left: Points, right: Points, i: Dense, j: Dense) -> Dense:
    if not len(i):
        return np.zeros(0, PAIR)
    (before,) = pair_distances(left.source, Query(right.source, i, j))
    (after,) = pair_distances(left.target, Query(right.target, i, j))
    return _records(left, right, i, j, before, after)


def _records(left: Points, right: Points, i: Dense, j: Dense, before: Dense, after: Dense) -> Dense:
    records, rows = np.empty(len(i), PAIR), (left.rows[i], right.rows[j])
    records["i"], records["j"] = np.minimum(*rows), np.maximum(*rows)
    records["before"], records["after"], records["lengths"] = before, after, left.lengths[i] + right.lengths[j]
    return records


def tally_of(pairs: Dense, criteria: Criteria) -> Tally:
    sides = Side(pairs["i"], pairs["lengths"]), Side(pairs["j"], np.zeros(len(pairs)))
    return Tally.of(Measured(pairs["before"], pairs["after"], *sides, lambda chosen: (chosen, chosen)), criteria)


def distortion_of(pairs: Dense) -> Dense:
    return Criteria(None, 0).distortions(pairs["before"], pairs["after"])


def worst_first(pairs: Dense, most: int = KEPT_PAIRS) -> Dense:
    distortion = distortion_of(pairs)
    if len(pairs) > 4 * most:
        kept = distortion >= np.partition(distortion, -most)[-most]
        pairs, distortion = pairs[kept], distortion[kept]
    return pairs[np.lexsort((pairs["j"], pairs["i"], -distortion))[:most]]


def distinct(parts: Iterable[Dense]) -> Dense:
    """The pairs of all parts, each once, in the order of (i, j)."""
    pairs = _first(np.concatenate([np.zeros(0, PAIR), *parts]), None)
    is_new: Dense = (np.diff(pairs["i"], prepend=-1) != 0) | (np.diff(pairs["j"], prepend=-1) != 0)
    return pairs[is_new]


def _first(pairs: Dense, most: int | None = KEPT_PAIRS) -> Dense:
    return pairs[np.lexsort((pairs["j"], pairs["i"]))[:most]]


def _margin(level: float) -> float:
    return 3 * TOLERANCE * (1 + level)
