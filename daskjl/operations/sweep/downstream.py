"""What a projection does to the work downstream, and the baselines that it is compared with.

The work is finding neighbours, clustering and classifying. The baselines are principal components, and simply the first
k columns. Each is scaled so that the sample's mean squared distance is kept, as a random matrix keeps it on average.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
from scipy.spatial.distance import squareform

from daskjl.arrays import Block, Dense
from daskjl.distortion import kmeans, neighbours
from daskjl.distortion.all_pairs import TOLERANCE, Distances, squared_distances
from daskjl.distortion.rows import HeldRows
from daskjl.errors import InputError
from daskjl.labels.reading import UNLABELLED, Labels
from daskjl.operations.sweep.report import Baseline
from daskjl.operations.trials import Measures, Sample, default_rows, measure
from daskjl.sources.source import Source
from daskjl.spelling import option


@dataclass(frozen=True)
class Classifier:
    codes: Dense
    """The class of each row."""

    rule: str
    positive: int | None
    positive_label: str | None

    @classmethod
    def of(cls, labels: Labels, rule: str, positive: object) -> "Classifier":
        code = None if positive is None else labels.code_of(positive)
        if code is None and len(labels.classes) == 2:
            first, second = np.bincount(labels.codes[labels.codes != UNLABELLED])
            code = 0 if first < second else 1
        if code is None and rule == "any":
            raise InputError(
                f"The rule 'any' needs a positive label, and there are {len(labels.classes):,} classes. "
                f"Name it with {option('positive')}."
            )
        return cls(labels.codes, rule, code, None if code is None else labels.classes[code])

    def among(self, rows: Dense) -> "Classifier":
        if (count := np.count_nonzero(self.codes[rows] != UNLABELLED)) < 2:
            raise InputError(f"Only {count} of the sampled rows have a label. Take more with {option('sample_rows')}.")
        return Classifier(self.codes[rows], self.rule, self.positive, self.positive_label)

    def scores(self, square: Dense, found: Dense) -> dict[str, Any]:
        labelled = np.flatnonzero(self.codes != UNLABELLED)
        if len(labelled) < len(square):
            found = neighbours.nearest(square[labelled].take(labelled, axis=1))
        return neighbours.classify(found, self.codes[labelled], self.rule, self.positive)._asdict()


class Unprojected:
    """The work downstream as done in the source, which trials are measured against."""

    def __init__(self, sample: Sample, clusters: int, seed: int, classifier: Classifier | None) -> None:
        self._clusters, self._seed, self._classifier = clusters, seed, classifier
        self._square = sample.square(sample.distances)
        self._reach, self._cost = neighbours.reach(self._square), self._cost_of_clustering(self._square)

    def __call__(self, square: Dense) -> Measures:
        found = neighbours.nearest(square)
        return {
            "recall": neighbours.recall(found, self._square, self._reach),
            "kmeans_cost": self._cost_of_clustering(square) / self._cost if self._cost else None,
            **(self._classifier.scores(square, found) if self._classifier else {}),
        }

    def baseline(self) -> Baseline | None:
        if (classifier := self._classifier) is None:
            return None
        codes = classifier.codes[classifier.codes != UNLABELLED]
        return Baseline(
            **classifier.scores(self._square, neighbours.nearest(self._square)),
            rule=classifier.rule,
            classes=len(np.unique(codes)),
            labelled_rows=len(codes),
            positive=classifier.positive_label,
            positive_rows=None if classifier.positive is None else int(np.sum(codes == classifier.positive)),
        )

    def _cost_of_clustering(self, square: Dense) -> float:
        """Always from one seed, so that luck in the starts cancels as far as it can."""
        return kmeans.cost(self._square, kmeans.find_clusters(square, self._clusters, self._seed))


def run_baseline(
    sample: Sample, scores: Dense | None, k: int, eps: float, further: Callable[[Dense], Measures] | None
) -> Measures:
    """Keeps the first k columns: of the principal `scores` if given, or else of the rows."""
    kept = squared_distances((sample.distinct if scores is None else scores)[:, :k])
    weights = 1 if sample.weights is None else sample.weights
    if total := np.sum(kept * weights):
        kept *= np.sum(sample.distances * weights) / total
    return measure(sample, kept, eps, further)


def rows_for_pca(source: Source, drawn: int, *, given: bool) -> tuple[int, int]:
    """How many rows to score, and how many others to fit on: scored on its own rows, PCA would look too good."""
    scored = drawn if given else min(drawn, source.rows - source.rows // 2)
    if source.rows - scored < 2:
        raise InputError(
            f"pca is fitted on rows outside the sample, but {source.name} has {source.rows} rows and the sample "
            f"{scored}. Lower {option('sample_rows')}, or leave pca out."
        )
    return scored, min(max(drawn, default_rows(source)), source.rows - scored)


def principal_scores(sample: Sample, fitted: Sample) -> Dense:
    """The sample's coordinates along the principal axes of other rows, from distances alone (Gower 1968).

    That costs the same however wide the rows are, and keeps sparse rows sparse.
    """
    within = squareform(fitted.distances, checks=False)[np.ix_(fitted.groups, fitted.groups)]
    means = within.mean(axis=0)
    variances, axes = np.linalg.eigh((means + means[:, None] - within - means.mean()) / 2)
    real = np.flatnonzero(variances > TOLERANCE * variances[-1])[::-1]
    blocks: list[Block] = [sample.distinct, fitted.distinct]
    if not all(isinstance(block, np.ndarray) for block in blocks):
        blocks = [scipy.sparse.csr_array(block) for block in blocks]
    between = Distances(*map(HeldRows, blocks)).values.reshape(blocks[0].shape[0], -1)[:, fitted.groups]
    products = (means - between) / 2
    products -= products.mean(axis=1, keepdims=True)
    return products @ (axes[:, real] / np.sqrt(variances[real])) if len(real) else np.zeros((len(products), 1))


def count_components(scores: Dense) -> int:
    return int(scores.shape[1])
