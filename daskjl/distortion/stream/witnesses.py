"""Choosing the witnesses: the rows with the most extreme scores. The choice is the same in whatever order rows come."""

import math

import numpy as np

from daskjl.arrays import Dense
from daskjl.distortion.stream.design import Design
from daskjl.distortion.stream.scores import About

ENTRY = np.dtype([("row", "i8"), ("scores", "f4", len(About)), ("mark", "i2"), ("lists", "u2")])
"""`lists` has a bit for each list that the row stands for."""

LISTS = 2 * len(About)
"""Each score has a list of stretched rows, and one of shrunk ones."""

# A unit may offer this many times its even share of a list.
_QUOTA = 3


def depths(design: Design) -> list[int]:
    shrunk = math.ceil(design.depth * design.shrunk_share)
    return [design.depth] * len(About) + [shrunk] * len(About)


def stand_for_lists(scores: Dense, design: Design) -> Dense:
    """The `lists` of a unit's rows. A quota saves copying rows that later ones would oust."""
    lists = np.zeros(len(scores), np.uint16)
    for position, (values, depth) in enumerate(zip(_values(scores), depths(design), strict=True)):
        quota = min(2 + math.ceil(_QUOTA * depth * len(scores) / design.rows), len(scores))
        above = np.flatnonzero(values >= np.partition(values, -quota)[-quota])
        lists[above[np.argsort(-values[above], kind="stable")[:quota]]] |= 1 << position
    return lists


def _values(scores: Dense) -> Dense:
    """A line for each list. The greater, the more extreme."""
    lines = np.ascontiguousarray(scores.T)
    return np.concatenate([lines, -lines])


def _above(entries: Dense, floors: Dense) -> tuple[Dense, Dense]:
    values, stands = _values(entries["scores"]), entries["lists"] >> np.arange(LISTS, dtype=np.uint16)[:, None] & 1
    return values, (values >= floors[:, None]) & (stands > 0)


class Shortlist:
    """The witnesses so far. Of rows with the same score, such as copies of one row, a list takes only the first."""

    def __init__(self, design: Design) -> None:
        self._depths = depths(design)
        self._parts = [np.zeros(0, ENTRY)]
        self._added = 0

        self.floors = np.full(LISTS, -np.inf, np.float32)
        """A row that is below these can no longer enter."""

    def add(self, entries: Dense) -> None:
        self._parts.append(entries)
        self._added += len(entries)

    def admits(self, entries: Dense) -> Dense:
        return np.asarray(_above(entries, self.floors)[1].any(axis=0))

    def raise_floors(self, floors: Dense) -> None:
        self.floors = np.maximum(self.floors, floors)

    @property
    def is_crowded(self) -> bool:
        return self._added > max(len(self._parts[0]) // 4, 64)

    def entries(self) -> Dense:
        """Drops the rows that were ousted, and returns the others in the order of their numbers."""
        entries = np.concatenate(self._parts)
        entries = entries[np.unique(entries["row"], return_index=True)[1]]
        is_kept, floors = np.zeros(len(entries), bool), self.floors.copy()
        for position, (values, is_above, depth) in enumerate(zip(*_above(entries, floors), self._depths, strict=True)):
            above = np.flatnonzero(is_above)
            best = above[np.unique(values[above], return_index=True)[1][-depth:]]
            is_kept[best] = True
            if len(best) == depth:
                floors[position] = values[best[0]]
        self._parts, self._added, self.floors = [entries[is_kept]], 0, floors
        return self._parts[0]
