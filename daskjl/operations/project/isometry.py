"""The projection without distortion: the rows' coordinates in their own span, from their Gram matrix.

It has no matrix and needs all rows at once, so it replaces parts of the updater.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from daskjl.arrays import Dense
from daskjl.errors import InputError
from daskjl.execution.runner import Runner
from daskjl.operations.project.request import IsometryRequest
from daskjl.operations.project.staleness import renew_receipt
from daskjl.operations.project.tasks import Origins, Strip, Work, Written, as_bands, as_stored, write_bands
from daskjl.operations.project.update import Updated, Updater
from daskjl.operations.scan import RowReader, is_skipped
from daskjl.sources.source import Source
from daskjl.spelling import option
from daskjl.targets.array import TargetArray
from daskjl.targets.claim import Claim
from daskjl.targets.receipts import honoured_receipts
from daskjl.targets.record import Record
from daskjl.transforms import isometry
from daskjl.transforms.precision import rounded
from daskjl.units import size_text

# These fix the order of summation, so they depend on neither the chunks nor the cluster.
VALUES_PER_READ = 2**24
MOST_SHARES = 64


class IsometryUpdater(Updater):
    def create(self, record: Record) -> Updated:
        run, source = self.run, self.run.source
        self.prepare()
        # The bands' height must be known before the rank is, to take their origins before reading.
        array = run.new_array(min(source.rows, source.columns))
        bands = range(array.bands)
        origins = Origins.of(self.work(array, record), source, bands)
        kept, k = compute_coordinates(source, record.non_finite, run.runner)
        array, record = replace(array, k=k), replace(record, projection={**record.projection, "k": k})
        run.require_space(array, [bands])
        self.writer.start_afresh(array, record, keep_attributes=not run.asked.overwrite)
        run.runner.gather(write_coordinates, [(self.work(array, record), self.claim, source, bands, origins, kept)])
        if (found := self.recheck(array, record)).plan.changed:
            raise self.keeps_changing()
        return self._seal(array, record, found, [range(array.rows)])

    def catch_up(self, before: TargetArray, record: Record, outdated: list[range]) -> Updated:
        if record.complete:
            raise IsometryRequest.cannot_update(before.location)
        return self.create(self._unfinished(record))

    def _withdraw_verification(self, work: Work, before: TargetArray, stored: Record) -> None:
        """Other rows are refused, and then the verification stands."""
        if not self._differing(work, [], None):
            super()._withdraw_verification(work, before, stored)

    def _differing(self, work: Work, runs: list[range], claim: Claim | None, *, projects: bool = True) -> list[range]:
        """All rows or none."""
        everything = [range(work.array.rows)]
        if not projects:
            return everything if super()._differing(work, runs, claim, projects=False) else []
        self.prepare()
        source, runner, bands = self.run.source_anew(), self.run.runner, range(work.array.bands)
        origins = Origins.of(work, source, bands)
        kept, k = compute_coordinates(source, work.non_finite, runner)
        return [] if k == work.array.k and runner.gather(_renew, [(work, claim, origins, kept)])[0] else everything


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
    work: Work, claim: Claim, source: Source, bands: range, origins: Origins, everything: Strip
) -> Written:
    return write_bands(work, claim, source, bands, origins, [_in_arithmetic_type(work, everything)])


def _renew(work: Work, claim: Claim | None, origins: Origins, everything: Strip) -> bool:
    """Whether these coordinates are the stored ones."""
    bands = range(work.array.bands)
    receipts = [receipt for receipt in honoured_receipts(work.array, bands, thorough=False) if receipt]
    strips = as_bands(work, bands, [_in_arithmetic_type(work, everything)])
    if len(receipts) < len(bands):
        return False
    for band, strip, receipt in zip(bands, strips, receipts, strict=True):
        if strip.gaps.sum() != receipt.non_finite_values or work.array.differing_rows(band, as_stored(work, strip)):
            return False
    if claim is not None:
        for band in bands:
            renew_receipt(claim, band, receipts[band], origins.digests(band))
    return True


def _in_arithmetic_type(work: Work, strip: Strip) -> Strip:
    return Strip(rounded(strip.values, work.dtype), strip.gaps)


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
    kept = np.flatnonzero(~is_skipped(non_finite, gram.gaps))
    if len(kept) in (0, len(gram.gaps)):
        return Strip(isometry.coordinates(gram.values), gram.gaps)
    found = isometry.coordinates(gram.values[np.ix_(kept, kept)])
    values: Dense = np.zeros((len(gram.gaps), found.shape[1]))
    values[kept] = found
    return Strip(values, gram.gaps)


def _width(strip: Strip) -> int:
    return int(strip.values.shape[1])
