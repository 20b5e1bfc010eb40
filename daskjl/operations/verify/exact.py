"""The mode `exact`: every row meets every other.

The rows are read in blocks, which stay on the workers. A task gives two spans of rows, from one block or two, to the
engine. With a cache, the pairs that an earlier run has checked are left out, even if that run was killed.
"""

import hashlib
import logging
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations_with_replacement, pairwise, starmap
from typing import NamedTuple

import numpy as np

from daskjl.arrays import Dense
from daskjl.distortion.all_pairs import Grid
from daskjl.distortion.differences import add_distances
from daskjl.distortion.engine import MOST_TILE_ROWS, Checker
from daskjl.distortion.rows import Points, even_height, ranges_to_indices, spans
from daskjl.distortion.sampling import lottery
from daskjl.distortion.tally import Criteria, Measured, Tally
from daskjl.operations.verify.blocks import Blocks
from daskjl.operations.verify.cache import Cache, Entry
from daskjl.operations.verify.comparison import BAND_SHARE, Comparison
from daskjl.operations.verify.findings import Findings
from daskjl.operations.verify.reading import Selection, opened
from daskjl.operations.verify.settings import Costs, VerifySettings, pair_count
from daskjl.units import duration_text

log = logging.getLogger("daskjl")

_LEAST_SPAN_ROWS = 128
_TASK_SECONDS = 2.0
# Less work than this is cut in the same way on any cluster, so that even the count of rows read agrees.
_QUICK_SECONDS = 0.5

# Where the histograms are not of all pairs, they are of one pair in this many: 49,000 pairs among 20,000 rows.
_SAMPLE_ODDS = 4096

# A changed row costs its group's pairs, and the cache grows with the square of the groups.
_GROUPS, _MOST_GROUPS = 16, 64

_FEW_ROWS = 256
_COLUMN_SPAN = 2**20


class _Rules(NamedTuple):
    """What all tasks of a run share."""

    criteria: Criteria
    room: int

    sample_seed: int | None
    """None if the histograms are of all pairs."""


class _Side(NamedTuple):
    """The rows of `span`, which lies in one block. With a cache, `digest` is what their values must still give."""

    span: range
    digest: str | None


