"""The modes `stream` and `search`, step by step. They only choose which rows meet; the engine checks the pairs.

1. Scout: read a few random rows, for the anchors and the centres (scouting.py).
2. Pass over all rows: pair each with its neighbours and a few anchors, score it and sketch it (one_pass.py).
3. Choose the witnesses, the rows with the most extreme scores, and a uniform sample (witnesses.py).
4. Sort the sketches, and check the near-duplicates that this brings together (near_duplicates.py).
5. Let the witnesses and the sample meet (meeting.py). The sample alone gives the rate and the histograms.

A search takes the same steps, but ignores how the source is chunked, and adds one more:

6. Pair the rows of the worst pairs so far with all rows.

With a cache (history.py), steps 1 and 2 read only the rows that are new or have changed.
"""

import logging
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from daskjl.arrays import Block, Dense
from daskjl.distortion.engine import NO_PAIRS, Checker
from daskjl.distortion.rate import clean_bound, sample_bound
from daskjl.distortion.rows import Points
from daskjl.distortion.tally import PAIR, Criteria, Tally
from daskjl.execution.runner import Held, Runner
from daskjl.operations.changes import merged, without
from daskjl.operations.partition import choose_band_rows
from daskjl.operations.scan import RowReader, batches
from daskjl.operations.verify.cache import Cache, Entry
from daskjl.operations.verify.comparison import Comparison
from daskjl.operations.verify.findings import Findings
from daskjl.operations.verify.reading import Selection, opened, rows_decoded
from daskjl.operations.verify.settings import VerifySettings, pair_count
from daskjl.operations.verify.stream import near_duplicates
from daskjl.operations.verify.stream.design import (
    BATCH_SHARE,
    KEPT_SHARE,
    Design,
    distinct,
    edges_of,
    lie_in,
    row_bytes,
    rows_for,
)
from daskjl.operations.verify.stream.history import (
    CacheMissError,
    History,
    Manifest,
    SavedSketches,
    load_entry,
    new_name,
)
from daskjl.operations.verify.stream.meeting import Agenda, Meeting, Piece, packed
from daskjl.operations.verify.stream.one_pass import Hints, Kept, Rules, Summary, read_and_examine
from daskjl.operations.verify.stream.scouting import draw_rows, read_scouts, scouted_from
from daskjl.operations.verify.stream.witnesses import Shortlist, promising_pairs
from daskjl.sources.source import Source

log = logging.getLogger("daskjl")

T = TypeVar("T")

_TASK_BYTES = 2**28
_TASKS_PER_SLOT = 4

# Shares of the budget. The pass takes at most a half, and the sample a quarter.
_DUPLICATES_SHARE = _REMEMBERED_SHARE = 1 / 32
_LEADS_SHARE, _MOST_LEADS = 1 / 3, 64

# Skipped rows raise the share of the others that is sampled. This much more is enough while half of the rows are left.
_SPARE_SAMPLE = 1.5


def check_by_stream(
    comparison: Comparison, settings: VerifySettings, budget: int, *, is_search: bool = False
) -> Findings:
    """For two arrays that are there already."""
    source, target = comparison.arrays
    cache = None if is_search else comparison.cache
    history = history_for(source, comparison.runner, settings, cache, comparison.checksum)
    band_rows = (
        None if is_search else history.band_rows or choose_band_rows(source, target.columns, target.dtype, source.rows)
    )
    design = Design.of(source, target.columns, band_rows, budget, settings.seed, comparison.rows)
    shared = comparison.criteria, comparison.non_finite, comparison.runner
    stream = StreamCheck(source, design, settings, *shared, history, is_search=is_search)
    return stream.finish(target, comparison.skipped)


def history_for(
    source: Source, runner: Runner, settings: VerifySettings, cache: Cache | None, checksum: bool
) -> History:
    return History(
        source,
        runner,
        cache and cache.of("stream", settings.seed, settings.pairs, settings.confidence, checksum),
        checksum,
    )


