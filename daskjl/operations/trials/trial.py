"""One projection of the sample, and what it does to distances."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from daskjl.arrays import Block, Dense
from daskjl.distortion.all_pairs import squared_distances
from daskjl.distortion.gram import SLAB
from daskjl.errors import InputError
from daskjl.operations.trials.sample import Sample
from daskjl.projection import Projection
from daskjl.transforms.precision import arithmetic_dtype, rounded
from daskjl.transforms.screening import first_non_finite

Measures = dict[str, float | None]


def projection_memory(projection: Projection, rows: int, dtype: str) -> int:
    """Peak bytes of projecting that many rows, with the float64 slab that their distances come from."""
    return projection.transform.memory(rows, arithmetic_dtype(dtype)) + 8 * rows * min(projection.k, SLAB)


def image(projection: Projection, rows: Block, dtype: DTypeLike) -> Dense:
    """What a target would store. Whatever overflows is left infinite, for the caller who knows the rows' numbers."""
    transform = projection.transform
    apply: Any = transform.apply_dense if isinstance(rows, np.ndarray) else transform.apply_sparse
    return rounded(apply(rows, arithmetic_dtype(dtype)), dtype)


def overflow_error(row: int, source: str, dtype: DTypeLike) -> InputError:
    return InputError(
        f"Row {row} of {source} is so large that its projection overflows {np.dtype(dtype)}. Scale the source down."
    )


def run_trial(
    sample: Sample, projection: Projection, dtype: str, eps: float, further: Callable[[Dense], Measures] | None = None
) -> Measures:
    """`further` measures more, from the square matrix of the projection's distances."""
    projected = image(projection, sample.distinct, dtype)
    if overflow := first_non_finite(projected):
        raise overflow_error(int(sample.numbers[np.argmax(sample.groups == overflow[0])]), "the source", dtype)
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
