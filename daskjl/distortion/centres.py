"""Each row's own distortion, measured from the centre of its cluster, at several scales.

With e(x) = |xR|² - |x|², a pair's error is e(a - c) + e(b - c) less a cross term, for any centre c. From a centre near
both, the two own terms carry half the variance, so the worst pair nearly always joins two extreme rows of one cluster.
A mean of rows serves as a centre, because its image is the mean of their images.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array

from daskjl.arrays import Block, Dense
from daskjl.distortion.differences import Query, pair_distances
from daskjl.distortion.kmeans import move_centres, nearest_centre, seed_centres
from daskjl.distortion.rows import HeldRows, Rows, side_by_side, spans

_OUTLINE_COLUMNS = 128
_SKETCH_COLUMNS = 4
_MEMBERS = 32
_FEWEST_MEMBERS = 4
_ROUNDS = 3


class Profile(NamedTuple):
    """The few numbers that are kept of each row."""

    clusters: Dense
    own_ratios: Dense
    """Both have a column for each scale."""

    sketches: Dense
    """Close for rows that are close in the target."""

    signatures: Dense
    """Equal for rows that are equal in the source."""

    @classmethod
    def of(cls, outlines: Dense, clusters: Dense, before: Dense, after: Dense) -> "Profile":
        """`before` and `after` are squared distances from each row to its centres."""
        with np.errstate(all="ignore"):
            ratios = np.where(before > 0, after / before, 1).astype(np.float32)
        return cls(clusters.astype(np.int16), ratios, _fold(outlines, _SKETCH_COLUMNS), before[:, 0].copy())


@dataclass(frozen=True)
class Clustering:
    """Clusters of some guide rows at several scales, numbered across all scales."""

    means: Dense
    """Of the outlines."""

    scales: list[range]
    members: list[Dense]
    """For each cluster, the guide rows whose mean is its centre."""

    @classmethod
    def fit(cls, outlines: Dense, counts: list[int], seed: int) -> "Clustering":
        """A few rounds of k-means for each of `counts`."""
        generator = np.random.default_rng([seed, 1])
        means: list[Dense] = []
        scales, members = [], []
        held, everyone = HeldRows(outlines), np.arange(len(outlines))

        def distances_from(row: int) -> Dense:
            return pair_distances(held, Query(held, everyone, np.full(len(outlines), row)))[0]

        starts = outlines[seed_centres(distances_from, len(outlines), max(counts), generator)]
        for count in counts:
            # Seeding favours outliers, and a centre of one or two rows tells nothing about them.
            centres, groups = move_centres(outlines, starts[:count], _ROUNDS, _FEWEST_MEMBERS)
            scales.append(range(len(means), len(means) + len(groups)))
            means.extend(centres)
            members += [np.sort(generator.permutation(group)[:_MEMBERS]) for group in groups]
        return cls(np.array(means), scales, members)

    def assign(self, outlines: Dense) -> Dense:
        """Each row's cluster at each scale."""
        return np.column_stack([nearest_centre(outlines, self.means[scale]) + scale.start for scale in self.scales])

    def add_to_centres(self, centres: "Block | None", guides: Rows, first: int) -> Block:
        """Add the share of the guide rows from number `first` on, leaving `centres` as it is."""
        shares = [
            (cluster, member - first, 1 / len(members))
            for cluster, members in enumerate(self.members)
            for member in members[(members >= first) & (members < first + guides.count)]
        ]
        shape = len(self.members), guides.columns
        dense: Any = None
        for columns in spans(guides.columns, guides.width):
            block = guides.block(columns)
            if not isinstance(block, np.ndarray):
                return _add_sparse_shares(csr_array(shape) if centres is None else centres, block, shares)
            if dense is None:
                dense = np.zeros(shape) if centres is None else centres.copy()
            for cluster, member, weight in shares:
                dense[cluster, columns.start : columns.stop] += np.multiply(block[member], weight, dtype=np.float64)
        return np.asarray(dense)


def outline(rows: Rows) -> Dense:
    """Target rows folded into few columns, which is enough to tell near from far."""
    return np.asarray(sum(_fold(block, _OUTLINE_COLUMNS) for block, _ in side_by_side(rows, rows)))


def _fold(block: Block, width: int) -> Dense:
    folded = np.zeros((block.shape[0], width))
    if isinstance(block, np.ndarray):
        for columns in spans(block.shape[1], width):
            folded[:, : len(columns)] += block[:, columns.start : columns.stop]
    else:
        entries = block.tocoo()
        np.add.at(folded, (entries.row, entries.col % width), entries.data)
    return folded


def _add_sparse_shares(centres: Any, guides: Any, shares: list[tuple[int, int, float]]) -> Block:
    if shares:
        clusters, members, weights = map(np.array, zip(*shares, strict=True))
        entries = guides[members].tocoo()
        values = entries.data * weights[entries.row]
        centres = centres + coo_array((values, (clusters[entries.row], entries.col)), centres.shape).tocsr()
    return csr_array(centres)