class StreamCheck:
    """A projection calls `scout`, runs its tasks through `listen`, and then `finish`. Others only call `finish`."""

    def __init__(
        self,
        source: Source,
        design: Design,
        settings: VerifySettings,
        criteria: Criteria,
        non_finite: str,
        runner: Runner,
        history: History,
        *,
        is_search: bool = False,
    ) -> None:
        self._source, self._design, self._settings, self._criteria = source, design, settings, criteria
        self._non_finite, self._runner, self._history, self._is_search = non_finite, runner, history, is_search
        self._row_bytes, self._always_keeps_all = row_bytes(source, design.k), design.keeps_all
        self._rows_read = 0.0
        self._pass: _Pass | None = None

    def scout(
        self, target: Source | None, project: Callable[[Block], Any] | None = None, rewriting: Iterable[range] = ()
    ) -> None:
        """Step 1. Before a projection, `project` makes the scouts' images, and only the cache looks at `target`."""
        source, runner, history = self._source, self._runner, self._history
        fresh = history.begin(target, self._design.band_rows, rewriting)
        design = replace(self._design, fresh=edges_of(fresh), series=edges_of([]))
        anchors, scouted = draw_rows(design, fresh, None if self._is_search else source.chunk_rows)
        # Loading the cached witnesses costs more than letting a few new rows all meet them, whatever their scores.
        are_few = bool(history.current) and self._settings.pairs is None and 4 * design.fresh_rows <= design.witnesses
        design = self._design = replace(design, anchors=anchors, keeps_all=self._always_keeps_all or are_few)
        groups = batches(source, scouted, max(len(scouted) * self._row_bytes / 4, 2**20)) if len(scouted) else []
        jobs = []
        for rows in groups:
            span = int(rows[0]), int(rows[-1]) + 1
            images = project or (target and target.part(*span))
            jobs.append((RowReader(source.part(*span), self._non_finite), images, rows))
        self._rows_read += rows_decoded(source, scouted)
        room = int(BATCH_SHARE * runner.memory)
        fits = source.sparse or design.batch_memory(source, self._row_bytes) <= room
        share = design.sample_share(design.rows) * (_SPARE_SAMPLE if self._non_finite == "skip" else 1)
        rules = Rules(design, self._criteria, self._non_finite, history.cache is not None, share, fits, room)
        self._pass = _Pass(rules, runner.keep(scouted_from, design, runner.keep_all(read_scouts, jobs)), fresh, history)

    def listen(
        self, function: Callable[..., tuple[tuple[T, Summary], Any]], jobs: Iterable[tuple[Any, ...]]
    ) -> Iterator[tuple[int, T]]:
        """Step 2, like `Runner.map`. The function also gets the three arguments that a StreamListener begins with."""
        found, runner = self._pass, self._runner
        assert found is not None
        room = runner.room_to_keep(2 * self._design.witnesses * self._row_bytes)

        def hints() -> Hints:
            to_keep = KEPT_SHARE * runner.memory if found.kept_bytes < room else 0
            return Hints(found.checked.floor, found.shortlist.limits.copy(), to_keep)

        hinted = ((*job, found.rules, found.scouted, hints()) for job in jobs)
        for position, (result, summary), held in runner.map_keeping(function, hinted):
            if not found.add(summary, held):
                self.discard()
            yield position, result

    def discard(self) -> None:
        """Forget the pass, since some of its rows have changed. Dask then frees what the workers have kept."""
        self._pass = None

    def finish(self, target: Source, skipped: Dense = NO_PAIRS[0]) -> Findings:
        """The remaining steps. Only a search must be told the `skipped` rows, for its last step."""
        comparison = Comparison.of(self._source, target, self._non_finite, self._criteria, self._runner)
        comparison = replace(comparison, skipped=skipped)
        try:
            try:
                findings = self._finish(comparison)
            except CacheMissError:
                log.info("A part of the cache is missing or damaged, so the verification starts without it.")
                self._history.distrust()
                self.discard()
                findings = self._finish(comparison)
        finally:
            self.discard()
        rows_read = round(self._rows_read + self._history.rows_read + comparison.source_rows.total)
        return replace(findings, source_rows_read=rows_read, rows_reused=sum(map(len, self._history.current)))

    def _finish(self, comparison: Comparison) -> Findings:
        if self._pass is None:
            self.scout(comparison.target)
        found, design, history = self._pass, self._design, self._history
        assert found is not None
        if (unchanged := history.findings_if_unchanged()) is not None:
            return unchanged
        history.note_target(comparison.target)
        self._read(comparison, without(found.fresh, found.examined))
        design = self._design = replace(design, series=edges_of(merged(found.series)))

        skipped = found.skipped + history.old.skipped
        rows = sum(map(len, found.fresh + history.current)) - skipped.total()
        witnesses = found.shortlist.witnesses()
        sampled, sample_share = self._sample(comparison, found, rows)

        meeting = Meeting(comparison, design, found.pieces, history.cached_parts())
        close, sketches = self._near_duplicates(comparison, found)
        listed = np.hstack([close, np.array([found.wide_edges, found.wide_edges], np.int64) - [[1], [0]]])
        in_listed = meeting.check_listed(listed, 0.0, "Checking near-duplicates")
        old, old_pairs = history.remembered(comparison, int(_REMEMBERED_SHARE * design.budget) + 1)
        checked = Tally.joined([found.checked, in_listed, old.checked])

        leads = min(int(_LEADS_SHARE * design.budget / rows + 0.5), _MOST_LEADS) if self._is_search and rows else 0
        known = np.hstack([listed, [old_pairs["i"], old_pairs["j"]]])
        budget = design.budget - found.checked.pairs - known.shape[1] - leads * rows
        members, agenda = self._agenda(found, witnesses, sampled, known, budget)
        met = meeting.check(members, agenda, checked.floor, "Comparing witnesses")
        checked += met.checked
        if leads:
            checked += self._follow_leads(comparison, checked, leads, members, agenda)

        findings = self._with_rate(Findings(checked, met.unbiased, rows_skipped=skipped.total()), rows)
        if history.cache is not None:
            pairs = [checked.worst, checked.split, in_listed.worst, old_pairs, *found.violating]
            manifest = Manifest(
                band_rows=design.band_rows,
                skipped=skipped,
                witnesses=witnesses,
                sampled=sampled,
                sample_share=sample_share,
                pairs=_each_once(np.concatenate(pairs)),
                sketches=tuple(saved for saved in sketches if saved),
                findings=findings,
            )
            history.save(comparison, meeting, manifest, is_whole=None not in sketches)
        return findings

    def _read(self, comparison: Comparison, runs: list[range]) -> None:
        """Step 2, for the rows that no projection has examined."""
        source, slots, total = self._source, self._runner.slots, sum(map(len, runs))
        if not total:
            return
        step = self._design.band_rows * math.ceil(min(source.chunk_rows, source.rows) / self._design.band_rows)
        wanted = min(_TASK_BYTES / self._row_bytes, total / (_TASKS_PER_SLOT * slots))
        height = step * math.ceil(max(wanted, min(comparison.target.chunk_rows, total / slots)) / step)
        tasks: dict[int, range] = {}

        def jobs() -> Iterator[tuple[Selection, range]]:
            tops = ((top, rows) for rows in runs for top in range(rows.start - rows.start % height, rows.stop, height))
            for position, (top, rows) in enumerate(tops):
                task = tasks[position] = range(max(top, rows.start), min(top + height, rows.stop))
                yield comparison.select(np.array([task[0], task[-1]])), task

        with self._runner.progress.stage("Verifying", total, nbytes=int(total * self._row_bytes)) as advance:
            for position, rows_read in self.listen(read_and_examine, jobs()):
                self._rows_read += rows_read
                advance(len(tasks.pop(position)))

    def _sample(self, comparison: Comparison, found: "_Pass", rows: int) -> tuple[Dense, float]:
        """Step 3: the sampled rows, which are all those whose lot is below a share; and that share."""
        design, history = self._design, self._history
        sampled, share = np.concatenate([history.old.sampled, *found.sampled]), design.sample_share(rows)
        seen = min(found.rules.sample_share, history.old.sample_share)
        if share > seen and without(history.current, history.readable):
            share = seen
        elif share > seen:
            # Most rows are skipped, or the source has shrunk. So rows that were not kept join the sample.
            more = [design.rows_with_lots(history.readable, seen, share)]
            if self._non_finite == "skip":
                jobs = (
                    (comparison.select(band),) for band in comparison.bands_of(more[0], comparison.streaming_height(8))
                )
                more = [kept for _, kept in comparison.map(_rows_without_gaps, jobs)]
            sampled = np.concatenate([sampled, *more])
        if len(lots := np.sort(design.lots(sampled := np.unique(sampled)))) > design.most_sampled:
            share = min(share, float(lots[design.most_sampled]))
        return sampled[design.lots(sampled) < share], share

    def _near_duplicates(self, comparison: Comparison, found: "_Pass") -> tuple[Dense, list[SavedSketches | None]]:
        """Step 4: the pairs that are worth reading again, and the cache's entries of sketches."""
        design, history, runner = self._design, self._history, self._runner
        share = min(
            near_duplicates.MOST_SKETCHES / design.rows, 1, max((s.high for s in history.old.sketches), default=1)
        )
        edges = np.linspace(0, share, math.ceil(share * design.rows / near_duplicates.SKETCHES_PER_TASK) + 1).tolist()
        cache, by_worker = history.cache if history.keeps_sketches else None, defaultdict(list)
        for piece in found.pieces:
            by_worker[piece.held.worker].append(piece)
        groups = [
            [piece.held.handle for piece in group]
            for pieces in by_worker.values()
            for group in packed(pieces, [2 * piece.nbytes / comparison.memory for piece in pieces])
        ]
        jobs = (
            (
                [runner.keep_beside(_sketches_of, handles, self._criteria, low, high) for handles in groups],
                SavedSketches(new_name(), low, high),
                [saved.name for saved in history.old.sketches if saved.low < high and low < saved.high],
                (cache, edges_of(history.current), design, self._criteria),
            )
            for low, high in pairwise(edges)
        )
        results = runner.gather(_sort_sketches, jobs)
        pairs = near_duplicates.closest_first(np.concatenate([pairs for pairs, _ in results]))
        # A pair may cost two chunks. A stream spends 1% of the chunks on them, and more where rounding could matter.
        most = (
            near_duplicates.MOST_CANDIDATES if self._is_search else design.fresh_rows // self._source.chunk_rows // 200
        )
        most = max(most, min(int(np.count_nonzero(pairs["gap"] <= near_duplicates.rounding_gap(self._criteria))), 8))
        pairs = pairs[: min(most, int(_DUPLICATES_SHARE * design.budget))]
        return np.array([pairs["i"], pairs["j"]]), [saved for _, saved in results if cache]

    def _agenda(
        self, found: "_Pass", witnesses: Dense, sampled: Dense, known: Dense, budget: int
    ) -> tuple[Dense, Agenda]:
        """Step 5: who meets. If the budget does not cover all their pairs, it goes to the most promising ones."""
        design, old_rows_meet = self._design, self._history.old_rows_meet
        if design.keeps_all:
            members = np.unique(np.concatenate([sampled, self._history.old.witnesses["row"], found.offered]))
            return members, Agenda(design, known, None, sampled, old_rows_meet)
        room = rows_for(budget) - len(sampled)
        others = witnesses["row"][~np.isin(witnesses["row"], sampled)]
        if len(others) <= room or not design.ranks_pairs:
            return np.union1d(sampled, others[: max(room, 0)]), Agenda(design, known, None, sampled, old_rows_meet)
        count = max(budget - pair_count(len(sampled)), 0)
        (listed,) = self._runner.gather(_listed_pairs, [(design, witnesses, count, sampled, known)])
        if not old_rows_meet:
            listed = listed[:, design.is_fresh(listed).any(axis=0)]
        return np.union1d(sampled, listed), Agenda(design, known, listed, sampled, old_rows_meet)

    def _follow_leads(
        self, comparison: Comparison, checked: Tally, count: int, members: Dense, agenda: Agenda
    ) -> Tally:
        """Step 6. A row of a bad pair often has an even worse partner, whose own scores are ordinary."""
        in_order = np.column_stack([checked.worst["i"], checked.worst["j"]]).ravel().tolist()
        leads, tally = (
            np.sort(np.array([row for row, _ in Counter(in_order[: 8 * count]).most_common(count)], np.int64)),
            Tally(),
        )
        if not len(leads):
            return tally
        met = np.array(np.meshgrid(np.intersect1d(leads, members), members)).reshape(2, -1)
        known = np.hstack([agenda.known, met if agenda.listed is None else agenda.listed])
        shared = self._runner.share(agenda._replace(known=known[:, np.isin(known, leads).any(axis=0)], listed=None))
        (held,) = comparison.load([leads])
        jobs = (
            (comparison.select(rows), held, shared, self._criteria, comparison.work_room, checked.floor)
            for rows in comparison.bands(comparison.streaming_height(64 * len(leads)))
        )
        with self._runner.progress.stage(
            "Searching for the worst pair", comparison.rows, nbytes=comparison.nbytes
        ) as step:
            for _, (rows, part) in comparison.map(_meet_leads, jobs):
                tally += part
                step(rows)
        return tally

    def _with_rate(self, findings: Findings, rows: int) -> Findings:
        design, sample, confidence = self._design, findings.unbiased, self._settings.confidence
        sampled, rate = rows_for(sample.pairs), sample.violations / max(sample.pairs, 1)
        upper = sample_bound(rate, sampled, rows, confidence)
        # The anchors speak only for the rows from which they were drawn.
        if not (findings.checked.violations or sample.violations or self._history.current):
            skipped = findings.rows_skipped
            upper = min(
                upper, clean_bound(sampled, len(design.anchors), design.picks, rows + skipped, skipped, confidence)
            )
        return replace(findings, rate=rate, rate_upper=upper)


