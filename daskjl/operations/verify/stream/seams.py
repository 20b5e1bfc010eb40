"""The pairs of neighbouring rows that lie in two units."""

from typing import NamedTuple

import numpy as np

from daskjl.arrays import Dense
from daskjl.distortion.rows import HeldRows
from daskjl.distortion.stream.pairs import Points, exact_pairs

_MOST_CARRIED_COLUMNS = 2**20


class Edge(NamedTuple):
    """The first or the last row of a unit."""

    skipped: bool

    points: Points | None = None
    """None for a row that is too wide to carry."""

    @classmethod
    def of(cls, points: Points | None, row: int) -> "Edge":
        if points is None or row not in (points.rows[0], points.rows[-1]):
            return cls(True)
        blocks, at = [], [0 if row == points.rows[0] else -1]
        for rows in (points.source, points.target):
            if not isinstance(rows, HeldRows):
                return cls(False)
            if isinstance(rows.values, np.ndarray) and rows.columns > _MOST_CARRIED_COLUMNS:
                return cls(False)
            blocks.append(HeldRows(rows.values[at]))
        return cls(False, Points(points.rows[at], blocks[0], blocks[1], points.lengths[at]))


class Seams:
    def __init__(self) -> None:
        self.waiting: dict[int, Edge] = {}
        """By the later row of the pair, until the other side comes."""

        self.unread: list[int] = []
        """The later rows of the pairs that must be read again."""

    def join(self, edges: dict[int, Edge]) -> list[Dense]:
        """The pairs that these complete."""
        pairs, first = [], np.zeros(1, np.int64)
        for seam, edge in edges.items():
            if (other := self.waiting.pop(seam, None)) is None:
                self.waiting[seam] = edge
            elif edge.points is not None and other.points is not None:
                pairs.append(exact_pairs(edge.points, other.points, first, first))
            elif not (edge.skipped or other.skipped):
                self.unread.append(seam)
        return pairs
