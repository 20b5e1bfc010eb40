"""Each row's own distortion, about several points near it. distortion/centres.py says why that tells so much."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from scipy.sparse import csr_array

from daskjl.arrays import Block, Dense
from daskjl.distortion.centres import Clustering
from daskjl.distortion.rows import HeldRows, Rows
from daskjl.distortion.stream.kernels import combine, quick_distances, quick_lengths
from daskjl.distortion.stream.pairs import Points

MOST_GUIDE_ROWS = 1024
LEAST_GUIDE_ROWS = 32

# 16 MB of float32.
_CENTRE_VALUES = 2**22
_MOST_CLUSTERS = 128
_ROWS_PER_CLUSTER = 8
_SCALES = (0, 0.43, 0.71, 1)
_MOST_AXES = 15
_AXIS_MEMBERS = 256
_RUN_MEMBERS = 64


class About(IntEnum):
    """What a score is measured from."""

    ORIGIN = 0
    MEAN = 1
    COARSE = 2
    MEDIUM = 3
    FINE = 4
    """The row's cluster, at three scales."""

    SUBSPACE = 5
    """The nearest point on the principal axes, which leaves what tells near rows apart."""

    RUN = 6
    """The mean of the neighbouring rows."""


@dataclass(frozen=True)
class Guide:
    """Points in both arrays: the centres of all clusters, the mean first, and then one point on each axis."""

    clustering: Clustering
    source: Block
    target: Block

    source_products: Dense
    target_products: Dense
    """Of the axes with each other."""

    @classmethod
    def fit(cls, points: Points, outlines: Dense, row_values: int, seed: int) -> "Guide | None":
        """None if the rows are too few, or too wide to hold several."""
        room = _CENTRE_VALUES // row_values
        if room < 8 or len(outlines) < LEAST_GUIDE_ROWS:
            return None
        chosen = _spread(len(outlines), MOST_GUIDE_ROWS)
        finest = min(room // 2, len(chosen) // _ROWS_PER_CLUSTER, _MOST_CLUSTERS)
        with np.errstate(all="ignore"):
            clustering = Clustering.fit(outlines[chosen], [round(finest**power) for power in _SCALES], seed)
            axes = _axes(outlines[chosen], min(room // 16, _MOST_AXES))
            centres = np.zeros((len(clustering.members), len(chosen)))
            for weights, members in zip(centres, clustering.members, strict=True):
                weights[members] = 1 / len(members)
            mixture = csr_array(np.concatenate([centres, centres[0] + axes]))
            mixture = csr_array(
                (mixture.data, chosen[mixture.indices], mixture.indptr), (mixture.shape[0], len(outlines))
            )
            source, target = combine(points.source, mixture), combine(points.target, mixture)
            return cls(clustering, source, target, _axis_products(source, len(axes)), _axis_products(target, len(axes)))

    def distances(self, points: Points, outlines: Dense) -> tuple[Dense, Dense]:
        """Squared, before and after: a column for each of MEAN to SUBSPACE."""
        count, scales, axes = len(outlines), len(_SCALES), len(self.source_products)
        on_axes = np.broadcast_to(np.arange(self.source.shape[0] - axes, self.source.shape[0]), (count, axes))
        j = np.column_stack([self.clustering.assign(outlines), on_axes])
        i = np.repeat(np.arange(count), j.shape[1])
        before, after = (
            quick_distances(rows, HeldRows(table), i, j.ravel()).reshape(j.shape)
            for rows, table in ((points.source, self.source), (points.target, self.target))
        )
        along, images = (
            (found[:, :1] + np.diag(products) - found[:, scales:]) / 2
            for found, products in ((before, self.source_products), (after, self.target_products))
        )
        weights = along @ np.linalg.pinv(self.source_products, 1e-4, hermitian=True) if axes else along
        left = before[:, 0] - np.einsum("ij,ij->i", weights, along)
        image_left = after[:, 0] + np.einsum("ij,ij->i", weights, weights @ self.target_products - 2 * images)
        # Less than this is rounding.
        left[left < 1e-3 * before[:, 0]] = 0
        return np.column_stack([before[:, :scales], left]), np.column_stack([after[:, :scales], image_left])


def score(points: Points, outlines: Dense, runs: Dense, guide: Guide | None, row_values: int) -> Dense:
    """`ratio - 1` about each of `About`, and 0 where there is none. `runs` numbers each row's run, from 0 on."""
    before, after = np.zeros((2, len(runs), len(About)))
    with np.errstate(all="ignore"):
        before[:, About.ORIGIN], after[:, About.ORIGIN] = quick_lengths(points.source), points.lengths
        if guide is not None:
            guided = slice(About.MEAN, About.SUBSPACE + 1)
            before[:, guided], after[:, guided] = guide.distances(points, outlines)
        if row_values <= _CENTRE_VALUES:
            means = _run_means(runs)
            before[:, About.RUN], after[:, About.RUN] = (_about(rows, means, runs) for rows in points[1:3])
        scores = np.where(before > 0, after / before - 1, 0)
    return np.asarray(np.nan_to_num(np.clip(scores, -1, 1e30)), np.float32)


def _about(rows: Rows, means: csr_array, runs: Dense) -> Dense:
    return quick_distances(rows, HeldRows(combine(rows, means)), np.arange(rows.count), runs)


def _run_means(runs: Dense) -> csr_array:
    sizes = np.bincount(runs)
    members = [start + _spread(size, _RUN_MEMBERS) for start, size in zip(sizes.cumsum() - sizes, sizes, strict=True)]
    counts = np.array(list(map(len, members)))
    parts = np.repeat(1 / counts, counts), np.concatenate(members), np.append(0, counts.cumsum())
    return csr_array(parts, (len(sizes), len(runs)))


def _spread(count: int, most: int) -> Dense:
    """Up to `most` positions, evenly spaced."""
    return np.arange(min(count, most)) * count // min(count, most)


def _axes(outlines: Dense, most: int) -> Dense:
    """For each principal axis, weights that sum to 0 and make of the rows a step along it, as long as is typical."""
    members = _spread(len(outlines), _AXIS_MEMBERS)
    centred = outlines[members] - outlines[members].mean(axis=0)
    largest = np.abs(centred).max()
    if not (most and 0 < largest < np.inf):
        return np.zeros((0, len(outlines)))
    centred /= largest
    variances, directions = np.linalg.eigh(centred.T @ centred)
    kept = np.flatnonzero(variances > 1e-5 * variances[-1])[-min(most, len(members) // 8) :]
    steps = (centred @ directions[:, kept] / variances[kept]).T * np.sqrt(variances.sum() / len(members))
    weights = np.zeros((len(kept), len(outlines)))
    # The sign of an eigenvector and its last digits may vary with the threads of BLAS.
    weights[:, members] = (steps * np.sign(np.sum(steps**3, axis=1, keepdims=True) + 1e-9)).astype(np.float32)
    return weights


def _axis_products(table: Block, axes: int) -> Dense:
    chosen = np.array([0, *range(table.shape[0] - axes, table.shape[0])])
    held, count = HeldRows(table), axes + 1
    apart = quick_distances(held, held, np.repeat(chosen, count), np.tile(chosen, count)).reshape(count, count)
    return np.asarray(np.nan_to_num((apart[1:, :1] + apart[:1, 1:] - apart[1:, 1:]) / 2, posinf=0, neginf=0))
