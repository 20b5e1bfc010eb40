"""Trying many projections on a sample of rows, for `sweep` and `tune`.

The sample is read once, and then kept on the workers with all its distances.
"""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import DTypeLike
from scipy.spatial.distance import squareform

from daskjl.arrays import Block, Dense
from daskjl.distortion.all_pairs import squared_distances
from daskjl.distortion.gram import SLAB
from daskjl.distortion.tally import Criteria
from daskjl.errors import InputError
from daskjl.execution.runner import Runner
from daskjl.operations.scan import RowReader, batches
from daskjl.projection import Projection
from daskjl.sources.source import Source
from daskjl.spelling import option
from daskjl.transforms.codes import Codes
from daskjl.transforms.precision import arithmetic_dtype, rounded
from daskjl.transforms.screening import first_non_finite
from daskjl.units import size_text

DEFAULT_ROWS = 2000
DEFAULT_BYTES = 512_000_000
LEAST_DEFAULT_ROWS = 16

# A dense sample with fewer non-zeros than this is held as a sparse one, which is smaller and faster.
SPARSE_BELOW = 0.02

# Distances before and after, as lists and as squares, and their temporaries.
BYTES_PER_ROW_SQUARED = 32

# Distances between sparse rows take several copies of them, in wider types.
BYTES_PER_NONZERO = 56

# Below the 10 MB at which Dask warns of a large task, for rows that come from the client's memory.
_PIECE_BYTES = 8_000_000

Measures = dict[str, float | None]


class SampleTooLargeError(InputError):
    """The sample does not fit a task's memory."""


class Census(NamedTuple):
    """What the client knows of a sample."""

    numbers: Dense
    pairs: int
    zero_pairs: int
    distinct_rows: int


@dataclass(frozen=True)
class Sample:
    """Equal rows have equal projections, so only one of them is kept."""

    distinct: Block
    groups: Dense
    """For each sampled row, its position in `distinct`."""

    numbers: Dense
    """For each sampled row, its position in the source."""

    distances: Dense
    """Squared, between the distinct rows, in the order of SciPy's `pdist`."""

    weights: Dense | None
    """How many pairs of sampled rows each distance stands for; None if all stand for one."""

    @property
    def pairs(self) -> int:
        return len(self.groups) * (len(self.groups) - 1) // 2

    def count(self, chosen: Dense) -> int:
        """The pairs of sampled rows behind a selection of `distances`."""
        if self.weights is None:
            return int(np.count_nonzero(chosen))
        return int(np.einsum("i,i->", self.weights, chosen, dtype=np.int64))

    def square(self, distances: Dense) -> Dense:
        """Between all sampled rows, in float32 and in units of the source's largest distance, roughly.

        Rounding turns distances that differ only by BLAS's last digits back into ties.
        """
        exponent = np.frexp(self.distances.max(initial=0))[1]
        square = squareform(np.ldexp(distances, -exponent).astype(np.float32), checks=False)
        return square if self.weights is None else square[self.groups].take(self.groups, axis=1)


@dataclass(frozen=True)
class _Piece:
    values: Block
    numbers: Dense
    nonzeros: int


def default_rows(source: Source) -> int:
    """Does not depend on the cluster, or results would."""
    size = source.nbytes if source.nonzeros is None else BYTES_PER_NONZERO * source.nonzeros
    fitting = DEFAULT_BYTES * source.rows // max(size, 1)
    return min(source.rows, DEFAULT_ROWS, max(fitting, LEAST_DEFAULT_ROWS))


def shuffled_rows(source: Source, count: int, seed: int, without: Dense | None = None) -> Dense:
    """Drawn uniformly."""
    taken = np.zeros(0, np.int64) if without is None else without
    rows = np.random.default_rng([seed, 1] if len(taken) else seed).choice(
        source.rows, count + len(taken), replace=False
    )
    return rows[~np.isin(rows, taken)][:count]


