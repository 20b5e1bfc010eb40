"""Checking every pair: a task for each two bands or, for few and very wide rows, for each span of columns."""

import logging
import math
from collections.abc import Iterator

import numpy as np

from daskjl.arrays import Dense
from daskjl.distortion.all_pairs import Distances, Grid, settle
from daskjl.distortion.differences import add_distances
from daskjl.distortion.gram import SLAB
from daskjl.distortion.rows import spans
from daskjl.distortion.tally import Criteria, Measured, Tally
from daskjl.operations.scan import RowReader
from daskjl.operations.verify.comparison import WORK_SHARE, Comparison
from daskjl.operations.verify.reading import Selection, width_within
from daskjl.operations.verify.settings import pair_count
from daskjl.units import duration_text

log = logging.getLogger("daskjl")

_MOST_BAND_ROWS = 1536
_LEAST_BAND_ROWS = 128
_BYTES_PER_PAIR = 48

_FEW_ROWS = 256
_SPAN = 2**20

# Seconds on one core, for the forecast alone.
_PER_PRODUCT = 6e-11
_PER_SPARSE_OR_DIFFERENCE = 2.5e-10
_PER_PAIR = 3e-8
_PER_BYTE = 2e-9


def check_all_pairs(comparison: Comparison) -> Tally:
    source = comparison.source
    if comparison.rows <= _FEW_ROWS and not source.sparse and source.columns >= 2 * _SPAN:
        return _by_columns(comparison)
    return _by_bands(comparison)


def _by_bands(comparison: Comparison) -> Tally:
    runner, total = comparison.runner, pair_count(comparison.rows)
    work = 2 * WORK_SHARE * comparison.memory
    slab = min(SLAB, max(array.columns for array in comparison.arrays))
    most = max(min(math.isqrt(int(work / _BYTES_PER_PAIR)), int(work / (32 * slab)), _MOST_BAND_ROWS), 16)
    # Enough tiles for every slot, and no more: each band is read once for each other band.
    count = max(math.ceil(math.sqrt(4 * (runner.slots - 1))), math.ceil(comparison.source.rows / most))
    height = comparison.band_height(most, max(-(-comparison.source.rows // count), _LEAST_BAND_ROWS), _LEAST_BAND_ROWS)
    bands = [range(rows[0], rows[-1] + 1) for rows in comparison.bands(height)]

    per_pair = _PER_PAIR + sum(
        _PER_PRODUCT * a.columns if a.nonzeros is None else _PER_SPARSE_OR_DIFFERENCE * a.nonzeros / a.rows
        for a in comparison.arrays
    )
    nbytes = len(bands) * comparison.nbytes
    _forecast(comparison, total * per_pair + nbytes * _PER_BYTE, tasks=pair_count(len(bands) + 1))
    tally = Tally()

    def jobs() -> Iterator[tuple[Selection, Selection | None, Criteria, float]]:
        for position, band in enumerate(bands):
            left = comparison.select(comparison.rows_in(band))
            for other in bands[position + 1 :]:
                yield left, comparison.select(comparison.rows_in(other)), comparison.criteria, tally.floor
            yield left, None, comparison.criteria, tally.floor

    with runner.progress.stage("Checking all pairs", total, "pairs", nbytes) as advance:
        for _, part in runner.map(_check_tile, jobs()):
            tally += part
            advance(part.pairs)
    return tally


def _check_tile(first: Selection, second: Selection | None, criteria: Criteria, floor: float) -> Tally:
    left = first.open()
    right = left if second is None else second.open()
    before, after = Distances(left.source, right.source), Distances(left.target, right.target)
    settle(before, after, criteria.eps, floor)
    return Tally.of(Measured(before.values, after.values, left.side, right.side, before.grid), criteria, floor)


def _by_columns(comparison: Comparison) -> Tally:
    """Differences cost less than a second reading would, and spans are added in order, so nothing is in doubt."""
    runner, total = comparison.runner, pair_count(comparison.rows)
    selection = comparison.select(comparison.rows_in(range(comparison.source.rows)))
    jobs = [
        (reader, selection.rows, columns, selection.room)
        for reader in (selection.source, selection.target)
        for columns in spans(reader.source.columns, reader.source.columns if reader.source.sparse else _SPAN)
    ]
    seconds = total * comparison.row_values * _PER_SPARSE_OR_DIFFERENCE + comparison.nbytes * _PER_BYTE
    _forecast(comparison, seconds, len(jobs))
    before, after = np.zeros((2, total))
    ready: dict[int, Dense] = {}
    added = 0
    width = sum(array.columns for array in comparison.arrays)
    with runner.progress.stage("Checking all pairs", width, "columns", comparison.nbytes) as step:
        for position, distances in runner.map(_span_distances, jobs):
            ready[position] = distances
            step(len(jobs[position][2]))
            while added in ready:
                sums = before if jobs[added][0] is selection.source else after
                sums += ready.pop(added)
                added += 1
    return runner.gather(_tally_spans, [(selection, before, after, comparison.criteria)])[0]


def _span_distances(reader: RowReader, rows: Dense, columns: range, room: int) -> Dense:
    i, j = np.triu_indices(len(rows), 1)
    distances = np.zeros(len(i))
    for piece in spans(len(columns), width_within(reader.source, len(rows), room)):
        block = reader.read(rows, columns[piece.start : piece.stop]).values
        add_distances(distances, block, block, i, j)
    return distances


def _tally_spans(selection: Selection, before: Dense, after: Dense, criteria: Criteria) -> Tally:
    side = selection.open().side
    return Tally.of(Measured(before, after, side, side, Grid(len(side.rows), None)), criteria)


def _forecast(comparison: Comparison, core_seconds: float, tasks: int) -> None:
    seconds = max(core_seconds / min(comparison.runner.slots, tasks), 0.1)
    log.info("Checking all %s pairs will take about %s.", f"{pair_count(comparison.rows):,}", duration_text(seconds))
