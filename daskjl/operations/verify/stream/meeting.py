"""Step 5: bring chosen rows together from wherever they are, and give their pairs to the engine.

A row lies with the task that saw it, or in the cache, or must be read again. The rows are cut into blocks, and each
two blocks make a task. The work decides how many blocks there are, so a short meeting needs only a few workers.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from daskjl.arrays import Dense
from daskjl.distortion.engine import NO_PAIRS, Checker
from daskjl.distortion.rows import Points
from daskjl.distortion.tally import Criteria, Tally
from daskjl.execution.runner import Held
from daskjl.operations.scan import batches
from daskjl.operations.verify.blocks import Blocks
from daskjl.operations.verify.comparison import Comparison
from daskjl.operations.verify.findings import Findings
from daskjl.operations.verify.reading import Selection, opened
from daskjl.operations.verify.settings import Costs, pair_count
from daskjl.operations.verify.stream.design import Design, positions_of
from daskjl.operations.verify.stream.one_pass import Kept

# Each of a task's two blocks may take this share of its memory. The rest is for their copies and their codes.
_BLOCK_SHARE = 0.15
# A meeting under the first time is a single task. Longer ones are cut so that no task takes much over the second.
_LEAST_SECONDS, _MOST_SECONDS = 0.5, 4.0
# If a block holds fewer rows than this, it is quicker to read taller ones a few columns at a time.
_LEAST_HELD_ROWS, _UNHELD_ROWS = 16, 128


class Piece(NamedTuple):
    """What one task of the pass has left on its worker."""

    held: Held
    rows: Dense
    nbytes: int


class Part(NamedTuple):
    """Rows that one task can fetch. `fetch` starts that task, and returns a handle to its result."""

    rows: Dense
    fetch: Callable[[], Any]


class CachedRows(NamedTuple):
    """An entry of the cache. Its `fetch` takes the rows that are wanted of it."""

    rows: Dense
    fetch: Callable[[Dense], Any]


class Agenda(NamedTuple):
    """Which pairs a meeting checks. Pairs are two lines of row numbers."""

    design: Design

    known: Dense = NO_PAIRS
    """Those that are counted already, apart from the pairs of the pass."""

    listed: Dense | None = None
    """None stands for all pairs."""

    sampled: Dense = NO_PAIRS[0]
    """All pairs among these rows are also measured for the histograms and the rate."""

    old_rows_meet: bool = True
    """If not, pairs of two rows from the cache are left out."""


class Meeting:
    def __init__(self, comparison: Comparison, design: Design, pieces: list[Piece], cached: list[CachedRows]) -> None:
        self._comparison, self._design, self._pieces, self._cached = comparison, design, pieces, cached
        self._costs = Costs.of(comparison.source, comparison.target.columns)
        self.most_rows = int(_BLOCK_SHARE * comparison.memory * comparison.source.rows / comparison.nbytes)
        """The most rows that fit into one block."""

    def check(self, rows: Dense, agenda: Agenda, floor: float, label: str) -> Findings:
        """Check the agenda's pairs, whose rows are these."""
        comparison, total = self._comparison, Findings(Tally(), Tally())
        if len(rows) < 2:
            return total
        blocks = self._blocks(rows, agenda)
        numbers = [np.sort(np.concatenate([part.rows for part in block])) for block in blocks]
        is_due = [agenda.old_rows_meet or bool(self._design.is_fresh(some[:1])[0]) for some in numbers]
        has_sample = [bool(np.isin(some, agenda.sampled).any()) for some in numbers]

        def is_wanted(a: int, b: int) -> bool:
            return is_due[a] or is_due[b] or (has_sample[a] and has_sample[b])

        def fetch(wanted: list[int]) -> list[Any]:
            handles = iter(comparison.runner.keep_each([part.fetch for block in wanted for part in blocks[block]]))
            return [[next(handles) for _ in blocks[block]] for block in wanted]

        sizes = [float(comparison.row_bytes(some).sum()) for some in numbers]
        shared = comparison.runner.share(agenda), comparison.criteria, comparison.work_room
        jobs = (
            (first, None if a == b else second, is_due[a] or is_due[b], *shared, max(floor, total.checked.floor))
            for a, b, first, second in Blocks(comparison.runner, sizes, fetch).meetings(is_wanted)
        )
        tasks = sum(is_wanted(a, b) for b in range(len(blocks)) for a in range(b + 1))
        with comparison.runner.progress.stage(label, tasks, "tasks") as advance:
            for _, found in comparison.map(_check_blocks, jobs):
                total += found
                advance(1)
        return total

    def check_listed(self, pairs: Dense, floor: float, label: str) -> Tally:
        return self.check(np.unique(pairs), Agenda(self._design, listed=pairs), floor, label).checked

    def parts(self, rows: Dense, most_rows: int) -> list[Part]:
        """Each of the rows in one part, of at most `most_rows` rows unless they are too wide to hold."""
        runner, parts = self._comparison.runner, []
        by_worker: dict[str, list[tuple[Piece, Dense]]] = defaultdict(list)
        for piece in self._pieces:
            by_worker[piece.held.worker] += [
                (piece, some) for some in _cut(np.intersect1d(piece.rows, rows), most_rows)
            ]
        for found in by_worker.values():
            # A task needs its pieces in memory at once, and they hold about twice the rows that are wanted.
            sizes = [max(len(some) / most_rows, len(piece.rows) / self.most_rows / 4) for piece, some in found]
            for group in packed(found, sizes):
                wanted = np.sort(np.concatenate([some for _, some in group]))
                handles = [piece.held.handle for piece, _ in group]
                parts.append(Part(wanted, partial(runner.keep_beside, _select, handles, wanted)))
        for entry in self._cached:
            parts += [
                Part(some, partial(entry.fetch, some)) for some in _cut(np.intersect1d(entry.rows, rows), most_rows)
            ]
        unread = np.setdiff1d(rows, np.concatenate([rows[:0], *(part.rows for part in parts)]))
        return parts + [Part(some, partial(self._read, some)) for some in self._readings(unread, most_rows)]

    def _readings(self, rows: Dense, most_rows: int) -> Iterator[Dense]:
        comparison, is_fresh = self._comparison, self._design.is_fresh(rows)
        most_rows = most_rows if self.most_rows >= _LEAST_HELD_ROWS else _UNHELD_ROWS
        for some in filter(len, (rows[is_fresh], rows[~is_fresh])):
            for batch in batches(
                comparison.source, some, most_rows * comparison.source.nbytes / comparison.source.rows
            ):
                for piece in _cut(batch, most_rows):
                    yield from comparison.halved_to_fit(piece)

    def _read(self, rows: Dense) -> Any:
        return self._comparison.load([rows])[0]

    def _blocks(self, rows: Dense, agenda: Agenda) -> list[list[Part]]:
        """A block's rows are all fresh or all from the cache."""
        pairs = pair_count(len(rows)) if agenda.listed is None and agenda.old_rows_meet else 0
        seconds = pairs * self._costs.per_pair(False) + pair_count(len(agenda.sampled)) * self._costs.by_products
        for_slots = min(math.sqrt(seconds / _LEAST_SECONDS), math.sqrt(2 * self._comparison.runner.slots))
        count = math.ceil(max(for_slots, math.sqrt(2 * seconds / _MOST_SECONDS), 1))
        # Parts are uneven, so a block may take a little more than its share.
        most_rows = max(min(math.ceil(1.3 * len(rows) / count), self.most_rows), 1)
        if count == 1 and len(rows) <= 2 * self.most_rows:
            most_rows = len(rows)  # A task has room for two blocks, and with one no row is sent twice.
        kinds: dict[tuple[bool, int], list[Part]] = defaultdict(list)
        for position, part in enumerate(self.parts(rows, most_rows)):
            is_fresh = bool(self._design.is_fresh(part.rows[:1])[0])
            # Cached witnesses that only meet fresh rows gain nothing from being joined, which would copy them.
            stays_alone = not (is_fresh or agenda.old_rows_meet or np.isin(part.rows, agenda.sampled).all())
            kinds[is_fresh, stays_alone * (position + 1)].append(part)
        ordered = (kinds[kind] for kind in sorted(kinds))
        return [block for parts in ordered for block in packed(parts, [len(part.rows) / most_rows for part in parts])]


