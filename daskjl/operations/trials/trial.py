"""One projection of the sample, and what it does to distances."""

from collections.abc import Callable

import numpy as np

from daskjl.arrays import Dense
from daskjl.distortion.all_pairs import squared_distances
from daskjl.distortion.gram import SLAB
from daskjl.errors import InputError
from daskjl.operations.trials.sample import Sample
from daskjl.projection import Projection
from daskjl.transforms.precision import arithmetic_dtype

Measures = dict[str, float | None]


def projection_memory(projection: Projection, rows: int, dtype: str) -> int:
    """Peak bytes of projecting that many rows, with the float64 slab that their distances come from."""
    return projection.transform.memory(rows, arithmetic_dtype(dtype)) + 8 * rows * min(projection.k, SLAB)


def run_trial(
    sample: Sample, projection: Projection, dtype: str, eps: float, further: Callable[[Dense], Measures] | None = None
) -> Measures:
    """`further` measures more, from the square matrix of the projection's distances."""
    projected = projection.apply(sample.distinct, dtype)
    if not np.isfinite(projected).all():
        raise InputError(f"The source's values are so large that their projection overflows {dtype}. Scale them down.")
    return measure(sample, squared_distances(projected), eps, further)


def measure(sample: Sample, distances: Dense, eps: float, further: Callable[[Dense], Measures] | None) -> Measures:
    distortions = distances / sample.distances
    distortions -= 1
    np.abs(distortions, out=distortions)
    measures: Measures = {
        "violation_rate": sample.count(distortions > eps) / sample.pairs,
        "worst": float(distortions.max()) if distortions.size else None,
    }
    del distortions
    return measures | further(sample.square(distances)) if further else measures
