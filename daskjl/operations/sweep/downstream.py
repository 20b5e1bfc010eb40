"""What a projection does to the work downstream: neighbours, clusters and a classifier."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from daskjl.arrays import Dense
from daskjl.distortion import kmeans, neighbours
from daskjl.errors import InputError
from daskjl.labels.reading import UNLABELLED, Labels
from daskjl.operations.sweep.report import Baseline
from daskjl.operations.trials.sample import Sample
from daskjl.operations.trials.trial import Measures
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
