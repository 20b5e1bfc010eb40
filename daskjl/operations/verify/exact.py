"""Checking every pair: a task for each two bands or, for few and very wide rows, for each span of columns."""

import logging
import math
from collections import Counter
from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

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
LEAST_BAND_ROWS = 128
_BYTES_PER_PAIR = 48

# About a second. Less work is cut in the same way on any cluster, so that even the count of rows read agrees.
_QUICK_PRODUCTS = 2 * 10**10

_FEW_ROWS = 256
_SPAN = 2**20

# Seconds on one core, for the forecast alone.
_PER_PRODUCT = 6e-11
_PER_SPARSE_OR_DIFFERENCE = 2.5e-10
_PER_PAIR = 3e-8
_PER_BYTE = 2e-9


class Tile(NamedTuple):
    """The pairs between two ranges of rows that do not overlap, or within one that is given twice."""

    left: range
    right: range


def check_all_pairs(comparison: Comparison) -> Tally:
    source = comparison.source
    if comparison.rows <= _FEW_ROWS and not source.sparse and source.columns >= 2 * _SPAN:
        return _by_columns(comparison)
    # Enough tasks for every slot, and no more: each band is read once for each other band.
    bands = max(math.ceil(math.sqrt(4 * (comparison.runner.slots - 1))), 2)
    is_quick = pair_count(source.rows) * comparison.row_values <= _QUICK_PRODUCTS
    if is_quick or source.rows >= bands * _MOST_BAND_ROWS:
        bands = 1
    everything = [[Tile(range(source.rows), range(source.rows))]]
    ((_, tally, _),) = check_tiles(comparison, everything, max(-(-source.rows // bands), LEAST_BAND_ROWS))
    return tally


def check_tiles(
    comparison: Comparison, work: list[list[Tile]], wanted_height: int, digests: Dense | None = None
) -> Iterator[tuple[int, Tally, bool]]:
    """As each list of tiles is done: its position, its tally, and whether its rows still had these `digests`."""
    height = _band_height(comparison, wanted_height)

    @cache
    def bands(rows: range) -> list[range]:
        return [range(band[0], band[-1] + 1) for band in comparison.bands(height, rows)]

    def tasks(tiles: list[Tile]) -> Iterator[tuple[range, ...]]:
        for left, right in tiles:
            for position, band in enumerate(bands(left)):
                yield from ((band, other) for other in bands(right)[position + 1 if left == right else 0 :])
                if left == right:
                    yield (band,)

    pairs = rows_read = 0
    left_to_do: Counter[int] = Counter()
    for position, tiles in enumerate(work):
        for tile in tiles:
            (left, right), (m, n) = [len(comparison.rows_in(rows)) for rows in tile], [len(bands(r)) for r in tile]
            within = tile.left == tile.right
            pairs += pair_count(left) if within else left * right
            rows_read += left * m if within else left * n + right * m
            left_to_do[position] += pair_count(m + 1) if within else m * n
    tallies: dict[int, Tally] = {}
    changed: set[int] = set()

    def jobs() -> Iterator[tuple[Any, ...]]:
        for position, tiles in enumerate(work):
            for task in tasks(tiles):
                selections = [comparison.select(comparison.rows_in(band)) for band in task]
                expected = None if digests is None else [digests[selection.rows] for selection in selections]
                floor = tallies[position].floor if position in tallies else 0.0
                yield position, selections, expected, comparison.criteria, floor

    yield from ((position, Tally(), True) for position, count in left_to_do.items() if not count)
    if not left_to_do.total():
        return
    nbytes = comparison.nbytes * rows_read // comparison.source.rows
    per_pair = _PER_PAIR + sum(
        _PER_PRODUCT * a.columns if a.nonzeros is None else _PER_SPARSE_OR_DIFFERENCE * a.nonzeros / a.rows
        for a in comparison.arrays
    )
    _forecast(comparison, pairs, pairs * per_pair + nbytes * _PER_BYTE, left_to_do.total())
    with comparison.runner.progress.stage("Checking all pairs", pairs, "pairs", nbytes) as advance:
        for _, (position, part, as_digested) in comparison.map(_check_bands, jobs()):
            tallies[position] = tallies[position] + part if position in tallies else part
            left_to_do[position] -= 1
            if not as_digested:
                changed.add(position)
            if not left_to_do[position]:
                yield position, tallies.pop(position), position not in changed
            advance(part.pairs)


def _band_height(comparison: Comparison, wanted: int) -> int:
    work = 2 * WORK_SHARE * comparison.memory
    slab = min(SLAB, max(array.columns for array in comparison.arrays))
    most = max(min(math.isqrt(int(work / _BYTES_PER_PAIR)), int(work / (32 * slab)), _MOST_BAND_ROWS), 16)
    return comparison.band_height(most, -(-wanted // -(-wanted // most)), LEAST_BAND_ROWS)


def _check_bands(
    position: int, selections: list[Selection], digests: list[Dense] | None, criteria: Criteria, floor: float
) -> tuple[int, Tally, bool]:
    """The pairs between two bands, or within one."""
    bands = [selection.open() for selection in selections]
    left, right = bands[0], bands[-1]
    before, after = Distances(left.source, right.source), Distances(left.target, right.target)
    settle(before, after, criteria.eps, floor)
    tally = Tally.of(Measured(before.values, after.values, left.side, right.side, before.grid), criteria, floor)
    return position, tally, digests is None or all(map(np.array_equal, (band.digests() for band in bands), digests))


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
    _forecast(comparison, total, seconds, len(jobs))
    before, after = np.zeros((2, total))
    ready: dict[int, Dense] = {}
    added = 0
    width = sum(array.columns for array in comparison.arrays)
    with runner.progress.stage("Checking all pairs", width, "columns", comparison.nbytes) as step:
        for position, distances in comparison.map(_span_distances, jobs):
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


def _forecast(comparison: Comparison, pairs: int, core_seconds: float, tasks: int) -> None:
    seconds = max(core_seconds / min(comparison.runner.slots, tasks), 0.1)
    which = f"all {pairs:,}" if pairs == pair_count(comparison.rows) else f"the remaining {pairs:,}"
    log.info("Checking %s pairs will take about %s.", which, duration_text(seconds))
