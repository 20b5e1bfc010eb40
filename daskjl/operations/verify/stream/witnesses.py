"""Step 3: score each row by its own distortion, and choose the rows with the most extreme scores: the witnesses.

With e(x) = |xR|² - |x|², a pair's error is e(a - c) + e(b - c) less a cross term, for any centre c. From a centre near
both rows, the two own terms carry half of the variance. So the worst pair nearly always joins two rows that are
extreme about the same centre. A mean of rows can serve as a centre, because its image is the mean of their images.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from daskjl.arrays import Block, Dense
from daskjl.distortion.differences import distances, exact_in
from daskjl.distortion.rows import HeldRows, Points, Rows, side_by_side, spans
from daskjl.transforms.kernels.product import product

CLUSTERS = (1, 16, 128)
"""A row is scored about its nearest centre among each of these many, and about its unit's mean.

Where the rows lie near a flat of few dimensions, the first score is about the row's nearest point in that flat.
"""

_SHRUNK_WEIGHT = 0.8
"""A shrunk row's score counts this much. Stretching is the longer tail, unless the map keeps half of the columns."""

_SCORES = len(CLUSTERS) + 1
ENTRY = np.dtype([("row", "i8"), ("scores", "f4", _SCORES), ("squares", "f4", _SCORES), ("centres", "i4", _SCORES)])
"""For each of a row's centres: `ratio - 1` and the squared distance from it in the source, and the centre's number."""

MOST_CLUSTERED_ROWS = 1024
_ROWS_PER_CLUSTER = 8
_ROUNDS = 3
_ROWS_IN_A_MEAN = 32
_OUTLINE_COLUMNS = 64
_MOST_AXES = 15


