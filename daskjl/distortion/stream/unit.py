"""What the pass does with the rows of one unit: score them, pair them with neighbours and anchors, and sketch them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from daskjl.arrays import Dense
from daskjl.distortion.sampling import find_sorted
from daskjl.distortion.stream.design import LAGS, RUN_ROWS, Design, rank_pairs
from daskjl.distortion.stream.pairs import Checked, Measurement, Points
from daskjl.distortion.stream.scores import About, Guide, score
from daskjl.distortion.stream.sketches import sketch
from daskjl.distortion.stream.witnesses import ENTRY, stand_for_lists
from daskjl.distortion.tally import Criteria

# Independent rows lie twice as far from each other as from their mean, in squares.
_ALIKE_BELOW = 1.0


class UnitResult(NamedTuple):
    entries: Dense
    sketches: Dense
    checked: Checked

    suspects: Dense
    """The worst of the pairs within the unit, which stay true for as long as the unit is unchanged."""


@dataclass(frozen=True)
class Examiner:
    design: Design
    criteria: Criteria
    row_values: int

    anchors: Points | None = None
    """Those of the design that are not skipped."""

    guide: Guide | None = None
    """Without one, each unit is its own guide."""

    def examine(self, points: Points, floor: float) -> UnitResult:
        """Pairs whose distortion is below `floor` are known not to be among the worst."""
        design, rows, outlines = self.design, points.rows, points.outlines()
        runs = np.cumsum(np.diff(design.run_start(rows), prepend=-1) != 0) - 1
        guide = self.guide or Guide.fit(points, outlines, self.row_values, design.seed)
        entries = np.empty(len(rows), ENTRY)
        entries["row"], entries["scores"] = rows, score(points, outlines, runs, guide, self.row_values)
        entries["lists"] = stand_for_lists(entries["scores"], design)

        order = np.lexsort((-entries["scores"][:, About.RUN], runs))
        ranks = np.empty(len(rows), np.int64)
        ranks[order] = np.arange(len(rows)) - np.searchsorted(runs, runs) + 1
        alike = _neighbours_are_alike(outlines, runs)
        entries["mark"] = -ranks if alike else ranks

        pairs = _local_pairs(rows, runs, order, LAGS[: design.lags if alike else 1], design.run_limit)
        within = Measurement(points, points, *pairs, self.criteria)
        checked = within.checked(min(floor, within.greatest))
        suspects = np.concatenate([checked.worst[:1], checked.split[:1]])
        if self.anchors is not None:
            pairs = self._anchor_pairs(rows, entries["mark"], self.anchors.rows)
            checked += Measurement(points, self.anchors, *pairs, self.criteria).checked(max(floor, checked.floor))
        return UnitResult(entries, sketch(points, outlines, entries["mark"]), checked, suspects)

    def _anchor_pairs(self, rows: Dense, marks: Dense, anchors: Dense) -> tuple[Dense, Dense]:
        """Without the pairs that are local, that a row draws twice, or that the anchor draws in its turn."""
        design, picked = self.design, np.sort(self.design.anchors_of(rows))
        i = np.repeat(np.arange(len(rows)), picked.shape[1])
        is_new = (np.diff(picked, prepend=-1) != 0).ravel()
        present, j = find_sorted(anchors, picked.ravel()[is_new])
        i = i[is_new][present]
        row, anchor = rows[i], anchors[j]
        # An anchor of another unit is local only as the next row, which any mark tells.
        anchor_marks = np.ones(len(anchors), np.int64)
        inside, positions = find_sorted(rows, anchors)
        anchor_marks[inside] = marks[positions]
        returned = (design.anchors_of(anchors)[j] == row[:, None]).any(axis=1) & (anchor < row)
        kept = (row != anchor) & ~returned & ~design.are_local(row, anchor, marks[i], anchor_marks[j])
        return i[kept], j[kept]


def _neighbours_are_alike(outlines: Dense, runs: Dense) -> bool:
    if len(outlines) < 8:
        return True
    with np.errstate(all="ignore"):
        some = outlines[:, :32] if len(outlines) > RUN_ROWS else outlines
        means = np.add.reduceat(some, np.searchsorted(runs, np.arange(runs[-1] + 1))) / np.bincount(runs)[:, None]
        steps, offsets = (np.einsum("ij,ij->i", gaps, gaps) for gaps in (np.diff(some, axis=0), some - means[runs]))
        return bool(np.quantile(steps, 0.25) < _ALIKE_BELOW * np.quantile(offsets, 0.25))


def _local_pairs(rows: Dense, runs: Dense, order: Dense, lags: tuple[int, ...], limit: int) -> tuple[Dense, Dense]:
    """Positions of the pairs that `Design.are_local` accepts, the first of each pair ascending."""
    offsets, positions = rows - rows[0], np.full(rows[-1] - rows[0] + 1 + lags[-1], -1)
    positions[offsets] = np.arange(len(rows))
    later = positions[offsets[:, None] + lags]
    sizes = np.bincount(runs)
    greater, lesser = rank_pairs(sizes.max(), limit)
    exists, starts = greater <= sizes[:, None], (sizes.cumsum() - sizes - 1)[:, None]
    first, second = order[(starts + greater)[exists]], order[(starts + lesser)[exists]]
    is_new = ~np.isin(np.abs(rows[first] - rows[second]), lags)
    i, j = np.append(np.nonzero(later >= 0)[0], first[is_new]), np.append(later[later >= 0], second[is_new])
    by_first = np.argsort(i.astype(np.uint16), kind="stable")
    return i[by_first], j[by_first]