def check_all_pairs(comparison: Comparison, settings: VerifySettings) -> Findings:
    source, slots = comparison.source, comparison.runner.slots
    costs = Costs.of(source, comparison.target.columns)
    whole = settings.wants_whole_histograms(comparison.rows, costs)
    costs = costs.on_this_cpu()
    is_few_and_wide = comparison.rows <= _FEW_ROWS and not source.sparse and source.columns >= 2 * _COLUMN_SPAN
    if is_few_and_wide and comparison.cache is None:
        return _by_columns(comparison, costs)

    rules = _Rules(comparison.criteria, comparison.work_room, None if whole else settings.seed)
    cache = comparison.cache and comparison.cache.of("exact", rules.sample_seed)
    tiles = _Tiles(comparison, cache)
    height = tiles.aligned(_span_rows(source.rows, costs.per_pair(whole), costs.reading / source.rows, slots))
    ranges = _block_ranges(comparison, height, tiles.earlier_rows)
    blocks = Blocks(
        comparison.runner,
        [comparison.bytes_held(rows) for rows in ranges],
        lambda wanted: comparison.load(
            [comparison.rows_in(ranges[block]) for block in wanted], digests=cache is not None
        ),
    )
    tiles.load(blocks)
    # Whole chunks make a block a little higher than a span, which is no reason to halve it.
    block_spans = [tiles.cut(rows, height * 3 // 2) for rows in ranges]

    def tasks(a: int, b: int) -> Iterator[tuple[range, range]]:
        pairs = ((left, right) for right in block_spans[b] for left in block_spans[a] if left.start <= right.start)
        return (pair for pair in pairs if not tiles.covers(*pair))

    for b in range(len(ranges)):
        tiles.waiting.update(tiles.name(*pair) for a in range(b + 1) for pair in tasks(a, b))
    if due := pair_count(comparison.rows) - tiles.total.checked.pairs:
        _forecast(comparison, due, due * costs.per_pair(whole) + costs.reading, tiles.waiting.total())
    jobs = (
        (first, None if a == b else second, tiles.side(left), tiles.side(right), rules, tiles.floor(left, right))
        for a, b, first, second in blocks.meetings(lambda a, b: any(tasks(a, b)))
        for left, right in tasks(a, b)
    )
    with comparison.runner.progress.stage("Checking all pairs", due, "pairs") as advance:
        for _, (left, right, found, is_unchanged) in comparison.map(_check_spans, jobs):
            tiles.add(left, right, found, is_unchanged)
            advance(found.checked.pairs)
    found = tiles.finish()
    return replace(found, unbiased=found.checked) if whole else found


def _span_rows(rows: int, seconds_per_pair: float, seconds_per_row: float, slots: int) -> int:
    """As many as make a task of a few seconds, or fewer if the slots would not each get several tasks."""
    count = math.ceil(rows * math.sqrt(seconds_per_pair / _TASK_SECONDS))
    if pair_count(rows) * seconds_per_pair > _QUICK_SECONDS:
        count = max(count, math.ceil(math.sqrt(12 * (slots - 1))))
    # A task may have to fetch both its spans, which should take at most half as long as their pairs.
    return max(-(-rows // count), math.ceil(4 * seconds_per_row / seconds_per_pair), _LEAST_SPAN_ROWS)


def _block_ranges(comparison: Comparison, span_rows: int, earlier_rows: int) -> list[range]:
    """Whole chunks where memory allows, so that none is decoded twice.

    New rows start a block of their own, which then travels to the old rows, and not they to it.
    """
    fitting = int(BAND_SHARE * comparison.memory * comparison.source.rows / comparison.nbytes)
    # Rows that are too wide to hold are read anew for each tile, so a block of them is one tile.
    height = comparison.band_height(max(fitting, MOST_TILE_ROWS), span_rows, _LEAST_SPAN_ROWS)
    cut = (part for rows in comparison.bands(height) for part in np.split(rows, [np.searchsorted(rows, earlier_rows)]))
    return [range(rows[0], rows[-1] + 1) for rows in cut if len(rows)]


def _check_spans(
    first: Points | Selection, second: Points | Selection | None, left: _Side, right: _Side, rules: _Rules, floor: float
) -> tuple[range, range, Findings, bool]:
    """The pairs between two spans, or within one; and whether their rows still have the expected digests."""
    blocks = [opened(first)] * 2 if second is None else [opened(first), opened(second)]
    one = blocks[0].among(left.span)
    other = one if left == right else blocks[1].among(right.span)
    checker = Checker(rules.criteria, rules.room, floor, histograms=rules.sample_seed is None)
    checker.all_pairs(one, other)
    sample = Checker(rules.criteria, rules.room, math.inf, histograms=True)
    if rules.sample_seed is not None:
        sample.listed(one, other, *_sampled_pairs(one, other, rules.sample_seed))
    is_unchanged = left.digest is None or all(
        _digest(block.digests[slice(*np.searchsorted(block.rows, [span.start, span.stop]))]) == digest
        for block, (span, digest) in zip(blocks, (left, right), strict=True)
    )
    return left.span, right.span, Findings(checker.tally, sample.tally), is_unchanged


def _sampled_pairs(left: Points, right: Points, seed: int) -> tuple[Dense, Dense]:
    """Each row draws a lot, and a pair is sampled if its lots are equal. So every pair has the same chance."""
    lots = [(lottery(points.rows, seed) * _SAMPLE_ODDS).astype(np.int16) for points in (left, right)]
    orders = [np.argsort(drawn, kind="stable") for drawn in lots]
    first, last = (np.searchsorted(lots[1][orders[1]], lots[0][orders[0]], side) for side in ("left", "right"))
    if left is right:
        first = np.arange(1, len(left) + 1)
    return np.repeat(orders[0], last - first), orders[1][ranges_to_indices(first, last - first)]


def _row_digests(block: Points | Selection) -> tuple[Dense, Dense]:
    points = opened(block)
    return points.rows, points.digests


def _digest(row_digests: Dense) -> str:
    return hashlib.sha256(row_digests.tobytes()).hexdigest()


class _Tiles:
    """Adds up the tasks' results. With a cache it also does so for each two groups of rows, and saves each such tile.

    A certificate must not rest on the times of files. So a saved tile counts only while the values of its rows, in
    source and target, have the digest that they had.
    """

    def __init__(self, comparison: Comparison, cache: Cache | None) -> None:
        self._comparison, self._cache = comparison, cache
        layout = None if cache is None else cache.load("height")
        self.earlier_rows = min(int(layout.facts.get("stop", 0)), comparison.source.rows) if layout else 0
        self._height = comparison.source.rows if cache is None else self._group_rows(layout)
        self._groups = list(spans(comparison.source.rows, self._height))
        self._whole = {self.name(*tile): tile for tile in combinations_with_replacement(self._groups, 2)}
        self._range_digests: dict[range, str] = {}
        self._covered: dict[str, tuple[range, range]] = {}
        self._unfinished: dict[str, Findings] = {}
        self._changed: set[str] = set()
        self._is_writable = True
        self.waiting: Counter[str] = Counter()
        self.total = Findings(Tally(), Tally())

    def aligned(self, span_rows: int) -> int:
        """The nearest height that is whole groups, or an even share of one, so that no slivers are cut."""
        if self._cache is None:
            return span_rows
        return span_rows // self._height * self._height or even_height(self._height, span_rows)

    def _group_rows(self, entry: Entry | None) -> int:
        """That of the cache, until the corpus has outgrown it."""
        source = self._comparison.source
        if entry is not None and source.rows <= _MOST_GROUPS * entry.facts["rows"]:
            return int(entry.facts["rows"])
        height, chunk = max(-(-source.rows // _GROUPS), _LEAST_SPAN_ROWS), source.chunk_rows
        return -(-height // chunk) * chunk if chunk <= 2 * height else height

    def load(self, blocks: Blocks) -> None:
        """Take the digest of every row, and then the saved tiles whose rows are unchanged."""
        if self._cache is None:
            return
        comparison = self._comparison
        self._digests = np.zeros((comparison.source.rows, 2), np.uint64)
        with comparison.runner.progress.stage("Looking for changes", comparison.rows, nbytes=comparison.nbytes) as step:
            handles = blocks.each()
            entries = {name: self._cache.load(name) for name in sorted(self._whole.keys() & set(self._cache.names()))}
            for _, (rows, digests) in comparison.map(_row_digests, ((handle,) for handle in handles)):
                self._digests[rows] = digests
                step(len(rows))
        found = [self.total]
        for name, entry in entries.items():
            if entry is None:
                continue
            # A saved tile ends early where the rows did.
            whole = self._whole[name]
            left, right = (range(rows.start, stop) for rows, stop in zip(whole, entry.facts["stops"], strict=True))
            if right.stop <= whole[1].stop and entry.facts["digest"] == self._tile_digest(left, right):
                self._covered[name] = left, right
                found.append(Findings.from_entry(entry))
                if (left, right) != whole:
                    self._unfinished[name] = found[-1]
        self.total = Findings.joined(found)
        if len(self._covered) - len(self._unfinished) < len(self._whole):
            self._is_writable = self._cache.save(
                "height", Entry({"rows": self._height, "stop": comparison.source.rows}, {})
            )

    def cut(self, block: range, most_rows: int) -> list[range]:
        """Spans that lie in one group each, and wholly inside or outside each saved tile."""
        edges = {rows.stop for rows in self._groups} | {rows.stop for tile in self._covered.values() for rows in tile}
        pieces = starmap(range, pairwise(sorted({block.start, block.stop} | {edge for edge in edges if edge in block})))
        cut = (
            rows[part.start : part.stop]
            for rows in pieces
            for part in spans(len(rows), even_height(len(rows), most_rows))
        )
        return [rows for rows in cut if len(self._comparison.rows_in(rows))]

    def covers(self, left: range, right: range) -> bool:
        tile = self._covered.get(self.name(left, right))
        return tile is not None and left.stop <= tile[0].stop and right.stop <= tile[1].stop

    def side(self, span: range) -> _Side:
        return _Side(span, _digest(self._digests[self._comparison.rows_in(span)]) if self._cache else None)

    def floor(self, left: range, right: range) -> float:
        """A saved tile must know its own worst pairs, since those of other tiles may be outdated one day."""
        found = self.total if self._cache is None else self._unfinished.get(self.name(left, right))
        return found.checked.floor if found else 0.0

    def add(self, left: range, right: range, found: Findings, is_unchanged: bool) -> None:
        self.total += found
        if self._cache is None:
            return
        name = self.name(left, right)
        self._unfinished[name] = self._unfinished[name] + found if name in self._unfinished else found
        self.waiting[name] -= 1
        if not is_unchanged:
            self._changed.add(name)
        if not self.waiting[name]:
            whole, found = self._whole[name], self._unfinished.pop(name)
            if self._is_writable and name not in self._changed:
                entry = found.to_entry()
                entry.facts.update(stops=[rows.stop for rows in whole], digest=self._tile_digest(*whole))
                self._is_writable = self._cache.save(name, entry)

    def finish(self) -> Findings:
        if self._cache is not None:
            if not self._is_writable:
                self._cache.warn_unwritten()
            self._cache.keep_only([*self._whole, "height"])
        return replace(self.total, rows_reused=self._rows_reused())

    def name(self, left: range, right: range) -> str:
        return f"{left.start // self._height}-{right.start // self._height}"

    def _tile_digest(self, left: range, right: range) -> str:
        return f"{left.start} {right.start} {self._range_digest(left)} {self._range_digest(right)}"

    def _range_digest(self, rows: range) -> str:
        if rows not in self._range_digests:
            self._range_digests[rows] = _digest(self._digests[rows.start : rows.stop])
        return self._range_digests[rows]

    def _rows_reused(self) -> int:
        """The rows whose pairs with each other all came from the cache."""
        reused: dict[range, range] = {}
        for group in self._groups:
            tiles = [self._covered.get(self.name(other, group)) for other in [*reused, group]]
            if all(tiles):
                reused[group] = min((tile[1] for tile in tiles if tile), key=len)
        return sum(len(self._comparison.rows_in(rows)) for rows in reused.values())


def _by_columns(comparison: Comparison, costs: Costs) -> Findings:
    """For a few very wide rows, a task takes a span of columns. The spans' sums are added in order."""
    runner, total = comparison.runner, pair_count(comparison.rows)
    selection = comparison.select(comparison.rows_in(range(comparison.source.rows)))
    jobs = [
        (selection, reader is selection.source, columns)
        for reader in (selection.source, selection.target)
        for columns in spans(reader.source.columns, reader.source.columns if reader.source.sparse else _COLUMN_SPAN)
    ]
    _forecast(comparison, total, 4 * total * costs.by_products + costs.reading, len(jobs))
    before, after = np.zeros((2, total))
    ready: dict[int, Dense] = {}
    added = 0
    width = sum(array.columns for array in comparison.arrays)
    with runner.progress.stage("Checking all pairs", width, "columns", comparison.nbytes) as step:
        for position, distances in comparison.map(_span_distances, jobs):
            ready[position] = distances
            step(len(jobs[position][2]))
            while added in ready:
                sums = before if jobs[added][1] else after
                sums += ready.pop(added)
                added += 1
    (tally,) = runner.gather(_tally_spans, [(selection, before, after, comparison.criteria)])
    return Findings(tally, tally)


def _span_distances(selection: Selection, in_source: bool, columns: range) -> Dense:
    reader, rows = selection.source if in_source else selection.target, selection.rows
    i, j = np.triu_indices(len(rows), 1)
    distances = np.zeros(len(i))
    for piece in spans(len(columns), selection.width(reader)):
        block = reader.read(rows, columns[piece.start : piece.stop]).values
        add_distances(distances, block, block, i, j)
    return distances


def _tally_spans(selection: Selection, before: Dense, after: Dense, criteria: Criteria) -> Tally:
    points = selection.open()
    return Tally.of(Measured(before, after, points, points, Grid(len(points), None)), criteria)


def _forecast(comparison: Comparison, pairs: int, core_seconds: float, tasks: int) -> None:
    seconds = max(core_seconds / min(comparison.runner.slots, tasks), 0.1)
    which = f"all {pairs:,}" if pairs == pair_count(comparison.rows) else f"the remaining {pairs:,}"
    log.info("Checking %s pairs will take about %s.", which, duration_text(seconds))