def keep_sample(runner: Runner, reader: RowReader, numbers: Dense, trial_bytes: int) -> tuple[Any, Census]:
    """The handle of a Sample of these rows. A trial needs `trial_bytes` to project it."""
    source, rows = reader.source, len(numbers)
    working = BYTES_PER_ROW_SQUARED * rows**2 + 8 * rows * min(source.columns, SLAB) + trial_bytes
    _require_room(runner, rows, working)
    cuts = batches(source, np.sort(numbers), _PIECE_BYTES)
    pieces: list[Any] = []

    def start_reading() -> Iterator[tuple[Any]]:
        for wanted in cuts:
            if source.location is None:
                # An object in memory would travel whole, so its rows are picked here.
                pieces.append(runner.keep(_same, _read(reader, wanted)))
            else:
                pieces.append(runner.keep(_read, reader.part(int(wanted[0]), int(wanted[-1]) + 1), wanted))
            yield (pieces[-1],)

    held = nonzeros = seen = 0
    with runner.progress.stage("Reading the sample", rows, nbytes=source.nbytes * rows // source.rows) as advance:
        for position, (size, entries) in runner.map(_size, start_reading()):
            held, nonzeros, seen = held + size, nonzeros + entries, seen + len(cuts[position])
            # Joining holds the pieces and the whole at once.
            if source.sparse or nonzeros < SPARSE_BELOW * seen * source.columns:
                _require_room(runner, rows, working + held + BYTES_PER_NONZERO * nonzeros)
            else:
                _require_room(runner, rows, working + 2 * max(held, source.nbytes * seen // source.rows))
            advance(len(cuts[position]))
    source.check_unchanged()
    sample = runner.keep(_join, pieces, source.sparse)
    return sample, runner.gather(_census, [(sample,)])[0]


def _require_room(runner: Runner, rows: int, needed: int) -> None:
    if needed > runner.memory:
        raise SampleTooLargeError(
            f"A sample of {rows:,} rows needs {size_text(needed)} or more, but a task has {size_text(runner.memory)}. "
            f"Take fewer with {option('sample_rows')}, or give the workers more memory."
        )


def _read(reader: RowReader, numbers: Dense) -> _Piece:
    numbers, values = reader.read_kept(numbers)
    if values.dtype == np.float16:
        values = values.astype(np.float32)  # SciPy's sparse arrays lack float16
    if not isinstance(values, np.ndarray):
        return _Piece(values, numbers, values.nnz)
    nonzeros = int(np.count_nonzero(values))
    return _Piece(
        scipy.sparse.csr_array(values) if nonzeros < SPARSE_BELOW * values.size else values, numbers, nonzeros
    )


def _same(piece: _Piece) -> _Piece:
    return piece


def _size(piece: _Piece) -> tuple[int, int]:
    """Its bytes, and its non-zeros."""
    values = piece.values
    size = values.nbytes if isinstance(values, np.ndarray) else values.data.nbytes + values.indices.nbytes
    return size, piece.nonzeros


def _without_copy(values: Block, rows: Dense) -> Block:
    """The given rows, which ascend. A dense `values` is overwritten."""
    if not isinstance(values, np.ndarray):
        return values[rows]
    for position, row in enumerate(rows):
        values[position] = values[row]
    return values[: len(rows)]


def _join(pieces: list[_Piece], sparse: bool) -> Sample:
    numbers = np.concatenate([piece.numbers for piece in pieces])
    if len(numbers) < 2:
        raise InputError(
            f"Only {len(numbers)} of the sampled rows are free of NaN and infinity, and a distance takes two. "
            f"Use {option('non_finite', 'zero')} to count such values as 0."
        )
    blocks = [piece.values for piece in pieces]
    values: Block
    if sparse or sum(piece.nonzeros for piece in pieces) < SPARSE_BELOW * len(numbers) * blocks[0].shape[1]:
        values = scipy.sparse.csr_array(scipy.sparse.vstack([scipy.sparse.csr_array(block) for block in blocks]))
    else:
        values = np.concatenate([block if isinstance(block, np.ndarray) else block.toarray() for block in blocks])
    distances = squared_distances(values)
    if not np.isfinite(distances).all():
        raise InputError("Squared distances between these rows overflow float64. Scale the source down.")
    if distances.all():
        return Sample(values, np.arange(len(numbers)), numbers, distances, None)
    square = squareform(distances, checks=False)
    firsts, groups, sizes = np.unique((square == 0).argmax(axis=1), return_inverse=True, return_counts=True)
    distances = squareform(square[np.ix_(firsts, firsts)], checks=False)
    weights = squareform(np.outer(sizes, sizes), checks=False)
    return Sample(_without_copy(values, firsts), groups, numbers, distances, weights)


def _census(sample: Sample) -> Census:
    apart = sample.count(sample.distances > 0)
    return Census(sample.numbers, sample.pairs, sample.pairs - apart, sample.distinct.shape[0])


def projection_memory(projection: Projection, rows: int, dtype: str) -> int:
    """Peak bytes of projecting that many rows, with the float64 slab that their distances come from."""
    return projection.transform.memory(rows, arithmetic_dtype(dtype)) + 8 * rows * min(projection.k, SLAB)


def image(projection: Projection, rows: Block, dtype: DTypeLike, bits: int | None = None) -> Dense:
    """What a target would give back. A row that overflows is left not finite, for the caller who knows its number."""
    transform = projection.transform
    apply: Any = transform.apply_dense if isinstance(rows, np.ndarray) else transform.apply_sparse
    projected = apply(rows, arithmetic_dtype(dtype))
    return rounded(projected, dtype) if bits is None else Codes(projection.k, bits).rounded(projected)


def overflow_error(row: int, source: str, dtype: DTypeLike) -> InputError:
    return InputError(
        f"Row {row} of {source} is so large that its projection overflows {np.dtype(dtype)}. Scale the source down."
    )


def run_trial(
    sample: Sample,
    projection: Projection,
    dtype: str,
    eps: float,
    further: Callable[[Dense], Measures] | None = None,
    bits: int | None = None,
    min_distance: float | None = None,
) -> Measures:
    """`further` measures more, from the square matrix of the projection's distances."""
    projected = image(projection, sample.distinct, dtype, bits)
    if overflow := first_non_finite(projected):
        raise overflow_error(int(sample.numbers[np.argmax(sample.groups == overflow[0])]), "the source", dtype)
    return measure(sample, squared_distances(projected), eps, further, min_distance)


def measure(
    sample: Sample,
    distances: Dense,
    eps: float,
    further: Callable[[Dense], Measures] | None,
    min_distance: float | None = None,
) -> Measures:
    distortions = Criteria(eps, 0.0, min_distance=min_distance or 0.0).distortions(sample.distances, distances)
    measures: Measures = {
        "violation_rate": sample.count(distortions > eps) / sample.pairs,
        "worst": float(distortions.max()) if distortions.size else None,
    }
    del distortions
    return measures | further(sample.square(distances)) if further else measures


def weights_as_typed(weights: object) -> str | None:
    """For a printed command. An array in memory has no path, and gets a placeholder."""
    return None if weights is None else os.fspath(weights) if isinstance(weights, str | os.PathLike) else "WEIGHTS.npy"
