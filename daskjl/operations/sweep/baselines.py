"""What a random matrix has to beat: principal components, and simply the first k columns.

Each is scaled so that the sample's mean squared distance is kept, as a random matrix keeps it on average.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse
from scipy.spatial.distance import squareform

from daskjl.arrays import Block, Dense
from daskjl.distortion.all_pairs import TOLERANCE, Distances, squared_distances
from daskjl.distortion.rows import HeldRows
from daskjl.errors import InputError
from daskjl.operations.trials.sample import Sample, default_rows
from daskjl.operations.trials.trial import Measures, measure
from daskjl.sources.source import Source
from daskjl.spelling import option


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
