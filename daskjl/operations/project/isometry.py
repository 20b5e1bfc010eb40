"""The projection without distortion: the rows' coordinates in their own span, from their Gram matrix.

It has no matrix and needs all rows at once, so it replaces parts of the request and of the updater.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from daskjl.arrays import Dense
from daskjl.errors import InputError
from daskjl.execution.runner import Runner
from daskjl.operations.project.request import Request
from daskjl.operations.project.survey import Survey
from daskjl.operations.project.tasks import Origin, Strip, Work, origins_of, write_bands
from daskjl.operations.project.update import Updated, Updater
from daskjl.operations.scan import RowReader
from daskjl.sources.source import Source
from daskjl.spelling import option
from daskjl.targets.array import TargetArray
from daskjl.targets.claim import Claim
from daskjl.targets.record import Record
from daskjl.transforms import isometry
from daskjl.units import size_text

# These fix the order of summation, so they depend on neither the chunks nor the cluster.
VALUES_PER_READ = 2**24
MOST_SHARES = 64


class IsometryRequest(Request):
    notes = ("isometry depends on the data: new rows cannot be added to this target or mapped into its space.",)
    sized_by_eps = False

    def __post_init__(self) -> None:
        if self.sizing.k or self.options or self.sizing.expected_rows or self.attempts > 1:
            raise InputError("isometry is computed from the data: it takes no k, options, expected rows or attempts.")

    def spec(self, source: Source, k: int | None = None) -> dict[str, Any]:
        if source.rows > isometry.MAX_ROWS:
            raise InputError(
                f"isometry holds an n x n matrix and takes at most {isometry.MAX_ROWS} rows, "
                f"but {source.name} has {source.rows}. Use another method."
            )
        return {"method": self.method, "d": source.columns, "k": k or 0, "seed": self.seed}


class IsometryUpdater(Updater):
    def create(self, record: Record) -> Updated:
        self.check_workers()
        source = self.source
        # The bands' height must be known before the rank is, to take their origins before reading.
        array = self._new_array(min(source.rows, source.columns))
        bands = range(array.bands)
        origins = origins_of(Work(array, record.projection, record.non_finite, self.request.checksum), source, bands)
        kept, k = compute_coordinates(source, record.non_finite, self.runner)
        array, record = replace(array, k=k), replace(record, projection={**record.projection, "k": k})
        self.writer.start_afresh(array, record)
        work = Work(array, record.projection, record.non_finite)
        self.runner.gather(write_coordinates, [(work, self.writer.claim, source, bands, origins, kept)])
        return self._seal(array, record, array.rows)

    def _catch_up(self, before: TargetArray, record: Record, unfinished: Record, found: Survey) -> Updated:
        if record.complete:
            raise InputError(
                f"The target {before.location} no longer matches its source. isometry depends on all the data, so rows "
                f"cannot be added or changed: compute it anew with {option('overwrite', True)}, which moves every row."
            )
        return self.create(unfinished)


def memory_needed(source: Source) -> int:
    block = source.nbytes if source.sparse else source.rows * _read_width(source) * source.dtype.itemsize
    return 4 * 8 * source.rows**2 + 3 * block + source.tile_memory(source.rows)


def compute_coordinates(source: Source, non_finite: str, runner: Runner) -> tuple[Any, int]:
    """A handle to a Strip of all rows, which stays on a worker, and its width."""
    if (needed := memory_needed(source)) > runner.memory:
        raise InputError(
            f"isometry of {source.rows} rows needs {size_text(needed)} of memory, but a task may use "
            f"{size_text(runner.memory)}. Give each worker more {option('memory')} or fewer {option('threads')}, "
            "or use another method."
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
    return kept, runner.gather(_width, [(kept,)])[0]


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
        panel = range(first, min(first + _read_width(source), columns.stop))
        tile = RowReader(source, non_finite).read(range(source.rows), panel)
        total.values[:] += isometry.gram_share(tile.values)
        total.gaps[:] += tile.non_finite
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