class _Pass:
    """What the client adds up from the tasks' summaries. It holds the witnesses' numbers and scores, not their rows."""

    def __init__(self, rules: Rules, scouted: Any, fresh: list[range], history: History) -> None:
        self.rules, self.scouted, self.fresh = rules, scouted, fresh
        self.examined: list[range] = []
        self.series: list[range] = []
        self.checked, self.skipped = Tally(), Counter[int]()
        self.shortlist = Shortlist(rules.design.witnesses)
        self.shortlist.add(history.old.witnesses)
        self.offered = np.zeros(0, np.int64)
        self.sampled: list[Dense] = []
        self.violating: list[Dense] = []
        self.pieces: list[Piece] = []
        self.kept_bytes = 0
        self._ends: dict[int, Points | None] = {}

        self.wide_edges: list[int] = []
        """Rows that are still to be paired with the row before them, since both were too wide to send."""

    def add(self, summary: Summary, held: Held) -> bool:
        """False if some of these rows were examined before, or were thought to be unchanged."""
        if not summary.rows:
            return True
        if without([summary.rows], self.examined) != [summary.rows] or without([summary.rows], self.fresh):
            return False
        self.examined = merged([*self.examined, summary.rows])
        self.series += summary.series
        self.checked += summary.checked
        self.skipped += summary.skipped if self.rules.is_cached else Counter({0: summary.skipped.total()})
        self.shortlist.add(summary.entries)
        if self.rules.design.keeps_all:
            self.offered = np.append(self.offered, summary.entries["row"])
        if len(summary.sampled):
            self.sampled.append(summary.sampled)
        if len(summary.violating):
            self.violating.append(summary.violating)
        self.pieces.append(Piece(held, summary.kept_rows, summary.kept_bytes))
        self.kept_bytes += summary.kept_bytes
        for edge, end in summary.ends.items():
            if edge in self._ends:
                self._pair_across(edge, self._ends.pop(edge), end)
            else:
                self._ends[edge] = end
        return True

    def _pair_across(self, edge: int, one: Points | None, other: Points | None) -> None:
        if one is None or other is None:
            self.wide_edges.append(edge)
            return
        checker = Checker(self.rules.criteria, self.rules.room)
        checker.listed(one, other, *np.zeros((2, 1), np.int64))
        self.checked += checker.tally
        if self.rules.is_cached and checker.tally.violations + checker.tally.split_zero_pairs:
            self.violating += [checker.tally.worst, checker.tally.split]


