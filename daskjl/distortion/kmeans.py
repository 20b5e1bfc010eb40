"""k-means. `find_clusters` takes a matrix of squared distances, so its cost does not grow with the columns.

With S the sum of a row's squared distances to a cluster's m members, and W the sum of S over those members, the row
lies S/m - W/(2m²) from the centroid, and the cluster costs W/(2m).
"""

import math
from collections.abc import Callable

import numpy as np

from daskjl.arrays import Dense
from daskjl.checks import check_deadline

STARTS = 4
MOST_STEPS = 100


def columns_needed(clusters: int, eps: float) -> int:
    """The order of k at which every clustering keeps its cost within eps (Makarychev, Makarychev and Razenshteyn).

    The theorem leaves a constant factor open, which is taken as 1.
    """
    return math.ceil(math.log(clusters / eps) / eps**2)


def find_clusters(distances: Dense, clusters: int, seed: int) -> Dense:
    """Each row's cluster: the cheapest result of Lloyd's algorithm from a few k-means++ starts."""
    random = np.random.default_rng(seed)
    candidates = 2 + int(math.log(clusters))
    starts = (seed_centres(distances.__getitem__, len(distances), clusters, random, candidates) for _ in range(STARTS))
    runs = (_lloyd(distances, distances[centres].argmin(axis=0), clusters) for centres in starts)
    return min(runs, key=lambda run: run[0])[1]


def cost(distances: Dense, members: Dense) -> float:
    """The sum of squared distances from each row to the centroid of its cluster."""
    sums = _sums(distances, np.arange(len(members)), members, int(members.max()) + 1)
    return _cost(sums, members)


def seed_centres(
    distances_from: Callable[[int], Dense], rows: int, count: int, random: np.random.Generator, candidates: int = 1
) -> list[int]:
    """k-means++: of `candidates` rows drawn by squared distance, take the one that lowers the cost most."""
    centres = [int(random.integers(rows))]
    gaps = distances_from(centres[0]).astype(np.float64)
    while len(centres) < count and 0 < gaps.sum() < np.inf:
        drawn = random.choice(rows, size=candidates, p=gaps / gaps.sum())
        narrowed = np.minimum(gaps, [distances_from(row) for row in drawn])
        best = narrowed.sum(axis=1).argmin()
        centres.append(int(drawn[best]))
        gaps = narrowed[best]
    return centres


def _lloyd(distances: Dense, members: Dense, clusters: int) -> tuple[float, Dense]:
    rows = np.arange(len(members))
    sums = _sums(distances, rows, members, clusters)
    for _ in range(MOST_STEPS):
        check_deadline()
        sizes = np.bincount(members, minlength=clusters)[:, None]
        within = np.bincount(members, weights=sums[members, rows], minlength=clusters)[:, None]
        divisor = np.maximum(sizes, 1)
        closest = np.where(sizes > 0, (sums - within / (2 * divisor)) / divisor, np.inf).argmin(axis=0)
        moved = np.flatnonzero(closest != members)
        if not moved.size:
            break
        sums += _sums(distances, moved, closest[moved], clusters) - _sums(distances, moved, members[moved], clusters)
        members = closest
    return _cost(sums, members), members


def _sums(distances: Dense, rows: Dense, members: Dense, clusters: int) -> Dense:
    """For each cluster, the given rows' distances added up. Unlike BLAS, NumPy adds in one order everywhere."""
    sums = np.zeros((clusters, len(distances)))
    for cluster in np.unique(members):
        distances[rows[members == cluster]].sum(axis=0, dtype=np.float64, out=sums[cluster])
    return sums


def _cost(sums: Dense, members: Dense) -> float:
    return float((sums[members, np.arange(len(members))] / (2 * np.bincount(members)[members])).sum())
