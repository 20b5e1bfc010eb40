"""The projection without distortion: the rows' coordinates in their own span, from their Gram matrix."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskjl.arrays import Block, Dense
from daskjl.errors import InputError
from daskjl.execution.runner import Runner
from daskjl.operations.non_finite import first_non_finite, non_finite_error, zero_non_finite
from daskjl.operations.project.tasks import Origin, Strip, Work, write_bands
from daskjl.sources.source import Source
from daskjl.targets.claim import Claim
from daskjl.transforms import isometry
from daskjl.units import size_text

# These fix the order of summation, so they depend on neither the chunks nor the cluster.
VALUES_PER_READ = 2**24
MOST_SHARES = 64


@dataclass(frozen=True)
class Coordinates:
    kept: Any
    """A handle to a Strip of all rows, which stays on a worker."""

    k: int


def refuse_too_large(source: Source) -> None:
    if source.rows > isometry.MAX_ROWS:
        raise InputError(
            f"isometry holds an n x n matrix and takes at most {isometry.MAX_ROWS} rows, "
            f"but {source.name} has {source.rows}. Use another method."
        )


def memory_needed(source: Source) -> int:
    block = source.nbytes if source.sparse else source.rows * _read_width(source) * source.dtype.itemsize
    return 4 * 8 * source.rows**2 + 3 * block + source.tile_memory(source.rows)


def compute_coordinates(source: Source, non_finite: str, runner: Runner) -> Coordinates:
    if (needed := memory_needed(source)) > runner.memory:
        raise InputError(
            f"isometry of {source.rows} rows needs {size_text(needed)} of memory, but a task may use "
            f"{size_text(runner.memory)}. Give each worker more --memory or fewer --threads, or use another method."
        )
    width = _read_width(source)
    width *= -(-source.columns // (width * MOST_SHARES))
    shares = [range(first, min(first + width, source.columns)) for first in range(0, source.columns, width)]
    total = None
    with runner.progress.stage("Gram matrix", source.columns, "columns", source.nbytes) as advance:
        # One wave at a time, so that shares do not pile up on the workers.
        for first in range(0, len(shares), runner.slots):
            wave = shares[first : first + runner.slots]
            for gram in runner.keep_all(_gram_share, [(source, columns, non_finite) for columns in wave]):
                total = gram if total is None else runner.keep(_add, total, gram)
            runner.gather(_width, [(total,)])
            advance(wave[-1].stop - wave[0].start)
    kept = runner.keep(_coordinates, total, non_finite)
    return Coordinates(kept, runner.gather(_width, [(kept,)])[0])


def write_coordinates(
    work: Work, claim: Claim, source: Source, bands: range, origins: Sequence[Origin], everything: Strip
) -> int:
    with np.errstate(over="ignore"):
        strip = Strip(everything.values.astype(work.array.dtype), everything.gaps)
    return write_bands(work, claim, source, bands, list(origins), [strip])


def _read_width(source: Source) -> int:
    stored_share = 1 if source.nonzeros is None else max(source.nonzeros, 1) / (source.rows * source.columns)
    return max(int(VALUES_PER_READ / (source.rows * stored_share)) // isometry.PANEL, 1) * isometry.PANEL


def _gram_share(source: Source, columns: range, non_finite: str) -> Strip:
    total = Strip(np.zeros((source.rows, source.rows)), np.zeros(source.rows, np.int64))
    for first in columns[:: _read_width(source)]:
        block: Block = source.read(0, source.rows, range(first, min(first + _read_width(source), columns.stop)))
        if non_finite == "error" and (found := first_non_finite(block)) is not None:
            raise non_finite_error(source, found[0], first + found[1])
        block, gaps = zero_non_finite(block)
        total.values[:] += isometry.gram_share(block)
        total.gaps[:] += gaps
    return total


def _add(total: Strip, share: Strip) -> Strip:
    return Strip(total.values + share.values, total.gaps + share.gaps)


def _coordinates(gram: Strip, non_finite: str) -> Strip:
    kept = np.flatnonzero(gram.gaps == 0)
    if non_finite != "skip" or len(kept) in (0, len(gram.gaps)):
        return Strip(isometry.coordinates(gram.values), gram.gaps)
    found = isometry.coordinates(gram.values[np.ix_(kept, kept)])
    values: Dense = np.zeros((len(gram.gaps), found.shape[1]))
    values[kept] = found
    return Strip(values, gram.gaps)


def _width(strip: Strip) -> int:
    return int(strip.values.shape[1])
