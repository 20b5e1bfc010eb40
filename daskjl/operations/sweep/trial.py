"""One projection of the sample, and what it does to distances and to the work downstream."""

from dataclasses import dataclass

import numpy as np

from daskjl.arrays import Dense
from daskjl.distortion import kmeans, neighbours
from daskjl.distortion.all_pairs import squared_distances
from daskjl.distortion.gram import SLAB
from daskjl.errors import InputError
from daskjl.labels.reading import UNLABELLED
from daskjl.operations.sweep.sample import Sample
from daskjl.projection import Projection

Measures = dict[str, float | None]


@dataclass(frozen=True)
class Classifier:
    codes: Dense
    """The classes of the sampled rows."""

    rule: str
    positive: int | None

    def scores(self, square: Dense, found: Dense) -> Measures:
        labelled = np.flatnonzero(self.codes != UNLABELLED)
        if len(labelled) < len(square):
            found = neighbours.nearest(square[labelled].take(labelled, axis=1))
        return dict(neighbours.classify(found, self.codes[labelled], self.rule, self.positive)._asdict())


@dataclass(frozen=True)
class Unprojected:
    """The work downstream as done in the source, which trials are measured against."""

    square: Dense
    reach: Dense
    clusters: int
    seed: int
    cost: float
    classifier: Classifier | None


def study_source(sample: Sample, clusters: int, seed: int, classifier: Classifier | None) -> Unprojected:
    square = sample.square(sample.distances)
    cost = kmeans.cost(square, kmeans.find_clusters(square, clusters, seed))
    return Unprojected(square, neighbours.reach(square), clusters, seed, cost, classifier)


def baseline_scores(unprojected: Unprojected) -> Measures:
    square, classifier = unprojected.square, unprojected.classifier
    return classifier.scores(square, neighbours.nearest(square)) if classifier else {}


def projection_memory(projection: Projection, rows: int, dtype: str) -> int:
    """Peak bytes of projecting that many rows, with the float64 slab that their distances come from."""
    return projection.transform.memory(rows, np.dtype(dtype)) + 8 * rows * min(projection.k, SLAB)


def run_trial(
    sample: Sample, projection: Projection, dtype: str, eps: float, unprojected: Unprojected | None = None
) -> Measures:
    projected = projection.apply(sample.distinct, dtype)
    if not np.isfinite(projected).all():
        raise InputError(f"The source's values are so large that their projection overflows {dtype}. Scale them down.")
    distances = squared_distances(projected)
    distortions = distances / sample.distances
    distortions -= 1
    np.abs(distortions, out=distortions)
    measures: Measures = {
        "violation_rate": sample.count(distortions > eps) / sample.pairs,
        "worst": float(distortions.max()) if distortions.size else None,
    }
    del distortions
    return measures | _downstream(sample.square(distances), unprojected) if unprojected else measures


def _downstream(square: Dense, unprojected: Unprojected) -> Measures:
    found = neighbours.nearest(square)
    # The same seed as in the source, so that luck in the starts cancels as far as it can.
    cost = kmeans.cost(unprojected.square, kmeans.find_clusters(square, unprojected.clusters, unprojected.seed))
    return {
        "recall": neighbours.recall(found, unprojected.square, unprojected.reach),
        "kmeans_cost": cost / unprojected.cost if unprojected.cost else None,
        **(unprojected.classifier.scores(square, found) if unprojected.classifier else {}),
    }