def _rows_without_gaps(selection: Selection) -> Dense:
    return selection.without_gaps().rows


def _each_once(pairs: Dense) -> Dense:
    return np.asarray(pairs[np.unique(pairs[["i", "j"]], return_index=True)[1]], PAIR)


def _sketches_of(results: list[tuple[Any, Kept]], criteria: Criteria, low: float, high: float) -> Dense:
    return np.concatenate([near_duplicates.with_keys(kept.sketches, criteria, low, high) for _, kept in results])


def _sort_sketches(
    parts: list[Dense], saved: SavedSketches, old: list[str], shared: tuple[Cache | None, Dense, Design, Criteria]
) -> tuple[Dense, SavedSketches | None]:
    """The closest pairs that no other step checks; and `saved`, unless the cache cannot be written."""
    cache, current, design, criteria = shared
    parts = [np.zeros(0, near_duplicates.SKETCH), *parts]
    for name in old:
        assert cache is not None
        sketches = load_entry(cache, name).arrays["sketches"]
        parts.append(near_duplicates.with_keys(sketches[lie_in(current, sketches["row"])], criteria, *saved[1:]))
    sketches = np.concatenate(parts)
    sketches = sketches.take(np.unique(sketches["row"], return_index=True)[1])
    pairs = near_duplicates.candidates(sketches, criteria)
    pairs = pairs[
        (design.is_fresh(pairs["i"]) | design.is_fresh(pairs["j"])) & ~design.are_paired(pairs["i"], pairs["j"])
    ]
    is_saved = cache is None or cache.save(saved.name, Entry({}, {"sketches": sketches}))
    return near_duplicates.closest_first(pairs), saved if is_saved else None


