"""The centres from which a search measures each row's own distortion, built and kept on the workers."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from daskjl.arrays import Block, Dense
from daskjl.distortion.centres import Clustering, Profile, outline
from daskjl.distortion.differences import Query, pair_distances
from daskjl.distortion.rows import HeldRows, Points, squared_lengths
from daskjl.operations.verify.anchors import Anchors, kept, shared
from daskjl.operations.verify.comparison import Comparison
from daskjl.operations.verify.reading import Selection, opened, rows_decoded

# 40 MB of float64.
_CENTRE_VALUES = 5_000_000
_MOST_CLUSTERS = 256
_GUIDES_PER_CLUSTER = 8
_SCALES = (0, 0.36, 0.62, 0.8, 1)


@dataclass(frozen=True)
class Guide:
    """Without a clustering, for rows too wide to hold a centre, own ratios are measured from the origin."""

    clustering: Clustering | None = None
    source: "Block | None" = None
    target: "Block | None" = None

    def measure(self, band: Points, in_source: Query, in_target: Query) -> tuple[Dense, Dense, Profile]:
        """Answers the two queries, and profiles the band from the same reading."""
        outlines = outline(band.target)
        if self.clustering is None or self.source is None or self.target is None:
            (before,), (after,) = pair_distances(band.source, in_source), pair_distances(band.target, in_target)
            clusters = np.zeros((len(band.rows), 1), np.int64)
            own_before, own_after = squared_lengths(band.source), band.target_lengths
        else:
            clusters = self.clustering.assign(outlines)
            own = np.repeat(np.arange(len(band.rows)), clusters.shape[1]), clusters.ravel()
            before, own_before = pair_distances(band.source, in_source, Query(HeldRows(self.source), *own))
            after, own_after = pair_distances(band.target, in_target, Query(HeldRows(self.target), *own))
        shape = clusters.shape
        return before, after, Profile.of(outlines, clusters, own_before.reshape(shape), own_after.reshape(shape))


def build_guide(comparison: Comparison, anchors: Anchors, rows: Dense, seed: int) -> Any:
    """A handle to a Guide whose centres are means of `rows`."""
    room = _CENTRE_VALUES // comparison.row_values
    if not room:
        return shared(comparison, Guide())
    finest = max(min(room // 2, len(rows) // _GUIDES_PER_CLUSTER, _MOST_CLUSTERS), 1)
    counts = sorted({round(finest**power) for power in _SCALES})
    outlines = [kept(comparison, _outline, anchors.handle) for _ in anchors.turns(rows)]
    guide = comparison.runner.keep(_cluster, outlines, counts, seed)
    for first in anchors.turns(rows):
        guide = kept(comparison, _add_guides, guide, anchors.handle, first)
        if isinstance(anchors.handle, Selection):
            comparison.source_rows.add(rows_decoded(comparison.source, rows))
    return guide


def _outline(held: Points | Selection) -> Dense:
    return outline(opened(held).target)


def _cluster(outlines: list[Dense], counts: list[int], seed: int) -> Guide:
    return Guide(Clustering.fit(np.concatenate(outlines), counts, seed))


def _add_guides(guide: Guide, held: Points | Selection, first: int) -> Guide:
    assert guide.clustering is not None
    rows, add = opened(held), guide.clustering.add_to_centres
    return Guide(guide.clustering, add(guide.source, rows.source, first), add(guide.target, rows.target, first))
