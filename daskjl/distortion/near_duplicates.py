"""Finding rows that are equal or nearly so. Rounding and damage show in such pairs, and no sample would meet them."""

import numpy as np

from daskjl.arrays import Dense
from daskjl.distortion.centres import Profile


def likely_duplicates(profile: Profile, count: int) -> tuple[Dense, Dense]:
    """Up to `count` pairs of positions; the first of each pair is never repeated."""
    sketches, signatures = profile.sketches, profile.signatures
    order = np.lexsort((signatures, *sketches.T))
    same_sketch = (sketches[order[1:]] == sketches[order[:-1]]).all(axis=1)
    merged = _neighbours(order, same_sketch & (signatures[order[1:]] != signatures[order[:-1]]))
    distinct = order[np.concatenate([[True], ~same_sketch])]

    order = distinct[np.argsort(signatures[distinct], kind="stable")]
    parted = _neighbours(order, signatures[order[1:]] == signatures[order[:-1]])

    kinds = merged[: count // 4 + 1], parted[: count // 4 + 1], distinct[_closest(sketches[distinct], count)]
    pairs = np.concatenate(kinds)[:count]
    pairs = pairs[np.unique(pairs[:, 0], return_index=True)[1]]
    return pairs[:, 0], pairs[:, 1]


def _neighbours(order: Dense, linked: Dense) -> Dense:
    return np.column_stack([order[:-1][linked], order[1:][linked]])


def _closest(points: Dense, count: int) -> Dense:
    """Pairs of nearest neighbours among distinct points, the closest first."""
    from scipy.spatial import KDTree

    if len(points) < 2:
        return np.zeros((0, 2), np.int64)
    tree = KDTree(points)
    # Some of the points tell how close the closest are; with that limit, the search of all is quick.
    probe = np.sort(tree.query(points[:: len(points) // (4 * count + 1) + 1], k=[2])[0], axis=None)
    limit = np.nextafter(probe[min(len(probe) // 2, 4 + 4 * count * len(probe) // len(points))], np.inf)
    gaps, nearest = (np.ravel(found) for found in tree.query(points, k=[2], distance_upper_bound=limit))
    first = np.argsort(gaps, kind="stable")[: 2 * count]
    first = first[np.isfinite(gaps[first])]
    second = nearest[first]
    pairs: Dense = np.column_stack([first, second])[(first < second) | (nearest[second] != first)]
    return pairs