def _listed_pairs(design: Design, witnesses: Dense, count: int, sampled: Dense, known: Dense) -> Dense:
    """The most promising pairs of witnesses and all pairs of the sample, without those that are checked already."""
    pairs = np.hstack([promising_pairs(witnesses, count), sampled[np.array(np.triu_indices(len(sampled), 1))]])
    i, j = np.sort(pairs, axis=0)
    first, second = np.sort(known, axis=0) if known.size else NO_PAIRS
    width = int(max(j.max(initial=0), second.max(initial=0))) + 1
    numbers = np.setdiff1d(distinct(i * width + j), distinct(first * width + second), assume_unique=True)
    i, j = np.divmod(numbers, width)
    return np.array([i, j])[:, ~design.are_paired(i, j)]


def _meet_leads(
    band: Selection, held: Points | Selection, agenda: Agenda, criteria: Criteria, room: int, floor: float
) -> tuple[int, Tally]:
    """The band's rows with the leads. Two leads meet in the band of the earlier one."""
    points, leads, checker = band.open(), opened(held), Checker(criteria, room, floor)
    i, j = np.indices((len(points), len(leads))).reshape(2, -1)
    is_new = ~np.isin(points.rows, leads.rows)[i] | (points.rows[i] < leads.rows[j])
    known = agenda.design.known_pairs(points.rows, leads.rows, agenda.known)
    is_new[known[0] * len(leads) + known[1]] = False
    checker.listed(points, leads, i[is_new], j[is_new])
    return len(points), checker.tally