def packed(items: list[Any], sizes: list[float]) -> Iterator[list[Any]]:
    """In order, in groups whose sizes add up to at most 1. A larger item is a group of its own."""
    group: list[Any] = []
    used = 0.0
    for item, size in zip(items, sizes, strict=True):
        if group and used + size > 1 + 1e-9:
            yield group
            group, used = [], 0.0
        group.append(item)
        used += size
    if group:
        yield group


def _cut(rows: Dense, most: int) -> list[Dense]:
    return np.array_split(rows, -(-len(rows) // most)) if len(rows) else []


def _select(results: list[tuple[Any, Kept]], rows: Dense) -> Points:
    return Points.joined([part for _, kept in results for part in kept.parts], rows)


def _check_blocks(
    first: list[Points | Selection],
    second: list[Points | Selection] | None,
    is_due: bool,
    agenda: Agenda,
    criteria: Criteria,
    room: int,
    floor: float,
) -> Findings:
    """The pairs between two blocks, or within one. Unless they are due, only their sampled rows meet."""
    checker, sample = Checker(criteria, room, floor), Checker(criteria, room, histograms=True)
    wanted = None if is_due else agenda.sampled
    left = Points.joined(list(map(opened, first)), wanted)
    right = left if second is None else Points.joined(list(map(opened, second)), wanted)
    if is_due and agenda.listed is None:
        checker.all_pairs(left, right, agenda.design.known_pairs(left.rows, right.rows, agenda.known))
    elif is_due and agenda.listed is not None:
        checker.listed(left, right, *positions_of(agenda.listed, left.rows, right.rows))
    sampled = left.among(agenda.sampled)
    sample.all_pairs(sampled, sampled if right is left else right.among(agenda.sampled))
    return Findings(checker.tally, sample.tally)