class Centres(NamedTuple):
    """The centres of k-means for each of CLUSTERS."""

    points: Points

    outlines: list[Dense]
    """Of the centres, for each of CLUSTERS."""

    axes: Dense
    """The positions of centres that, together with the first, span a flat near which the rows lie. Often none."""

    @classmethod
    def fit(cls, points: Points, outlines: Dense, most: int) -> "Centres":
        """With at most about `most` centres, so that wide rows get fewer."""
        chosen = _spread(np.arange(len(points)), MOST_CLUSTERED_ROWS)
        outlines, groups, found = outlines[chosen], [], []
        for count in CLUSTERS:
            count = max(min(count, len(chosen) // _ROWS_PER_CLUSTER, most * count // sum(CLUSTERS) + 1), 1)
            means = _spread(outlines, count)
            for _ in range(_ROUNDS):
                nearest = _gaps(outlines, means).argmin(axis=1)
                members = [np.flatnonzero(nearest == cluster) for cluster in np.unique(nearest)]
                means = _means(outlines, members, len(outlines))
            groups += [chosen[positions] for positions in members]
            found.append(means)
        # The finest centres are means of few rows, which makes them too noisy to serve as axes.
        return cls(_mean_points(points, groups), found, _spanning(outlines, np.vstack(found[:-1]), found[-1]))

    def nearest(self, outlines: Dense) -> Dense:
        """For each row, the positions in `points` of its nearest centres."""
        gaps, edges = _gaps(outlines, np.vstack(self.outlines)), np.cumsum([0, *map(len, self.outlines)])
        return np.column_stack([gaps[:, start:stop].argmin(axis=1) + start for start, stop in pairwise(edges)])


def _spanning(outlines: Dense, centres: Dense, finest: Dense) -> Dense:
    """Chooses centres one by one, each the farthest from the flat through the first centre and those chosen so far.

    Each costs a distance a row, so there are none unless the flat is far nearer to the rows than the finest centres.
    """
    chosen, left = [], []
    with np.errstate(all="ignore"):
        rows, steps = (values.astype(np.float64) - centres[0] for values in (outlines, centres))
        for _ in range(min(_MOST_AXES, len(centres) - 1, outlines.shape[1] // 4)):
            chosen.append(int(np.square(steps).sum(axis=1).argmax()))
            axis = steps[chosen[-1]] / np.sqrt(np.square(steps[chosen[-1]]).sum())
            rows, steps = (values - np.outer((values * axis).sum(axis=1), axis) for values in (rows, steps))
            left.append(np.square(rows).sum())
        from_finest = np.square(outlines - finest[_gaps(outlines, finest).argmin(axis=1)], dtype=np.float64).sum()
    if not (left and left[-1] < from_finest / 2):
        return np.zeros(0, np.int64)
    # Axes that only follow noise still shorten the distances by up to a quarter, so the last ones are left out.
    return np.sort(chosen[: 1 + np.argmax(np.array(left) <= 1.5 * left[-1])])


def outline(rows: Rows) -> Dense:
    """Target rows folded into few columns, which is enough to tell near from far."""
    folded: Any = None
    with np.errstate(all="ignore"):
        for block, _ in side_by_side(rows, rows):
            if folded is None:
                folded = np.zeros((rows.count, min(rows.columns, _OUTLINE_COLUMNS)), exact_in(block.dtype))
            if not isinstance(block, np.ndarray):
                entries = block.tocoo()
                np.add.at(folded, (entries.row, entries.col % _OUTLINE_COLUMNS), entries.data)
                continue
            for columns in spans(block.shape[1], _OUTLINE_COLUMNS):
                folded[:, : len(columns)] += block[:, columns.start : columns.stop]
    return np.asarray(folded)


def score(points: Points, outlines: Dense, units: Dense, centres: Centres) -> Dense:
    """An ENTRY for each row. `units` is the first row of each row's unit."""
    firsts, unit = np.unique(units, return_index=True, return_inverse=True)[1:]
    everyone, nearest = np.arange(len(points)), centres.nearest(outlines)
    tables = (centres.points, nearest), (_mean_points(points, np.split(everyone, firsts[1:])), unit[:, None])

    def from_centres(space: int) -> Dense:
        lines = (
            distances(points.spaces[space], table.spaces[space], np.repeat(everyone, j.shape[1]), j.ravel(), quick=True)
            for table, j in tables
        )
        return np.hstack([line.reshape(len(points), -1) for line in lines])

    before, after, entries = from_centres(0), from_centres(1), np.empty(len(points), ENTRY)
    with np.errstate(all="ignore"):
        if len(centres.axes):
            _measure_from_flat(points, centres, before[:, 0], after[:, 0])
        entries["scores"] = np.nan_to_num(np.minimum(np.where(before > 0, after / before - 1, 0), 1e30))
        entries["squares"] = np.nan_to_num(np.clip(before, 1e-30, 1e30), nan=1)
    entries["row"], entries["centres"] = points.rows, np.column_stack([nearest, units % 2**31])
    return entries


def _measure_from_flat(points: Points, centres: Centres, before: Dense, after: Dense) -> None:
    """Turns squared distances from the first centre into those from the nearest point of the centres' flat.

    Near rows differ mostly in what lies outside that flat. A point in it is a weighted mean of centres, so its image
    is known too. All inner products follow from distances, by the law of cosines.
    """
    corners = np.append(0, centres.axes)

    def inner_products(rows: Points, space: int) -> Dense:
        """Of each row with each axis, both taken from the first centre."""
        i, j = np.repeat(np.arange(len(rows)), len(corners)), np.tile(corners, len(rows))
        table = centres.points.spaces[space]
        squares = distances(rows.spaces[space], table, i, j, quick=True).reshape(len(rows), -1)
        return np.asarray((squares[:, :1] + distances(table, table, 0 * corners, corners) - squares)[:, 1:] / 2)

    along, images = (inner_products(points, space) for space in (0, 1))
    gram, image_gram = (inner_products(centres.points.take(centres.axes), space) for space in (0, 1))
    if not np.isfinite(gram).all():
        return
    weights = np.einsum("ij,jk->ik", along, np.linalg.pinv(gram, 1e-4, hermitian=True))
    left = before - np.einsum("ij,ij->i", weights, along)
    image_left = after + np.einsum("ij,ij->i", weights, np.einsum("ij,jk->ik", weights, image_gram) - 2 * images)
    is_above_rounding = left > 1e-3 * before
    before[is_above_rounding], after[is_above_rounding] = left[is_above_rounding], image_left[is_above_rounding]


def most_extreme(entries: Dense, count: int) -> Dense:
    """The positions of that many entries, the most extreme first. `entries` ascend by row."""
    return np.argsort(_best_ranks(entries), kind="stable")[:count]


def _sizes(scores: Dense) -> Dense:
    """How extreme each score is."""
    return np.asarray(np.abs(np.where(scores < 0, np.float32(_SHRUNK_WEIGHT) * scores, scores)))


def _best_ranks(entries: Dense) -> Dense:
    """Each row's best rank by any score. Of rows with the same score, such as copies, only the first gets a rank."""
    best = np.full(len(entries), np.inf)
    for sizes in _sizes(entries["scores"]).T:
        # Sorting one word of size and position is far quicker than a stable argsort. The bits sort as the floats do.
        words = np.sort(sizes.view(np.int32).astype(np.int64) << 32 | np.arange(len(sizes)))
        firsts = words[np.diff(words >> 32, prepend=-1) != 0][::-1] & 0xFFFFFFFF
        best[firsts] = np.minimum(best[firsts], np.arange(len(firsts)))
    return best


class Shortlist:
    """The rows that may still become witnesses. The final choice is the same in whatever order they come."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._parts = [np.zeros(0, ENTRY)]

        self.limits = np.zeros(_SCORES, np.float32)
        """A row whose scores are all less extreme than these can no longer enter."""

    def add(self, entries: Dense) -> None:
        self._parts.append(entries)
        if sum(map(len, self._parts[1:])) > max(len(self._parts[0]), self._count) // 2:
            self._prune()

    def witnesses(self) -> Dense:
        """Their entries, the most extreme first."""
        self._prune()
        chosen: Dense = self._parts[0][most_extreme(self._parts[0], self._count)]
        return chosen

    def _prune(self) -> None:
        """Drops the rows that rank too low by every score. Later rows can only push them lower still."""
        entries = np.concatenate(self._parts)
        entries = entries[np.argsort(entries["row"])]
        for position, sizes in enumerate(_sizes(entries["scores"]).T):
            if len(distinct := np.unique(sizes)) > self._count:
                self.limits[position] = distinct[-1 - self._count]
        self._parts = [entries[may_enter(entries, self.limits)]]


def may_enter(entries: Dense, limits: Dense) -> Dense:
    return np.asarray((_sizes(entries["scores"]) >= limits).any(axis=1))


def promising_pairs(entries: Dense, count: int) -> Dense:
    """Two lines of row numbers: the pairs whose own errors about a shared centre predict the largest distortion.

    The scores take turns. Otherwise one distorted direction of the data could fill the list with pairs along it.
    """
    lists = [_promising_by(entries, score, count) for score in range(_SCORES)]
    pairs = np.concatenate(lists)[np.argsort(np.concatenate([np.arange(len(some)) for some in lists]), kind="stable")]
    best = pairs[np.sort(np.unique(pairs, return_index=True)[1])[:count]]
    return np.asarray(entries["row"][np.array(np.divmod(best, max(len(entries), 1)))])


def _promising_by(entries: Dense, score: int, count: int) -> Dense:
    """The best first, each as `i * len(entries) + j`."""
    scores, squares, centres = (entries[name][:, score] for name in ("scores", "squares", "centres"))
    predicted, best = np.zeros(0, np.float32), np.zeros(0, np.int64)
    for strip in spans(len(entries), 256):
        i, j = np.nonzero(np.tril(centres[strip.start : strip.stop, None] == centres[: strip.stop], strip.start - 1))
        i += strip.start
        mean = scores[i] + (scores[j] - scores[i]) * (squares[j] / (squares[i] + squares[j]))
        predicted, best = np.append(predicted, _sizes(mean)), np.append(best, i * len(entries) + j)
        if len(best) > 2 * count or strip.stop == len(entries):
            kept = np.argsort(-predicted, kind="stable")[:count]
            predicted, best = predicted[kept], best[kept]
    return best


def _gaps(outlines: Dense, means: Dense) -> Dense:
    """Each line ranks the means by their distance from one row.

    It uses the projector's own product, since BLAS would round differently with other threads.
    """
    with np.errstate(all="ignore"):
        middle = means.mean(axis=0)
        scale = 1 / (np.abs(means - middle).max() or 1)
        moved, rows = ((means - middle) * scale).astype(np.float32), outlines - middle
        rows *= scale
        gaps = product(rows.astype(np.float32, copy=False), -2 * moved.T)
        gaps += np.einsum("ij,ij->i", moved, moved)
    return np.asarray(gaps)


def _mean_points(points: Points, groups: list[Dense]) -> Points:
    """The mean of each group of positions, in both arrays."""
    means: list[Any] = []
    for rows in points.spaces:
        parts: list[Any] = [_means(block, groups, _ROWS_IN_A_MEAN) for block, _ in side_by_side(rows, rows)]
        means.append(HeldRows(parts[0] if len(parts) == 1 else np.hstack(parts)))
    return Points(np.arange(len(groups)), *means)


def _means(block: Any, groups: list[Dense], most_members: int) -> Any:
    groups = [_spread(group, most_members) for group in groups]
    sizes, dtype = np.array(list(map(len, groups))), exact_in(block.dtype)
    positions, shares = np.concatenate(groups), np.repeat(1 / sizes, sizes).astype(dtype)
    if not (isinstance(block, np.ndarray) and block.dtype == dtype and block.flags.c_contiguous):
        # SciPy would convert the whole block, so the members are taken out first.
        members, positions = np.unique(positions, return_inverse=True)
        block = block[members]
    weights = csr_array((shares, positions, np.append(0, sizes.cumsum())), (len(groups), block.shape[0]))
    return (
        weights @ block.astype(dtype, copy=False) if isinstance(block, np.ndarray) else _sparse_product(weights, block)
    )


def _sparse_product(weights: csr_array, block: Any) -> Block:
    """SciPy takes memory for every column, so the unused ones are left out meanwhile."""
    used, columns = np.unique(block.indices, return_inverse=True)
    narrow = csr_array((block.data.astype(weights.dtype), columns, block.indptr), (block.shape[0], len(used) or 1))
    found = csr_array(weights @ narrow)
    found.sort_indices()
    return csr_array((found.data, used[found.indices], found.indptr), (weights.shape[0], block.shape[1]))


def _spread(values: Dense, most: int) -> Dense:
    """Up to `most` of them, evenly spaced."""
    return values if len(values) <= most else values[np.arange(most) * len(values) // most]
